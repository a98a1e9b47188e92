"""Choose the points that one shape is fitted to, and how they count."""

import numpy as np

from pymc_paim._proposals.bent_fit import TrainingSet
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.mixture import Assignment

# A point belongs to the lesson of members that have this part in it.
SMALLEST_PART = 0.01
# A point under this part of the mean weight is left out of a lesson.
LIGHTEST = 0.03
# At a lower power the points are so far from the mass that they say nothing of its shape.
LOWEST_POWER = 0.02
# How strongly the tails count, and up to which squared distance, in about standard deviations.
TILT, FARTHEST = 0.9, 10.0
# The effective points, at the least and for each dimension, that show where the target's mass is.
LEADING, LEADING_A_DIMENSION = 20, 2
# A lesson's power leaves its weights worth this part of its points.
EFFECTIVE_PART = 1 / 3
# The points that it needs on either side, seen and unseen, beyond one for each dimension.
FEWEST_POINTS = 8


def training_set_for(
    examples: Examples, unseen: np.ndarray, seen: Assignment, group: np.ndarray, size: int
) -> TrainingSet | None:
    """The share of the target that falls to a group of members, on at most ``size`` points.

    ``unseen`` is a mask of the examples, and ``seen`` says how the members see them.
    """
    part = seen.parts[group].sum(axis=0)
    rows, d = np.flatnonzero(part > SMALLEST_PART), examples.points.shape[1]
    own, log_part = examples[rows], np.log(part[rows])
    # Points in the members' tails count extra: a misfit there would hold a chain for long.
    distances = np.minimum(seen.distances[group][:, rows].min(axis=0), d + FARTHEST * np.sqrt(d))
    tilt = TILT / np.sqrt(d + 4) * distances / 2
    own = Examples(own.points, own.log_target + log_part, own.log_source - tilt)
    if not (own.log_target > -np.inf).any():
        return None
    # Points that are light for the target and for the members alike go, and more if many are left.
    present = Examples(own.points, seen.log_density[rows] + log_part, own.log_source)
    chances = (
        own.tempered(min(len(own) / 8, LEADING + LEADING_A_DIMENSION * d)).weights + present.weights
    )
    chances[chances < LIGHTEST / len(own)] = 0
    for _ in range(5):
        chances = np.minimum(1, chances * size / chances.sum())
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    own, unseen = own[kept], unseen[rows[kept]]
    own = Examples(own.points, own.log_target, own.log_source + np.log(chances[kept]))
    possible = own.log_target > -np.inf
    if min(np.sum(possible & unseen), np.sum(possible & ~unseen)) < FEWEST_POINTS + d:
        return None
    own = own.tempered(EFFECTIVE_PART * possible.sum())
    return TrainingSet(own[~unseen], own[unseen]) if own.power > LOWEST_POWER else None
