"""Detect bounded angles, and follow peaks across the *seam* where an angle's two bounds meet."""

import numpy as np
from scipy.special import expit, logit

from pymc_paim._engine.modes.peaks import Peak
from pymc_paim._engine.tasks import Evaluated, Task

# A seam is tested at these evenly spaced points on its two sides, as fractions of the interval.
SEAM = 1e-3 * np.arange(-5, 6, 2) % 1
# A seam is smooth if third differences across it are under this fraction of the first differences.
SMOOTH_SEAM = 0.05
# A peak is followed across seams with this many draws from its Laplace approximation.
WRAPPED_DRAWS = 200
# The draws that cross seams are spread this many times as wide as the peak.
WRAPPED_WIDTH = 2.0
# At most this many draws are evaluated in each piece of a peak that lies across a seam.
DRAWS_A_PIECE = 8


def find_periodic(point: np.ndarray, boxed: np.ndarray) -> Task[np.ndarray]:
    """Which logits in the ``(d,)`` mask ``boxed`` have a likelihood that joins up at the bounds."""
    axes, periodic = np.flatnonzero(boxed), np.zeros(len(point), bool)
    if len(axes):
        points = np.tile(point, (len(axes), len(SEAM), 1))
        points[np.arange(len(axes)), :, axes] = logit(SEAM)
        values = (yield np.concatenate(points)).log_likelihood.reshape(len(axes), -1)
        first, third = (np.abs(np.diff(values, n)).max(axis=1) for n in (1, 3))
        periodic[axes] = third < SMOOTH_SEAM * first
    return periodic


def across_seams(rng: np.random.Generator, peak: Peak, periodic: np.ndarray) -> Task[Evaluated]:
    """The best of a few points in each further piece of a peak that the bounds of angles cut."""
    offsets = rng.normal(size=(WRAPPED_DRAWS, len(periodic))) @ peak.factor.T
    angles = WRAPPED_WIDTH * offsets[:, periodic]
    places = expit(peak.centre[periodic])
    turns, places = np.divmod(places + places * (1 - places) * angles, 1)
    points = np.tile(peak.centre, (WRAPPED_DRAWS, 1))
    points[:, periodic] = logit(places)
    # A piece that is two seams away is reached from the piece between.
    one_seam = np.abs(turns).sum(axis=1) == 1
    points, turns = points[one_seam], turns[one_seam]
    pieces = np.unique(turns, axis=0, return_inverse=True)[1].ravel()
    groups = [np.flatnonzero(pieces == piece)[:DRAWS_A_PIECE] for piece in np.unique(pieces)]
    if not groups:
        return Evaluated.skipped(points)
    rows = np.concatenate(groups)
    tried = yield points[rows]
    order = np.argsort(-tried.log_density, kind="stable")
    return tried[order[np.unique(pieces[rows][order], return_index=True)[1]]]
