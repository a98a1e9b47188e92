"""The default adaptation on awkward targets with known answers."""

from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from helpers import ERRORS, assert_mean, assert_moments
from scipy import stats
from targets import Toy, banana, gaussian_modes, nearest

from pymc_paim._engine.adaptation.default import DefaultAdaptation
from pymc_paim._engine.adaptation.fit.members import refit_members
from pymc_paim._engine.kernel.weights import SLOWEST_ESCAPE, Quality
from pymc_paim._engine.run.merge import merge
from pymc_paim._engine.tasks import run
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._proposals.mixture import Mixture


def balls(weights, means, sds, prior_sd):
    factors = np.multiply.outer(np.broadcast_to(sds, len(means)), np.eye(len(means[0])))
    return gaussian_modes(weights, means, factors, prior_sd)


def test_bent_target():
    toy, mean, sd = banana()
    assert_moments(toy.sample(), mean, sd)


def test_reported_mcse_matches_the_scatter_over_seeds():
    toy, mean, _ = banana()
    runs = [toy.draw(toy.warm_up(seed), 1000).points for seed in range(60)]
    errors = np.array(
        [[(x[:, i].mean() - mean[i]) / az.mcse(x[None, :, i]).item() for i in (0, 1)] for x in runs]
    )
    # Both bounds are in standard errors of 60 standard normal values.
    assert (np.abs(errors.mean(axis=0)) < 3.5 / np.sqrt(60)).all()
    assert (np.abs(errors.std(axis=0) - 1) < 3.5 / np.sqrt(120)).all()


def test_units_change_neither_accuracy_nor_cost():
    toy, mean, sd = banana()
    units = np.array([1e6, 1.0])
    scaled = Toy(lambda x: toy.log_likelihood(x / units), toy.prior_sd * units)
    assert_moments(scaled.sample(), mean * units, sd * units)
    plain, other = (
        np.array([(w := t.warm_up(s)).tally.calls + t.draw(w, 500).calls.sum() for s in range(8)])
        for t in (toy, scaled)
    )
    # The same seeds take the same path until rounding parts them, so the gap is often zero.
    assert abs(np.mean(other - plain)) <= ERRORS * stats.sem(other - plain)
    assert np.median(other / plain) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("count", "d"), [(20, 3), (4, 20)])
def test_separated_modes_get_their_weights(count, d):
    rng = np.random.default_rng(0)
    weights, means = rng.dirichlet(np.full(count, 8)), rng.normal(0, 8, (count, d))
    points = balls(weights, means, rng.uniform(0.3, 0.5, count), 8).sample_merged(6000)
    assert_mean(nearest(points, means), weights)


def test_narrow_mode_beside_a_wide_one():
    means = np.array([[3.0, -2, 2, 0], [-2, 2, -2, 1]])
    points = balls([0.35, 0.65], means, [0.15, 0.8], 4).sample(chains=4)
    assert_mean(nearest(points, means), [0.35, 0.65])


def test_spike_on_a_slab():
    points = balls([0.5, 0.5], np.zeros((2, 3)), [0.02, 1.0], 5).sample()
    inside = 0.5 + 0.5 * stats.chi2.cdf(0.2**2, 3)
    assert_mean(np.linalg.norm(points, axis=2) < 0.2, inside)


@pytest.mark.parametrize(("mean", "sd"), [(0.7, 1e-4), (300.0, 0.1)], ids=["narrow", "far"])
def test_posterior_unlike_the_prior(mean, sd):
    assert_moments(balls([1.0], np.full((1, 5), mean), sd, 1).sample(), mean, sd)


def test_correlation_of_0_999999():
    factor = np.linalg.cholesky([[1, 0.999999], [0.999999, 1]])
    points = gaussian_modes([1.0], [[1, 2]], [factor], 10).sample()
    assert_moments(points, np.array([1, 2]), 1.0)
    assert_moments(points[..., 1] - points[..., 0], 1.0, np.sqrt(2e-6))


def test_one_peak_in_many_dimensions_gets_one_member():
    d = 60
    factor = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d))))
    toy = gaussian_modes([1.0], np.full((1, d), 3), [factor], 10)
    warmup = toy.warm_up(0)
    assert warmup.outcome.pool.active.sum() == 1
    assert_moments(toy.draw(warmup, 3000).points[None, :, ::10], 3.0, 1.0)


def test_funnel():
    def log_likelihood(x):
        squares = (x[:, 1:] ** 2).sum(axis=1)
        return -2 * x[:, 0] - squares * np.exp(-x[:, 0]) / 2 + squares / 200

    points = Toy(log_likelihood, np.array([3.0, 10, 10, 10, 10])).sample(draws=3000)
    assert_moments(points[..., 0], 0.0, 3.0)


def test_thin_ring_that_has_no_peak():
    def log_likelihood(x):
        return -(((np.linalg.norm(x, axis=1) - 3) / 0.03) ** 2) / 2

    points = Toy(log_likelihood, np.full(2, 3.0)).sample()
    assert_moments(np.arctan2(points[..., 0], points[..., 1]), 0.0, np.pi / np.sqrt(3))


def test_noise_in_the_likelihood_does_not_prolong_the_warm_up():
    rng = np.random.default_rng(0)
    toy = Toy(lambda x: -2 * (2 - x[:, 0] - rng.normal(size=len(x))) ** 2, np.ones(1))
    warmup = Warmup(rng)
    run(DefaultAdaptation().complete(warmup, replace(toy.space, noisy=True)), toy.evaluate)
    assert warmup.outcome.settled
    assert warmup.tally.calls < 25_000
    # Averaged over its noise, the likelihood is that of a normal with variance 1.25.
    assert_moments(toy.draw(warmup, 3000).points[None], 2 / 2.25, np.sqrt(1.25 / 2.25))


def test_members_go_off_and_come_back():
    rng = np.random.default_rng(0)
    members = Mixture.ellipsoids(
        np.ones(2), np.array([[0.0], [40.0]]), np.ones((2, 1, 1)), np.full(2, 16.0)
    )
    left, weights = rng.normal(size=(1000, 1)), np.full(1000, 1e-3)
    members = refit_members(members, left, weights, 3)
    np.testing.assert_allclose(members.shares, [1, 0])
    members = refit_members(members, left + 40 * (np.arange(1000) < 300)[:, None], weights, 3)
    np.testing.assert_allclose(members.shares, [0.7, 0.3], atol=1e-6)


@pytest.mark.parametrize("budget", [60, 1000, 4000])
def test_warm_up_keeps_to_its_budget(budget):
    warmup = banana()[0].warm_up(0, budget=budget)
    assert warmup.tally.calls <= budget
    assert (warmup.outcome.walkers.log_density > -np.inf).all()


def test_pool_size_caps_the_members():
    assert len(banana()[0].warm_up(0, pool_size=3).outcome.pool.members) <= 3


def test_merged_pools_cover_a_mode_that_one_lacks():
    means = np.array([[-20.0, 0], [20, 0]])
    outcomes = [balls([0.5], [mean], 0.5, 20).warm_up(0).outcome for mean in means]
    toy = balls([0.5, 0.5], means, 0.5, 20)
    warmup = toy.warm_up(0)
    merged = run(merge(warmup.rng, outcomes, 1000), toy.evaluate)
    assert Quality.of(merged.batches[-1].log_weights).acceptance > 0.7
    points = toy.draw(replace(warmup, outcome=merged), 3000).points
    assert_mean(nearest(points[None], means), 0.5)


def test_a_faint_plateau_far_out_would_not_hold_a_chain():
    """As for a change point, the likelihood levels off along an integer. The plateau has 0.02%."""
    toy = Toy(
        lambda x: (
            np.logaddexp(-(x[:, 0].round() ** 2) / 2, -11.5) - 8 * (x[:, 1:] ** 2).sum(axis=1)
        ),
        np.array([20.0, 1, 1]),
    )
    space = replace(toy.space, integer=np.array([True, False, False]))
    far = np.array([[-25.0, 0, 0], [25, 0, 0]])
    for seed in range(5):
        outcome = toy.warm_up(seed, space).outcome
        log_weights = toy.evaluate(far).log_density - outcome.pool.proposal.log_density(far)
        # A weight over the mean weight is about the number of transitions that a stay lasts.
        stays = np.exp(log_weights - Quality.of(outcome.batches[-1].log_weights).log_evidence)
        assert stays.max() < 1 / SLOWEST_ESCAPE


@pytest.mark.parametrize(
    "nuisance",
    [
        lambda z: np.where(z > -1, -3 * z, -np.inf),
        lambda z: -20 * np.abs(z - 1),
        lambda z: -((z.round() - 2) ** 2),
    ],
    ids=["wall", "kink", "integer"],
)
def test_a_rough_axis_does_not_hide_a_narrow_mode(nuisance, request):
    """Its basin is about 1 in 400 of the prior, which a smooth target's search always finds."""
    means = np.array([[3.0, -2, 2, 0, 3], [-2, 2, -2, 1, -3]])
    modes = balls([0.5, 0.5], means, [0.28, 1.0], 5)
    toy = Toy(lambda x: modes.log_likelihood(x[:, :5]) + nuisance(x[:, 5]), np.full(6, 5.0))
    space = replace(toy.space, integer=(np.arange(6) == 5) & ("integer" in request.node.name))
    assert_mean(nearest(toy.sample_merged(4000, space)[..., :5], means), 0.5)


def test_a_sharp_regime_that_an_integer_chooses():
    centres, sds = np.array([-3, 0, 4.0]), np.array([2, 1, 0.02])

    def log_likelihood(x):
        k = np.clip(x[:, :1].round(), -1, 1).astype(int) + 1
        values = stats.norm.logpdf(x[:, 1:], centres[k], sds[k]).sum(axis=1)
        return np.where(np.abs(x[:, 0]) < 1.5, values, -np.inf)

    toy = Toy(log_likelihood, np.array([1.0, 5, 5, 5, 5]))
    space = replace(toy.space, integer=np.arange(5) == 0)
    points = np.stack([toy.draw(toy.warm_up(seed, space), 1500).points for seed in range(2)])
    masses = np.diff(stats.norm.cdf(np.arange(-1.5, 2)))
    masses *= stats.norm.pdf(centres, 0, np.hypot(5, sds)) ** 4
    assert_mean(points[..., :1].round() == [-1, 0, 1], masses / masses.sum())


def test_more_modes_than_members_leave_the_warm_up_unfinished():
    # There are 16 modes, which no symmetry maps onto each other.
    shifts = np.array([0.3, -0.4, 0.5, -0.6])
    toy = Toy(lambda x: -8 * (((x - shifts) ** 2 - 4) ** 2).sum(axis=1), np.full(4, 2.0))
    assert not toy.warm_up(0, pool_size=12).outcome.settled
    assert toy.warm_up(0).outcome.settled


def test_a_shell_is_not_taken_for_too_many_modes():
    toy = Toy(lambda x: -(((np.linalg.norm(x, axis=1) - 3) / 0.1) ** 2) / 2, np.full(4, 3.0))
    assert toy.warm_up(0).outcome.settled
