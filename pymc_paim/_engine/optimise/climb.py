"""Maximise the log density from many starts at once, by BFGS with finite differences.

A *climber* is one run of the optimiser, a *height* is a log density, and a *wall* is an edge of the
support. A climber's *basis* is a square root of its inverse Hessian, updated by BFGS in product
form, and its *volume* is the determinant. Differences are taken along the columns, over a fraction
of a standard deviation (the *span*), so that units do not matter. Noise makes the span longer.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from pymc_paim._engine.optimise.bulk import Bulk
from pymc_paim._engine.optimise.noise import SILENCE, Noise
from pymc_paim._engine.tasks import Task

# A climb ends ARRIVED at a smooth peak; JAMMED at a wall or a kink, or out of steps or calls;
# ABANDONED as too low and slow to matter; or NARROWED in a funnel, where height rises but not mass.
ARRIVED, JAMMED, ABANDONED, NARROWED = range(4)

# A climber has arrived when it expects to gain less log density than this.
TOLERANCE = 0.03
# A climber jams after this many steps in a row without gain, and its recent gain spans as many.
PATIENCE = 4
# A climber is abandoned if this many times its recent gain would still not make its peak matter.
HOPE = 5.0
# A peak matters if its estimated log mass is within this of the largest. The margin is wide because
# the estimate assumes a Gaussian shape.
MARGIN = 10.0
# A climber that uses forward differences takes central ones at least once in this many steps.
ONE_SIDED_STEPS = 8
# The first step's differences span this fraction of a column, which may still be far too long.
FIRST_SPAN = 0.05
# Near the top, differences span this fraction of a column of the basis.
SPAN = 0.2
# One step multiplies the length of a column by no less than this factor.
MOST_SHRINKING = 1e-4
# One step multiplies the length of a column by no more than this factor.
MOST_STRETCHING = 5.0
# A peak is taken to extend this many standard deviations from its centre.
REACH = 3.0
# A line search tries at most this many points.
MOST_TRIALS = 10
# Line searches stop once at most this fraction of them are unfinished, if those have all gained.
STRAGGLERS = 1 / 3
# A climb is limited to this many steps, plus an allowance for each free axis.
MOST_STEPS = 60
# Each free axis adds this many steps to the limit on a climb.
MOST_STEPS_AN_AXIS = 3
# Below this log density, the *abyss*, heights are compressed logarithmically. A vague prior on the
# argument of an exponential gives values like -1e200, where a Newton step gains only a factor of e.
ABYSS = -1e8
# The abyss never begins below this log density, where doubles can no longer resolve a peak.
DEEPEST_ABYSS = -1e16
# However noisy the density, differences span at most this fraction of `Bulk.widths`.
WIDEST_SPAN = 0.5
# Far from the top, differences span this fraction of the last step, to stand out from rounding.
STEP_SPAN = 0.01
# A forward difference spans this fraction of a central one, as the curvature enters its error.
ONE_SIDED_SPAN = 0.3
# A BFGS update with an entry larger than this comes from a poor slope, and is skipped.
LARGEST_UPDATE = 100.0
# One trial of a line search multiplies the step by a factor within these bounds.
STEP_FACTORS = 0.1, 3.0
# A line search ends when a parabola would change its step by less than this fraction.
LINE_TOLERANCE = 0.1


@dataclass(eq=False)
class Summits:
    """Where ``c`` climbers stopped, having moved along ``m`` directions.

    Attributes
    ----------
    points : ndarray, shape (c, d)
    heights : ndarray, shape (c,)
    bases : ndarray, shape (c, d, m)
        Columns about one standard deviation long.
    endings : ndarray of int, shape (c,)
    """

    points: np.ndarray
    heights: np.ndarray
    bases: np.ndarray
    endings: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Summits":
        return Summits(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: np.ndarray, other: "Summits") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


@dataclass(frozen=True, eq=False)
class Terrain:
    """The settings of a climb, and what is already known about the density.

    Attributes
    ----------
    bulk : Bulk
    free : ndarray of bool, shape (d,)
        The ``m`` axes that the climbers move along.
    is_known : callable
        Takes points and heights, and says which have reached a peak found before.
    best : tuple of float
        The height and the log volume, along the free axes, of the known peak with the most mass.
    calls_left : callable
    noise : Noise
    abyss : float
        The log density below which heights are compressed logarithmically.
    """

    bulk: Bulk
    free: np.ndarray
    is_known: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda _, heights: heights == np.inf
    best: tuple[float, float] = (-np.inf, -np.inf)
    calls_left: Callable[[], float] = lambda: np.inf
    noise: Noise = SILENCE
    abyss: float = ABYSS


def abyss_under(height: float) -> float:
    """`Terrain.abyss` for peaks of about this height, which a constant term can put anywhere."""
    return float(np.clip(2 * height, DEEPEST_ABYSS, ABYSS))


def probe(points: np.ndarray, offsets: np.ndarray) -> Task[np.ndarray]:
    """Heights ``(2, c, m)`` at ``(c, d)`` points plus and minus ``(c, d, m)`` offsets."""
    both = points[:, None, :] + np.stack([offsets.mT, -offsets.mT])
    evaluated = yield both.reshape(-1, points.shape[1])
    return evaluated.log_density.reshape(both.shape[:3])


def climb(
    points: np.ndarray, heights: np.ndarray, bases: np.ndarray, terrain: Terrain
) -> Task[Summits]:
    """Climb from ``(c, d)`` points, along ``(d, m)`` or ``(c, d, m)`` bases."""
    count, directions, bulk = len(points), bases.shape[-1], terrain.bulk
    noise, abyss, tolerance = terrain.noise, terrain.abyss, TOLERANCE + terrain.noise.margin / 2
    bases = np.broadcast_to(bases, (*points.shape, directions)).copy()
    endings = np.full(count, JAMMED if directions else ARRIVED)
    top = Summits(points.copy(), _compress(heights, abyss), bases, endings)
    going = np.arange(count)
    heaviest, largest_masses = top[np.arange(count)], np.full(count, -np.inf)
    best, trail = terrain.best, [top.heights.copy()]
    spans, idle, sure = np.full(count, FIRST_SPAN), np.zeros(count, int), np.zeros(count, bool)
    steps, slopes = np.zeros((2, count, directions))
    for step in range(1, MOST_STEPS + MOST_STEPS_AN_AXIS * directions if directions else 0):
        if len(going) > (room := terrain.calls_left() / (2 * directions + 2)):
            # The remaining calls go to the highest climbers.
            rows = np.sort(np.argsort(-top.heights[going], kind="stable")[: max(0, int(room))])
            going, spans, idle, sure = going[rows], spans[rows], idle[rows], sure[rows]
            steps, slopes = steps[rows], slopes[rows]
        if not len(going):
            break
        here, height, bases = top.points[going], top.heights[going], top.bases[going]
        # The most that each column may be stretched.
        slack = (bulk.widths(here)[:, :, None] / np.abs(bases)).min(axis=1)
        spans = np.minimum(spans, SPAN * slack.min(axis=1))
        if step > 1:  # at first a column may be far too long, and would reach into other basins
            spans = np.maximum(spans, np.minimum(noise.span, WIDEST_SPAN * slack.min(axis=1)))
        sides = yield from _probe_sides(here, height, bases, spans, sure, abyss)
        slope, rescale = _differences(sides, height, spans)
        rescale = np.minimum(rescale, slack)
        bases, slope = _conjugate(
            bases * rescale[:, None, :], steps / rescale, slopes * rescale, slope * rescale
        )
        promise = (slope**2).sum(axis=1) / 2
        scaled = (np.abs(np.log(rescale)) < np.log(2)).all(axis=1)
        top.bases[going], volumes = bases, np.linalg.slogdet(bases[:, terrain.free])[1]
        # Differences that reach past a peak, or to a wall, do not measure its volume.
        is_measured = (spans < REACH * rescale.min(axis=1)) & np.isfinite(sides).all(axis=(0, 2))
        masses = np.where(is_measured, height + volumes, np.nan)
        heavier = masses > largest_masses[going]
        heaviest[going[heavier]] = top[going[heavier]]
        largest_masses[going[heavier]] = masses[heavier]
        narrowed = masses < largest_masses[going] - MARGIN - directions / 2

        direction = (bases @ slope[:, :, None])[:, :, 0]
        length, new_height = yield from _line_search(here, height, direction, 2 * promise, terrain)
        steps = length[:, None] * slope
        there = np.where(length[:, None] > 0, here + length[:, None] * direction, here)
        # A gain in other coordinates must not carry one further and further out of the prior.
        nearer = bulk.pull_back(there, here)
        if len(rows := np.flatnonzero((nearer != there).any(axis=1))):
            found = _compress((yield nearer[rows]).log_density, abyss)
            rows, found = rows[found > new_height[rows]], found[found > new_height[rows]]
            there[rows], new_height[rows] = nearer[rows], found
            inverses = np.linalg.pinv(np.nan_to_num(bases[rows] / bulk.scale[:, None]))
            steps[rows] = (inverses @ ((there - here) / bulk.scale)[rows, :, None])[:, :, 0]
        here = there
        top.points[going], top.heights[going] = here, new_height
        trail = [*trail[-PATIENCE:], top.heights.copy()]

        flat = new_height - height < tolerance
        idle = np.where(flat, idle + 1, 0)
        arrived = flat & scaled & ~sure & (promise < tolerance)
        best = max([best, *zip(new_height[arrived], volumes[arrived], strict=True)], key=sum)
        arrived |= terrain.is_known(here, _expand(new_height, abyss))

        # A basis that is still being learnt understates the volume.
        shortfall = sum(best) - MARGIN - noise.margin - new_height - np.maximum(volumes, best[1])
        hope = HOPE * (new_height - trail[0][going]) + 2 * promise
        hopeless = (shortfall > hope) & (step >= PATIENCE)
        arrived |= hopeless & (promise < 1)  # near enough, for a peak of no weight

        top[going[narrowed]] = heaviest[going[narrowed]]
        endings = np.select([narrowed, arrived, hopeless], [NARROWED, ARRIVED, ABANDONED], JAMMED)
        top.endings[going] = endings
        stay = (endings == JAMMED) & (idle < PATIENCE) & (np.abs(here) < 1e100).all(axis=1)
        spans = np.maximum(STEP_SPAN * np.sqrt(2 * promise) * np.minimum(length, 1), SPAN)[stay]
        steps, slopes = steps[stay], slope[stay]
        # With unit curvature a forward difference is enough, at half the cost, if checked at times.
        sure = (scaled & ~flat & (step % ONE_SIDED_STEPS > 0) & (noise.sd == 0))[stay]
        spans[sure] *= ONE_SIDED_SPAN
        going, idle = going[stay], idle[stay]
    top.heights = _expand(top.heights, abyss)
    return top


def _compress(heights: np.ndarray, abyss: float) -> np.ndarray:
    if heights.min(initial=0) >= abyss:
        return heights.copy()
    return np.where(heights < abyss, abyss * (1 + np.log(np.maximum(heights / abyss, 1))), heights)


def _expand(heights: np.ndarray, abyss: float) -> np.ndarray:
    return np.where(heights < abyss, abyss * np.exp(np.maximum(heights / abyss, 1) - 1), heights)


def _probe_sides(
    points: np.ndarray,
    heights: np.ndarray,
    bases: np.ndarray,
    spans: np.ndarray,
    sure: np.ndarray,
    abyss: float,
) -> Task[np.ndarray]:
    """Like `probe`, but rows in the ``(c,)`` mask ``sure`` infer one side from unit curvature."""
    offsets = (bases * spans[:, None, None]).mT
    asked = np.concatenate([points[:, None] + offsets, (points[:, None] - offsets)[~sure]])
    found = _compress((yield asked.reshape(-1, points.shape[1])).log_density, abyss)
    found = found.reshape(asked.shape[:2])
    ahead = found[: len(points)]
    level = (2 * heights - spans**2)[:, None]
    behind = np.where(ahead > -np.inf, level - ahead, -np.inf)
    behind[~sure] = found[len(points) :]
    return np.stack([ahead, behind])


def _differences(
    sides: np.ndarray, heights: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes along the columns, and the factors that would give them unit curvature."""
    rise = (sides - heights[:, None]) / spans[:, None]
    slope, curvature = (rise[0] - rise[1]) / 2, -(rise[0] + rise[1]) / spans[:, None]
    rescale = np.clip(np.abs(curvature) ** -0.5, MOST_SHRINKING, MOST_STRETCHING)
    # Beside a wall only a move away from it is worth making.
    blocked = ~np.isfinite(slope)
    slope[blocked] = (np.maximum(rise[0], 0) - np.maximum(rise[1], 0))[blocked]
    rescale[blocked] = 1 / MOST_STRETCHING
    return np.clip(slope, -1e100, 1e100), rescale


def _conjugate(
    bases: np.ndarray, steps: np.ndarray, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Apply the BFGS update from the last steps and slopes. Returns the bases and the new slopes.

    The step becomes the first column and earlier steps shift right, so that rescaling the columns
    does not undo the earlier updates (Powell's form of the update).
    """
    count, directions = steps.shape
    change = before - after
    bend = (steps * change).sum(axis=1)
    unit = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    unit[:, -1] = np.copysign(np.maximum(np.abs(unit[:, -1]), 1e-30), unit[:, -1])
    tails = np.cumsum(unit[:, ::-1] ** 2, axis=1)[:, ::-1]
    others = np.tril(unit[:, :, None] * unit[:, None, :-1], -1)
    index = np.arange(directions - 1)
    others[:, index, index] = -tails[:, 1:]
    others /= np.sqrt(tails[:, None, :-1] * tails[:, None, 1:])
    others -= steps[:, :, None] * (change[:, None, :] @ others) / bend[:, None, None]
    turn = np.concatenate([(steps / np.sqrt(bend)[:, None])[:, :, None], others], axis=2)
    usable = np.abs(turn).reshape(count, -1).max(axis=1) < LARGEST_UPDATE  # false for NaN too
    turn[~usable] = np.eye(directions)
    return bases @ turn, (after[:, None, :] @ turn)[:, 0]


def _line_search(
    points: np.ndarray,
    heights: np.ndarray,
    directions: np.ndarray,
    slopes: np.ndarray,
    terrain: Terrain,
) -> Task[tuple[np.ndarray, np.ndarray]]:
    """The best multiple of each direction (0 if none gains) and the height there, by parabolas."""
    best, top, bulk = np.zeros(len(points)), heights.copy(), terrain.bulk
    rows = np.flatnonzero(slopes > 0)
    length, doubling = np.ones(len(rows)), np.zeros(len(rows), bool)
    rooms = bulk.room(points, directions)
    for trial in range(MOST_TRIALS):
        if not len(rows):
            break
        start, direction, so_far, room = points[rows], directions[rows], best[rows], rooms[rows]
        leap = bulk.leap(start + so_far[:, None] * direction, direction)
        length = np.minimum(np.minimum(length, so_far + leap), room)
        found = _compress((yield start + length[:, None] * direction).log_density, terrain.abyss)
        better = found > top[rows]
        best[rows] = so_far = np.where(better, length, so_far)
        top[rows] = np.fmax(top[rows], found)
        promised = slopes[rows] * length
        ratio = promised / (2 * np.maximum(promised - (found - heights[rows]), 1e-300))
        ratio = np.minimum(np.fmax(ratio, STEP_FACTORS[0]), STEP_FACTORS[1])
        if trial:  # if parabolic steps keep falling short, double the step instead
            doubling |= (ratio > 1 + LINE_TOLERANCE / 2) & (length > 1)
            ratio[doubling & (ratio < STEP_FACTORS[1])] = 2.0
        again = np.where(better, np.abs(ratio - 1) > LINE_TOLERANCE, so_far == 0)
        again &= promised > TOLERANCE + terrain.noise.margin / 2
        again &= (so_far < room) | (ratio < 1)
        if trial and again.sum() <= STRAGGLERS * len(points) and so_far[again].all():
            break
        rows, length, doubling = rows[again], (length * ratio)[again], doubling[again]
    return best, top
