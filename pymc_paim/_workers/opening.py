"""Check a user's executor, and choose the backend that suits it."""

import sys
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from pymc_paim._target.density import Density
from pymc_paim._workers import remote
from pymc_paim._workers.backends import Backend, is_process_pool
from pymc_paim._workers.graphs import opaque_ops
from pymc_paim._workers.pickling import Parcel, copier
from pymc_paim._workers.remote import Isolation, Resident


def open_executor(executor: Any, density: Density, timeout: float | None) -> Backend:
    """The backend for a user's executor."""
    if isinstance(executor, ThreadPoolExecutor):
        backend = Backend(executor, None, None)
        remote.installed[backend.key] = Resident(copier(density))
        return backend
    parcel, isolation = Parcel(density), Isolation(timeout) if timeout else None
    if _is_dask_client(executor):
        from pymc_paim._workers.cluster import Cluster

        return Cluster(executor, parcel, isolation)
    if density.reject_errors and is_process_pool(executor) and opaque_ops(density):
        # Such a pool is broken for good by the first crash that reaches it.
        isolation = isolation or Isolation(always=False)
    return Backend(executor, parcel, isolation)


def check_executor(executor: Any) -> None:
    """Raise unless the argument is None or a supported executor."""
    if _is_dask_client(executor):
        if executor.asynchronous:
            raise ValueError("executor must be a blocking Dask client, not an asynchronous one.")
    elif executor is not None and not isinstance(executor, Executor):
        hint = " Pass Client(cluster)." if hasattr(executor, "scheduler_address") else ""
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, not "
            f"{executor!r}.{hint}"
        )


def _is_dask_client(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)
