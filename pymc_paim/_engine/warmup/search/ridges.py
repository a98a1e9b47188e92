"""Follow the ridge out from a peak, as a profile likelihood does (Bates and Watts 1988).

One coordinate goes out in steps, and the others climb back to the ridge after each. That leads
along a bent valley in which a climber stalls, and into thin arms that hold mass.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_paim._engine.tasks import Task, together
from pymc_paim._engine.warmup.search.climb import MARGIN, climb
from pymc_paim._engine.warmup.search.curvature import measure
from pymc_paim._engine.warmup.search.peaks import Peak
from pymc_paim._engine.warmup.search.search import IDLE_PART, Search
from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.maps.linear import Linear
from pymc_paim._proposals.maps.starts import Structure, aligned
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.maps.tube import Tube, gaussian_of, section_of
from pymc_paim._proposals.shapes import Bent, Ellipsoid, Shape

# Above this dimension the profiles cost more than all the rest of a search.
MOST_DIMENSIONS = 8
# More peaks than this lie on a ridge of many directions, such as a shell, which no tube can fit.
MOST_PEAKS = 7
# A bent peak lies on a ridge if a coordinate is this many times as wide as it is given the others.
SLOPPY = 4.0
# If the peak looks Gaussian it takes this many times, as a climber can stall in so thin a valley.
VERY_SLOPPY = 30.0
# The widest so many of those coordinates get a profile. More would trace the same ridge.
PROFILES = 3
# So does any coordinate whose width is this part of its prior's, as it may lie on a plateau.
WIDE = 0.25
# The profiles are made only if this many calls for each squared dimension can be spared.
CALLS_A_PAIR = 100
# A profile ends where the log mass of its cross-section has fallen by this much.
FALL = 9.0
# It also ends this far under the highest point of any profile.
HOPELESS = 40.0
# One that has fallen by less than this at an end was cut short.
LEAST_FALL = 2.0
# Two profiles along one ridge agree on its log mass to within this.
SAME_MASS = 0.2
# A profile that holds this much less log mass than another has missed a part of the ridge.
LOST_MASS = 0.5
# If the peak lies in this part of its own profile's tail, the search moves to the middle.
TAIL = 0.02
# It moves at most so many times.
MOST_ROUNDS = 4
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
# The degrees of freedom of a tube, since its cross-sections are only roughly Gaussian.
DOF = 12.0
# The quantiles along a ridge at which the ellipsoid round its tube is measured.
HULL_LEVELS = (np.arange(50) + 0.5) / 50


class Station(NamedTuple):
    """The top of a cross-section, its row for a `Tube`, its log density, and its log mass."""

    point: np.ndarray
    section: np.ndarray
    height: float
    log_mass: float


@dataclass(frozen=True, eq=False)
class Profile:
    """The fields of ``k`` stations, stacked in the order of one coordinate, their ``axis``."""

    axis: int
    points: np.ndarray
    sections: np.ndarray
    heights: np.ndarray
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


def follow_ridges(search: Search) -> Task[list[Shape]]:
    """If the best peak lies on a ridge, follow that. Returns members for it, the heaviest first."""
    peak, d = search.peaks.best, search.space.dimension
    if search.held.any() or search.rugged or search.noise.sd or d > MOST_DIMENSIONS:
        return []
    if len(search.peaks.within(MARGIN)) > MOST_PEAKS:
        return []
    if _sloppiness(peak).max() < (SLOPPY if peak.bent else VERY_SLOPPY):
        return []
    for _ in range(MOST_ROUNDS):
        if search.calls_left(IDLE_PART) < CALLS_A_PAIR * d**2:
            break
        widths = peak.widths / search.bulk.scale
        widest = np.argsort(-widths * (_sloppiness(peak) > SLOPPY), kind="stable")[:PROFILES]
        axes = np.union1d(widest, np.flatnonzero(widths > WIDE)).tolist()
        profiler = Profiler(search, peak, peak.height)
        profiles = yield from together([profiler.profile(axis) for axis in axes])
        if not _agree(profiles := _heaviest_first(profiles)):
            # This ridge has several directions, and any of them may lead out of it.
            rest = [axis for axis in range(d) if axis not in axes]
            more = yield from together([profiler.profile(axis) for axis in rest])
            profiles = _heaviest_first([*profiles, *more])
        if not profiles:
            break
        heaviest = profiles[0]
        low, middle, high = heaviest.at([TAIL, 1 / 2, 1 - TAIL])
        if not low[heaviest.axis] <= peak.centre[heaviest.axis] <= high[heaviest.axis]:
            yield from search.climb_from((yield middle[None]))
        if search.peaks.best is peak:
            least = heaviest.log_mass - LOST_MASS
            return [_member(p) for p in profiles if p.is_whole and p.log_mass > least]
        peak = search.peaks.best
    return []


@dataclass(eq=False)
class Profiler:
    """Makes the profiles through one peak. ``height`` is the greatest that any has reached."""

    search: Search
    peak: Peak
    height: float

    def profile(self, axis: int) -> Task[Profile]:
        """Walk out to both sides of the peak along one coordinate."""
        d = len(self.peak.centre)
        factor = lower_factor(self.peak.factor[[axis, *np.delete(np.arange(d), axis)]])
        first, _ = yield from self._station(axis, self.peak.centre, factor[1:, 1:])
        if first is None:
            return Profile(axis, *np.empty((4, 0)))
        slopes = np.zeros(len(first.section))
        slopes[: d - 1] = factor[1:, 0] / factor[0, 0]
        step = min(FIRST_STEP * factor[0, 0], LONGEST_STEP * self.search.bulk.scale[axis])
        below, above = yield from together(
            [self._walk(axis, first, slopes, s) for s in (-step, step)]
        )
        return Profile(axis, *map(np.array, zip(*below[:0:-1], *above, strict=True)))

    def _walk(
        self, axis: int, first: Station, slopes: np.ndarray, step: float
    ) -> Task[list[Station]]:
        """The stations on one side. ``slopes`` are those of the first one's section."""
        stations, shortest, bulk = [first], SHORTEST_STEP * abs(step), self.search.bulk
        while abs(step) > shortest and not self._has_ended(stations):
            last, place = stations[-1], stations[-1].point[axis] + step
            guess = first.section + slopes * step
            if len(recent := stations[-ORDER:]) > 1:
                places = (np.array([station.point[axis] for station in recent]) - place) / step
                sections = np.array([station.section for station in recent])
                guess = np.linalg.pinv(np.vander(places))[-1] @ sections
            centre, factor = gaussian_of(guess, len(first.point) - 1)
            found, gap = yield from self._station(axis, np.insert(centre, axis, place), factor)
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
        return is_low or len(stations) > MOST_STATIONS or self.search.calls_left(IDLE_PART) < 0

    def _station(
        self, axis: int, guess: np.ndarray, factor: np.ndarray
    ) -> Task[tuple[Station | None, float]]:
        """The top of the cross-section through a ``(d,)`` guess, and how far under it that was."""
        free, basis = np.arange(len(guess)) != axis, np.insert(factor, axis, 0, axis=0)
        if not (np.isfinite(guess).all() and np.isfinite(basis).all()):
            return None, np.inf
        start = (yield guess[None].copy()).log_density
        if not start[0] > self.peak.height - HOPELESS - LARGEST_GAP:
            return None, np.inf
        top = yield from climb(guess[None], start, basis, self.search.open_terrain(free))
        if not np.isfinite(top.bases).all():
            return None, np.inf
        widths = self.search.bulk.widths(top.points[0])
        point, height, basis = yield from measure(
            top.points[0], top.heights[0], top.bases[0], widths, both_sides=True
        )
        found = replace(self.peak, centre=point[free], height=float(height), columns=basis[free])
        if not found.is_usable:
            return None, np.inf
        self.height = max(self.height, found.height)
        section = section_of(found.centre, found.factor)
        return Station(point, section, found.height, found.log_mass), found.height - start[0]


def _heaviest_first(profiles: list[Profile]) -> list[Profile]:
    """Without those that are too short for a spline."""
    return sorted((p for p in profiles if len(p.points) > ORDER), key=lambda p: -p.log_mass)


def _agree(profiles: list[Profile]) -> bool:
    """Whether the two heaviest are whole and hold the same mass, as if they traced one ridge."""
    if len(profiles) < 2:
        return False
    first, second = profiles[:2]
    return first.is_whole and second.is_whole and first.log_mass - second.log_mass < SAME_MASS


def _sloppiness(peak: Peak) -> np.ndarray:
    """Each coordinate's standard deviation, over that given all the others."""
    return peak.widths * np.linalg.norm(peak.whitener, axis=0)


def _member(profile: Profile) -> Shape:
    """A tube through the stations, with further layers that a fit can bend."""
    axis, d = profile.axis, profile.points.shape[1]
    tube = Tube.through(axis, profile.points[:, axis], profile.sections, profile.log_masses)
    same = Linear(np.zeros(d), np.eye(d), np.ones(d, bool), np.empty((0, 2), np.int64), False)
    rest = aligned(np.zeros(d), np.eye(d), Structure(np.zeros(d, bool), np.zeros((d, d), bool)))
    transport = Transport([same, tube, *rest.layers], 2)
    # These points have the moments of the tube: a cross of them at places all along it.
    is_along = np.arange(d) == axis
    cross = np.sqrt(d) * np.vstack([np.eye(d), -np.eye(d)]) * ~is_along
    white = np.outer(ndtri(HULL_LEVELS), is_along)[:, None] + cross
    spread = transport.inverse(white.reshape(-1, d))
    offsets = (spread - spread.mean(axis=0)) / np.sqrt(len(spread))
    hull = Ellipsoid(spread.mean(axis=0), lower_factor(offsets.T), DOF)
    return Bent(transport, Ellipsoid(np.zeros(d), np.eye(d), DOF), hull)
