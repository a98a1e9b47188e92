"""Posteriors that no pool fits, from the prior to their draws. No model is compiled."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_mean, assert_moments, quadrature
from scipy import special, stats
from targets import Toy, gaussian_modes, nearest

from pymc_paim._engine.adaptation.fit.members import make_pool
from pymc_paim._engine.adaptation.fit.stopping import Progress
from pymc_paim._engine.adaptation.local.members import _split
from pymc_paim._engine.adaptation.local.stages import tune_local_moves
from pymc_paim._engine.kernel.local_chain import LocalChain
from pymc_paim._engine.kernel.plan import AUTOCORRELATION
from pymc_paim._engine.kernel.weights import Quality
from pymc_paim._engine.tasks import COMPUTED, Evaluated, counted, run
from pymc_paim._engine.warmup.patience import Patience, PoolFails
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._proposals.frame import Frame
from pymc_paim._proposals.mixture import Mixture


def local_draws(toy, gradient=True, draws=1500, evaluate=None, **layout):
    """Points ``(1, draws, d)`` from local moves alone."""
    space = replace(toy.space, find_gradient=lambda: gradient, **layout)
    warmup = Warmup(np.random.default_rng(0))
    task = tune_local_moves(warmup, space, space.starts, None)
    warmup.outcome = run(task, evaluate or toy.evaluate)
    return toy.draw(warmup, draws).points[None]


def correlated(rng, d):
    """A factor whose principal standard deviations run from 0.05 to 1."""
    return np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(0.05, 1, d)


@pytest.mark.parametrize("gradient", [True, False])
def test_correlated_coordinates_in_wild_units(gradient):
    units, factor = 10.0 ** np.linspace(-6, 6, 12), correlated(np.random.default_rng(0), 12)
    toy = gaussian_modes([1], [3 * units], [units[:, None] * factor], 10 * units)
    assert_moments(local_draws(toy, gradient) / units, 3, np.linalg.norm(factor, axis=1))


def test_a_wrong_gradient_is_done_without():
    toy = gaussian_modes([1], [np.ones(6)], [0.1 * np.eye(6)], 3)

    def evaluate(request):
        found = toy.evaluate(request)
        return found if found.gradient is None else replace(found, gradient=-found.gradient)

    assert_moments(local_draws(toy, evaluate=evaluate), 1, 0.1)


def groups_draws(count, unit, budget=None):
    """Draws of the log sd in a centred hierarchy with no gradient, and its posterior mean."""
    y = 1.3 * stats.norm.ppf((np.arange(count) + 0.5) / count)

    def evaluate(points):
        found, (log_sd, effects) = Evaluated.skipped(points), np.hsplit(points, [1])
        with np.errstate(all="ignore"):
            prior = (
                stats.norm.logpdf(effects / unit, 0, np.exp(log_sd)).sum(1) - log_sd.T[0] ** 2 / 2
            )
            found.log_likelihood = np.fmax(-((effects / unit - y) ** 2).sum(axis=1) / 2, -np.inf)
        found.log_prior, found.status[:] = np.fmax(prior, -np.inf), COMPUTED
        return found

    def draw_prior(rng, points):
        white = rng.normal(size=points.shape)
        return np.column_stack([white[:, 0], unit * np.exp(white[:, :1]) * white[:, 1:]])

    def marginal(logs):
        sds = np.sqrt(1 + np.exp(2 * logs))
        return stats.norm.logpdf(y, 0, sds[:, None]).sum(axis=1) - logs**2 / 2

    first = np.arange(count + 1) == 0
    layout = {"logarithmic": first, "parents": np.outer(~first, first), "draw_prior": draw_prior}
    space = replace(Toy(None, np.ones(count + 1)).space, **layout)
    warmup = Warmup(np.random.default_rng(0), budget=budget)
    task = counted(tune_local_moves(warmup, space, space.starts, None), warmup.tally, budget)
    chain = LocalChain.start(warmup.rng, run(task, evaluate), None, AUTOCORRELATION)
    return run(chain.advance(2000), evaluate), quadrature(marginal, -8, 4)[0]


@pytest.mark.parametrize(("count", "unit", "budget"), [(12, 1e6, None), (40, 1, 45_000)])
def test_a_hierarchy_keeps_its_map_in_wild_units_and_under_a_cap(count, unit, budget):
    draws, expected = groups_draws(count, unit, budget)
    assert_mean(draws.points[None, :, 0], expected, 500)
    assert draws.independent_moves.mean() > 0.3


def test_unlike_modes_get_their_weights():
    rng, weights = np.random.default_rng(0), np.array([0.55, 0.3, 0.15])
    means = 3 * np.eye(14)[:3] + 0.5
    factors = [sd * np.diag(rng.uniform(0.7, 1.3, 14)) for sd in (0.2, 0.25, 0.2)]
    points = local_draws(gaussian_modes(weights, means, factors, 2), draws=6000)
    assert_mean(nearest(points, means), weights)


def test_mirror_modes_get_the_weights_of_a_prior_that_leans():
    centre = np.linspace(1, 2, 15)

    def log_likelihood(x):
        sides = [-(((x - sign * centre) / 0.1) ** 2).sum(axis=1) / 2 for sign in (1, -1)]
        return np.logaddexp(*sides) + 0.7 * x[:, 0]

    points = local_draws(Toy(log_likelihood, np.full(15, 2.0)))
    assert_mean(points[..., -1] > 0, special.expit(2 * 0.7 * 4 / 4.01))


def test_more_labellings_than_members_are_all_visited_alike():
    centres = np.arange(-9.0, 10, 3)

    def log_likelihood(x):
        return special.logsumexp(-(((x[:, :, None] - centres) / 0.2) ** 2) / 2, axis=1).sum(axis=1)

    toy = Toy(log_likelihood, np.full(7, 8.0))
    space = replace(toy.space, names=[f"x[{i}]" for i in range(7)], find_gradient=lambda: True)
    warmup = toy.warm_up(0, space)
    assert warmup.outcome.settled and not warmup.search.unfinished
    points = toy.draw(warmup, 1500).points[None]
    shrunk = 64 / (64 + 0.04)
    assert_moments(np.sort(points), shrunk * centres, 0.2 * np.sqrt(shrunk))
    assert_mean(points.argmin(axis=2)[..., None] == np.arange(7), 1 / 7)


def test_loadings_that_are_free_to_rotate():
    product = np.array([[4.0, 1.0, 0.0], [1.0, 2.5, 1.5], [0.0, 1.5, 1.0]])

    def log_likelihood(x):
        loadings = x.reshape(-1, 3, 2)
        return -(((loadings @ loadings.mT - product) / 0.05) ** 2).sum(axis=(1, 2)) / 2

    toy = Toy(log_likelihood, np.full(6, 2.0))
    points = local_draws(toy, variables=[np.arange(6).reshape(3, 2)])
    angles = np.arctan2(points[..., 1], points[..., 0])
    assert_mean(np.cos(angles[..., None] * [1, 2, 4]), 0)


def test_one_frequency_among_many_that_twenty_amplitudes_share():
    rng = np.random.default_rng(0)
    times = rng.uniform(-15, 15, (20, 8))
    y = rng.normal(size=(20, 1)) * np.cos(2 * times) + 0.2 * rng.normal(size=times.shape)

    def log_likelihood(x):
        waves = x[:, 1:, None] * np.cos(4 * special.ndtr(x[:, :1, None]) * times)
        return -(((y - waves) / 0.2) ** 2).sum(axis=(1, 2)) / 2

    def marginal(frequencies):
        basis = np.cos(frequencies[:, None, None] * times) / 0.2
        precision = 1 + (basis**2).sum(axis=2)
        return ((basis * y / 0.2).sum(axis=2) ** 2 / precision - np.log(precision)).sum(1) / 2

    points = local_draws(Toy(log_likelihood, np.ones(21)), draws=500)
    assert_mean(4 * special.ndtr(points[..., 0]), quadrature(marginal, 1.9, 2.1)[0], 100)


@pytest.mark.parametrize("gradient", [True, False])
def test_an_integer_beside_smooth_coordinates(gradient):
    def log_likelihood(x):
        count = np.floor(x[:, 0] + 0.5)
        flat = x[:, 0] ** 2 / 18 + stats.poisson.logpmf(count, 3)
        return flat - ((x[:, 1] - count) ** 2 + (x[:, 2:] ** 2).sum(axis=1)) / 2 + x[:, 1] ** 2 / 18

    toy = Toy(log_likelihood, np.full(5, 3.0))
    points = local_draws(toy, gradient, 3000, integer=np.arange(5) == 0)
    assert_moments(np.floor(points[..., 0] + 0.5), 3, np.sqrt(3), 100)
    assert_moments(points[..., 1], 3, 2, 100)


def test_a_rough_pool_on_a_false_peak_does_not_hold_the_walkers():
    toy = gaussian_modes([1, 1e-40], [np.zeros(14), np.full(14, 4.0)], [0.1 * np.eye(14)] * 2, 3)
    space, warmup = replace(toy.space, find_gradient=lambda: True), Warmup(np.random.default_rng(0))
    false = make_pool(
        Mixture(np.ones(1), [Frame.diagonal(*np.outer([4, 0.15], np.ones(14))).ellipsoid(9)])
    )
    with pytest.raises(PoolFails) as failure:
        Patience(warmup, space).review_fit(false, [0.001, 0.02, 0.08, *[0.07] * 4])
    task = tune_local_moves(warmup, space, np.full((1, 14), 4.0), failure.value.pool)
    warmup.outcome = run(task, toy.evaluate)
    assert_moments(toy.draw(warmup, 1500).points[None], 0, 0.1)


def test_integers_alone():
    def log_likelihood(x):
        return (x**2 / 18 + stats.poisson.logpmf(np.floor(x + 0.5), 3)).sum(axis=1)

    points = local_draws(Toy(log_likelihood, np.full(4, 3.0)), False, integer=np.ones(4, bool))
    assert_moments(np.floor(points + 0.5), 3, np.sqrt(3), 100)


def test_a_cap_that_leaves_one_call_a_draw_still_gives_every_draw():
    toy, warmup = Toy(lambda x: np.zeros(len(x)), np.ones(3)), Warmup(np.random.default_rng(0))
    space = replace(toy.space, find_gradient=lambda: True)
    outcome = run(tune_local_moves(warmup, space, space.starts, None), toy.evaluate)
    chain = LocalChain.start(warmup.rng, outcome, None, AUTOCORRELATION)
    chain.fit_to(101, 105)
    draws = run(chain.advance(101), toy.evaluate)
    assert len(draws) == 101 and draws.calls.sum() <= 105


def test_trajectories_that_meet_a_wall():
    toy = Toy(lambda x: np.where((x[:, :2] > 0).all(axis=1), 0.0, -np.inf), np.ones(6))
    assert_moments(local_draws(toy)[..., :2], np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))


def test_a_fit_whose_weights_say_nothing_is_not_finished():
    progress, rng = Progress(), np.random.default_rng(0)
    walkers = Toy(lambda x: np.zeros(len(x)), np.ones(3)).evaluate(rng.normal(size=(100, 3)))
    for _ in range(12):
        progress = progress.after(Quality.of(50 * rng.normal(size=1000)), walkers)
    assert progress.is_lost and not progress.is_settled(noisy=False)


def test_walkers_that_never_moved_leave_a_member_as_it_is():
    """Each refit to their one point would gain, until its width was zero."""
    member = Mixture.single(np.ones(4), np.eye(4), 20.0)
    with np.errstate(all="ignore"):
        found = _split(np.random.default_rng(0), member, np.ones((72, 16, 4)), 100)
    np.testing.assert_array_equal(found.enclosure(20.0).widths, 1)


def test_a_slow_but_rising_fit_is_given_up_only_where_calls_are_cheap():
    """These rates are from six rotated bananas, where local moves took millions of calls."""
    space, rates = Toy(None, np.ones(12)).space, [0.04, 0.09, 0.09, 0.19, 0.19, 0.27, 0.25]
    pool, rng = make_pool(Mixture.single(np.zeros(12), np.eye(12), 20.0)), np.random.default_rng(0)
    Patience(Warmup(rng, thrifty=True), space).review_fit(pool, rates)
    with pytest.raises(PoolFails):
        Patience(Warmup(rng), space).review_fit(pool, rates)
