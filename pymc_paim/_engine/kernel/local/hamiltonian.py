"""Make Hamiltonian moves (Neal 2011), with a frame's covariance as the inverse mass matrix."""

from collections.abc import Callable

import numpy as np

from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import HAMILTONIAN, Kernel, Moved
from pymc_paim._engine.tasks import Task
from pymc_paim._proposals.frame import Frame

# A trajectory has diverged once its energy has ranged this far, as in Stan and PyMC.
DIVERGENT = 1000.0
# Each trajectory's step is shrunk by a random factor with this mean log, so that some can enter
# places that are narrower than the bulk.
STEP_JITTER = 0.25
# In a hierarchy the log of the step has this spread too, so that both ends could have chosen it.
NECK_JITTER = 0.4


def hamiltonian(
    rng: np.random.Generator, ensemble: Ensemble, kernel: Kernel, length: int
) -> Task[Moved]:
    """One trajectory of ``length`` leapfrog steps for each walker.

    The gradient only shapes the path. The density decides, so a wrong gradient biases nothing.
    """
    states, w = ensemble.states, len(ensemble)
    chosen, log_chances = kernel.choose_frames(rng, states.points)
    steps = kernel.steps[HAMILTONIAN][chosen] * np.exp(-rng.exponential(STEP_JITTER, w))
    # In the neck of a hierarchy steps are shorter. As they are drawn given the point, their
    # density at both ends enters the acceptance ratio (Bou-Rabee, Carpenter and Marsden 2024).
    centres = np.array([frame.centre for frame in kernel.frames])[chosen]
    narrowing = kernel.flows.narrowing(states.points - centres)
    spread = NECK_JITTER * kernel.flows.stretches[: kernel.flows.from_prior].any()
    shrinking = narrowing + spread * rng.standard_normal(w)
    halves = (steps * np.exp(shrinking))[:, None] / 2
    to_velocity = _by_frame(kernel.frames, chosen, Frame.velocities)
    noise = rng.standard_normal(states.points.shape) * kernel.smooth
    momenta = _by_frame(kernel.frames, chosen, Frame.scores)(noise)
    velocities = to_velocity(momenta)

    kick = halves * (yield from ensemble.gradients())
    push, end = to_velocity(kick), states
    first_kinetic = kinetic = np.vecdot(momenta, velocities) / 2
    lowest = highest = kinetic - states.log_density
    for _ in range(length):
        velocities += push
        points = end.points + 2 * halves * velocities
        # The range is the same in reverse, so stopping on it keeps the move reversible.
        points[~(highest - lowest < DIVERGENT) | np.isnan(kinetic)] = np.nan
        end = yield from ensemble.evaluate(points, gradient=True)
        momenta += kick
        kick = halves * end.gradient
        push = to_velocity(kick)
        momenta += kick
        velocities += push
        kinetic = np.vecdot(momenta, velocities) / 2
        energy = kinetic - end.log_density
        lowest, highest = np.fmin(lowest, energy), np.fmax(highest, energy)
        if np.isnan(kinetic).all():
            break

    diverged = ~(highest - lowest < DIVERGENT)
    correction = np.where(diverged, -np.inf, first_kinetic - kinetic)
    # Only the energy says whether the step is right. A wall ends a trajectory whatever its step.
    chances = np.exp(np.minimum(end.log_density - states.log_density + correction, 0))
    chances = np.where(np.isnan(chances) & (highest - lowest > 1), 0.0, chances)
    correction += kernel.log_responsibilities(end.points)[np.arange(w), chosen] - log_chances
    if spread:
        back = shrinking - kernel.flows.narrowing(end.points - centres)
        correction += ((shrinking - narrowing) ** 2 - back**2) / (2 * spread**2)
    return Moved(ensemble.accept(rng, end, correction)[0], chances, chosen, diverged)


def _by_frame(
    frames: list[Frame], chosen: np.ndarray, method: Callable[[Frame, np.ndarray], np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that applies a method of each walker's own frame to its row."""
    groups = [(frames[k], np.flatnonzero(chosen == k)) for k in set(chosen.tolist())]

    def apply(vectors: np.ndarray) -> np.ndarray:
        if len(groups) == 1:
            return method(groups[0][0], vectors)
        result = np.empty_like(vectors)
        for frame, rows in groups:
            result[rows] = method(frame, vectors[rows])
        return result

    return apply
