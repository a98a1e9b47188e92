"""Limit how far from a known point the search may evaluate the model.

The *bulk* is the region that the prior's draws cover, and a *spread* is a robust estimate of a
coordinate's standard deviation there. A solver may never return at values that its author did not
think of, so the search leaves the bulk only in steps that raise the density.
"""

from dataclasses import dataclass

import numpy as np

# A stride (the unit of step length) is one spread up to this many spreads out, and then grows.
NEAR = 3.0
# A line search tries points at most this many strides beyond its best point so far.
LONGEST_LEAP = 2.0
# The first step out of the range of the prior's draws goes at most this many spreads past it.
FIRST_EXCURSION = 0.5
# Quantiles are kept at these levels: enough to follow a skewed prior, and few enough to be stable.
KNOTS = np.linspace(0, 1, 33)


@dataclass(frozen=True, eq=False)
class Bulk:
    """Where the prior's draws lie.

    Attributes
    ----------
    centre, scale : ndarray, shape (d,)
        The median and spread of the draws that have positive density.
    quantiles : ndarray, shape (k, d)
        Each coordinate's quantiles at `KNOTS`. The first and last rows give the range of the draws.
    undrawn : ndarray of bool, shape (d,)
        The coordinates whose prior cannot be drawn from, so that their spread is only a guess.
    """

    centre: np.ndarray
    scale: np.ndarray
    quantiles: np.ndarray
    undrawn: np.ndarray

    def at(self, axis: int, levels: np.ndarray) -> np.ndarray:
        """The prior quantiles of one coordinate, at levels between 0 and 1."""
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
        # Outside the range, a step can double the distance from it.
        allowed = np.maximum(inside, 0) + np.maximum(FIRST_EXCURSION * self.scale, -inside)
        return (np.where(self.undrawn, np.inf, allowed) / np.abs(directions)).min(axis=1)

    def pull_back(self, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Clip ``(c, d)`` points to lie no further outside the range than their origins."""
        lower, upper = (
            np.minimum(self.quantiles[0], origins),
            np.maximum(self.quantiles[-1], origins),
        )
        return np.where(self.undrawn, points, np.clip(points, lower, upper))

    def leap(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The largest multiples ``(c,)`` of the directions between trials of a line search."""
        return LONGEST_LEAP * (self.strides(points) / np.abs(directions)).min(axis=1)
