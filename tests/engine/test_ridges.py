"""Thin ridges and arms, from the prior to their draws."""

from dataclasses import replace
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from helpers import assert_mean
from scipy import special, stats
from searching import Landscape, heaviest
from targets import Toy

import pymc_paim
from pymc_paim._engine.modes.peaks import Peak
from pymc_paim._engine.modes.untransformed import fit_untransformed
from pymc_paim._engine.optimise.climb import NARROWED
from pymc_paim._engine.tasks import Evaluated, run

GRID = np.arange(-8, 8, 0.001) + 0.0005


def ridge(log_profile, curve, width):
    """Two coordinates lie within ``width`` of a ``curve`` of the first, whose likelihood is given.

    Returns the toy, and the posterior's weights on the grid.
    """

    def log_likelihood(x):
        gaps = (x[:, 1:] - curve(x[:, :1])) / width(x[:, :1])
        return log_profile(x[:, 0]) + (-(gaps**2) / 2 - np.log(width(x[:, :1]))).sum(axis=1)

    sds = np.hypot(3, width(GRID[:, None]))
    others = stats.norm.logpdf(curve(GRID[:, None]), 0, sds).sum(axis=1)
    weights = special.softmax(log_profile(GRID) + others - GRID**2 / 18)
    return Toy(log_likelihood, np.full(3, 3.0)), weights


def bent(t):
    return np.hstack([t + 0.3 * np.sin(2 * t), 2 * np.tanh(t / 2) - t / 2])


@pytest.mark.parametrize("seed", range(2))
def test_a_thin_arm_gets_its_mass(seed):
    """The arm leaves a plump peak, bends, and narrows a hundredfold."""
    toy, weights = ridge(
        lambda t: np.logaddexp(-((t / 0.3) ** 2) / 2, special.log_expit(5 * t) - 4),
        bent,
        lambda t: 1e-4 + 1e-2 * special.expit(-3 * t),
    )
    points = toy.draw(toy.warm_up(seed), 6000).points[None]
    cuts = np.array([0.0, 1.2, 2.5])
    assert_mean(points[..., :1] > cuts, weights @ (GRID[:, None] > cuts), 2000)


@pytest.mark.parametrize("seed", range(2))
def test_the_top_of_a_long_bent_valley_is_reached(seed):
    """A climber stalls far from it, where the valley rises too little for its bend."""
    toy, weights = ridge(lambda t: -((t - 5) ** 2) * 4, bent, lambda t: 1e-4 + 0 * t)
    points = toy.draw(toy.warm_up(seed), 3000).points[None]
    assert_mean(points[..., 0], weights @ GRID, 1000)


def test_a_ridge_leaves_room_in_a_small_pool_for_another_mode():
    def log_likelihood(x):
        peak = -(((x - 2) / 0.2) ** 2).sum(axis=1) / 2 - 1.6
        return np.logaddexp(-((x.sum(axis=1) / 0.01) ** 2) / 2, peak)

    on_ridge = 0.01 * np.sqrt(2 * np.pi) * stats.norm.pdf(0, 0, np.hypot(0.01, np.sqrt(18)))
    on_peak = np.exp(-1.6) * 2 * np.pi * 0.04 * stats.norm.pdf(2, 0, np.hypot(3, 0.2)) ** 2
    toy = Toy(log_likelihood, np.full(2, 3.0))
    space = replace(toy.space, starts=np.array([[0.0, 0.0], [2.0, 2.0]]))
    points = toy.draw(toy.warm_up(0, space, pool_size=2), 3000).points[None]
    assert_mean(points.sum(axis=2) > 1, on_peak / (on_peak + on_ridge))


def test_six_copies_of_a_ridge_get_equal_mass_from_few_maps():
    """Every draw pays for each map in the pool, and one for each copy is enough."""

    def log_likelihood(x):
        low, middle, high = np.sort(x, axis=1).T
        gaps = np.array([low + 3 - 0.6 * middle, high - 3 - 0.8 * middle])
        gaps += np.outer([-0.2, 0.2], middle**2)
        return -((middle / 0.5) ** 2 + ((gaps / 0.02) ** 2).sum(axis=0)) / 2

    toy = Toy(log_likelihood, np.full(3, 3.0))
    warmup = toy.warm_up(0)
    orders = toy.draw(warmup, 3000).points[None].argsort(axis=2)
    assert_mean((orders[:, :, None] == list(permutations(range(3)))).all(axis=3), 1 / 6, 1000)
    maps = {shape.transport for shape in warmup.outcome.pool.proposal.shapes if shape.transport}
    assert len(maps) < 2 * 6


def hockey_stick(d, width):
    """The second coordinate stays near zero, until the first is two standard deviations out."""

    def log_likelihood(x):
        gaps = (x[:, 1] - np.logaddexp(0, 4 * (x[:, 0] - 2)) / 4) / width
        return -(gaps**2 + 24 * (x[:, 2:] ** 2).sum(axis=1)) / 2

    return Toy(log_likelihood, np.array([1, 1000, *np.ones(d - 2)]))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("d", "width", "budget"), [(4, 0.1, 1500), (16, 0.05, None)])
def test_the_arm_of_a_weakly_identified_parameter_gets_its_mass(seed, d, width, budget):
    """With few calls, and in too many dimensions for a profile."""
    toy = hockey_stick(d, width)
    points = toy.draw(toy.warm_up(seed, budget=budget, thrifty=True), 20_000).points[None]
    cuts = np.array([2.0, 2.6])
    assert_mean(points[..., :1] > cuts, stats.norm.sf(cuts), 2000)


@pytest.mark.parametrize("seed", range(2))
def test_sums_that_are_fixed_in_a_box_are_sampled_in_few_calls(seed):
    """Nine parameters lie between 0 and 1, and the data fix the sum of each three."""
    totals = np.array([1.0, 1.5, 2.0])
    box = Landscape(
        lambda x: -(((x.reshape(-1, 3, 3).sum(axis=2) - totals) / 0.003) ** 2).sum(axis=1) / 2,
        9,
        True,
    )
    warmup = Toy.warm_up(box, seed, thrifty=True)
    values = special.expit(Toy.draw(box, warmup, 4000).points[None])
    # With a sum of 1 each is Beta(1, 2). With 1.5, its density is in proportion to 1 - |x - 1/2|.
    assert_mean(values < 0.25, np.repeat([7 / 16, 5 / 24, 1 / 16], 3), 1500)
    assert box.calls < 100_000


@pytest.mark.parametrize("log_scale", [-800.0, 800.0])
def test_a_climb_beyond_the_range_of_a_double_offers_no_member(log_scale):
    """A climb can go so far along a funnel that the scale itself rounds to zero or infinity."""
    space = SimpleNamespace(dimension=2, logarithmic=np.arange(2) == 0, boxed=np.zeros(2, bool))
    bulk = SimpleNamespace(widths=np.ones_like)
    search = SimpleNamespace(space=space, bulk=bulk, calls_left=lambda part: np.inf)
    peak = Peak(np.array([log_scale, 0.0]), 0.0, np.eye(2), NARROWED)
    with np.errstate(all="ignore"):
        assert run(fit_untransformed(search, peak), Evaluated.skipped) == []


def test_the_best_of_many_optima_is_found():
    """Each pair of coordinates has wells that no move along one axis leads between."""
    wells = np.array([[1.2, 0.4], [-0.4, 1.2], [-1.2, -0.4], [0.4, -1.2]]) / 1.5

    def log_likelihood(x):
        squares = ((x.reshape(-1, 3, 1, 2) - wells) ** 2).sum(axis=3) / 0.01**2
        return (-squares / 2 - 15 * np.arange(4)).max(axis=2).sum(axis=1)

    found = [heaviest(Landscape(log_likelihood, 6).search(seed)) for seed in range(8)]
    assert np.isclose(found, np.tile(wells[0], 3), atol=0.01).all(axis=1).sum() >= 6


def test_a_run_on_a_ridge_goes_on_from_its_checkpoint(tmp_path):
    with pm.Model():
        x = pm.Uniform("x", 0, 1, shape=3)
        pm.Normal("y", x.sum(), 0.003, observed=1.0)
        options = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
        options |= {"compute_convergence_checks": False}
        pymc_paim.sample(100, checkpoint=tmp_path / "run", **options)
        resumed = pymc_paim.sample(3000, checkpoint=tmp_path / "run", **options).posterior["x"]
        whole = pymc_paim.sample(3000, **options).posterior["x"]
    np.testing.assert_array_equal(resumed, whole)
    assert_mean(resumed.values < 0.25, 7 / 16, 1000)


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_a_fixed_sum_of_positive_parameters_is_cheap_in_any_unit(unit):
    """Each of five is then a Beta(1, 4) part of the sum."""
    with pm.Model():
        x = pm.Exponential("x", 1 / unit, shape=5)
        pm.Normal("y", x.sum() / unit, 0.003, observed=2.0)
        options = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
        idata = pymc_paim.sample(3000, gradients=False, compute_convergence_checks=False, **options)
    assert_mean(idata.posterior["x"].values / unit > 0.5, 0.75**4, 1000)
    assert idata.sample_stats["logp_calls"].max() < 100_000
