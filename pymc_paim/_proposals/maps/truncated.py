"""This layer whitens a Gaussian in the untransformed parameters, truncated at their bounds.

A logit or a logarithm bends a ridge that is straight in those parameters. This layer undoes the
transform, and takes the parameters one after another to normal quantiles of truncated normals, as
the Geweke-Hajivassiliou-Keane simulator does (Geweke 1991).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtri_exp

from pymc_paim._proposals.maps.layer import Bijection

# Beyond this logit, or this far under the origin's logarithm, rounding at the bound would spoil the
# density. So the map has no points there, and a draw that lands there is made infinite.
REACH = 22.0
# The map likewise has no points beyond this many standard deviations from a normal's mean.
FARTHEST = 1e4


@dataclass(frozen=True, eq=False)
class Bounds:
    """Converts between ``d`` unconstrained coordinates and their bounded parameters, up to units.

    Attributes
    ----------
    lower, upper : ndarray, shape (d,)
        0 and 1 for a logit, 0 and infinity for a logarithm, and both infinite for any other.
    """

    lower: np.ndarray
    upper: np.ndarray

    def constrain(self, points: np.ndarray) -> np.ndarray:
        """The parameters at ``(..., d)`` points."""
        inside = np.where(self.upper == 1, expit(points), np.exp(points))
        return np.where(self.lower == 0, inside, points)

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        """Undo `constrain`. A value beyond a bound becomes NaN."""
        inside = np.where(self.upper == 1, logit(values), np.log(values))
        return np.where(self.lower == 0, inside, values)

    def log_slopes(self, points: np.ndarray) -> np.ndarray:
        """The logs of the derivatives of `constrain` at ``(..., d)`` points."""
        inside = np.where(self.upper == 1, 2 * log_expit(points) - points, points)
        return np.where(self.lower == 0, inside, 0.0)


@dataclass(frozen=True, eq=False)
class Truncated(Bijection):
    """Given the earlier ones, each of ``d`` parameters is a normal that is cut off at its bounds.

    Attributes
    ----------
    bounds : Bounds
    order : ndarray of int, shape (d,)
    origin : ndarray, shape (d,)
        A value of the parameters, from which the slopes are measured.
    means, widths : ndarray, shape (d,)
        Each normal's mean and scale before truncation, with the earlier parameters at the origin.
    slopes : ndarray, shape (d, d)
        The derivative of the row's mean with respect to the column's parameter.
    """

    bounds: Bounds
    order: np.ndarray
    origin: np.ndarray
    means: np.ndarray
    widths: np.ndarray
    slopes: np.ndarray

    @np.errstate(all="ignore")
    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        values, y = self.bounds.constrain(x.T).T, np.empty(x.shape)
        log_stretch += sum(self.bounds.log_slopes(x.T).T)
        for place, axis in enumerate(self.order):
            means, low, high = self._section(place, values)
            own, total = (values[axis] - means) / self.widths[axis], _log_mass(low, high)
            below, above = _log_mass(low, own), _log_mass(own, high)
            y[axis] = np.copysign(ndtri_exp(np.minimum(below, above) - total), below - above)
            y[axis, np.abs(own) > FARTHEST] = np.nan
            log_stretch += (y[axis] ** 2 - own**2) / 2 - total - np.log(self.widths[axis])
        beyond = self._is_beyond(x) | ~np.isfinite(y).all(axis=0)
        y[:, beyond], log_stretch[beyond] = 0.0, -np.inf
        return y

    @np.errstate(all="ignore")
    def inverse(self, y: np.ndarray) -> np.ndarray:
        values = np.empty(y.shape)
        for place, axis in enumerate(self.order):
            means, low, high = self._section(place, values)
            total = _log_mass(low, high)
            # The normal's mass on either side of the value. Only the smaller one is precise.
            below = np.logaddexp(log_ndtr(low), total + log_ndtr(y[axis]))
            above = np.logaddexp(log_ndtr(-high), total + log_ndtr(-y[axis]))
            own = np.copysign(ndtri_exp(np.minimum(below, above)), below - above)
            values[axis] = np.where(np.abs(own) < FARTHEST, means + self.widths[axis] * own, np.nan)
        x = np.ascontiguousarray(self.bounds.unconstrain(values.T).T)
        x[:, self._is_beyond(x)] = np.inf
        return x

    def _section(self, place: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """The conditional means of the parameter at ``place``, and its standardised bounds."""
        axis = self.order[place]
        means = np.full(values.shape[1], self.means[axis])
        for earlier in self.order[:place]:
            means += self.slopes[axis, earlier] * (values[earlier] - self.origin[earlier])
        ends = self.bounds.lower[axis], self.bounds.upper[axis]
        return means, *((end - means) / self.widths[axis] for end in ends)

    def _is_beyond(self, x: np.ndarray) -> np.ndarray:
        """Which of ``(d, n)`` points are too near to a bound."""
        lower, upper = self.bounds.lower[:, None] == 0, self.bounds.upper[:, None] == 1
        least = np.where(upper, 0, np.log(self.origin[:, None])) - REACH
        return (np.isnan(x) | (lower & (x < least)) | (upper & (x > REACH))).any(axis=0)


def _log_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The log of a standard normal's mass between two ends, precise in either tail."""
    larger, smaller = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    return larger + np.log(-np.expm1(smaller - larger))
