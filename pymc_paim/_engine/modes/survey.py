"""Find *strays*: scattered points that seem to lie outside the basins of all known peaks.

Far from a narrow mode, its basin is as low as everything else, so height cannot reveal it. A
*nudge*, a short step towards a known peak, can. On that peak's flank it closes about the same
fraction of the gap in log density everywhere; in another basin it loses height, or gains far more.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, log_expit, logit

from pymc_paim._engine.modes.peaks import Peak, distances
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Task

# A nudge covers this fraction of the way from a point to a peak.
NUDGE = 0.02
# This fraction of the scattered points is nudged.
NUDGED = 0.3
# On a Gaussian peak, a short nudge has this slope (see `Survey.slopes`).
GAUSSIAN_SLOPE = 2.0
# With noise, a nudge is lengthened until its expected gain is this many noise margins.
CLEAR_MARGINS = 8
# A nudge covers at most this fraction of the way, or it would leave the basin that it tests.
LONGEST_NUDGE = 0.25
# A slope is odd, and marks a possible stray, if it is this far from the median slope.
ODD = 0.15
# This is added to the slopes' spread when odd ones are ranked, as slopes always vary a little.
LEAST_SPREAD = 0.03
# For each stray that is wanted, this many odd points are nudged towards further peaks.
SHORTLIST = 6
# Odd points are nudged towards at most this many further peaks.
MOST_CHANCES = 3
# A nudge that loses height ranks this many spreads higher, as it is telling however slopes vary.
LOSS_ODDITY = 3.0


@dataclass(eq=False)
class Survey:
    """What is known of ``n`` scattered points.

    Attributes
    ----------
    slopes : ndarray, shape (n,)
        The fraction of the gap in height that a nudge closed, over the fraction of the way it went.
        The one nearest `GAUSSIAN_SLOPE` is kept. NaN if never nudged, or already climbed from.
    compared : dict of ndarray of bool, shape (n,)
        For each peak, the points that have been nudged towards it.
    """

    slopes: np.ndarray
    compared: dict[Peak, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, n: int) -> "Survey":
        return cls(np.full(n, np.nan))

    @property
    def cost(self) -> int:
        """About the calls that `find_strays` will make."""
        return 0 if self.compared else int(NUDGED * len(self.slopes))

    def find_strays(
        self, found: Evaluated, peaks: list[Peak], space: Space, size: int
    ) -> Task[np.ndarray]:
        """Up to ``size`` rows of ``found`` that seem to lie in other basins, each only once."""
        view, first = _View(found, peaks, space), not self.compared
        for peak in peaks:
            self.compared.setdefault(peak, np.zeros(len(found), bool))
        # Another basin can only raise a point above what the known peaks predict.
        top = view.peak_heights.max()
        raised = np.argsort((top - view.heights + 1) / (top - view.expected.max(axis=1) + 1))
        if first:
            yield from self._nudge(view, raised[: int(NUDGED * len(found)) + 1])
        # Odd points get further chances against other peaks.
        for _ in range(min(MOST_CHANCES, len(peaks) - 1)):
            yield from self._nudge(view, self._oddest(SHORTLIST * size))
        # If other basins hold most of the nudged points, their slope is the usual one. So the most
        # raised point is taken too, unless it lies on a Gaussian flank.
        raised = raised[np.isfinite(self.slopes[raised])][:1]
        yield from self._nudge(view, raised)
        raised = raised[np.abs(self.slopes[raised] - GAUSSIAN_SLOPE) > ODD]
        rows = np.union1d(raised, self._oddest(size - len(raised)))
        self.slopes[rows] = np.nan
        return rows

    def _oddest(self, size: int) -> np.ndarray:
        rows = np.flatnonzero(np.isfinite(self.slopes))
        if not len(rows):
            return rows
        low, usual, high = np.quantile(self.slopes[rows], [0.1, 0.5, 0.9])
        gaps = self.slopes[rows] - usual
        oddity = np.abs(gaps) / (LEAST_SPREAD + np.where(gaps < 0, usual - low, high - usual))
        oddity[self.slopes[rows] < 0] += LOSS_ODDITY
        order = np.argsort(-oddity, kind="stable")[:size]
        return rows[order[np.abs(gaps[order]) > ODD]]

    def _nudge(self, view: "_View", rows: np.ndarray) -> Task[None]:
        """Nudge points towards the likeliest peak that they have not been compared with."""
        gaps = view.peak_heights - view.heights[rows, None]
        compared = np.column_stack([self.compared[peak][rows] for peak in view.peaks])
        margins = np.array([peak.noise.margin for peak in view.peaks])
        too_near = gaps < 1 + CLEAR_MARGINS * margins / 2
        expected = np.where(compared | too_near, -np.inf, view.expected[rows])
        possible = expected.max(axis=1) > -np.inf
        rows, chosen = rows[possible], expected.argmax(axis=1)[possible]
        for k in np.unique(chosen):
            self.compared[view.peaks[k]][rows[chosen == k]] = True

        places, gaps = view.places[rows], view.peak_heights[chosen] - view.heights[rows]
        clear = CLEAR_MARGINS * margins[chosen] / (GAUSSIAN_SLOPE * gaps)
        nudges = np.clip(clear, NUDGE, LONGEST_NUDGE)
        points = places + nudges[:, None] * (view.peak_places[chosen] - places) * ~view.integer
        points[:, view.boxed] = logit(points[:, view.boxed])
        gains = view.unbox(points, (yield points).log_density)[1] - view.heights[rows]
        # A Gaussian flank flattens on the way, which a longer nudge must allow for.
        new = gains / (nudges * gaps) + (nudges - NUDGE)
        old = self.slopes[rows]
        worse = abs(new - GAUSSIAN_SLOPE) > abs(old - GAUSSIAN_SLOPE)
        self.slopes[rows] = np.where(np.isfinite(new) & ~worse, new, old)


class _View:
    """Points and peaks with their logits undone, because a logit bends every flank near a bound.

    ``expected`` ``(n, p)`` is the height that each peak's Gaussian shape predicts at each point.
    """

    def __init__(self, found: Evaluated, peaks: list[Peak], space: Space) -> None:
        self.peaks, self.integer = peaks, space.integer
        self.boxed = np.zeros(space.dimension, bool) if space.boxed is None else space.boxed
        self.places, self.heights = self.unbox(found.points, found.log_density)
        self.peak_places, self.peak_heights = self.unbox(
            np.array([peak.centre for peak in peaks]), np.array([peak.height for peak in peaks])
        )
        stretches = np.where(self.boxed, self.peak_places * (1 - self.peak_places), 1.0)
        unboxed = [
            replace(peak, centre=place, columns=stretch[:, None] * peak.columns)
            for peak, place, stretch in zip(
                peaks, self.peak_places, stretches + 1e-100, strict=True
            )
        ]
        expected = self.peak_heights - distances(unboxed, self.places) / 2
        self.expected = np.where(np.isfinite(expected), expected, -np.inf)

    def unbox(self, points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits, places = points[:, self.boxed], points.copy()
        places[:, self.boxed] = expit(logits)
        return places, heights - (2 * log_expit(logits) - logits).sum(axis=1)
