"""Learn frames, flows and step sizes from what the walkers have seen."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_paim._engine.adaptation.local import blend, modes
from pymc_paim._engine.adaptation.local.descent import mass_margin
from pymc_paim._engine.adaptation.local.flows import learn_flows
from pymc_paim._engine.adaptation.local.scores import Differences, differences
from pymc_paim._engine.adaptation.local.window import BURN_IN_PARTS, Window
from pymc_paim._engine.kernel.local import kernel as kinds
from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import Flows, Kernel
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task, translated
from pymc_paim._proposals.frame import Frame
from pymc_paim._proposals.maps.latent import LatentGaussian
from pymc_paim._proposals.mixture import Mixture

# Without a gradient, differences are taken at this many points for each dimension. With fewer, a
# frame needs more rounds than they save.
SCORES_A_DIMENSION = 3
# Differences are taken at no fewer points than this, if the budget allows.
FEWEST_SCORES = 64
# Those points are a Crank-Nicolson step of this size from the walkers, which keeps half an offset.
MIXING_STEP = 0.87
# Such a point is left out if its score is this many times as long as the median one.
OUTLIER = 1.6
# Lengths vary more in few dimensions, so that bound is at least this over the dimension's root.
FEW_OUTLIERS = 6.0
# A walker is stuck if it moved less than this part as often as the others.
STUCK_PART = 0.25
# The fewest points that a frame is refitted to.
FEWEST_POINTS = 5
# Jumps that are accepted less often than this do not pay for separate frames.
FEWEST_JUMPS = 0.04
# Labels are no longer kept in order once that has refused this part of the moves.
MOST_REFUSED = 0.15


@dataclass(frozen=True, eq=False)
class Scored:
    """``n`` points at or near walkers, their ``(n, d)`` scores, and the walker of each."""

    points: np.ndarray
    scores: np.ndarray
    walkers: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> "Scored":
        return Scored(self.points[rows], self.scores[rows], self.walkers[rows])

    def followed_by(self, later: "Scored") -> "Scored":
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Scored(*map(np.concatenate, pairs))


@dataclass(frozen=True, eq=False)
class Tuning:
    """Local moves, part of the way through their warm-up.

    Attributes
    ----------
    ensemble : Ensemble
    kernel : Kernel
    pool : Pool
    blend : Blend
    hierarchy : Flows
        The flows that were read from the prior. The kernel's flows begin with them.
    scored : Scored or None
        What the frames were last fitted to.
    latent : LatentGaussian or None
        The latest map of a hierarchy that has no gradient.
    """

    ensemble: Ensemble
    kernel: Kernel
    pool: Pool
    blend: blend.Blend
    hierarchy: Flows
    scored: Scored | None = None
    latent: LatentGaussian | None = None


def score(
    rng: np.random.Generator, tuning: Tuning, window: Window, calls: float
) -> Task[tuple[Scored, Differences | None]]:
    """A window's points with their scores, less those that may be burn-in.

    Without a gradient, scores come from differences, which cost up to ``calls``. The walkers then
    move too slowly to spread out in every direction, so their points are first mixed with draws
    from the pool's members.
    """
    kernel, ensemble, (n, w, d) = window.kernel, tuning.ensemble, window.points.shape
    rows = np.arange(n // BURN_IN_PARTS * w, n * w)
    points, scores = window.points.reshape(-1, d)[rows], window.scores.reshape(-1, d)[rows]
    if tuning.blend.gradient:
        return Scored(points, scores, rows % w)[np.isfinite(scores).all(axis=1)], None

    count = max(FEWEST_SCORES, SCORES_A_DIMENSION * d) * len(kernel.frames) ** 0.5
    spaced = np.linspace(0, len(rows) - 1, int(max(1, min(count, calls / (d + 1))))).astype(int)
    walkers, points = rows[spaced] % w, points[spaced]
    scales = np.array([frame.scale for frame in kernel.frames])[kernel.nearest_frames(points)]
    if tuning.scored is not None and len(tuning.scored.points) >= FEWEST_POINTS:
        # Across a bent ridge a frame is too wide. The variance of a score is the mean curvature.
        scales = np.fmin(scales, 1 / tuning.scored.scores.std(axis=0))
    # Heavy tails would throw a walker that is far out in one coordinate far out in all.
    members = tuning.pool.members[tuning.pool.active]
    members = Mixture(members.shares, [shape.with_tails(np.inf) for shape in members.shapes])
    mixed = members.draw_nearby(rng, points, MIXING_STEP)[0]
    images = ensemble.images[walkers]
    here = yield from ensemble.evaluate(np.where(kernel.smooth, mixed, points), images=images)
    images = np.repeat(images, kernel.smooth.sum(), axis=0)
    task = differences(here, scales, kernel.smooth)
    found = yield from translated(task, lambda at: ensemble.evaluate(at, images=images))
    scored = Scored(found.points, found.scores, walkers)[_usual_rows(found.scores)]
    # A neck makes only the prior's slopes large, and those are read exactly.
    return scored, found.select(
        _usual_rows(np.where(np.isnan(found.scores), np.nan, found.likelihood))
    )


def _usual_rows(scores: np.ndarray) -> np.ndarray:
    """The rows that are not outliers, as the score of a point in a neck or at a wall can be."""
    if not len(rows := np.flatnonzero(np.isfinite(scores).all(axis=1))):
        return rows
    offsets = np.abs(scores[rows] - np.median(scores[rows], axis=0))
    sizes = np.linalg.norm(np.nan_to_num(offsets / np.median(offsets, axis=0), posinf=0), axis=1)
    return rows[sizes <= max(OUTLIER, FEW_OUTLIERS / offsets.shape[1] ** 0.5) * np.median(sizes)]


def regroup(
    rng: np.random.Generator, space: Space, tuning: Tuning, window: Window, scored: Scored
) -> Tuning:
    """Cluster the walkers anew, and fit a frame to each mode.

    Walkers that are stuck, or in a mode of no weight, give way to copies of the others.
    """
    kernel, late = window.kernel, window.points[len(window.points) // BURN_IN_PARTS :]
    before = kernel.nearest_frames(late[-1])
    least = np.array([frame.widths for frame in kernel.frames])[before] / 2
    labels = modes.cluster(late.mean(axis=0), np.maximum(late.std(axis=0), least))
    acceptance = window.acceptance[tuning.blend.main]
    moving = acceptance >= STUCK_PART * acceptance.mean()
    heights = window.heights[len(window.points) // 2 :].mean(axis=0)

    present = np.unique(labels[moving])
    origins = np.array([np.bincount(before[labels == label]).argmax() for label in present])
    frames, masses = [], np.empty(len(present))
    for index, label in enumerate(present):
        own = moving & (labels == label)
        frames.append(_refitted(kernel.frames[origins[index]], scored[own[scored.walkers]], kernel))
        masses[index] = np.median(heights[own]) + frames[-1].log_volume
    heavy = np.flatnonzero(masses > masses.max() - mass_margin(space.dimension))
    kept = moving & np.isin(labels, present[heavy])
    if len(heavy) >= modes.MOST_MODES:
        heavy = heavy[:1]
        frames[heavy[0]] = _refitted(frames[heavy[0]], scored[kept[scored.walkers]], kernel)

    ensemble = tuning.ensemble[modes.refill(rng, labels, kept, len(labels))]
    steps = [kernel.steps[kinds.HAMILTONIAN][origins[heavy]], *kernel.steps[1:]]
    kernel = replace(kernel, frames=[frames[index] for index in heavy], steps=steps)
    tuning = replace(tuning, ensemble=ensemble, kernel=kernel, scored=scored[kept[scored.walkers]])
    return _with_flows(space, tuning, window, late[:, kept])


def refit(space: Space, tuning: Tuning, window: Window, scored: Scored) -> Tuning:
    """Fit each frame to the points nearest to it. One that walkers have left stays as it is.

    Frames between which walkers pass without a jump are parts of one mode, and become one frame.
    """
    kernel = window.kernel
    if tuning.scored is not None:
        scored = tuning.scored[len(tuning.scored.points) // 2 :].followed_by(scored)
    count, joined = connected_components(window.crossings, directed=False)
    # Frames that jumps do not link, though some touch, are patches of one bent ridge.
    if count < len(joined) and window.acceptance[kinds.JUMP].mean() < FEWEST_JUMPS:
        count, joined = 1, np.zeros_like(joined)
    chosen = joined[kernel.nearest_frames(scored.points)]
    fewest = len(chosen) / len(tuning.ensemble) / 2
    leaps = kernel.steps[kinds.HAMILTONIAN]
    origins = [np.where(joined == k, leaps, np.inf).argmin() for k in range(count)]
    frames = [
        _refitted(frame, scored[chosen == k], kernel) if np.sum(chosen == k) > fewest else frame
        for k, frame in enumerate(kernel.frames[origin] for origin in origins)
    ]
    kernel = replace(kernel, frames=frames, steps=[leaps[origins], *kernel.steps[1:]])
    tuning = replace(tuning, kernel=kernel, scored=scored)
    return _with_flows(space, tuning, window, window.points)


def _refitted(frame: Frame, scored: Scored, kernel: Kernel) -> Frame:
    enough = len(scored.points) >= FEWEST_POINTS
    return frame.refitted(scored.points, scored.scores, kernel.smooth) if enough else frame


def _with_flows(space: Space, tuning: Tuning, window: Window, visited: np.ndarray) -> Tuning:
    """Fit the flows and the blend to the most visited mode, given ``(n, w, d)`` points.

    The walkers also stop keeping their labels in order, if that has refused too many moves.
    """
    kernel, scored = tuning.kernel, tuning.scored
    assert scored is not None
    if (symmetry := tuning.ensemble.symmetry) is not None and window.refused > MOST_REFUSED:
        tuning.ensemble.symmetry = replace(symmetry, key=np.empty(0, int))
    by_walker = np.concatenate(visited.swapaxes(0, 1))
    chosen = kernel.nearest_frames(by_walker)
    main = np.bincount(chosen).argmax()
    own = scored[kernel.nearest_frames(scored.points) == main]
    flows, steps = learn_flows(space, tuning.hierarchy, own.points, own.scores)
    steps = np.append(kernel.steps[kinds.FLOW][: len(tuning.hierarchy.rates)], steps)
    frame, points = kernel.frames[main], by_walker[chosen == main]
    # Where a neck shortens the steps, it takes more of them to go as far.
    widest = blend.widest(frame, points) / np.exp(np.median(flows.narrowing(points - frame.centre)))
    return replace(
        tuning,
        kernel=replace(kernel, flows=flows, steps=[*kernel.steps[: kinds.FLOW], steps]),
        blend=tuning.blend.after(window, widest),
    )
