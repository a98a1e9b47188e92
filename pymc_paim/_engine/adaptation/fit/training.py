"""Choose and weight the training and validation points to which one transport map is fitted."""

import numpy as np

from pymc_paim._proposals.bent_fit import TrainingSet
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.mixture import Assignment

# A point is used for a group of members if their responsibility for it is above this.
SMALLEST_PART = 0.01
# A point with less than this fraction of the mean weight is left out.
LIGHTEST = 0.03
# No map is fitted if the weights must be tempered to a power under this, because the points are
# then too far from the mass to show its shape.
LOWEST_POWER = 0.02
# This sets how fast a point's weight grows with its squared distance from the members.
TILT = 0.9
# That squared distance is capped at the dimension plus this many times the dimension's square root.
FARTHEST = 10.0
# Weights are tempered until their ESS is this fraction of the points, so that a few cannot rule.
BROAD_PART = 1 / 8
# Weights are tempered to this ESS, plus a term per dimension, to show where the target's mass is.
LEADING = 20
# Each dimension adds this much to `LEADING`.
LEADING_A_DIMENSION = 2
# The final weights are tempered until their ESS is this fraction of the points.
EFFECTIVE_PART = 1 / 3
# The training and the validation set each need this many points, plus one per dimension.
FEWEST_POINTS = 8
# Capping the chances at 1 loses points, so they are rescaled and capped in this many passes.
RESCALINGS = 5


def training_set_for(
    examples: Examples, is_validation: np.ndarray, seen: Assignment, group: np.ndarray, size: int
) -> TrainingSet | None:
    """At most ``size`` points from the piece of the target that a group of members covers.

    ``is_validation`` masks the validation points, and ``seen`` holds the members' responsibilities.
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
    # Drop points that are light under both the target and the members, then thin to ``size``.
    present = Examples(own.points, seen.log_density[rows] + log_part, own.log_source)
    leading = min(BROAD_PART * len(own), LEADING + LEADING_A_DIMENSION * d)
    chances = own.tempered(leading).weights + present.weights
    chances[chances < LIGHTEST / len(own)] = 0
    for _ in range(RESCALINGS):
        chances = np.minimum(1, chances * size / chances.sum())
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    own, is_validation = own[kept], is_validation[rows[kept]]
    own = Examples(own.points, own.log_target, own.log_source + np.log(chances[kept]))
    possible = own.log_target > -np.inf
    if min(np.sum(possible & is_validation), np.sum(possible & ~is_validation)) < FEWEST_POINTS + d:
        return None
    own = own.tempered(EFFECTIVE_PART * possible.sum())
    return (
        TrainingSet(own[~is_validation], own[is_validation]) if own.power > LOWEST_POWER else None
    )
