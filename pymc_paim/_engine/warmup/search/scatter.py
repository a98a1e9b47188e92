"""First points: draws from the prior, or from a wide cloud where it cannot be drawn from."""

from dataclasses import dataclass

import numpy as np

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
from pymc_paim._engine.warmup.optimise.bulk import KNOTS, Bulk
from pymc_paim._engine.warmup.search.floors import find_floors, is_constant, lowered
from pymc_paim._proposals.mixture import Mixture

# Enough points of positive density to go on with, and the fewest that show how they spread.
ENOUGH, FEWEST = 200, 10
# The most batches drawn to get enough, and to get any at all.
MOST_BATCHES, MOST_BATCHES_IF_NONE = 4, 20
# Draws from the prior cost no calls, so its bulk is always judged from this many.
FEWEST_DRAWS = 1000
# The distances, in spreads, at which points are tried round one that is known.
CLOSEST, FARTHEST = 1e-8, 1.5
# Distances at which the density is tried, to find a coordinate's scale whatever its units.
LADDER = 10.0 ** np.arange(-12, 12.5, 0.5)
# The cloud reaches past where the log density has fallen by this much.
CLOUD_DROP = 4.0
REASONS = {
    NOT_A_NUMBER: " At the initial point the likelihood gave NaN.",
    RAISED: " At the initial point the model raised an exception.",
    CRASHED: " At the initial point the likelihood crashed its process.",
    TIMED_OUT: " At the initial point the likelihood ran past the timeout.",
}


@dataclass(eq=False)
class Scatter:
    """Points of positive density from the reference: the prior, times the cloud if there is one.

    Attributes
    ----------
    found : Evaluated
    starts : Evaluated
        Those of the initial points that have positive density.
    cloud : Mixture or None
        Stands in for the prior of the undrawn coordinates.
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


def scatter(rng: np.random.Generator, space: Space, n: int, most: float = np.inf) -> Task[Scatter]:
    """Try ``n`` draws. If few are possible or all are level, go on to about ``most`` calls."""
    starts = yield space.starts.copy()
    cloud = (yield from _make_cloud(space, starts[:1])) if space.undrawn.any() else None
    drawn = _draw(rng, space, cloud, max(n, FEWEST_DRAWS))
    tried = Evaluated.join([starts, (yield drawn[:n])])
    while len(tried) + 2 * n <= min(most, MOST_BATCHES_IF_NONE * n):
        count = len(_informative(tried, space))
        if count >= min(ENOUGH, n / 4) or (count and len(tried) >= MOST_BATCHES * n):
            break
        more = _draw(rng, space, cloud, n)
        if not len(more):
            break
        tried = Evaluated.join([tried, (yield more)])

    scale = _spread(drawn, np.ones(space.dimension))
    known = _informative(tried, space)
    if sparse := len(known) < min(FEWEST, n / 4):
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
    """A cloud round the initial point that reaches past where the density falls below its own."""
    axes = np.flatnonzero(space.undrawn).tolist()
    scales = np.diag((yield from together([_find_scale(start, axis) for axis in axes])))
    centre = start.points[0, space.undrawn]
    wide = Mixture.single(centre, 8 * scales, 3.0).with_total(0.5)
    return Mixture.join([Mixture.single(centre, scales, 3.0), wide])


def _find_scale(start: Evaluated, axis: int) -> Task[float]:
    """Twice the longest distance along an axis at which the density has not fallen."""

    def heights(distances: np.ndarray) -> Task[np.ndarray]:
        points = np.repeat(start.points, 2 * len(distances), axis=0)
        points[:, axis] += np.concatenate([distances, -distances])
        return (yield points).log_density.reshape(2, -1).max(axis=0)

    level = start.log_density[0]
    if level == -np.inf:  # there is nothing to lead the way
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
