"""Keep the distinct local maxima, or *peaks*, each with its Laplace approximation.

A peak's *mass* is the Laplace estimate, and *heavier* means with more mass. A peak is *smooth* if a
climber converged on it, *heavy* if it has at least 1% of the best peak's mass, and *notable* if it
is both, which is a reason to look for more. A bent peak needs more mass to be notable.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from pymc_paim._engine.optimise.bulk import Bulk
from pymc_paim._engine.optimise.climb import ABANDONED, ARRIVED, MARGIN, NARROWED, Summits
from pymc_paim._engine.optimise.curvature import cost, is_bent, measure
from pymc_paim._engine.optimise.noise import SILENCE, Noise
from pymc_paim._engine.tasks import Task, together
from pymc_paim._proposals.ellipsoid_fit import invert_lower, lower_factor
from pymc_paim._proposals.kernels import squared_distances

# A peak is heavy if its log mass is within this of the best peak's.
HEAVY = np.log(100)
# A bent peak is notable only within this log mass of the best, as a ridge yields many such peaks.
HEAVY_IF_BENT = 1.5
# Two summits may be the same peak if their log densities differ by less than this.
SAME_HEIGHT = 1.5
# Two summits are distinct peaks if the log density between them dips this far below the lower one.
SHALLOWEST_VALLEY = 0.05
# A dip is sought at these fractions of the way, as a periodic density can peak at the midpoint.
BETWEEN = np.array([0.31, 0.57])
# Hessians use central differences if that takes less than this fraction of the remaining calls.
BOTH_SIDES_PART = 0.1
# A point on a peak lies below it by at least this times its squared distance; a Gaussian has 0.5.
FLANK_SLOPE = 0.3


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum, or the place where a climber gave up.

    Attributes
    ----------
    centre : ndarray, shape (d,)
    height : float
    columns : ndarray, shape (d, d)
        A square root of its covariance: the climber's basis, and then a column for each held axis.
    ending : int
        How the climb to it ended.
    bent : bool
        True unless it has been measured, and found to be roughly Gaussian.
    noise : Noise
        The noise in the log density near the peak.
    """

    centre: np.ndarray
    height: float
    columns: np.ndarray
    ending: int
    bent: bool = True
    noise: Noise = SILENCE

    @property
    def smooth(self) -> bool:
        return self.ending == ARRIVED

    @cached_property
    def factor(self) -> np.ndarray:
        return lower_factor(self.columns)

    @cached_property
    def widths(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        return np.linalg.norm(self.factor, axis=1)

    @cached_property
    def whitener(self) -> np.ndarray:
        return invert_lower(self.factor)

    @cached_property
    def log_mass(self) -> float:
        """The Laplace estimate of the peak's log mass."""
        return float(self.height + np.log(np.sqrt(2 * np.pi) * np.diagonal(self.factor)).sum())

    @property
    def is_usable(self) -> bool:
        """Whether the covariance and its inverse can be computed without overflow."""
        if not (np.isfinite(self.columns).all() and np.isfinite(self.height)):
            return False
        return bool(np.diagonal(self.factor).min() > 1e-150 and np.abs(self.factor).max() < 1e150)


def distances(peaks: list[Peak], points: np.ndarray) -> np.ndarray:
    """Squared distances ``(n, p)`` from ``(n, d)`` points, each in its peak's own widths."""
    if not peaks:
        return np.empty((len(points), 0))
    centres, whiteners = np.array([p.centre for p in peaks]), np.array([p.whitener for p in peaks])
    return squared_distances(np.ascontiguousarray(points), centres, whiteners).T


def lie_on(peaks: list[Peak], points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which of ``n`` points lie on which of ``p`` peaks, shape ``(n, p)``."""
    squares = distances(peaks, points)
    tops = np.array([peak.height + peak.noise.margin for peak in peaks])
    # A point well above the peak's own slope belongs to another peak close by. Nearly all of a
    # Gaussian's mass lies within the second bound.
    return (heights[:, None] < tops + 0.5 - FLANK_SLOPE * squares) & (
        squares < 2 * points.shape[1] + 6
    )


@dataclass(frozen=True, eq=False)
class Peaks:
    """Peaks that are distinct even when exchangeable blocks are swapped.

    Attributes
    ----------
    visits : mapping of Peak to int
        For each peak, in the order found, the climbs that ended on it or on one of its images.
    symmetries : sequence of ndarray of int, shape (d,)
        Permutations of the coordinates that leave the density as it is, without the identity.
    """

    visits: Mapping[Peak, int] = field(default_factory=dict)
    symmetries: Sequence[np.ndarray] = ()
    # This is only a cache, which all versions with the same symmetries share.
    _images: dict[Peak, list[Peak]] = field(default_factory=dict)

    @property
    def found(self) -> list[Peak]:
        return list(self.visits)

    @cached_property
    def best(self) -> Peak:
        """The heaviest smooth peak, or the heaviest of all if no smooth peak matters."""
        heaviest = max(self.found, key=lambda peak: peak.log_mass)
        rivals = [p for p in self.found if p.smooth and p.log_mass > heaviest.log_mass - MARGIN]
        return max(rivals, key=lambda peak: peak.log_mass, default=heaviest)

    def within(self, margin: float) -> list[Peak]:
        """The peaks within ``margin`` of the best log mass, allowing for noise, heaviest first."""
        if not self.visits:
            return []
        least = self.best.log_mass - margin - self.best.noise.margin / 2
        return sorted((p for p in self.found if p.log_mass > least), key=lambda p: -p.log_mass)

    @cached_property
    def notable(self) -> list[Peak]:
        """The smooth peaks that are heavy enough to be a reason to look for more."""
        bent = self.within(HEAVY_IF_BENT)
        return [p for p in self.within(HEAVY) if p.smooth and (not p.bent or p in bent)]

    @property
    def smooth(self) -> list[Peak]:
        """The peaks at which a climber converged, and their images."""
        return [peak for peak in self.originals if peak.smooth]

    @cached_property
    def originals(self) -> dict[Peak, Peak]:
        """Maps each peak to itself, and each image of a peak that matters to that peak."""
        images = {image: peak for peak in self.within(MARGIN) for image in self._images_of(peak)}
        return {peak: peak for peak in self.visits} | images

    def without(self, peaks: list[Peak]) -> "Peaks":
        return replace(self, visits={p: n for p, n in self.visits.items() if p not in peaks})

    def under(self, symmetries: list[np.ndarray]) -> "Peaks":
        """The peaks with new symmetries, where those that prove to be images are joined."""
        joined = Peaks(symmetries=symmetries)
        for peak in self.within(np.inf):
            joined = joined._with(peak, self.visits[peak])
        return joined

    def add(self, summits: Summits, held: np.ndarray, noise: Noise) -> Task["Peaks"]:
        """Count visits to known peaks, and add the new ones with their climbers' rough shapes.

        ``held`` ``(c, d, h)`` completes the summits' bases along the axes that they held.
        """
        peaks = self
        for i in np.argsort(-summits.heights, kind="stable"):
            columns, ending = np.hstack([summits.bases[i], held[i]]), int(summits.endings[i])
            peak = Peak(summits.points[i], float(summits.heights[i]), columns, ending, noise=noise)
            peaks = peaks._with(peak, visits=1)
        return peaks._join_twins(peaks.found[len(self.visits) :])

    def measured(self, new: list[Peak], directions: int, bulk: Bulk, calls: float) -> Task["Peaks"]:
        """Measure the curvature of the new peaks that may matter, in order, as far as calls go."""
        # A climber's own basis gives only a rough volume, hence the wider margin.
        hopeful = self.within(MARGIN + len(bulk.scale))
        new = [peak for peak in new if peak.ending != ABANDONED and peak in hopeful]
        new = new[: int(np.clip(calls / cost(directions), 0, len(new)))]
        both_sides = len(new) * cost(directions, True) < BOTH_SIDES_PART * calls
        measured = yield from together([_measured(p, directions, bulk, both_sides) for p in new])
        peaks = self.without(new)
        for rough, peak in zip(new, measured, strict=True):
            peaks = peaks._with(peak, self.visits[rough])
        return peaks

    def _with(self, peak: Peak, visits: int) -> "Peaks":
        """Add visits to a peak, or to a known one on which it lies."""
        is_under = lie_on(list(self.originals), peak.centre[None], np.array([peak.height]))[0]
        under = compress(self.originals.values(), is_under)
        owner = next((known for known in under if known.smooth or not peak.smooth), peak)
        if owner is peak and not peak.is_usable:
            return self
        return replace(self, visits={**self.visits, owner: self.visits.get(owner, 0) + visits})

    def _images_of(self, peak: Peak) -> list[Peak]:
        if peak not in self._images:
            orders = np.array([np.arange(len(peak.centre)), *self.symmetries])
            # Permutations that differ by one which leaves the peak in place give the same image.
            fixing = orders[
                lie_on([peak], peak.centre[orders], np.full(len(orders), -np.inf))[:, 0]
            ]
            seen, self._images[peak] = {order.tobytes() for order in fixing}, []
            for order in orders:
                if order.tobytes() not in seen:
                    seen.update(same.tobytes() for same in fixing[:, order].copy())
                    image = replace(peak, centre=peak.centre[order], columns=peak.columns[order])
                    self._images[peak].append(image)
        return self._images[peak]

    def _join_twins(self, new: list[Peak]) -> Task["Peaks"]:
        """Merge each new peak into the nearest of similar height, unless a valley separates them.

        Climbers stop a little short, and their rough bases can make one peak look like two.
        """
        everything, originals = list(self.originals), list(self.originals.values())
        heights = np.array([peak.height if peak.smooth else np.nan for peak in everything])
        ranks = np.array([self.found.index(peak) for peak in originals])
        pairs = []
        for peak in new:
            equals = np.abs(heights - peak.height) < SAME_HEIGHT + peak.noise.margin
            equals &= ranks < self.found.index(peak)
            if equals.any():
                gaps = np.where(equals, distances(everything, peak.centre[None])[0], np.inf)
                pairs.append((peak, int(gaps.argmin())))
        if not pairs:
            return self
        lines = [p.centre + BETWEEN[:, None] * (everything[k].centre - p.centre) for p, k in pairs]
        dips = (yield np.concatenate(lines)).log_density.reshape(len(pairs), -1).min(axis=1)
        visits = dict(self.visits)
        for (peak, k), dip in zip(pairs[::-1], dips[::-1], strict=True):
            if dip > min(peak.height, heights[k]) - SHALLOWEST_VALLEY - peak.noise.margin:
                visits[originals[k]] += visits.pop(peak)
        return replace(self, visits=visits)


def _measured(peak: Peak, directions: int, bulk: Bulk, both_sides: bool) -> Task[Peak]:
    basis, held = np.hsplit(peak.columns, [directions])
    centre, height, basis = yield from measure(
        peak.centre, peak.height, basis, bulk.widths(peak.centre), both_sides, peak.noise
    )
    if peak.ending == NARROWED:  # any higher point lies further down the neck
        centre, height = peak.centre, peak.height
    better = replace(peak, centre=centre, height=float(height), columns=np.hstack([basis, held]))
    if not better.is_usable:
        return peak
    if not peak.smooth:
        return better
    bent = yield from is_bent(centre, height, basis, bulk.strides(centre), peak.noise)
    return replace(better, bent=bent)
