"""Detect an improper posterior, by following lines outwards to see whether the density falls.

A line itself holds no mass: in a hierarchical model the density can be infinite along the line
where all groups are equal, although the posterior is proper. So lines are followed a little to one
side of the given centre, where the density stays high only if it does so all round the line.
"""

import numpy as np

from pymc_paim._engine.optimise.climb import probe
from pymc_paim._engine.space import Space, TargetError
from pymc_paim._engine.tasks import Task
from pymc_paim._proposals.ellipsoid_fit import invert_lower

# Each step along a line multiplies the distance from the centre by this factor.
GROWTH = 4.0
# A line is followed until the log of density times distance has fallen by this much.
LEEWAY = 2.0
# An axis counts as endless beyond this multiple of the largest of its width, its magnitude and 1.
ENDLESS_AXIS = 1e20
# A ridge is followed only if it looks this many times longer than it is wide.
SHORTEST_RIDGE = 5.0
# A ridge counts as endless only once it has been followed for this many times its width.
ENDLESS_RIDGE = 1e10
# An endless ridge must also have been followed for this many times its apparent length.
FEWEST_LENGTHS = 1e4
# If the log density is this far above the initial point's, every axis is tested.
HIGH = 1e6
# A log density this far above the initial point's is refused, as doubles cannot resolve its peak.
HIGHEST = 1e15
# Nothing is concluded below this log density, where rounding can hide a fall.
LOWEST = -1e12
# A logarithm this far from 0 is near where the variable's square leaves the range of doubles.
FARTHEST_LOG = 300.0
# A line is moved aside by up to this fraction of each coordinate's width.
ASIDE = 0.1
# A width counts as at least this fraction of its coordinate, or rounding would undo the move aside.
LEAST_RELATIVE_WIDTH = 1e-10
# A width also counts as at least this, which is far wider than a funnel at the logarithms tried.
LEAST_WIDTH = np.exp(-FARTHEST_LOG / 3)
# The error names the coordinates that moved at least this fraction as far as the furthest.
BLAMED_PART = 0.01
# The error names at most this many coordinates.
MOST_NAMED = 5
# At most this many Newton steps lead back to a ridge's crest.
NEWTON_STEPS = 3
# A gain or a curvature under this is too small for a Newton step.
NEWTON_TOLERANCE = 0.01


def check_tails(space: Space, centre: np.ndarray, factor: np.ndarray, height: float) -> Task[None]:
    """Raise `TargetError` if the density grows without bound, or stays level along a line.

    A ``(d,)`` centre and a ``(d, d)`` Cholesky factor describe the target roughly, and ``height``
    is a typical log density in it. They may come from a warm-up that has not arrived: each line is
    judged against its own highest point.
    """
    if not height > LOWEST:
        return
    culprits = np.zeros(space.dimension, bool)
    if height > HIGH:  # a constant term can make the log density this high everywhere
        height -= max((yield space.starts[:1].copy()).log_density[0], 0)
    if height > HIGHEST:
        moved = np.abs(centre - space.starts[0])
        culprits = moved >= BLAMED_PART * moved.max()
    if not culprits.any():
        culprits = yield from _rising_logs(space, _beside(centre, factor))
    # Only an undrawn coordinate can have a flat prior.
    suspects = space.undrawn | (height > HIGH)
    if suspects.any() and not culprits.any():
        culprits = yield from _level_axes(suspects, _beside(centre, factor), factor)
    if space.undrawn.sum() > 1 and not culprits.any():
        culprits = yield from _endless_ridge(centre, factor)
    if culprits.any():
        names = [space.names[axis] for axis in np.flatnonzero(culprits)[:MOST_NAMED]]
        raise TargetError(
            "The posterior cannot be normalised: its density does not fall off along "
            f"{', '.join(names)}. Give these another prior, or add data that bound them."
        )


def _beside(centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """A point near a ``(d,)`` centre, with each coordinate moved by a different amount."""
    least = np.maximum(LEAST_RELATIVE_WIDTH * np.abs(centre), LEAST_WIDTH)
    widths = np.fmax(np.linalg.norm(factor, axis=1), least)
    return centre + ASIDE * widths * np.cos(np.arange(len(centre)))


def _rising_logs(space: Space, centre: np.ndarray) -> Task[np.ndarray]:
    """A mask of the log-scale coordinates along which the density rises until doubles run out."""
    far = np.zeros(space.dimension, bool)
    if space.logarithmic is not None:
        far = space.logarithmic & (np.abs(centre) > FARTHEST_LOG)
    if far.any():
        # Both points stay clear of the edge, where rounding makes the density ragged.
        points = np.where(far, np.sign(centre) * FARTHEST_LOG * np.array([[1.0], [0.5]]), centre)
        outer, inner, start = (yield np.vstack([points, space.starts[0]])).log_density
        # A scale also grows that large to excuse a wild misfit, but then the start is higher.
        far &= outer >= inner > LOWEST and outer >= start
    return far


def _level_axes(suspects: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> Task[np.ndarray]:
    """A mask of the ``(d,)`` suspect coordinates along which the density falls too slowly."""
    level, widths = np.zeros(len(centre), bool), np.linalg.norm(factor, axis=1)
    ends = ENDLESS_AXIS * np.maximum(np.maximum(np.abs(centre), 1) / widths, 1)
    axes = np.tile(np.flatnonzero(suspects & np.isfinite(ends)), 2)
    moves = np.diag(widths)[axes] * np.repeat([1, -1], len(axes) // 2)[:, None]
    # The log of density times distance, which is the mass that lies at about that distance.
    largest, distance = np.full(len(axes), -np.inf), 1.0
    while len(axes) and not level.any():
        distance *= GROWTH
        masses = (yield centre + distance * moves).log_density + np.log(distance)
        going = (masses > largest - LEEWAY) & (masses > LOWEST)
        axes, moves, largest = axes[going], moves[going], np.maximum(largest, masses)[going]
        level[axes[distance > ends[axes]]] = True
    level[axes] = True
    return level


def _endless_ridge(centre: np.ndarray, factor: np.ndarray) -> Task[np.ndarray]:
    """The coordinates of the factor's longest axis if its ridge never ends, as a mask."""
    # Work in units of each coordinate's conditional width, so that the user's units do not matter.
    units = 1 / np.linalg.norm(invert_lower(factor), axis=0)
    scaled = factor / units[:, None]
    if np.isfinite(scaled).all():
        directions, lengths, _ = np.linalg.svd(scaled)
        axes = units[:, None] * directions * lengths
        if lengths[0] > SHORTEST_RIDGE:
            origin, top = yield from _find_crest(centre, axes[:, 1:])
            for sign in 1, -1:
                # The fitted axis is only roughly right, so each stride is aimed anew.
                stride, distance, highest = sign * axes[:, 0], 1.0, max(top, LOWEST)
                while distance < max(ENDLESS_RIDGE / lengths[0], FEWEST_LENGTHS):
                    point, height = yield from _find_crest(origin + stride, axes[:, 1:])
                    if not height > highest - np.log(distance) - LEEWAY:
                        break
                    stride, distance = GROWTH * (point - origin), GROWTH * distance
                    highest = max(highest, height)
                else:
                    return np.abs(stride / units) > BLAMED_PART * np.abs(stride / units).max()
    return np.zeros(len(centre), bool)


def _find_crest(point: np.ndarray, across: np.ndarray) -> Task[tuple[np.ndarray, float]]:
    """Newton steps from a ``(d,)`` point along ``(d, m)`` directions, and the height reached."""
    height = (yield point[None]).log_density[0]
    for _ in range(NEWTON_STEPS):
        up, down = (yield from probe(point[None], across[None]))[:, 0]
        bend = 2 * height - up - down
        steps = np.where(
            np.isfinite(bend) & (bend > NEWTON_TOLERANCE), (up - down) / (2 * bend), 0.0
        )
        moved = point + across @ steps
        gain = (yield moved[None]).log_density[0] - height
        if gain > 0:
            point, height = moved, height + gain
        if not gain > NEWTON_TOLERANCE:
            break
    return point, height
