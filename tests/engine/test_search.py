"""The search as a whole: what it finds, what that costs, and what it says of itself."""

from dataclasses import replace

import numpy as np
import pytest
from searching import Landscape, bumps, heaviest, log_mass

from pymc_paim._engine.modes.peaks import Peak
from pymc_paim._engine.modes.survey import Survey


def test_one_peak_ends_the_search_early_and_many_prolong_it():
    means = np.random.default_rng(0).uniform(0.15, 0.85, (6, 4))
    one, many = (Landscape(bumps(m, 0.01), 4, boxed=True).search() for m in (means[:1], means))
    assert (one.record.modes, many.record.modes) == (1, 6)
    assert one.record.climbs < 20 < many.record.climbs
    for findings in one, many:
        assert log_mass(findings) == pytest.approx(0, abs=0.02)
        assert findings.modes.conclusive
        assert not (findings.record.limited or findings.record.unfinished)


def test_a_few_modes_in_a_row_are_not_scanned_closely_again_and_again():
    places = np.linspace(0.1, 0.9, 5)
    means = [[first, second] for first in places for second in places]
    record = Landscape(bumps(means, 0.01), 2, boxed=True).search().record
    assert (record.modes, record.rugged) == (25, 0)
    assert record.calls < 6000


def test_a_swap_between_unlike_priors_stays_in_their_bulk():
    landscape, units = Landscape(bumps([[-1.0, 1], [1, 0.5]], 0.1), 2), np.array([1e6, 1.0])
    evaluate = landscape.evaluate
    landscape.evaluate = lambda points: replace(evaluate(points / units), points=points)
    landscape.search(draw_prior=lambda rng, points: units * rng.normal(size=points.shape))
    assert np.abs(np.concatenate(landscape.batches)).max() < 6


def test_the_survey_points_at_the_basin_of_a_narrow_mode():
    means = np.array([[-0.5, 0.5, 0], [1.2, -1, 0.5]])
    landscape = Landscape(bumps(means, [0.3, 0.06]), 3)
    found = landscape.evaluate(np.random.default_rng(0).normal(size=(2000, 3)))
    centre, width = means[0] / 1.09, 0.3 / np.sqrt(1.09)
    wide = Peak(centre, landscape.evaluate(centre[None]).log_density[0], width * np.eye(3), 0)
    rows = landscape.run(Survey.of(2000).find_strays(found, [wide], landscape.space, 3))
    assert len(rows)
    assert (np.linalg.norm(found.points[rows] - means[1], axis=1) < 0.8).all()


def test_units_change_nothing():
    landscape, units = Landscape(bumps([[-1.0, 1], [1, 0.5]], 0.1), 2), np.array([2.0**20, 2.0**-9])
    names = ["rate", "mass"]  # labels would invite a swap, which only equal units allow
    plain, evaluate = landscape.search(names=names), landscape.evaluate
    landscape.evaluate = lambda points: replace(evaluate(points / units), points=points)
    scaled = landscape.search(
        names=names, draw_prior=lambda rng, points: units * rng.normal(size=points.shape)
    )
    np.testing.assert_allclose(scaled.modes.centres / units, plain.modes.centres)
    assert scaled.record.climbs == plain.record.climbs


@pytest.mark.parametrize(("d", "budget"), [(2, 400), (8, 1500), (30, 2600)])
def test_a_small_budget_reaches_the_mode_with_its_curvature(d, budget):
    covariance = 0.03**2 * 0.9 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    precision = np.linalg.inv(covariance)
    landscape = Landscape(lambda x: -((x - 0.5) @ precision * (x - 0.5)).sum(axis=1) / 2, d)
    findings, exact = landscape.search(budget=budget), np.linalg.inv(precision + np.eye(d))
    np.testing.assert_allclose(heaviest(findings), exact @ precision.sum(axis=1) / 2, atol=1e-4)
    factor = findings.modes.factors[findings.modes.log_masses.argmax()]
    np.testing.assert_allclose(factor @ factor.T, exact, rtol=1e-3)
    assert findings.record.calls == landscape.calls <= 0.65 * budget
    assert (findings.record.limited, findings.record.unfinished) == (True, False)


def test_a_small_search_that_sees_many_modes_is_unfinished():
    means = np.random.default_rng(0).uniform(0.1, 0.9, (30, 4))
    assert Landscape(bumps(means, 0.02), 4, boxed=True).search(budget=1200).record.unfinished


@pytest.mark.parametrize("budget", [10, 20, 50])
def test_a_tiny_budget_still_hands_over_a_place_to_start(budget):
    findings = Landscape(bumps([[1.0, -1, 0]], 0.1), 3).search(budget=budget)
    assert np.isfinite(findings.modes.factors).all()
    assert findings.modes.heights.max() >= findings.reference.sample.log_density.max()


def test_a_shell_is_inconclusive_and_cheap():
    landscape = Landscape(lambda x: -(((np.linalg.norm(x - 0.1, axis=1) - 3) / 0.05) ** 2) / 2, 8)
    findings = landscape.search()
    assert not findings.modes.conclusive
    assert len(findings.modes) < 128
    assert findings.record.calls < 25_000


@pytest.mark.parametrize(
    ("d", "log_likelihood"),
    [
        (4, lambda x: np.where(x.sum(axis=1) > 2, -(x**2).sum(axis=1), -np.inf)),
        (100, bumps(np.full((1, 100), 0.5), 0.1)),
    ],
    ids=["wall", "too many coordinates to measure"],
)
def test_a_quarter_of_any_budget_is_left_to_the_fit(d, log_likelihood):
    for budget in 300, 3000:
        findings = Landscape(log_likelihood, d).search(budget=budget)
        assert findings.record.calls <= 0.75 * budget
        assert len(findings.modes)


def test_more_modes_than_members_leave_the_search_unfinished():
    landscape = Landscape(lambda x: -8 * ((4 * x**2 - [3.9, 4, 4.1, 4.2]) ** 2).sum(axis=1), 4)
    assert landscape.search(pool_size=6).record.unfinished
    record = landscape.search().record
    assert (record.modes, record.unfinished) == (16, False)


@pytest.mark.parametrize("seed", range(6))
def test_a_small_search_finds_both_signs_of_a_squared_parameter(seed):
    def log_likelihood(x):
        return -(((x[:, 0] ** 2 - 1) / 0.1) ** 2 + (((x[:, 1:] - 0.5) / 0.1) ** 2).sum(axis=1)) / 2

    modes = Landscape(log_likelihood, 5).search(seed=seed, budget=540).modes
    assert sorted(modes.centres[modes.matter, 0].round()) == [-1, 1]
