"""Make a first draft of the pool: from offered members, from the modes, or by tempered SMC."""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.adaptation.fit.approach import approach
from pymc_paim._engine.adaptation.fit.context import Draft, Fit
from pymc_paim._engine.adaptation.fit.maps import MOST_MODES
from pymc_paim._engine.adaptation.fit.members import enlist, favour_small, make_pool
from pymc_paim._engine.adaptation.fit.plateaus import GUESS_DOF, find_plateaus
from pymc_paim._engine.adaptation.fit.smc import temper
from pymc_paim._engine.kernel.weights import Quality, normalise
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.findings import OFFER_ACCEPTANCE, Findings, Modes, Reference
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
# Offers are not used if a mode has more copies than this, as so many maps slow down every draw.
MOST_COPIES = 2
# A lost mode gets a member again only if the log of its fraction of the mass is above this.
LOST_LOG_SHARE = -9.0
# A mode is lost if the log weight at its centre is this far above the log evidence.
LOST_LOG_WEIGHT = 2.0
# The new members of lost modes together get this mixture weight.
LOST_SHARE = 0.3
# The new member of a lost mode gets at least this mixture weight.
LOST_LEAST = 0.01


def draft_from_offers(fit: Fit, findings: Findings) -> Task[Draft | None]:
    """Start from the members that the search offers, and their images, unless they fit poorly."""
    modes, warmup = findings.modes, fit.warmup
    # Each mode that they turn out to miss must still find room in the pool.
    room = min(MOST_MODES, warmup.most_members - modes.matter.sum())
    copies = 1 + len(modes.symmetries)
    if copies > MOST_COPIES or not (found := findings.offered[: max(0, room) // copies]):
        return None
    shapes = found + [shape.permuted(order) for order in modes.symmetries for shape in found]
    members = Mixture(np.ones(len(shapes)), shapes)
    pool = make_pool(members, _bulk(fit.space, findings.reference))
    quality = Quality.of((yield from fit.draw(pool.proposal, fit.batch)).log_weights)
    if not quality.acceptance > OFFER_ACCEPTANCE or (particles := fit.resampled()) is None:
        return None
    fit.record(pool, quality)
    peaks = replace(first_pool(findings, warmup.most_members), bulk=pool.bulk)
    plateaus = yield from find_plateaus(fit.space, peaks, findings.reference.scale)
    # A defensive copy stays, as a refit may give up an arm that few candidates have seen.
    defensive = Mixture.join([members.with_total(1), *filter(None, [plateaus])])
    draft = Draft(fit, pool, particles, defensive, quality).with_members(members)
    return _rejoin(draft, modes, modes.matter, quality.log_evidence)


def draft_from_modes(fit: Fit, findings: Findings) -> Task[Draft | None]:
    """Start with a member on each mode, unless the modes say too little of the posterior."""
    modes, space, warmup = findings.modes, fit.space, fit.warmup
    # Particles from the prior need many calls, and never find a very narrow peak. Nor can they
    # move under a noisy likelihood, whose noise a regression averages out.
    is_only_way = warmup.calls_left < SMC_CALLS * space.dimension**0.5
    is_only_way |= bool(findings.record.rugged) or (space.noisy and modes.conclusive)
    few = modes.matter.sum() <= MOST_MODES and not space.integer.any()
    if not (len(modes) and (is_only_way or ((few or modes.conclusive) and not _is_ridge(modes)))):
        return None
    if fit.map_fitter.structure.uncentring is not None:
        # Climbs stop anywhere in a hierarchy's neck, and one member can grow from there.
        kept = modes.smooth | (modes.log_masses == modes.log_masses.max())
        findings = replace(findings, modes=replace(modes, matter=modes.matter & kept))
    pool = replace(first_pool(findings, warmup.most_members), bulk=_bulk(space, findings.reference))
    plateaus = None
    if not findings.record.limited:
        plateaus = yield from find_plateaus(space, pool, findings.reference.scale)
    if plateaus is not None:
        pool = make_pool(enlist(pool.members, plateaus, warmup.most_members), pool.bulk)
    if (draft := (yield from approach(fit, pool, findings, is_only_way))) is None:
        return None
    if plateaus is not None:  # a refit pulls light plateaus' members in to the peak
        draft = replace(draft, defensive=plateaus).with_members(draft.pool.members)
    assert draft.trial is not None
    return _rejoin(draft, modes, modes.matter, draft.trial.log_evidence)


def draft_by_tempering(fit: Fit, findings: Findings) -> Task[Draft]:
    """Start from the prior by tempered SMC, which needs no modes and always gives a draft."""
    reference = findings.reference
    pool = make_pool(_outline(reference), _bulk(fit.space, reference))
    draft, log_evidence = yield from temper(fit, reference, pool)
    return _rejoin(draft, findings.modes, findings.modes.smooth, log_evidence)


def first_pool(findings: Findings, pool_size: int) -> Pool:
    """A member for each of the heaviest modes. Those that do not matter start switched off."""
    modes = findings.modes
    if not len(modes):
        return make_pool(_outline(findings.reference))
    count = min(pool_size, modes.matter.sum() + SPARE_MEMBERS)
    heaviest = np.sort(np.argsort(-modes.log_masses, kind="stable")[:count])
    members = _ellipsoids(modes).with_shares(normalise(modes.log_masses) * modes.matter)
    return make_pool(favour_small(members[heaviest], FIRST_FAVOUR))


def _is_ridge(modes: Modes) -> bool:
    level = modes.heights > modes.heights.max() - LEVEL_GAP
    unlike = np.ptp(modes.log_masses[level]) > UNLIKE_MASSES
    return bool(level.sum() >= LEVEL_POINTS and (unlike or not modes.conclusive))


def _rejoin(draft: Draft, modes: Modes, wanted: np.ndarray, log_evidence: float) -> Draft:
    """Give a member again to each mode in the mask ``wanted`` that the pool has lost."""
    pool = draft.pool
    lost = modes.heights - pool.proposal.log_density(modes.centres) > log_evidence + LOST_LOG_WEIGHT
    lost = np.flatnonzero(wanted & lost & (modes.log_masses > log_evidence + LOST_LOG_SHARE))
    if not len(lost := lost[np.argsort(-modes.log_masses[lost], kind="stable")]):
        return draft
    shares = np.maximum(LOST_SHARE * normalise(modes.log_masses[lost]), LOST_LEAST)
    joining = _ellipsoids(modes)[lost].with_shares(shares)
    return draft.with_members(enlist(pool.members, joining, draft.fit.warmup.most_members))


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
    return Mixture.single(reference.centre, np.diag(reference.scale), GUESS_DOF)
