"""Define the densities, called *shapes*, that a mixture component can have.

An *ellipsoid* is a multivariate Student-t. A *bent* shape is a Student-t, its *core*, pulled back
through a transport map (Parno and Marzouk 2018). A shape's *envelope* is an ellipsoid with about
the same mean and spread. An ellipsoid is its own core and envelope.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special, stats

from pymc_paim._proposals.ellipsoid_fit import fit_ellipsoid, invert_lower, lower_factor
from pymc_paim._proposals.maps.linear import Linear
from pymc_paim._proposals.maps.transport import Transport

ANGLES = np.linspace(0, 2 * np.pi, 361)
# A bent shape's outline is a contour of a histogram with this many bins along each axis.
OUTLINE_BINS = 96
# The histogram is made from 2 to this power Sobol points.
OUTLINE_POINTS_LOG = 15
# The histogram is blurred by one bin's width for every this many occupied bins.
BINS_A_BLUR = 2500
# The histogram is padded with this many empty bins on each side, so that the contour can close.
MARGIN_BINS = 16
# Far from its data a map can throw a few points so far that all the others would share one bin.
# So the histogram ends within this many of the envelope's widths.
OUTLINE_REACH = 10.0


class Shape(ABC):
    """A normalised density: a Student-t ``core``, pulled back through a ``transport`` map.

    `Mixture` draws from shapes and evaluates them through these two parts, many at a time.

    Attributes
    ----------
    transport : Transport or None
        None stands for the identity.
    core : Ellipsoid
    envelope : Ellipsoid
    """

    transport: Transport | None

    @property
    @abstractmethod
    def core(self) -> "Ellipsoid": ...

    @property
    @abstractmethod
    def envelope(self) -> "Ellipsoid": ...

    @abstractmethod
    def widened(self, width: float, dof: float = np.inf) -> "Shape":
        """A copy that is ``width`` times as wide, with at most ``dof`` degrees of freedom."""

    @abstractmethod
    def with_tails(self, dof: float) -> "Shape":
        """A copy with exactly ``dof`` degrees of freedom."""

    @abstractmethod
    def permuted(self, order: np.ndarray) -> "Shape":
        """The shape of its draws with their coordinates taken in this ``(d,)`` order."""

    @abstractmethod
    def refitted(self, points: np.ndarray, weights: np.ndarray, count: float) -> "Shape":
        """A copy moved towards ``(n, d)`` weighted points of effective sample size ``count``."""

    @abstractmethod
    def outline(self, axes: tuple[int, ...], mass: float) -> np.ndarray:
        """The contour that holds ``mass`` of the marginal on one or two axes, ``(n, len(axes))``.

        Rows of NaN separate its pieces. For one axis it runs back and forth along intervals.
        """

    def straighten(self, points: np.ndarray) -> np.ndarray:
        """Map ``(n, d)`` points to the coordinates of the core."""
        return points if self.transport is None else self.transport.forward(points)[0]

    def bend(self, points: np.ndarray) -> np.ndarray:
        """Undo `straighten`."""
        return points if self.transport is None else self.transport.inverse(points)


@dataclass(frozen=True, eq=False)
class Ellipsoid(Shape):
    """A Student-t, from a ``(d,)`` centre and the ``(d, d)`` lower Cholesky factor of its scale.

    Infinite degrees of freedom give a Gaussian.
    """

    centre: np.ndarray
    factor: np.ndarray
    dof: float

    transport = None

    @property
    def core(self) -> "Ellipsoid":
        return self

    @property
    def envelope(self) -> "Ellipsoid":
        return self

    @cached_property
    def whitener(self) -> np.ndarray:
        """The inverse of the factor."""
        return invert_lower(self.factor)

    @cached_property
    def band(self) -> int:
        """How far below its diagonal the factor has entries."""
        rows, columns = self.factor.nonzero()
        return int((rows - columns).max(initial=0))

    @property
    def scale_matrix(self) -> np.ndarray:
        return self.factor @ self.factor.T

    @property
    def widths(self) -> np.ndarray:
        """The marginal scale of each coordinate, shape ``(d,)``."""
        return np.linalg.norm(self.factor, axis=1)

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diagonal(self.factor)).sum())

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """``(n, d)`` points in the coordinates where this ellipsoid is a unit ball."""
        return (points - self.centre) @ self.whitener.T

    def widened(self, width: float, dof: float = np.inf) -> "Ellipsoid":
        return Ellipsoid(self.centre, width * self.factor, min(self.dof, dof))

    def with_tails(self, dof: float) -> "Ellipsoid":
        return replace(self, dof=dof)

    def permuted(self, order: np.ndarray) -> "Ellipsoid":
        return Ellipsoid(self.centre[order], lower_factor(self.factor[order]), self.dof)

    def refitted(self, points: np.ndarray, weights: np.ndarray, count: float) -> "Ellipsoid":
        distances = (self.whiten(points) ** 2).sum(axis=1)
        own = self.centre, self.factor, self.whitener, self.dof
        fitted = fit_ellipsoid(*own, points, weights, distances, count, denoise=True)
        return Ellipsoid(*fitted, self.dof)

    def outline(self, axes: tuple[int, ...], mass: float) -> np.ndarray:
        p, rows = len(axes), self.factor[list(axes)]
        scales = np.linalg.norm(rows, axis=1)
        # A phase shift gives the correlation. Unlike a Cholesky factor, it cannot fail near 1.
        correlations = np.clip(rows @ rows[0] / scales[0] / scales, -1, 1)
        correlations[0] = 1
        # A marginal keeps the degrees of freedom. Its squared distance is p times an F variable.
        gaussian = np.isinf(self.dof)
        squared = stats.chi2.ppf(mass, p) if gaussian else p * stats.f.ppf(mass, p, self.dof)
        unit = np.cos(ANGLES[:, None] - np.arccos(correlations))
        return self.centre[list(axes)] + np.sqrt(squared) * scales * unit


@dataclass(frozen=True, eq=False)
class Bent(Shape):
    """An ellipsoid pulled back through a transport map.

    Attributes
    ----------
    transport : Transport
    straight : Ellipsoid
        The core.
    hull : Ellipsoid
        The envelope.
    """

    transport: Transport
    straight: Ellipsoid
    hull: Ellipsoid

    @property
    def core(self) -> Ellipsoid:
        return self.straight

    @property
    def envelope(self) -> Ellipsoid:
        return self.hull

    def widened(self, width: float, dof: float = np.inf) -> "Bent":
        return Bent(self.transport, self.core.widened(width, dof), self.hull.widened(width, dof))

    def with_tails(self, dof: float) -> "Bent":
        return replace(self, straight=self.core.with_tails(dof))

    def permuted(self, order: np.ndarray) -> "Bent":
        first, *rest = self.transport.layers
        assert isinstance(first, Linear)
        first = replace(first, centre=first.centre[order], matrix=first.matrix.take(order, axis=1))
        transport = replace(self.transport, layers=[first, *rest])
        return Bent(transport, self.core, self.hull.permuted(order))

    def refitted(self, points: np.ndarray, weights: np.ndarray, count: float) -> "Bent":
        """Refit the core and envelope only: learning a map needs the target's log densities."""
        straight = self.core.refitted(self.straighten(points), weights, count)
        return replace(self, straight=straight, hull=self.hull.refitted(points, weights, count))

    def outline(self, axes: tuple[int, ...], mass: float) -> np.ndarray:
        """A marginal has no closed form, so this is a contour of a fine histogram."""
        points = self._even_points[:, list(axes)]
        points = points[np.isfinite(points).all(axis=1)]
        low, high = np.quantile(points, [(1 - mass) / 40, 1 - (1 - mass) / 40], axis=0)
        middle, reach = np.median(points, axis=0), OUTLINE_REACH * self.hull.widths[list(axes)]
        low, high = np.maximum(low, middle - reach), np.minimum(high, middle + reach)
        edges = np.linspace(low, high, OUTLINE_BINS + 1).T
        counts = np.pad(np.histogramdd(points, list(edges))[0], MARGIN_BINS)
        # A broad shape has fewer points in each bin, so it needs more blur for a smooth outline.
        smooth = ndimage.gaussian_filter(counts, max(0.8, np.count_nonzero(counts) / BINS_A_BLUR))
        order = np.argsort(-smooth, axis=None)
        # If too many points lie outside the histogram, enclose the bulk of those inside it.
        wanted = min(mass * len(points), (1 + mass) / 2 * counts.sum())
        level = smooth.flat[order[np.argmax(np.cumsum(counts.flat[order]) >= wanted)]]
        if len(axes) == 1:
            ends = np.flatnonzero(np.diff(smooth >= level)).reshape(-1, 2) + 0.5
            pieces = [pair[[0, 1, 0], None] for pair in ends]
        else:
            import contourpy

            pieces = list(contourpy.contour_generator(z=smooth.T).lines(level))  # type: ignore[arg-type]
        gap = np.full((1, len(axes)), np.nan)
        bins = np.concatenate([part for piece in pieces for part in (gap, piece)][1:])
        return low + (bins - MARGIN_BINS + 0.5) * (high - low) / OUTLINE_BINS

    @cached_property
    def _even_points(self) -> np.ndarray:
        """A fixed, evenly spread set of points that follows the shape, ``(n, d)``."""
        core, d = self.core, len(self.core.centre)
        grid = stats.qmc.Sobol(d + 1, scramble=False).random_base2(OUTLINE_POINTS_LOG)[1:]
        normal = special.ndtri(grid[:, 1:])
        if np.isfinite(core.dof):
            normal *= np.sqrt(core.dof / special.chdtri(core.dof, grid[:, :1]))
        return self.bend(core.centre + normal @ core.factor.T)
