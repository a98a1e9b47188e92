"""Find the *images* of known peaks: further modes that a symmetry implies.

An image is a peak with exchangeable coordinates permuted, as in label switching (see `swaps`), or
the part of a peak that wraps round the bounds of an angle (see `seams`).
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.modes import seams, swaps
from pymc_paim._engine.modes.climbing import climb_from
from pymc_paim._engine.modes.peaks import HEAVY, Peak
from pymc_paim._engine.modes.search import IDLE_PART, PROMPTED_PART, Search
from pymc_paim._engine.tasks import Evaluated, Task, together

# Peaks whose heights are this close may be images of one another.
TWIN_HEIGHTS = 0.1
# Where a symmetry is only approximate, climbs start from at most this many images of each peak.
MOST_NEAR_IMAGES = 4
# A peak with signs changed is climbed from if its log density is within this of the peak's own.
MIRROR_MARGIN = 5.0


class Images:
    """The stages that find images, with their memory of which peaks they have dealt with."""

    def __init__(self) -> None:
        self._generators: list[np.ndarray] = []
        self._tested_at = -np.inf
        self._matched: set[Peak] = set()
        self._swapped: set[Peak] = set()
        self._wrapped: set[Peak] = set()

    def of_best(self, search: Search) -> Task[Search]:
        """Test for symmetries and angles, and find the best peak's images."""
        search = yield from self._test(search)
        return (yield from self._cross_seams(search, everywhere=False))

    def of_all(self, search: Search) -> Task[Search]:
        """Test for symmetries and angles, and find the images of every heavy peak."""
        search = yield from self._test(search)
        search = yield from self._cross_seams(search, everywhere=True)
        while len(search.peaks.notable) > 1 and not search.is_crowded:
            news = search.last_news
            search = yield from self._climb_near_images(search)
            if search.last_news == news:
                break
            search = yield from self._find_symmetries(search, [])
        return search

    def _test(self, search: Search) -> Task[Search]:
        best, orders = search.peaks.best, []
        # A symmetry shows only once its component has weight, so test again at each better peak.
        if best.smooth and best.log_mass > self._tested_at + HEAVY:
            self._tested_at, orders = best.log_mass, _suggestions(search)
            search = yield from _find_angles(search)
        return (yield from self._find_symmetries(search, orders))

    def _find_symmetries(self, search: Search, orders: list[np.ndarray]) -> Task[Search]:
        """Test ``orders``, and the permutations that map the best peak to equally high ones."""
        best = search.peaks.best
        for peak in search.peaks.within(HEAVY):
            is_twin = abs(peak.height - best.height) < TWIN_HEIGHTS + peak.noise.margin
            if is_twin and peak.smooth and peak is not best and peak not in self._matched:
                orders = [*orders, swaps.match(best, peak, search.bulk)]
                self._matched.add(peak)
        if not (orders := _untried(search, orders)):
            return search
        if not search.affords(len(orders), IDLE_PART):
            return search.curtailed(IDLE_PART)
        if not (exact := (yield from swaps.verify(search.rng, best, orders, search.bulk))):
            return search
        self._generators += exact
        return replace(search, peaks=search.peaks.under(swaps.generate(self._generators)))

    def _climb_near_images(self, search: Search) -> Task[Search]:
        """Climb from swaps of nearly exchangeable labels, as with unequal priors or a simplex."""
        orders = _untried(search, swaps.suggest_swaps(search.space.names, partly=False))
        peaks = [peak for peak in search.peaks.notable if peak not in self._swapped]
        is_first = not self._swapped
        self._swapped.update(peaks)
        if len(orders) > 2 * MOST_NEAR_IMAGES:  # too many to be labels, so try only one peak
            peaks = peaks[: int(is_first)]
        images = [swaps.permute(peak.centre, orders, search.bulk) for peak in peaks]
        if not (count := sum(min(len(points), MOST_NEAR_IMAGES) for points in images)):
            return search
        if not search.affords(count * search.climb_calls, IDLE_PART):
            return search.curtailed(IDLE_PART)
        found = yield from together([_highest(points, MOST_NEAR_IMAGES) for points in images])
        return (yield from _climb(search, found, peaks, IDLE_PART))

    def _cross_seams(self, search: Search, everywhere: bool) -> Task[Search]:
        while search.periodic.any() and not search.is_crowded:
            chosen = search.peaks.within(HEAVY) if everywhere else [search.peaks.best]
            if not (new := [peak for peak in chosen if peak not in self._wrapped]):
                break
            self._wrapped.update(new)
            tasks = [seams.across_seams(search.rng, peak, search.periodic) for peak in new]
            search = yield from _climb(search, (yield from together(tasks)), new, PROMPTED_PART)
        return search


def change_signs(search: Search) -> Task[Search]:
    """Try the best peak with each sign changed, and with all, if a budget allows few climbs.

    A parameter that enters squared has two equal modes, and this finds the other for one call.
    """
    peak, (low, high) = search.peaks.best, search.bulk.quantiles[[0, -1]]
    free = ~search.held & (low < -peak.centre) & (-peak.centre < high)
    if not (search.limited and free.any()):
        return search
    flips = np.unique(np.vstack([np.diag(free)[free], free]), axis=0)
    tried = yield np.where(flips, -peak.centre, peak.centre)
    starts = tried[tried.log_density > peak.height - MIRROR_MARGIN]
    return (yield from _climb(search, [starts], [peak], PROMPTED_PART))


def _suggestions(search: Search) -> list[np.ndarray]:
    space = search.space
    orders = swaps.suggest_swaps(space.names)
    scalars = [variable.item() for variable in space.variables or [] if variable.size == 1]
    orders += swaps.suggest_pairs(scalars, search.bulk)
    if search.ends > 1:
        for variable in space.variables or [np.arange(space.dimension)]:
            if variable.ndim == 1:
                orders += swaps.suggest_within(variable, space.dimension)
    return orders


def _untried(search: Search, orders: list[np.ndarray]) -> list[np.ndarray]:
    known = {order.tobytes() for order in search.peaks.symmetries}
    return [order for order in orders if order.tobytes() not in known]


def _find_angles(search: Search) -> Task[Search]:
    if search.space.boxed is None or not (unsure := search.space.boxed & ~search.periodic).any():
        return search
    if not search.affords(len(seams.SEAM) * unsure.sum(), IDLE_PART):
        return search.curtailed(IDLE_PART)
    periodic = yield from seams.find_periodic(search.peaks.best.centre, unsure)
    return replace(search, periodic=search.periodic | periodic)


def _climb(search: Search, images: list[Evaluated], peaks: list[Peak], part: float) -> Task[Search]:
    """Climb from the images of each peak, with that peak's shape as the first basis."""
    starts, counts = Evaluated.join(images), list(map(len, images))
    bases = np.repeat([search.basis_from(peak) for peak in peaks], counts, axis=0)
    if not (fresh := ~search.is_known(starts.points, starts.log_density)).any():
        return search
    if not search.affords(fresh.sum() * search.climb_calls, part):
        return search.curtailed(part)
    return (yield from climb_from(search, starts[fresh], bases[fresh]))


def _highest(points: np.ndarray, count: int) -> Task[Evaluated]:
    tried = yield points
    return tried[np.argsort(-tried.log_density, kind="stable")[:count]]
