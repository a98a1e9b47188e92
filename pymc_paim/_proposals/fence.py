"""A *fence* is a box beyond which a proposal's heavy tails are compressed to exponential ones."""

from dataclasses import dataclass

import numpy as np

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
        outside, edge, unit = self._outside(points)
        if not len(edge):
            return points
        moved, log = points.copy(), np.log1p((points[outside] - edge) / unit)
        moved[outside] = edge + unit * np.minimum(log, KNEE + (log - KNEE) / STEEPER)
        return moved

    def let_out(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `draw_in`, and also return the ``(n,)`` log determinants of the Jacobian."""
        outside, edge, unit = self._outside(points)
        if not len(edge):
            return points, np.zeros(len(points))
        moved, beyond = points.copy(), (points[outside] - edge) / unit
        log = np.maximum(beyond, KNEE + (beyond - KNEE) * STEEPER)
        with np.errstate(over="ignore"):  # no candidate lies that far out
            moved[outside] = edge + unit * np.expm1(log)
        log_slopes = log + (beyond > KNEE) * np.log(STEEPER)
        return moved, np.bincount(outside[0], log_slopes, len(points))

    def _outside(self, points: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        """The indices of the values outside the box, their edges, and signed length scales."""
        outside = np.nonzero((points < self.lower) | (points > self.upper))
        lower, upper = self.lower[outside[1]], self.upper[outside[1]]
        below, unit = points[outside] < lower, SOFTNESS * (upper - lower)
        return outside, np.where(below, lower, upper), np.where(below, -unit, unit)
