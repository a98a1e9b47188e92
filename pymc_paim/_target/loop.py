"""Compile a Numba loop round a PyTensor function, and keep it in PyTensor's disk cache."""

import hashlib
import itertools
import uuid
import warnings
from typing import Any

import numba
import numpy as np
import pytensor
import scipy
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler import Compiler

from pymc_paim._version import __version__

# The loop stops early and returns a result that is too long for the table. Otherwise it returns an
# empty array.
SOURCE = """
def {name}(points, fixed, values, cursor, stop, {shared}):
    for row in range(cursor[0], stop):
        cursor[0] = row
        result = function(points[row], fixed, {shared})[0]
        if len(result) > values.shape[1]:
            longer = empty(len(result))
            for column in range(len(result)):
                longer[column] = result[column]
            return longer
        for column in range(len(result)):
            values[row, column] = result[column]
    cursor[0] = stop
    return empty(0)
"""


class SelfContained(Compiler):
    """Compiles a function that runs its own copies of the functions that it calls.

    A model's loop needs this to round the same way in every run, because PyTensor compiles with
    ``fastmath``. Numba gives each caller copies of its callees and optimises them again, but the
    linker uses the first function that the process saw under each name. That is the original in a
    run that compiles and the copy in a run that loads from the cache, and the two round
    differently. Names from different processes can even clash. So the copies get internal linkage.

    Numba's public options cost too much. Without ``fastmath`` a sum over data is several times as
    slow. ``forceinline`` misses the operations that are already in PyTensor's cache, and doing
    without that cache can double the time of a model's first run.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        library = self.state.library or self.state.targetctx.codegen().create_library("pymc_paim")
        optimise = getattr(library, "_optimize_final_module", None)
        if optimise is None:  # not public; without it the code is as Numba makes it
            return

        def optimise_and_hide() -> None:
            optimise()
            for function in library._final_module.functions:
                if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                    function.linkage = "internal"

        library.enable_object_caching()
        library._optimize_final_module, self.state.library = optimise_and_hide, library


def shared_values(function: Any) -> list[Any]:
    """The present values of the function's shared variables, which ``pm.set_data`` can change."""
    return [container.storage[0] for container in function.input_storage[2:]]


def compile_loop(function: Any) -> Any:
    """The loop, or None if this version of PyTensor does not allow one."""
    try:
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
        from pytensor.link.numba.dispatch.basic import numba_njit

        inner = function.vm.jit_fn.py_func
    except (ImportError, AttributeError):  # not public; a Python loop does the same more slowly
        return None
    key, shared = _key(CACHED_SRC_FUNCTIONS.get(inner)), shared_values(function)
    if isinstance(getattr(FunctionIdentity, "_unique_ids", None), itertools.count):
        # Before PyTensor 3, operations that different processes cached can have one name, and one
        # is then linked in the place of another. Only the loop as a whole is safe to cache.
        with pytensor.config.change_flags(numba__cache=False):
            inner = function.maker.linker.fgraph_convert(function.maker.fgraph)[0].py_func
    name = f"loop_{key or uuid.uuid4().hex}"
    source = SOURCE.format(name=name, shared="".join(f"shared{i}, " for i in range(len(shared))))
    environment = {"function": numba_njit(inner), "empty": np.empty, "__name__": __name__}
    loop = compile_numba_function_src(source, name, global_env=environment, cache_key=key)
    loop = numba_njit(loop, final_function=True, cache=bool(key), pipeline_class=SelfContained)
    with warnings.catch_warnings():
        # Large constants rule out caching, and the user can do nothing about it.
        warnings.filterwarnings("ignore", ".*Cannot cache compiled function")
        # An empty batch compiles it now, so that forked workers do not each compile their own.
        loop(np.empty((0, 1)), np.empty(0), np.empty((0, 1)), np.zeros(1, np.int64), 0, *shared)
    return loop


def _key(graph_key: str | None) -> str | None:
    """A digest of all that shapes the machine code. PyTensor's key covers the graph alone."""
    if graph_key is None:
        return None
    versions = [__version__, *(library.__version__ for library in (pytensor, numba, np, scipy))]
    parts = SOURCE, graph_key, versions, pytensor.config.numba__fastmath
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
