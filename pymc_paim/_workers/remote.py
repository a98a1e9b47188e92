"""This code runs on an executor's workers, where it keeps models and evaluates chunks of points.

A *resident* is a model that a worker keeps between jobs. It lends each job a *caller*, a function
that makes the job's calls, either in a `Guard` or in the job's own thread.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_paim._target.density import Density
from pymc_paim._workers.calling import call, compiler, single_threaded
from pymc_paim._workers.graphs import keeps_state
from pymc_paim._workers.guard import Guard
from pymc_paim._workers.pickling import Parcel
from pymc_paim._workers.processes import why_not_fork
from pymc_paim._workers.replies import Failure, Reply
from pymc_paim._workers.resources import HeldResources

# A long-lived worker forgets all but this many of the models that came with its jobs.
MOST_MODELS = 4

Caller = Callable[[np.ndarray, np.ndarray], Reply]


@dataclass(frozen=True)
class Isolation:
    """Asks for a job's calls to be made by a `Guard`: always, or only where a fork is possible."""

    timeout: float | None = None
    always: bool = True


class Resident:
    """A model on a worker, made by ``load`` and compiled on first use."""

    def __init__(self, load: Callable[[], Density]) -> None:
        self._load = load
        self._shared: Density | None = None
        self._idle: dict[Isolation | None, list[Caller]] = defaultdict(list)
        self._guards: list[Guard] = []
        self._closed = False

    def evaluate(self, points: np.ndarray, fixed: np.ndarray, isolation: Isolation | None) -> Reply:
        try:
            caller = self._borrow(isolation)
        except Exception as error:
            return Failure.of(None, error)
        try:
            return caller(points, fixed)
        finally:
            self._idle[isolation].append(caller)

    def close(self) -> None:
        self._closed = True
        for guard in self._guards:
            guard.close()

    def _borrow(self, isolation: Isolation | None) -> Caller:
        """An idle caller, or else a new one."""
        with contextlib.suppress(IndexError):
            return self._idle[isolation].pop()
        with compiler:
            density = self._shared or self._load()
            density.compile()
            if all(function.is_reentrant for function in density.functions):
                self._shared = density
            if isolation and (isolation.always or not why_not_fork(HeldResources(density))):
                guard = Guard(density, isolation.timeout, density.reject_errors)
                self._guards.append(guard)
                if self._closed:  # while this thread was waiting for the lock
                    guard.close()
                return guard.evaluate
            single_threaded.look_again()
            return partial(_call_in_this_thread, density, keeps_state(density))


def _call_in_this_thread(
    density: Density, stateful: bool, points: np.ndarray, fixed: np.ndarray
) -> Reply:
    # A stateful Op compiles when first called, and older SciPy keeps one callback for the whole
    # process. So threads take turns, which costs little, as the Op holds the GIL anyway.
    with compiler if stateful else contextlib.nullcontext(), single_threaded.job():
        return call(density, points, fixed)


# The models that last as long as their run, and those that came with a job.
installed: dict[str, Resident] = {}
_visiting: dict[str, Resident] = {}


def forget(key: str) -> None:
    if resident := installed.pop(key, None):
        resident.close()


def evaluate_chunk(
    key: str,
    parcel: Parcel | None,
    points: np.ndarray,
    fixed: np.ndarray,
    isolation: Isolation | None,
) -> Reply | None:
    """The job that workers run. None asks for it to be sent again with the pickled model."""
    resident = installed.get(key) or _visiting.get(key)
    if resident is None:
        if parcel is None:
            return None
        resident = _visiting.setdefault(key, Resident(parcel.open))
        for old in list(_visiting)[:-MOST_MODELS]:
            _visiting.pop(old, None)  # its guards end with the last job that uses it
    return resident.evaluate(points, fixed, isolation)
