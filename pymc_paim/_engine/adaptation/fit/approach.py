"""Fit the members that start at the modes to the posterior, without tempering.

Where the importance weights are poor, transport maps are fitted by regression on the log density.
That needs no good weights, so a few batches do what takes tempered SMC dozens. The first batch also
draws from *halos*, which are wider copies of the members.
"""

import numpy as np

from pymc_paim._engine.adaptation.fit.context import HIGH_QUANTILE, Draft, Fit
from pymc_paim._engine.adaptation.fit.growth import ITERATIONS
from pymc_paim._engine.adaptation.fit.members import favour_small, make_pool, refit_members
from pymc_paim._engine.adaptation.fit.particles import POSTERIOR
from pymc_paim._engine.adaptation.fit.settle import FAVOUR, POOR_ENOUGH_FOR_MAPS
from pymc_paim._engine.adaptation.fit.slicing import skew
from pymc_paim._engine.adaptation.fit.smc import is_near
from pymc_paim._engine.kernel.batch import Batch
from pymc_paim._engine.kernel.weights import Quality, is_sticky, normalise
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.findings import Findings
from pymc_paim._engine.warmup.patience import ARRIVED
from pymc_paim._proposals.mixture import Mixture

# The halos together have this mixture weight in the first batch's proposal.
HALO_SHARE = 0.4
# The halos are Student-t with these degrees of freedom.
HALO_DOF = 6.0
# A member has at most this many halos.
MOST_HALOS = 11
# From this importance ESS per candidate on, the first batch's weights are good enough to fit to.
WEIGHTS_ENOUGH = 0.15
# Above this dimension `WEIGHTS_ENOUGH` is lowered, because errors add up over the coordinates.
FEW_DIMENSIONS = 20
# The first batch's weights also need at least this importance ESS.
FEWEST_EFFECTIVE = 30
# The regression takes at most this many rounds of one fit and one batch.
MOST_ROUNDS = 9
# The regression stops after this many rounds in a row without progress.
PATIENCE = 3
# A round makes progress if the upper quartile of its log weights beats the best by this much.
PROGRESS = 0.1
# The regression is done once the pool has arrived, and has this importance ESS per candidate.
ARRIVED_EFFICIENCY = 0.075
# The regression has failed if it ends under this acceptance rate.
USABLE = 0.08
# The regression has also failed if more than this fraction of the mass seen is on sticky points.
UNEXPLAINED_MASS = 0.4
# A point lies apart from some members if its log weight under them is this far above log evidence.
APART = 15.0
# A member is too wide for regression if the median and `HIGH_QUANTILE` of its log weights differ
# by more than this times the square root of the dimension.
WIDEST_SPAN = 4.0
# One round narrows such a member to no less than this fraction of its width.
NARROWEST = 0.2
# A member is judged too wide only on at least this many of its own candidates.
FEWEST_OWN = 10


def approach(fit: Fit, pool: Pool, findings: Findings, is_only_way: bool) -> Task[Draft | None]:
    """A pool ready to settle, or None if the fit fails and tempered SMC should take over."""
    warmup, amis, d = fit.warmup, fit.amis, fit.space.dimension
    batch = yield from fit.draw(_with_halos(pool, findings.reference.scale), fit.batch)
    quality = Quality.of(batch.log_weights)
    fit.record(pool, quality)
    wanted = max(WEIGHTS_ENOUGH ** max(1, d / FEW_DIMENSIONS), FEWEST_EFFECTIVE / quality.count)
    if quality.ess_per_transition < POOR_ENOUGH_FOR_MAPS:
        pool = yield from skew(fit, pool)
    straight = not pool.members.is_bent.any()
    if straight and quality.efficiency >= wanted:
        sample, weights = amis.weigh()
        members = refit_members(pool.members, sample.points, weights, ITERATIONS)
        members = fit.closer(pool.members, members)
        if warmup.thrifty and quality.ess_per_transition < POOR_ENOUGH_FOR_MAPS:
            members, _ = fit.map_fitter.bend(members, *amis.examples(POSTERIOR))
        pool = make_pool(favour_small(members, FAVOUR), pool.bulk)
    elif (
        straight and not (is_only_way or warmup.thrifty) and is_near(findings.reference, fit.space)
    ):
        return None  # a few steps of tempered SMC take less time than one map
    else:
        pool, quality = yield from _regress(fit, pool, quality)
        candidates, log_weights = amis.log_weights()
        shortfall = candidates.log_density - pool.proposal.log_density(candidates.points)
        unexplained = normalise(log_weights) @ is_sticky(shortfall, quality.log_evidence)
        failed = quality.acceptance < USABLE or unexplained > UNEXPLAINED_MASS
        if not is_only_way and (failed or _leaves_out(pool, findings, quality.log_evidence)):
            return None
    particles = fit.resampled()
    return None if particles is None else Draft(fit, pool, particles, trial=quality)


def _leaves_out(pool: Pool, findings: Findings, log_evidence: float) -> bool:
    """Whether a point that an inconclusive search reached lies apart from the main members.

    That point's own member says nothing of the mass there, which may be a whole second shell.
    Funnels are exempt, because climbs always end far down the neck, where there is no mass.
    """
    modes = findings.modes
    if modes.conclusive or findings.record.funnel:
        return False
    shares = pool.members.shares
    heavy = pool.members[(shares == shares.max()) | (pool.active & pool.members.is_bent)]
    log_weights = modes.heights - heavy.log_density(modes.centres)
    return bool((log_weights[modes.matter] > log_evidence + APART).any())


def _with_halos(pool: Pool, scale: np.ndarray) -> Mixture:
    """The proposal, and ever wider copies of the members out to the prior's ``(d,)`` spread.

    Mass can lie round a peak and have no peak of its own, as a slab does round a spike.
    """
    active = pool.members[pool.active]
    smallest = min(shape.envelope.log_volume for shape in active.shapes)
    room = max((np.log(scale).sum() - smallest) / len(scale), 1.0)
    widths = np.exp(np.linspace(0, room, min(int(room) + 1, MOST_HALOS) + 1)[1:])
    halos = Mixture.join([active.widened(width, HALO_DOF) for width in widths])
    parts = [pool.proposal.with_total(1 - HALO_SHARE), halos.with_total(HALO_SHARE)]
    return pool.fenced(Mixture.join(parts))


def _regress(fit: Fit, pool: Pool, quality: Quality) -> Task[tuple[Pool, Quality]]:
    """Fit maps until the pool is good or stalls. Returns it and its last batch's quality."""
    best, idle = -np.inf, 0
    for _ in range(MOST_ROUNDS):
        if fit.warmup.calls_left < 2 * fit.batch:
            break
        if not pool.members.is_bent.any() or len(fit.acceptances) > 1:  # `skew` gets one trial
            fit.patience.before_map(pool, quality.acceptance)
        fit.map_fitter.wake()
        members = _narrowed(pool.members, fit.amis.batches[-1])
        members, _ = fit.map_fitter.bend(members, *fit.amis.examples(POSTERIOR))
        pool = make_pool(members, pool.bulk)
        batch = yield from fit.draw(pool.proposal, fit.batch)
        quality = Quality.of(batch.log_weights)
        fit.record(pool, quality)
        # Unlike the mean weight, its upper quartile shows progress long before the fit is usable.
        level = np.quantile(batch.log_weights, 0.75, method="lower")
        best, idle = max(best, level), 0 if level > best + PROGRESS else idle + 1
        if idle >= PATIENCE or (
            quality.acceptance > ARRIVED and quality.efficiency > ARRIVED_EFFICIENCY
        ):
            break
    return pool, quality


def _narrowed(members: Mixture, batch: Batch) -> Mixture:
    """Narrow the members whose own candidates have widely spread log weights."""
    on, d, shapes = np.flatnonzero(members.shares > 0), members.dimension, list(members.shapes)
    seen = members[on].assign(batch.candidates.points)
    log_weights = batch.candidates.log_density - seen.log_density
    typical = seen.distances < d + 2 * np.sqrt(d)
    for k, own in zip(on, (seen.parts > 0.5) & typical, strict=True):
        if own.sum() >= FEWEST_OWN:
            middle, top = np.quantile(log_weights[own], [0.5, HIGH_QUANTILE], method="lower")
            if top > -np.inf and (excess := (top - middle) / (WIDEST_SPAN * np.sqrt(d))) > 1:
                # The log density falls as the width to the 4th power across a bend, else the 2nd.
                shapes[k] = shapes[k].widened(max(NARROWEST, (2 * excess) ** (-1 / 3)))
    return Mixture(members.shares, shapes)
