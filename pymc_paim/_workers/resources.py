"""Find the resources in a user's code that a forked process must not share with its parent.

A fork would repeat the parent's random numbers, wait for threads that were not copied, and talk to
the same programs down the same pipes. A *pool* here is one of threads or processes.
"""

import gc
import io
import logging
import queue
import random
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import Pool, ThreadPool
from multiprocessing.process import BaseProcess
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from pytensor.graph.basic import Node

from pymc_paim._target.density import Density
from pymc_paim._workers.graphs import opaque_ops

# The search does not follow these packages' global variables, which look after themselves.
LIBRARIES = sys.stdlib_module_names | {
    *("jax", "matplotlib", "numba", "numpy", "pandas", "pymc", "pymc_paim", "pytensor", "scipy"),
    *("IPython", "ipykernel", "rich", "tqdm"),
}
# The breadth-first search from the Ops stops at this many objects, in a fraction of a second.
MOST_OBJECTS = 100_000
# It takes at most this many from one object, so that a long list of data does not use them up.
MOST_FROM_ONE = 1000
STREAMS = (np.random.BitGenerator, random.Random)
POOLS = (Executor, Pool)
PARTNERS = (subprocess.Popen, BaseProcess, threading.Thread, queue.Queue, queue.SimpleQueue)
DEAD_ENDS = (ModuleType, Node, Dispatcher, io.IOBase, logging.Logger)


class HeldResources:
    """The random generators, pools, threads and programs that a density's Python code can reach."""

    def __init__(self, density: Density) -> None:
        ops = opaque_ops(density)
        self.is_opaque, self._found = bool(ops), list(_search(ops))

    @property
    def obstacle(self) -> str | None:
        """A description of a resource that a fork could neither share nor recreate, or None."""
        for held in self._found:
            if _is_in_use(held):
                return f"a {type(held).__module__}.{type(held).__name__} that is in use"
        return None

    def reseed(self) -> None:
        """Give this process random streams of its own, if the density runs Python code."""
        if self.is_opaque:
            np.random.seed()  # noqa: NPY002
        for held in self._found:
            if isinstance(held, random.Random):
                held.seed()
            elif isinstance(held, np.random.BitGenerator):
                held.state = type(held)().state

    def renew_pools(self) -> None:
        """Give a fork pools of its own, in place of those whose threads it has lost."""
        for pool in self._found:
            if (arguments := pool_arguments(pool)) is not None:
                # This argument is keyword-only.
                tasks = getattr(pool, "_max_tasks_per_child", None)
                pool.__init__(*arguments, **({"max_tasks_per_child": tasks} if tasks else {}))


def pool_arguments(pool: Any) -> tuple[Any, ...] | None:
    """The arguments that make another such pool, if it is an open one of the standard library.

    They are private attributes. If a later Python moves them, the pool counts as uncopyable.
    """
    kind = type(pool)
    if kind not in (ThreadPoolExecutor, ProcessPoolExecutor, Pool, ThreadPool) or _is_closed(pool):
        return None
    try:
        if hasattr(pool, "_create_worker_context"):  # threads, from Python 3.14
            context = pool._create_worker_context()
            setup = context.initializer, context.initargs
        else:
            setup = pool._initializer, pool._initargs
        if kind is ThreadPoolExecutor:
            return pool._max_workers, pool._thread_name_prefix, *setup
        if kind is ProcessPoolExecutor:
            return pool._max_workers, pool._mp_context, *setup
        processes = (pool._maxtasksperchild, pool._ctx) if kind is Pool else ()
        return pool._processes, *setup, *processes
    except AttributeError:
        return None


def _is_closed(pool: Any) -> bool:
    if isinstance(pool, Pool):
        return vars(pool)["_state"] != "RUN"
    return any(getattr(pool, name, None) is True for name in ("_shutdown", "_shutdown_thread"))


def _is_in_use(held: Any) -> bool:
    if isinstance(held, POOLS):
        return not _is_closed(held) and pool_arguments(held) is None
    if isinstance(held, subprocess.Popen):
        return held.returncode is None  # only its parent can poll it
    if isinstance(held, BaseProcess):
        return getattr(vars(held).get("_popen"), "returncode", 0) is None
    if isinstance(held, threading.Thread):
        return held.is_alive() and held is not threading.current_thread()
    return isinstance(held, PARTNERS) and threading.active_count() > 1


def _search(roots: list[Any]) -> Iterator[Any]:
    seen = {id(root): root for root in roots}
    waiting = list(seen.values())
    for held in waiting:  # the list grows during the loop
        # Not isinstance, which would run the code of a proxy or a mock.
        if issubclass(type(held), STREAMS + POOLS + PARTNERS):
            yield held
        elif len(seen) < MOST_OBJECTS and not issubclass(type(held), DEAD_ENDS):
            for other in _reached_from(held)[:MOST_FROM_ONE]:
                if id(other) not in seen:
                    seen[id(other)] = other
                    waiting.append(other)


def _reached_from(held: Any) -> list[Any]:
    if issubclass(type(held), type):
        return [] if _is_library(held.__module__) else [*held.__bases__, *vars(held).values()]
    if type(held) is not FunctionType:
        return gc.get_referents(held)
    reached = [held.__closure__, held.__defaults__, held.__kwdefaults__, vars(held)]
    if _is_library(held.__globals__.get("__name__")):
        return reached
    # Follow only the globals that the function names, and not the rest of its module or script.
    names, spaces, modules = set(_names(held.__code__)), [held.__globals__], set()
    for space in spaces:
        for value in [space[name] for name in names if name in space]:
            reached.append(value)
            if type(value) is ModuleType and not (value in modules or _is_library(value.__name__)):
                modules.add(value)
                spaces.append(vars(value))
    return reached


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: Any) -> bool:
    return module != "__main__" and str(module).partition(".")[0] in LIBRARIES
