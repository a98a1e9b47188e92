"""This layer straightens a ridge, modelled as a *tube* of Gaussian cross-sections along an axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from pymc_paim._proposals.maps.layer import Bijection

# The marginal density along the ridge is tabulated at this many places for each cross-section.
REFINEMENT = 4
# Each piece of that table, and each tail beyond it, gets at least this mass.
LEAST_MASS = 1e-6


def section_of(centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """A Gaussian as a row of `Tube.sections`, from its ``(m,)`` centre and lower ``(m, m)`` factor.

    Unlike a factor's entries, such rows can be interpolated however thin the Gaussian is.
    """
    widths = np.diagonal(factor)
    slopes = (widths[:, None] * _invert(factor))[np.tril_indices(len(centre), -1)]
    return np.concatenate([centre, np.log(widths), slopes])


def gaussian_of(section: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Undo `section_of`."""
    unit = np.eye(m)
    unit[np.tril_indices(m, -1)] = section[2 * m :]
    return section[:m], _invert(unit) * np.exp(section[m : 2 * m])


@dataclass(frozen=True, eq=False)
class Tube(Bijection):
    """Takes one coordinate to its normal quantile, and whitens the ``m`` others given it.

    Attributes
    ----------
    axis : int
    places : ndarray, shape (k,)
        Rising values of that coordinate.
    sections : ndarray, shape (k, m (m + 3) / 2)
        At each place: the other coordinates' means, their log standard deviations given the earlier
        ones, and minus their regression slopes on those. A cubic spline interpolates the rows.
    grid, quantiles : ndarray, shape (g,)
        Rising values of the coordinate and their images. Straight lines join and extend them.
    """

    axis: int
    places: np.ndarray
    sections: np.ndarray
    grid: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def through(
        cls, axis: int, places: np.ndarray, sections: np.ndarray, log_masses: np.ndarray
    ) -> "Tube":
        """Build a tube through ``k`` cross-sections, whose log masses are ``log_masses``."""
        steps = np.arange(len(places))
        fine = np.linspace(0, steps[-1], REFINEMENT * steps[-1] + 1)
        grid, heights = np.interp(fine, steps, places), np.interp(fine, steps, log_masses)
        masses = np.diff(grid) * np.exp((heights[1:] + heights[:-1]) / 2 - heights.max())
        masses = masses / masses.sum() + LEAST_MASS
        ends = np.cumsum(np.append(LEAST_MASS, masses))
        return cls(axis, places, sections, grid, ndtri(ends / (ends[-1] + LEAST_MASS)))

    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        y, (others, centres, log_widths, slopes) = x.copy(), self._at(x[self.axis], len(x))
        offsets = x[others] - centres
        residuals = offsets.copy()
        for row, column, slope in zip(*np.tril_indices(len(others), -1), slopes, strict=True):
            residuals[row] += slope * offsets[column]
        y[others] = residuals * np.exp(-log_widths)
        y[self.axis], rates = _join(x[self.axis], self.grid, self.quantiles)
        log_stretch += np.log(rates) - sum(log_widths)
        return y

    def inverse(self, y: np.ndarray) -> np.ndarray:
        x = y.copy()
        x[self.axis] = _join(y[self.axis], self.quantiles, self.grid)[0]
        others, centres, log_widths, slopes = self._at(x[self.axis], len(x))
        offsets = y[others] * np.exp(log_widths)
        for row, column, slope in zip(*np.tril_indices(len(others), -1), slopes, strict=True):
            offsets[row] -= slope * offsets[column]
        x[others] = centres + offsets
        return x

    def _at(self, places: np.ndarray, d: int) -> tuple[np.ndarray, ...]:
        """The other axes, and the three parts of the sections at ``(n,)`` places, as columns."""
        sections = self._spline(np.clip(places, *self.places[[0, -1]])).T
        return np.delete(np.arange(d), self.axis), *np.split(sections, [d - 1, 2 * d - 2])

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.places, self.sections)


def _join(at: np.ndarray, knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and slope at ``(n,)`` places of the linear interpolant through ``(g,)`` knots."""
    pieces = np.searchsorted(knots[1:-1], at)
    slopes = (np.diff(values) / np.diff(knots))[pieces]
    return values[pieces] + slopes * (at - knots[pieces]), slopes


def _invert(lower: np.ndarray) -> np.ndarray:
    return solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)
