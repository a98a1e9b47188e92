"""Split a bent member in two where a gap runs through its points.

During tempered SMC, one map can stretch over modes that drift apart, and hide them from `grow`.
"""

import numpy as np

from pymc_paim._engine.adaptation.fit.members import enlist, place
from pymc_paim._engine.adaptation.fit.training import SMALLEST_PART
from pymc_paim._proposals.bent_fit import envelope_of
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.mixture import Mixture

# Points under this fraction of the mean weight cannot change a verdict, and are skipped for speed.
NEGLIGIBLE = 0.01
# Gaps are sought in a histogram of the projected points with this many bins.
BINS = 16
# A gap is a bin under this fraction of the highest bin on each side. A ring's middle has 0.4.
DEPTH = 0.15
# Each side of a gap needs an ESS of this much, plus two per dimension.
FEWEST_POINTS = 30
# A direction is turned towards the gap this many times, which is usually enough.
TURNS = 10
# The histogram covers this many standard deviations to each side, as a gap lies near the middle.
SPAN = 3


def divide(members: Mixture, examples: Examples, pool_size: int) -> Mixture:
    """The members, with two ellipsoids in place of the first bent one that has a gap."""
    on = np.flatnonzero(members.shares > 0)
    if not members[on].is_bent.any() or len(on) >= pool_size:
        return members
    rows = np.flatnonzero(examples.weights > NEGLIGIBLE / len(examples))
    for k, part in zip(on, members[on].assign(examples.points[rows]).parts, strict=True):
        own, shape = part > SMALLEST_PART, members.shapes[k]
        if shape.transport is None or not own.any():
            continue
        points, weights = examples.points[rows[own]], examples.weights[rows[own]] * part[own]
        envelope = envelope_of(shape.envelope, points, weights)
        if (side := _side_of_gap(envelope.whiten(points), weights / weights.sum())) is not None:
            first, second = (
                Mixture.of(envelope_of(envelope, points[half], weights[half])).with_total(
                    members.shares[k] * weights[half].sum() / weights.sum()
                )
                for half in (side, ~side)
            )
            return enlist(place(members, first, np.array([k])), second, pool_size)
    return members


def _side_of_gap(white: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Which of ``(n, d)`` whitened points lie beyond a gap, if there is one."""
    d = white.shape[1]
    spread = np.linalg.eigh((white.T * weights) @ white + 1e-9 * np.eye(d))
    white = (white - weights @ white) @ (spread[1] / np.sqrt(spread[0]) @ spread[1].T)
    # Among unit-variance projections, one across a gap has the largest mean distance from 0.
    directions = np.eye(d)
    for _ in range(TURNS):
        directions = (white.T * weights) @ np.sign(white @ directions)
    skew = (weights * np.minimum((white**2).sum(axis=1), 4 * d + 10)) @ white  # for unequal modes
    for direction in directions[:, np.linalg.norm(directions, axis=0).argmax()], skew:
        along = np.nan_to_num(white @ direction / np.linalg.norm(direction))
        heights, edges = np.histogram(along, BINS, (-SPAN, SPAN), weights=weights)
        sides = np.minimum(
            np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
        )
        gap = int(np.argmax(DEPTH * sides - heights))
        side = along > (edges[gap] + edges[gap + 1]) / 2
        counts = [weights[s].sum() ** 2 / (weights[s] @ weights[s]) for s in (side, ~side)]
        if heights[gap] < DEPTH * sides[gap] and np.min(counts) > FEWEST_POINTS + 2 * d:
            return side
    return None
