"""Build a transport map for a skewed mode from *slices*: the density along each axis through it.

Learning the skew of a hundred coordinates from scattered points takes seconds. Slices take a few
calls for each coordinate, and are nearly exact where the coordinates depend little on each other.
"""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from pymc_paim._proposals.maps.linear import Linear
from pymc_paim._proposals.maps.marginal import BASIS, KNOTS, REACH, SPACING, Marginal
from pymc_paim._proposals.maps.starts import Structure, aligned
from pymc_paim._proposals.maps.transport import Transport

# A slice is evaluated at these offsets from the peak, in conditional standard deviations.
STEPS = np.array([-4.0, -2.6, -1.5, -0.7, 0.7, 1.5, 2.6, 4.0])
# A slice is integrated on a grid this many times as fine as the knots, and twice as long.
FINENESS = 4
# The normal quantile beyond which a slice no longer counts.
FARTHEST = 4.0


def sliced(
    centre: np.ndarray,
    widths: np.ndarray,
    drops: np.ndarray,
    precision: np.ndarray,
    structure: Structure,
) -> Transport:
    """Build a map whose density matches the target along each slice.

    Parameters
    ----------
    centre, widths : ndarray, shape (d,)
        The peak, and each coordinate's standard deviation while the others stay there.
    drops : ndarray, shape (d, len(STEPS))
        How far the log density lies below the peak's.
    precision : ndarray, shape (d, d)
        The curvature in units of the widths, so with ones on its diagonal.
    structure : Structure
    """
    normal, log_slopes = _to_normal(drops)
    roots = np.exp(-(normal**2) / 8) * (np.abs(normal) < FARTHEST)
    features = np.column_stack([np.ones(len(KNOTS)), BASIS.T])
    found = np.array(
        [
            np.linalg.lstsq(root[:, None] * features, root * logs, rcond=1e-3)[0]
            for root, logs in zip(roots, log_slopes, strict=True)
        ]
    )
    slopes, at_peak = np.exp(found[:, 0]), normal[:, len(KNOTS) // 2]
    layers = aligned(centre, np.diag(widths), structure).layers
    for k, layer in enumerate(layers):
        if isinstance(layer, Marginal):
            layers[k] = replace(layer, coefficients=found[:, 1:].copy(), fitted=~layer.fitted)
        elif isinstance(layer, Linear) and layer.last:
            # This centre keeps the peak in its place, whatever the correlations.
            middle = -np.linalg.solve(precision, at_peak) / slopes
            matrix = np.ascontiguousarray(np.linalg.cholesky(precision).T * slopes)
            layers[k] = replace(layer, centre=middle, matrix=matrix)
    return Transport(layers)


def _to_normal(drops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The map from each slice to a standard normal, and its log slope, each ``(d, knots)``."""
    # The signed root of the drop is nearly a straight line, and so easy to fill in and to extend.
    steps = np.insert(STEPS, len(STEPS) // 2, 0.0)
    roots = np.sign(steps) * np.sqrt(2 * np.insert(drops, len(STEPS) // 2, 0.0, axis=1).clip(0))
    usable = np.isfinite(roots).all(axis=1) & (np.diff(np.nan_to_num(roots)) > 0).all(axis=1)
    curve = PchipInterpolator(steps, np.where(usable[:, None], roots, steps), axis=1)
    spacing = SPACING / FINENESS
    grid = np.arange(-2 * REACH, 2 * REACH + spacing / 2, spacing)
    inside = grid.clip(steps[0], steps[-1])
    logs = -((curve(inside) + curve(inside, 1) * (grid - inside)) ** 2) / 2
    below = cumulative_trapezoid(np.exp(logs), grid, initial=0)
    knots, total = np.searchsorted(grid, KNOTS - spacing / 2), below[:, -1:]
    normal = ndtri(below[:, knots] / total).clip(-2 * FARTHEST, 2 * FARTHEST)
    return normal, logs[:, knots] + normal**2 / 2 + np.log(np.sqrt(2 * np.pi) / total)
