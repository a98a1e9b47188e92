"""The kinds of round: each scans or redraws some axes from a peak, and climbs from what it sees."""

import numpy as np

from pymc_paim._engine.tasks import Task, together
from pymc_paim._engine.warmup.optimise.climb import climb
from pymc_paim._engine.warmup.search.peaks import Peak
from pymc_paim._engine.warmup.search.scan import LEVEL, Leads, Line, adjust, follow, redraw, scan
from pymc_paim._engine.warmup.search.search import IDLE_PART, PROMPTED_PART, SUSPECTING_PART, Search

# The most points on a usual line. A hill takes about five.
QUICK_SCAN = 8_000
# The leads taken from a rugged line, from a block, and from all smooth lines together.
LEADS, BLOCK_LEADS, SMOOTH_LEADS = 6, 3, 4
# The more hills a line has, the more stand out by chance. So its climbs may cost this part of its
# calls, and be up to so many.
CLIMBING_PART, MOST_LEADS = 0.3, 24
# More distinct peaks than this among the first climbs suggest a rugged axis.
FEW_ENDS = 3
# An axis with this many hills may place a signal together with a rugged one, as a phase does.
PARTNER_HILLS = 4
# How many partners are redrawn with it: one of these, at random.
PARTNERS = 1, 1, 2
# The draws for such a block, and for that of all axes along which the likelihood is level.
BLOCK_DRAWS, LEVEL_DRAWS = 2000, 1000


class Rounds:
    """Rounds, and what they have shown of the axes. They keep `Search.rugged` up to date.

    Attributes
    ----------
    unresolved : dict
        For each rugged axis, the least part of its prior that a scan has left unresolved.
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
        """Of a budget, up to which rounds may go on."""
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
        """`through`, and look again, and all at once, at the axes along which nothing changes."""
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
        if (parents := search.space.parents) is not None:  # those act through their children
            level = [axis for axis in level if not parents[:, axis].any()]
        if len(level) > 1 and search.affords(draws, IDLE_PART):
            lead = yield from redraw(self._rng, point, level, search.bulk, draws, 1)
            usual = max(line.tried.log_likelihood[line.origin] for line in lines)
            if lead.points.log_likelihood[0] > usual + LEVEL + search.noise.margin:
                leads.append(lead)
        yield from self._climb(base, leads)

    def afresh(self, base: Peak, axis: int) -> Task[None]:
        """Scan a rugged axis with its component made to fit noise, and redraw it with partners.

        Fitted at a hill of no account, a component is small, and has a new phase and a usual shape.
        The rest of the model no longer leans on it. Any signal that is left then stands out.
        """
        search, draws = self._search, self._scaled(BLOCK_DRAWS)
        lines = yield from self._scan({axis: (yield from self._refit_elsewhere(base, axis))})
        if not lines[0].is_rugged:  # an amplitude may have sunk too far for anything to show
            lines += yield from self._scan({axis: base.centre})
        leads = yield from self._follow(lines)
        if (
            not lines[-1].is_rugged and len(search.rugged) > 1
        ):  # it was so only through poorer peaks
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
        # Slopes alone would keep the phase, and hide the misfit in an extreme shape.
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
