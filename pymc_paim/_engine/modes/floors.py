"""Detect constant likelihoods, and *floors*: finite log likelihoods that stand for "impossible"."""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import SKIPPED, Evaluated, Result, Task, translated

# Values this far below the best are compared only roughly, because the model's other terms are
# added to a floor. Depth is measured from the best value, so a constant term changes nothing.
DEEP = 5e8
# Values deeper than `DEEP` count as equal if they differ by less than this fraction of their depth.
DEEP_PART = 1e-4
# A log likelihood is a plateau only if at least this fraction of the points share it.
PLATEAU_PART = 0.01
# A plateau also needs at least this many points, however few were tried.
PLATEAU_POINTS = 3
# A plateau this far below the best value is a floor: it has no mass, however wide it is.
FLOOR_DEPTH = 1000.0


def is_constant(tried: Evaluated, space: Space) -> bool:
    """Whether the likelihood had one value wherever it was called, or never rose above a floor."""
    values = tried.log_likelihood[tried.status != SKIPPED]
    best = values.max(initial=-np.inf)
    near = values >= (best * (1 + DEEP_PART) if best < -DEEP else best)
    if best == -np.inf or near.sum() < _fewest_on_plateau(values):
        return False
    if best >= -DEEP:  # one ordinary value beside impossible points is only a constraint
        return bool(near.all())
    if values[near].min() == best:
        return True
    # A floor with other terms on top looks just like a constant term. Only the model can tell.
    points = tried.points[tried.status != SKIPPED][near]
    return space.has_level_term(points[[values[near].argmin(), values[near].argmax()]], -DEEP)


def find_floors(tried: Evaluated) -> np.ndarray:
    """The ``(k, 2)`` ranges of log likelihood that many points share, far under the best."""
    values, best = tried.log_likelihood, tried.log_likelihood.max(initial=-np.inf)
    low = values[(values > -np.inf) & (values < best - FLOOR_DEPTH)]
    depths = best - low
    bins = np.where(depths > DEEP, np.exp(np.floor(np.log(depths) / DEEP_PART) * DEEP_PART), depths)
    _, rows, counts = np.unique(bins, return_index=True, return_counts=True)
    rows = rows[counts >= _fewest_on_plateau(values)]
    slack = np.where(depths[rows] > DEEP, DEEP_PART * depths[rows], 0.0)
    return np.column_stack([low[rows] - slack, low[rows] + slack])


def _fewest_on_plateau(values: np.ndarray) -> float:
    return max(PLATEAU_POINTS, PLATEAU_PART * len(values))


def lowered(evaluated: Evaluated, floors: np.ndarray) -> Evaluated:
    """The same points, with those on a floor made impossible."""
    if not len(floors):
        return evaluated
    values = evaluated.log_likelihood
    on_floor = ((floors[:, :1] <= values) & (values <= floors[:, 1:])).any(axis=0)
    return replace(evaluated, log_likelihood=np.where(on_floor, -np.inf, values))


def without_floors(task: Task[Result], floors: np.ndarray) -> Task[Result]:
    """Wrap a task so that every evaluation that it receives has been `lowered`."""

    def ask(points: np.ndarray) -> Task[Evaluated]:
        return lowered((yield points), floors)

    return translated(task, ask)
