"""Start the walkers at the ends of short chains from the prior, or at draws from a pool."""

import numpy as np

from pymc_paim._engine.adaptation.local import descent, modes
from pymc_paim._engine.adaptation.local.blend import Blend
from pymc_paim._engine.adaptation.local.flows import BEST_STEP, read_hierarchy
from pymc_paim._engine.adaptation.local.members import cover_frames, pool_of
from pymc_paim._engine.adaptation.local.scores import is_gradient_right
from pymc_paim._engine.adaptation.local.symmetries import find_symmetry
from pymc_paim._engine.adaptation.local.tuning import Tuning
from pymc_paim._engine.kernel.batch import draw_batch
from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import Kernel
from pymc_paim._engine.kernel.weights import Quality, normalise, resample
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space, TargetError
from pymc_paim._engine.tasks import Task, translated
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._proposals.frame import Frame

# This many walkers spread Python's cost for a batch, and yet each moves far in its warm-up.
WALKERS = 16
# This many short chains start from the prior.
STARTS = 128
# The descent may cost this many calls, or more if two chains need that for finite differences.
DESCENT_CALLS = 20_000
# The descent may take this fraction of what is left of a budget.
DESCENT_PART = 0.3
# Hops are tried again while they find a clearly heavier mode, up to so many times.
MOST_HOPS = 3
# The candidates among which walkers are chosen from a pool.
CANDIDATES = 1000
# The points at which the model's gradient is checked.
CHECKS = 8
# The leapfrog step has this size before it is tuned.
FIRST_LEAPFROG = 0.4


def start_afresh(warmup: Warmup, space: Space, known: np.ndarray) -> Task[Tuning]:
    """Descend from the prior and from ``(m, d)`` known points, and look for a symmetry."""
    rng, margin = warmup.rng, descent.mass_margin(space.dimension)
    count = round(warmup.effort * STARTS)
    points, spread = descent.scatter_starts(rng, space, count)
    starts = yield np.concatenate([known, points])
    starts = starts[np.argsort(-starts.log_density, kind="stable")]
    if not len(starts := starts[starts.log_density > -np.inf]):
        raise TargetError(
            "PAIM found no starting point with a finite log density. Check the model with "
            "model.debug(), or pass initvals that point at a possible value."
        )
    gradient = yield from _has_gradient(warmup, space, starts.points, np.minimum(spread, 1))

    calls = min(warmup.effort * DESCENT_CALLS, DESCENT_PART * warmup.calls_left)
    part = calls / DESCENT_CALLS / (1 if gradient else space.dimension + 1)
    counts = [max(2, round(part * STARTS / 2**stage)) for stage in range(len(descent.STAGES))]
    course = descent.Course(rng, space, spread, gradient)
    chains = yield from descent.descend(course, starts, [*counts, WALKERS])
    for _ in range(MOST_HOPS if gradient else 0):
        best = chains.log_masses.max()
        if warmup.calls_left > DESCENT_CALLS:
            chains = yield from descent.hop(course, chains)
        if chains.log_masses.max() < best + margin:
            break
    order = np.argsort(-chains.log_masses, kind="stable")
    chains = chains[order[chains.log_masses[order] >= chains.log_masses[order[0]] - margin]]

    ensemble, means = Ensemble.at(chains.states), chains.means
    widths, scales = chains.widths, chains.scales + space.integer
    if not space.conditional and (found := (yield from find_symmetry(rng, space, chains))):
        ensemble.symmetry, turns = found
        arrays = ensemble.states.points, means, widths, scales
        ensemble.states.points, means, *sizes = (found[0].apply(array, turns) for array in arrays)
        ensemble.images, (widths, scales) = np.argsort(turns, axis=1), np.abs(sizes)
    labels = modes.cluster(means, widths)
    ensemble = ensemble[modes.refill(rng, labels, np.ones(len(labels), bool), WALKERS)]
    kernel = yield from _first_kernel(space, ensemble, labels, means, scales)
    pool = pool_of(cover_frames(warmup, kernel, None))
    return Tuning(ensemble, kernel, pool, Blend(gradient), kernel.flows)


def start_in_pool(warmup: Warmup, space: Space, pool: Pool) -> Task[Tuning | None]:
    """Resample a pool's candidates by their weights. None if they are all impossible."""
    batch = yield from draw_batch(warmup.rng, pool.proposal, CANDIDATES)
    if batch.log_weights.max() == -np.inf:
        return None
    states = batch.candidates[resample(warmup.rng, normalise(batch.log_weights), WALKERS)]
    members = pool.members[pool.active]
    shapes = [members.shapes[k].envelope for k in members.assign(states.points).parts.argmax(0)]
    means, widths = np.array([(shape.centre, shape.widths) for shape in shapes]).swapaxes(0, 1)
    # The width of each coordinate given the others.
    scales = np.array([1 / np.linalg.norm(shape.whitener, axis=0) for shape in shapes])
    gradient = yield from _has_gradient(warmup, space, states.points, scales[0])
    ensemble, acceptance = Ensemble.at(states), Quality.of(batch.log_weights).acceptance
    kernel = yield from _first_kernel(space, ensemble, modes.cluster(means, widths), means, scales)
    return Tuning(ensemble, kernel, pool, Blend(gradient, acceptance=acceptance), kernel.flows)


def _has_gradient(
    warmup: Warmup, space: Space, points: np.ndarray, scales: np.ndarray
) -> Task[bool]:
    """Whether the model has a gradient, and it is right at the first of ``(n, d)`` points."""
    if not space.find_gradient():
        return False
    noise, scales = warmup.search.noise if warmup.search else 0.0, scales * ~space.integer
    right = yield from is_gradient_right(warmup.rng, points[:CHECKS], scales, noise)
    warmup.has_wrong_gradient = not right
    return right


def _first_kernel(
    space: Space, ensemble: Ensemble, labels: np.ndarray, means: np.ndarray, scales: np.ndarray
) -> Task[Kernel]:
    """A diagonal frame for each label, from the ``(w, d)`` means and scales of its walkers."""
    frames = [
        Frame.diagonal(means[labels == k].mean(axis=0), np.median(scales[labels == k], axis=0))
        for k in range(labels.max() + 1)
    ]
    task, first = read_hierarchy(space, ensemble.states.points[0], scales[0]), ensemble.images[:1]
    flows, flow_steps = yield from translated(task, lambda at: ensemble.evaluate(at, images=first))
    steps = [
        np.full(len(frames), FIRST_LEAPFROG),
        np.full(1, space.dimension**-0.5),
        BEST_STEP * np.median(scales, axis=0),
        flow_steps,
    ]
    return Kernel(frames, ~space.integer, steps, flows, np.empty((0, 2), int))
