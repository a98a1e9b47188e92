"""Run the stages of a fit in order: draft a pool, settle it, and test it."""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.adaptation.fit.audit import audit
from pymc_paim._engine.adaptation.fit.context import Draft, Fit
from pymc_paim._engine.adaptation.fit.drafts import (
    draft_by_tempering,
    draft_from_modes,
    draft_from_offers,
)
from pymc_paim._engine.adaptation.fit.particles import Particles
from pymc_paim._engine.adaptation.fit.settle import settle
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import Quality, is_sticky
from pymc_paim._engine.optimise.noise import measure_fresh_noise
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.findings import Findings
from pymc_paim._engine.warmup.state import Warmup


def fit_pool(warmup: Warmup, space: Space, findings: Findings) -> Task[Outcome]:
    """Fit a pool, starting from the first kind of draft that leads to the posterior."""
    fit, modes = Fit.start(warmup, space, findings), findings.modes
    draft = (
        (yield from draft_from_offers(fit, findings))
        or (yield from draft_from_modes(fit, findings))
        or (yield from draft_by_tempering(fit, findings))
    )
    if space.noisy and not len(modes):  # without climbs, the search never came near the posterior
        noise = yield from measure_fresh_noise(draft.particles.states.points[0])
        warmup.search = replace(findings.record, noise=noise.sd)
    outcome = yield from _complete(draft)
    # With more modes than members, every pool loses the small ones alike. A ridge can count as
    # many modes too, but then the pool covers them all.
    if np.sum(modes.matter & modes.smooth) > warmup.most_members:
        log_weights = modes.heights - outcome.pool.proposal.log_density(modes.centres)
        log_evidence = Quality.of(outcome.batches[-1].log_weights).log_evidence
        if is_sticky(log_weights, log_evidence).any():
            return replace(outcome, settled=False)
    return outcome


def resume_fit(warmup: Warmup, space: Space, pool: Pool) -> Task[Outcome]:
    """Settle a pool that an earlier warm-up left, with particles from the archive."""
    known = warmup.archive.recall()
    fit = Fit.start(warmup, space, None)
    highest = np.argsort(-known.log_density, kind="stable")[: fit.particles]
    particles = Particles(known[np.resize(highest, fit.particles)])
    return _complete(Draft(fit, replace(pool, screen=None), particles))


def _complete(draft: Draft) -> Task[Outcome]:
    outcome = yield from settle(draft)
    return (yield from audit(draft.fit, outcome))
