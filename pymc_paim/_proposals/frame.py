"""Fit the Gaussian that preconditions local moves, as a mass matrix does.

That Gaussian is a `Frame`. Its covariance is diagonal plus low rank, and it is fitted to points and
their *scores*, which are the gradients of the log density.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.shapes import Ellipsoid

# A direction whose scaled variance is within this factor of 1 is not worth its cost, and is
# dropped.
SMALLEST_STRETCH = 1.1
# Chance alone changes the log of a variance by about this multiple of `sqrt(d / n)`, where the
# scores say nothing about the points.
CHANCE_STRETCH = 1.5
# The ridge added to the covariances is `d / n` to this power. It can fall fast, because a Gaussian
# is known exactly once there are more points than dimensions.
RIDGE_POWER = 4
# The smallest ridge keeps the matrices invertible in double precision.
SMALLEST_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Frame:
    """A Gaussian that is spherical in scaled coordinates, except along ``r`` directions.

    Attributes
    ----------
    centre, scale : ndarray, shape (d,)
    directions : ndarray, shape (d, r)
        Orthonormal, in the scaled coordinates.
    variances : ndarray, shape (r,)
        The variance along each direction.
    """

    centre: np.ndarray
    scale: np.ndarray
    directions: np.ndarray
    variances: np.ndarray

    @classmethod
    def diagonal(cls, centre: np.ndarray, scale: np.ndarray) -> "Frame":
        return cls(centre, scale, np.empty((len(centre), 0)), np.empty(0))

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.variances).sum() / 2)

    @cached_property
    def widths(self) -> np.ndarray:
        """The standard deviation of each coordinate, shape ``(d,)``."""
        return self.scale * np.sqrt(1 + self.directions**2 @ (self.variances - 1))

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """``(n, d)`` points in the coordinates where this is a standard normal."""
        return self._power((points - self.centre) / self.scale, -0.5)

    def offsets(self, white: np.ndarray) -> np.ndarray:
        """The ``(n, d)`` offsets from the centre of points given in whitened coordinates."""
        return self.scale * self._power(white, 0.5)

    def scores(self, white: np.ndarray) -> np.ndarray:
        """Convert ``(n, d)`` gradients or momenta from whitened to original coordinates."""
        return self._power(white, -0.5) / self.scale

    def velocities(self, momenta: np.ndarray) -> np.ndarray:
        """The covariance times each of ``(n, d)`` momenta."""
        return self.scale * self._power(self.scale * momenta, 1.0)

    def ellipsoid(self, dof: float) -> Ellipsoid:
        """A Student-t with this centre and scale."""
        return Ellipsoid(self.centre, lower_factor(self.offsets(np.eye(len(self.scale))).T), dof)

    def refitted(self, points: np.ndarray, scores: np.ndarray, smooth: np.ndarray) -> "Frame":
        """The Gaussian of least Fisher divergence from a sample.

        Its covariance is the geometric mean of the points' covariance and the scores' precision, as
        in nutpie's mass matrix. That is exact for a Gaussian from any ``d + 1`` points, even before
        convergence. A coordinate whose scale the sample cannot tell keeps its present width.

        Parameters
        ----------
        points, scores : ndarray, shape (n, d)
        smooth : ndarray of bool, shape (d,)
            The coordinates that have scores. The others get their own mean and variance.
        """
        mean, spread = points.mean(axis=0), points.std(axis=0)
        scale = np.where(smooth, np.sqrt(spread / scores.std(axis=0)), spread)
        known = np.isfinite(scale) & (scale > 0)
        scale, smooth = np.where(known, scale, self.widths), smooth & known
        pull = np.where(smooth, scores.mean(axis=0), 0.0)
        own, variances = _stretches(
            ((points - mean) / scale)[:, smooth], ((scores - pull) * scale)[:, smooth]
        )
        directions = np.zeros((len(scale), len(variances)))
        directions[smooth] = own
        # A Newton step corrects the mean, but far from a Gaussian it can lead anywhere.
        step = Frame(mean, scale, directions, variances).velocities(pull[None])[0]
        return Frame(mean + np.clip(step, -spread, spread), scale, directions, variances)

    def _power(self, vectors: np.ndarray, power: float) -> np.ndarray:
        if not len(self.variances):
            return vectors
        along = vectors @ self.directions
        return vectors + (along * (self.variances**power - 1)) @ self.directions.T


def _stretches(points: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``(d, r)`` directions and ``(r,)`` variances to centred, scaled points and scores."""
    n, d = points.shape
    if d < 2:
        return np.empty((d, 0)), np.empty(0)
    ridge = np.clip((d / n) ** RIDGE_POWER, SMALLEST_RIDGE, 1.0)
    values, vectors = np.linalg.eigh(scores.T @ scores / n)
    values = np.maximum(values, 0) + ridge
    root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
    inner = points @ root
    values, vectors = np.linalg.eigh(inner.T @ inner / n + ridge * root.T @ root)
    half = inverse_root @ vectors * np.maximum(values, SMALLEST_RIDGE**2) ** 0.25
    variances, directions = np.linalg.eigh(half @ half.T)
    variances = np.maximum(variances, SMALLEST_RIDGE)

    # In the fitted frame, a Gaussian's scores are minus its points.
    white = points @ directions / np.sqrt(variances)
    white_scores = scores @ directions * np.sqrt(variances)
    misfit = np.sqrt(np.sum((white + white_scores) ** 2) / np.sum(white**2 + white_scores**2))
    least = max(np.log(SMALLEST_STRETCH), CHANCE_STRETCH * misfit * np.sqrt(min(d / n, 1)))
    kept = np.abs(np.log(variances)) > least
    return directions[:, kept], variances[kept]
