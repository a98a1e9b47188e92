"""Find the *images* of known peaks: further modes that a symmetry implies.

An image is a peak with exchangeable coordinates permuted, as in label switching (see `swaps`), or
the part of a peak that wraps round the bounds of an angle (see `seams`).
"""

import numpy as np

from pymc_paim._engine.modes import seams, swaps
from pymc_paim._engine.modes.peaks import HEAVY, Peak
from pymc_paim._engine.modes.search import IDLE_PART, PROMPTED_PART, Search
from pymc_paim._engine.tasks import Evaluated, Task, together

# Peaks whose heights are this close may be images of one another.
TWIN_HEIGHTS = 0.1
# Where a symmetry is only approximate, climbs start from at most this many images of each peak.
MOST_NEAR_IMAGES = 4


class Images:
    """The images of a search's peaks.

    Attributes
    ----------
    periodic : ndarray of bool, shape (d,)
        The coordinates that have proved to be angles.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self.periodic = np.zeros(search.space.dimension, bool)
        self._generators: list[np.ndarray] = []
        self._tested_at = -np.inf
        self._matched: set[Peak] = set()
        self._swapped: set[Peak] = set()
        self._wrapped: set[Peak] = set()

    def visit(self, everywhere: bool) -> Task[None]:
        """Find the best peak's images or, with ``everywhere``, those of every heavy peak."""
        search, peaks = self._search, self._search.peaks
        orders = []
        # A symmetry shows only once its component has weight, so test again at each better peak.
        if peaks.best.smooth and peaks.best.log_mass > self._tested_at + HEAVY:
            self._tested_at, orders = peaks.best.log_mass, self._suggestions()
            yield from self._find_angles()
        yield from self._find_symmetries(orders)
        while self.periodic.any() and not search.is_crowded:
            chosen = peaks.within(HEAVY) if everywhere else [peaks.best]
            if not (new := [peak for peak in chosen if peak not in self._wrapped]):
                break
            yield from self._cross_seams(new)
        while everywhere and len(peaks.notable) > 1 and not search.is_crowded:
            new = [peak for peak in peaks.notable if peak not in self._swapped]
            if not (yield from self._climb_near_images(new)):
                break
            yield from self._find_symmetries([])

    def _suggestions(self) -> list[np.ndarray]:
        space = self._search.space
        orders = swaps.suggest_swaps(space.names)
        scalars = [variable.item() for variable in space.variables or [] if variable.size == 1]
        orders += swaps.suggest_pairs(scalars, self._search.bulk)
        if self._search.ends > 1:
            for variable in space.variables or [np.arange(space.dimension)]:
                if variable.ndim == 1:
                    orders += swaps.suggest_within(variable, space.dimension)
        return orders

    def _find_symmetries(self, orders: list[np.ndarray]) -> Task[None]:
        """Test ``orders``, and the permutations that map the best peak to equally high ones."""
        search, peaks = self._search, self._search.peaks
        best = peaks.best
        for peak in peaks.within(HEAVY):
            is_twin = abs(peak.height - best.height) < TWIN_HEIGHTS + peak.noise.margin
            if is_twin and peak.smooth and peak is not best and peak not in self._matched:
                orders = [*orders, swaps.match(best, peak, search.bulk)]
                self._matched.add(peak)
        orders = self._untried(orders)
        if orders and search.affords(len(orders), IDLE_PART):
            exact = yield from swaps.verify(search.warmup.rng, best, orders, search.bulk)
            if exact:
                self._generators += exact
                peaks.adopt(swaps.generate(self._generators))

    def _untried(self, orders: list[np.ndarray]) -> list[np.ndarray]:
        known = {order.tobytes() for order in self._search.peaks.symmetries}
        return [order for order in orders if order.tobytes() not in known]

    def _climb_near_images(self, peaks: list[Peak]) -> Task[bool]:
        """Climb from swaps of nearly exchangeable labels, as with unequal priors or a simplex."""
        search = self._search
        orders = self._untried(swaps.suggest_swaps(search.space.names, partly=False))
        is_first = not self._swapped
        self._swapped.update(peaks)
        if len(orders) > 2 * MOST_NEAR_IMAGES:  # too many to be labels, so try only one peak
            peaks = peaks[: int(is_first)]
        images = [swaps.permute(peak.centre, orders, search.bulk) for peak in peaks]
        counts = [min(len(points), MOST_NEAR_IMAGES) for points in images]
        if not (any(counts) and search.affords(sum(counts) * search.climb_calls, IDLE_PART)):
            return False
        found = yield from together([_highest(points, MOST_NEAR_IMAGES) for points in images])
        return (yield from self._climb(found, peaks, IDLE_PART))

    def _find_angles(self) -> Task[None]:
        search = self._search
        if search.space.boxed is not None:
            unsure = search.space.boxed & ~self.periodic
            if unsure.any() and search.affords(len(seams.SEAM) * unsure.sum(), IDLE_PART):
                self.periodic |= yield from seams.find_periodic(search.peaks.best.centre, unsure)

    def _cross_seams(self, peaks: list[Peak]) -> Task[None]:
        self._wrapped.update(peaks)
        rng = self._search.warmup.rng
        found = yield from together([seams.across_seams(rng, p, self.periodic) for p in peaks])
        yield from self._climb(found, peaks, PROMPTED_PART)

    def _climb(self, images: list[Evaluated], peaks: list[Peak], part: float) -> Task[bool]:
        """Climb from the images of each peak, with that peak's shape as the first basis."""
        search, starts = self._search, Evaluated.join(images)
        bases = np.repeat(
            [search.basis_from(peak) for peak in peaks], list(map(len, images)), axis=0
        )
        fresh = ~search.is_known(starts.points, starts.log_density)
        if not (fresh.any() and search.affords(fresh.sum() * search.climb_calls, part)):
            return False
        return (yield from search.climb_from(starts[fresh], bases[fresh]))


def _highest(points: np.ndarray, count: int) -> Task[Evaluated]:
    tried = yield points
    return tried[np.argsort(-tried.log_density, kind="stable")[:count]]
