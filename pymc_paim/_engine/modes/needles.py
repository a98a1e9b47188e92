"""Schedule the scans, until they stop finding peaks that could matter.

A *needle* is a narrow peak among the many hills of a rugged axis. A *fresh start* refits the model
on a random hill and scans again (`Rounds.afresh`). It is a *return* if it reaches the hills of a
known heavy peak, and a *miss* if not. Few returns suggest that a better peak could be missed too.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_paim._engine.modes.peaks import HEAVY, Peak, Peaks
from pymc_paim._engine.modes.rounds import Rounds, part_for_rounds
from pymc_paim._engine.modes.scan import FIRST_POINTS
from pymc_paim._engine.modes.search import Search, Stage
from pymc_paim._engine.optimise.climb import MARGIN
from pymc_paim._engine.tasks import Task

# A rugged axis gets a close scan if more than this fraction of its prior is unresolved.
HARMLESS_PART = 0.02
# The search is marked unfinished if more than this fraction of an axis's prior stays unresolved.
UNRESOLVED_PART = 0.4
# A close scan has at most this many points.
CLOSE_SCAN = 32_000
# Scans stop after this many calls per squared dimension without a new peak (the *patience*), as
# more dimensions give more ways to fix the other coordinates at the wrong values.
PATIENCE = 150
# The patience is at least this many calls.
LEAST_PATIENCE = 5_000
# The patience is at most this, plus as much per rugged axis beyond two, to pay for enough rounds.
MOST_PATIENCE = 30_000
# An axis with partners needs this many more returns than misses, as a scan sees only a slice.
SPARE_RETURNS = 2
# This many returns are enough for an axis with partners, however many misses it has had.
ENOUGH_RETURNS = 4
# While an axis lacks returns, the patience is this many times its usual upper bound.
RETURN_PATIENCE = 2
# A peak counts as a new find only if its log mass is within this of the best peak's.
GAIN = 3.0
# Two peaks are on different hills if they are over this many widths apart along a rugged axis.
APART = 2.0
# The other axes are scanned through at most this many peaks that share the same hills.
VISITS_A_HILL = 3
# Patience grows if more than this many peaks matter, as the best may then be a fluke of the data.
FEW_RIVALS = 6

# A plan holds the peak that a round starts from, the axes to scan, and the method that runs it.
Plan = tuple[Peak, list[int], Callable[[Search, Peak, list[int]], Task[Search]]]


@dataclass
class SinceLastPeak:
    """The work done since a new peak was last found.

    Attributes
    ----------
    calls : int
        The calls spent on fresh starts and close scans.
    tries, returns : Counter
        The number of fresh starts for each axis, and how many of them came back to a heavy peak.
    """

    calls: int = 0
    tries: Counter[int] = field(default_factory=Counter)
    returns: Counter[int] = field(default_factory=Counter)

    def is_convincing(self, axis: int, partners: list[int]) -> bool:
        misses = self.tries[axis] - self.returns[axis]
        wanted = min(misses + SPARE_RETURNS, ENOUGH_RETURNS) if partners else 1
        return self.returns[axis] >= wanted


class Needles:
    """The stage that chooses each round of scans. It runs another stage after each round."""

    def __init__(self, after_round: Stage) -> None:
        self._after_round, self._rounds = after_round, Rounds()
        self._visited: set[Peak] = set()
        # The last peak through which every axis was scanned, and the best log mass at that time.
        self._thorough: Peak | None = None
        self._thorough_at = -np.inf
        self._since_last_peak = SinceLastPeak()
        self._closely_scanned: set[int] = set()

    def find(self, search: Search) -> Task[Search]:
        """Scan every axis through each clearly better peak, and the hilly ones through others."""
        if not (search.space.has_likelihood or search.space.undrawn.any()):
            return search
        gain = None
        while plan := self._plan(search, gain):
            (base, axes, kind), before, part = plan, search.peaks, part_for_rounds(search)
            if not search.affords(FIRST_POINTS * len(axes) + search.climb_calls, part):
                return search.curtailed(part)
            search = yield from kind(search, base, axes)
            if gain := _new_find(search, before):
                self._since_last_peak = SinceLastPeak()
            search = yield from self._after_round(search)
        is_blurred = max(search.unresolved.values(), default=0) > UNRESOLVED_PART
        return replace(search, unfinished=search.unfinished or is_blurred)

    def _plan(self, search: Search, gain: Peak | None) -> Plan | None:
        """The next round, if there is reason for one. ``gain`` is the last round's new find."""
        peaks, rounds, rugged = search.peaks, self._rounds, search.rugged
        highest = max(peaks.within(HEAVY), key=lambda peak: peak.height)
        axes = np.flatnonzero(~search.space.integer).tolist()
        smooth = [axis for axis in axes if axis not in rugged]
        if peaks.best.log_mass > self._thorough_at + HEAVY:
            is_near = smooth and self._thorough and _share_hills(highest, self._thorough, rugged)
            self._thorough, self._thorough_at = highest, peaks.best.log_mass
            self._visited.add(highest)
            return highest, smooth if is_near else axes, rounds.thoroughly
        if gain is not None:  # scan through the new peak to find its aliases
            return gain, rugged, rounds.through
        # A fresh start often finds a far better peak, so it comes before work on the known ones.
        if untried := [axis for axis in rugged if not self._since_last_peak.tries[axis]]:
            return highest, untried[:1], self._start_afresh
        # On the right hill of a rugged axis, a climb may still have ended on a minor peak.
        hilly = smooth if rugged else sorted(rounds.hilly)
        waiting = [
            peak
            for peak in (peaks.within(GAIN) if rugged else peaks.notable)
            if peak not in self._visited
            and sum(_share_hills(peak, other, rugged) for other in self._visited) < VISITS_A_HILL
        ]
        if hilly and waiting and not search.is_crowded:
            self._visited.add(waiting[0])
            return waiting[0], hilly, rounds.through
        return self._plan_without_leads(search, highest) if rugged else None

    def _plan_without_leads(self, search: Search, base: Peak) -> Plan | None:
        since, rounds, rugged = self._since_last_peak, self._rounds, search.rugged
        blurred = [axis for axis in rugged if search.unresolved[axis] > HARMLESS_PART]
        if not self._closely_scanned.issuperset(blurred):
            return base, blurred, self._scan_closely
        doubtful = [k for k in rugged if not since.is_convincing(k, rounds.partners(search, k))]
        if since.calls >= _patience(search, bool(doubtful)):
            return None
        return base, [min(doubtful or rugged, key=lambda k: since.tries[k])], self._start_afresh

    def _scan_closely(self, search: Search, base: Peak, axes: list[int]) -> Task[Search]:
        calls = search.calls
        self._closely_scanned.update(axes)
        search = yield from self._rounds.through(search, base, axes, CLOSE_SCAN)
        self._since_last_peak.calls += search.calls - calls
        return search

    def _start_afresh(self, search: Search, base: Peak, axes: list[int]) -> Task[Search]:
        (axis,), since, calls, before = axes, self._since_last_peak, search.calls, search.peaks
        search = yield from self._rounds.afresh(search, base, axis)
        since.calls += search.calls - calls
        since.tries[axis] += 1
        since.returns[axis] += any(
            _share_hills(old, image, search.rugged)
            for image, peak in search.peaks.originals.items()
            if search.peaks.visits[peak] > before.visits.get(peak, 0)
            for old in before.within(HEAVY)
        )
        return search


def _patience(search: Search, in_doubt: bool) -> float:
    rivals = max(1, len(search.peaks.within(MARGIN)) / FEW_RIVALS)
    most = MOST_PATIENCE * max(1, len(search.rugged) - 1)
    calls = np.clip(rivals * PATIENCE * search.space.dimension**2, LEAST_PATIENCE, most)
    return search.warmup.effort * float(RETURN_PATIENCE * most if in_doubt else calls)


def _new_find(search: Search, before: Peaks) -> Peak | None:
    """The heaviest peak on other hills than all the earlier peaks of similar or greater mass."""
    for peak in search.peaks.within(GAIN) if search.rugged else []:
        rivals = (other for other in before.originals if other.log_mass > peak.log_mass - GAIN)
        if not any(_share_hills(peak, rival, search.rugged) for rival in rivals):
            # Once peaks outnumber the pool's members, only a new best peak counts as progress.
            return peak if peak.log_mass > before.best.log_mass or not search.is_crowded else None
    return None


def _share_hills(peak: Peak, other: Peak, rugged: list[int]) -> bool:
    """Whether there are rugged axes, and two peaks lie on the same hill of each."""
    return bool(rugged and (abs(other.centre - peak.centre) <= APART * peak.widths)[rugged].all())
