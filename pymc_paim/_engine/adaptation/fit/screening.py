"""Give a finished pool a *screen*, which thins its candidates before they cost a call."""

from dataclasses import replace

from pymc_paim._engine.adaptation.fit.context import Fit
from pymc_paim._engine.kernel.batch import draw_batch
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import Quality
from pymc_paim._engine.tasks import Task
from pymc_paim._proposals.screen_fit import fit_screen

# A pool with more members than this gets no screen: each would have too few points for a
# polynomial, and their borders are not smooth.
MOST_MEMBERS = 16
# A screen is tried on at most this many calls.
MOST_CALLS = 400
# No screen is tried if fewer calls than this are available.
FEWEST_CALLS = 30
# Above this ESS per transition, a screen has no room to gain.
HIGHEST = 0.9
# Below this ESS per transition, a screen has too few good points to learn from.
LOWEST = 0.1


def add_screen(fit: Fit, outcome: Outcome) -> Task[Outcome]:
    """The outcome with a screen, if calls are dear and it does better on a trial batch."""
    warmup, pool, before = fit.warmup, outcome.pool, Quality.of(outcome.batches[-1].log_weights)
    count, size = int(pool.active.sum()), int(min(fit.batch // 2, MOST_CALLS, warmup.calls_left))
    can_gain = LOWEST < before.ess_per_transition < HIGHEST and count <= MOST_MEMBERS
    if not (warmup.thrifty and can_gain) or fit.space.noisy or size < FEWEST_CALLS:
        return outcome
    known = warmup.archive.recall()
    screen = fit_screen(warmup.rng, pool.proposal, count, known.points, known.log_density)
    if screen is None:
        return outcome
    pool = replace(pool, screen=screen)
    batch = yield from draw_batch(warmup.rng, pool.proposal, size)
    after = Quality.of(batch.log_weights)
    if after.ess_per_transition < before.ess_per_transition:
        return outcome
    warmup.record(pool, 1.0, after.acceptance, after.log_evidence)
    return replace(outcome, pool=pool, batches=[batch])
