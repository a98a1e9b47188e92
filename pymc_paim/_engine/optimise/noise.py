"""Measure the noise in a log likelihood: rounding, a solver's tolerance, or a random estimate.

High-order differences along a line cancel a smooth function and leave its noise, as in Moré and
Wild (2011), "Estimating computational noise". Their median is used here, so that a wall, a kink or
a single step does not count. Noise is *fresh* if the same point gives another value at each call.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.constants import golden_ratio
from scipy.special import ndtri

from pymc_paim._engine.tasks import COMPUTED, Task

# Noise with a standard deviation below this upsets none of the search's finite differences.
NEGLIGIBLE = 1e-3
# Fresh noise with a standard deviation above this biases a method that takes it for exact values.
NOTICEABLE = 0.03
# Noise above this standard deviation spoils importance weights, whether or not it is fresh. If the
# variation is smooth on a fine scale, it is taken for local maxima that the search must resolve.
LOUD = 0.7
# Two values may differ by this many standard deviations by chance, as one is often a maximum.
MARGIN_SDS = 6.0
# A second difference has a 20% error if its squared span is this many times the noise's deviation.
SPAN_SDS = 12.0
# The line extends until the log density has curved by this much, which is more than any ripple.
BEND = 1.5
# The line is lengthened by at most this factor at a time.
MOST_GROWTH = 4.0
# The line is lengthened at most this many times, enough to undo any collapse of a climber's basis.
MOST_LENGTHENINGS = 30
# The differences have this order, so halving the spacing divides a smooth function's by 64.
ORDER = 6
# The line has these numbers of points in successive stages. A smooth peak needs only 9 or 18, and
# 72 give an estimate that is good to about 25%.
POINTS = 9, 18, 36, 72
# If halving the spacing divides the differences by more than this, the function counts as smooth.
STEADY = 8.0
# Differences below this fraction of the range of a line's values may be rounding at its far ends.
ROUNDING_PART = 1e-9
# The standard deviation at one point is estimated from this many calls.
REPEATS = 16
# Over this fraction of the line, only noise changes the density: no resolvable peak is so narrow.
HAIR = 1e-7
# Two levels of noise within this factor call for the same finite differences.
ALIKE = 3.0


@dataclass(frozen=True)
class Noise:
    """The noise near the best point of a search.

    Attributes
    ----------
    sd : float
        Its standard deviation, or 0 if it is negligible.
    is_random : bool
        Whether the likelihood is best treated as a random estimate.
    """

    sd: float = 0.0
    is_random: bool = False

    @property
    def margin(self) -> float:
        """The largest difference of two log densities that may be noise alone."""
        return MARGIN_SDS * self.sd

    @property
    def span(self) -> float:
        """The shortest span, in a peak's standard deviations, that resolves its curvature."""
        return float(np.sqrt(SPAN_SDS * self.sd))

    def is_like(self, other: "Noise") -> bool:
        """Whether the two levels of noise are close enough for the same finite differences."""
        return max(self.sd, other.sd) <= ALIKE * min(self.sd, other.sd) + NEGLIGIBLE


SILENCE = Noise()


def measure_noise(
    point: np.ndarray, height: float, widths: np.ndarray, longest: np.ndarray
) -> Task[Noise]:
    """The noise round a ``(d,)`` point, whose log density is ``height``.

    The ``(d,)`` widths guess each coordinate's standard deviation given the others. They may be far
    too short, and are 0 for coordinates that must not move. No move exceeds ``longest`` ``(d,)``.
    """
    lengths = yield from _reach(point, height, widths, longest)
    # Mixed signs keep the line off any ridge, and its length is that of one axis's move.
    reach = lengths * np.sign(_uneven(len(point))) / np.sqrt(np.count_nonzero(widths))
    sd = yield from _noise_along(point, reach)
    if not sd:
        return SILENCE
    if (fresh := (yield from measure_fresh_noise(point))).is_random:
        return Noise(max(sd, fresh.sd), is_random=True)
    if sd < LOUD:
        return Noise(sd)
    close = yield from _spread(point + HAIR * np.outer(_uneven(REPEATS), reach))
    return Noise(sd, is_random=True) if close > sd / STEADY else SILENCE


def measure_fresh_noise(point: np.ndarray) -> Task[Noise]:
    """The noise that gives a ``(d,)`` point another value at each call."""
    if not (yield from _spread(np.tile(point, (2, 1)))):
        return SILENCE
    sd = yield from _spread(np.tile(point, (REPEATS, 1)))
    return Noise(sd, is_random=sd > NOTICEABLE)


def _spread(points: np.ndarray) -> Task[float]:
    """The standard deviation of the finite log likelihoods at ``(n, d)`` points."""
    tried = yield points
    values = tried.log_likelihood[(tried.status == COMPUTED) & (tried.log_likelihood > -np.inf)]
    return float(np.std(values - values[0], ddof=1)) if len(values) > 1 else 0.0


def _reach(
    point: np.ndarray, height: float, widths: np.ndarray, longest: np.ndarray
) -> Task[np.ndarray]:
    """For each axis, a distance over which the density bends clearly, or the longest allowed."""
    lengths, axes = np.minimum(2 * widths, longest), np.flatnonzero(widths)
    for _ in range(MOST_LENGTHENINGS):
        moves = np.diag(lengths)[axes]
        sides = (yield point + np.vstack([moves, -moves])).log_density.reshape(2, -1)
        bends = np.abs((sides - height).mean(axis=0))
        short = (bends < BEND) & (lengths < longest)[axes]
        axes, growth = axes[short], np.minimum(np.sqrt(2 * BEND / bends[short]), MOST_GROWTH)
        if not len(axes):
            break
        lengths[axes] = np.minimum(lengths[axes] * growth, longest[axes])
    return lengths


def _noise_along(point: np.ndarray, reach: np.ndarray) -> Task[float]:
    """The noise between ``point - reach`` and ``point + reach``, from ever more points."""
    places, values = _uneven(POINTS[-1]), np.empty(0)
    coarse = sd = np.inf
    for count in POINTS:
        tried = yield point + np.outer(places[len(values) : count], reach)
        values = np.append(values, tried.log_likelihood)
        sizes = _differences(places[:count], values)
        coarse, sd = sd, float(np.median(sizes) / ndtri(0.75)) if len(sizes) else np.inf
        # The first few differences overlap, so their median is too often small by chance.
        if sd < NEGLIGIBLE and (count > POINTS[0] or sizes.max() < NEGLIGIBLE):
            return 0.0
    # A line that leaves the peak far behind shows only the rounding of the huge values out there.
    depth = np.ptp(values[np.isfinite(values)]) if len(sizes) else 0.0
    return sd if max(coarse / STEADY, ROUNDING_PART * depth) < sd < np.inf else 0.0


def _uneven(count: int) -> np.ndarray:
    """Low-discrepancy numbers between -1 and 1, which cannot alias with a periodic ripple."""
    return 2 * (np.arange(1, count + 1) * golden_ratio % 1) - 1


def _differences(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The absolute high-order differences of ``(n,)`` values, omitting any that meet a wall."""
    windows = sliding_window_view(np.argsort(places), ORDER + 1)
    gaps = places[windows, None] - places[windows][:, None, :]
    # The weights of a divided difference, scaled so that it varies as much as one value does.
    weights = 1 / (gaps + np.eye(ORDER + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    differences = (weights * (values[windows] - values[windows[:, :1]])).sum(axis=1)
    return np.abs(differences[np.isfinite(differences)])
