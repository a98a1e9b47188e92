"""Profile the log density along one coordinate, as for a profile likelihood (Bates and Watts 1988).

That coordinate moves in steps, and the others are optimised again after each. This follows a curved
ridge on which a climber stalls, and thin arms that hold mass. Each step gives a *station*: the
Laplace approximation of the cross-section there. The *gap* is how far below the station's log
density its predicted position was.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_paim._engine.modes.peaks import Peak
from pymc_paim._engine.modes.search import Search
from pymc_paim._engine.optimise.climb import climb
from pymc_paim._engine.optimise.curvature import measure
from pymc_paim._engine.tasks import Task, together
from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.maps.tube import gaussian_of, section_of

# A profile ends where the log mass of its cross-section has fallen by this much.
FALL = 9.0
# A profile also ends where its log density is this far below the highest point of any profile.
HOPELESS = 40.0
# A profile counts as cut short if its log mass has fallen by less than this at either end.
LEAST_FALL = 2.0
# A profile has at most this many stations on each side of the peak.
MOST_STATIONS = 150
# The first step is this many standard deviations of the peak.
FIRST_STEP = 0.3
# The next station is predicted by a polynomial through this many of the latest ones.
ORDER = 4
# Steps are sized to give a gap of about this much, as a spline through the stations errs far less.
USUAL_GAP = 10.0
# A step whose gap is larger than this is tried again at a third of the length.
LARGEST_GAP = 200.0
# A profile ends if its step shrinks to this fraction of the initial one, as at a wall or a fold.
SHORTEST_STEP = 1e-3
# A step is at most this fraction of a stride, which near the prior's centre is its spread.
LONGEST_STEP = 0.4
# Steps are shortened if they change the log mass by more than this.
LARGEST_CHANGE = 1.5
# A prediction whose gap is smaller than this needs only one Newton step.
SMALL_GAP = 2.0
# After a failed step, the next is this many times shorter.
SHORTENING = 3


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
        """The log mass of the whole ridge, from the stations' Laplace estimates."""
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
        The greatest log density that any of the profiles has reached.
    part : float
        The fraction of the budget up to which the profiles may go on.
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
        """The stations on one side. ``slopes`` is the derivative of ``first.section``."""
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
                step /= SHORTENING
                continue
            stations.append(found)
            # The guess's error grows as step**ORDER, and the gap as the square of that error.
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
        """The station of the cross-section through a ``(d,)`` guess, and the guess's gap.

        ``last_gap`` is the gap at the previous station.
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
