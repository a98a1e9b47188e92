"""This layer whitens the latent variables of a hierarchy, given its scale parameters."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dtrsv

from pymc_paim._proposals.maps.layer import Bijection

# A scale's effect stops growing at this log, so that nothing overflows. The map stays one to one.
LARGEST_LOG = 40.0
# A precision matrix's diagonal is raised by this fraction, so that rounding cannot break Cholesky.
NUGGET = 1e-10
# The precision matrices of one block of points hold at most this many numbers, and stay in cache.
BLOCK_NUMBERS = 100_000


@dataclass(frozen=True, eq=False)
class LatentGaussian(Bijection):
    """Leaves ``p`` log scales as they are, and whitens the other ``m`` coordinates given them.

    The latter are taken as Gaussian, with a normal prior and a quadratic log likelihood, as in the
    block update of Knorr-Held and Rue (2002). The scales stretch the prior in a centred hierarchy,
    and the likelihood's arguments in a non-centred one. So the map follows a funnel down its neck.

    Attributes
    ----------
    origin : ndarray, shape (d,)
        All coordinates are measured from here.
    scales : ndarray of int, shape (p,)
    residuals : ndarray, shape (q, d)
        Each row gives a child less what its parents predict.
    prior_rates : ndarray, shape (q, p)
        How the log of each child's prior standard deviation rises with the scales.
    prior_curvatures, prior_slopes : ndarray, shape (q,)
        The log prior of a residual ``r`` is ``slope * r - curvature * r**2 / 2`` at the origin.
    likelihood_rates : ndarray, shape (m, p)
        Each coordinate enters the likelihood times a factor, whose log has these slopes.
    likelihood_curvature, likelihood_slopes : ndarray, shapes (m, m) and (m,)
        The log likelihood's positive definite curvature and its slopes, in those products.
    """

    origin: np.ndarray
    scales: np.ndarray
    residuals: np.ndarray
    prior_rates: np.ndarray
    prior_curvatures: np.ndarray
    prior_slopes: np.ndarray
    likelihood_rates: np.ndarray
    likelihood_curvature: np.ndarray
    likelihood_slopes: np.ndarray

    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        y, latent = x.copy(), self._latent
        for block in self._blocks(x):
            roots, shifts = _factorise(self, x[self.scales, block].T.tobytes())
            offsets = np.ascontiguousarray(x[latent, block].T - self.origin[latent])
            y[latent, block] = ((offsets[:, None] @ roots)[:, 0] - shifts).T
            log_stretch[block] += np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        return y

    def inverse(self, y: np.ndarray) -> np.ndarray:
        x, latent = y.copy(), self._latent
        for block in self._blocks(y):
            roots, shifts = _factorise(self, y[self.scales, block].T.tobytes())
            offsets = _substitute(roots, shifts + y[latent, block].T, True)
            x[latent, block] = (offsets + self.origin[latent]).T
        return x

    @property
    def _latent(self) -> np.ndarray:
        return np.delete(np.arange(len(self.origin)), self.scales)

    def _blocks(self, x: np.ndarray) -> list[slice]:
        size = 1 + BLOCK_NUMBERS // len(x) ** 2
        return [slice(start, start + size) for start in range(0, x.shape[1], size)]


# A Crank-Nicolson step needs the factors twice at its start and twice at its end.
@lru_cache(maxsize=2)
def _factorise(layer: LatentGaussian, scales: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The ``(n, m, m)`` precision factors and ``(n, m)`` whitened means at ``(n, p)`` scales.

    Each point has its own matrix products, so rounding does not depend on its place in a batch.
    """
    offsets = np.frombuffer(scales).reshape(-1, 1, len(layer.scales)) - layer.origin[layer.scales]
    offsets[~np.isfinite(offsets)] = 0
    weights = stretches(offsets, -2 * layer.prior_rates)
    factors = stretches(offsets, layer.likelihood_rates)
    own = layer.residuals.take(layer._latent, axis=1)
    precisions = (own.T.copy() * (weights * layer.prior_curvatures)) @ own
    precisions += factors.mT * layer.likelihood_curvature * factors
    np.einsum("nii->ni", precisions)[:] *= 1 + NUGGET
    given = offsets @ layer.residuals[:, layer.scales].T
    slopes = (weights * (layer.prior_slopes - layer.prior_curvatures * given)) @ own
    roots = np.linalg.cholesky(precisions)
    return roots, _substitute(roots, (slopes + factors * layer.likelihood_slopes)[:, 0], False)


def _substitute(roots: np.ndarray, vectors: np.ndarray, transposed: bool) -> np.ndarray:
    """Solve each of ``(n, m, m)`` lower triangular systems, or its transpose, for ``(n, m)``."""
    pairs = zip(roots, np.ascontiguousarray(vectors), strict=True)
    return np.array([dtrsv(root.T, vector, trans=not transposed) for root, vector in pairs])


def stretches(offsets: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The ``(..., k)`` factors by which ``(..., p)`` log scales stretch, at ``(k, p)`` rates."""
    return np.exp(np.clip(offsets @ rates.T, -LARGEST_LOG, LARGEST_LOG))
