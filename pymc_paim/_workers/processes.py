"""Start child processes, and end them together with all that they started."""

import contextlib
import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numba
import psutil

from pymc_paim._workers.resources import HeldResources

# The system libraries of macOS do not survive a fork, and Windows has none.
SYSTEM_FORKS = sys.platform == "linux"
# A child checks this often that its parent lives, so that it does not run on for long without it.
SECONDS_BETWEEN_LOOKS_AT_PARENT = 0.5


def why_not_fork(resources: HeldResources | None = None) -> str | None:
    """The reason why a child must be a fresh process, if there is one."""
    if not SYSTEM_FORKS:
        return "that is unsafe on this system"
    # PyMC imports JAX wherever it is installed, but its threads start only when it is used.
    bridge = sys.modules.get("jax._src.xla_bridge")
    if "jax" in sys.modules and getattr(bridge, "backends_are_initialized", lambda: True)():
        return "JAX has started its threads"
    if resources is None:
        return None
    with contextlib.suppress(ValueError):  # until Numba has loaded parallel code
        if resources.is_opaque and numba.threading_layer() == "omp":
            return "Numba has started OpenMP's threads"
    return resources.obstacle and f"the model holds {resources.obstacle}"


def context(fork: bool) -> Any:
    """A `multiprocessing` context that forks, or else one that starts fresh processes."""
    if fork:
        return multiprocessing.get_context("fork")
    import loky.backend  # unlike multiprocessing, it does not run the user's script again

    return loky.backend.get_context("loky")


def usable_cores() -> int:
    """The number of cores, within the limits that a container or a job scheduler has set."""
    import loky

    return loky.cpu_count()


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """Let even a daemon, such as a chain of ``pm.sample``, start children. Ours exit with it."""
    process = multiprocessing.current_process()
    daemon, process.daemon = process.daemon, False
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            yield
    finally:
        process.daemon = daemon


def settle(parent: int, calls_solver: bool = False) -> None:
    """Set up a child process."""
    gc.freeze()  # or a collection would copy every page that a fork shares, in the middle of a call
    multiprocessing.current_process().daemon = False  # a solver may start processes too
    # A progress bar's stand-in for a stream has a lock, which its thread may have held at the fork.
    sys.stdout = getattr(sys.stdout, "rich_proxied_file", sys.stdout)
    sys.stderr = getattr(sys.stderr, "rich_proxied_file", sys.stderr)
    # Windows cannot watch the parent: a launcher can stand in between, and its id outlives it.
    if os.name != "posix":
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        return
    # A new session keeps Ctrl-C, which the parent handles, from this child and a solver's programs.
    os.setsid()
    # A solver's own forks would inherit the handler, and its pools end them with this signal.
    signal.signal(signal.SIGTERM, signal.SIG_DFL if calls_solver else _leave)

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(SECONDS_BETWEEN_LOOKS_AT_PARENT)
        _leave()

    threading.Thread(target=follow_parent, daemon=True).start()


def kill_family(process: Any) -> None:
    """Kill a child that has called `settle`, with its descendants, and wait for it."""
    family = []
    with contextlib.suppress(psutil.Error):
        if process.exitcode is None:
            child = psutil.Process(process.pid)
            family = [child, *child.children(recursive=True)]
    # Kill both: the process group includes orphans, and the tree includes those that left it.
    if os.name == "posix":
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    for member in family:
        with contextlib.suppress(psutil.Error):
            member.kill()
    process.join()


def _leave(*_: Any) -> None:
    try:
        for child in multiprocessing.active_children():
            kill_family(child)
    finally:
        os.killpg(0, signal.SIGKILL)
