"""Make the *descent*: lead many short chains from the prior to the posterior, and keep the best.

An optimiser would end in the neck of a hierarchy. These chains make rough Hamiltonian moves, each
with a diagonal metric of its own, so they stop where the mass is. Half of them are dropped after
each stage (successive halving, Jamieson and Talwalkar 2016), which pays for many starts.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pymc_paim._engine.adaptation.local.scores import differences
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Task, with_gradient

# Each stage has this many trajectories per chain, and this many leapfrog steps in each.
STAGES = (12, 4), (16, 6), (20, 8)
# Where differences stand in for the gradient, trajectories are no longer than this.
DEAR_LENGTH = 3
# A coordinate is rugged if the chains disagree on it by this many times as far as they wander.
RUGGED = 20.0
# This many basin hops are tried for each chain.
HOPS_A_CHAIN = 16
# These short stages, given as in `STAGES`, pick out the best hops.
HOP_STAGES = (3, 5), (8, 6)
# Half of the starts stay within this of the initial point, in units of its size, as Stan's do:
# draws from a vague prior are too far out to come back in time.
TIMID_REACH = 2.0
# The first steps are this short, so that they measure the curvature and do no harm.
FIRST_STEP = 0.02
# The chains' steps are tuned to this acceptance rate.
ACCEPTANCE = 0.7
# A step under this shows that a chain's scales are too large, as with good ones it is far longer.
SHORT_STEP = 0.1
# A scale changes by this power of what one trajectory suggests, which smooths out the noise.
SCALE_GAIN = 0.15
# A coordinate that moved less than this part of the usual says little about its scale.
SMALL_MOVE = 0.1
# A trajectory is cut once the log density has dropped by this many times its first kinetic energy.
LARGEST_DROP = 3.0
# In few dimensions that energy can be tiny, so a change of the log density is allowed this more.
ENERGY_SLACK = 10.0
# The log of a step changes by this times the error in the acceptance rate.
STEP_GAIN = 2.0
# The estimate of a chain's log mass is good to about this, plus the root of the dimension.
MASS_ERROR = 6.0
# A coordinate is redrawn only if its disagreement exceeds this fraction of the largest.
CULPRIT_PART = 0.25


class Course(NamedTuple):
    """What all stages share. The ``(d,)`` spread bounds a step, and a gradient may be lacking."""

    rng: np.random.Generator
    space: Space
    spread: np.ndarray
    gradient: bool


@dataclass(eq=False)
class Descent:
    """``c`` chains on their way.

    Attributes
    ----------
    states : Evaluated
        With their gradients.
    scales : ndarray, shape (c, d)
    steps : ndarray, shape (c,)
    log_masses : ndarray, shape (c,)
        A running mean of the log density plus the log volume of the scales. Unlike the density, it
        does not favour the neck of a funnel.
    means, widths : ndarray, shape (c, d)
        Where each chain was in the second half of the latest stage, and how far it wandered.
    """

    states: Evaluated
    scales: np.ndarray
    steps: np.ndarray
    log_masses: np.ndarray
    means: np.ndarray
    widths: np.ndarray

    @classmethod
    def join(cls, first: "Descent", second: "Descent") -> "Descent":
        arrays = ([getattr(part, f.name) for part in (first, second)] for f in fields(cls)[1:])
        return cls(Evaluated.join([first.states, second.states]), *map(np.concatenate, arrays))

    def __getitem__(self, rows: np.ndarray) -> "Descent":
        return Descent(*(getattr(self, field.name)[rows] for field in fields(self)))


def mass_margin(dimension: int) -> float:
    """How far under the best a rough log mass may be, and still matter."""
    return MASS_ERROR + float(np.sqrt(dimension))


def scatter_starts(rng: np.random.Generator, space: Space, n: int) -> tuple[np.ndarray, np.ndarray]:
    """``(n, d)`` prior draws, half pulled towards the start, and the prior's ``(d,)`` spread."""
    origin, none = space.starts[0], np.zeros(space.dimension, bool)
    logs = none if space.logarithmic is None else space.logarithmic
    reach = TIMID_REACH * np.where(logs, 1.0, np.maximum(1.0, np.abs(origin)))
    near = origin + reach * rng.uniform(-1, 1, (n, space.dimension))
    drawn = space.draw_prior(rng, near)
    offsets = np.where(np.isfinite(drawn), drawn, near) - origin
    spread = np.quantile(np.abs(offsets), 0.68, axis=0)
    spread = np.where(spread > 0, spread, reach)
    free = space.integer | (none if space.boxed is None else space.boxed)
    timid = np.clip(offsets * np.minimum(1, reach / spread / 2), -reach, reach)
    offsets[::2] = np.where(free, offsets, timid)[::2]
    return origin + offsets, np.where(logs, 1.0, spread)


def descend(course: Course, starts: Evaluated, counts: list[int]) -> Task[Descent]:
    """Run the stages, with at most ``counts`` chains in each, and keep the last count of them."""
    first = np.minimum(course.spread, np.maximum(1, np.abs(starts.points))) * ~course.space.integer
    heights = starts.log_density
    chains = Descent(starts, first, np.full(len(starts), FIRST_STEP), heights, starts.points, first)
    chains = chains[np.argsort(-heights, kind="stable")[: counts[0]]]
    chains.states = yield from _evaluate(course, chains.states.points, chains.scales)
    for stage, kept in zip(STAGES, counts[1:], strict=True):
        stage = stage if course.gradient else (stage[0], min(stage[1], DEAR_LENGTH))
        yield from _stage(course, chains, *stage)
        chains = chains[_survivors(chains, kept)]
    return chains


def hop(course: Course, chains: Descent) -> Task[Descent]:
    """Start again from the chains, with a coordinate redrawn on which they clearly disagree.

    This is basin hopping (Wales and Doye 1997). Few draws from the prior lie in the basin of the
    right period, say, and a try costs far less once the other coordinates fit.
    """
    spread_of_means = np.subtract(*np.quantile(chains.means, [0.75, 0.25], axis=0))
    disagreement = spread_of_means / np.median(chains.widths, axis=0)
    axes = np.flatnonzero(disagreement > np.maximum(RUGGED, CULPRIT_PART * disagreement.max()))
    if not len(axes):
        return chains
    rng, space, count = course.rng, course.space, len(chains.steps)
    tries = chains[rng.integers(count, size=HOPS_A_CHAIN * count)]
    points, drawn = tries.states.points, scatter_starts(rng, space, len(tries.steps))[0]
    places = np.arange(len(points)), rng.choice(axes, len(points))
    points[places] = drawn[places]
    tries.states = yield from _evaluate(course, points, tries.scales)
    tries = tries[np.flatnonzero(tries.states.log_density > -np.inf)]
    if not len(tries.steps):
        return chains
    for stage, kept in zip(HOP_STAGES, (2 * count, count // 2 + 1), strict=True):
        yield from _stage(course, tries, *stage)
        tries = tries[np.argsort(-tries.log_masses, kind="stable")[:kept]]
    yield from _stage(course, tries, *STAGES[-1])
    both = Descent.join(chains, tries)
    return both[_survivors(both, count)]


def _stage(course: Course, chains: Descent, trajectories: int, length: int) -> Task[None]:
    space, points, masses = course.space, [], []
    for _ in range(trajectories):
        yield from _trajectory(course, chains, length)
        points.append(chains.states.points.copy())
        # A chain that can take only short steps is in a narrower place than its scales say.
        sizes = chains.scales * np.minimum(1, chains.steps / SHORT_STEP)[:, None]
        volumes = np.log(sizes[:, ~space.integer]).sum(axis=1)
        masses.append(chains.states.log_density + volumes)
    chains.log_masses = np.mean(masses[-trajectories // 4 :], axis=0)
    late = points[trajectories // 2 :]
    chains.means = np.mean(late, axis=0)
    # At the very tip of a funnel the density is huge, and no step is short enough to move.
    moving = (np.ptp(late, axis=0) > 0)[:, ~space.integer].all(axis=1)
    chains.log_masses[~moving & moving.any()] = -np.inf
    chains.widths = np.maximum(np.std(late, axis=0), chains.scales + space.integer)


def _evaluate(course: Course, points: np.ndarray, scales: np.ndarray) -> Task[Evaluated]:
    """The density with its gradient, for which differences stand in if the model has none."""
    found = yield with_gradient(points) if course.gradient else points
    if not course.gradient:
        found.gradient = (yield from differences(found, scales, ~course.space.integer)).scores
    assert found.gradient is not None
    found.gradient = np.nan_to_num(found.gradient, posinf=0, neginf=0)
    return found


def _trajectory(course: Course, chains: Descent, length: int) -> Task[None]:
    """Move each chain, and adapt its step and its scales. It need not be exact, only quick."""
    rng, space, start, scales = course.rng, course.space, chains.states, chains.scales
    steps = (chains.steps * rng.uniform(0.5, 1, len(start)))[:, None]
    # A linear slope has no scale, so steps have a bound, which grows with the distance covered.
    bounds = np.maximum(course.spread, np.abs(start.points - space.starts[0]) / 2)
    momenta = rng.normal(size=scales.shape) * ~space.integer
    first_kinetic = np.vecdot(momenta, momenta) / 2
    end, best = start, start[np.arange(len(start))]
    moves, changes = np.zeros((2, *scales.shape))
    for index in range(length):
        momenta += steps / 2 * scales * end.gradient
        move = np.clip(steps * scales * momenta, -bounds, bounds)
        previous, end = end, (yield from _evaluate(course, end.points + move, scales))
        assert end.gradient is not None
        momenta += steps / 2 * scales * end.gradient
        lowest = start.log_density - first_kinetic * LARGEST_DROP - ENERGY_SLACK
        sane = end.log_density > (lowest if index else -np.inf)
        moves[sane] += np.nan_to_num(move / scales)[sane] ** 2
        changes[sane] += ((end.gradient - previous.gradient) * scales)[sane] ** 2
        higher = end.log_density > best.log_density
        best[higher] = end[higher]
        end.points[~sane] = np.nan

    gains = np.where(np.isnan(end.points[:, 0]), -np.inf, end.log_density - start.log_density)
    errors = np.nan_to_num(np.vecdot(momenta, momenta) / 2 - first_kinetic - gains, nan=np.inf)
    accepted = errors < rng.exponential(size=len(start))
    # Far below the bulk a chain gains more than any draw of momentum could explain. It keeps the
    # best point on its way, and its energy need only be right to a part of that gain.
    climb = best.log_density - start.log_density
    falling = climb > first_kinetic + ENERGY_SLACK
    chances = np.exp(-np.abs(errors) / np.where(falling, climb, 1))
    start[accepted] = end[accepted]
    start[falling] = best[falling]
    chains.steps = np.minimum(chains.steps * np.exp(STEP_GAIN * (chances - ACCEPTANCE)), 1.0)

    usual = SMALL_MOVE * moves.sum(axis=1, keepdims=True) / max(1, np.sum(~space.integer))
    ratios = np.nan_to_num((usual + moves) / (usual + changes), nan=1.0)
    # A scale that is far too large is cut at once, as it holds back all the others.
    factors = np.minimum(ratios**SCALE_GAIN, 2 * ratios**0.25)
    chains.scales = np.minimum(scales * np.maximum(factors, 1e-6), bounds)


def _survivors(chains: Descent, count: int) -> np.ndarray:
    """The heaviest chains or, if more than ``count`` may matter, those that lie furthest apart."""
    order = np.argsort(-np.nan_to_num(chains.log_masses, nan=-np.inf), kind="stable")
    margin = mass_margin(chains.scales.shape[1])
    heavy = order[chains.log_masses[order] > chains.log_masses[order[0]] - margin]
    if len(heavy) <= count:
        return order[:count]
    points = chains.means[heavy] / np.median(chains.widths[heavy], axis=0)
    chosen, distances = [0], np.full(len(heavy), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return heavy[chosen]
