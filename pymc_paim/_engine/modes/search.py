"""Hold the state that the search's stages share: the peaks, the calls left, and how to climb.

A ``part`` is the fraction of the warm-up's budget of calls that may be spent before a stage stops.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_paim._engine.modes.peaks import HEAVY, Peak, Peaks, lie_on
from pymc_paim._engine.modes.slide import find_nonsmooth, slide_and_climb
from pymc_paim._engine.optimise import curvature
from pymc_paim._engine.optimise.bulk import Bulk
from pymc_paim._engine.optimise.climb import (
    ARRIVED,
    MARGIN,
    NARROWED,
    Summits,
    Terrain,
    abyss_under,
    climb,
)
from pymc_paim._engine.optimise.noise import SILENCE, Noise, measure_noise
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.shapes import Shape

# The search looks for further modes without any sign of them up to this fraction of the budget.
IDLE_PART = 0.25
# The search checks that its first mode is not a poor local optimum up to this fraction.
CONFIRMING_PART = 0.45
# The search scans to learn why its climbs end on different peaks up to this fraction.
SUSPECTING_PART = 0.6
# The search works to reach its first mode, or follows signs of more, up to this fraction.
PROMPTED_PART = 0.65
# Work already begun may be finished up to this fraction, which leaves the rest to fit the pool.
LAST_PART = 0.75
# Whatever the budget, a search is limited to this many calls, and as many more per rugged axis.
MOST_CALLS = 60_000
# Each coordinate adds this many calls to the limit on a search.
MOST_CALLS_A_COORDINATE = 10_000
# A climb from a draw of the prior costs about this many calls per coordinate.
CLIMB_CALLS = 25
# Noise can fall as climbers rise, so they are restarted up to this many times.
MOST_RESTARTS = 4
# Noise can shrink a climber's basis without end, so a width is at least this fraction of a stride.
NARROWEST = 1e-12


@dataclass(eq=False)
class Search:
    """A search under way.

    Attributes
    ----------
    warmup : Warmup
    space : Space
    bulk : Bulk
    held : ndarray of bool, shape (d,)
        The axes that climbers do not move along: integers, and those that proved nonsmooth.
    rugged : list of int
        The axes that have shown many hills.
    peaks : Peaks
    climbs : int
    last_news : int
        The calls that had been made when the latest notable peak was found.
    limited, unfinished : bool
        As in `SearchRecord`.
    noise : Noise
    level : float or None
        The log density where the noise was measured.
    ridges : list of Shape
        As in `Findings`.
    """

    warmup: Warmup
    space: Space
    bulk: Bulk
    held: np.ndarray
    rugged: list[int] = field(default_factory=list)
    peaks: Peaks = field(default_factory=Peaks)
    climbs: int = 0
    last_news: int = 0
    limited: bool = False
    unfinished: bool = False
    noise: Noise = SILENCE
    level: float | None = None
    ridges: list[Shape] = field(default_factory=list)

    @property
    def calls(self) -> int:
        return self.warmup.tally.calls

    @property
    def climb_calls(self) -> int:
        return CLIMB_CALLS * self.space.dimension

    @property
    def ends(self) -> int:
        """The number of distinct smooth peaks, however low."""
        return sum(peak.smooth for peak in self.peaks.found)

    @property
    def has_nonsmooth_axes(self) -> bool:
        """Whether any continuous axis is held."""
        return bool((self.held != self.space.integer).any())

    @property
    def is_crowded(self) -> bool:
        """Whether there are more notable peaks than a pool has members."""
        notable = set(self.peaks.notable)
        return sum(p in notable for p in self.peaks.with_images()[1]) > self.warmup.most_members

    def calls_left(self, part: float) -> float:
        """The calls left for a stage that may run until this fraction of the budget is spent."""
        most: float = MOST_CALLS * (1 + len(self.rugged))
        most += MOST_CALLS_A_COORDINATE * self.space.dimension
        budget = np.inf if self.warmup.budget is None else self.warmup.budget
        most *= self.warmup.effort * max(1, part / PROMPTED_PART)
        return min(most, part * budget) - self.calls

    def affords(self, calls: float, part: float) -> bool:
        """Whether ``calls`` more fit in ``part``. If not, `limited` or `unfinished` may be set."""
        if calls <= self.calls_left(part):
            return True
        self.limited |= self.warmup.budget is not None
        self.unfinished |= part == PROMPTED_PART
        return False

    def is_known(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Which of ``n`` points lie on a smooth peak."""
        return lie_on(self.peaks.smooth, points, heights).any(axis=1)

    def basis_from(self, peak: Peak) -> np.ndarray:
        """A peak's shape along the free axes, as a ``(d, m)`` basis."""
        free = ~self.held
        basis = np.zeros((len(free), free.sum()))
        basis[free] = lower_factor(peak.columns[free])
        return basis

    def open_terrain(self, free: np.ndarray) -> Terrain:
        """A `Terrain` for a ``(d,)`` mask of free axes, with no known peaks and no budget."""
        return Terrain(self.bulk, free, noise=self.noise, abyss=abyss_under(self.level or 0.0))

    def climb_from(self, starts: Evaluated, bases: np.ndarray | None = None) -> Task[bool]:
        """Climb, and add what is found to the peaks. Returns whether a notable peak is new.

        Without ``(c, d, m)`` bases, the climbers start with the prior's spread along each axis.
        """
        before = set(self.peaks.found)
        least = self.peaks.best.log_mass + MARGIN if before else np.inf
        yield from self._climb(starts, bases)
        if self.has_nonsmooth_axes and before and self.peaks.best.log_mass > least:
            yield from self._release()
        news = not before.issuperset(self.peaks.notable)
        if news:
            self.last_news = self.calls
        return news

    def _climb(self, starts: Evaluated, bases: np.ndarray | None) -> Task[None]:
        possible = starts.log_density > -np.inf
        if not possible.any():
            return
        starts, axes, first = starts[possible], np.diag(self.bulk.scale), not self.peaks.found
        bases = axes[:, ~self.held] if bases is None else bases[possible]
        self.climbs += len(starts)
        terrain = self._terrain()
        top = yield from climb(starts.points, starts.log_density, bases, terrain)
        for _ in range(MOST_RESTARTS):
            if terrain.calls_left() < self.climb_calls or not (yield from self._calibrate(top)):
                break
            top = yield from self._climb_on(top, self._terrain())
        if terrain.calls_left() < self.climb_calls:
            self.limited |= self.warmup.budget is not None
        elif first:
            nonsmooth = yield from find_nonsmooth(top, self.bulk.scale, self.held, self.noise)
            if nonsmooth.any():
                self.held = self.held | nonsmooth
                top = yield from climb(
                    top.points, top.heights, axes[:, ~self.held], self._terrain()
                )
        doubtful = self._are_doubtful(top)
        if (louder := (yield from self._louder_noise(top[doubtful]))) is not None:
            terrain = replace(self._terrain(), noise=louder)
            yield from self._add((yield from self._climb_on(top[doubtful], terrain)), terrain)
            top = top[~doubtful]
        if len(top.heights):
            yield from self._add(top, self._terrain())

    def _climb_on(self, top: Summits, terrain: Terrain) -> Task[Summits]:
        """Restart climbs whose heights were inflated by noise, or compressed in the abyss."""
        heights = (yield top.points.copy()).log_density
        heights = np.where(heights > -np.inf, heights, top.heights)
        axes = np.diag(self.bulk.scale)[:, ~self.held]
        return (yield from climb(top.points, heights, axes, terrain))

    def _add(self, top: Summits, terrain: Terrain) -> Task[None]:
        """Finish the climbs along the held axes, and add their summits to the peaks."""
        columns = yield from slide_and_climb(top, terrain, self.space.integer)
        calls = self.calls_left(LAST_PART)
        yield from self.peaks.add(top, columns, self.bulk, calls, terrain.noise)

    def _are_doubtful(self, top: Summits) -> np.ndarray:
        """Which summits may be artefacts of noise, which stops a climber or shrinks its basis."""
        masses = top.heights + np.linalg.slogdet(top.bases[:, ~self.held])[1]
        heaviest = np.fmax.reduce(masses, initial=sum(self._terrain().best))
        is_sound = (top.endings == ARRIVED) & (masses > heaviest - HEAVY)
        return ~(is_sound | self.is_known(top.points, top.heights))

    def _louder_noise(self, top: Summits) -> Task[Noise | None]:
        """The noise at the highest of some summits, if it is louder than at the best.

        A solver can be exact round one mode and noisy round another.
        """
        if not len(top.heights) or self.held.all():
            return None
        if self._terrain().calls_left() < (len(top.heights) + 1) * self.climb_calls:
            return None
        noise = yield from self._noise_at_highest(top)
        if noise.sd > self.noise.sd and not noise.is_like(self.noise):
            return noise
        # A minor peak without noise can be higher than the climbers whose bases noise has shrunk.
        lower = (top.endings == NARROWED) & (top.endings[top.heights.argmax()] != NARROWED)
        return (yield from self._louder_noise(top[lower]))

    def _calibrate(self, top: Summits) -> Task[bool]:
        """Measure the noise at the highest summit, if that is far above the last measurement.

        Returns whether the climbs assumed the wrong noise or abyss, and so must be restarted.
        """
        height, before = float(top.heights.max()), self._terrain()
        if self.held.all() or (self.level is not None and height < self.level + MARGIN):
            return False
        self.noise, self.level = (yield from self._noise_at_highest(top)), height
        return height < before.abyss or not self.noise.is_like(before.noise)

    def _noise_at_highest(self, top: Summits) -> Task[Noise]:
        row = int(top.heights.argmax())
        point, height = top.points[row], float(top.heights[row])
        strides, free, widths = self.bulk.strides(point), ~self.held, np.zeros(len(point))
        # Work in units of the strides, so that the user's units do not decide what is singular.
        inverse = np.linalg.pinv(np.nan_to_num(top.bases[row] / strides[:, None])[free], rcond=0)
        widths[free] = strides[free] * np.fmax(1 / np.linalg.norm(inverse, axis=0), NARROWEST)
        return measure_noise(point, height, widths, strides)

    def _release(self) -> Task[None]:
        """Stop holding the nonsmooth axes if a climb along them converges at the best peak."""
        best, held = self.peaks.best, self.held
        self.held = self.space.integer.copy()
        terrain = replace(self.open_terrain(~self.held), calls_left=self._terrain().calls_left)
        top = yield from climb(
            best.centre[None], np.array([best.height]), self.basis_from(best), terrain
        )
        if top.endings[0] != ARRIVED:
            self.held = held
            return
        self.peaks.found.remove(best)
        yield from self._add(top, terrain)

    def _terrain(self) -> Terrain:
        free, smooth = ~self.held, self.peaks.smooth
        # Reserve the calls to measure a peak, unless that would take half of those that are left.
        needed = curvature.cost(int(free.sum()))
        reserve = needed if needed < self.calls_left(LAST_PART) / 2 else 0
        terrain = replace(
            self.open_terrain(free), calls_left=lambda: self.calls_left(LAST_PART) - reserve
        )
        if not smooth:
            return terrain
        best = max(smooth, key=lambda peak: peak.log_mass)
        return replace(
            terrain,
            is_known=lambda points, heights: lie_on(smooth, points, heights).any(axis=1),
            best=(best.height, float(np.linalg.slogdet(self.basis_from(best)[free])[1])),
        )
