"""Modes that follow from a known one: swapped blocks, and pieces across the seam of an angle."""

from itertools import permutations

import numpy as np
import pytest
from scipy import special
from searching import Landscape, bumps, log_mass

from pymc_paim._engine.modes.seams import find_periodic
from pymc_paim._engine.modes.swaps import (
    MOST_SYMMETRIES,
    generate,
    suggest_swaps,
    suggest_within,
)

COMPONENTS = np.array([[-1.2, 0.5], [0.1, -0.9], [1.3, 0.2], [0.6, 1.4]])


def as_lists(orders):
    return [order.tolist() for order in orders]


@pytest.mark.parametrize(
    ("names", "swap"),
    [
        (["mu[0]", "mu[1]", "sd_log__[0]", "sd_log__[1]", "noise"], [1, 0, 3, 2, 4]),
        (["P1", "K1", "P2", "K2", "noise"], [2, 3, 0, 1, 4]),
        (["period_b_log__", "period_c_log__", "offset"], [1, 0, 2]),
        (["m[0, 0]", "m[0, 1]", "m[1, 0]", "m[1, 1]", "w[0]", "w[1]"], [2, 3, 0, 1, 5, 4]),
        (["mu[0]", "mu[1]", "offset[0]", "offset[1]"], [1, 0, 2, 3]),
    ],
)
def test_labels_suggest_their_swap(names, swap):
    assert swap in as_lists(suggest_swaps(names))


def test_both_layouts_of_a_vector_are_suggested():
    swaps = as_lists(suggest_within(np.arange(1, 8), 8))
    assert [0, 1, 5, 6, 7, 2, 3, 4] in swaps
    assert [0, 2, 1, 4, 3, 6, 5, 7] in swaps
    assert all(sorted(swap) == list(range(8)) for swap in swaps)


def test_swaps_generate_their_group_up_to_a_bound():
    group = as_lists(generate(suggest_swaps([f"x[{i}]" for i in range(4)])))
    assert sorted(map(tuple, group)) == list(permutations(range(4)))[1:]
    assert len(generate(suggest_swaps([f"x[{i}]" for i in range(20)]))) == MOST_SYMMETRIES - 1


def switched(tilt=0.0):
    """Four components of two coordinates each, in any order."""
    density = bumps([COMPONENTS[list(order)].T.ravel() for order in permutations(range(4))], 0.05)
    return Landscape(lambda x: density(x) + tilt * x[:, :4] @ np.arange(4), 8)


@pytest.mark.parametrize("named", [True, False], ids=["two variables", "one vector"])
def test_label_switched_modes_get_equal_masses_for_few_climbs(named):
    names = {"names": [f"{name}[{i}]" for name in "ab" for i in range(4)]} if named else {}
    landscape = switched()
    findings = landscape.search(**names)
    modes = findings.modes
    assert modes.matter.sum() == findings.record.modes == 24
    assert np.ptp(modes.log_masses[modes.matter]) < 1e-9
    assert findings.record.climbs < 24
    assert modes.symmetries.shape == (23, 8)
    point = np.random.default_rng(0).normal(size=8)
    heights = landscape.evaluate(np.vstack([point, point[modes.symmetries]])).log_density
    np.testing.assert_allclose(heights, heights[0])


def test_labels_that_are_nearly_exchangeable_are_all_found_and_no_symmetry_is_claimed():
    modes = switched(0.2).search(names=[f"{n}[{i}]" for n in "ab" for i in range(4)]).modes
    assert modes.matter.sum() == 24
    assert not len(modes.symmetries)


def test_equal_heights_alone_are_no_symmetry():
    def log_likelihood(x):
        first, second = (x - [1, -1]) / [0.05, 0.2], (x - [-1, 1]) / [0.05, 0.2]
        return np.logaddexp(-(first**2).sum(axis=1) / 2, -(second**2).sum(axis=1) / 2)

    modes = Landscape(log_likelihood, 2).search().modes
    assert (modes.matter.sum(), len(modes.symmetries)) == (2, 0)


def test_only_a_smooth_seam_makes_an_angle():
    def log_likelihood(x):
        angles = 5 * np.cos(2 * np.pi * (x[:, :2] - [0.2, 0.0])).sum(axis=1)
        return angles - 9 * (x[:, 2] - 0.5) ** 2 + 3 * x[:, 3]

    periodic = Landscape(log_likelihood, 5, boxed=True).run(
        find_periodic(np.zeros(5), np.ones(5, bool))
    )
    assert periodic.tolist() == [True, True, False, False, False]


def test_every_piece_of_a_peak_in_the_corner_of_three_angles_is_found():
    landscape = Landscape(lambda x: 30 * np.cos(2 * np.pi * (x - 0.005)).sum(axis=1), 3, True)
    findings = landscape.search()
    assert findings.modes.periodic.all()
    corners = findings.modes.centres[findings.modes.matter] > 0
    assert len(np.unique(corners, axis=0)) == len(corners) == 8
    # In its logit each piece is skewed, and a Gaussian misses about a tenth of it.
    assert log_mass(findings) == pytest.approx(3 * np.log(special.i0(30)), abs=0.5)


def test_a_mirror_mode_is_found_whatever_its_two_scalars_are_called():
    """The mirror's basin is too small for a climb from the prior, so only the swap can find it."""
    centre = np.array([1.0, -0.5, 0.3, 0.8])

    def log_likelihood(x):
        images = np.stack([x, x[:, [0, 3, 2, 1]]])
        narrow = special.logsumexp(-(((images - centre) / 0.01) ** 2).sum(axis=2) / 2, axis=0)
        return np.logaddexp(narrow, -40 - (x**2).sum(axis=1))

    layout = {"names": ["gain", "uptake", "lag", "decay"], "variables": list(np.arange(4)[:, None])}
    modes = Landscape(log_likelihood, 4).search(starts=centre[None], **layout).modes
    assert modes.matter.sum() == 2
    np.testing.assert_allclose(np.sort(modes.centres[modes.matter, 1]), [-0.5, 0.8], atol=0.01)
