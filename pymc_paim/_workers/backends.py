"""Run chunks of points on a *backend*, which is a user's executor or a pool of local processes.

A *slot* is a backend's capacity for one job at a time, such as a process or a thread.
"""

import contextlib
import os
import queue
import uuid
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np

from pymc_paim._target.density import Density
from pymc_paim._workers import processes, remote
from pymc_paim._workers.chunks import Piece
from pymc_paim._workers.pickling import Parcel
from pymc_paim._workers.remote import Isolation, Resident
from pymc_paim._workers.replies import Reply
from pymc_paim._workers.resources import HeldResources

# An executor of unknown size is taken to have this many slots. Too many only makes chunks smaller.
ASSUMED_SLOTS = 64
# The time that a process of ours gets to end its own child.
SECONDS_TO_LEAVE = 2.0
# Loky would take the memory of a compiled model for a leak, and replace the process from a thread
# that, in a chain of pm.sample, is not allowed to start one.
NO_RECYCLING = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}


class Backend:
    """Runs `remote.evaluate_chunk` on a `concurrent.futures.Executor`, and gathers the replies.

    No job can be addressed to a worker, so one that lacks the model hands its job back, and the job
    is sent again with the model.

    Attributes
    ----------
    running : dict from future to Piece
    """

    # Whether a finished job's result is still on its worker.
    fetches_results = False

    def __init__(self, executor: Any, parcel: Parcel | None, isolation: Isolation | None) -> None:
        self.executor, self.parcel, self.isolation = executor, parcel, isolation
        self.key, self.home = f"pymc_paim-{uuid.uuid4().hex}", os.getpid()
        self.running: dict[Any, Piece] = {}
        self._done: Any = queue.SimpleQueue()

    @property
    def slots(self) -> int:
        """How many jobs can run at once."""
        return getattr(self.executor, "_max_workers", None) or ASSUMED_SLOTS

    def send(self, pieces: list[Piece], fixed: np.ndarray, again: bool = False) -> None:
        """Start a job for each piece. With ``again``, every job carries the model."""
        futures = self._submit([piece.points for piece in pieces], fixed, again)
        for future, piece in zip(futures, pieces, strict=True):
            self.running[future] = piece
            future.add_done_callback(self._done.put)

    def wait(self, seconds: float) -> list[Any]:
        """The futures that are done, as soon as there is one or the time is up."""
        finished = []
        with contextlib.suppress(queue.Empty):
            finished.append(self._done.get(timeout=seconds))
            while True:
                finished.append(self._done.get_nowait())
        return [future for future in finished if future in self.running]

    def receive(self, futures: list[Any], fixed: np.ndarray) -> list[tuple[Piece, Reply]]:
        """The replies of finished futures. A job that has none is sent again."""
        replies = self._results(futures) if futures else []
        pairs = [(self.running.pop(f), reply) for f, reply in zip(futures, replies, strict=True)]
        if returned := [piece for piece, reply in pairs if reply is None]:
            self.send(returned, fixed, again=True)
        return [(piece, reply) for piece, reply in pairs if reply is not None]

    def abandon(self) -> list[Piece]:
        """Stop waiting for the jobs under way, and return their pieces."""
        running, self.running = self.running, {}
        for future in running:
            self._cancel(future)
        return list(running.values())

    def close(self) -> None:
        """Let go of the model. A user's executor stays open."""
        remote.forget(self.key)

    def _submit(self, chunks: list[np.ndarray], fixed: np.ndarray, again: bool) -> list[Any]:
        futures, parcel = [], self.parcel if again else None
        for points in chunks:
            arguments = self.key, parcel, points, fixed, self.isolation
            try:
                futures.append(self.executor.submit(remote.evaluate_chunk, *arguments))
            except BrokenExecutor as error:  # so that only `receive` ever reports a breakdown
                futures.append(Future())
                futures[-1].set_exception(error)
        return futures

    def _results(self, futures: list[Any]) -> list[Reply | None]:
        return [future.result() for future in futures]

    def _cancel(self, future: Any) -> None:
        future.cancel()


class LocalProcesses(Backend):
    """Processes that last for one run.

    Where calls are isolated, each slot only keeps a `Guard`, and the guard's child makes the calls.
    A slot that is a process is a clean copy to fork replacements from, and outlives any crash.
    """

    def __init__(self, cores: int, density: Density, isolation: Isolation | None) -> None:
        super().__init__(None, None, isolation)
        reason = processes.why_not_fork(HeldResources(density))
        if reason is None:
            # A fork inherits the compiled model, so it starts at once and pickles nothing.
            arguments = os.getpid(), self.key, density
            self.executor = ProcessPoolExecutor(cores, processes.context(True), _start, arguments)
        elif isolation and not processes.SYSTEM_FORKS:
            Parcel(density, reason)  # so that it fails now if it will
            remote.installed[self.key] = Resident(lambda: density)
            self.executor = ThreadPoolExecutor(cores)
        else:
            import loky

            self.parcel = Parcel(density, reason)
            self.executor = loky.ProcessPoolExecutor(
                cores, initializer=processes.settle, initargs=(os.getpid(),), env=NO_RECYCLING
            )
        with processes.starting():
            self.executor.submit(int)  # a first job starts them all

    def _cancel(self, future: Any) -> None:
        """Do nothing until `close`: a pool that loses processes fails on cancelled futures."""

    def close(self) -> None:
        # A likelihood call can take hours, and nobody is waiting for its value.
        super().close()
        if not is_process_pool(self.executor):
            self.executor.shutdown(cancel_futures=True)
        elif isinstance(self.executor, ProcessPoolExecutor):
            slots = list((self.executor._processes or {}).values())
            if self.isolation:
                for process in slots:
                    process.terminate()
                for process in slots:
                    process.join(SECONDS_TO_LEAVE)
            for process in slots:
                processes.kill_family(process)
            self.executor.shutdown()
        else:
            self.executor.shutdown(kill_workers=True)


def is_process_pool(executor: Any) -> bool:
    """Whether the executor is a standard library or loky process pool, and so on this machine."""
    return any(kind.__name__ == "ProcessPoolExecutor" for kind in type(executor).__mro__)


def _start(parent: int, key: str, density: Density) -> None:
    """Set up a forked slot."""
    processes.settle(parent)
    remote.installed[key] = Resident(lambda: density)
