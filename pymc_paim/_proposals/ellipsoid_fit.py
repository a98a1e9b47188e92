"""Fit a Student-t to weighted points, in a way that does not depend on units.

The update is that of expectation-maximisation (Peel and McLachlan 2000), in coordinates that whiten
the component as it was before the fit. That keeps the arithmetic well conditioned, and gives a
shape to shrink towards when points are few.
"""

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import gammaln

# Denoising shrinks a scale matrix by at most this fraction, so that a real change gets through.
MOST_SHRINKAGE = 0.9
# Lower degrees of freedom would leave a component almost without a variance.
SMALLEST_DOF = 3.5


def largest_dof(dimension: int) -> float:
    """The most degrees of freedom allowed. They cost a Gaussian target about 5% of acceptance."""
    return 4.0 * dimension + 12


def lower_factor(columns: np.ndarray) -> np.ndarray:
    """The Cholesky factor of ``columns @ columns.T``, without squaring the condition number."""
    lower = np.linalg.qr(columns.T, mode="r").T
    return lower * np.where(np.diagonal(lower) < 0, -1.0, 1.0)


def invert_lower(factor: np.ndarray) -> np.ndarray:
    """Invert a lower triangular matrix by substitution, which ignores units. NaN if singular."""
    inverse, is_singular = dtrtri(factor.T)  # transposed, because LAPACK stores by columns
    return np.full(factor.shape, np.nan) if is_singular else inverse.T


def log_constant(dofs: np.ndarray, dimension: int) -> np.ndarray:
    """Log density at the centre of standard components with these degrees of freedom."""
    gaussian = np.isinf(dofs)
    half = np.where(gaussian, 1.0, dofs / 2)
    excess = gammaln(half + dimension / 2) - gammaln(half) - dimension / 2 * np.log(half)
    return np.where(gaussian, 0.0, excess) - dimension / 2 * np.log(2 * np.pi)


def fit_ellipsoid(
    centre: np.ndarray,
    old: np.ndarray,
    whitener: np.ndarray,
    dof: float,
    points: np.ndarray,
    weights: np.ndarray,
    distances: np.ndarray,
    count: float,
    denoise: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """One step of expectation-maximisation. Returns the new centre and factor.

    Parameters
    ----------
    centre, old, whitener, dof
        The old ``(d,)`` centre, ``(d, d)`` Cholesky factor, its inverse, and degrees of freedom.
    points : ndarray, shape (n, d)
    weights : ndarray, shape (n,)
    distances : ndarray, shape (n,)
        Squared Mahalanobis distances under the latest estimate.
    count : float
        The effective sample size of the points.
    denoise : bool
        Whether to shrink away the changes that chance explains.
    """
    d = len(centre)
    roots = np.sqrt(weights / (1 + distances / dof))
    white = (roots[:, None] * (points - centre)) @ whitener.T
    total = roots @ roots
    if not total > 0:
        return centre, old
    shift = roots @ white / total
    scatter = white.T @ white / total - np.outer(shift, shift)

    # The old shape acts as a prior, so that a few points cannot flatten a component. Its overall
    # size is a single number, which even a few points may correct, though not down to zero.
    size = (count * max(np.trace(scatter) / d, 0.0) + 1) / (count + 1)
    anchor = size * np.eye(d)
    trust = count / (count + 1 + d / 2)
    scatter = trust * scatter + (1 - trust) * anchor
    if denoise and d > 2:
        noise = d * (d + 1) / count * trust**2
        variances = ((old @ scatter) * old).sum(axis=1)
        uncorrelated = (whitener * variances) @ whitener.T
        scatter = _shrink(scatter, [anchor, uncorrelated], noise)
        shift = shift * max(0.0, 1 - (d - 2) * size / count / max(shift @ shift, 1e-300))
    try:
        return centre + old @ shift, old @ np.linalg.cholesky(scatter)
    except np.linalg.LinAlgError:  # rounding, when the points are very far from the old mean
        return centre + old @ shift, old


def _shrink(scatter: np.ndarray, targets: list[np.ndarray], noise: float) -> np.ndarray:
    """Shrink towards the nearest target by the fraction of the gap that sampling noise explains."""
    try:
        ratios = np.linalg.solve(scatter, np.stack(targets)) - np.eye(len(scatter))
    except np.linalg.LinAlgError:
        return scatter
    gaps = np.nan_to_num((ratios * ratios.mT).sum(axis=(1, 2)), nan=np.inf, posinf=np.inf)
    best = int(np.argmin(gaps))
    part = min(MOST_SHRINKAGE, noise / max(gaps[best], 1e-300))
    return scatter + part * (targets[best] - scatter) if part > 0 else scatter


def best_dof(weights: np.ndarray, distances: np.ndarray, d: int, limit: float) -> float:
    """The most likely of a few degrees of freedom up to a limit, for weighted squared distances."""
    dofs = np.maximum(limit / np.array([1, 2, 4, 8, 16, 64]), SMALLEST_DOF)
    spread = np.log1p(distances / dofs[:, None]) @ weights / weights.sum()
    return float(dofs[np.argmax(log_constant(dofs, d) - (dofs + d) / 2 * spread)])


def tame_outliers(white: np.ndarray) -> np.ndarray:
    """Pull in whitened ``(n, d)`` points that lie far out, so that none decides a third moment."""
    squares = (white**2).sum(axis=1, keepdims=True)
    return white / np.sqrt(1 + squares / largest_dof(white.shape[1]))
