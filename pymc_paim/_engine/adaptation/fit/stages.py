"""Run the stages of a fit in order.

The members start along ridges or at the modes, or else come from tempered SMC. The pool is then
settled, given a screen if calls are dear, and tested for missing mass.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.adaptation.fit.approach import approach
from pymc_paim._engine.adaptation.fit.audit import audit
from pymc_paim._engine.adaptation.fit.context import Fit
from pymc_paim._engine.adaptation.fit.maps import MOST_MODES
from pymc_paim._engine.adaptation.fit.members import enlist, favour_small, make_pool
from pymc_paim._engine.adaptation.fit.particles import Particles
from pymc_paim._engine.adaptation.fit.plateaus import find_plateaus
from pymc_paim._engine.adaptation.fit.screening import add_screen
from pymc_paim._engine.adaptation.fit.settle import Settling
from pymc_paim._engine.adaptation.fit.smc import TemperedSmc
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import Quality, is_sticky, normalise, resample
from pymc_paim._engine.optimise.noise import measure_fresh_noise
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.findings import Findings, Modes, Reference
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._proposals.ellipsoid_fit import largest_dof
from pymc_paim._proposals.mixture import Mixture

# The prior's bulk spans its draws, and at least this many of its spreads to each side.
BULK_REACH = 3.5
# Tempered SMC needs about this many calls, times the square root of the dimension.
SMC_CALLS = 3000
# This many modes that seem negligible get a member that is switched off, in case they matter.
SPARE_MEMBERS = 8
# Small mixture weights are first raised with this strength, as a mode's mass is only a guess.
FIRST_FAVOUR = 0.3
# This many level modes are points on a ridge, such as a shell, if the search was inconclusive or
# their masses are unlike. Only tempered SMC gives the rest of such a ridge its due weight.
LEVEL_POINTS = 3
# A mode is level if its log density is within this of the highest.
LEVEL_GAP = 1.0
# Level modes have unlike masses if their log masses span more than this.
UNLIKE_MASSES = 4.0
# The single component that covers the reference has these degrees of freedom.
OUTLINE_DOF = 5.0
# Members for a ridge that are accepted less often than this have not caught its shape.
RIDGE_ACCEPTANCE = 0.15
# A lost mode gets a member again only if the log of its fraction of the mass is above this.
LOST_LOG_SHARE = -9.0
# A mode is lost if the log weight at its centre is this far above the log evidence.
LOST_LOG_WEIGHT = 2.0
# The new members of lost modes together get this mixture weight.
LOST_SHARE = 0.3
# The new member of a lost mode gets at least this mixture weight.
LOST_LEAST = 0.01


def fit_pool(warmup: Warmup, space: Space, findings: Findings) -> Task[Outcome]:
    """Start from the modes, or run tempered SMC if they do not lead to the target. Then settle."""
    reference, modes, settling, plateaus = findings.reference, findings.modes, None, None
    fit = Fit.start(warmup, space, findings)
    # Particles from the prior need many calls, and never find a very narrow peak.
    is_only_way = (
        bool(findings.record.rugged) or warmup.calls_left < SMC_CALLS * space.dimension**0.5
    )
    # Nor can particles move under a noisy likelihood, whose noise a regression averages out.
    is_only_way |= space.noisy and modes.conclusive
    few = modes.matter.sum() <= MOST_MODES and not space.integer.any()
    if findings.ridges:
        settling = yield from _along_ridges(fit, findings)
    is_led = len(modes) and (is_only_way or ((few or modes.conclusive) and not _is_ridge(modes)))
    if is_led and settling is None:
        first = findings
        if fit.map_fitter.structure.uncentring is not None:
            # Climbs stop anywhere in a hierarchy's neck, and one member can grow from there.
            kept = modes.smooth | (modes.log_masses == modes.log_masses.max())
            first = replace(findings, modes=replace(modes, matter=modes.matter & kept))
        pool = replace(first_pool(first, warmup.most_members), bulk=_bulk(space, reference))
        if not findings.record.limited:
            plateaus = yield from find_plateaus(space, pool, reference.scale)
        if plateaus is not None:
            pool = make_pool(enlist(pool.members, plateaus, warmup.most_members), pool.bulk)
        settling = yield from approach(fit, pool, first, is_only_way)
    if settling is None:
        settling = yield from _temper(fit, findings)
    else:
        if plateaus is not None:  # a refit pulls light plateaus' members in to the peak
            settling.defensive = plateaus
            settling.pool = make_pool(settling.pool.members, settling.pool.bulk, plateaus)
        _rejoin(settling, modes, modes.matter, settling.progress.qualities[-1].log_evidence)
    if space.noisy and not len(modes):  # without climbs, the search never came near the posterior
        noise = yield from measure_fresh_noise(settling.particles.states.points[0])
        warmup.search = replace(findings.record, noise=noise.sd)
    outcome = yield from _settle(settling)
    # With more modes than members, every pool loses the small ones alike. A ridge can count as
    # many modes too, but then the pool covers them all.
    if np.sum(modes.matter & modes.smooth) > warmup.most_members:
        log_weights = modes.heights - outcome.pool.proposal.log_density(modes.centres)
        log_evidence = Quality.of(outcome.batches[-1].log_weights).log_evidence
        outcome.settled &= not is_sticky(log_weights, log_evidence).any()
    return outcome


def resume_fit(warmup: Warmup, space: Space, pool: Pool) -> Task[Outcome]:
    """Settle a pool that an earlier warm-up left, with particles from the archive."""
    known = warmup.archive.recall()
    fit = Fit.start(warmup, space, None)
    highest = np.argsort(-known.log_density, kind="stable")[: fit.particles]
    particles = Particles(known[np.resize(highest, fit.particles)])
    return _settle(Settling(fit, replace(pool, screen=None), particles))


def first_pool(findings: Findings, pool_size: int) -> Pool:
    """A member for each of the heaviest modes. Those that do not matter start switched off."""
    modes = findings.modes
    if not len(modes):
        return make_pool(_outline(findings.reference))
    count = min(pool_size, modes.matter.sum() + SPARE_MEMBERS)
    heaviest = np.sort(np.argsort(-modes.log_masses, kind="stable")[:count])
    members = _ellipsoids(modes).with_shares(normalise(modes.log_masses) * modes.matter)
    return make_pool(favour_small(members[heaviest], FIRST_FAVOUR))


def _along_ridges(fit: Fit, findings: Findings) -> Task[Settling | None]:
    """Start from the members that follow a ridge, and their images, unless they fit poorly."""
    modes, warmup = findings.modes, fit.warmup
    # Each mode that they turn out to miss must still find room in the pool.
    room = min(MOST_MODES, warmup.most_members - modes.matter.sum())
    if not (found := findings.ridges[: max(0, room) // (1 + len(modes.symmetries))]):
        return None
    shapes = found + [shape.permuted(order) for order in modes.symmetries for shape in found]
    members = Mixture(np.ones(len(shapes)), shapes)
    pool = make_pool(members, _bulk(fit.space, findings.reference))
    quality = Quality.of((yield from fit.draw(pool.proposal, fit.batch)).log_weights)
    if not quality.acceptance > RIDGE_ACCEPTANCE:
        return None
    fit.record(pool, quality)
    sample, weights = fit.amis.weigh()
    particles = Particles(sample[resample(warmup.rng, weights, fit.particles)])
    peaks = replace(first_pool(findings, warmup.most_members), bulk=pool.bulk)
    plateaus = yield from find_plateaus(fit.space, peaks, findings.reference.scale)
    # A defensive copy stays, as a refit may give up an arm that few candidates have seen.
    defensive = Mixture.join([members.with_total(1), *filter(None, [plateaus])])
    settling = Settling(fit, make_pool(members, pool.bulk, defensive), particles, defensive)
    settling.progress.add(quality, particles.states)
    return settling


def _is_ridge(modes: Modes) -> bool:
    level = modes.heights > modes.heights.max() - LEVEL_GAP
    unlike = np.ptp(modes.log_masses[level]) > UNLIKE_MASSES
    return bool(level.sum() >= LEVEL_POINTS and (unlike or not modes.conclusive))


def _settle(settling: Settling) -> Task[Outcome]:
    fit, outcome = settling.fit, (yield from settling.complete())
    if fit.warmup.thrifty and not fit.space.noisy:
        outcome = yield from add_screen(fit.warmup, outcome, fit.batch // 2)
    if not (fit.space.noisy or fit.space.integer.any()):
        outcome = yield from audit(fit.warmup, outcome)
    return outcome


def _temper(fit: Fit, findings: Findings) -> Task[Settling]:
    reference, modes = findings.reference, findings.modes
    pool = make_pool(_outline(reference), _bulk(fit.space, reference))
    smc = TemperedSmc.start(fit, reference, pool)
    yield from smc.complete()
    fit.amis.symmetries = modes.symmetries
    pool = make_pool(smc.pool.members, smc.pool.bulk, smc.defensive)
    settling = Settling(fit, pool, smc.particles, smc.defensive)
    _rejoin(settling, modes, modes.smooth, smc.log_evidence)
    return settling


def _rejoin(settling: Settling, modes: Modes, wanted: np.ndarray, log_evidence: float) -> None:
    """Give a member again to each mode in the mask ``wanted`` that the pool has lost."""
    pool = settling.pool
    lost = modes.heights - pool.proposal.log_density(modes.centres) > log_evidence + LOST_LOG_WEIGHT
    lost = np.flatnonzero(wanted & lost & (modes.log_masses > log_evidence + LOST_LOG_SHARE))
    if len(lost := lost[np.argsort(-modes.log_masses[lost], kind="stable")]):
        shares = np.maximum(LOST_SHARE * normalise(modes.log_masses[lost]), LOST_LEAST)
        joining = _ellipsoids(modes)[lost].with_shares(shares)
        members = enlist(pool.members, joining, settling.fit.warmup.most_members)
        settling.pool = make_pool(members, pool.bulk, settling.defensive)


def _bulk(space: Space, reference: Reference) -> np.ndarray:
    """The box for `Pool.bulk`, which is unbounded where the prior cannot be drawn from."""
    points, reach = reference.sample.points, BULK_REACH * reference.scale
    lower = np.minimum(points.min(axis=0), reference.centre - reach)
    upper = np.maximum(points.max(axis=0), reference.centre + reach)
    return np.where(space.undrawn, [[-np.inf], [np.inf]], [lower, upper])


def _ellipsoids(modes: Modes) -> Mixture:
    dofs = np.full(len(modes), largest_dof(modes.centres.shape[1]))
    return Mixture.ellipsoids(np.ones(len(modes)), modes.centres, modes.factors, dofs)


def _outline(reference: Reference) -> Mixture:
    """One heavy-tailed component as wide as the reference."""
    return Mixture.single(reference.centre, np.diag(reference.scale), OUTLINE_DOF)
