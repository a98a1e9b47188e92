"""Whole warm-ups on posteriors that bend."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ERRORS, assert_mean, assert_moments, quadrature
from scipy import special, stats
from specimens import wrong_screen
from targets import Toy, gaussian_modes

from pymc_paim._engine.adaptation.fit.maps import MapFitter
from pymc_paim._engine.adaptation.fit.members import make_pool
from pymc_paim._engine.kernel.batch import draw_batch
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import HARMLESS_MASS, Quality, is_sticky, resample
from pymc_paim._engine.run.merge import merge
from pymc_paim._engine.tasks import run
from pymc_paim._proposals.maps import starts
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Bent, Ellipsoid


def acceptance(draws):
    return draws.independent_moves.sum() / draws.transitions.sum()


def test_five_bananas_at_once():
    def log_likelihood(x):
        a, b = x[:, :5], x[:, 5:]
        return (-(a**2) / 2 - ((b - a**2) / 0.3) ** 2 / 2 + (a**2 + b**2) / 200).sum(axis=1)

    toy = Toy(log_likelihood, np.full(10, 10.0))
    warmup = toy.warm_up(0)
    draws = toy.draw(warmup, 3000)
    assert warmup.tally.calls < 35_000  # ellipsoids alone took a million
    assert acceptance(draws) > 0.6
    assert_moments(draws.points[None], np.repeat([0, 1], 5), np.repeat([1, np.sqrt(2.09)], 5))


def test_a_start_that_cannot_be_computed_is_left_out(monkeypatch):
    failures = []

    def collapsed(*given):
        failures.append(given)
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    def log_density(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.3)

    monkeypatch.setattr(starts, "unwound", collapsed)  # the first that is tried
    rng, straight = np.random.default_rng(0), Mixture.single(np.eye(2)[1], np.diag([1, 1.5]), 5)
    points = straight.draw(rng, 4000)
    examples = Examples(points, log_density(points), straight.log_density(points))
    structure = starts.Structure(np.zeros(2, bool), np.zeros((2, 2), bool))
    map_fitter = MapFitter(structure, np.empty((0, 2), int), 8, thrifty=True)
    bent, _ = map_fitter.bend(straight, examples, np.arange(len(points)) % 4 == 0)
    fresh = bent.draw(rng, 4000)
    assert failures
    # The ellipsoid has a sixth of its candidates accepted.
    assert Quality.of(log_density(fresh) - bent.log_density(fresh)).acceptance > 0.6


@pytest.mark.parametrize("seed", range(2))
def test_a_map_gets_its_turn_where_ellipsoids_make_no_progress(seed):
    def log_likelihood(x):
        a, b = x[:, :10], x[:, 10:]
        return (-(a**2) / 2 - ((b - a**2) / 0.3) ** 2 / 2 + (a**2 + b**2) / 200).sum(axis=1)

    toy = Toy(log_likelihood, np.full(20, 10.0))
    draws = toy.draw(toy.warm_up(seed, thrifty=True), 5000)
    # Local moves alone would give a small part of this ESS.
    assert_mean(draws.points[None], np.repeat([0, 1], 10), least_ess=800)


def test_two_bent_modes_are_fitted_closely_and_get_their_weights():
    def log_likelihood(x):
        side = np.sign(x[:, 0])
        a, ridge = x[:, 0] - 8 * side, side * (x[:, 0] - 8 * side) ** 2
        height = np.where(side > 0, np.log(0.3), np.log(0.7)) + (x**2).sum(axis=1) / 200
        return height - a**2 / 2 - ((x[:, 1] - ridge) / 0.2) ** 2 / 2

    toy = Toy(log_likelihood, np.full(2, 10.0))
    draws = toy.draw(toy.warm_up(0, thrifty=True), 3000)
    assert acceptance(draws) > 0.6
    assert_mean(draws.points[None, :, 0] > 0, 0.3)


@pytest.mark.parametrize("seed", range(4))
def test_two_shells(seed):
    def log_likelihood(x):
        radii = [np.linalg.norm(x - side * np.eye(6)[0], axis=1) for side in (-3.5, 3.5)]
        return (
            special.logsumexp(-(((np.array(radii) - 2) / 0.05) ** 2) / 2, axis=0)
            + (x**2).sum(axis=1) / 18
        )

    toy = Toy(log_likelihood, np.full(6, 3.0))
    draws = toy.draw(toy.warm_up(seed, thrifty=True), 3000)
    assert acceptance(draws) > 0.5
    assert_mean(draws.points[None, :, 0] > 0, 0.5)
    assert_moments(draws.points[None, :, 1:], 0, np.sqrt((4 + 11 * 0.05**2) / 6))


def test_gaussian_modes_keep_their_ellipsoids():
    toy = gaussian_modes([0.4, 0.6], [[-6, 0, 0], [6, 0, 0]], [np.eye(3), np.eye(3) / 2], 10)
    pool = toy.warm_up(0).outcome.pool
    assert pool.active.sum() == 2
    assert not pool.members.is_bent.any()


def dose_response(doses, noise):
    """A toy, and exact draws. The data do not reach the plateau, so its height has a bent tail."""
    dose, rng = np.repeat(doses, 3), np.random.default_rng(0)
    y = 1 + 5 * dose / (6 + dose) + rng.normal(0, noise, 18)

    def log_likelihood(x):
        curve = x[:, :1] + x[:, 1:2] * dose / (np.exp(1 + x[:, 2:]) + dose)
        return -(((y - curve) / noise) ** 2).sum(axis=1) / 2

    grid = np.linspace(-9, 11, 8001)  # the linear parameters integrate out
    basis = np.stack([np.ones((8001, 18)), dose / (np.exp(1 + grid)[:, None] + dose)], 1) / noise
    covariances = np.linalg.inv(basis @ basis.mT + np.diag([1 / 100, 1 / 900]))
    pulls = basis @ y / noise
    means = (covariances @ pulls[..., None])[..., 0]
    log_masses = (means * pulls).sum(axis=1) / 2 + np.linalg.slogdet(covariances)[1] / 2
    rows = resample(rng, special.softmax(log_masses + stats.norm.logpdf(grid, 0, 2)), 400_000)
    spread = np.linalg.cholesky(covariances)[rows] @ rng.normal(size=(len(rows), 2, 1))
    exact = np.column_stack([means[rows] + spread[..., 0], grid[rows]])
    return Toy(log_likelihood, np.array([10.0, 30, 2])), exact


def test_the_thin_curved_tail_of_a_dose_response_curve():
    toy, exact = dose_response([0, 0.5, 1, 2, 4, 8], 0.3)
    # The pools can miss the tail's last thousandth, which would lower a standard deviation.
    masses = np.array([0.025, 0.5, 0.9, 0.975])
    heights = toy.sample_merged(20_000)[..., 1:2]
    assert_mean(heights < np.quantile(exact[:, 1], masses), masses)


def test_most_pools_cover_a_tail_that_their_first_batches_miss():
    toy, exact = dose_response([0, 1, 2, 5, 10, 20], 0.6)
    exact, stuck = toy.evaluate(exact[::10].copy()), []
    for seed in range(9):
        outcome = toy.warm_up(seed).outcome
        log_weights = exact.log_density - outcome.pool.proposal.log_density(exact.points)
        log_evidence = Quality.of(outcome.batches[-1].log_weights).log_evidence
        stuck.append(is_sticky(log_weights, log_evidence).mean())
    assert np.median(stuck) < HARMLESS_MASS


def test_no_candidate_goes_far_beyond_the_prior():
    toy, seen = Toy(lambda x: np.zeros(len(x)) - (x[:, 0] - x[:, 1]) ** 2 / 8, np.ones(2)), []
    proposal = toy.warm_up(0).outcome.pool.proposal
    for mixture in proposal, replace(proposal, fence=None):
        seen.append(np.abs(mixture.draw(np.random.default_rng(0), 200_000)).max())
    assert seen[0] < 10 < seen[1]


def test_a_wrong_screen_in_a_saved_pool_does_no_harm():
    toy = gaussian_modes([1.0], [[1, 2, 3]], [np.diag([0.5, 1, 2])], 10)
    warmup = toy.warm_up(0, thrifty=True)
    pool = warmup.outcome.pool
    warmup.outcome.pool = replace(pool, screen=wrong_screen(pool.proposal).screen)
    draws = toy.draw(warmup, 6000)
    assert acceptance(draws) < 0.7
    assert_moments(draws.points[None], np.array([1, 2, 3]), np.array([0.5, 1, 2]))
    evidence = Quality.of(draws.log_weight)
    assert abs(evidence.log_evidence) < ERRORS * np.hypot(evidence.standard_error, 1.5e-3)


def test_sixty_skewed_coordinates_are_fitted_closely():
    shapes = 2.0 + np.arange(60) % 4
    toy = Toy(lambda x: (shapes * x - np.exp(x) + x**2 / 18).sum(axis=1), np.full(60, 3.0))
    draws = toy.draw(toy.warm_up(0), 2000)
    assert acceptance(draws) > 0.75  # an ellipsoid's is 0.05
    sd = np.sqrt(special.polygamma(1, shapes))
    assert_moments(draws.points[None], special.digamma(shapes), sd)


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_beside_the_peak_is_covered(seed):
    """The log of an amplitude that the data hardly need. Without it, they need more noise."""

    def log_likelihood(x):
        squares = 30 + ((np.exp(x[:, 0]) - 4.2) ** 2 + (x[:, 2:] ** 2).sum(axis=1))
        return -squares / 2 * np.exp(-2 * x[:, 1]) - 34 * x[:, 1]

    toy = Toy(log_likelihood, np.array([10.0, 1, 30, 30, 30]))
    grid = np.stack(np.meshgrid(np.arange(-45, 5, 0.01), np.arange(-1, 1.5, 0.02)), axis=2)
    grid = np.pad(grid.reshape(-1, 2), [(0, 0), (0, 3)])
    widths = (np.exp(-2 * grid[:, 1]) + 30**-2) ** -0.5  # the last three integrate out
    masses = special.softmax(toy.evaluate(grid).log_density + 3 * np.log(widths))
    share, warmup = masses @ (grid[:, 0] < -3), toy.warm_up(seed, thrifty=True)
    offered = warmup.outcome.pool.proposal.draw(warmup.rng, 20_000)
    assert 0.01 < share < 2 * np.mean(offered[:, 0] < -3)
    assert_mean(toy.draw(warmup, 6000).points[None, :, 0] < -3, share)


def test_merged_maps_complete_each_others_tails():
    """Two maps are each too narrow along one axis, but agree well enough in the middle."""
    toy, rng, outcomes = Toy(lambda x: np.zeros(len(x)), np.ones(2)), np.random.default_rng(0), []
    for widths in [0.6, 1.0], [1.0, 0.6]:
        core = Ellipsoid(np.zeros(2), np.diag(widths), np.inf)
        pool = make_pool(Mixture.of(Bent(Transport([]), core, core)))
        batch = run(draw_batch(rng, pool.proposal, 4000), toy.evaluate)
        outcomes.append(Outcome(pool, batch.candidates, [batch], True, 0.5))
    pool = run(merge(rng, outcomes, 1000), toy.evaluate).pool
    offered = np.abs(pool.members.draw(rng, 20_000))
    assert_mean(offered[None] > 2, stats.norm.sf(2) + stats.norm.sf(2 / 0.6))


def test_a_funnel_that_the_model_hides_is_sampled_in_few_calls():
    """Its climbs end deep in the neck, far from the member that covers the mass."""

    def log_likelihood(x):
        return -(x[:, 1:] ** 2).sum(axis=1) * (np.exp(-x[:, 0]) - 30**-2) / 2 - 3.5 * x[:, 0]

    toy = Toy(log_likelihood, np.append(3.0, np.full(7, 30)))
    warmups = [toy.warm_up(seed) for seed in range(3)]
    # Most warm-ups take 12,000 to 25,000 calls, but about one in ten takes twice as many.
    assert min(warmup.tally.calls for warmup in warmups) < 30_000
    assert_moments(np.stack([toy.draw(warmup, 1500).points[:, 0] for warmup in warmups]), 0, 3)


@pytest.mark.parametrize("offset", [0.0, 4.5])
def test_a_faint_plateau_stays_covered(offset):
    """It has 0.1% of the mass, but a third of the variance. The offset is far out in its prior."""

    def log_likelihood(x):
        return -((np.exp(x[:, 0]) - 4.2) ** 2) / 2 - ((x[:, 1] - offset) / 0.02) ** 2 / 2

    toy = Toy(log_likelihood, np.array([5.0, 1]))
    mean, sd = quadrature(lambda x: -((np.exp(x) - 4.2) ** 2) / 2 - x**2 / 50, -30, 4)
    assert_moments(toy.sample(chains=2, draws=20_000)[..., 0], mean, sd, least_ess=10_000)
