"""Run the stages that tune local moves, in order.

Walkers start in the bulk of the posterior. At first they stay apart, each in its mode, and frames
are fitted to their clusters. Then they also jump between modes, and the pool is fitted to where
they have been. A last window, with all else frozen, measures what an effective draw costs.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.adaptation.local import blend
from pymc_paim._engine.adaptation.local.flows import has_bottomless_neck
from pymc_paim._engine.adaptation.local.latent import (
    better_map,
    explore_scales,
    fit_latent_gaussian,
)
from pymc_paim._engine.adaptation.local.members import add_hierarchy, cover_frames, pool_of
from pymc_paim._engine.adaptation.local.scores import Differences
from pymc_paim._engine.adaptation.local.start import start_afresh, start_in_pool
from pymc_paim._engine.adaptation.local.tuning import Tuning, refit, regroup, score
from pymc_paim._engine.adaptation.local.window import LONGEST_STEPS, Sweep, Window, run_window
from pymc_paim._engine.kernel.batch import draw_batch
from pymc_paim._engine.kernel.local import kernel as kinds
from pymc_paim._engine.kernel.local.moves import independent
from pymc_paim._engine.kernel.outcome import LocalMoves, Outcome
from pymc_paim._engine.optimise.improper import check_tails
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.patience import ARRIVED, FEWEST_CALLS
from pymc_paim._engine.warmup.state import Warmup

# The windows have these numbers of sweeps while the walkers stay in their own modes.
APART = [8, 12, 20]
# The windows have these numbers of sweeps once the walkers jump between modes.
JUMPING = [36]
# The last window has this many sweeps.
MEASURING = 40
# A stage's last window is repeated while the walkers drift, at most so often in all.
MOST_REPEATS = 12
# A window has fewer sweeps if each costs a walker more calls than this.
USUAL_SWEEP = 12
# The number of sweeps then falls as this power of their cost.
THINNING = 0.6
# A last window of no more sweeps than this is too short for the warm-up to count as settled.
FEWEST_SWEEPS = 4
# A window takes at most this part of what is left of a budget, and its differences as much again.
BUDGET_PART = 0.25
# The walkers drift if their mean log density moves by this many of its standard deviations.
DRIFT = 0.7
# A drift must also exceed this many standard errors.
DRIFT_ERRORS = 4.0
# The schedule repeats after this many sweeps: enough for every length of trajectory and every flow.
SCHEDULED_SWEEPS = 48
# A window is too short to hold the rare, long excursions, so its autocorrelation time is raised.
UNDERESTIMATE = 1.4
# The steps with which walkers explore the scales of a hierarchy through a new map.
EXPLORING_STEPS = 96
# The candidates that each walker is offered, to measure the pool of a hierarchy.
TRIED_CANDIDATES = 12
# The candidates on which the final pool is tried, for the record.
TRIAL_CALLS = 100


def tune_local_moves(
    warmup: Warmup, space: Space, known: np.ndarray, pool: Pool | None
) -> Task[Outcome]:
    """Tune local moves, and the pool beside them.

    Parameters
    ----------
    known : ndarray, shape (m, d)
        Points that may lie in modes.
    pool : Pool or None
        A pool that roughly fits the posterior. The walkers start from it, and if it fits well it is
        kept as it is.
    """
    rng = warmup.rng
    tuning = None if pool is None else (yield from start_in_pool(warmup, space, pool))
    if tuning is None:
        pool, tuning = None, (yield from start_afresh(warmup, space, known))
    is_kept = pool is not None and tuning.blend.acceptance >= ARRIVED

    def run(tuning: Tuning, count: int, jumping: bool) -> Task[Window]:
        sweeps, proposal = _affordable(warmup, tuning, count, jumping), tuning.pool.proposal
        window = yield from run_window(rng, tuning.ensemble, tuning.kernel, proposal, sweeps)
        rates = window.acceptance.get(kinds.INDEPENDENT)
        warmup.record(tuning.pool, 1.0, np.nan if rates is None else rates.mean())
        # This pool may cover only one copy of a symmetric mode, so no fit must go on from it.
        warmup.pool = None
        return window

    # Without a gradient, frames learn little from how far the walkers have moved.
    apart, together = APART if tuning.blend.gradient else APART[:2], JUMPING
    if pool is not None:
        apart, together = [], APART if is_kept else APART[:2] + together
    window, repeats = None, MOST_REPEATS
    for jumping, counts in (False, list(apart)), (True, list(together)):
        while counts:
            count, before = counts.pop(0), window
            window = yield from run(tuning, count, jumping)
            scored, seen = yield from score(rng, tuning, window, BUDGET_PART * warmup.calls_left)
            if jumping:
                tuning = refit(space, tuning, window, scored)
            else:
                tuning = regroup(rng, space, tuning, window, scored)
            if not is_kept:
                visited = window.points if jumping else None
                tuning = yield from _refit_pool(warmup, space, tuning, visited, seen, pool)
            is_joined = jumping and len(tuning.kernel.frames) == 1 < len(window.kernel.frames)
            is_late = is_joined or _is_drifting(window, before) or _is_lame(tuning, window)
            if is_late and repeats and not counts and warmup.calls_left > FEWEST_CALLS:
                counts, repeats = [count], repeats - 1

    assert window is not None
    whole = tuning.pool.members[tuning.pool.active].enclosure(np.inf)
    yield from check_tails(space, whole.centre, whole.factor, window.heights.mean())
    is_bottomless = yield from has_bottomless_neck(space, tuning.ensemble, tuning.hierarchy)
    before, window = window, (yield from run(tuning, MEASURING, jumping=True))
    is_short = len(window.points) <= FEWEST_SWEEPS
    settled = not (is_bottomless or is_short or _is_drifting(window, before))
    batch = yield from draw_batch(rng, tuning.pool.proposal, TRIAL_CALLS)
    local = _frozen(tuning, window)
    return Outcome(tuning.pool, tuning.ensemble.states, [batch], settled, local=local)


def _refit_pool(
    warmup: Warmup,
    space: Space,
    tuning: Tuning,
    visited: np.ndarray | None,
    seen: Differences | None,
    earlier: Pool | None,
) -> Task[Tuning]:
    """Cover the frames and, if the differences show a hierarchy, its funnels too."""
    members = cover_frames(warmup, tuning.kernel, visited)
    rng, ensemble, latent = warmup.rng, tuning.ensemble, tuning.latent
    if seen is not None:
        draws = ensemble.states.points if visited is None else np.concatenate(visited)
        latent = better_map(fit_latent_gaussian(space, tuning.hierarchy, seen), latent, draws)
    steps = int(min(EXPLORING_STEPS, BUDGET_PART * warmup.calls_left / len(ensemble) / 2))
    if latent is None or steps < TRIED_CANDIDATES:
        return tuning if tuning.latent else replace(tuning, pool=pool_of(members, earlier))
    explored = yield from explore_scales(rng, ensemble, latent, steps)
    explored = explored if visited is None else np.concatenate([explored, visited])
    members = add_hierarchy(warmup, members, latent, explored)
    pool = pool_of(members, earlier)
    if not members.is_bent.any():
        return replace(tuning, pool=pool, latent=None)
    # Such a pool can be far better than the last, and then needs fewer local moves beside it.
    tried = yield from independent(rng, ensemble, pool.proposal, TRIED_CANDIDATES)
    measured = replace(tuning.blend, acceptance=tried.chances.mean())
    return replace(tuning, pool=pool, blend=measured, latent=latent)


def _affordable(warmup: Warmup, tuning: Tuning, count: int, jumping: bool) -> list[Sweep]:
    """About ``count`` sweeps, or fewer if they are long or the calls are few."""
    symmetric = tuning.ensemble.symmetry is not None
    sweeps = tuning.blend.sweeps(tuning.kernel, count, symmetric, jumping)
    each = blend.cost(sweeps) / count
    wanted = max(FEWEST_SWEEPS + 2, count * min(1, USUAL_SWEEP / each) ** THINNING)
    most = BUDGET_PART * warmup.calls_left / each / len(tuning.ensemble)
    return sweeps[: round(max(2, min(wanted, most)))]


def _is_drifting(window: Window, before: Window | None) -> bool:
    """Whether the walkers' log density has moved, within a window or since the last one's end."""
    first, last = (half.mean(axis=0) for half in np.array_split(window.heights, 2))
    earlier = first if before is None else before.heights[len(before.heights) // 2 :].mean(axis=0)
    # The log density of a Gaussian has a variance of half its dimension.
    least = DRIFT * np.sqrt(window.points.shape[2] / 2)
    return any(
        abs(change.mean()) > max(least, DRIFT_ERRORS * change.std() / np.sqrt(len(change)))
        for change in (last - first, last - earlier)
    )


def _is_lame(tuning: Tuning, window: Window) -> bool:
    """Whether Crank-Nicolson steps were no longer than those of a random walk in a fair frame."""
    step = window.kernel.steps[kinds.CRANK_NICOLSON][0]
    fair = min(len(tuning.kernel.smooth) ** -0.5, LONGEST_STEPS[kinds.CRANK_NICOLSON] / 2)
    return not tuning.blend.gradient and bool(step < fair)


def _frozen(tuning: Tuning, window: Window) -> LocalMoves:
    """The kernel of the last window, and what an effective draw took of its calls."""
    count = SCHEDULED_SWEEPS
    symmetric = tuning.ensemble.symmetry is not None
    final = tuning.blend.after(window, tuning.blend.duration / blend.QUARTER_TURN)
    # One walker that lingers can double the estimate of a short window, so the last two are used.
    final = replace(final, time=(final.time * tuning.blend.time) ** 0.5)
    sweeps = final.sweeps(window.kernel, count, symmetric, jumping=True)
    moves = np.array([entry for sweep in sweeps for entry in sweep])
    offers = moves[:, 0] == kinds.INDEPENDENT
    candidates = moves[offers, 1].sum()
    worthwhile = final.pays(window.kernel, candidates / count)
    time = UNDERESTIMATE * final.time / count
    return LocalMoves(
        replace(window.kernel, schedule=moves[~offers]),
        tuning.ensemble,
        time * candidates * worthwhile,
        time * (blend.cost(sweeps) - candidates),
    )
