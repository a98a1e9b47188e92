"""Test a finished pool with local moves, and add members where it lacks mass.

Where a pool has no mass it has no candidates, so its weights cannot show what it lacks, such as an
*arm*: a thin extension of the posterior. Random walks and *climbs* (local optimisations) do not
depend on the pool to get there, and here they are tilted towards large weights. If they reach a
sticky point, the curvature on the way gives an ellipsoid, as in iterated Laplace approximation
(Bornkamp 2011). Importance sampling from that ellipsoid measures the missing mass.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_paim._engine.adaptation.fit.context import Fit
from pymc_paim._engine.adaptation.fit.members import enlist
from pymc_paim._engine.adaptation.fit.particles import LOCAL_ACCEPTANCE
from pymc_paim._engine.adaptation.fit.plateaus import GUESS_DOF
from pymc_paim._engine.adaptation.fit.stopping import HARMFUL_MASS
from pymc_paim._engine.kernel.accept import log_weights
from pymc_paim._engine.kernel.batch import draw_batch
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import (
    HARMLESS_MASS,
    Quality,
    effective_count,
    is_sticky,
    normalise,
)
from pymc_paim._engine.optimise.bulk import Bulk
from pymc_paim._engine.optimise.climb import Terrain, climb
from pymc_paim._engine.optimise.curvature import cost, measure
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import Evaluated, Task, translated
from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Ellipsoid

# The test starts from the largest weights among so many of the latest points of the warm-up.
RECENT_POINTS = 20_000
# The test ignores points below the posterior's mean log density by more than this times (one plus
# its standard deviation). Further down, a weight can be very large and still carry no mass.
DEPTH = 3.0
# The test runs this many random walks.
WALKERS = 16
# The walks target the posterior times this power of the weight, which drives them out of the pool.
WALK_TILT = 2.0
# The walks' progress is checked after every this many steps.
STEPS = 8
# The walks go on while their largest log weight rises by this much between checks.
LEAST_RISE = 0.2
# A walk takes at most this many steps.
MOST_STEPS = 64
# The pool falls short where a log weight is this far above the log evidence.
SHORTFALL = 1.5
# A climb maximises the posterior divided by this power of the members' density, a ratio that keeps
# rising along an arm.
CLIMB_TILT = 0.6
# Beyond this many of the members' standard deviations, a climb goes on only in steps.
CLIMB_REACH = 4.0
# An arm's mass lies near its base, so the ellipsoid is placed this fraction of the way up a climb.
ALONG = 0.3
# An arm may turn, so its curvature is first measured over this fraction of the members' width.
FIRST_LENGTH = 0.1
# The curvature is measured this many times, each along the axes that the last one found.
CURVATURE_FITS = 2
# This many draws measure the missing mass, and at least as many try a mended pool.
CANDIDATES = 500
# Members are added if this much mass is missing. It is low, as draws may see only part of an arm.
LEAST_MASS = HARMLESS_MASS / 10
# The new members' mixture weight is this many times the mass on which the pool falls short.
GENEROSITY = 3.0
# The new members' mixture weight stays within these bounds.
SHARE_BOUNDS = 0.03, 0.5
# A pool is tested again after it has been mended, up to this many times in all.
MOST_TESTS = 4


def audit(fit: Fit, outcome: Outcome) -> Task[Outcome]:
    """The outcome with any members that its pool lacked, if the calls allow a test."""
    if fit.space.noisy:
        return outcome
    warmup, heights, d = fit.warmup, outcome.walkers.log_density, fit.space.dimension
    floor = heights.mean() - DEPTH * (heights.std() + 1)
    # The climbs take about as many calls as all the rest.
    calls = 2 * (WALKERS * MOST_STEPS + CURVATURE_FITS * cost(d, both_sides=True) + CANDIDATES)
    pool, settled, first = outcome.pool, outcome.settled, warmup.tally.calls
    quality, batches = Quality.of(outcome.batches[-1].log_weights), outcome.batches
    for done in range(1, MOST_TESTS + 1):
        if warmup.calls_left < calls + quality.count:
            break
        test = PoolTest(warmup.rng, pool, quality.log_evidence, floor)
        missing, new = yield from test.run(warmup.archive.recall())
        has_room = pool.active.sum() < warmup.most_members
        if new is not None and has_room:
            members = enlist(pool.members, new, warmup.most_members)
            pool = replace(pool, members=members.with_total(pool.members.shares.sum()))
        if missing < HARMLESS_MASS or done == MOST_TESTS or not has_room:
            settled &= missing < HARMFUL_MASS
            break
    if pool is not outcome.pool:
        # The chain is planned from this batch, and a smaller one would hide the rare large weights.
        size = int(np.clip(warmup.calls_left, 1, max(quality.count, CANDIDATES)))
        batches = [(yield from draw_batch(warmup.rng, pool.proposal, size))]
        quality = Quality.of(batches[-1].log_weights)
    if warmup.tally.calls > first:
        warmup.record(pool, 1.0, quality.acceptance, quality.log_evidence)
    return replace(outcome, pool=pool, batches=batches, settled=settled)


@dataclass(frozen=True, eq=False)
class PoolTest:
    """One search for mass that a pool lacks, among points with a log density over ``floor``."""

    rng: np.random.Generator
    pool: Pool
    log_evidence: float
    floor: float

    def run(self, known: Evaluated) -> Task[tuple[float, Mixture | None]]:
        """The mass found on sticky points, and members to cover it if they are needed."""
        if not len(known := known[known.log_density > self.floor][-RECENT_POINTS:]):
            return 0.0, None
        known = known[np.argsort(-self._excess(known), kind="stable")[:WALKERS]]
        if not is_sticky(self._excess(known), 0.0).any():
            known = yield from self._walk(known)
        start = known[[int(self._excess(known).argmax())]]
        if not self._excess(start)[0] > SHORTFALL:
            return 0.0, None
        end = yield from self._climb_out(start)
        if not is_sticky(self._excess(end), 0.0)[0]:
            return 0.0, None
        arm = yield from self._ellipsoid_between(start, end)
        return (0.0, None) if arm is None else (yield from self._measure(arm))

    @property
    def _members(self) -> Mixture:
        """The active members alone, since the defensive components would hide a shortfall."""
        return self.pool.members[self.pool.active]

    def _excess(self, found: Evaluated) -> np.ndarray:
        """Each point's log weight, less the log evidence."""
        log_proposal = self.pool.proposal.log_density(found.points)
        return log_weights(found.log_density, log_proposal) - self.log_evidence

    def _factors(self, points: np.ndarray) -> np.ndarray:
        """For each of ``(n, d)`` points, the ``(d, d)`` factor of the member that is nearest."""
        members = self._members
        nearest = members.assign(points).parts.argmax(axis=0)
        return np.array([members.shapes[k].envelope.factor for k in nearest])

    def _terrain(self, free: np.ndarray) -> Terrain:
        whole = self._members.enclosure(np.inf)
        ends = whole.centre + CLIMB_REACH * np.outer([-1, 1], whole.widths)
        return Terrain(Bulk(whole.centre, whole.widths, ends, np.zeros_like(free)), free)

    def _walk(self, states: Evaluated) -> Task[Evaluated]:
        """The points that random walks from some states evaluate.

        Each learns the shape of its steps as in robust adaptive Metropolis (Vihola 2012).
        """
        members, (w, d) = self._members, states.points.shape
        factors = self._factors(states.points) / np.sqrt(d)
        weights = states.log_density - members.log_density(states.points)
        seen, best = [states[np.arange(w)]], -np.inf
        for step in range(MOST_STEPS):
            if step % STEPS == 0:
                if not weights.max() > best + LEAST_RISE:
                    break
                best = weights.max()
            noise = self.rng.normal(size=(w, d, 1))
            offered = yield states.points + (factors @ noise)[..., 0]
            heights = np.where(offered.log_density > self.floor, offered.log_density, -np.inf)
            offered_weights = log_weights(heights, members.log_density(offered.points))
            log_ratios = heights - states.log_density + WALK_TILT * (offered_weights - weights)
            chances = np.nan_to_num(np.exp(np.minimum(log_ratios, 0)))
            moved = self.rng.random(w) < chances
            states[moved], weights[moved] = offered[moved], offered_weights[moved]
            unit = noise / np.linalg.norm(noise, axis=1, keepdims=True)
            factors += (chances - LOCAL_ACCEPTANCE)[:, None, None] * (factors @ unit) * unit.mT
            seen.append(offered[heights > -np.inf])
        return Evaluated.join(seen)

    def _climb_out(self, start: Evaluated) -> Task[Evaluated]:
        """The end point of a climb that is tilted away from the members."""
        members = self._members

        def tilted(found: Evaluated) -> Evaluated:
            tilt = -CLIMB_TILT * members.log_density(found.points)
            is_allowed = (found.log_density > self.floor) & np.isfinite(tilt)
            return replace(found, log_prior=np.where(is_allowed, found.log_prior + tilt, -np.inf))

        def ask(points: np.ndarray) -> Task[Evaluated]:
            return tilted((yield points))

        terrain = self._terrain(np.ones(members.dimension, bool))
        task = climb(start.points, tilted(start).log_density, self._factors(start.points), terrain)
        return (yield (yield from translated(task, ask)).points)

    def _ellipsoid_between(self, start: Evaluated, end: Evaluated) -> Task[Ellipsoid | None]:
        """An ellipsoid on the ridge of an arm, shaped by the posterior's curvature there."""
        whole = self._members.enclosure(np.inf)
        axis = int(np.argmax(np.abs(end.points[0] - whole.centre) / whole.widths))
        free = np.arange(len(whole.centre)) != axis
        guess = yield start.points + ALONG * (end.points - start.points)
        guess = guess if guess.log_density[0] > -np.inf else end
        across = np.insert(lower_factor(self._factors(start.points)[0][free]), axis, 0, axis=0)
        top = yield from climb(guess.points, guess.log_density, across, self._terrain(free))
        point, height = top.points[0], top.heights[0]
        basis = np.column_stack([top.bases[0], FIRST_LENGTH * whole.widths * ~free])
        widest = 2 * np.maximum(whole.widths, np.abs(point - whole.centre))
        for _ in range(CURVATURE_FITS):
            if np.isfinite(basis).all():
                _, _, basis = yield from measure(point, height, basis, widest, both_sides=True)
        factor = lower_factor(basis)
        return Ellipsoid(point, factor, GUESS_DOF) if (np.diagonal(factor) > 0).all() else None

    def _measure(self, arm: Ellipsoid) -> Task[tuple[float, Mixture | None]]:
        batch = yield from draw_batch(self.rng, self.pool.fenced(Mixture.of(arm)), CANDIDATES)
        masses = np.exp(batch.log_weights - self.log_evidence) / CANDIDATES
        excess = self._excess(batch.candidates)
        missing, short = float(masses[is_sticky(excess, 0.0)].sum()), excess > SHORTFALL
        if not missing > LEAST_MASS:
            return missing, None
        # A few points would have all the weight, so the fit takes its square root.
        weights = normalise(batch.log_weights[short] / 2)
        fitted = arm.refitted(batch.candidates.points[short], weights, effective_count(weights))
        share = float(np.clip(GENEROSITY * masses[short].sum(), *SHARE_BOUNDS))
        return missing, Mixture(np.ones(2), [arm, fitted]).with_total(share)
