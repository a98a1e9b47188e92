"""Advance a run on the workers, saving it and showing its progress on the way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_paim._engine.run.run import Run
from pymc_paim._engine.run.settings import Settings
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._frontends.posterior import Posterior
from pymc_paim._frontends.progress import Bars
from pymc_paim._frontends.watch import Concern
from pymc_paim._storage.checkpoint import CHAINS, Checkpoint
from pymc_paim._workers.calling import compiler
from pymc_paim._workers.executors import Workers

# With one worker, a block of kept draws takes about this many seconds.
BLOCK_SECONDS = 2.0
# A block aims for at most this many likelihood calls, so that its arrays stay in cache.
BLOCK_CALLS = 16_384
# With several workers a block takes this many times as long, because they idle at its end.
PARALLEL_STRETCH = 4
# With several workers a block gives each of them at least this many calls.
CALLS_A_SLOT = 32


@dataclass(eq=False)
class Pending:
    """A request that is with the workers.

    Attributes
    ----------
    points : ndarray
        The request.
    missing : int
        The rows still to come.
    answer : Evaluated or None
        Made only if the values come in several pieces.
    rows : ndarray of int, or None
        The rows that were sent, if a checkpoint had the others.
    calls : int
        Made for it so far.
    """

    points: np.ndarray
    missing: int
    answer: Evaluated | None = None
    rows: np.ndarray | None = None
    calls: int = 0

    def fill(self, start: int, values: Evaluated) -> None:
        self.missing -= len(values)
        if len(values) == len(self.points):
            self.answer = values
            return
        if self.answer is None:
            self.answer = Evaluated.skipped(self.points.copy())
        place = slice(start, start + len(values))
        self.answer[place if self.rows is None else self.rows[place]] = values
        self.calls += int(np.count_nonzero(values.status))


class Driver:
    """Runs the engine's tasks. No lane waits for another, and none can change another's draws."""

    def __init__(
        self,
        run: Run,
        workers: Workers,
        posterior: Posterior,
        checkpoint: Checkpoint | None,
        bars: Bars | None,
        wanted: int,
    ) -> None:
        self.run, self._workers, self._checkpoint = run, workers, checkpoint
        self._posterior, self._bars, self._wanted = posterior, bars, wanted
        self._pending: dict[int, Pending] = {}
        self._concern = Concern()

    def warm_up(self, settings: Settings, spaces: list[Space]) -> None:
        """Finish the warm-ups, also those that a lower cap had cut short."""

        def finish(lane: int) -> Task[None]:
            yield from self.run.warm_up(lane, settings, spaces[lane])
            self._reached(lane, last=True)

        while True:
            unfinished = [lane for lane, journal in enumerate(self.run.journals) if journal]
            self._complete({lane: finish(lane) for lane in unfinished})
            if not self.run.reopen():
                return
            if self._checkpoint is not None:
                self._checkpoint.restarted()

    def start_chains(self, settings: Settings, autocorrelation: float, binding: bool) -> None:
        """Merge the pools and start the chains, unless that was done. See `Run.fit_to_cap`."""
        if not self.run.chains:
            self._complete({CHAINS: self.run.start_chains(settings, autocorrelation)})
            self.run.fit_to_cap(settings, self._wanted, binding)
            self._reached(CHAINS)
        elif self._checkpoint is not None:
            for saved in self._checkpoint.deterministics():
                self._posterior.restore(*saved)

    def sample(self, wanted: int) -> None:
        """Draw until each chain has this many draws, or the calls run out."""
        run, self._wanted = self.run, wanted
        while (count := run.affordable(min(self._block, wanted - run.length))) > 0:
            self._complete({CHAINS: run.sample(count)})
            if self._posterior.reuses_outputs:
                self._keep_deterministics(run.length - count)
            self._reached(CHAINS)

    def close(self, whole: bool) -> None:
        """Save what there is. ``whole`` is False if a block was broken off."""
        if self._bars is not None:
            self._show(self._bars, last=True)
        if self._checkpoint is not None:
            if whole:
                self._checkpoint.reached(CHAINS, last=True)
            self._checkpoint.write(last=True)

    @property
    def _block(self) -> int:
        slots = self._workers.slots
        calls = BLOCK_SECONDS / self._workers.seconds_a_call
        calls = min(BLOCK_CALLS, calls if slots == 1 else PARALLEL_STRETCH * slots * calls)
        calls = max(calls, CALLS_A_SLOT * slots * (slots > 1))
        calls = min(calls, self._workers.target.outputs.most_rows)
        return max(1, int(calls / sum(chain.plan.transitions for chain in self.run.chains)))

    def _keep_deterministics(self, start: int) -> None:
        """Of the latest block, while the solver's outputs are still at hand."""
        values = self._posterior.add(start, np.array([b[-1].points for b in self.run.draws]))
        if values and self._checkpoint is not None:
            self._checkpoint.keep_deterministics(self._posterior.key, start, values)

    def _reached(self, lane: int, last: bool = False) -> None:
        if self._checkpoint is not None:
            self._checkpoint.reached(lane, last)

    def _complete(self, tasks: dict[int, Task[None]]) -> None:
        for lane, task in tasks.items():
            self._advance(lane, task, None)
        while self._pending:
            if self._bars is not None:
                self._show(self._bars)
            self._concern.check(self.run, self._workers.target)
            finished = self._workers.collect()
            if self._checkpoint is not None:
                for piece, values in finished:
                    self._checkpoint.note(piece.label, values)
            for piece, values in finished:
                lane, pending = piece.label, self._pending[piece.label]
                pending.fill(piece.start, values)
                if not pending.missing:
                    if self._checkpoint is not None:
                        self._checkpoint.answered(lane)
                    self._advance(lane, tasks[lane], self._pending.pop(lane).answer)
            if self._checkpoint is not None:
                self._checkpoint.tick()

    def _advance(self, lane: int, task: Task[None], answer: Any) -> None:
        """Take a task as far as its next request that needs the workers."""
        while True:
            try:
                # Drawing from the prior changes PyTensor's settings, which threads would notice.
                with np.errstate(all="ignore"), compiler:
                    points = np.ascontiguousarray(task.send(answer))
            except StopIteration:
                return
            pending = Pending(points, len(points))
            if not len(points):
                pending.answer = Evaluated.skipped(points)
            elif self._checkpoint is not None and (known := self._checkpoint.recall(lane, points)):
                pending.answer, pending.rows = known
                points = points[pending.rows]
                pending.missing = len(points)
                pending.calls = int(np.count_nonzero(pending.answer.status))
            if pending.missing:
                self._pending[lane] = pending
                self._workers.submit(lane, points)
                return
            answer = pending.answer

    def _show(self, bars: Bars, last: bool = False) -> None:
        bars.update(self._wanted, sum(pending.calls for pending in self._pending.values()), last)
