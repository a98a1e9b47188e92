"""Recognise *floors*: finite log densities, such as -1e30, that a model uses for "impossible"."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

# Beyond this size a log density counts as infinite, so that sums of a few never overflow.
LARGEST = 1e300
# Below this a double cannot tell log densities a unit apart, so no posterior can lie there.
UNRESOLVED = -1e16
# A value below `UNRESOLVED` counts as a floor only if it has at most this many significant digits,
# because the search can still climb from other such values, as in a Poisson regression.
DIGITS = 6
# A floor may differ from a round number by this relative error, to allow for rounding in a sum.
ROUNDING = 1e-14
# A float32 holds few more digits than `DIGITS`, so a floor of that type may have only this many.
SINGLE_DIGITS = 3


def are_ordinary(values: np.ndarray) -> bool:
    """Whether all the log densities are finite, and too small to be floors."""
    return np.count_nonzero(np.abs(values) < -UNRESOLVED) == values.size


def without_floors(values: np.ndarray) -> np.ndarray:
    """The log densities, with ``-inf`` for floors, and infinities for sizes beyond `LARGEST`."""
    sizes = np.abs(values)
    if not ((sizes >= -UNRESOLVED) & (sizes < np.inf)).any():
        return values
    with np.errstate(all="ignore"):
        unit = 10 ** (np.floor(np.log10(sizes)) + 1 - DIGITS)
        rounded = np.round(values / unit) * unit
        is_round = np.abs(values / rounded - 1) < ROUNDING
        short = (np.round(values / unit, SINGLE_DIGITS - DIGITS) * unit).astype("float32")
        is_round |= (values == short) | (values == np.finfo("float32").min)
    values = np.where(is_round & (values <= UNRESOLVED), -np.inf, values)
    return np.where(sizes >= LARGEST, np.copysign(np.inf, values), values)


@dataclass(eq=False)
class LevelTerms:
    """Implements `Space.has_level_term`: whether a term of the log likelihood sits on a floor.

    If all the log likelihoods are huge and nearly equal, the cause is either a harmless constant or
    a floor in one term. A term that depends on the variables, yet has the same very low value at
    two points, is a floor. The test calls the model twice in this process, and caches its answer.

    Attributes
    ----------
    terms : list of symbolic scalars
    variables : sequence of value variables
    values_at : callable
        Takes a ``(d,)`` point and graphs, and gives their values.
    """

    terms: list[Any]
    variables: Sequence[Any]
    values_at: Callable[[np.ndarray, Sequence[Any]], list[np.ndarray]]
    _answer: bool | None = None

    def __call__(self, points: np.ndarray, bound: float) -> bool:
        if self._answer is None:
            self._answer = self._compare(points, bound)
        return self._answer

    def _compare(self, points: np.ndarray, bound: float) -> bool:
        own = set(self.variables)
        varying = [term for term in self.terms if not own.isdisjoint(ancestors([term]))]
        if len(varying) < 2:
            return False
        try:
            first, second = (np.array(self.values_at(point, varying)) for point in points)
        except Exception:  # user code may run only on its workers, so a floor cannot be ruled out
            return True
        return bool(((first == second) & (first < bound)).any())
