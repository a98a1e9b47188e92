"""Copy a density for another thread, or as a *parcel* of pickled bytes for another process."""

import copyreg
import io
import os
import pickle
import platform
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool
from typing import Any

import cloudpickle
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Op

from pymc_paim._target.calls import is_users_op
from pymc_paim._target.density import Density
from pymc_paim._workers.resources import HeldResources, pool_arguments


class Parcel:
    """A pickled density. ``reason`` says why a fork would not do, in case it cannot be pickled."""

    def __init__(self, density: Density, reason: str | None = None) -> None:
        try:
            PoolPickler(file := io.BytesIO()).dump(density)
        except Exception as error:
            no_fork = f" Nor can they be forked, because {reason}." if reason else ""
            raise TypeError(
                f"The model cannot be pickled, so it cannot be sent to the workers: {error}."
                f"{no_fork} Let your Op or function open its files, libraries, locks, pools and "
                "programs when it is first called in a process, or pass cores=1 with no executor "
                "and no timeout."
            ) from error
        self._pickled, self._origin = file.getvalue(), (platform.node(), os.getpid())

    def open(self) -> Density:
        """A copy of the density, which in another process has random streams of its own."""
        density = pickle.loads(self._pickled)
        if self._origin != (platform.node(), os.getpid()):
            HeldResources(density).reseed()
        return density


class PoolPickler(cloudpickle.Pickler):
    """Pickles a pool of threads as the arguments that make a new one."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) in (ThreadPoolExecutor, ThreadPool) and pool_arguments(value):
            return type(value), pool_arguments(value)
        return super().reducer_override(value)


def copier(density: Density) -> Callable[[], Density]:
    """A function that copies the density for threads. The copies share the user's own Ops."""
    kept: list[Any] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not (isinstance(value, Op) and is_users_op(value)):
                return None
            kept.append(value)
            return len(kept) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return kept[index]

    file = io.BytesIO()
    Pickler(file).dump(density)
    return lambda: Unpickler(io.BytesIO(file.getvalue())).load()


def _reduce_wrapped_function(op: FromFunctionOp) -> Any:
    """Pickle a ``wrap_py`` Op by value, unless PyTensor's way, by name, can import it again."""
    parts = vars(op)
    function = parts["_FromFunctionOp__fn"]
    module = getattr(function, "__module__", None) or "__main__"
    named = getattr(sys.modules.get(module), getattr(function, "__name__", ""), None)
    if named is op and module not in {"__main__", *cloudpickle.list_registry_pickle_by_value()}:
        return op.__reduce__()
    return FromFunctionOp, (function, op.itypes, op.otypes, parts["_FromFunctionOp__infer_shape"])


# Register it for all of cloudpickle, which pm.sample also uses to send a step to fresh processes.
if FromFunctionOp not in copyreg.dispatch_table:
    cloudpickle.Pickler.dispatch_table[FromFunctionOp] = _reduce_wrapped_function
