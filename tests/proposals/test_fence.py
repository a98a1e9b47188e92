"""The fence that keeps candidates near the prior's bulk."""

import numpy as np

from pymc_paim._proposals.fence import Fence

FENCE = Fence(np.array([-3.5]), np.array([3.5]))
DRAWS = np.array([[0.3], [4.0], [-20.0], [150.0], [-300.0], [1e6], [-1e12]])


def test_even_a_map_that_blows_up_stays_near_the_box():
    assert np.abs(FENCE.draw_in(DRAWS)).max() < 8


def test_the_way_out_is_the_inverse_with_its_jacobian():
    inside, step = FENCE.draw_in(DRAWS), 1e-6
    outside, log_stretch = FENCE.let_out(inside)
    np.testing.assert_allclose(outside, DRAWS)
    slopes = (FENCE.let_out(inside + step)[0] - FENCE.let_out(inside - step)[0]) / (2 * step)
    np.testing.assert_allclose(log_stretch, np.log(slopes[:, 0]), atol=1e-6)
