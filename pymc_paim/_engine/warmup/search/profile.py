"""Profile the log density along one coordinate (Bates and Watts 1988).

That coordinate goes out in steps, and the others climb back to the ridge after each. This leads
along a bent valley in which a climber stalls, and into thin arms that hold mass.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_paim._engine.tasks import Task, together
from pymc_paim._engine.warmup.optimise.climb import climb
from pymc_paim._engine.warmup.optimise.curvature import measure
from pymc_paim._engine.warmup.search.peaks import Peak
from pymc_paim._engine.warmup.search.search import Search
from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.maps.tube import gaussian_of, section_of

# A profile ends where the log mass of its cross-section has fallen by this much.
FALL = 9.0
# It also ends this far under the highest point of any profile.
HOPELESS = 40.0
# One that has fallen by less than this at an end was cut short.
LEAST_FALL = 2.0
# The most stations on one side of a peak.
MOST_STATIONS = 150
# The first step, in standard deviations of the peak.
FIRST_STEP = 0.3
# The next station is guessed from a polynomial through so many of the last ones.
ORDER = 4
# Steps are sized so that the guess lands this far under the ridge. A spline errs far less.
USUAL_GAP = 10.0
# A step whose guess lands this far under it is made again, a third as long.
LARGEST_GAP = 200.0
# A profile ends if its step shrinks to this part of the first, as at a wall or where it turns back.
SHORTEST_STEP = 1e-3
# The longest step, as a part of the prior's spread.
LONGEST_STEP = 0.4
# Steps are shortened if they change the log mass by more than this.
LARGEST_CHANGE = 1.5
# A guess that lands no further than this under the ridge needs only one Newton step.
SMALL_GAP = 2.0


class Station(NamedTuple):
    """The top of a cross-section, its row for a `Tube`, its log density, and its log mass."""

    point: np.ndarray
    section: np.ndarray
    height: float
    log_mass: float


@dataclass(frozen=True, eq=False)
class Profile:
    """The points, sections and log masses of ``k`` stations, in the order of their ``axis``."""

    axis: int
    points: np.ndarray
    sections: np.ndarray
    log_masses: np.ndarray

    @property
    def log_mass(self) -> float:
        """The Laplace estimate of the whole ridge's."""
        return float(np.logaddexp.reduce(self._log_parts))

    @property
    def is_whole(self) -> bool:
        """Whether the mass has fallen at both ends. If not, the ridge may go on."""
        return bool(self.log_masses[[0, -1]].max() < self.log_masses.max() - LEAST_FALL)

    def at(self, levels: list[float]) -> np.ndarray:
        """The stations' points that are nearest to some quantiles of the mass."""
        return self.points[np.cumsum(np.exp(self._log_parts - self.log_mass)).searchsorted(levels)]

    @property
    def _log_parts(self) -> np.ndarray:
        return self.log_masses + np.log(np.gradient(self.points[:, self.axis]))


@dataclass(eq=False)
class Profiler:
    """Makes the profiles through one peak.

    Attributes
    ----------
    search : Search
    peak : Peak
    height : float
        The greatest that any of the profiles has reached.
    part : float
        The part of a budget up to which they may go on.
    """

    search: Search
    peak: Peak
    height: float
    part: float

    def profile(self, axis: int) -> Task[Profile]:
        """Walk out to both sides of the peak along one coordinate."""
        d = len(self.peak.centre)
        factor = lower_factor(self.peak.factor[[axis, *np.delete(np.arange(d), axis)]])
        first, _ = yield from self._station(axis, self.peak.centre, factor[1:, 1:], 0.0)
        if first is None:
            return Profile(axis, *np.empty((3, 0)))
        slopes = np.zeros(len(first.section))
        slopes[: d - 1] = factor[1:, 0] / factor[0, 0]
        step = min(FIRST_STEP * factor[0, 0], LONGEST_STEP * self.search.bulk.scale[axis])
        below, above = yield from together(
            [self._walk(axis, first, slopes, s) for s in (-step, step)]
        )
        points, sections, _, log_masses = map(np.array, zip(*below[:0:-1], *above, strict=True))
        return Profile(axis, points, sections, log_masses)

    def _walk(
        self, axis: int, first: Station, slopes: np.ndarray, step: float
    ) -> Task[list[Station]]:
        """The stations on one side. ``slopes`` are those of the first one's section."""
        stations, shortest, bulk = [first], SHORTEST_STEP * abs(step), self.search.bulk
        gap = 0.0
        while abs(step) > shortest and not self._has_ended(stations):
            last, place = stations[-1], stations[-1].point[axis] + step
            guess = first.section + slopes * step
            if len(recent := stations[-ORDER:]) > 1:
                places = (np.array([station.point[axis] for station in recent]) - place) / step
                sections = np.array([station.section for station in recent])
                guess = np.linalg.pinv(np.vander(places))[-1] @ sections
            centre, factor = gaussian_of(guess, len(first.point) - 1)
            found, gap = yield from self._station(axis, np.insert(centre, axis, place), factor, gap)
            if found is None or gap > LARGEST_GAP:
                step /= 3
                continue
            stations.append(found)
            # The guess errs with this power of the step, and the gap with the square of that.
            excess = max(gap / USUAL_GAP, 0) ** (1 / (2 * ORDER))
            excess = max(excess, abs(found.log_mass - last.log_mass) / LARGEST_CHANGE)
            longest = LONGEST_STEP * bulk.strides(found.point)[axis]
            step = float(np.clip(step / np.clip(excess, 0.5, 2), -longest, longest))
        return stations

    def _has_ended(self, stations: list[Station]) -> bool:
        last, heaviest = stations[-1], max(station.log_mass for station in stations)
        is_low = last.log_mass < heaviest - FALL or last.height < self.height - HOPELESS
        return is_low or len(stations) > MOST_STATIONS or self.search.calls_left(self.part) < 0

    def _station(
        self, axis: int, guess: np.ndarray, factor: np.ndarray, last_gap: float
    ) -> Task[tuple[Station | None, float]]:
        """The top of the cross-section through a ``(d,)`` guess, and how far under it that was.

        ``last_gap`` is how far under its top the guess for the station before was.
        """
        free, basis = np.arange(len(guess)) != axis, np.insert(factor, axis, 0, axis=0)
        if not (np.isfinite(guess).all() and np.isfinite(basis).all()):
            return None, np.inf
        start = (yield guess[None].copy()).log_density
        if not start[0] > self.peak.height - HOPELESS - LARGEST_GAP:
            return None, np.inf
        point, height, widths = guess, start[0], self.search.bulk.widths(guess)
        # A good guess needs only the Newton step that comes with measuring the curvature.
        if last_gap < SMALL_GAP:
            point, height, basis = yield from measure(point, height, basis, widths, both_sides=True)
        if not (last_gap < SMALL_GAP and start[0] < height < start[0] + SMALL_GAP):
            terrain = self.search.open_terrain(free)
            top = yield from climb(point[None], np.array([height]), basis, terrain)
            if not np.isfinite(top.bases).all():
                return None, np.inf
            point, height, basis = yield from measure(
                top.points[0], top.heights[0], top.bases[0], widths, both_sides=True
            )
        found = replace(self.peak, centre=point[free], height=float(height), columns=basis[free])
        if not found.is_usable:
            return None, np.inf
        self.height = max(self.height, found.height)
        section = section_of(found.centre, found.factor)
        return Station(point, section, found.height, found.log_mass), found.height - start[0]
