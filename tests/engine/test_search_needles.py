"""Scans from a good point, and the narrow peaks that they find."""

import numpy as np
import pytest
from scipy import special
from searching import Landscape, heaviest, log_mass

from pymc_paim._engine.modes.scan import FIRST_POINTS, follow, scan

TIMES = np.sort(np.random.default_rng(0).uniform(-50, 50, 60))
NOISE = np.random.default_rng(1).normal(size=60)


def tone(frequency, amplitude, phase):
    return amplitude * np.sin(2 * np.pi * (frequency * TIMES + phase))


def tones(*truths, highest=3):
    """Frequencies, then amplitudes up to 10, then phases in turns, and last an offset."""
    count, y = len(truths), sum(tone(*truth) for truth in truths) + NOISE

    def log_likelihood(x):
        columns = x[:, :-1].T.reshape(3, count, -1, 1)
        fit = tone(highest * columns[0], 10 * columns[1], columns[2]).sum(axis=0)
        return -((y - fit - 20 * x[:, -1:] + 10) ** 2).sum(axis=1) / 2

    return Landscape(log_likelihood, 3 * count + 1, boxed=True)


def scan_of(landscape, values, axis, most=8000):
    rng = np.random.default_rng(0)
    return landscape.run(scan(rng, special.logit(values), axis, landscape.bulk, most))


def test_a_scan_is_short_where_it_is_smooth_and_resolves_what_is_not():
    landscape, point = tones((1.7, 2, 0.1)), [0.2, 0.1, 0.1, 0.5]
    smooth = scan_of(landscape, point, 3)
    assert (landscape.calls, len(smooth.hills)) == (FIRST_POINTS + 1, 0)
    line = scan_of(landscape, point, 0)
    assert line.is_rugged
    assert line.unresolved == 0
    assert 3 * special.expit(line.tried.points[line.hills[0], 0]) == pytest.approx(1.7, abs=0.005)
    assert len(line.tried) < 10 * len(line.hills)
    assert scan_of(landscape, point, 0, most=100).unresolved > 0.5


def test_a_random_likelihood_is_not_scanned_without_end():
    rng = np.random.default_rng(0)
    record = Landscape(lambda x: rng.normal(size=len(x)), 1, boxed=True).search().record
    assert record.calls < 3000
    assert not record.rugged


def test_a_trough_leads_to_a_signal_of_the_opposite_phase():
    landscape, rng = tones((1.7, 2, 0.1)), np.random.default_rng(0)
    line = scan_of(landscape, [0.2, 0.1, 0.6, 0.5], 0)
    best = special.expit(landscape.run(follow(rng, line, landscape.bulk, 4)).points.points[0])
    assert 3 * best[0] == pytest.approx(1.7, abs=0.005)
    assert abs((best[2] - 0.1 + 0.5) % 1 - 0.5) < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_signal_is_found_beside_a_strong_one_in_both_orders(seed):
    landscape = tones((0.4, 6, 0.3), (1.7, 1.3, 0.6))
    findings = landscape.search(seed)
    heavy = special.softmax(findings.modes.log_masses) > 0.4
    found = 3 * landscape.values(findings.modes.centres[heavy, :2])
    np.testing.assert_allclose(sorted(found.tolist()), [[0.4, 1.7], [1.7, 0.4]], atol=0.003)
    assert (findings.record.rugged, findings.record.unfinished) == (2, False)
    assert findings.modes.conclusive
    sizes = np.array([len(batch) for batch in landscape.batches])
    assert sizes[sizes >= 64].sum() > 0.8 * sizes.sum()


def best_of_four(landscape):
    """The search that found most mass. One in ten misses a needle, so a run has four pools."""
    return max((landscape.search(seed) for seed in range(4)), key=log_mass)


def test_aliases_get_their_masses():
    rng = np.random.default_rng(0)
    t = np.sort(rng.choice(400, 20, replace=False)) - 200 + rng.normal(0, 0.01, 20)
    y = 5 * np.sin(2 * np.pi * 0.31 * t) + rng.normal(size=20)

    def log_likelihood(x):
        phases = 2 * np.pi * 2 * x[:, :1] * t
        fit = (20 * x[:, 1:2] - 10) * np.sin(phases) + (20 * x[:, 2:] - 10) * np.cos(phases)
        return -((y - fit) ** 2).sum(axis=1) / 2

    # The amplitudes integrate out in closed form.
    grid = (np.arange(50_000) + 0.5) / 25_000
    basis = np.stack([wave(2 * np.pi * np.outer(grid, t)) for wave in (np.sin, np.cos)], axis=1)
    precision, pull = basis @ basis.mT, basis @ y
    exact = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=1) - y @ y
    exact = (exact - np.linalg.slogdet(precision)[1]) / 2 + np.log(2 * np.pi / 400 / len(grid))

    findings = best_of_four(Landscape(log_likelihood, 3, boxed=True))
    bands = (4 * special.expit(findings.modes.centres[:, 0])).astype(int)
    shares = np.bincount(bands, special.softmax(findings.modes.log_masses), 4)
    np.testing.assert_allclose(shares, special.softmax(exact).reshape(4, -1).sum(axis=1), atol=0.01)
    assert log_mass(findings) == pytest.approx(special.logsumexp(exact), abs=0.03)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_train_of_narrow_dips_is_not_taken_for_its_harmonic(seed):
    t = np.linspace(0, 60, 600)

    def dips(period, phase, width, depth):
        turns = t / period - phase
        squares = ((turns - np.rint(turns)) * period / width) ** 2
        return -depth / (1 + squares * squares * squares)

    y = dips(7.31, 0.37, 0.15, 2.2) + np.random.default_rng(1).normal(size=len(t))

    def log_likelihood(x):
        period, phase, width, depth, level = x.T[:, :, None]
        fit = dips(2 * 10**period, phase, 0.05 * 8**width, 5 * depth) + 2 * level - 1
        return -((y - fit) ** 2).sum(axis=1) / 2

    landscape = Landscape(log_likelihood, 5, boxed=True)
    period = 2 * 10 ** landscape.values(heaviest(landscape.search(seed)))[0]
    assert period == pytest.approx(7.31, abs=0.05)


def test_the_end_of_a_steady_slope_does_not_stand_out_among_hills():
    def log_likelihood(x):
        return np.where(x[:, 0] < 0.6, np.sin(500 * x[:, 0]), 50 * (x[:, 0] - 0.6))

    line = scan_of(Landscape(log_likelihood, 1, boxed=True), [0.3], 0)
    usual, ripples = line.background
    assert np.abs((line.tried.log_likelihood - usual) / ripples).max() < 3


def test_a_rugged_line_is_not_taken_for_smooth_by_chance():
    def log_likelihood(x):
        return np.where(x[:, 0] < 0.5, np.sin(2500 * x[:, 0] ** 2), 5 * x[:, 0])

    landscape = Landscape(log_likelihood, 1, boxed=True)
    scans = (scan(np.random.default_rng(k), np.ones(1), 0, landscape.bulk, 300) for k in range(30))
    assert all(landscape.run(task).is_rugged for task in scans)


def test_a_source_in_an_image_is_found_from_the_plateau_of_its_brightness():
    pixels = np.arange(50)

    def profile(place):
        return np.exp(-(((pixels - place) / 0.8) ** 2) / 2)

    noise = np.random.default_rng(0).normal(size=(50, 50))
    image = noise + 5 * np.outer(profile(41.3), profile(12.6))

    def log_likelihood(x):
        rows, columns, height = (
            profile(50 * x[:, :1]),
            profile(50 * x[:, 1:2]),
            1e-9 ** x[:, 2] * 50,
        )
        power = (rows**2).sum(axis=1) * (columns**2).sum(axis=1)
        return height * (rows @ image * columns).sum(axis=1) - height**2 * power / 2

    landscape = Landscape(log_likelihood, 3, boxed=True)
    place = 50 * landscape.values(heaviest(best_of_four(landscape)))[:2]
    np.testing.assert_allclose(place, [41.3, 12.6], atol=0.6)


def test_coordinates_that_only_matter_together_are_redrawn_together():
    def log_likelihood(x):
        bump = np.logaddexp(0, 12 - (((x[:, :2] - 0.8) / 0.008) ** 2).sum(axis=1) / 2)
        return bump - (((x[:, 2:] - 0.5) / 0.005) ** 2).sum(axis=1) / 2

    landscape = Landscape(log_likelihood, 6, boxed=True)
    np.testing.assert_allclose(landscape.values(heaviest(landscape.search()))[:2], 0.8, atol=0.003)


def test_more_peaks_than_members_do_not_end_the_scans():
    landscape = tones((0.4, 6, 0.3), (1.7, 1.3, 0.6))
    found = 3 * landscape.values(heaviest(landscape.search(pool_size=1)))[:2]
    np.testing.assert_allclose(np.sort(found), [0.4, 1.7], atol=0.003)


def test_hills_too_many_to_resolve_leave_the_search_unfinished():
    assert tones((1.7, 2, 0.1), highest=3000).search().record.unfinished


def test_a_budget_that_cuts_off_the_scans_leaves_the_search_unfinished():
    record = tones((1.7, 2, 0.1)).search(budget=4000).record
    assert record.limited
    assert record.unfinished
