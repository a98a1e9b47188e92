"""Join the pools of independent warm-ups, so that a mode found by one serves every chain."""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.kernel.batch import Batch, draw_batch
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import HARMLESS_MASS, Quality, is_sticky, normalise, resample
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._proposals.mixture import Mixture

# A pool's evidence counts as at least this fraction of the largest, as its estimate may be poor.
LEAST_MASS = 0.02
# A member joins if its own pool is this many times as dense at it as the members taken so far.
SHORTFALL = 2.5
# Above this importance ESS, chains start from the merged pool's candidates, not `Outcome.walkers`.
ENOUGH_ESS = 50


def merge(rng: np.random.Generator, outcomes: list[Outcome], size: int) -> Task[Outcome]:
    """The best pool, plus the others' members wherever it falls short, tried on ``size`` points.

    A member that only repeats one already taken would slow every draw, and is left out.
    """
    if len(outcomes) == 1:
        return outcomes[0]
    qualities = [Quality.of(outcome.batches[-1].log_weights) for outcome in outcomes]
    evidences = np.nan_to_num([quality.log_evidence for quality in qualities])
    # Times its evidence, each pool's density estimates the same unnormalised posterior.
    masses = np.maximum(np.exp(evidences - evidences.max()), LEAST_MASS)
    order = np.argsort(-masses * [quality.efficiency for quality in qualities], kind="stable")
    best = outcomes[order[0]]
    members = best.pool.members[best.pool.active].with_total(masses[order[0]])
    for index in order[1:]:
        pool = outcomes[index].pool
        theirs = pool.members[pool.active].with_total(masses[index])
        own, taken = (
            m.log_density(theirs.landmarks) + np.log(m.shares.sum()) for m in (theirs, members)
        )
        apart = own > taken + np.log(SHORTFALL)
        reaching = _rescued(theirs, members, outcomes[index].batches[-1]) > HARMLESS_MASS
        members = Mixture.join([members, theirs[apart | reaching]])
    pool, grown = best.pool, len(members) > best.pool.active.sum()
    if grown:
        members, bulk = members.with_total(pool.members.shares.sum()), pool.bulk
        if ends := [outcome.pool.bulk for outcome in outcomes if outcome.pool.bulk is not None]:
            bulk = np.array([np.vstack(ends).min(axis=0), np.vstack(ends).max(axis=0)])
        pool = replace(pool, members=members, bulk=bulk, screen=None)

    walkers = Evaluated.join([outcome.walkers for outcome in outcomes])
    merged = replace(best, pool=pool, walkers=walkers, settled=all(o.settled for o in outcomes))
    if size and grown:
        batch = yield from draw_batch(rng, pool.proposal, size)
        merged = replace(merged, batches=[batch])
        if Quality.of(batch.log_weights).efficiency * size > ENOUGH_ESS:
            rows = resample(rng, normalise(batch.log_weights), size)
            merged = replace(merged, walkers=batch.candidates[rows])
    return merged


def _rescued(theirs: Mixture, taken: Mixture, batch: Batch) -> np.ndarray:
    """The mass that each member of ``theirs`` covers at points that are sticky under ``taken``.

    Two maps of one mode agree in the middle, but each may lack a tail that the other has.
    """
    if not (theirs.is_bent.any() or taken.is_bent.any()) or batch.log_weights.max() == -np.inf:
        return np.zeros(len(theirs))
    points, log_evidence = batch.candidates.points, Quality.of(batch.log_weights).log_evidence
    sticky = is_sticky(batch.candidates.log_density - taken.log_density(points), log_evidence)
    sticky &= ~is_sticky(batch.log_weights, log_evidence)
    return theirs.assign(points[sticky]).parts @ normalise(batch.log_weights)[sticky]
