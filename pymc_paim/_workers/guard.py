"""Make likelihood calls in a child process, which a *guard* replaces after a crash or a timeout.

A call that ends in either way is *lost*. A *span* is the range of rows that one call evaluates.
"""

import contextlib
import math
import os
import signal
import time
from itertools import pairwise
from multiprocessing.util import Finalize
from typing import Any

import numpy as np

from pymc_paim._engine.tasks import CRASHED, TIMED_OUT, points_of
from pymc_paim._target.density import Density
from pymc_paim._workers import processes, runner
from pymc_paim._workers.calling import compiler
from pymc_paim._workers.deadlock import LOST_THREADS, Lookout
from pymc_paim._workers.pickling import Parcel
from pymc_paim._workers.replies import Failure, Loss, Reply, Values
from pymc_paim._workers.resources import HeldResources

# A process's first call may import, read tables or compile, so it gets this many seconds on top of
# the timeout until one such call has shown how long it needs.
SECONDS_TO_SET_UP = 20.0
# From then on it gets this many times as long as that call took.
SET_UP_MARGIN = 2
# The extra time is withdrawn after this many first calls have timed out in spite of it.
MOST_VAIN_WAITS = 2
# The child is checked this often, since a solver's own children can keep a dead one's pipe open.
SECONDS_BETWEEN_LOOKS = 0.1
# A longer gap between two looks means that the job or the machine was suspended, and is cut short.
LONGEST_GAP = 1.0
# At exit a child is killed before `multiprocessing` waits for its children.
KILLING_PRIORITY = 20
# A lost batch is retried in this many spans. Each further loss costs a process or a whole timeout.
PARTS = 16
# What `Guard._receive` gives for a fork that will never answer.
DEADLOCKED = "deadlocked"


class Guard:
    """Evaluates points in a child process, and identifies the point at which a call was lost.

    Parameters
    ----------
    density : Density
        It is never called in this process, so that every fork starts from the same state.
    timeout : float or None
    reject : bool
        Whether to go on after a call that was lost.
    """

    def __init__(self, density: Density, timeout: float | None, reject: bool) -> None:
        self._density, self._timeout, self._reject = density, timeout or math.inf, reject
        self._resources = HeldResources(density)
        self._parcel: Parcel | None = None
        self._process: Any = None
        self._connection: Any = None
        self._kill: Any = None
        self._closed = False
        # The batch sizes, as powers of two, that this child has seen, since JAX compiles for each.
        self._sizes: set[int] = set()
        self._set_up, self._vain_waits = SECONDS_TO_SET_UP, 0

    def evaluate(self, points: np.ndarray, fixed: np.ndarray) -> Reply:
        """Evaluate ``(n, d)`` points: one a call, or all in one if the density takes batches."""
        n, whole = len(points), self._density.vectorized
        spans = [(0, n)] if whole else list(pairwise(range(n + 1)))
        parts: dict[int, Values] = {}
        try:
            while spans:
                outcome = self._attempt(points, fixed, spans, parts)
                if not isinstance(outcome, list):
                    self._stop()
                    return outcome
                spans = outcome
        except BaseException:
            self._stop()
            raise
        return Values.join([parts[start] for start in sorted(parts)])

    def close(self) -> None:
        """Kill the child for good. Another thread may be in `evaluate`."""
        with compiler:
            self._closed = True
            if self._kill is not None:
                self._kill()

    def _attempt(
        self, points: np.ndarray, fixed: np.ndarray, spans: list[Any], parts: dict[int, Values]
    ) -> list[Any] | Failure | Loss:
        """Fill in ``parts`` for as long as one child lasts, and return the spans that are left."""
        if failure := self._start():
            return failure
        self._send((points, fixed, spans))
        again: list[Any] = []
        for index, (start, stop) in enumerate(spans):
            size = (stop - start - 1).bit_length()
            first = size not in self._sizes
            reply, seconds = self._receive(self._timeout + first * self._set_up)
            if isinstance(reply, Failure):
                return reply
            if reply == DEADLOCKED:
                if self._give_up_forking():
                    return [*spans[index:], *again]
                reply = TIMED_OUT
            if isinstance(reply, Values):
                parts[start] = reply
                if first and reply.made_calls:
                    self._sizes.add(size)
                    needed = SET_UP_MARGIN * seconds + SECONDS_BETWEEN_LOOKS
                    self._set_up = min(needed, SECONDS_TO_SET_UP)
                    if seconds > self._timeout:  # retry, to tell set-up from a slow call
                        again.append((start, stop))
                continue
            loss = Loss(points_of(points)[start], reply, self._stop())
            rest = [*spans[index + 1 :], *again]
            if stop - start > 1:
                ends = np.unique(np.linspace(start, stop, PARTS + 1).astype(int)).tolist()
                parts.pop(start, None)
                return [*pairwise(ends), *rest]
            if not self._reject:
                return loss
            if loss.status == CRASHED and self._sizes:
                # A leak or a kill from outside is no fault of the point, and must not change draws.
                return [(start, stop), *rest]
            if first and loss.status == TIMED_OUT and self._set_up == SECONDS_TO_SET_UP:
                self._vain_waits += 1
                self._set_up *= self._vain_waits < MOST_VAIN_WAITS
            parts[start] = Values(np.array([[-np.inf, -np.inf, loss.status]]), seconds)
            return rest
        return again

    def _give_up_forking(self) -> bool:
        """Switch to spawned processes. If that is impossible, raise or return False (a timeout)."""
        try:
            self._parcel = Parcel(self._density, LOST_THREADS)
        except TypeError:
            if self._reject and self._timeout < math.inf and self._sizes:
                return False
            raise
        self._stop()
        return True

    def _send(self, message: Any) -> None:
        with contextlib.suppress(OSError):  # the child has just died, which the wait will show
            self._connection.send(message)

    def _receive(self, limit: float) -> tuple[Any, float]:
        """The next reply or why there is none, and the seconds that were not spent compiling."""
        seconds, running, last = 0.0, True, time.monotonic()
        lookout = Lookout(self._process.pid)
        while True:
            wait = min(SECONDS_BETWEEN_LOOKS, max(0, limit - seconds) if running else math.inf)
            try:
                ready = self._connection.poll(wait)
                message = self._connection.recv() if ready else None
            except (EOFError, OSError):
                self._process.join(SECONDS_BETWEEN_LOOKS)
                return CRASHED, seconds
            now = time.monotonic()
            seconds, last = seconds + running * min(now - last, LONGEST_GAP), now
            if message == runner.INTERRUPTED:
                raise KeyboardInterrupt
            if message in (runner.COMPILING, runner.COMPILED):
                running = message == runner.COMPILED
            elif ready:
                return message, seconds
            elif not self._process.is_alive():
                return CRASHED, seconds
            elif running and seconds >= limit:
                return TIMED_OUT, seconds
            elif not self._parcel and lookout.sees_deadlock():
                return DEADLOCKED, seconds

    def _start(self) -> Failure | None:
        if self._process is not None and self._process.is_alive():
            return None
        self._stop()
        with compiler, processes.starting():
            if self._closed:
                raise RuntimeError("The run has ended.")
            if not self._parcel and (reason := processes.why_not_fork(self._resources)):
                self._parcel = Parcel(self._density, reason)
            context = processes.context(fork=not self._parcel)
            self._connection, theirs = context.Pipe()
            inherited = None if self._parcel else (self._density, self._resources)
            process = context.Process(
                target=runner.serve, args=(theirs, os.getpid(), inherited), daemon=True
            )
            process.start()
            theirs.close()
            self._process, self._sizes = process, set()
            self._kill = Finalize(
                self, processes.kill_family, (process,), exitpriority=KILLING_PRIORITY
            )
        if self._parcel:  # outside the lock, because this waits for the child to import PyMC
            self._send(self._parcel)
        reply, _ = self._receive(math.inf)
        if reply == DEADLOCKED and self._give_up_forking():
            return self._start()
        if reply == CRASHED:
            return Failure.of(None, RuntimeError(f"its process died ({self._stop()})"))
        return reply if isinstance(reply, Failure) else None

    def _stop(self) -> str:
        """Kill the child, if there is one, and say how it ended."""
        if self._process is None:
            return ""
        self._kill()
        self._connection.close()
        code, self._process = self._process.exitcode or 0, None
        names = {-number: number.name for number in signal.Signals}
        return names.get(code, f"exit code {code}")
