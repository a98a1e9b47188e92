"""Run the *rounds* of scans: each scans or redraws some axes of a peak, and climbs from the leads.

A *block* is a set of axes that are redrawn from the prior together. A rugged axis's *partners* are
the other axes with several hills, which may have to be right at the same time as it is.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.modes.climbing import climb_from
from pymc_paim._engine.modes.peaks import Peak
from pymc_paim._engine.modes.scan import LEVEL, Leads, Line, adjust, follow, redraw, scan
from pymc_paim._engine.modes.search import IDLE_PART, PROMPTED_PART, SUSPECTING_PART, Search
from pymc_paim._engine.optimise.climb import climb
from pymc_paim._engine.tasks import Task, together

# An ordinary scan has at most this many points, of which a hill takes about five.
QUICK_SCAN = 8_000
# This many leads are taken from a line, or more if the scan was long.
LEADS = 6
# This many leads are taken from the redraws of a rugged axis with its partners.
BLOCK_LEADS = 3
# At most this many leads are kept from all the lines that are not rugged, taken together.
SMOOTH_LEADS = 4
# A line's climbs may cost this fraction of its calls, as more hills stand out by chance among many.
CLIMBING_PART = 0.3
# At most this many leads are taken from a line, however long the scan.
MOST_LEADS = 24
# More distinct peaks than this among the first climbs suggest a rugged axis.
FEW_ENDS = 3
# An axis with this many hills is a partner: like a phase, it may help to place a signal.
PARTNER_HILLS = 4
# The number of partners that are redrawn with a rugged axis is chosen at random from these.
PARTNERS = 1, 1, 2
# A block of a rugged axis and its partners is redrawn this many times.
BLOCK_DRAWS = 2000
# The block of all axes along which the likelihood is level is redrawn this many times.
LEVEL_DRAWS = 1000


class Rounds:
    """The kinds of round, and what they have learnt about each axis.

    Attributes
    ----------
    hilly : set of int
        The axes that have shown a hill besides the one that they were scanned through.
    """

    def __init__(self) -> None:
        self.hilly: set[int] = set()
        self._hills: dict[int, np.ndarray] = {}
        self._bumpy: list[int] = []

    def partners(self, search: Search, axis: int) -> list[int]:
        """The axes that may only work together with a rugged one, like x and y in an image."""
        return sorted({*search.rugged, *self._bumpy} - {axis})

    def through(
        self, search: Search, base: Peak, axes: list[int], most: int = QUICK_SCAN
    ) -> Task[Search]:
        """Scan through a peak as it is."""
        search, lines = yield from self._scan(search, base.centre, axes, most, wary=False)
        return (yield from _climb(search, base, (yield from _follow(search, lines))))

    def thoroughly(self, search: Search, base: Peak, axes: list[int]) -> Task[Search]:
        """Like `through`, but also rescan the level axes, and redraw them as a block."""
        point, draws = base.centre.copy(), _scaled(search, LEVEL_DRAWS)
        search, lines = yield from self._scan(search, base.centre, axes)
        self._bumpy = [line.axis for line in lines if len(line.hills) >= PARTNER_HILLS]
        level = [line.axis for line in lines if line.is_level]
        # A component whose amplitude is near zero hides its other coordinates.
        point[axes] = [line.edge for line in lines] if level else point[axes]
        if (point != base.centre).any():
            search, more = yield from self._scan(search, point, level)
            lines, level = lines + more, [line.axis for line in more if line.is_level]
        leads = yield from _follow(search, lines)
        if (parents := search.space.parents) is not None:  # parents act only through their children
            level = [axis for axis in level if not parents[:, axis].any()]
        if len(level) > 1 and not search.affords(draws, IDLE_PART):
            search = search.curtailed(IDLE_PART)
        elif len(level) > 1:
            lead = yield from redraw(search.rng, point, level, search.bulk, draws, 1)
            usual = max(line.tried.log_likelihood[line.origin] for line in lines)
            if lead.points.log_likelihood[0] > usual + LEVEL + search.noise.margin:
                leads.append(lead)
        return (yield from _climb(search, base, leads))

    def afresh(self, search: Search, base: Peak, axis: int) -> Task[Search]:
        """Refit the model on a random hill of a rugged axis, scan it, and redraw it with partners.

        Fitted at an arbitrary hill, the axis's component is small, with a new phase and a typical
        shape. The rest of the model no longer relies on it, so any remaining signal stands out.
        """
        rng, draws = search.rng, _scaled(search, BLOCK_DRAWS)
        point = yield from _refit_at(search, base, axis, rng.choice(self._hills[axis]))
        search, lines = yield from self._scan(search, point, [axis])
        if not lines[0].is_rugged:  # an amplitude may have sunk too far for anything to show
            search, more = yield from self._scan(search, base.centre, [axis])
            lines += more
        leads, partners = (yield from _follow(search, lines)), self.partners(search, axis)
        if not lines[-1].is_rugged and len(search.rugged) > 1:
            # The axis was rugged only through poorer peaks.
            others = {k: part for k, part in search.unresolved.items() if k != axis}
            search = replace(search, unresolved=others)
        elif partners and not search.affords(draws, IDLE_PART):
            search = search.curtailed(IDLE_PART)
        elif partners:
            block = [axis, *rng.permutation(partners)[: rng.choice(PARTNERS)].tolist()]
            count = _scaled(search, BLOCK_LEADS)
            leads += [(yield from redraw(rng, base.centre, block, search.bulk, draws, count))]
        return (yield from _climb(search, base, leads))

    def _scan(
        self,
        search: Search,
        point: np.ndarray,
        axes: list[int],
        most: int = QUICK_SCAN,
        wary: bool = True,
    ) -> Task[tuple[Search, list[Line]]]:
        """Scan some axes through a ``(d,)`` point, each at up to about ``most`` places.

        Scans of rugged axes are always ``wary``.
        """
        rng, bulk, rugged = search.rng, search.bulk, search.rugged
        # Half of what is left is kept for the climbs.
        share = search.calls_left(PROMPTED_PART) / 2 / min(len(axes), max(1, len(rugged)))
        most = int(min(_scaled(search, most), share))
        lines = yield from together(
            [scan(rng, point, k, bulk, most, wary or k in rugged, search.noise) for k in axes]
        )
        self.hilly.update(line.axis for line in lines if len(line.hills))
        unresolved = dict(search.unresolved)
        for line in lines:
            if line.is_rugged:
                self._hills[line.axis] = line.tried.points[line.hills, line.axis]
                unresolved[line.axis] = min(unresolved.get(line.axis, 1), line.unresolved)
        search.publish(search := replace(search, unresolved=unresolved))
        return search, lines


def part_for_rounds(search: Search) -> float:
    """The fraction of the budget up to which rounds may go on."""
    if search.rugged:
        return PROMPTED_PART
    return SUSPECTING_PART if search.ends > FEW_ENDS else IDLE_PART


def _scaled(search: Search, count: int) -> int:
    return round(search.warmup.effort * count)


def _refit_at(search: Search, base: Peak, axis: int, value: float) -> Task[np.ndarray]:
    """The top of a climb from a peak, with one axis moved to a value and held."""
    is_moved = np.arange(len(base.centre)) == axis
    start, free = (yield np.where(is_moved, value, base.centre)[None]), ~(search.held | is_moved)
    if start.log_density[0] == -np.inf:
        return base.centre
    # Gradient steps alone would keep the phase, and hide the misfit in an extreme shape.
    start = yield from adjust(search.rng, start, free, search.bulk)
    basis, terrain = np.diag(base.widths)[:, free], search.open_terrain(free)
    return (yield from climb(start.points, start.log_density, basis, terrain)).points[0]


def _follow(search: Search, lines: list[Line]) -> Task[list[Leads]]:
    """The leads of each rugged line, and the best of those from all the other lines."""
    lines = [line for line in lines if len(line.hills)]
    tasks = [follow(search.rng, line, search.bulk, _lead_count(search, line)) for line in lines]
    found = yield from together(tasks)
    leads = [lead for lead, line in zip(found, lines, strict=True) if line.is_rugged]
    if smooth := [lead for lead, line in zip(found, lines, strict=True) if not line.is_rugged]:
        joined = Leads.highest_first(smooth)
        fresh = ~search.is_known(joined.points.points, joined.points.log_density)
        leads.append(joined[np.flatnonzero(fresh)[: _scaled(search, SMOOTH_LEADS)]])
    return leads


def _lead_count(search: Search, line: Line) -> int:
    affordable = int(CLIMBING_PART * len(line.tried) / search.climb_calls)
    return max(_scaled(search, LEADS), min(affordable, _scaled(search, MOST_LEADS)))


def _climb(search: Search, base: Peak, leads: list[Leads]) -> Task[Search]:
    part = part_for_rounds(search)
    if not any(len(lead.points) for lead in leads):
        return search
    if not search.affords(search.climb_calls, part):
        return search.curtailed(part)
    chosen = Leads.highest_first(leads)[: int(search.calls_left(part) // search.climb_calls)]
    # The base's correlations need not hold elsewhere, and take many steps to unlearn.
    widths = np.where(chosen.widths > 0, chosen.widths, base.widths)
    bases = (widths[:, None] * np.eye(len(base.centre)))[:, :, ~search.held]
    return (yield from climb_from(search, chosen.points, bases))
