"""Run multistart BFGS from the scattered points, and basin hopping from the best peak.

Climbers start in *waves*, which are evaluated together, until they stop finding new peaks.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_paim._engine.modes.peaks import SAME_HEIGHT
from pymc_paim._engine.modes.scatter import Scatter
from pymc_paim._engine.modes.search import CONFIRMING_PART, IDLE_PART, PROMPTED_PART, Search
from pymc_paim._engine.modes.survey import Survey
from pymc_paim._engine.optimise.climb import MARGIN
from pymc_paim._engine.tasks import Evaluated, Task

# The number of climbers in a wave is this divided by the dimension, as a climb's cost grows too.
WAVE_SIZE = 48
# The usual size of a wave is at least this many climbers, however high the dimension.
SMALLEST_WAVE = 3
# The usual size of a wave is at most this many climbers, however low the dimension.
LARGEST_WAVE = 12
# At least this many climbs are made, and twice as many if they end on different peaks.
FEWEST_CLIMBS = 4
# Climbs number this times (notable peaks + 1), which leaves one in 150 equal basins unvisited.
CLIMBS_A_PEAK = 5
# A peak with signs changed is climbed from if its log density is within this of the peak's own.
MIRROR_MARGIN = 5.0
# The survey starts this many extra climbers for each notable peak beyond the first.
STRAYS_A_PEAK = 3
# Further waves stop when this many calls have found no notable peak, which limits costly climbs.
PATIENCE = 6000
# With held axes, further waves stop at this many, as every integer or step can have its own peak.
MOST_WAVES_IF_HELD = 3
# An integer with at most this many values may select a regime, so each value gets its own climb.
MOST_REGIMES = 16
# Basin hopping needs at least this many optima, and as many climbs that ended far below the best.
FEWEST_OPTIMA = 3
# Basin hopping is skipped if more than this fraction of the climbs came about as high as the best.
EASY_PART = 0.4
# Basin hopping ends after this many waves, even if it has calls left.
MOST_HOPPING_WAVES = 8
# Starting points are chosen from this top fraction of the scattered points, by log density.
HIGH_PART = 1 / 8
# Starting points are chosen from at least this many of the highest points, if there are so many.
FEWEST_HIGH = 100
# Starting points are chosen from at most this many of the highest points.
MOST_HIGH = 2000


class Multistart:
    """The climbs from the scattered points, and the queue of points that are still unused."""

    def __init__(self, search: Search, scatter: Scatter) -> None:
        self._search, self._scatter = search, scatter
        usual = np.clip(WAVE_SIZE / search.space.dimension, SMALLEST_WAVE, LARGEST_WAVE)
        self._size = round(search.warmup.effort * usual)
        self._queue, self._survey = _rank(scatter), Survey.of(len(scatter.found))
        self._climbs = 0

    def first(self) -> Task[None]:
        """Climb from the initial points and the most promising others, as far as calls allow."""
        search, found, initial = self._search, self._scatter.found, self._scatter.starts
        rows = self._queue[: self._size]
        rows = np.append(rows, np.setdiff1d(_best_by_value(found, search.space.integer), rows))
        # The cost of a climb is a guess, so half of the calls are kept for `confirm`.
        room = max(1, int(search.calls_left(CONFIRMING_PART) / 2 / search.climb_calls))
        if room < len(initial) + len(rows):
            initial = initial[initial.log_density >= found.log_density.max()][:room]
            rows, search.limited = rows[: room - len(initial)], True
        yield from self._climb(Evaluated.join([initial, found[rows]]), rows)

    def confirm(self) -> Task[None]:
        """Make up for a first wave so small that it may have reached only local optima."""
        search = self._search
        while len(self._queue) and self._climbs < FEWEST_CLIMBS * (2 if search.ends > 1 else 1):
            part = PROMPTED_PART if self._is_lonely else CONFIRMING_PART
            if not search.affords(search.climb_calls, part):
                return
            yield from self._next(1 if search.limited else FEWEST_CLIMBS, part)

    def mirror(self) -> Task[None]:
        """Try the best peak with each sign changed, and with all, for modes that few climbs miss.

        A parameter that enters squared has two equal modes, and this finds the other for one call.
        """
        search = self._search
        peak, (low, high) = search.peaks.best, search.bulk.quantiles[[0, -1]]
        free = ~search.held & (low < -peak.centre) & (-peak.centre < high)
        flips = np.unique(np.vstack([np.diag(free)[free], free]), axis=0)
        if free.any():
            tried = yield np.where(flips, -peak.centre, peak.centre)
            high_enough = tried.log_density > peak.height - MIRROR_MARGIN
            starts = tried[high_enough & ~search.is_known(tried.points, tried.log_density)]
            if len(starts) and search.affords(search.climb_calls, PROMPTED_PART):
                yield from search.climb_from(
                    starts, search.basis_from(peak)[None].repeat(len(starts), 0)
                )

    def further(self) -> Task[None]:
        """Start more waves while the climbs are too few for the number of notable peaks."""
        search, waves = self._search, 0
        while len(self._queue) and not search.is_crowded:
            count, lonely = len(search.peaks.notable), self._is_lonely
            wanted = CLIMBS_A_PEAK * (count + 1) * (count > 1 or lonely) - self._climbs
            tired = search.calls > search.last_news + search.warmup.effort * PATIENCE
            if (
                wanted <= 0
                or (waves and tired)
                or (search.held.any() and waves >= MOST_WAVES_IF_HELD)
            ):
                return
            part = PROMPTED_PART if lonely else IDLE_PART
            if not search.affords(search.climb_calls, part):
                return
            yield from self._next(max(self._size, min(wanted, 2 * count)), part)
            waves += 1

    def hop(self, calls: float) -> Task[None]:
        """Climb from the best peak with half its coordinates drawn anew (Wales and Doye 1997).

        Where most climbs end on poor optima, the best so far may be one too. Such an optimum tends
        to have some of the parameters right, so these starts succeed more often than the prior's.
        """
        search, found, rng = self._search, self._scatter.found, self._search.warmup.rng
        peaks, end = search.peaks, search.calls + calls
        top = peaks.best.height
        failures = sum(p.visits for p in peaks.found if p.smooth and p.height < top - MARGIN)
        successes = sum(peak.visits for peak in peaks.found if peak.height > top - SAME_HEIGHT)
        is_easy = successes > EASY_PART * search.climbs
        if is_easy or min(failures, search.ends) < FEWEST_OPTIMA:
            return
        if search.rugged or search.held.any():  # scans and slides serve those coordinates better
            return
        for _ in range(MOST_HOPPING_WAVES):
            if search.calls > end or not search.affords(self._size * search.climb_calls, IDLE_PART):
                return
            fresh = found.points[rng.integers(len(found), size=self._size)]
            is_kept = rng.random(fresh.shape) < 1 / 2
            yield from search.climb_from((yield np.where(is_kept, peaks.best.centre, fresh)))

    @property
    def _is_lonely(self) -> bool:
        """Whether climbs disagree and a notable peak was reached only once, so more may exist."""
        notable = self._search.peaks.notable
        return self._search.ends > 1 and any(peak.visits == 1 and not peak.bent for peak in notable)

    def _next(self, size: int, part: float) -> Task[bool]:
        rows = self._queue[
            : int(min(size, self._search.calls_left(part) / self._search.climb_calls))
        ]
        return self._climb(self._scatter.found[rows], rows)

    def strays(self) -> Task[None]:
        """Climb from points that seem to lie in other basins."""
        search, found = self._search, self._scatter.found
        # Nonsmooth axes blur the survey's slopes, and each known peak makes further ones likelier.
        size = 2 * self._size if search.has_nonsmooth_axes else self._size // 2 + 1
        size += min(STRAYS_A_PEAK * len(search.peaks.notable[1:]), self._size + LARGEST_WAVE)
        matter = set(search.peaks.within(MARGIN))
        pairs = zip(*search.peaks.with_images(), strict=True)
        known = [p for p, original in pairs if p.smooth and (original in matter or p.visits > 1)]
        if not known or search.is_crowded:
            return
        if not search.affords(self._survey.cost + size * search.climb_calls, IDLE_PART):
            return
        rows = yield from self._survey.find_strays(found, known, search.space, size)
        yield from self._climb(found[rows], rows)

    def _climb(self, starts: Evaluated, rows: np.ndarray) -> Task[bool]:
        self._queue = self._queue[~np.isin(self._queue, rows)]
        self._climbs += len(starts)
        return self._search.climb_from(starts)


def _rank(scatter: Scatter) -> np.ndarray:
    """The highest points, ordered by their distance to any higher one, which spreads the starts."""
    found = scatter.found
    count = min(len(found), int(np.clip(HIGH_PART * len(found), FEWEST_HIGH, MOST_HIGH)))
    high = np.argsort(-found.log_density, kind="stable")[:count]
    points = found.points[high] / scatter.bulk.scale
    distances = cdist(points, points, "sqeuclidean")
    isolation = np.where(np.tri(count, k=-1, dtype=bool), distances, np.inf).min(axis=1)
    return high[np.argsort(-isolation, kind="stable")]


def _best_by_value(found: Evaluated, integer: np.ndarray) -> np.ndarray:
    """The best row for each value of each small integer, as a narrow regime's draws all lie low."""
    order = np.argsort(-found.log_density, kind="stable")
    rows: list[int] = []
    for column in found.points[order].T[integer]:
        first = np.unique(np.floor(column + 0.5), return_index=True)[1]
        if len(first) <= MOST_REGIMES:
            rows.extend(order[first])
    return np.array(rows, int)
