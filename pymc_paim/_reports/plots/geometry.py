"""Outline a proposal's components, and map transformed coordinates to a variable's own scale.

A *member* is one adapted proposal of a pool, and its *share* is its mixture weight. A shape is
*bent* if it has a transport map, and its *envelope* is an ellipsoid that approximates it.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pymc_paim._proposals.shapes import Ellipsoid, Shape

# An outline holds this much of its component: more would follow heavy tails far from the draws.
MASS = 0.9
# Matplotlib's own arithmetic overflows on values near the largest double.
LARGEST = 1e100


@dataclass(frozen=True)
class Coordinate:
    """One coordinate of the sampler's space. The fields are those of the ``pool`` group."""

    label: str
    transform: str = "none"
    mapping: str = "identity"
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def title(self) -> str:
        if self.mapping == "unmapped":
            return f"{self.label} ({self.transform}-transformed)"
        return self.label

    @property
    def exponential(self) -> bool:
        return self.mapping == "interval" and bool(np.isinf(self.lower) != np.isinf(self.upper))

    def show(self, values: np.ndarray) -> np.ndarray:
        """Map to the scale of the plot, without rounding. Values that cannot be shown give NaN."""
        lower, upper = self.lower, self.upper
        if self.mapping == "circular":
            # The sampler rejects what falls outside its one period, so that part must not wrap.
            inside = (lower <= values) & (values <= upper)
            return np.where(inside, (values + np.pi) % (2 * np.pi) - np.pi, np.nan)
        if self.mapping == "softplus":
            with np.errstate(invalid="ignore"):  # the input has NaN between its curves
                return np.logaddexp(0, values)
        if self.mapping != "interval" or (np.isinf(lower) and np.isinf(upper)):
            return values
        if np.isfinite(lower) and np.isfinite(upper):
            return lower + (upper - lower) * special.expit(values)
        distance = np.exp(np.minimum(values, np.log(LARGEST)))
        return lower + distance if np.isfinite(lower) else upper - distance

    def show_draws(self, values: np.ndarray) -> np.ndarray:
        return np.floor(values + 0.5) if self.mapping == "integer" else self.show(values)

    def show_curves(self, values: np.ndarray) -> np.ndarray:
        """`show` for ``(..., n)`` curves, with a gap where an angle jumps between -pi and pi."""
        shown = self.show(values)
        if self.mapping == "circular":
            shown[..., 1:][np.abs(np.diff(shown)) > np.pi] = np.nan
        return shown


@dataclass(frozen=True, eq=False)
class Components:
    """``k`` components in ``d`` dimensions, as a result holds them.

    Attributes
    ----------
    is_global : ndarray of bool, shape (k,)
        True for a component that belongs to no member.
    shares : ndarray, shape (k,)
        Zero for a member that is switched off. Only the local ones' proportions matter.
    means : ndarray, shape (k, d)
    scale_matrices : ndarray, shape (k, d, d), or None
        None where the result does not hold them.
    dofs : ndarray, shape (k,)
        These three describe an ellipsoid, or the envelope of a bent shape.
    bent : dict
        The bent shapes, by position.
    """

    is_global: np.ndarray
    shares: np.ndarray
    means: np.ndarray
    scale_matrices: np.ndarray | None
    dofs: np.ndarray
    bent: dict[int, Shape] = field(default_factory=dict)

    @property
    def is_defensive(self) -> np.ndarray:
        """Which components are defensive, that is there to guard the tails, shape ``(k,)``.

        They are the global components after the first, if that is heavy-tailed. The published rule
        has none, although each of its chains has a global Gaussian until it adapts.
        """
        heavy = np.isfinite(self.dofs[self.is_global][:1]).any()
        return heavy & self.is_global & (self.is_global.cumsum() > 1)

    def outlines(self, pair: tuple[int, ...]) -> list[np.ndarray]:
        """For each component, the curve ``(n, len(pair))`` that holds `MASS` of its marginal.

        For one coordinate it runs back and forth along an interval. NaN rows separate its pieces.
        """
        if self.scale_matrices is None:
            return [np.empty((0, len(pair)))] * len(self.means)
        matrices = self.scale_matrices[:, pair][:, :, pair]
        scales = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))[:, :, None]
        # Any square root will do, and unlike Cholesky's this cannot fail at a correlation near 1.
        values, vectors = np.linalg.eigh(matrices / scales / scales.mT)
        roots = scales * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        marginals = map(Ellipsoid, self.means[:, pair], roots, self.dofs)
        return [
            self.bent[k].outline(pair, MASS)
            if k in self.bent
            else marginal.outline(tuple(range(len(pair))), MASS)
            for k, marginal in enumerate(marginals)
        ]
