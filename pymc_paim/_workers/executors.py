"""Evaluate batches of points in this process, on local cores or on a user's executor.

Calls are *isolated* if a `Guard` makes them in a child process, so that a crash or a timeout does
not end the run. The *home* process is the one that owns an executor.
"""

import logging
import math
import multiprocessing
import os
import time
from collections.abc import Collection, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing.util import Finalize
from numbers import Real
from typing import Any

import numpy as np

from pymc_paim._engine.tasks import Evaluated, Tally, points_of, wants_gradient
from pymc_paim._target.density import Density
from pymc_paim._target.target import Target
from pymc_paim._workers import backends, deadlock, failures, graphs, interrupts, openmp, processes
from pymc_paim._workers.audit import Audit
from pymc_paim._workers.backends import Backend, LocalProcesses
from pymc_paim._workers.chunks import Backlog, Piece
from pymc_paim._workers.opening import open_executor
from pymc_paim._workers.remote import Isolation
from pymc_paim._workers.replies import Reply, Values
from pymc_paim._workers.resources import HeldResources
from pymc_paim._workers.siblings import Siblings
from pymc_paim._workers.timing import SLOW_CALL, Timing

# A chunk should take at least this many seconds, or it is not worth sending to a worker.
SHORTEST_CHUNK = 0.002
# A chunk should take at most this many seconds, or it holds up Ctrl-C, saving and other requests.
LONGEST_CHUNK = 1.0
# Side by side, chunks aim for this many seconds, as a pool's small batches wait for a free slot.
USUAL_CHUNK = 0.2
# They are longer where that would make more jobs a second than this, which a scheduler cannot take.
JOBS_A_SECOND = 200
# A chunk has at most this many times the recent calls, which may have been quick by chance.
CHUNK_GROWTH = 8
# The work that is left is cut into this many chunks for each slot, to even out slow calls.
CHUNKS_A_SLOT = 2
# This many jobs are under way for each slot, so that none idles while messages travel.
JOBS_A_SLOT = 1.25
# At exit a backend closes before its guards, and before `multiprocessing`'s queues, which have 10.
CLOSING_PRIORITY = 30
# With `cores=None`, workers are forked after this many seconds of slow calls, which is their cost.
SECONDS_TO_FORK = 0.5
# Workers that must be spawned take longer to start, so they wait for this many seconds of calls.
SECONDS_TO_SPAWN = 10.0
NOT_IN_A_WORKER = (
    "A PAIM step with an executor works only in the process that made it. Call "
    "pm.sample(cores=1), so that the executor does the parallel work, or leave out the executor."
)
NO_TIMEOUT_ON_THREADS = (
    "timeout cannot be enforced on a ThreadPoolExecutor, because a thread cannot be stopped. Use "
    "pymc_paim.sample(cores=...) or an executor of processes, or leave out the timeout."
)
DOES_NOT_REPEAT = (
    "The likelihood gave different values at the same point while other chains ran. Unless it is "
    "meant to be random, its calls disturb each other, as through a scratch file, and the draws "
    "are wrong: pass cores=1."
)

logger = logging.getLogger("pymc")


class Workers:
    """Evaluates a target's points, in chunks that are sized by the measured time of a call.

    Call `evaluate` for one batch at a time, or `submit` several and `collect` their pieces.

    Parameters
    ----------
    target : Target
    executor : concurrent.futures.Executor, dask.distributed.Client or None
    cores : int or None
        Local processes, if there is no executor. None uses all cores once that proves worth it,
        unless the model runs Python code, which may be unsafe to run in parallel.
    timeout : float or None
        The time limit for one call, in seconds.
    """

    def __init__(
        self, target: Target, executor: Any, cores: int | None = 1, timeout: float | None = None
    ) -> None:
        self.target, self._executor = target, executor
        self._timeout = _check_timeout(timeout, executor)
        self._cores = cores if executor is None else 1
        self._home = None if executor is None else os.getpid()
        self._backend: Backend | None = None
        # The density that the backend was given, and a digest of its data.
        self._shipped: tuple[Density, bytes] | None = None
        self._backlog, self._timing, self._siblings = Backlog(), Timing(), Siblings()
        self._audit, self._received = Audit(), Tally()
        self._opaque = bool(graphs.opaque_ops(target.density))
        self._isolated = self._timeout is not None
        self._calls_at_breakdown = -1

    def __reduce__(self) -> tuple[Any, ...]:
        # An executor cannot leave its process. The copy says so when it is used.
        state = {"_home": None if self._home is None else -1, "_siblings": self._siblings}
        return Workers, (self.target, None, 1, self._timeout), state

    @property
    def slots(self) -> int:
        """How many points are evaluated at once."""
        return 1 if self._backend is None else self._backend.slots

    @property
    def seconds_a_call(self) -> float:
        """The recent time for one point on one worker. It is infinite until it is measured."""
        return self._timing.seconds_a_call

    @property
    def problems(self) -> list[str]:
        """Doubts about the values so far, which the user must be told of."""
        model = self.target.model
        # In these cases some calls, such as PyMC's own, are made without the siblings' lock.
        unruly = model.deterministics or not (self.target.is_whole and self._siblings.can_lock)
        if self._audit.random and self._siblings.exist and unruly:
            return [DOES_NOT_REPEAT]
        return [self._audit.doubt] if self._audit.doubt else []

    def expect(self, calls: int, unused: Sequence[str], step: bool = False) -> None:
        """Take note of the calls still to come, for the message that a slow likelihood brings.

        ``unused`` holds whichever of "max_calls" and "checkpoint" the user could still pass.
        With ``step``, the calls are those of one chain in ``pm.sample``.
        """
        self._timing.expect(calls, unused, step)

    def prepare(self) -> None:
        """Get ready for a chain: the model's data may have changed since the last one."""
        density = self.target.density
        self._check_home()
        if self._opaque:
            openmp.prepare_forks()
        if self._executor is None:
            density.compile()
            # A crash in a chain's own process would end all of pm.sample's chains.
            if self._siblings.exist and self._opaque and density.reject_errors:
                self._isolated = self._isolated or self._can_fork()
            if self._cores in (None, 1) and not self._isolated:
                if self._siblings.exist:  # pm.sample may have forked this process
                    with processes.starting():
                        HeldResources(density).renew_pools()
                    if self._opaque:
                        deadlock.watch_this_chain()
                return
        same = self._owns_backend and self._shipped == (density, graphs.digest_of_data(density))
        # A new fork costs little, and sees what the user has changed since the last one.
        if same and (self._executor is not None or not self._can_fork()):
            return
        self.close()
        self._open()

    def pause(self) -> None:
        """Stop isolated local processes at the end of a chain, if the next chain can fork anew."""
        if self._isolated and self._executor is None and self._can_fork():
            self.close()

    def close(self) -> None:
        """Drop unfinished work, stop our own processes, and take the model off the workers."""
        self._abandon()
        if self._backend is not None:
            self._close_backend()
        self._backend = self._shipped = None

    def evaluate(self, points: np.ndarray) -> Evaluated:
        """Evaluate a batch of ``(n, d)`` points, and wait for all the results."""
        self._check_home()
        self.target.prepare_for(points)
        self._ship_gradient()
        if self._isolated and not self._owns_backend:
            self.prepare()
        try:
            if self._works_in_turn and 0 < len(points) <= self._most_rows:
                return self._evaluate_in_turn(points)
            result = Evaluated.skipped(points)
            if len(points):
                self.submit(0, points)
            while self._backlog or self._running:
                for piece, values in self.collect():
                    result[piece.start : piece.start + len(values)] = values
            return result
        except BaseException:
            if self._executor is None and self._isolated:
                self.close()  # or a call would run on, and hold up the next
            self._abandon()
            raise

    def submit(self, label: int, points: np.ndarray) -> None:
        """Queue a request for at least one point."""
        self.target.prepare_for(points)
        self._backlog.add(label, points)

    def collect(self) -> list[tuple[Piece, Evaluated]]:
        """Work or wait for about the time of one chunk, and return the finished pieces."""
        self._ship_gradient()
        if self._is_worth_processes():
            self._cores = processes.usable_cores()
            if self._cores > 1:
                try:
                    self._open()
                except TypeError:  # it cannot be pickled, which is an error only if the user asked
                    self._cores = 1
        if not (self._works_in_turn or self._is_quicker_here()):
            return self._work_side_by_side()
        pieces, finished, start = self._backlog.take_from_all(self._most_rows), [], 0
        values = self._evaluate_in_turn(np.concatenate([piece.points for piece in pieces]))
        for piece in pieces:
            finished.append((piece, values[start : start + len(piece.points)]))
            start += len(piece.points)
        return finished

    def _open(self) -> None:
        """Give the density as it now is to the user's executor, or to new processes."""
        density = self.target.density
        shipped = density, graphs.digest_of_data(density)
        if self._executor is None:
            isolation = Isolation(self._timeout) if self._opaque or self._isolated else None
            self._backend = LocalProcesses(self._cores or 1, density, isolation)
        else:
            self._backend = open_executor(self._executor, density, self._timeout)
        self._shipped = shipped
        # Nothing tells a step method that its last chain has ended. In a fork this does nothing.
        self._close_backend = Finalize(self, self._backend.close, exitpriority=CLOSING_PRIORITY)

    @property
    def _owns_backend(self) -> bool:
        """Whether there is a backend, and not just the copy of one that a fork has inherited."""
        return self._backend is not None and self._backend.home == os.getpid()

    @property
    def _running(self) -> Collection[Piece]:
        return self._backend.running.values() if self._backend else ()

    @property
    def _lacks_gradient(self) -> bool:
        """Whether the density has gained its gradient since the workers were given it."""
        return self._shipped is not None and self._shipped[0] is not self.target.density

    def _ship_gradient(self) -> None:
        """Give the workers the density anew if they need it, once they have finished their jobs."""
        if self._lacks_gradient and not self._running:
            backlog, self._backlog = self._backlog, Backlog()
            self.prepare()
            self._backlog = backlog

    @property
    def _works_in_turn(self) -> bool:
        """Whether calls run one at a time, so that this process can simply wait for them."""
        return self._executor is None and self.slots == 1

    @property
    def _most_rows(self) -> int:
        most = self.target.outputs.most_rows
        if self.target.density.vectorized:  # a smaller batch may take just as long
            return most
        rows = min(
            LONGEST_CHUNK / self.seconds_a_call, CHUNK_GROWTH * self._timing.recent_calls, most
        )
        return int(max(1, rows))

    def _is_quicker_here(self) -> bool:
        """Whether to skip the workers. Sending a few quick calls takes longer than making them."""
        quick = len(self._backlog) * self.seconds_a_call < SHORTEST_CHUNK
        return quick and self._may_call_here and not self._running

    @property
    def _may_call_here(self) -> bool:
        """Python code that has workers stays on them, since it could crash or open files."""
        return self._executor is None and not (self._isolated or (self._opaque and self._backend))

    def _evaluate_in_turn(self, points: np.ndarray) -> Evaluated:
        if not (self._opaque and self._siblings.exist):
            return self._evaluate_alone(points)
        try:
            with self._siblings.turn(alone=False):
                values = self._evaluate_alone(points)
        except Exception as error:
            failures.mention_company(error)
            raise
        self._audit.note(values, self.seconds_a_call)
        if self._audit.has_sample:
            with self._siblings.turn(alone=True):
                self._audit.check(self._evaluate_alone, self.target.describe)
        return values

    def _evaluate_alone(self, points: np.ndarray) -> Evaluated:
        """Evaluate the points as one chunk, while no other chunk is under way."""
        if self._may_call_here:
            began = time.perf_counter()
            values = self.target.evaluate(points)
            interrupts.check()
            self._measure(values, time.perf_counter() - began)
            return values
        return self._evaluate_on(1, points)

    def _evaluate_on(self, slots: int, points: np.ndarray) -> Evaluated:
        """Spread the points over this many slots, while no other chunk is under way."""
        rows, result = max(1, math.ceil(len(points) / slots)), Evaluated.skipped(points)
        self._send([Piece(0, i, points[i : i + rows]) for i in range(0, len(points), rows)])
        while self._running:
            for piece, reply in self._receive(resupply=False):
                values = self._accept(piece, reply, alone=slots == 1)
                result[piece.start : piece.start + rows] = values
        return result

    def _work_side_by_side(self) -> list[tuple[Piece, Evaluated]]:
        self._supply()
        finished, replies = [], self._receive(resupply=True)
        watched = self._opaque and self.slots > 1
        for piece, reply in replies:
            finished.append((piece, values := self._accept(piece, reply, alone=not watched)))
            if watched and len(replies) + len(self._running) > 1:
                self._audit.note(values, self.seconds_a_call, self.slots)
        due = self._audit.is_full or (self._audit.has_sample and not self._backlog)
        if due and not self._running:
            together = partial(self._evaluate_on, self.slots)
            self._audit.check(self._evaluate_alone, self.target.describe, together)
        self._supply()  # keep the workers busy while the caller handles the results
        return finished

    def _supply(self, finished: int = 0) -> None:
        """Give every slot a chunk, and queue a few more. ``finished`` jobs no longer count."""
        if self._audit.is_full or self._lacks_gradient or not self._backlog:
            return
        slots, running = self.slots, len(self._running) - finished
        # Chunks shrink with the work that is left, so that the slots finish together. Work under
        # way counts too, or each batch would end in more tiny jobs than a scheduler can handle.
        left = len(self._backlog) + sum(len(piece.points) for piece in self._running)
        if self.target.density.vectorized:
            rows = math.ceil(left / slots)
        else:
            seconds = max(USUAL_CHUNK, slots / JOBS_A_SECOND)
            rows = math.ceil(min(left / (CHUNKS_A_SLOT * slots), seconds / self.seconds_a_call))
        rows = min(max(1, rows, int(SHORTEST_CHUNK / self.seconds_a_call)), self._most_rows)
        pieces: list[Piece] = []
        while self._backlog and running + len(pieces) <= JOBS_A_SLOT * slots:
            pieces.append(self._backlog.take(rows))
        if pieces:
            self._send(pieces)

    def _send(self, pieces: list[Piece]) -> None:
        assert self._backend is not None
        self._backend.send(pieces, self.target.fixed)

    def _receive(self, resupply: bool) -> list[tuple[Piece, Reply]]:
        assert self._backend is not None
        futures = self._backend.wait(LONGEST_CHUNK)
        interrupts.check()
        if self._backend.fetches_results and resupply:
            self._supply(len(futures))  # so workers stay busy while results are fetched
        try:
            return self._backend.receive(futures, self.target.fixed)
        except BrokenExecutor as error:
            self._recover(self._backend.abandon(), error)
            return []

    def _recover(self, pieces: list[Piece], error: BrokenExecutor) -> None:
        """Replace processes of our own, isolate calls from now on, and send the pieces again."""
        if self._executor is not None or self._calls_at_breakdown == self._received.calls:
            chunks = [points_of(piece.points) for piece in pieces]
            local = backends.is_process_pool(self._executor)
            raise failures.explain_breakdown(chunks, self.target, repeat=local) from error
        self._close_backend()
        self._isolated, self._calls_at_breakdown = True, self._received.calls
        self._open()
        self._send(pieces)

    def _accept(self, piece: Piece, reply: Reply, alone: bool) -> Evaluated:
        if not isinstance(reply, Values):
            raise failures.explain(reply, self.target, self._timeout, alone)
        values = reply.at(piece.points)
        if not wants_gradient(piece.points):
            self.target.outputs.add(values.points, reply.outputs)
        self._received.add(values)
        failures.check_start(self._received, self.target)
        self._measure(values, reply.seconds)
        return values

    def _measure(self, values: Evaluated, seconds: float) -> None:
        """Record the calls' time. Points outside the prior cost nothing and are left out."""
        slots = self.slots
        self._timing.add(int(np.count_nonzero(values.status)), seconds, slots)
        if self._timing.is_forecast_due and not self._may_add_cores:
            fixed = self._executor is not None or self._siblings.exist
            cores = 1 if fixed else processes.usable_cores()
            text = self._timing.forecast(slots, cores, held_back=self._opaque and slots == 1)
            if text and self._siblings.first_to_speak():
                logger.warning(text)

    def _abandon(self) -> None:
        self._backlog = Backlog()
        self._audit.discard()
        if self._backend and self._owns_backend:
            self._backend.abandon()

    @property
    def _may_add_cores(self) -> bool:
        """Whether more cores may still start unasked."""
        return self._cores is None and not (self._opaque or self._isolated)

    def _is_worth_processes(self) -> bool:
        if not self._may_add_cores:
            return False
        if multiprocessing.current_process().daemon:  # one of several, with the cores in use
            self._cores = 1
        elif SLOW_CALL < self.seconds_a_call < math.inf:
            enough = SECONDS_TO_SPAWN if processes.why_not_fork() else SECONDS_TO_FORK
            return self._timing.seconds > enough
        return False

    def _can_fork(self) -> bool:
        return processes.why_not_fork(HeldResources(self.target.density)) is None

    def _check_home(self) -> None:
        if self._home is not None and self._home != os.getpid():
            raise ValueError(NOT_IN_A_WORKER)


def _check_timeout(timeout: Any, executor: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, Real):
        raise TypeError(f"timeout must be a number of seconds, not {timeout!r}.")
    if not 0 < float(timeout) < math.inf:
        raise ValueError(f"timeout must be a positive, finite number of seconds, not {timeout!r}.")
    if isinstance(executor, ThreadPoolExecutor):
        raise ValueError(NO_TIMEOUT_ON_THREADS)
    return float(timeout)
