"""This layer rotates angles, moving the *cut* where each wraps round away from any mode."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import expit, log_expit, logit, ndtr, ndtri

from pymc_paim._proposals.maps.layer import Bijection

# Nearer to the cut than this many standard deviations, rounding would spoil the density. So the map
# has no points there, and a draw that lands there is made infinite, which no target allows.
REACH = 6.0
# Two angles are combined if their sum or difference has under this fraction of the circular
# variance of either.
TIED = 0.5


@dataclass(frozen=True, eq=False)
class Circular(Bijection):
    """Takes ``m`` logits of angles to normal quantiles of their place on a circle, cut elsewhere.

    Attributes
    ----------
    axes : ndarray of int, shape (m,)
    partners : ndarray of int, shape (m,)
        The index of the angle that is added to each angle. A partner has none of its own.
    signs : ndarray, shape (m,)
        1 or -1, or 0 for no partner. Only whole multiples keep the map one to one.
    cuts : ndarray, shape (m,)
        The position of each cut, as a fraction of a full turn.
    """

    axes: np.ndarray
    partners: np.ndarray
    signs: np.ndarray
    cuts: np.ndarray

    @classmethod
    def fitted(cls, x: np.ndarray, weights: np.ndarray, axes: np.ndarray) -> "Circular":
        """Place each cut opposite the mass of ``(d, n)`` points, whose weights add up to one."""
        phases = np.exp(2j * np.pi * expit(x[axes]))
        partners, signs, means = np.arange(len(axes)), np.zeros(len(axes)), phases @ weights
        pairs = [
            (phases[a] * phases[b] ** sign @ weights, a, b, sign)
            for a, b in combinations(range(len(axes)), 2)
            for sign in (1, -1)
        ]
        spreads, free = 1 - np.abs(means), np.ones(len(axes), bool)
        for mean, a, b, sign in sorted(pairs, key=lambda pair: -abs(pair[0])):
            if free[a] and free[b] and 1 - abs(mean) < TIED * min(spreads[a], spreads[b]):
                if spreads[a] < spreads[b]:  # the one that is better known by itself is the partner
                    a, b, mean = b, a, mean**sign
                partners[a], signs[a], means[a], free[[a, b]] = b, sign, mean, False
        return cls(axes, partners, signs, np.angle(means) / (2 * np.pi) + 0.5)

    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        y, logits = x.copy(), x[self.axes]
        turns = expit(logits)
        normal = ndtri(
            (turns + self.signs[:, None] * turns[self.partners] - self.cuts[:, None]) % 1
        )
        y[self.axes] = inside = np.clip(normal, -REACH, REACH)
        rates = 2 * log_expit(logits) - logits + (inside**2 + math.log(2 * math.pi)) / 2
        log_stretch += sum(np.where(inside == normal, rates, -np.inf))
        return y

    def inverse(self, y: np.ndarray) -> np.ndarray:
        x, turns = y.copy(), ndtr(y[self.axes]) + self.cuts[:, None]
        turns = (turns - self.signs[:, None] * turns[self.partners]) % 1
        x[self.axes] = np.where(np.abs(y[self.axes]) < REACH, logit(turns), np.inf)
        return x
