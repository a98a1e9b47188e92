"""Run tempered SMC (Del Moral, Doucet and Jasra 2006), for targets that the modes do not describe.

Particles go from the prior to the posterior as the inverse temperature ``beta`` rises from 0 to 1.
Each step reweights and resamples them, refits the pool to them, and moves them with proposals from
that pool.
"""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.adaptation.fit.amis import LIGHTEST, AmisSample
from pymc_paim._engine.adaptation.fit.context import Fit
from pymc_paim._engine.adaptation.fit.growth import Sample, grow
from pymc_paim._engine.adaptation.fit.members import favour_small, make_pool, refit_members
from pymc_paim._engine.adaptation.fit.particles import MOST_SWEEPS, Particles, Path
from pymc_paim._engine.kernel.accept import log_weights
from pymc_paim._engine.kernel.weights import effective_count, log_mean_weight, normalise, resample
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._engine.warmup.findings import Reference
from pymc_paim._proposals.mixture import Mixture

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
# Small mixture weights are raised with this strength, as the modes' masses change with beta.
FAVOUR = 0.5
# The members at the last beta up to this one are kept as defensive components.
DEFENSIVE_BETA = 0.3
# If the first step passes this beta, a few more will reach the posterior.
NEAR_BETA = 0.2


@dataclass(eq=False)
class TemperedSmc:
    """Particles and a pool, part of the way from the prior to the posterior.

    Attributes
    ----------
    fit : Fit
    path : Path
    pool : Pool
    particles : Particles
    sample : Evaluated
        Recent states of the particles, to fit the pool to.
    independence : float
        What each of those states is worth in independent points.
    log_evidence : float
        A rough running estimate.
    defensive : Mixture or None
        The active members at a low beta. They reach plateaus where the likelihood levels off,
        whose mass is too small to keep a member, but would hold a chain for long.
    """

    fit: Fit
    path: Path
    pool: Pool
    particles: Particles
    sample: Evaluated
    independence: float = 1.0
    log_evidence: float = 0.0
    defensive: Mixture | None = None

    @classmethod
    def start(cls, fit: Fit, reference: Reference, pool: Pool) -> "TemperedSmc":
        fit.amis = AmisSample(fit.amis.symmetries[:0])  # tempering may break the symmetries
        fit.map_fitter.wake()
        path = Path(reference.cloud, fit.space.undrawn)
        return cls(fit, path, pool, Particles(reference.sample), reference.sample)

    def complete(self) -> Task[None]:
        """Raise beta, refit the pool and move the particles, until beta is 1."""
        fit, path, warmup = self.fit, self.path, self.fit.warmup
        keep = np.clip(fit.particles / len(self.sample), FIRST_KEPT_ESS, KEPT_ESS)
        first = warmup.tally.calls
        for step in range(1, MOST_STEPS + 1):
            fit.patience.review_tempering(warmup.tally.calls - first)
            if path.beta <= DEFENSIVE_BETA:
                self.defensive = self.pool.members[self.pool.active]
            gaps, before = path.gap(self.sample), path.beta
            sweeps = (warmup.calls_left - fit.batch) / fit.particles
            hurried = step == MOST_STEPS or sweeps < LAST_SWEEPS
            rise, keep = 1 - before if hurried else _longest_rise(gaps, 1 - before, keep), KEPT_ESS
            path.beta = 1.0 if rise == 1 - before else before + rise
            self.log_evidence += float(log_mean_weight(rise * gaps))
            weights = normalise(rise * gaps)
            self.particles.states = self.sample[resample(warmup.rng, weights, fit.particles)]
            self._refit(weights, before)

            most = int(
                max(1, min(MOST_SWEEPS + fit.space.dimension // 4, sweeps / STEPS_IN_BUDGET))
            )
            visits = yield from self.particles.move(warmup.rng, self.pool.proposal, path, 1.0, most)
            self.sample, self.independence = visits.states, visits.independence
            fit.amis.add(visits.batch)
            warmup.record(self.pool, path.beta, self.particles.acceptance)
            if path.beta == 1:
                return

    def _refit(self, weights: np.ndarray, before: float) -> None:
        """Refit the pool. ``weights`` take the sample from the beta ``before`` to the new one."""
        fit, map_fitter, heavy = self.fit, self.fit.map_fitter, weights > LIGHTEST / len(weights)
        sample, weights = self.sample[heavy], weights[heavy] / weights[heavy].sum()
        known = sample.points, weights
        members = refit_members(self.pool.members, *known, 3, self.independence, move_bent=True)
        if not self.particles.acceptance > GOOD_ACCEPTANCE:
            map_fitter.gained = False
            wants_maps = fit.warmup.thrifty or not self.particles.acceptance > POOR_ACCEPTANCE
            if wants_maps and (fit.amis.batches or map_fitter.structure.parents.any()):
                members = map_fitter.bend(
                    members, *fit.amis.examples(self.path, self.sample, before)
                )
            log_proposal = make_pool(members).proposal.log_density(sample.points)
            shortfall = log_weights(self.path.log_density(sample), log_proposal)
            lacking = Sample(*known, shortfall, self.independence)
            room = max(2, lacking.supported_members) - int(np.sum(members.shares > 0))
            if (wanted := min(room, MOST_NEW_MEMBERS)) > 0 and not map_fitter.gained:
                counts = wanted // 2, wanted - wanted // 2, fit.warmup.most_members
                members = grow(fit.warmup.rng, members, lacking, *counts)
                members = refit_members(members, *known, 6, self.independence, move_bent=True)
        self.pool = make_pool(favour_small(members, FAVOUR), self.pool.bulk)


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
    for _ in range(16):
        middle = (low + high) / 2
        enough = effective_count(normalise(10**middle * gaps)) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return float(10**low)
