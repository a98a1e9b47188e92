"""The benchmark's switches must keep up with the warm-up that they reach into."""

import numpy as np
import pytest
from helpers import assert_moments
from targets import banana

from benchmarks.mechanisms import MECHANISMS


@pytest.mark.parametrize("name", MECHANISMS)
def test_a_banana_is_right_without_any_one_mechanism(name):
    toy, mean, sd = banana()
    with MECHANISMS[name].switched_off():
        points = toy.draw(toy.warm_up(0), 3000).points[None]
    assert_moments(points, mean, sd)


def test_watching_a_mechanism_shows_its_effect_and_changes_no_draw():
    toy, effects = banana()[0], set()
    with (
        MECHANISMS["scans"].watched(lambda: effects.add("scans")),
        MECHANISMS["seams"].watched(lambda: effects.add("seams")),
    ):
        watched = toy.draw(toy.warm_up(0), 100).points
    assert effects == {"scans"}
    np.testing.assert_array_equal(watched, toy.draw(toy.warm_up(0), 100).points)
