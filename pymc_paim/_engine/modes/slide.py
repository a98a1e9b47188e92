"""Search along single axes without derivatives, for integers, walls, kinks and steps.

A climber that meets a wall jams there with its other coordinates far from their best. So such axes
are *held*: BFGS leaves them fixed. In turn with BFGS, a *slide* moves each held axis to the best
of a *ladder* of distances, which grow geometrically on both sides of the point.
"""

import numpy as np

from pymc_paim._engine.optimise.climb import JAMMED, Summits, Terrain, climb, probe
from pymc_paim._engine.optimise.noise import SILENCE, Noise
from pymc_paim._engine.tasks import Task

# An axis is tested for smoothness at these distances, in units of the prior's spread.
TESTS = 4.0 ** np.arange(-11, 1)
# A slide tries these distances along a held axis, in units of the prior's spread.
SLIDES = 2.0 ** np.arange(-10, 2)
# Sliding and climbing alternate at most this many times.
MOST_SLIDES = 5
# A climber stops once sliding along all its held axes gains less log density than this.
SMALLEST_GAIN = 0.3
# Axes are tested for smoothness only if at least this fraction of the climbers jammed.
JAMMED_PART = 0.25
# The test for smoothness is made at this many of the highest jammed climbers.
TESTED = 4
# Smoothness is judged at the shortest distance where the second difference exceeds this.
CLEAR_BEND = 0.05
# This many noise margins are added to `CLEAR_BEND`, so that the previous distance clears the noise.
CLEAR_MARGINS = 16
# Between tests a second difference grows 16 times if smooth, 4 at a kink, and far more at a step.
SMOOTH_GROWTH = 7, 200


def _ladder(points: np.ndarray, axis: int, distances: np.ndarray) -> Task[np.ndarray]:
    """Heights ``(2, c, r)`` at ``r`` distances on each side of ``(c, d)`` points."""
    offsets = np.zeros((*points.shape, len(distances)))
    offsets[:, axis] = distances
    return probe(points, offsets)


def find_nonsmooth(
    summits: Summits, scale: np.ndarray, held: np.ndarray, noise: Noise = SILENCE
) -> Task[np.ndarray]:
    """A mask of the free axes along which the density is not smooth where climbers jammed."""
    nonsmooth, jammed = np.zeros(len(scale), bool), np.flatnonzero(summits.endings == JAMMED)
    if len(jammed) < JAMMED_PART * len(summits.points):
        return nonsmooth
    jammed = jammed[np.argsort(-summits.heights[jammed], kind="stable")[:TESTED]]
    rows = np.arange(len(jammed))
    for axis in np.flatnonzero(~held).tolist():
        sides = yield from _ladder(summits.points[jammed], axis, scale[axis] * TESTS)
        bends = np.abs(2 * summits.heights[jammed, None] - sides.sum(axis=0))
        first = np.argmax(bends > CLEAR_BEND + CLEAR_MARGINS * noise.margin, axis=1)
        growth = bends[rows, first] / bends[rows, first - 1]
        is_unlike = (growth < SMOOTH_GROWTH[0]) | (growth > SMOOTH_GROWTH[1])
        odd = np.isinf(bends[rows, first]) | ((first > 0) & is_unlike)
        nonsmooth[axis] = odd.mean() >= 0.5
    # Once a budget is spent, every point looks like a wall, even one that is known to be possible.
    if nonsmooth.any() and (yield summits.points[jammed[:1]]).log_density[0] == -np.inf:
        nonsmooth[:] = False
    return nonsmooth


def slide_and_climb(top: Summits, terrain: Terrain, integer: np.ndarray) -> Task[np.ndarray]:
    """Alternate slides on the held axes with climbs on the rest, and update ``top`` in place.

    Returns columns ``(c, d, h)`` that are about a standard deviation long on the held axes.
    """
    axes, going = np.flatnonzero(~terrain.free).tolist(), np.arange(len(top.points))
    columns = np.zeros((*top.points.shape, len(axes)))
    for _ in range(MOST_SLIDES if len(axes) else 0):
        before = top.heights[going]
        for column, axis in enumerate(axes):
            distances = terrain.bulk.scale[axis] * SLIDES
            if integer[axis]:
                distances = np.unique(np.ceil(distances))
            sides = yield from _ladder(top.points[going], axis, distances)
            heights = np.column_stack([top.heights[going], *sides])
            moves = np.concatenate([[0], distances, -distances])
            best = moves[heights.argmax(axis=1)]
            top.points[going, axis] += best
            top.heights[going] = heights.max(axis=1)
            near = heights > top.heights[going, None] - 1 - terrain.noise.margin / 2
            reach = (np.abs(moves - best[:, None]) * near).max(axis=1)
            # A Gaussian's log density falls by 1 at the root of 2 standard deviations.
            columns[going, axis, column] = np.maximum(reach / np.sqrt(2), distances[0] / 2)
        going = going[top.heights[going] > before + SMALLEST_GAIN + terrain.noise.margin / 2]
        if not len(going):
            break
        top[going] = yield from climb(
            top.points[going], top.heights[going], top.bases[going], terrain
        )
    return columns
