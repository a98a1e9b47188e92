"""Climb from given points, allow for noise and nonsmooth axes, and add the summits to the peaks."""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.modes.peaks import HEAVY
from pymc_paim._engine.modes.search import IDLE_PART, LAST_PART, Search
from pymc_paim._engine.modes.slide import find_nonsmooth, slide_and_climb
from pymc_paim._engine.optimise import curvature
from pymc_paim._engine.optimise.climb import ARRIVED, MARGIN, NARROWED, Summits, Terrain, climb
from pymc_paim._engine.optimise.noise import Noise, measure_noise
from pymc_paim._engine.tasks import Evaluated, Task

# Noise can fall as climbers rise, so they are restarted up to this many times.
MOST_RESTARTS = 4
# Noise can shrink a climber's basis without end, so a width is at least this fraction of a stride.
NARROWEST = 1e-12


def climb_from(search: Search, starts: Evaluated, bases: np.ndarray | None = None) -> Task[Search]:
    """The search with the peaks that climbers reach from ``c`` starting points.

    Without ``(c, d, m)`` bases, the climbers start with the prior's spread along each axis.
    """
    before, possible = search.peaks, starts.log_density > -np.inf
    if not possible.any():
        return search
    search = replace(search, climbs=search.climbs + int(possible.sum()))
    search.publish(search)
    bases = _prior_basis(search) if bases is None else bases[possible]
    search, top = yield from _reach_summits(search, starts[possible], bases)

    doubtful = _are_doubtful(search, top)
    if (louder := (yield from _louder_noise(search, top[doubtful]))) is not None:
        terrain = replace(_terrain(search), noise=louder)
        again = yield from _restart(search, top[doubtful], terrain)
        search, top = (yield from _add(search, again, terrain)), top[~doubtful]
    if len(top.heights):
        search = yield from _add(search, top, _terrain(search))

    is_far_better = before.visits and search.peaks.best.log_mass > before.best.log_mass + MARGIN
    if search.has_nonsmooth_axes and is_far_better:
        search = yield from _release(search)
    is_news = any(peak not in before.visits for peak in search.peaks.notable)
    return replace(search, last_news=search.calls) if is_news else search


def _reach_summits(
    search: Search, starts: Evaluated, bases: np.ndarray
) -> Task[tuple[Search, Summits]]:
    """Climb, and climb again if the summits show that the density is noisy or not smooth."""
    terrain = _terrain(search)
    calls_left = terrain.calls_left
    top = yield from climb(starts.points, starts.log_density, bases, terrain)
    for _ in range(MOST_RESTARTS):
        height = float(top.heights.max())
        is_measured = search.level is not None and height < search.level + MARGIN
        if is_measured or search.held.all() or calls_left() < search.climb_calls:
            break
        search = replace(search, noise=(yield from _noise_at_highest(search, top)), level=height)
        search.publish(search)
        if height >= terrain.abyss and search.noise.is_like(terrain.noise):
            break
        terrain = _terrain(search)
        top = yield from _restart(search, top, terrain)
    if calls_left() < search.climb_calls:
        return search.curtailed(IDLE_PART), top
    if not search.peaks.visits:
        nonsmooth = yield from find_nonsmooth(top, search.bulk.scale, search.held, search.noise)
        if nonsmooth.any():
            search = replace(search, held=search.held | nonsmooth)
            top = yield from climb(top.points, top.heights, _prior_basis(search), _terrain(search))
    return search, top


def _restart(search: Search, top: Summits, terrain: Terrain) -> Task[Summits]:
    """Restart climbs whose heights were inflated by noise, or compressed in the abyss."""
    heights = (yield top.points.copy()).log_density
    heights = np.where(heights > -np.inf, heights, top.heights)
    return (yield from climb(top.points, heights, _prior_basis(search), terrain))


def _add(search: Search, top: Summits, terrain: Terrain) -> Task[Search]:
    """Finish the climbs along the held axes, and add their summits to the peaks."""
    columns = yield from slide_and_climb(top, terrain, search.space.integer)
    calls, known = search.calls_left(LAST_PART), len(search.peaks.visits)
    peaks = yield from search.peaks.add(top, columns, terrain.noise)
    if directions := top.bases.shape[2]:
        search.publish(replace(search, peaks=peaks))
        peaks = yield from peaks.measured(peaks.found[known:], directions, search.bulk, calls)
    search.publish(search := replace(search, peaks=peaks))
    return search


def _are_doubtful(search: Search, top: Summits) -> np.ndarray:
    """Which summits may be artefacts of noise, which stops a climber or shrinks its basis."""
    masses = top.heights + np.linalg.slogdet(top.bases[:, ~search.held])[1]
    heaviest = np.fmax.reduce(masses, initial=sum(_terrain(search).best))
    is_sound = (top.endings == ARRIVED) & (masses > heaviest - HEAVY)
    return ~(is_sound | search.is_known(top.points, top.heights))


def _louder_noise(search: Search, top: Summits) -> Task[Noise | None]:
    """The noise at the highest of some summits, if it is louder than at the best.

    A solver can be exact round one mode and noisy round another.
    """
    if not len(top.heights) or search.held.all():
        return None
    if _terrain(search).calls_left() < (len(top.heights) + 1) * search.climb_calls:
        return None
    noise = yield from _noise_at_highest(search, top)
    if noise.sd > search.noise.sd and not noise.is_like(search.noise):
        return noise
    # A minor peak without noise can be higher than the climbers whose bases noise has shrunk.
    lower = (top.endings == NARROWED) & (top.endings[top.heights.argmax()] != NARROWED)
    return (yield from _louder_noise(search, top[lower]))


def _noise_at_highest(search: Search, top: Summits) -> Task[Noise]:
    row = int(top.heights.argmax())
    point, height = top.points[row], float(top.heights[row])
    strides, free, widths = search.bulk.strides(point), ~search.held, np.zeros(len(point))
    # Work in units of the strides, so that the user's units do not decide what is singular.
    inverse = np.linalg.pinv(np.nan_to_num(top.bases[row] / strides[:, None])[free], rcond=0)
    widths[free] = strides[free] * np.fmax(1 / np.linalg.norm(inverse, axis=0), NARROWEST)
    return measure_noise(point, height, widths, strides)


def _release(search: Search) -> Task[Search]:
    """Stop holding the nonsmooth axes if a climb along them converges at the best peak."""
    best, freed = search.peaks.best, replace(search, held=search.space.integer)
    terrain = replace(freed.open_terrain(~freed.held), calls_left=_terrain(freed).calls_left)
    basis = freed.basis_from(best)
    top = yield from climb(best.centre[None], np.array([best.height]), basis, terrain)
    if top.endings[0] != ARRIVED:
        return search
    return (yield from _add(replace(freed, peaks=freed.peaks.without([best])), top, terrain))


def _prior_basis(search: Search) -> np.ndarray:
    return np.diag(search.bulk.scale)[:, ~search.held]


def _terrain(search: Search) -> Terrain:
    """What a climb should know of the peaks so far, and of the budget."""
    free, smooth = ~search.held, search.peaks.smooth
    # Reserve the calls to measure a peak, unless that would take half of those that are left.
    needed = curvature.cost(int(free.sum()))
    reserve = needed if needed < search.calls_left(LAST_PART) / 2 else 0
    terrain = replace(
        search.open_terrain(free), calls_left=lambda: search.calls_left(LAST_PART) - reserve
    )
    if not smooth:
        return terrain
    best = max(smooth, key=lambda peak: peak.log_mass)
    log_volume = float(np.linalg.slogdet(search.basis_from(best)[free])[1])
    return replace(terrain, is_known=search.is_known, best=(best.height, log_volume))
