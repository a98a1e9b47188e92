"""Move climbers along single axes, where slopes mislead: integers, walls, kinks and steps.

A climber that meets a wall jams there with its other coordinates far from their best. So such axes
are *held* while it climbs, and searched by trying a ladder of distances.
"""

import numpy as np

from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._engine.warmup.optimise.bulk import Bulk
from pymc_paim._engine.warmup.optimise.climb import JAMMED, Summits, Terrain, climb, probe
from pymc_paim._engine.warmup.optimise.noise import SILENCE, Noise

# Distances in units of the prior's spread: to tell a rough axis, to slide, and to leave the prior.
TESTS = 4.0 ** np.arange(-11, 1)
SLIDES = 2.0 ** np.arange(-10, 2)
LEAPS = 2.0 ** np.arange(2, 15)
MOST_SLIDES, SMALLEST_GAIN = 5, 0.3
# A prior has heavy tails if one of so many draws lies this many spreads from its centre. No normal
# draw does, and a dozen from a Student-t with four degrees of freedom.
TAIL_DRAWS, FAR_DRAW = 4000, 5.5
# Axes are tested if this part of the climbers jammed, at so many of the highest of them.
JAMMED_PART, TESTED = 0.25, 4
# A second difference of the log density that shows its shape.
CLEAR_BEND = 0.05
# And so many margins of noise more, so that the rung before it stands out from the noise too.
CLEAR_MARGINS = 16


def _ladder(points: np.ndarray, axis: int, distances: np.ndarray) -> Task[np.ndarray]:
    """Heights ``(2, c, r)`` at ``r`` distances on each side of ``(c, d)`` points."""
    offsets = np.zeros((*points.shape, len(distances)))
    offsets[:, axis] = distances
    return probe(points, offsets)


def find_nonsmooth(
    summits: Summits, scale: np.ndarray, held: np.ndarray, noise: Noise = SILENCE
) -> Task[np.ndarray]:
    """The further axes along which the density is not smooth where climbers jammed, as a mask."""
    nonsmooth, jammed = np.zeros(len(scale), bool), np.flatnonzero(summits.endings == JAMMED)
    if len(jammed) < JAMMED_PART * len(summits.points):
        return nonsmooth
    jammed = jammed[np.argsort(-summits.heights[jammed], kind="stable")[:TESTED]]
    rows = np.arange(len(jammed))
    for axis in np.flatnonzero(~held).tolist():
        sides = yield from _ladder(summits.points[jammed], axis, scale[axis] * TESTS)
        bends = np.abs(2 * summits.heights[jammed, None] - sides.sum(axis=0))
        first = np.argmax(bends > CLEAR_BEND + CLEAR_MARGINS * noise.margin, axis=1)
        # From one rung to the next a bend grows 16 times if smooth, and 4 times at a kink.
        growth = bends[rows, first] / bends[rows, first - 1]
        odd = np.isinf(bends[rows, first]) | ((first > 0) & ((growth < 7) | (growth > 200)))
        nonsmooth[axis] = odd.mean() >= 0.5
    # Once a budget is spent, every point looks like a wall, even one that is known to be possible.
    if nonsmooth.any() and (yield summits.points[jammed[:1]]).log_density[0] == -np.inf:
        nonsmooth[:] = False
    return nonsmooth


def slide_and_climb(top: Summits, terrain: Terrain, integer: np.ndarray) -> Task[np.ndarray]:
    """Take turns on the held axes and on the rest, and update ``top``.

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
            columns[going, axis, column] = np.maximum(reach / 1.4, distances[0] / 2)
        going = going[top.heights[going] > before + SMALLEST_GAIN + terrain.noise.margin / 2]
        if not len(going):
            break
        top[going] = yield from climb(
            top.points[going], top.heights[going], top.bases[going], terrain
        )
    return columns


def leave_prior(
    rng: np.random.Generator,
    peak: np.ndarray,
    scattered: int,
    bulk: Bulk,
    space: Space,
    noise: Noise,
) -> Task[Evaluated]:
    """Starting points far from a ``(d,)`` peak, where the likelihood is higher than on it.

    Data that contradict a heavy-tailed prior make a second mode, beyond all the prior's draws.
    """
    scale, seen = bulk.scale, bulk.quantiles
    if scattered < TAIL_DRAWS:  # they cost no calls
        seen = np.vstack([seen, space.draw_prior(rng, np.tile(peak, (TAIL_DRAWS - scattered, 1)))])
    heavy = (np.abs(seen - bulk.centre) > FAR_DRAW * scale).any(axis=0)
    heavy &= ~space.undrawn & ~space.integer
    if space.logarithmic is not None:
        heavy &= ~space.logarithmic
    if not heavy.any():
        return Evaluated.skipped(np.empty((0, len(peak))))
    moves = np.concatenate([np.diag(scale)[heavy], -np.diag(scale)[heavy]])
    best = (yield peak[None])[[0] * len(moves)]
    going = np.arange(len(moves))
    # Only a rising likelihood leads further out, so a usual model is not called at wild values.
    for leap in LEAPS:
        tried = yield peak + leap * moves[going]
        rising = tried.log_likelihood > best.log_likelihood[going] + noise.margin
        going = going[rising]
        best[going] = tried[rising]
        if not len(going):
            break
    return best[(best.points != peak).any(axis=1)]
