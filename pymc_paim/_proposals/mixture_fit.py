"""Fit a mixture to weighted points by expectation-maximisation (Peel and McLachlan 2000).

A *patch* is a component that overlaps others, and so covers only a piece of a larger mode.
"""

import numpy as np

from pymc_paim._proposals.ellipsoid_fit import best_dof, fit_ellipsoid, largest_dof
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Ellipsoid

# A component that is responsible for fewer effective points than this keeps its parameters.
FEWEST_POINTS = 2.0
# A component's fit leaves out points for which its responsibility is below this, for speed.
SMALLEST_PART = 1e-3
# A component is a patch if its mean responsibility for its own points is below this.
ALONE = 0.9


def patch_dof(dimension: int) -> float:
    """The most degrees of freedom for a patch, since the edges of its mode are seldom sampled."""
    return 3 + dimension / 2


def refit(
    start: Mixture,
    points: np.ndarray,
    weights: np.ndarray,
    iterations: int,
    independence: float = 1.0,
    move_bent: bool = True,
) -> Mixture:
    """Improve a mixture by a fixed number of expectation-maximisation steps.

    Parameters
    ----------
    start : Mixture
        All its components are kept, in order.
    points : ndarray, shape (n, d)
    weights : ndarray, shape (n,)
        Positive, and adding up to one.
    iterations : int
    independence : float
        What one point is worth in independent points; below 1 for correlated ones.
    move_bent : bool
        If False, bent components change only their mixture weights; `bent_fit` fits them better.

    Returns
    -------
    Mixture
        Its mixture weights are the weighted mean responsibilities, and may be zero.
    """
    mixture, d = start, start.dimension
    for iteration in range(iterations):
        seen, shapes, last = (
            mixture.assign(points),
            list(mixture.shapes),
            iteration + 1 == iterations,
        )
        shares = seen.parts @ weights
        is_patch = seen.parts**2 @ weights < ALONE * shares
        for k, first in enumerate(start.shapes):
            if not (isinstance(first, Ellipsoid) or (move_bent and last)):
                continue
            rows = np.flatnonzero(seen.parts[k] > SMALLEST_PART)
            won, distances = weights[rows] * seen.parts[k, rows], seen.distances[k, rows]
            count = independence * won.sum() ** 2 / max(won @ won, 1e-300)
            if count < FEWEST_POINTS:
                continue
            own = points.take(rows, axis=0)
            if not isinstance(first, Ellipsoid):
                shapes[k] = first.refitted(own, won, count)
                continue
            # Always shrink towards the starting shape, or the shrinkage would fade with iterations.
            dof, anchor = shapes[k].core.dof, (first.centre, first.factor, first.whitener)
            fitted = fit_ellipsoid(*anchor, dof, own, won, distances, count, denoise=last)
            if iteration >= iterations - 2:
                dof = best_dof(won, distances, d, patch_dof(d) if is_patch[k] else largest_dof(d))
            shapes[k] = Ellipsoid(*fitted, dof)
        mixture = Mixture(shares, shapes)
    return mixture
