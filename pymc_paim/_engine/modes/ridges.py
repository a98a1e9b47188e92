"""Decide whether the best peak lies on a ridge, and build pool members from its profiles.

A coordinate's *sloppiness* is its marginal standard deviation over its conditional one, and a ridge
is *thin* if that is large. An *arm* is a non-Gaussian tail along a weakly identified coordinate. A
*shell* is a ridge that curves in several directions, like the surface of a sphere.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.modes.climbing import climb_from
from pymc_paim._engine.modes.hopping import HOPPING_CALLS, hop
from pymc_paim._engine.modes.peaks import HEAVY, Peak
from pymc_paim._engine.modes.profile import ORDER, Profile, Profiler
from pymc_paim._engine.modes.search import IDLE_PART, PROMPTED_PART, Search
from pymc_paim._engine.modes.untransformed import fit_untransformed
from pymc_paim._engine.optimise.climb import MARGIN, REACH, probe
from pymc_paim._engine.tasks import Task, together
from pymc_paim._proposals.bent_fit import member_through
from pymc_paim._proposals.maps.tube import Tube
from pymc_paim._proposals.shapes import Shape

# No profiles are made above this dimension, where they cost more than all the rest of a search.
MOST_DIMENSIONS = 8
# More peaks that matter than this are a sign of a shell, which no tube can fit.
MOST_PEAKS = 7
# On a shell, a peak's second longest axis is also at least this fraction of its longest.
ROUND = 0.2
# A bent peak lies on a thin ridge if a coordinate's sloppiness is above this.
SLOPPY = 4.0
# A peak that looks Gaussian needs this sloppiness instead, as a climber can stall on such a ridge.
VERY_SLOPPY = 30.0
# At first this many sloppy coordinates, or arms, are profiled, as more may trace the same ridge.
PROFILES = 3
# A coordinate wider than this fraction of its prior is weakly identified, and may have an arm.
WIDE = 0.25
# An arm is suspected if the log density falls this many times too far along the regression line.
MISFIT = 1.5
# A thin ridge is followed only if this many calls per squared dimension can be spared.
THIN_CALLS_A_PAIR = 100
# The profile of a weakly identified coordinate takes about this many calls per squared dimension.
WIDE_CALLS_A_PAIR = 16
# Two profiles are taken to trace the same ridge if their log masses agree to within this.
SAME_MASS = 0.2
# A profile that holds this much less log mass than another has missed a part of the ridge.
LOST_MASS = 0.5
# If the peak lies in a tail of its profile with less than this mass, a climb starts at the median.
TAIL = 0.02
# Profiles are made through at most this many successively better peaks.
MOST_ROUNDS = 4


def follow_ridges(search: Search) -> Task[Search]:
    """The search with members for the ridge on which its best peak lies, if it lies on one."""
    if search.held.any() or search.rugged:
        return search
    before = search.calls
    search, members = yield from _follow(search)
    # A ridge that took many calls to follow, and whose profiles disagree, may be a poor optimum.
    if len(members) < 2 and search.calls > before + HOPPING_CALLS:
        level = search.peaks.best.log_mass
        search = yield from hop(search, search.calls - before)
        if search.peaks.best.log_mass > level + HEAVY:
            search, members = yield from _follow(search)
    return replace(search, offered=[*search.offered, *members])


def _follow(search: Search) -> Task[tuple[Search, list[Shape]]]:
    search, profiles = yield from _whole_profiles(search)
    members, peak, bounded = list(map(_tube, profiles)), search.peaks.best, search.space.logarithmic
    # Over the peak's length, a transform moves a ridge sideways by about that length squared.
    is_bent = _thin_axes(search, peak) & (peak.widths * _sloppiness(peak) > 1)
    if bounded is not None and (is_bent & bounded).any() and not _agree(profiles):
        members += yield from fit_untransformed(search, peak)
    return search, members


def _whole_profiles(search: Search) -> Task[tuple[Search, list[Profile]]]:
    """The complete profiles with the most mass, heaviest first. This may find a better peak."""
    if search.noise.sd or not 1 < search.space.dimension <= MOST_DIMENSIONS:
        return search, []
    for _ in range(MOST_ROUNDS):
        peak = search.peaks.best
        if _is_on_shell(search, peak) or not (profiles := (yield from _through(search, peak))):
            break
        heaviest = profiles[0]
        low, middle, high = heaviest.at([TAIL, 1 / 2, 1 - TAIL])
        if not low[heaviest.axis] <= peak.centre[heaviest.axis] <= high[heaviest.axis]:
            search = yield from climb_from(search, (yield middle[None]))
        if search.peaks.best is peak:
            least = heaviest.log_mass - LOST_MASS
            return search, [p for p in profiles if p.is_whole and p.log_mass > least]
    return search, []


def _through(search: Search, peak: Peak) -> Task[list[Profile]]:
    """The profiles along the coordinates that call for one, heaviest first."""
    widths, d = peak.widths / search.bulk.scale, len(peak.centre)
    axes = np.flatnonzero(widths > WIDE)
    is_thin = _thin_axes(search, peak).any() and search.affords(THIN_CALLS_A_PAIR * d**2, IDLE_PART)
    if is_thin:
        widest = np.argsort(-widths * (_sloppiness(peak) > SLOPPY), kind="stable")[:PROFILES]
        axes = np.union1d(widest, axes)
    else:
        axes = yield from _suspected_of_arms(search, peak, axes)
    profiler = Profiler(search, peak, peak.height, IDLE_PART if is_thin else PROMPTED_PART)
    profiles = _heaviest_first((yield from together(list(map(profiler.profile, axes.tolist())))))
    if not is_thin or _agree(profiles):
        return profiles
    # This ridge has several directions, and any of them may lead out of it.
    rest = np.setdiff1d(np.arange(d), axes).tolist()
    return _heaviest_first(profiles + (yield from together(list(map(profiler.profile, rest)))))


def _suspected_of_arms(search: Search, peak: Peak, axes: np.ndarray) -> Task[np.ndarray]:
    """The ``axes`` along which the peak is clearly not Gaussian, as many as the calls allow."""
    room = int(search.calls_left(PROMPTED_PART) / WIDE_CALLS_A_PAIR / len(peak.centre) ** 2)
    if not len(axes) or room < 1:
        return axes[:0]
    # The profiles of a Gaussian peak would be these straight lines.
    lines = peak.factor @ (peak.factor[axes] / peak.widths[axes, None]).T
    drops = peak.height - (yield from probe(peak.centre[None], REACH * lines[None]))[:, 0]
    misfits = drops.max(axis=0) / (REACH**2 / 2)
    worst = np.argsort(-misfits, kind="stable")[: min(room, PROFILES)]
    return axes[worst[misfits[worst] > MISFIT]]


def _is_on_shell(search: Search, peak: Peak) -> bool:
    """Whether climbs have ended all over a ridge that is about as long in a second direction."""
    lengths = np.linalg.svd(peak.factor / search.bulk.scale[:, None], compute_uv=False)
    return len(search.peaks.within(MARGIN)) > MOST_PEAKS and lengths[1] > ROUND * lengths[0]


def _tube(profile: Profile) -> Shape:
    axis, points = profile.axis, profile.points
    layer = Tube.through(axis, points[:, axis], profile.sections, profile.log_masses)
    return member_through(layer, points.shape[1])


def _heaviest_first(profiles: list[Profile]) -> list[Profile]:
    """Sort profiles by mass, and drop any that are too short for a spline."""
    return sorted((p for p in profiles if len(p.points) > ORDER), key=lambda p: -p.log_mass)


def _agree(profiles: list[Profile]) -> bool:
    """Whether the two heaviest are whole and hold the same mass, as if they traced one ridge."""
    if len(profiles) < 2:
        return False
    first, second = profiles[:2]
    return first.is_whole and second.is_whole and first.log_mass - second.log_mass < SAME_MASS


def _sloppiness(peak: Peak) -> np.ndarray:
    """Each coordinate's marginal standard deviation, divided by its conditional one."""
    return peak.widths * np.linalg.norm(peak.whitener, axis=0)


def _thin_axes(search: Search, peak: Peak) -> np.ndarray:
    """Which coordinates the others fix so well that the peak must lie on a ridge."""
    # A climber that stalls in a valley can see a Gaussian peak there, where no other climb ends.
    is_doubtful = peak.bent or search.peaks.visits[peak] == 1
    return _sloppiness(peak) > (SLOPPY if is_doubtful else VERY_SLOPPY)
