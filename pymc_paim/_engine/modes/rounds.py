"""Run the *rounds* of scans: each scans or redraws some axes of a peak, and climbs from the leads.

A *block* is a set of axes that are redrawn from the prior together. A rugged axis's *partners* are
the other axes with several hills, which may have to be right at the same time as it is.
"""

import numpy as np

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
    """The kinds of round, and what they have learnt about each axis. They update `Search.rugged`.

    Attributes
    ----------
    unresolved : dict
        For each rugged axis, the smallest fraction of its prior that a scan has left unresolved.
    hilly : set of int
        The axes that have shown a hill besides the one that they were scanned through.
    """

    def __init__(self, search: Search) -> None:
        self._search, self._rng = search, search.warmup.rng
        self.unresolved: dict[int, float] = {}
        self.hilly: set[int] = set()
        self._hills: dict[int, np.ndarray] = {}
        self._bumpy: list[int] = []

    @property
    def part(self) -> float:
        """The fraction of the budget up to which rounds may go on."""
        if self._search.rugged:
            return PROMPTED_PART
        return SUSPECTING_PART if self._search.ends > FEW_ENDS else IDLE_PART

    def partners(self, axis: int) -> list[int]:
        """The axes that may only work together with a rugged one, like x and y in an image."""
        return sorted({*self._search.rugged, *self._bumpy} - {axis})

    def through(self, base: Peak, axes: list[int], most: int = QUICK_SCAN) -> Task[None]:
        """Scan through a peak as it is."""
        lines = yield from self._scan(dict.fromkeys(axes, base.centre), most, wary=False)
        yield from self._climb(base, (yield from self._follow(lines)))

    def thoroughly(self, base: Peak, axes: list[int]) -> Task[None]:
        """Like `through`, but also rescan the level axes, and redraw them as a block."""
        search, point, draws = self._search, base.centre.copy(), self._scaled(LEVEL_DRAWS)
        lines = yield from self._scan(dict.fromkeys(axes, base.centre))
        self._bumpy = [line.axis for line in lines if len(line.hills) >= PARTNER_HILLS]
        level = [line.axis for line in lines if line.is_level]
        # A component whose amplitude is near zero hides its other coordinates.
        point[axes] = [line.edge for line in lines] if level else point[axes]
        if (point != base.centre).any():
            lines += yield from self._scan(dict.fromkeys(level, point))
            level = [line.axis for line in lines[len(axes) :] if line.is_level]
        leads = yield from self._follow(lines)
        if (parents := search.space.parents) is not None:  # parents act only through their children
            level = [axis for axis in level if not parents[:, axis].any()]
        if len(level) > 1 and search.affords(draws, IDLE_PART):
            lead = yield from redraw(self._rng, point, level, search.bulk, draws, 1)
            usual = max(line.tried.log_likelihood[line.origin] for line in lines)
            if lead.points.log_likelihood[0] > usual + LEVEL + search.noise.margin:
                leads.append(lead)
        yield from self._climb(base, leads)

    def afresh(self, base: Peak, axis: int) -> Task[None]:
        """Refit the model on a random hill of a rugged axis, scan it, and redraw it with partners.

        Fitted at an arbitrary hill, the axis's component is small, with a new phase and a typical
        shape. The rest of the model no longer relies on it, so any remaining signal stands out.
        """
        search, draws = self._search, self._scaled(BLOCK_DRAWS)
        lines = yield from self._scan({axis: (yield from self._refit_elsewhere(base, axis))})
        if not lines[0].is_rugged:  # an amplitude may have sunk too far for anything to show
            lines += yield from self._scan({axis: base.centre})
        leads = yield from self._follow(lines)
        if (
            not lines[-1].is_rugged and len(search.rugged) > 1
        ):  # the axis was rugged only through poorer peaks
            del self.unresolved[axis]
            search.rugged = sorted(self.unresolved)
        elif (partners := self.partners(axis)) and search.affords(draws, IDLE_PART):
            block = [axis, *self._rng.permutation(partners)[: self._rng.choice(PARTNERS)].tolist()]
            count = self._scaled(BLOCK_LEADS)
            leads += [(yield from redraw(self._rng, base.centre, block, search.bulk, draws, count))]
        yield from self._climb(base, leads)

    def _scaled(self, count: int) -> int:
        return round(self._search.warmup.effort * count)

    def _refit_elsewhere(self, base: Peak, axis: int) -> Task[np.ndarray]:
        """The top of a climb from a peak, with one axis moved to any of its hills and held."""
        search, point = self._search, base.centre.copy()
        point[axis] = self._rng.choice(self._hills[axis])
        free = ~search.held & (np.arange(len(point)) != axis)
        start = yield point[None]
        if start.log_density[0] == -np.inf:
            return base.centre
        # Gradient steps alone would keep the phase, and hide the misfit in an extreme shape.
        start = yield from adjust(self._rng, start, free, search.bulk)
        basis, terrain = np.diag(base.widths)[:, free], search.open_terrain(free)
        return (yield from climb(start.points, start.log_density, basis, terrain)).points[0]

    def _scan(
        self, points: dict[int, np.ndarray], most: int = QUICK_SCAN, wary: bool = True
    ) -> Task[list[Line]]:
        """Scan each axis through its point, at up to about ``most`` places.

        Scans of rugged axes are always ``wary``.
        """
        search = self._search
        # Half of what is left is kept for the climbs.
        share = search.calls_left(PROMPTED_PART) / 2 / min(len(points), max(1, len(search.rugged)))
        most = int(min(self._scaled(most), share))
        tasks = [
            scan(
                self._rng,
                point,
                axis,
                search.bulk,
                most,
                wary or axis in search.rugged,
                search.noise,
            )
            for axis, point in points.items()
        ]
        lines = yield from together(tasks)
        self.hilly.update(line.axis for line in lines if len(line.hills))
        for line in lines:
            if line.is_rugged:
                self._hills[line.axis] = line.tried.points[line.hills, line.axis]
                self.unresolved[line.axis] = min(self.unresolved.get(line.axis, 1), line.unresolved)
        search.rugged = sorted(self.unresolved)
        return lines

    def _follow(self, lines: list[Line]) -> Task[list[Leads]]:
        search, lines = self._search, [line for line in lines if len(line.hills)]
        tasks = [follow(self._rng, line, search.bulk, self._lead_count(line)) for line in lines]
        found = yield from together(tasks)
        leads = [lead for lead, line in zip(found, lines, strict=True) if line.is_rugged]
        if smooth := [lead for lead, line in zip(found, lines, strict=True) if not line.is_rugged]:
            joined = Leads.highest_first(smooth)
            fresh = ~search.is_known(joined.points.points, joined.points.log_density)
            leads.append(joined[np.flatnonzero(fresh)[: self._scaled(SMOOTH_LEADS)]])
        return leads

    def _lead_count(self, line: Line) -> int:
        affordable = int(CLIMBING_PART * len(line.tried) / self._search.climb_calls)
        return max(self._scaled(LEADS), min(affordable, self._scaled(MOST_LEADS)))

    def _climb(self, base: Peak, leads: list[Leads]) -> Task[None]:
        search = self._search
        if any(len(lead.points) for lead in leads) and search.affords(
            search.climb_calls, self.part
        ):
            room = int(search.calls_left(self.part) // search.climb_calls)
            chosen = Leads.highest_first(leads)[:room]
            # The base's correlations need not hold elsewhere, and take many steps to unlearn.
            widths = np.where(chosen.widths > 0, chosen.widths, base.widths)
            bases = (widths[:, None] * np.eye(len(base.centre)))[:, :, ~search.held]
            yield from search.climb_from(chosen.points, bases)
