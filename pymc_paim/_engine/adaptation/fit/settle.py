"""*Settle* the pool: refit it to the posterior until more rounds would not improve it.

Each round draws a batch from the pool, and refits the members to the recent batches.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.adaptation.fit.context import Draft
from pymc_paim._engine.adaptation.fit.growth import ITERATIONS, Sample, grow
from pymc_paim._engine.adaptation.fit.members import favour_small, make_pool, refit_members
from pymc_paim._engine.adaptation.fit.particles import MOST_SWEEPS, POSTERIOR, Particles, Visits
from pymc_paim._engine.adaptation.fit.scouts import scout
from pymc_paim._engine.adaptation.fit.stopping import GOOD, HARMFUL_MASS, VERY_GOOD, Progress
from pymc_paim._engine.kernel.accept import log_weights
from pymc_paim._engine.kernel.batch import Batch
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import (
    HARMLESS_MASS,
    Quality,
    effective_count,
    normalise,
    resample,
    thin,
)
from pymc_paim._engine.optimise.improper import check_tails
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._engine.warmup.patience import POOR
from pymc_paim._proposals.mixture import Mixture

# Settling ends after this many rounds, finished or not.
MOST_ROUNDS = 30
# Once the likelihood's noise explains the weights, this many rounds in all are enough.
ROUNDS_AT_NOISE = 4
# An improper posterior shows itself late, so the tails are checked once in this many rounds.
ROUNDS_A_CHECK = 8
# Under this ESS per transition, maps are fitted even if calls are cheap.
POOR_ENOUGH_FOR_MAPS = 0.2
# Each batch is this many times as large as the one before.
GROWTH = 1.25
# Batches grow to this size, or to twice `Fit.batch` if that is more.
LARGEST_BATCH = 6000
# The particles are resampled from a batch whose importance ESS is above this.
ENOUGH_POINTS = 100
# The particles are also resampled from a batch whose ESS is above this fraction of its size.
ENOUGH_PART = 0.1
# Where the weights are poor, each particle moves as far as this many independent moves would.
DISTANCE = 2.0
# A refit also weights each point by this power of its importance weight under the pool, which
# penalises thin tails more than maximum likelihood does.
CAUTION = 0.4
# The log importance weight, less its mean, is clipped to these bounds before `CAUTION` applies.
CAUTION_BOUNDS = (-3, 4)
# Before maps are fitted, a refit makes only this many EM iterations, as the maps do the rest.
MAP_ITERATIONS = 2
# A round adds two members, and one more for every this many, so that a large pool grows faster.
MEMBERS_A_NEW = 3
# About one new member in this many is a birth. The rest are splits, as most misfit is a bend.
BIRTH_ONE_IN = 4
# Small mixture weights are usually raised with this strength (see `favour_small`).
FAVOUR = 0.15
# Small mixture weights are raised with this strength while some points are sticky.
FAVOUR_IF_STUCK = 0.4


def settle(draft: Draft) -> Task[Outcome]:
    """Try the pool on a fresh batch and refit it, round after round."""
    fit, warmup, size = draft.fit, draft.fit.warmup, draft.fit.batch
    progress = Progress()
    if draft.trial is not None:
        progress = progress.after(draft.trial, draft.particles.states)
    fit.map_fitter.arrive()
    while True:
        if len(progress) % ROUNDS_A_CHECK == 0:
            whole = draft.pool.members[draft.pool.active].enclosure(np.inf)
            height = draft.particles.states.log_density.mean()
            yield from check_tails(fit.space, whole.centre, whole.factor, height)
        batch = yield from fit.draw(draft.pool.proposal, size)
        quality = yield from scout(fit, Quality.of(batch.log_weights), draft.pool.proposal)
        at_noise = fit.is_at_noise(batch)
        particles, visits = yield from _follow(draft, batch, quality, at_noise)
        draft = replace(draft, particles=particles)
        progress = progress.after(quality, particles.states)

        size = int(min(GROWTH * size, max(LARGEST_BATCH, 2 * fit.batch), warmup.calls_left))
        settled, spent = progress.is_settled(fit.space.noisy), size < fit.batch / 2
        settled &= not (_may_gain_from_maps(draft) and warmup.budget is None)
        settled |= at_noise and len(progress) >= ROUNDS_AT_NOISE
        good = quality.ess_per_transition >= GOOD
        # Where the budget allows no further round, a good pool has done all that was asked.
        settled |= spent and good and not quality.stuck > HARMFUL_MASS
        last = settled or spent or progress.is_lost or len(progress) >= MOST_ROUNDS
        # The last batch is paid for, so learn from it. A lone map would be left as it is.
        lone = draft.pool.members[draft.pool.active].is_bent.tolist() == [True]
        if settled and good and not (lone and warmup.budget is None):
            draft = _refit(draft, progress, None, last=True)
        fit.record(draft.pool, quality)
        if last:
            step = 0.0 if at_noise else particles.step
            return Outcome(draft.pool, particles.states, [batch], settled, step)
        draft = _refit(draft, progress, visits, last=False)


def _follow(
    draft: Draft, batch: Batch, quality: Quality, at_noise: bool
) -> Task[tuple[Particles, Visits | None]]:
    """Renew the particles: from a batch if its weights allow, and by moves if they are poor."""
    warmup, particles, count = draft.fit.warmup, draft.particles, len(draft.particles.states)
    if quality.efficiency > min(ENOUGH_POINTS / quality.count, ENOUGH_PART):
        rows = resample(warmup.rng, normalise(batch.log_weights), count)
        particles = replace(particles, states=batch.candidates[rows])
    most = int(min(MOST_SWEEPS + draft.fit.space.dimension // 2, warmup.calls_left / count / 2))
    # Noise holds a particle wherever its estimate was high, however short its steps.
    if at_noise or quality.ess_per_transition >= POOR or most < 1:
        return particles, None
    return (yield from particles.move(warmup.rng, draft.pool.proposal, POSTERIOR, DISTANCE, most))


def _refit(draft: Draft, progress: Progress, visits: Visits | None, last: bool) -> Draft:
    """Fit the members to the recent points, and bend them or add more if there is need."""
    fit, quality, members = draft.fit, progress.qualities[-1], draft.pool.members
    if (known := _sample(draft, visits)) is None:
        return draft

    def moved(members: Mixture, iterations: int) -> Mixture:
        new = refit_members(members, known.points, known.weights, iterations, known.independence)
        return new if quality.stuck else fit.closer(members, new)

    room, wanted, gained = 0, 0, False
    if not last and (not progress.is_good or quality.stuck > HARMLESS_MASS):
        active = int(draft.pool.active.sum())
        room = min(known.supported_members, fit.warmup.most_members) - active
        wanted = min(room, 2 + active // MEMBERS_A_NEW)
    # A map that no batch has tried could have lost a tail, which only a tight budget justifies.
    if fit.warmup.budget is not None or (not last and _should_bend(draft, progress)):
        members, visited = moved(members, MAP_ITERATIONS), None if visits is None else visits.states
        members, gained = fit.map_fitter.bend(members, *fit.amis.examples(POSTERIOR, visited))
    stuck = quality.stuck > HARMFUL_MASS
    if wanted > 0 and (stuck or not gained):
        # Splits would spoil members that fit well, for the sake of a thin tail.
        fits_well = quality.ess_per_transition >= VERY_GOOD or gained
        splits = 0 if fits_well else wanted - (wanted + 2) // BIRTH_ONE_IN
        births = max(1, wanted - splits) if splits or stuck else 1
        births = min((1 + len(fit.amis.symmetries)) * births, room)
        members = grow(fit.warmup.rng, members, known, splits, births, fit.warmup.most_members)
    elif not gained:
        members = moved(members, ITERATIONS)
    members = favour_small(members, FAVOUR_IF_STUCK if quality.stuck else FAVOUR)
    bulk = draft.pool.bulk_for(known.points, known.weights)
    return replace(draft, pool=make_pool(members, bulk, draft.defensive))


def _may_gain_from_maps(draft: Draft) -> bool:
    """Whether the pool has learnt maps, and new starts could still improve on them."""
    maps = [shape.transport for shape in draft.pool.proposal.shapes if shape.transport]
    wanting = draft.fit.map_fitter.is_hopeful or draft.fit.map_fitter.is_untried
    return wanting and any(not transport.fixed for transport in maps)


def _should_bend(draft: Draft, progress: Progress) -> bool:
    """Whether to fit maps. They take far longer than ellipsoids, so cheap calls get fewer."""
    recent = progress.qualities[-2:]
    stuck = [quality.stuck > HARMLESS_MASS for quality in recent]
    if draft.fit.warmup.thrifty or draft.pool.proposal.is_bent.any():
        return stuck[-1] or _may_gain_from_maps(draft) or recent[-1].ess_per_transition < VERY_GOOD
    # Ellipsoids patch a thin curved tail only as far as it was seen, but a map follows it.
    tailed = all(stuck) or max(quality.stuck for quality in recent) > HARMFUL_MASS
    return recent[-1].ess_per_transition < POOR_ENOUGH_FOR_MAPS or tailed


def _sample(draft: Draft, visits: Visits | None) -> Sample | None:
    """The recent candidates and the particles' states, weighted for a fit."""
    sample, weights = draft.fit.amis.weigh()
    count = effective_count(weights) if len(sample) else 0.0
    if visits is not None:
        # Each source counts for the independent points that it is worth.
        weights = np.append(count * weights, np.full(len(visits.states), visits.independence))
        sample, count = Evaluated.join([sample, visits.states]), weights.sum()
        weights /= count
    if not count:
        return None
    independence = count / effective_count(weights)
    shortfall = log_weights(sample.log_density, draft.pool.proposal.log_density(sample.points))
    shortfall = np.nan_to_num(shortfall, posinf=1e30)
    leaning = weights * np.exp(CAUTION * np.clip(shortfall - weights @ shortfall, *CAUTION_BOUNDS))
    rows, weights = thin(draft.fit.warmup.rng, leaning / leaning.sum())
    return Sample(sample.points[rows], weights, shortfall[rows], independence)
