"""Send chunks of points to a Dask cluster. This is imported only if a user passes a client."""

import contextlib
import logging
import time
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np
from distributed import KilledWorker, WorkerPlugin

from pymc_paim._workers import remote
from pymc_paim._workers.backends import Backend
from pymc_paim._workers.pickling import Parcel
from pymc_paim._workers.remote import Isolation

# The cluster's threads are counted only this often, since each count waits for the scheduler.
SECONDS_BETWEEN_COUNTS = 2.0

logger = logging.getLogger("pymc")


class Delivery(WorkerPlugin):
    """A Dask plugin that installs the model once on each worker, even a new or restarted one."""

    def __init__(self, key: str, parcel: Parcel) -> None:
        self.name, self.parcel = key, parcel

    def setup(self, worker: Any) -> None:
        # The first job compiles the model. Compiling here would stop the worker's heartbeat.
        remote.installed.setdefault(self.name, remote.Resident(self.parcel.open))

    def teardown(self, worker: Any) -> None:
        remote.forget(self.name)


class Cluster(Backend):
    """Runs `remote.evaluate_chunk` through a Dask client, which repeats a dead worker's jobs."""

    fetches_results = True

    def __init__(self, client: Any, parcel: Parcel, isolation: Isolation | None) -> None:
        super().__init__(client, parcel, isolation)
        # The number of jobs sent so far, and of those sent before calls were isolated.
        self._sent, self._exposed = 0, 0
        self._threads, self._counted = -1, -np.inf
        self._check_open()
        client.register_plugin(Delivery(self.key, parcel))

    @property
    def slots(self) -> int:
        """The cluster's threads, recounted regularly because workers can join at any time."""
        self._check_open()
        if time.monotonic() - self._counted > SECONDS_BETWEEN_COUNTS:
            threads = sum(self.executor.nthreads().values())
            if self._threads and not threads:
                logger.warning("PAIM is waiting for the Dask cluster to get a worker.")
            self._threads, self._counted = threads, time.monotonic()
        return max(1, self._threads)

    def _submit(self, chunks: list[np.ndarray], fixed: np.ndarray, again: bool) -> list[Any]:
        """Submit all the chunks in one message, since each costs the scheduler milliseconds."""
        n, parcel = len(chunks), self.parcel if again else None
        names = [(self.key, self._sent + index) for index in range(n)]
        self._sent += n
        arguments = [self.key] * n, [parcel] * n, chunks, [fixed] * n, [self.isolation] * n
        return self.executor.map(remote.evaluate_chunk, *arguments, key=names)

    def _results(self, futures: list[Any]) -> list[Any]:
        self._check_open()
        with contextlib.suppress(KilledWorker):
            return self.executor.gather(futures)
        return [self._result(future) for future in futures]

    def _cancel(self, future: Any) -> None:
        future.release()

    def close(self) -> None:
        # A cluster that has gone has no model to forget, and must not hide the run's own error.
        with contextlib.suppress(Exception):
            if self.executor.status == "running":
                self.executor.unregister_worker_plugin(self.key)

    def _result(self, future: Any) -> Any:
        try:
            return future.result()
        except KilledWorker as error:
            # The job crashes every worker that runs it, so make calls in child processes from now.
            if self.isolation is None:
                self.isolation, self._exposed = Isolation(), self._sent
            if future.key[1] >= self._exposed:
                raise BrokenExecutor(str(error)) from error
            return None

    def _check_open(self) -> None:
        if self.executor.status != "running":
            raise RuntimeError(
                f"The Dask client is not connected to a cluster: it is {self.executor.status}."
            )
