"""Run multistart BFGS from the scattered points.

Climbers start in *waves*, which are evaluated together. The first waves start from
high points that lie far apart, and later ones from the points that the survey picks.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_paim._engine.modes.climbing import climb_from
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
# The survey starts this many extra climbers for each notable peak beyond the first.
STRAYS_A_PEAK = 3
# An integer with at most this many values may select a regime, so each value gets its own climb.
MOST_REGIMES = 16
# Starting points are chosen from this top fraction of the scattered points, by log density.
HIGH_PART = 1 / 8
# Starting points are chosen from at least this many of the highest points, if there are so many.
FEWEST_HIGH = 100
# Starting points are chosen from at most this many of the highest points.
MOST_HIGH = 2000


class Multistart:
    """The stages that climb from scattered points, with their queue of points still unused."""

    def __init__(self, scattered: Scatter) -> None:
        self._queue, self._survey = _rank(scattered), Survey.of(len(scattered.found))
        self._climbs = 0  # unlike `Search.climbs`, this leaves out the climbs of `change_signs`

    def first(self, search: Search) -> Task[Search]:
        """Climb from the initial points and the most promising others, as far as calls allow."""
        found, initial = search.scattered.found, search.scattered.starts
        rows = self._queue[: wave_size(search)]
        rows = np.append(rows, np.setdiff1d(_best_by_value(found, search.space.integer), rows))
        # The cost of a climb is a guess, so half of the calls are kept for `confirm`.
        room = max(1, int(search.calls_left(CONFIRMING_PART) / 2 / search.climb_calls))
        if room < len(initial) + len(rows):
            initial = initial[initial.log_density >= found.log_density.max()][:room]
            rows, search = rows[: room - len(initial)], replace(search, limited=True)
        return self._climb(search, Evaluated.join([initial, found[rows]]), rows)

    def confirm(self, search: Search) -> Task[Search]:
        """Make up for a first wave so small that it may have reached only local optima."""
        while len(self._queue) and self._climbs < FEWEST_CLIMBS * (2 if search.ends > 1 else 1):
            part = PROMPTED_PART if _has_lonely_peak(search) else CONFIRMING_PART
            if not search.affords(search.climb_calls, part):
                return search.curtailed(part)
            room = search.calls_left(part) / search.climb_calls
            rows = self._queue[: int(min(1 if search.limited else FEWEST_CLIMBS, room))]
            search = yield from self._climb(search, search.scattered.found[rows], rows)
        return search

    def strays(self, search: Search) -> Task[Search]:
        """Climb from points that seem to lie in other basins."""
        peaks, found, usual = search.peaks, search.scattered.found, wave_size(search)
        # Nonsmooth axes blur the survey's slopes, and each known peak makes further ones likelier.
        size = 2 * usual if search.has_nonsmooth_axes else usual // 2 + 1
        size += min(STRAYS_A_PEAK * len(peaks.notable[1:]), usual + LARGEST_WAVE)
        trusted = {*peaks.within(MARGIN), *(p for p, visits in peaks.visits.items() if visits > 1)}
        known = [peak for peak in peaks.smooth if peaks.originals[peak] in trusted]
        # Among thousands of hills, a climb from a draw of the prior ends on any of them.
        if not known or search.is_crowded or search.rugged:
            return search
        if not search.affords(self._survey.cost + size * search.climb_calls, IDLE_PART):
            return search.curtailed(IDLE_PART)
        rows = yield from self._survey.find_strays(found, known, search.space, size)
        return (yield from self._climb(search, found[rows], rows))

    def _climb(self, search: Search, starts: Evaluated, rows: np.ndarray) -> Task[Search]:
        self._queue = self._queue[~np.isin(self._queue, rows)]
        self._climbs += len(starts)
        return climb_from(search, starts)


def wave_size(search: Search) -> int:
    """The usual number of climbers in a wave."""
    usual = np.clip(WAVE_SIZE / search.space.dimension, SMALLEST_WAVE, LARGEST_WAVE)
    return round(search.warmup.effort * usual)


def _has_lonely_peak(search: Search) -> bool:
    """Whether climbs disagree and a notable peak was reached only once, so more may exist."""
    peaks = search.peaks
    return search.ends > 1 and any(peaks.visits[p] == 1 and not p.bent for p in peaks.notable)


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
