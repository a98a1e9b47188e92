"""Run a *window* of sweeps, which tunes the step sizes and measures what each move gains."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from pymc_paim._engine.kernel.local import kernel as kinds
from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import Kernel, Moved
from pymc_paim._engine.kernel.local.moves import move
from pymc_paim._engine.tasks import Task
from pymc_paim._proposals.mixture import Mixture

# The acceptance rates that steps are sized for: Stan's for trajectories, and the best for a random
# walk in many dimensions and in one (Roberts and Rosenthal 2001).
ACCEPTANCE = {
    kinds.HAMILTONIAN: 0.8,
    kinds.CRANK_NICOLSON: 0.25,
    kinds.AXIS: 0.44,
    kinds.FLOW: 0.44,
}
# These are the longest steps. A longer leapfrog step gains little, and a longer Crank-Nicolson step
# is an independent draw.
LONGEST_STEPS = {kinds.HAMILTONIAN: 1.0, kinds.CRANK_NICOLSON: 0.6}
# No leapfrog or Crank-Nicolson step is shorter than this.
SHORTEST_STEP = 1e-9
# A divergence shortens the step as much as this many rejections do, since it can hide a region.
# About one trajectory in 150 then diverges at most, which is a third of what `diagnose` allows.
DIVERGENCE_PENALTY = 30.0
# The log of a step changes by this times the error in the acceptance rate, at first.
FIRST_GAIN = 2.0
# The log of a step changes by at most this at a time, as a short window could not undo more.
LARGEST_CHANGE = 0.6
# The first of this many equal parts of a window may be burn-in, and is left out of fits.
BURN_IN_PARTS = 4
# An update has the whole gain only if it rests on at least this many walkers.
ENOUGH_WALKERS = 8

# Moves, each as its kind and its argument. See `Kernel.schedule`.
Sweep = list[tuple[int, int]]
# The gain falls as this power of the updates' count, within Robbins and Monro's range of 0.5 to 1.
GAIN_DECAY = 0.7
# A coordinate counts as at most about this many times slower than the mean, or it alone decides.
LARGEST_LAG = 10


@dataclass(eq=False)
class Window:
    """What ``w`` walkers saw in ``n`` sweeps.

    Attributes
    ----------
    kernel : Kernel
        With the step sizes that it has tuned.
    points, scores : ndarray, shape (n, w, d)
        After each sweep. A score is NaN if it was not asked for.
    heights : ndarray, shape (n, w)
        The log density there.
    speeds : dict
        The squared change, in variances, that one axis step or one Crank-Nicolson step makes, as a
        harmonic mean over the coordinates.
    acceptance : dict
        For each kind of move, the part of each walker's transitions that were accepted, ``(w,)``.
    crossings : ndarray of bool, shape (k, k)
        Whether a trajectory or a Crank-Nicolson step led from near one frame to near another.
    blocked, refused : float
        The part of the trajectories that ended at a wall, and of those which the energy would
        have let through that were refused for another reason.
    """

    kernel: Kernel
    points: np.ndarray
    scores: np.ndarray
    heights: np.ndarray
    speeds: dict[int, float]
    acceptance: dict[int, np.ndarray]
    crossings: np.ndarray
    blocked: float
    refused: float


def run_window(
    rng: np.random.Generator,
    ensemble: Ensemble,
    kernel: Kernel,
    proposal: Mixture,
    sweeps: list[Sweep],
) -> Task[Window]:
    """Make the moves of each of ``sweeps``."""
    kernel = replace(kernel, steps=[sizes.copy() for sizes in kernel.steps])
    states, counts = ensemble.states, [np.zeros(len(sizes)) for sizes in kernel.steps]
    points, scores, heights, steps = [], [], [], []
    changes = {kind: np.zeros(len(kernel.smooth)) for kind in (kinds.AXIS, kinds.CRANK_NICOLSON)}
    chances, crossings = [np.empty(0)], np.eye(len(kernel.frames), dtype=bool)
    accepted: dict[int, list[np.ndarray]] = defaultdict(list)
    for sweep in sweeps:
        for kind, argument in sweep:
            before = states.points.copy()
            moved = yield from move(rng, ensemble, kernel, proposal, kind, argument)
            if kind in changes:
                changes[kind] += ((states.points - before) ** 2).sum(axis=0)
            elif kind == kinds.HAMILTONIAN:
                chances.append(moved.chances)
            if kind in (kinds.HAMILTONIAN, kinds.CRANK_NICOLSON) and len(crossings) > 1:
                crossings[kernel.nearest_frames(before), kernel.nearest_frames(states.points)] = 1
            accepted[kind].append(moved.accepted / (argument if kind == kinds.INDEPENDENT else 1))
            if kind in ACCEPTANCE:
                tune_step(kernel, kind, moved, counts[kind])
        assert states.gradient is not None
        points.append(states.points.copy())
        scores.append(states.gradient.copy())
        heights.append(states.log_density)
        steps.append([np.log(sizes) for sizes in kernel.steps])

    # The mean of the later iterates is far less noisy than the last (Polyak and Juditsky 1992).
    later = zip(*steps[len(steps) // 2 :], strict=True)
    kernel = replace(kernel, steps=[np.exp(np.mean(logs, axis=0)) for logs in later])
    variances, speeds = np.var(points, axis=(0, 1)), {}
    for kind, total in changes.items():
        each = np.nan_to_num(total / variances) / len(accepted.get(kind, [0]))
        speeds[kind] = float(1 / np.mean(1 / (each + each.mean() / LARGEST_LAG + 1e-12)))
    every = np.concatenate(chances)
    blocked = np.isnan(every).sum() / max(len(every), 1)
    refused = 1 - (np.sum(accepted.get(kinds.HAMILTONIAN, 0)) + 1) / (np.nansum(every) + 1)
    acceptance = {kind: np.mean(rows, axis=0) for kind, rows in accepted.items()}
    arrays = np.array(points), np.array(scores), np.array(heights)
    return Window(kernel, *arrays, speeds, acceptance, crossings, float(blocked), float(refused))


def tune_step(kernel: Kernel, kind: int, moved: Moved, counts: np.ndarray) -> None:
    """One Robbins-Monro update of a kind's step sizes, in place. ``counts`` are those so far."""
    errors = moved.chances - ACCEPTANCE[kind] - DIVERGENCE_PENALTY * moved.diverged
    slots, known = np.broadcast_to(moved.slots, errors.shape), ~np.isnan(errors)
    sizes = np.bincount(slots[known], minlength=len(counts))
    totals = np.bincount(slots[known], errors[known], len(counts))
    counts += sizes / ENOUGH_WALKERS
    change = (
        FIRST_GAIN
        * totals
        / np.maximum(sizes, ENOUGH_WALKERS)
        / np.maximum(counts, 1) ** GAIN_DECAY
    )
    steps = kernel.steps[kind]
    steps *= np.exp(np.clip(change, -LARGEST_CHANGE, LARGEST_CHANGE))
    if kind == kinds.AXIS:  # an integer's steps within its own unit interval all pass
        np.maximum(steps, ~kernel.smooth, out=steps)
    elif kind in LONGEST_STEPS:
        np.clip(steps, SHORTEST_STEP, LONGEST_STEPS[kind], out=steps)
