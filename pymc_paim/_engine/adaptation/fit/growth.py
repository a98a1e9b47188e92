"""Add members where the pool fits worst.

A *split* replaces a member by two. A *birth* adds a member round a point at which the proposal is
too thin for the target.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_paim._engine.adaptation.fit.members import enlist, place, refit_members
from pymc_paim._engine.kernel.weights import effective_count, normalise
from pymc_paim._proposals.ellipsoid_fit import tame_outliers
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.mixture_fit import refit

# A member needs an effective point for each of its parameters, and this many more.
SPARE_POINTS = 30
# A newborn member is fitted to about this many times fewer points than an average member has.
NEWBORN_SIZE = 3
# The chance that those points seed a birth is multiplied by this, so the next is born elsewhere.
SERVED = 1e-3
# Log weights are clipped to these bounds when members are ranked by misfit. The upper bound is the
# larger, because a proposal that is too thin is worse than one that is too wide.
MISFIT_BOUNDS = -1.5, 4.5
# A member is split using the points for which its responsibility is above this.
SMALLEST_PART = 0.05
# A refit makes this many EM iterations. Few are enough, as the next round goes on from them.
ITERATIONS = 3
# New members start as rough guesses, so the refit after them makes this many EM iterations.
GROWN_ITERATIONS = 4
# A split's direction is turned towards the bend this many times, as a rough one will do.
TURNS = 3


def fewest_points(d: int) -> int:
    """The ESS that a first guess at an ellipsoid needs."""
    return 2 * d + 10


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted points from the target.

    Attributes
    ----------
    points : ndarray, shape (n, d)
    weights : ndarray, shape (n,)
        Positive, and adding up to one.
    shortfall : ndarray, shape (n,)
        Log target density minus log proposal density.
    independence : float
        What one point is worth in independent points.
    """

    points: np.ndarray
    weights: np.ndarray
    shortfall: np.ndarray
    independence: float

    @property
    def supported_members(self) -> int:
        """The most members that these points can fit without fitting noise."""
        d = self.points.shape[1]
        return int(
            self.independence * effective_count(self.weights) / (SPARE_POINTS + d * (d + 3) / 2)
        )


def grow(
    rng: np.random.Generator,
    members: Mixture,
    sample: Sample,
    splits: int,
    births: int,
    pool_size: int,
    iterations: int = GROWN_ITERATIONS,
    move_bent: bool = False,
) -> Mixture:
    """Add members, and refit all. Splits follow a bent shape; births reach what lies apart."""
    newborn = _newborn(rng, members[members.shares > 0], sample, births) if births else None
    if splits:
        members = _split_worst(members, sample, splits, pool_size)
    if newborn is not None:
        members = enlist(members, newborn, pool_size)
    points, weights = sample.points, sample.weights
    return refit_members(members, points, weights, iterations, sample.independence, move_bent)


def _newborn(rng: np.random.Generator, active: Mixture, sample: Sample, count: int) -> Mixture:
    """Components round the points where the members fall furthest short of the target."""
    points, weights, d = sample.points, sample.weights, active.dimension
    need = weights * np.maximum(normalise(sample.shortfall), 1e-200)
    neighbours = max(fewest_points(d), effective_count(weights) / (NEWBORN_SIZE * len(active) + 2))
    found = []
    for _ in range(count):
        seed = points[rng.choice(len(points), p=need / need.sum())]
        parent = active.shapes[active.assign(seed[None]).parts.argmax()].envelope
        # Far from its parent, a new component needs a wider first guess.
        width = np.sqrt(max(0.5, np.sum(parent.whiten(seed) ** 2) / (4 * d)))
        guess = Mixture.of(replace(parent.widened(width), centre=seed))
        order = np.argsort(guess.assign(points).distances[0])
        counts = np.cumsum(weights[order]) ** 2 / np.cumsum(weights[order] ** 2)
        near = order[: np.argmax(counts >= min(neighbours, counts.max() / 2)) + 1]
        found.append(_member_for(guess, points[near], weights[near], share=1 / 2))
        need[near] *= SERVED
    return Mixture.join(found)


def _split_worst(members: Mixture, sample: Sample, count: int, pool_size: int) -> Mixture:
    """Split the members in whose regions the importance weights vary most."""
    on, d = np.flatnonzero(members.shares > 0), members.dimension
    active = members[on]
    parts = active.assign(sample.points).parts.T
    won = parts * sample.weights[:, None]
    counts = sample.independence * won.sum(axis=0) ** 2 / np.maximum((won**2).sum(axis=0), 1e-300)
    ratios = np.exp(np.clip(sample.shortfall - sample.weights @ sample.shortfall, *MISFIT_BOUNDS))
    misfit = (ratios + 1 / ratios - 2) @ won * (counts > fewest_points(d))
    for k in np.argsort(-misfit, kind="stable")[: min(count, pool_size - len(on))]:
        rows = np.flatnonzero(parts[:, k] > SMALLEST_PART)
        if not (misfit[k] > 0 and len(rows)):
            break
        points, weights = sample.points[rows], won[rows, k] / won[rows, k].sum()
        shape, share = active.shapes[k], active.shares[k]
        side = _side_of_bend(shape.core.whiten(shape.straighten(points)), weights)
        if side.any() and not side.all():
            first, second = (
                _member_for(active[[k]], points[half], weights[half], share, sample.independence)
                for half in (side, ~side)
            )
            members = enlist(place(members, first, on[[k]]), second, pool_size)
    return members


def _member_for(
    guess: Mixture, points: np.ndarray, weights: np.ndarray, share: float, independence: float = 1.0
) -> Mixture:
    """A guess after one EM step on some points, with ``share`` times their weight as its own."""
    mass = weights.sum()
    return refit(guess, points, weights / mass, 1, independence).with_total(share * mass)


def _side_of_bend(white: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Halve ``(m, d)`` whitened points across the direction along which their shape changes most.

    A whitened cloud has no longest axis, so this uses the third moments, by power iteration.
    """
    white = tame_outliers(white)
    white -= weights @ white
    radii = (white**2).sum(axis=1)
    direction = (weights * (radii - weights @ radii)) @ white
    for _ in range(TURNS):
        bend = (white.T * (weights * (white @ direction))) @ white / np.linalg.norm(direction)
        direction = (weights * ((white @ bend) * white).sum(axis=1)) @ white
    return white @ direction > 0
