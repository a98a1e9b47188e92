"""Get *scores*, or gradients of the log density: the model's if right, else finite differences."""

from typing import NamedTuple

import numpy as np

from pymc_paim._engine.tasks import Evaluated, Task, with_gradient

# Differences span this part of a standard deviation, so that a solver's small errors do not count.
SPAN = 0.1
# A gradient is checked over these fractions of a scale. The short span is too short for curvature
# to matter, and the long one is long enough for single precision.
CHECK_SPANS = 1e-4, 1e-2
# A gradient is wrong if, at most points, it misses the difference by more than this fraction.
LARGEST_ERROR = 0.1
# A span is lengthened, up to a whole scale, until the density changes by this many times its noise.
CLEAR_RISE = 30.0


class Differences(NamedTuple):
    """Forward differences at ``n`` points. All the arrays have shape ``(n, d)``.

    Attributes
    ----------
    points, spans : ndarray
    prior, likelihood : ndarray
        The rise of each part of the log density over a span, divided by that span.
    """

    points: np.ndarray
    spans: np.ndarray
    prior: np.ndarray
    likelihood: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        """The gradients, corrected for the curvature that the spans imply, and NaN at a wall."""
        bends = np.where(self.spans > 0, SPAN**2 / (2 * self.spans), 0.0)
        slopes = self.prior + self.likelihood + bends
        return np.where(np.isfinite(slopes), slopes, np.nan)

    def select(self, rows: np.ndarray) -> "Differences":
        return Differences(*(array[rows] for array in self))


def differences(here: Evaluated, scales: np.ndarray, smooth: np.ndarray) -> Task[Differences]:
    """Take forward differences at ``n`` points.

    Parameters
    ----------
    here : Evaluated
    scales : ndarray, shape (n, d)
        About each coordinate's standard deviation given the others, which sets the span.
    smooth : ndarray of bool, shape (d,)
        The other coordinates get zero.
    """
    (n, d), axes, spans = here.points.shape, np.flatnonzero(smooth), SPAN * scales * smooth
    points = np.repeat(here.points[:, None], len(axes), axis=1)
    points[:, np.arange(len(axes)), axes] += spans[:, axes]
    found = yield points.reshape(-1, d)
    ends = np.reshape([found.log_prior, found.log_likelihood], (2, n, len(axes)))
    starts, slopes = np.array([here.log_prior, here.log_likelihood]), np.zeros((2, n, d))
    slopes[..., axes] = (ends - starts[..., None]) / spans[:, axes]
    return Differences(here.points, spans, *slopes)


def is_gradient_right(
    rng: np.random.Generator, points: np.ndarray, scales: np.ndarray, noise: float = 0.0
) -> Task[bool]:
    """Whether the gradient at most of ``(n, d)`` points agrees with a central difference.

    ``noise`` is the standard deviation of the noise in the log density.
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
