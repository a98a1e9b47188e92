"""This code runs on an executor's workers, where it keeps models and evaluates chunks of points.

A *parcel* is a pickled density, and a *resident* is a model that a worker keeps between jobs.
"""

import contextlib
import os
import pickle
import platform
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_paim._target.density import Density
from pymc_paim._workers.calling import call, compiler, single_threaded
from pymc_paim._workers.graphs import keeps_state
from pymc_paim._workers.guard import Guard
from pymc_paim._workers.processes import why_not_fork
from pymc_paim._workers.replies import Failure, Reply
from pymc_paim._workers.resources import HeldResources

# A long-lived worker forgets all but this many of the models that came with its jobs.
MOST_MODELS = 4


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclass(frozen=True)
class Parcel:
    """A pickled density, and the process that it came from."""

    pickled: bytes
    origin: tuple[str, int] = field(default_factory=_this_process)

    def open(self) -> Density:
        density = pickle.loads(self.pickled)
        if self.origin != _this_process() and (resources := HeldResources(density)).is_opaque:
            resources.reseed()
        return density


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
        self._idle: list[Density] = []
        self._keeps_state = False
        self._guards: list[Guard] = []
        self._idle_guards: list[Guard] = []
        self._can_fork: bool | None = None

    def evaluate(self, points: np.ndarray, fixed: np.ndarray, isolation: Isolation | None) -> Reply:
        try:
            guard = isolation and self._borrow_guard(isolation)
            density = None if guard else self._borrow()
        except Exception as error:
            return Failure.of(None, error)
        if guard:
            try:
                return guard.evaluate(points, fixed)
            finally:
                self._idle_guards.append(guard)
        assert density is not None
        # A stateful Op compiles when first called, and older SciPy keeps one callback for the
        # whole process. So threads take turns, which costs little, as the Op holds the GIL anyway.
        turn = compiler if self._keeps_state else contextlib.nullcontext()
        try:
            with turn, single_threaded.job():
                return call(density, points, fixed)
        finally:
            self._give_back(density)

    def close(self) -> None:
        for guard in self._guards:
            guard.close()

    def _borrow(self) -> Density:
        """A density that this thread may call until it gives it back."""
        with contextlib.suppress(IndexError):
            return self._shared or self._idle.pop()
        with compiler:
            if self._shared is not None:
                return self._shared
            density = self._load()
            density.compile()
            single_threaded.look_again()
            self._keeps_state = keeps_state(density)
            if all(function.is_reentrant for function in density.functions):
                self._shared = density
            return density

    def _give_back(self, density: Density) -> None:
        if density is not self._shared:
            self._idle.append(density)

    def _borrow_guard(self, isolation: Isolation) -> Guard | None:
        with contextlib.suppress(IndexError):
            return self._idle_guards.pop()
        self._give_back(density := self._borrow())
        if self._can_fork is None:
            self._can_fork = why_not_fork(HeldResources(density)) is None
        if not (isolation.always or self._can_fork):
            return None
        self._guards.append(guard := Guard(density, isolation.timeout, density.reject_errors))
        return guard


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
