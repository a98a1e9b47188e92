"""How far from a known point the search may call the model.

A solver may never return at values that its author did not think of. So the search leaves the range
of the prior's draws only in steps, each of which must have raised the density.
"""

from dataclasses import dataclass

import numpy as np

# Within this many spreads of the centre a stride is one spread. Beyond, it grows with the distance.
NEAR = 3.0
# The longest leap in strides, and the first step past the prior's draws in spreads.
LONGEST_LEAP, FIRST_EXCURSION = 2.0, 0.5
# Enough to follow a skewed prior, and few enough to be steady.
KNOTS = np.linspace(0, 1, 33)


@dataclass(frozen=True, eq=False)
class Bulk:
    """Where the prior's draws lie.

    Attributes
    ----------
    centre, scale : ndarray, shape (d,)
        Their median and spread.
    quantiles : ndarray, shape (k, d)
        At `KNOTS`, so the first and the last are their range.
    undrawn : ndarray of bool, shape (d,)
        The coordinates for which a cloud stood in, whose spread is only a guess.
    """

    centre: np.ndarray
    scale: np.ndarray
    quantiles: np.ndarray
    undrawn: np.ndarray

    def at(self, axis: int, levels: np.ndarray) -> np.ndarray:
        """The values of one coordinate at levels between 0 and 1."""
        return np.interp(levels, KNOTS, self.quantiles[:, axis])

    def spread_over(self, rng: np.random.Generator, axis: int, n: int) -> np.ndarray:
        """A value of one coordinate from each of ``n`` equal parts of its prior, shuffled."""
        return self.at(axis, (rng.permutation(n) + rng.random(n)) / n)

    def levels(self, axis: int, values: np.ndarray) -> np.ndarray:
        """The inverse of `at`."""
        return np.interp(values, self.quantiles[:, axis], KNOTS)

    def strides(self, points: np.ndarray) -> np.ndarray:
        """The natural length of a move along each axis, for ``(..., d)`` points."""
        return np.maximum(self.scale, np.abs(points - self.centre) / NEAR)

    def widths(self, points: np.ndarray) -> np.ndarray:
        """The largest standard deviations that a peak at ``(..., d)`` points is taken to have."""
        return np.where(self.undrawn, np.inf, LONGEST_LEAP * self.strides(points))

    def room(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The largest multiples ``(c,)`` of ``(c, d)`` directions by which one step may move."""
        inside = np.where(directions > 0, self.quantiles[-1] - points, points - self.quantiles[0])
        # Outside the range, a step can double the way that earlier steps have come.
        allowed = np.maximum(inside, 0) + np.maximum(FIRST_EXCURSION * self.scale, -inside)
        return (np.where(self.undrawn, np.inf, allowed) / np.abs(directions)).min(axis=1)

    def pull_back(self, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """``(c, d)`` points, no further outside the range than their origins."""
        lower, upper = (
            np.minimum(self.quantiles[0], origins),
            np.maximum(self.quantiles[-1], origins),
        )
        return np.where(self.undrawn, points, np.clip(points, lower, upper))

    def leap(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """As `room`, for the distance from the best point of a step to the next that is tried."""
        return LONGEST_LEAP * (self.strides(points) / np.abs(directions)).min(axis=1)
