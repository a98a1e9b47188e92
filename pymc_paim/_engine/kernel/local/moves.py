"""Make the local moves. Those defined here need no gradient, and take one batch each."""

import numpy as np

from pymc_paim._engine.kernel.accept import log_weights
from pymc_paim._engine.kernel.local import kernel as kinds
from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.hamiltonian import hamiltonian
from pymc_paim._engine.kernel.local.kernel import Kernel, Moved
from pymc_paim._engine.kernel.weights import log_mean_weight
from pymc_paim._engine.tasks import Task
from pymc_paim._proposals.mixture import Mixture

# The log of a random-walk step has this spread, for places that are narrower or wider than most.
WALK_JITTER = 0.5
# Where a symmetry has rotations, they take this part of its moves.
ROTATION_PART = 0.6


def move(
    rng: np.random.Generator,
    ensemble: Ensemble,
    kernel: Kernel,
    proposal: Mixture,
    kind: int,
    argument: int,
) -> Task[Moved]:
    """Make one move of a schedule with every walker. ``proposal`` is the pool's."""
    match kind:
        case kinds.HAMILTONIAN:
            return hamiltonian(rng, ensemble, kernel, argument)
        case kinds.CRANK_NICOLSON:
            return crank_nicolson(rng, ensemble, proposal, float(kernel.steps[kind][0]))
        case kinds.AXIS:
            return along_axis(rng, ensemble, kernel, argument)
        case kinds.FLOW:
            return along_flow(rng, ensemble, kernel, argument)
        case kinds.JUMP:
            return jump(rng, ensemble, kernel)
        case kinds.RELABEL:
            return relabel(rng, ensemble)
    return independent(rng, ensemble, proposal, argument)


def independent(
    rng: np.random.Generator, ensemble: Ensemble, proposal: Mixture, count: int
) -> Task[Moved]:
    """``count`` independent Metropolis-Hastings transitions for each walker."""
    w, points = len(ensemble), proposal.draw(rng, count * len(ensemble))
    log_proposal = proposal.log_density(np.concatenate([ensemble.states.points, points]))
    points[~ensemble.allows(points)] = np.nan
    candidates = yield from ensemble.evaluate(points, images=np.tile(ensemble.images, (count, 1)))
    current = ensemble.states.log_density - log_proposal[:w]
    offered = log_weights(candidates.log_density, log_proposal[w:]).reshape(count, w)
    held, accepted = np.full(w, -1), np.zeros(w, np.int64)
    for turn, bars in enumerate(offered + rng.exponential(size=offered.shape)):
        moved = bars > current
        current[moved], held[moved] = offered[turn, moved], turn
        accepted += moved
    rows = np.flatnonzero(accepted)
    ensemble.states[rows] = candidates[held[rows] * w + rows]
    return Moved(accepted, accepted / count, log_weight=log_mean_weight(offered))


def crank_nicolson(
    rng: np.random.Generator, ensemble: Ensemble, proposal: Mixture, step: float
) -> Task[Moved]:
    """A step that is reversible with respect to the pool (Cotter and others 2013).

    It is accepted less often only as the pool fits worse, and not as the dimension grows.
    """
    here = ensemble.states.points
    points, log_proposal = proposal.draw_nearby(rng, here, step)
    correction = proposal.log_density(here) - log_proposal
    return Moved(*ensemble.accept(rng, (yield from ensemble.evaluate(points)), correction))


def along_axis(
    rng: np.random.Generator, ensemble: Ensemble, kernel: Kernel, axis: int
) -> Task[Moved]:
    """A random-walk step of one coordinate."""
    points = ensemble.states.points.copy()
    points[:, axis] += kernel.steps[kinds.AXIS][axis] * _random_steps(rng, len(points))
    return Moved(*ensemble.accept(rng, (yield from ensemble.evaluate(points))), axis)


def along_flow(
    rng: np.random.Generator, ensemble: Ensemble, kernel: Kernel, index: int
) -> Task[Moved]:
    """Follow a flow for a random time (a group move, Liu and Sabatti 2000).

    In a centred hierarchy this is a step of the group's scale in the non-centred form, and the
    other way round, so the two forms are interwoven (Yu and Meng 2011).
    """
    flows, points = kernel.flows, ensemble.states.points
    times = kernel.steps[kinds.FLOW][index] * _random_steps(rng, len(points))
    points, log_jacobians = flows.follow(index, points, times)
    return Moved(
        *ensemble.accept(rng, (yield from ensemble.evaluate(points)), log_jacobians), index
    )


def jump(rng: np.random.Generator, ensemble: Ensemble, kernel: Kernel) -> Task[Moved]:
    """Go to the same place in another frame (Warp-U, Wang, Jones and Meng 2022).

    What the frames miss of the modes' shapes largely cancels, if the modes are alike.
    """
    frames, here = kernel.frames, ensemble.states.points
    origins, log_chances = kernel.choose_frames(rng, here)
    targets = (origins + rng.integers(1, len(frames), len(here))) % len(frames)
    white, points = np.empty((2, *here.shape))
    for index, frame in enumerate(frames):
        white[origins == index] = frame.whiten(here[origins == index])
    for index, frame in enumerate(frames):
        points[targets == index] = frame.centre + frame.offsets(white[targets == index])
    volumes = np.array([frame.log_volume for frame in frames])
    back = kernel.log_responsibilities(points)[np.arange(len(here)), targets]
    correction = volumes[targets] - volumes[origins] + back - log_chances
    return Moved(*ensemble.accept(rng, (yield from ensemble.evaluate(points)), correction))


def relabel(rng: np.random.Generator, ensemble: Ensemble) -> Task[Moved]:
    """Go to another copy of the mode, by a random element of the symmetry."""
    assert ensemble.symmetry is not None
    elements = ensemble.symmetry.elements
    chosen = elements[rng.integers(len(elements), size=len(ensemble))]
    images = np.take_along_axis(ensemble.images, chosen, axis=1)
    points, symmetry = ensemble.states.points, ensemble.symmetry
    if len(symmetry.rotating) and rng.random() < ROTATION_PART:
        pair = rng.choice(len(symmetry.rotating), 2, replace=False)
        points = symmetry.rotate(points, pair, rng.uniform(-np.pi, np.pi, len(points)))
        images = ensemble.images
    candidates = yield from ensemble.evaluate(points, images=images)
    moved, chances = ensemble.accept(rng, candidates)
    ensemble.images[moved] = images[moved]
    return Moved(moved, chances)


def _random_steps(rng: np.random.Generator, n: int) -> np.ndarray:
    normal, jitter = rng.normal(size=(2, n))
    return normal * np.exp(WALK_JITTER * jitter)
