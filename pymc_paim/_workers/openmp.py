"""Make a fork safe for a solver that has run OpenMP's threads.

GNU's runtime keeps its threads for the next parallel region. A fork has none of them, and waits for
them for ever. So they are ended before each fork, as OpenBLAS ends its own, and both processes
start new ones when they need them. The runtimes of LLVM and Intel see to this themselves.

A spawned process would be safe too, but ``pm.sample`` and a user's executor choose their own start
method, and a loaded library cannot be pickled for spawning.
"""

import os
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# OpenMP's omp_pause_soft, which keeps settings such as the number of threads.
SOFT_PAUSE = 1

_too_old_to_pause: list[Any] = []


@cache
def prepare_forks() -> None:
    """From now on, have every fork of this process start without OpenMP's threads."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_end_threads, after_in_child=_do_without_threads)


def _end_threads() -> None:
    _too_old_to_pause.clear()
    for runtime in ThreadpoolController().select(prefix="libgomp").lib_controllers:
        if hasattr(runtime.dynlib, "omp_pause_resource_all"):
            runtime.dynlib.omp_pause_resource_all(SOFT_PAUSE)
        else:
            _too_old_to_pause.append(runtime)


def _do_without_threads() -> None:
    """Limit runtimes before GCC 9 to one thread, which does not wait for the missing ones."""
    for runtime in _too_old_to_pause:
        runtime.set_num_threads(1)
