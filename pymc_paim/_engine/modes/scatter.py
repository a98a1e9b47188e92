"""Evaluate the *scattered points*, the draws from the prior with which a search begins.

A coordinate is *undrawn* if its prior cannot be drawn from, as when it is flat. Such coordinates
come from the *cloud*, a mixture of two wide Student-t distributions round the initial point.
"""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.modes.floors import find_floors, is_constant, lowered
from pymc_paim._engine.optimise.bulk import KNOTS, Bulk
from pymc_paim._engine.space import Space, TargetError
from pymc_paim._engine.tasks import (
    CRASHED,
    NOT_A_NUMBER,
    RAISED,
    TIMED_OUT,
    Evaluated,
    Task,
    together,
)
from pymc_paim._proposals.mixture import Mixture

# No further batch is drawn once this many points, or a quarter of a batch, have positive density.
ENOUGH = 200
# A spread is estimated only from at least this many points.
FEWEST = 10
# At most this many batches are drawn if some points have positive density, but not enough.
MOST_BATCHES = 4
# At most this many batches are drawn if no informative point has been found.
MOST_BATCHES_IF_NONE = 20
# The bulk is judged from at least this many draws from the prior, as those cost no calls.
FEWEST_DRAWS = 1000
# If the draws miss the support, points are tried round known ones on scales from this many spreads.
CLOSEST = 1e-8
# The largest scale on which points are tried round known ones is this many spreads.
FARTHEST = 1.5
# The density is tried at these distances, to find a coordinate's scale whatever its units.
LADDER = 10.0 ** np.arange(-12, 12.5, 0.5)
# The cloud reaches past where the log density has fallen by this much.
CLOUD_DROP = 4.0
# One of these sentences ends the error message if no point has positive density.
REASONS = {
    NOT_A_NUMBER: " At the initial point the likelihood gave NaN.",
    RAISED: " At the initial point the model raised an exception.",
    CRASHED: " At the initial point the likelihood crashed its process.",
    TIMED_OUT: " At the initial point the likelihood ran past the timeout.",
}
# Half of the cloud is this many times as wide, in case the mass lies far from the initial point.
WIDER_CLOUD = 8.0
# The cloud has these few degrees of freedom, for the same reason.
CLOUD_DOF = 3.0
# A small batch has enough informative points if they are this fraction of it.
ENOUGH_PART = 0.25


@dataclass(eq=False)
class Scatter:
    """Points of positive density from the reference: the prior, times the cloud if there is one.

    Attributes
    ----------
    found : Evaluated
    starts : Evaluated
        The initial points that have positive density.
    cloud : Mixture or None
        The distribution that replaces the prior of the undrawn coordinates.
    bulk : Bulk
    floors : ndarray, shape (k, 2)
        Ranges of the log likelihood that stand for "impossible".
    constant : bool
        Whether the model has a likelihood, and it never varied.
    """

    found: Evaluated
    starts: Evaluated
    cloud: Mixture | None
    bulk: Bulk
    floors: np.ndarray
    constant: bool


def scatter(rng: np.random.Generator, space: Space, n: int, most: float) -> Task[Scatter]:
    """Evaluate ``n`` draws, and more (to about ``most``) if few are possible or all are equal."""
    starts = yield space.starts.copy()
    cloud = (yield from _make_cloud(space, starts[:1])) if space.undrawn.any() else None
    drawn = _draw(rng, space, cloud, max(n, FEWEST_DRAWS))
    tried = Evaluated.join([starts, (yield drawn[:n])])
    while len(tried) + 2 * n <= min(most, MOST_BATCHES_IF_NONE * n):
        count = len(_informative(tried, space))
        if count >= min(ENOUGH, ENOUGH_PART * n) or (count and len(tried) >= MOST_BATCHES * n):
            break
        more = _draw(rng, space, cloud, n)
        if not len(more):
            break
        tried = Evaluated.join([tried, (yield more)])

    scale = _spread(drawn, np.ones(space.dimension))
    known = _informative(tried, space)
    if sparse := len(known) < min(FEWEST, ENOUGH_PART * n):
        # The prior hardly touches the support, so look closer and closer round what is known.
        anchors = known.points if len(known) else space.starts
        sizes = scale * np.exp(rng.uniform(np.log(CLOSEST), np.log(FARTHEST), (n, 1)))
        near = anchors[rng.integers(len(anchors), size=n)] + sizes * rng.normal(size=sizes.shape)
        floors = find_floors(tried)
        tried = Evaluated.join([tried, (yield near)])
    if not (sparse and len(known)):  # points that close together may tie by rounding
        floors = find_floors(tried)

    constant = space.has_likelihood and is_constant(tried, space)
    found = _possible(lowered(tried[0 if sparse else len(starts) :], floors))
    if not len(found):
        raise TargetError(
            "PAIM found no starting point with a finite log density, at the initial point or among "
            f"{len(tried) - 1:,} others that it tried. Check the model with model.debug(), or pass "
            "initvals that point at a possible value. If you set max_calls, raise it."
            + REASONS.get(int(starts.status[0]), "")
        )
    if constant and space.undrawn.any() and not np.ptp(found.log_likelihood):
        raise TargetError(
            f"The log likelihood was {found.log_likelihood.max():.6g} at all {len(tried):,} points "
            "that PAIM tried, so the posterior cannot be normalised as far as it can see. If that "
            "value stands for 'impossible', pass initvals that point at a possible value. If not, "
            f"give {space.names[int(space.undrawn.argmax())]} a proper prior."
        )
    if not sparse:
        scale = _spread(found.points, scale)
    quantiles = np.quantile(drawn if len(drawn) else found.points, KNOTS, axis=0)
    scale = np.where(space.integer, np.maximum(scale, 0.5), scale)
    bulk = Bulk(np.median(found.points, axis=0), scale, quantiles, space.undrawn)
    return Scatter(found, _possible(lowered(starts, floors)), cloud, bulk, floors, constant)


def _draw(rng: np.random.Generator, space: Space, cloud: Mixture | None, n: int) -> np.ndarray:
    points = np.repeat(space.starts[:1], n, axis=0)
    if cloud is not None:
        points[:, space.undrawn] = cloud.draw(rng, n)
    points = space.draw_prior(rng, points)
    return points[np.isfinite(points).all(axis=1)]


def _possible(evaluated: Evaluated) -> Evaluated:
    return evaluated[evaluated.log_density > -np.inf]


def _informative(tried: Evaluated, space: Space) -> Evaluated:
    """The points that are possible and off any floor. None are, if the likelihood never varied."""
    if space.has_likelihood and is_constant(tried, space):
        return tried[:0]
    return _possible(lowered(tried, find_floors(tried)))


def _spread(points: np.ndarray, default: np.ndarray) -> np.ndarray:
    """Standard deviations from quantiles, which heavy tails do not upset."""
    if len(points) < FEWEST:
        return default
    low, high = np.quantile(points[:FEWEST_DRAWS], [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, default)


def _make_cloud(space: Space, start: Evaluated) -> Task[Mixture]:
    """A cloud round the initial point, wide enough to reach where the density has fallen away."""
    axes = np.flatnonzero(space.undrawn).tolist()
    scales = np.diag((yield from together([_find_scale(start, axis) for axis in axes])))
    centre = start.points[0, space.undrawn]
    wide = Mixture.single(centre, WIDER_CLOUD * scales, CLOUD_DOF).with_total(0.5)
    return Mixture.join([Mixture.single(centre, scales, CLOUD_DOF), wide])


def _find_scale(start: Evaluated, axis: int) -> Task[float]:
    """Twice the longest distance along an axis at which the density has not fallen."""

    def heights(distances: np.ndarray) -> Task[np.ndarray]:
        points = np.repeat(start.points, 2 * len(distances), axis=0)
        points[:, axis] += np.concatenate([distances, -distances])
        return (yield points).log_density.reshape(2, -1).max(axis=0)

    level = start.log_density[0]
    if level == -np.inf:  # the start is impossible, so try every distance
        everywhere = yield from heights(LADDER)
        reached = int(np.flatnonzero(everywhere > everywhere.max() - CLOUD_DROP).max(initial=-1))
    else:
        rung = len(LADDER) // 2
        outward = (yield from heights(LADDER[[rung]]))[0] > level - CLOUD_DROP
        while 0 <= (rung := rung + (1 if outward else -1)) < len(LADDER):
            if ((yield from heights(LADDER[[rung]]))[0] > level - CLOUD_DROP) != outward:
                break
        reached = rung - 1 if outward else rung
    # A density that never falls says nothing about the scale.
    known = 0 <= reached < len(LADDER) - 1
    return float(2 * LADDER[reached] if known else max(1.0, abs(start.points[0, axis])))
