"""Call a density on a worker, with the numerical libraries held to one thread."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController

from pymc_paim._target.density import Density
from pymc_paim._target.errors import PointError
from pymc_paim._workers.replies import Failure, Values

# PyTensor's settings are global, so one thread at a time may use its compiler.
compiler = threading.RLock()


class SingleThreaded:
    """Holds BLAS and OpenMP to one thread during a job, since more threads change the rounding."""

    def __init__(self) -> None:
        self._lock, self._jobs = threading.Lock(), 0

    @cached_property
    def libraries(self) -> tuple[ThreadpoolController, ThreadpoolController]:
        """The libraries whose thread limit may be process-wide, and those with one per thread."""
        found = ThreadpoolController()  # which takes milliseconds
        shared, own = [], []
        for library in found.info():
            openmp = "openmp" in (library["user_api"], library.get("threading_layer"))
            shared += [library["filepath"]] * (not openmp)
            own += [library["filepath"]] * (openmp or library["internal_api"] == "mkl")
        return found.select(filepath=shared), found.select(filepath=own)

    def look_again(self) -> None:
        """Forget the cached libraries, since a new model may have loaded more."""
        vars(self).pop("libraries", None)

    def after_fork(self) -> None:
        self._lock, self._jobs = threading.Lock(), 0

    @contextlib.contextmanager
    def job(self) -> Iterator[None]:
        with self._lock:
            shared, own = self.libraries
            if not self._jobs:
                self._limits = shared.limit(limits=1)
                _let_go()
            self._jobs += 1
        try:
            with own.limit(limits=1):
                yield
        finally:
            with self._lock:
                self._jobs -= 1
                if not self._jobs:
                    self._limits.restore_original_limits()
                    _let_go()


def _let_go() -> None:
    """Release OpenBLAS's limit, which from threadpoolctl 3.8 only one thread at a time can set."""
    getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()


single_threaded = SingleThreaded()


def call(density: Density, points: np.ndarray, fixed: np.ndarray) -> Values | Failure:
    """Evaluate ``(n, d)`` points in this thread."""
    began = time.perf_counter()
    try:
        # Arrays from the network can be read-only, which compiled code takes for another type.
        result = density(np.array(points), np.array(fixed))
    except PointError as error:
        return Failure.of(error.point, error.cause)
    return Values.of(result, time.perf_counter() - began)


def _reset_after_fork() -> None:
    # The threads that held the locks do not exist here.
    compiler._at_fork_reinit()  # type: ignore[attr-defined]
    single_threaded.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
