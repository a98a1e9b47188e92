"""Climbers, the measurement of a peak, and how far either may go."""

import numpy as np
import pytest
from searching import Landscape, bumps, heaviest

from pymc_paim._engine.modes.slide import find_nonsmooth
from pymc_paim._engine.optimise import curvature
from pymc_paim._engine.optimise.climb import (
    ABANDONED,
    ARRIVED,
    JAMMED,
    NARROWED,
    Summits,
    Terrain,
    climb,
)
from pymc_paim._engine.tasks import Tally, counted

PRECISION = 400 * np.array([[2.0, 1.9, 0], [1.9, 2, 0.3], [0, 0.3, 1]])


def climb_from(landscape, points, **known):
    points, d = np.array(points, float), landscape.d
    terrain = Terrain(landscape.bulk, np.ones(d, bool), **known)
    return landscape.run(climb(points, landscape.evaluate(points).log_density, np.eye(d), terrain))


def tilted():
    return Landscape(lambda x: -(((x - 1) @ PRECISION) * (x - 1)).sum(axis=1) / 2, 3)


def poisson(spread, centre):
    """A regression on ten predictors under priors ``centre +- spread``, and its best fit."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 10))
    y, best = rng.poisson(np.exp(design @ rng.normal(0, 0.15, 10))), np.zeros(10)
    for _ in range(20):
        rate = np.exp(design @ best)
        best += np.linalg.solve(design.T * rate @ design, design.T @ (y - rate))

    def log_likelihood(x):
        linear = (centre + spread * x) @ design.T
        return linear @ y - np.exp(linear).sum(axis=1)

    return log_likelihood, best


def test_climbers_arrive_at_a_tilted_peak():
    top = climb_from(tilted(), [[-2, 2, 0], [3, -1, -2]])
    mode = np.linalg.solve(PRECISION + np.eye(3), PRECISION.sum(axis=1))
    assert (top.endings == ARRIVED).all()
    assert (((top.points - mode) @ PRECISION * (top.points - mode)).sum(axis=1) < 0.5).all()


@pytest.mark.parametrize("both_sides", [False, True])
def test_a_quadratic_is_measured_exactly_at_the_stated_cost(both_sides):
    landscape, point, wide = tilted(), np.full(3, 0.9), np.full(3, 9.0)
    height = landscape.evaluate(point[None]).log_density[0]
    task = curvature.measure(point, height, 0.05 * np.eye(3), wide, both_sides)
    centre, height, basis = landscape.run(task)
    covariance = np.linalg.inv(PRECISION + np.eye(3))
    np.testing.assert_allclose(centre, covariance @ PRECISION.sum(axis=1))
    np.testing.assert_allclose(basis @ basis.T, covariance, atol=1e-10)
    assert not landscape.run(curvature.is_bent(centre, height, basis, np.ones(3)))
    assert landscape.calls == 1 + curvature.cost(3, both_sides)


def test_a_curved_ridge_is_bent():
    landscape = Landscape(lambda x: -50 * (x[:, 1] - x[:, 0] ** 2) ** 2, 2)
    height = landscape.evaluate(np.zeros((1, 2))).log_density[0]
    assert landscape.run(curvature.is_bent(np.zeros(2), height, np.diag([1, 0.1]), np.ones(2)))


def test_a_climb_that_cannot_matter_is_given_up():
    alone, beaten = (Landscape(poisson(1, 0)[0], 10) for _ in range(2))
    start = np.ones((1, 10))
    top = climb_from(alone, start)
    given_up = climb_from(beaten, start, best=(1e9, 0.0))
    assert (top.endings[0], given_up.endings[0]) == (ARRIVED, ABANDONED)
    assert beaten.calls < 0.7 * alone.calls


def test_a_climb_down_a_funnel_returns_to_where_the_mass_is():
    def log_likelihood(x):
        squares = (x[:, 1:] ** 2).sum(axis=1)
        return -13.5 * x[:, 0] - squares * np.exp(-3 * x[:, 0]) * 200 + squares / 2

    top = climb_from(Landscape(log_likelihood, 10), np.zeros((1, 10)))
    assert top.endings[0] == NARROWED
    assert abs(top.points[0, 0]) < 2  # its mass is standard normal, and its peak is at -13.5


@pytest.mark.parametrize(
    ("spread", "centre", "boxed"), [(100, 0, False), (30, 20, False), (100, -20, True)]
)
def test_a_vague_prior_costs_little_more(spread, centre, boxed):
    tight = Landscape(poisson(1, 0)[0], 10).search().record.calls
    log_likelihood, best = poisson(spread, centre)
    landscape = Landscape(log_likelihood, 10, boxed)
    findings = landscape.search()
    assert findings.reference.sample.log_likelihood.min() < -1e200
    # A posterior standard deviation is about 0.07.
    assert np.abs(centre + spread * landscape.values(heaviest(findings)) - best).max() < 0.02
    assert findings.modes.conclusive
    assert findings.record.calls < 2.5 * tight


@pytest.mark.parametrize("noise", [0.05, 0.5])
def test_no_call_goes_far_beyond_the_prior(noise):
    t = np.linspace(0.2, 3, 8)

    def log_likelihood(x):
        misfit = np.exp(x[:, 1:] - np.exp(x[:, :1]) * t) - 2 * np.exp(-1.5 * t)
        return -((misfit / noise) ** 2).sum(axis=1) / 2

    landscape = Landscape(log_likelihood, 2)
    for seed in range(10):
        landscape.search(seed)
        assert np.abs(np.concatenate(landscape.batches)).max() < 6


def test_a_posterior_far_outside_its_prior_is_reached_in_steps():
    landscape = Landscape(bumps([[300.0, -40]], 0.1), 2)
    np.testing.assert_allclose(heaviest(landscape.search()), np.array([300, -40]) / 1.01, atol=0.01)
    reach = np.maximum.accumulate([np.abs(batch).max(initial=4) for batch in landscape.batches])
    assert (reach[1:] < 2.5 * reach[:-1]).all()


def jammed_at(landscape, point):
    points = np.array([point], float)
    heights = landscape.evaluate(points).log_density
    return Summits(points, heights, np.eye(landscape.d)[None], np.array([JAMMED]))


def test_walls_and_kinks_are_rough_and_a_smooth_axis_is_not():
    landscape = Landscape(lambda x: np.where(x[:, 0] < 1e-9, -9 * np.abs(x[:, 1]), -np.inf), 3)
    task = find_nonsmooth(jammed_at(landscape, [0, 0, 0]), np.ones(3), np.zeros(3, bool))
    assert landscape.run(task).tolist() == [True, True, False]


def test_calls_that_run_out_are_not_taken_for_walls():
    landscape = tilted()
    task = find_nonsmooth(jammed_at(landscape, [1, 1, 1]), np.ones(3), np.zeros(3, bool))
    assert not landscape.run(counted(task, Tally(), limit=5)).any()


def test_a_spike_on_a_background_is_not_taken_for_a_funnel():
    top = climb_from(Landscape(bumps([[-2.0], [1]], [1e-7, 0.3]), 1), [[-2 + 1e-7]])
    assert top.endings[0] == ARRIVED
    assert abs(top.bases[0, 0, 0]) == pytest.approx(1e-7, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_peak_against_a_wall_is_reached(seed):
    free_peak = np.array([0.3, 1, -1, 0.5, 0, 1])

    def log_likelihood(x):
        return np.where(x[:, 0] > 0.5, -((x - free_peak) ** 2).sum(axis=1) / 2e-4, -np.inf)

    landscape = Landscape(log_likelihood, 6)
    top = landscape.evaluate(np.append(0.5 + 1e-9, free_peak[1:])[None]).log_density[0]
    assert landscape.search(seed).modes.heights.max() > top - 1
