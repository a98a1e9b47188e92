"""A *fence* is a box beyond which a proposal's heavy tails are compressed to exponential ones."""

from dataclasses import dataclass

import numpy as np

from pymc_paim._proposals.compiling import kernel

# Outside the box, tails decay on a length scale that is this fraction of the box's width.
SOFTNESS = 1 / 16
# Tails steepen this many length scales outside the box, because a transport map that extrapolates
# can throw a draw 1e12 out, and even the logarithm of that is too far.
KNEE = 6.0
# Past the knee, tails decay this many times faster.
STEEPER = 8.0


@dataclass(frozen=True, eq=False)
class Fence:
    """An invertible map that leaves a box alone, and takes logarithms of distances beyond it.

    A solver may never return from a point 30 prior standard deviations out, where a Student-t puts
    a draw now and then. This makes such tails exponential, and leaves no point out of reach.

    Attributes
    ----------
    lower, upper : ndarray, shape (d,)
        Both infinite for a coordinate without a fence.
    """

    lower: np.ndarray
    upper: np.ndarray

    def draw_in(self, points: np.ndarray) -> np.ndarray:
        """Map ``(n, d)`` draws of a mixture to candidates, pulling in those outside the box."""
        return _cross(points, self.lower, self.upper, True)[0]

    def let_out(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `draw_in`, and also return the ``(n,)`` log determinants of the Jacobian."""
        return _cross(points, self.lower, self.upper, False)


@kernel
def _cross(
    points: np.ndarray, lower: np.ndarray, upper: np.ndarray, inward: bool
) -> tuple[np.ndarray, np.ndarray]:
    moved, log_stretch = points.copy(), np.zeros(len(points))
    for i in range(len(points)):
        for a in range(len(lower)):
            if points[i, a] < lower[a] or points[i, a] > upper[a]:
                edge = lower[a] if points[i, a] < lower[a] else upper[a]
                unit = np.copysign(SOFTNESS * (upper[a] - lower[a]), points[i, a] - edge)
                beyond = (points[i, a] - edge) / unit
                if inward:
                    log = np.log1p(beyond)
                    moved[i, a] = edge + unit * min(log, KNEE + (log - KNEE) / STEEPER)
                else:
                    log = max(beyond, KNEE + (beyond - KNEE) * STEEPER)
                    moved[i, a] = edge + unit * np.expm1(log)
                    log_stretch[i] += log + (beyond > KNEE) * np.log(STEEPER)
    return moved, log_stretch
