"""Run tempered SMC (Del Moral, Doucet and Jasra 2006), for targets that the modes do not describe.

Particles go from the prior to the posterior as the inverse temperature ``beta`` rises from 0 to 1.
Each step reweights and resamples them, refits the pool to them, and moves them with proposals from
that pool.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.adaptation.fit.amis import LIGHTEST, AmisSample
from pymc_paim._engine.adaptation.fit.context import Draft, Fit
from pymc_paim._engine.adaptation.fit.growth import ITERATIONS, Sample, grow
from pymc_paim._engine.adaptation.fit.members import favour_small, make_pool, refit_members
from pymc_paim._engine.adaptation.fit.particles import MOST_SWEEPS, Particles, Path
from pymc_paim._engine.kernel.accept import log_weights
from pymc_paim._engine.kernel.weights import effective_count, log_mean_weight, normalise, resample
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._engine.warmup.findings import Reference

# There are at most this many steps, the last of which goes straight to the posterior.
MOST_STEPS = 300
# Each rise in beta keeps this fraction of the ESS.
KEPT_ESS = 0.5
# The first rise may keep as little as this fraction, because it starts from many more points.
FIRST_KEPT_ESS = 0.1
# If the budget pays for fewer sweeps than this, beta goes straight to 1.
LAST_SWEEPS = 4
# A step takes so few sweeps that the rest of the budget pays for this many such steps.
STEPS_IN_BUDGET = 8
# Above this acceptance rate the members are only refitted, and none is bent or added.
GOOD_ACCEPTANCE = 0.6
# Where calls are cheap, maps are fitted only under this acceptance rate.
POOR_ACCEPTANCE = 0.25
# One step adds at most this many members.
MOST_NEW_MEMBERS = 4
# New members get this many EM iterations, more than when settling, as they must move the particles.
NEW_ITERATIONS = 6
# Small mixture weights are raised with this strength, as the modes' masses change with beta.
FAVOUR = 0.5
# The members at the last beta up to this one are kept as defensive components. They reach plateaus
# of the likelihood, whose mass is too small to keep a member but would hold a chain for long.
DEFENSIVE_BETA = 0.3
# If the first step passes this beta, a few more will reach the posterior.
NEAR_BETA = 0.2
# Particles mix more slowly in many dimensions, so they get one more sweep for every this many.
DIMENSIONS_A_SWEEP = 4
# This many bisections find a rise in the power to within about 1%.
BISECTIONS = 16


def temper(fit: Fit, reference: Reference, pool: Pool) -> Task[tuple[Draft, float]]:
    """Raise beta, refit the pool and move the particles, until beta is 1.

    Returns the draft, and a rough estimate of the log evidence.
    """
    # Tempering may break the symmetries, so the points have no images until it has ended.
    symmetries, warmup = fit.amis.symmetries, fit.warmup
    fit = replace(fit, amis=AmisSample(symmetries[:0]))
    fit.map_fitter.wake()
    path, particles = Path(reference.cloud, fit.space.undrawn), Particles(reference.sample)
    sample, independence, log_evidence, first = reference.sample, 1.0, 0.0, warmup.tally.calls
    keep = np.clip(fit.particles / len(sample), FIRST_KEPT_ESS, KEPT_ESS)
    for step in range(1, MOST_STEPS + 1):
        fit.patience.review_tempering(warmup.tally.calls - first)
        if (before := path.beta) <= DEFENSIVE_BETA:
            defensive = pool.members[pool.active]
        gaps, sweeps = path.gap(sample), (warmup.calls_left - fit.batch) / fit.particles
        hurried = step == MOST_STEPS or sweeps < LAST_SWEEPS
        rise, keep = 1 - before if hurried else _longest_rise(gaps, 1 - before, keep), KEPT_ESS
        path = replace(path, beta=1.0 if rise == 1 - before else before + rise)
        log_evidence += float(log_mean_weight(rise * gaps))
        weights = normalise(rise * gaps)
        states = sample[resample(warmup.rng, weights, fit.particles)]
        pool = _refit(fit, pool, particles.acceptance, path, before, sample, weights, independence)

        wanted = MOST_SWEEPS + fit.space.dimension // DIMENSIONS_A_SWEEP
        most = int(max(1, min(wanted, sweeps / STEPS_IN_BUDGET)))
        particles = replace(particles, states=states)
        particles, visits = yield from particles.move(warmup.rng, pool.proposal, path, 1.0, most)
        sample, independence = visits.states, visits.independence
        fit.amis.add(visits.batch)
        warmup.record(pool, path.beta, particles.acceptance)
        if path.beta == 1:
            break
    fit = replace(fit, amis=AmisSample(symmetries, fit.amis.batches))
    return Draft(fit, pool, particles, defensive).with_members(pool.members), log_evidence


def _refit(
    fit: Fit,
    pool: Pool,
    acceptance: float,
    path: Path,
    before: float,
    sample: Evaluated,
    weights: np.ndarray,
    independence: float,
) -> Pool:
    """Refit the pool to a sample, which ``weights`` take from the beta ``before`` to the path's."""
    heavy = weights > LIGHTEST / len(weights)
    kept = sample[heavy]
    known = kept.points, weights[heavy] / weights[heavy].sum()
    members = refit_members(pool.members, *known, ITERATIONS, independence, move_bent=True)
    if not acceptance > GOOD_ACCEPTANCE:
        wants_maps, gained = fit.warmup.thrifty or not acceptance > POOR_ACCEPTANCE, False
        if wants_maps and (fit.amis.batches or fit.map_fitter.structure.parents.any()):
            members, gained = fit.map_fitter.bend(members, *fit.amis.examples(path, sample, before))
        log_proposal = make_pool(members).proposal.log_density(kept.points)
        lacking = Sample(*known, log_weights(path.log_density(kept), log_proposal), independence)
        room = max(2, lacking.supported_members) - int(np.sum(members.shares > 0))
        if (wanted := min(room, MOST_NEW_MEMBERS)) > 0 and not gained:
            counts = wanted // 2, wanted - wanted // 2, fit.warmup.most_members
            members = grow(
                fit.warmup.rng, members, lacking, *counts, NEW_ITERATIONS, move_bent=True
            )
    return make_pool(favour_small(members, FAVOUR), pool.bulk)


def is_near(reference: Reference, space: Space) -> bool:
    """Whether the posterior is only a few steps from the prior."""
    gaps = Path(reference.cloud, space.undrawn).gap(reference.sample)
    return _longest_rise(gaps, 1.0, FIRST_KEPT_ESS) > NEAR_BETA


def _longest_rise(gaps: np.ndarray, most: float, keep: float) -> float:
    """The largest rise in beta, up to ``most``, that keeps the fraction ``keep`` of the ESS."""
    wanted = keep * len(gaps)
    if effective_count(normalise(most * gaps)) >= wanted:
        return most
    low, high = -300.0, np.log10(most)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        enough = effective_count(normalise(10**middle * gaps)) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return float(10**low)
