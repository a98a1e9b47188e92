"""Finite numbers for "impossible", level likelihoods, and densities that never fall."""

from dataclasses import replace

import numpy as np
import pytest
from searching import Landscape, heaviest, log_mass

from pymc_paim._engine.optimise.improper import check_tails
from pymc_paim._engine.space import TargetError

FLAT = {"undrawn": np.ones(2, bool), "draw_prior": lambda rng, points: points}
# What a model says whose floor lies under other terms.
SUM = {"has_level_term": lambda points, bound: True}


def cube(floor, half_width, other_term=0.0):
    def log_likelihood(x):
        inside = np.abs(x - 0.7).max(axis=1) < half_width
        peak = -(((x - 0.7) / half_width) ** 2).sum(axis=1) / 2
        return np.where(inside, peak, floor) - other_term * x[:, 0]

    return Landscape(log_likelihood, 3, boxed=True)


def without_prior(log_density):
    return Landscape(lambda x: log_density(x) + (x**2).sum(axis=1) / 2, 2)


@pytest.mark.parametrize(("floor", "other_term"), [(-1e4, 0), (-3.7e12, 0), (-1e10, 1)])
def test_a_floor_is_like_minus_infinity(floor, other_term):
    floored, walled = (cube(value, 0.04, other_term).search(**SUM) for value in (floor, -np.inf))
    np.testing.assert_array_equal(floored.reference.sample.points, walled.reference.sample.points)
    np.testing.assert_array_equal(floored.modes.centres, walled.modes.centres)
    assert floored.record == walled.record
    assert log_mass(floored) == pytest.approx(3 * np.log(2.5066 * 0.04) - 0.7 * other_term, abs=0.1)


@pytest.mark.parametrize("constant", [-1e9, 1e9])
def test_a_floor_is_told_from_a_constant_term(constant):
    plain = cube(-1e10, 0.04, other_term=1)
    findings = Landscape(lambda x: plain.log_likelihood(x) + constant, 3, boxed=True).search(**SUM)
    assert findings.reference.sample.log_likelihood.min() > constant - 10
    assert log_mass(findings) - constant == pytest.approx(3 * np.log(2.5066 * 0.04) - 0.7, abs=0.1)


@pytest.mark.parametrize(("floor", "other_term"), [(0.0, 0), (-1e10, 0), (-1e10, 1)])
def test_a_likelihood_that_never_varies_is_searched_longer_and_recorded(floor, other_term):
    record = cube(floor, 1e-4, other_term).search(**SUM).record
    assert record.constant
    assert record.calls > 5 * cube(-1e10, 0.5).search().record.calls


def test_an_initial_point_shows_what_lies_above_a_floor():
    landscape = cube(-1e10, 1e-4)
    findings = landscape.search(starts=np.full((1, 3), np.log(0.70005 / 0.29995)))
    assert not findings.record.constant
    np.testing.assert_allclose(landscape.values(heaviest(findings)), 0.7, atol=1e-4 / 2)


def test_a_prior_alone_and_a_constraint_are_not_constant_likelihoods():
    record = Landscape(lambda x: 0.0, 2).search(has_likelihood=False).record
    assert not record.constant
    assert record.calls < 2000
    assert not Landscape(lambda x: np.where(x[:, 0] > 0, 0, -np.inf), 2).search().record.constant


def test_a_floor_everywhere_under_a_flat_prior_asks_for_initvals():
    with pytest.raises(TargetError, match="initvals"):
        Landscape(lambda x: -1e10, 2).search(**FLAT)


def test_a_huge_constant_term_under_a_flat_prior_is_not_refused():
    findings = without_prior(lambda x: -1e9 - ((x - 3) ** 2).sum(axis=1) / 2).search(**FLAT)
    np.testing.assert_allclose(heaviest(findings), 3, atol=0.05)


def check(landscape, centre, factor, **changes):
    centre = np.array(centre, float)
    height = landscape.evaluate(centre[None]).log_density[0]
    landscape.run(check_tails(replace(landscape.space, **changes), centre, factor, height))


@pytest.mark.parametrize(
    ("log_density", "centre"),
    [
        (lambda x: -np.abs(x - [1e14, 0]).sum(axis=1) / 1e6, [0, 0]),
        (lambda x: x.sum(axis=1) - np.exp(x).sum(axis=1), [460, 0]),
        (lambda x: -np.log1p(x**2).sum(axis=1), [0, 0]),
    ],
    ids=["far below the peak", "drowned in rounding", "heavy tails"],
)
def test_a_proper_density_is_not_refused_from_a_poor_start(log_density, centre):
    landscape = Landscape(log_density, 2)
    evaluate = landscape.evaluate
    landscape.evaluate = lambda points: replace(evaluate(points), log_prior=np.zeros(len(points)))
    check(landscape, centre, 1e-3 * np.eye(2), **FLAT)
    assert np.abs(np.concatenate(landscape.batches)).max() < 1e16


def test_a_scale_that_has_run_off_to_excuse_a_misfit_is_not_improper():
    landscape = Landscape(lambda x: -x[:, 0] - np.exp(np.minimum(x[:, 1] - x[:, 0], 20)), 2)
    check(landscape, [320, 320], np.eye(2), logarithmic=np.array([True, False]))
    assert len(landscape.batches) == 2


@pytest.mark.parametrize("groups", [0.0, 10.0])
@pytest.mark.parametrize("width", [1e-140, 1e-3])
def test_an_infinite_density_down_a_neck_is_not_improper(groups, width):
    """Four groups and their mean are all equal, and the log of their flat sd is at its limit."""

    def log_density(x):
        deviations = (x[:, 2:] - x[:, 1:2]) / np.exp(x[:, :1])
        return -3 * x[:, 0] - (deviations**2 + (x[:, 2:] - [9, 10, 11, 12]) ** 2).sum(axis=1) / 2

    landscape, first = Landscape(log_density, 6), np.arange(6) == 0
    evaluate = landscape.evaluate
    landscape.evaluate = lambda points: replace(evaluate(points), log_prior=np.zeros(len(points)))
    factor = np.diag(np.where(first, 1, width))
    check(landscape, np.where(first, -340, groups), factor, logarithmic=first, undrawn=first)


def test_a_level_axis_is_named():
    landscape = Landscape(lambda x: -(x[:, 0] ** 2), 2)
    evaluate = landscape.evaluate
    landscape.evaluate = lambda points: replace(evaluate(points), log_prior=np.zeros(len(points)))
    with pytest.raises(TargetError, match=r"along x\[1\]\."):
        check(landscape, [0, 0], np.eye(2), **FLAT)
