"""Run basin hopping (Wales and Doye 1997) from the best peak.

Where most climbs end on poor optima, the best so far may be one too. Such an optimum tends to have
some of the parameters right, so starts that keep half of them succeed more often than the prior's.
"""

import numpy as np

from pymc_paim._engine.modes.climbing import climb_from
from pymc_paim._engine.modes.multistart import wave_size
from pymc_paim._engine.modes.peaks import SAME_HEIGHT
from pymc_paim._engine.modes.search import IDLE_PART, Search
from pymc_paim._engine.optimise.climb import MARGIN
from pymc_paim._engine.tasks import Task

# Basin hopping gets this many calls, as it needs 3,000 to 5,000 on published multimodal problems.
HOPPING_CALLS = 7000
# It needs at least this many optima, and as many climbs that ended far below the best.
FEWEST_OPTIMA = 3
# It is skipped if more than this fraction of the climbs came about as high as the best.
EASY_PART = 0.4
# It ends after this many waves, even if it has calls left.
MOST_WAVES = 8


def hop(search: Search, calls: float | None = None) -> Task[Search]:
    """Climb from the best peak with half its coordinates drawn anew, for about so many calls."""
    found, size, rng = search.scattered.found, wave_size(search), search.rng
    end = search.calls + (calls or search.warmup.effort * HOPPING_CALLS)
    if not _are_optima_poor(search):
        return search
    for _ in range(MOST_WAVES):
        if search.calls > end:
            break
        if not search.affords(size * search.climb_calls, IDLE_PART):
            return search.curtailed(IDLE_PART)
        fresh = found.points[rng.integers(len(found), size=size)]
        starts = np.where(rng.random(fresh.shape) < 1 / 2, search.peaks.best.centre, fresh)
        search = yield from climb_from(search, (yield starts))
    return search


def _are_optima_poor(search: Search) -> bool:
    """Whether many climbs ended far below the best peak, and few came as high."""
    if search.rugged or search.held.any():  # scans and slides serve those coordinates better
        return False
    top, visits = search.peaks.best.height, search.peaks.visits.items()
    failures = sum(count for peak, count in visits if peak.smooth and peak.height < top - MARGIN)
    successes = sum(count for peak, count in visits if peak.height > top - SAME_HEIGHT)
    return successes <= EASY_PART * search.climbs and min(failures, search.ends) >= FEWEST_OPTIMA
