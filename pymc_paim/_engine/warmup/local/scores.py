"""Gradients of the log density: the model's own if they are right, or else differences."""

import numpy as np

from pymc_paim._engine.tasks import Task, with_gradient

# Differences span this part of a standard deviation, so that a solver's small errors do not count.
SPAN = 0.1
# A gradient is checked over these parts of a scale. The first is too short for curvature to matter,
# and the second long enough for single precision.
CHECK_SPANS = 1e-4, 1e-2
# It is taken to be wrong if it misses the median difference by more than this part.
LARGEST_ERROR = 0.1
# A span is lengthened, up to a whole scale, until the density changes by this many times its noise.
CLEAR_RISE = 30.0


def differences(
    here: np.ndarray, heights: np.ndarray, scales: np.ndarray, smooth: np.ndarray
) -> Task[np.ndarray]:
    """Forward differences at ``n`` points, shape ``(n, d)``, and NaN where one meets a wall.

    Parameters
    ----------
    here : ndarray, shape (n, d)
    heights : ndarray, shape (n,)
        The log density there.
    scales : ndarray, shape (n, d)
        About each coordinate's standard deviation given the others, which sets the span and the
        curvature that is allowed for.
    smooth : ndarray of bool, shape (d,)
        The other coordinates get zero.
    """
    (n, d), axes = here.shape, np.flatnonzero(smooth)
    points = np.repeat(here[:, None], len(axes), axis=1)
    points[:, np.arange(len(axes)), axes] += SPAN * scales[:, axes]
    found = yield points.reshape(-1, d)
    rises = found.log_density.reshape(n, len(axes)) - heights[:, None]
    slopes = np.zeros((n, d))
    slopes[:, axes] = (rises / SPAN + SPAN / 2) / scales[:, axes]
    return np.where(np.isfinite(slopes), slopes, np.nan)


def is_gradient_right(
    rng: np.random.Generator, points: np.ndarray, scales: np.ndarray, noise: float = 0.0
) -> Task[bool]:
    """Whether the gradient at most of ``(n, d)`` points agrees with a central difference.

    ``noise`` is the standard deviation of that in the log density.
    """
    slopes = (yield with_gradient(points)).gradient
    assert slopes is not None
    for span in CHECK_SPANS:
        offsets = span * scales * rng.normal(size=points.shape)
        rises = np.linalg.norm(slopes * offsets, axis=1, keepdims=True)
        offsets *= np.clip(np.nan_to_num(CLEAR_RISE * noise / rises), 1, 1 / span)
        found = yield np.concatenate([points + offsets, points - offsets])
        ahead, behind = found.log_density.reshape(2, -1)
        errors = np.abs((ahead - behind) / 2 - np.vecdot(slopes, offsets))
        right = errors <= LARGEST_ERROR * np.linalg.norm(slopes * offsets, axis=1)
        if right.any() and 2 * right.sum() >= np.isfinite(ahead - behind).sum():
            return True
    return False
