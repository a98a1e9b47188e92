"""*Settle* the pool: refit it to the posterior until more rounds would not improve it.

Each round draws a batch from the pool and refits the members to the recent batches. A batch of
*scouts*, drawn from a widened pool, looks for mass that the pool's own candidates miss.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_paim._engine.adaptation.fit.context import Fit
from pymc_paim._engine.adaptation.fit.growth import Sample, grow
from pymc_paim._engine.adaptation.fit.members import favour_small, make_pool, refit_members
from pymc_paim._engine.adaptation.fit.particles import MOST_SWEEPS, POSTERIOR, Particles, Visits
from pymc_paim._engine.adaptation.fit.stopping import GOOD, LOST, VERY_GOOD, Progress
from pymc_paim._engine.kernel.accept import log_weights
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import (
    HARMLESS_MASS,
    Quality,
    effective_count,
    is_sticky,
    normalise,
    resample,
    thin,
)
from pymc_paim._engine.optimise.improper import check_tails
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.mixture_fit import patch_dof

# Settling ends after this many rounds, finished or not.
MOST_ROUNDS = 30
# Once the likelihood's noise explains the weights, this many rounds in all are enough.
ROUNDS_AT_NOISE = 4
# An improper posterior shows itself late, so the tails are checked once in this many rounds.
ROUNDS_A_CHECK = 8
# From this ESS per transition on, ellipsoids must be nearly exact, and no scouts are drawn.
GAUSSIAN = 0.7
# Under this ESS per transition, maps are fitted if calls are dear or a member is already bent.
STRAIGHT = 0.6
# Under this ESS per transition, maps are fitted even if calls are cheap.
POOR_ENOUGH_FOR_MAPS = 0.2
# Under this ESS per transition, the weights are so poor that particles must help the fit.
POOR = 0.08
# Each batch is this many times as large as the one before.
GROWTH = 1.25
# Batches grow to this size, or to twice `Fit.batch` if that is more.
LARGEST_BATCH = 6000
# The particles are resampled from a batch whose importance ESS is above this.
ENOUGH_POINTS = 100
# The particles are also resampled from a batch whose ESS is above this fraction of its size.
ENOUGH_PART = 0.1
# The scouts' proposal is wider by this fraction, divided by the square root of the dimension.
SCOUT_WIDTH = 0.8
# A refit also weights each point by this power of its importance weight under the pool, which
# penalises thin tails more than maximum likelihood does.
CAUTION = 0.4
# The log importance weight, less its mean, is clipped to these bounds before `CAUTION` applies.
CAUTION_BOUNDS = (-3, 4)
# With this much mass on sticky points a pool needs new members, whatever its maps have gained.
CLEARLY_STUCK = 0.02
# Small mixture weights are usually raised with this strength (see `favour_small`).
FAVOUR = 0.15
# Small mixture weights are raised with this strength while some points are sticky.
FAVOUR_IF_STUCK = 0.4


@dataclass(eq=False)
class Settling:
    """A pool that is being refitted to the posterior. No refit moves ``defensive``."""

    fit: Fit
    pool: Pool
    particles: Particles
    defensive: Mixture | None = None
    progress: Progress = field(default_factory=Progress)

    def complete(self) -> Task[Outcome]:
        """Try the pool on a fresh batch and refit it, round after round."""
        fit, warmup, size = self.fit, self.fit.warmup, self.fit.batch
        # A screen's trial is the best use of the last calls.
        kept = fit.batch // 2 if warmup.thrifty else 0
        fit.map_fitter.arrive()
        while True:
            if len(self.progress) % ROUNDS_A_CHECK == 0:
                whole = self.pool.members[self.pool.active].enclosure(np.inf)
                height = self.particles.states.log_density.mean()
                yield from check_tails(fit.space, whole.centre, whole.factor, height)
            batch = yield from fit.draw(self.pool.proposal, size)
            quality = yield from self._scouted(Quality.of(batch.log_weights))
            if quality.efficiency > min(ENOUGH_POINTS / quality.count, ENOUGH_PART):
                rows = resample(
                    warmup.rng, normalise(batch.log_weights), len(self.particles.states)
                )
                self.particles.states = batch.candidates[rows]
            # Noise holds a particle wherever its estimate was high, however short its steps.
            at_noise = fit.is_at_noise(batch)
            visits = None if at_noise else (yield from self._walk(quality))
            self.progress.add(quality, self.particles.states)

            size = int(
                min(GROWTH * size, max(LARGEST_BATCH, 2 * fit.batch), warmup.calls_left - kept)
            )
            settled, spent = self.progress.is_settled(fit.space.noisy), size < fit.batch / 2
            settled &= not (self._is_hopeful and warmup.budget is None)
            settled |= at_noise and len(self.progress) >= ROUNDS_AT_NOISE
            good = quality.ess_per_transition >= GOOD
            # Where the budget allows no further round, a good pool has done all that was asked.
            settled |= spent and good and not quality.stuck > CLEARLY_STUCK
            last = settled or spent or self.progress.is_lost or len(self.progress) >= MOST_ROUNDS
            # The last batch is paid for, so learn from it. A lone map would be left as it is.
            lone = self.pool.members[self.pool.active].is_bent.tolist() == [True]
            if last and settled and good and not (lone and warmup.budget is None):
                self._refit(None, last=True)
            fit.record(self.pool, quality)
            if last:
                step = 0.0 if at_noise else self.particles.step
                return Outcome(self.pool, self.particles.states, [batch], settled, step)
            self._refit(visits, last=False)

    def _scouted(self, quality: Quality) -> Task[Quality]:
        """``quality``, with its mass on sticky points raised to what a batch of scouts shows.

        The proposal's own candidates hardly ever land where it is too thin.
        """
        fit, proposal, rate = self.fit, self.pool.proposal, quality.ess_per_transition
        exact = rate >= GAUSSIAN and not proposal.is_bent.any()
        if exact or rate <= POOR or fit.space.noisy or fit.warmup.calls_left <= quality.count:
            return quality
        d, wider = proposal.dimension, proposal.with_shares(np.sqrt(proposal.shares))
        wider = wider.widened(1 + SCOUT_WIDTH / np.sqrt(d), patch_dof(d) - 1)
        batch = yield from fit.draw(wider, quality.count // 2)
        seen = batch.candidates
        shortfall = log_weights(seen.log_density, proposal.log_density(seen.points))
        sticky = is_sticky(shortfall, quality.log_evidence)
        hidden = np.exp(batch.log_weights[sticky] - quality.log_evidence).sum() / len(seen)
        return replace(quality, stuck=max(quality.stuck, min(float(hidden), LOST)))

    def _walk(self, quality: Quality) -> Task[Visits | None]:
        """Move the particles, if the weights are too poor to show the target."""
        warmup, d = self.fit.warmup, self.fit.space.dimension
        most = int(min(MOST_SWEEPS + d // 2, warmup.calls_left / len(self.particles.states) / 2))
        if quality.ess_per_transition >= POOR or most < 1:
            return None
        return (
            yield from self.particles.move(warmup.rng, self.pool.proposal, POSTERIOR, 2.0, most)
        )

    def _refit(self, visits: Visits | None, last: bool) -> None:
        """Fit the members to the recent points, and bend them or add more if there is need."""
        fit, quality, members = self.fit, self.progress.qualities[-1], self.pool.members
        if (known := self._sample(visits)) is None:
            return
        rate, wanted, fit.map_fitter.gained = quality.ess_per_transition, 0, False
        if not last and (not self.progress.is_good or quality.stuck > HARMLESS_MASS):
            active = int(self.pool.active.sum())
            room = min(known.supported_members, fit.warmup.most_members) - active
            wanted = min(room, 2 + active // 3)
        # A map that no batch has tried could have lost a tail, which only a tight budget justifies.
        if fit.warmup.budget is not None or (not last and self._should_bend()):
            members = self._moved(members, known, 2)
            visited = None if visits is None else visits.states
            members = fit.map_fitter.bend(members, *fit.amis.examples(POSTERIOR, visited))
        stuck = quality.stuck > CLEARLY_STUCK
        if wanted > 0 and (stuck or not fit.map_fitter.gained):
            # Splits would spoil members that fit well, for the sake of a thin tail.
            splits = 0 if rate >= VERY_GOOD or fit.map_fitter.gained else wanted - (wanted + 2) // 4
            births = max(1, wanted - splits) if splits or stuck else 1
            twins = 1 + len(fit.amis.symmetries)
            births, size = min(twins * births, room), fit.warmup.most_members
            members = grow(fit.warmup.rng, members, known, splits, births, size)
            members = refit_members(members, known.points, known.weights, 4, known.independence)
        elif not fit.map_fitter.gained:
            members = self._moved(members, known, 3)
        members = favour_small(members, FAVOUR_IF_STUCK if quality.stuck else FAVOUR)
        self.pool = make_pool(
            members, self.pool.bulk_for(known.points, known.weights), self.defensive
        )

    @property
    def _is_hopeful(self) -> bool:
        maps = [shape.transport for shape in self.pool.proposal.shapes if shape.transport]
        wanting = self.fit.map_fitter.is_hopeful or self.fit.map_fitter.is_untried
        return wanting and any(not transport.fixed for transport in maps)

    def _should_bend(self) -> bool:
        """Whether to fit maps. They take far longer than ellipsoids, so cheap calls get fewer."""
        recent, thrifty = self.progress.qualities[-2:], self.fit.warmup.thrifty
        stuck = [quality.stuck > HARMLESS_MASS for quality in recent]
        if thrifty or self.pool.proposal.is_bent.any():
            return stuck[-1] or self._is_hopeful or recent[-1].ess_per_transition < STRAIGHT
        # Ellipsoids patch a thin curved tail only as far as it was seen, but a map follows it.
        tailed = all(stuck) or max(quality.stuck for quality in recent) > CLEARLY_STUCK
        return recent[-1].ess_per_transition < POOR_ENOUGH_FOR_MAPS or tailed

    def _moved(self, members: Mixture, known: Sample, iterations: int) -> Mixture:
        moved = refit_members(members, known.points, known.weights, iterations, known.independence)
        return self.fit.closer(members, moved) if not self.progress.qualities[-1].stuck else moved

    def _sample(self, visits: Visits | None) -> Sample | None:
        """The recent candidates and the particles' states, weighted for a fit."""
        sample, weights = self.fit.amis.weigh()
        count = effective_count(weights) if len(sample) else 0.0
        if visits is not None:
            # Each source counts for the independent points that it is worth.
            weights = np.append(count * weights, np.full(len(visits.states), visits.independence))
            sample, count = Evaluated.join([sample, visits.states]), weights.sum()
            weights /= count
        if not count:
            return None
        independence = count / effective_count(weights)
        shortfall = log_weights(sample.log_density, self.pool.proposal.log_density(sample.points))
        shortfall = np.nan_to_num(shortfall, posinf=1e30)
        leaning = weights * np.exp(
            CAUTION * np.clip(shortfall - weights @ shortfall, *CAUTION_BOUNDS)
        )
        rows, weights = thin(self.fit.warmup.rng, leaning / leaning.sum())
        return Sample(sample.points[rows], weights, shortfall[rows], independence)
