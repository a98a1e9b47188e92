"""Advance a run of one pool and one chain, as far as PyMC's next request for a draw needs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_paim._compat import Lengths
from pymc_paim._engine import tasks
from pymc_paim._engine.kernel.chain import Chain, Draws
from pymc_paim._engine.kernel.local_chain import LocalChain
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._engine.run.budget import BURN_IN_PART, FEWEST_WARMUP_CALLS
from pymc_paim._engine.run.follow import Follower, chain_beside_others
from pymc_paim._engine.run.run import Run
from pymc_paim._engine.run.settings import Settings
from pymc_paim._engine.run.stepped import SteppedRun
from pymc_paim._engine.tasks import Evaluated, Task, counted, points_of
from pymc_paim._frontends.statistics import TOTALS, idle_statistics, search_statistics, statistics
from pymc_paim._frontends.watch import Concern, Heartbeat
from pymc_paim._target.target import Point
from pymc_paim._wording import count_of
from pymc_paim._workers.executors import Workers
from pymc_paim._workers.graphs import opaque_ops

# What to plan for when `step` is called by hand.
USUAL_LENGTHS = Lengths(tune=100, draws=1000)
# Draws are computed ahead, in blocks of about this many likelihood calls.
BLOCK_CALLS = 400
# Under `max_calls`, which suggests slow calls, a block has only this many calls for each worker, so
# that the progress bar keeps moving.
SLOW_BLOCK_CALLS = 32
# The warm-up is spread over the tuning draws so that the progress bar moves, and where calls are
# expensive each of those draws is allowed at least this many.
FIRST_CALLS = 25
# The calls allowed for a tuning draw grow by up to e to this power over the whole of tuning.
GROWTH = 10
# This replaces `FIRST_CALLS` for cheap calls, where frequent pauses would cost more than the calls.
CHEAP_FIRST_CALLS = 1000

# A block of draws, or None for one draw that leaves the chain in place, and its statistics.
Block = tuple[np.ndarray | None, dict[str, np.ndarray]]


class Stepper:
    """``lengths`` are the draws that PyMC will ask for, if it has said so."""

    def __init__(
        self, workers: Workers, settings: Settings, lengths: Lengths | None, concern: Concern
    ) -> None:
        self._workers, self._lengths, self._concern = workers, lengths, concern
        self._settings = replace(settings, thrifty=bool(opaque_ops(workers.target.density)))
        self._target, self._planned = workers.target, lengths or USUAL_LENGTHS
        self._task: Task[None] | None = None
        self._request = np.empty(0)
        self.stepped: SteppedRun

    def begin(self, rng: np.random.Generator, starts: np.ndarray, max_calls: int | None) -> None:
        """Start a new chain, or refuse a cap that its draws would not fit under."""
        needed = self._fewest_calls(self._planned.tune, self._planned.draws)
        reserved = None if self._lengths is None else needed
        if max_calls is not None and reserved is not None:
            if max_calls < needed + FEWEST_WARMUP_CALLS:
                raise ValueError(
                    f"max_calls={max_calls:,} is too few: a chain's draws take at least "
                    f"{count_of(needed, 'likelihood call')}, and its warm-up "
                    f"{FEWEST_WARMUP_CALLS}. Raise max_calls, or "
                    f"ask pm.sample for fewer draws{'' if self._target.is_whole else ' or tune'}."
                )
            if not self._target.is_whole:  # the pool may have to be warmed up again
                reserved += min((max_calls - needed) // 2, max_calls - needed - FEWEST_WARMUP_CALLS)
        self.stepped = SteppedRun(Run.start(rng, self._settings, 1, 1, max_calls, reserved), starts)

    def next_block(self, point: Point, tuning: bool) -> Block:
        """The next draws, warming up first if need be."""
        stepped, target = self.stepped, self._target
        target.fixed = target.others.flatten(point)
        fresh = not stepped.run.chains
        if fresh and self._warm_up(point, pausing=tuning and target.is_whole):
            self._start_chain()
        if not (tuning or stepped.frozen):
            self._freeze()
        if not target.is_whole:
            return self._draw_beside_others(point, fresh)
        if stepped.frozen:
            return self._keep()
        if stepped.burn_in:
            return self._burn(min(stepped.burn_in, self._block_calls, USUAL_LENGTHS.tune))
        return None, idle_statistics(stepped.run, target, sum(map(_calls, stepped.partial)))

    @property
    def _chain(self) -> Chain | LocalChain:
        return self.stepped.run.chains[0]

    @property
    def _block_calls(self) -> int:
        slow = self.stepped.run.max_calls is not None
        return SLOW_BLOCK_CALLS * self._workers.slots if slow else BLOCK_CALLS

    def _fewest_calls(self, tune: int, draws: int) -> int:
        """Beside other steps every draw also computes the density where the chain stands."""
        each = self._settings.transitions or 1
        return draws * each if self._target.is_whole else (tune + draws) * (each + 1)

    def _run(self, task: Task[tasks.Result]) -> tasks.Result:
        return tasks.run(task, self._evaluate)

    def _evaluate(self, request: np.ndarray) -> Evaluated:
        self._concern.check(self.stepped.run, self._target)
        return self._workers.evaluate(request)

    def _warm_up(self, point: Point, pausing: bool) -> bool:
        """Go on to the end or, if ``pausing``, for one tuning draw. Returns whether it ended."""
        stepped, heartbeat = self.stepped, Heartbeat()
        run, partial = stepped.run, stepped.partial
        # A task that an error or Ctrl-C broke off is dropped, and replayed if the chain goes on.
        task, self._task = self._task, None
        if task is None:
            space = replace(self._target.space([point]), starts=stepped.starts)
            task = run.warm_up(0, self._settings, space)
            if not self._send(task, None):
                return True
            # On another machine, or in another release, a restored warm-up asks for other points.
            known = Evaluated.join(partial).points if partial else self._request[:0]
            asked = points_of(self._request[: len(known)])
            if not np.array_equal(known, asked, equal_nan=True):
                partial.clear()
        calls = run.tally.calls + sum(map(_calls, partial))
        least = FIRST_CALLS if run.warmups[0].thrifty else CHEAP_FIRST_CALLS
        room = max(least, int(calls * GROWTH / max(self._planned.tune, 1)))
        while room > 0 or not pausing:
            if not pausing:  # otherwise the progress bar shows the calls
                heartbeat.beat(run.tally.calls)
            rest = self._request[sum(map(len, partial)) :]
            # Small pieces would leave workers idle.
            piece = rest[:room] if pausing and self._workers.slots == 1 else rest
            partial.append(self._evaluate(piece))
            room -= len(piece)
            if len(piece) == len(rest):
                answer = partial[0] if len(partial) == 1 else Evaluated.join(partial)
                partial.clear()
                if not self._send(task, answer):
                    return True
        self._task = task
        return False

    def _send(self, task: Task[None], answer: Any) -> bool:
        """Returns whether the task has another request."""
        try:
            with np.errstate(all="ignore"):
                self._request = task.send(answer)
        except StopIteration:
            return False
        return True

    def _start_chain(self) -> None:
        stepped, run, planned = self.stepped, self.stepped.run, self._planned
        if not self._target.is_whole:
            run.chains = [chain_beside_others(run.rng, run.outcomes[0], self._settings)]
            stepped.follower = Follower.after(run.outcomes[0])
            return
        self._run(run.start_chains(self._settings))
        if isinstance(self._chain, LocalChain):  # the last window of its warm-up was its burn-in
            return
        # Its length does not depend on how many tuning draws the warm-up took.
        spare = run.calls_left - self._fewest_calls(0, planned.draws)
        most = min(spare, BURN_IN_PART * (run.max_calls or math.inf))
        stepped.burn_in = int(max(0, min(planned.tune, most)))

    def _burn(self, count: int) -> Block:
        """Tuning draws from a finished pool are only burn-in, so each is one transition."""
        assert isinstance(self._chain, Chain)
        light = replace(self._chain, plan=Plan(1))
        draws = self._run(counted(light.advance(count), self.stepped.run.sampling))
        self._chain.current = light.current
        self.stepped.burn_in -= count
        return draws.points, self._statistics(draws, light)

    def _freeze(self) -> None:
        """Fix the proposal and the transitions for the kept draws."""
        stepped = self.stepped
        if stepped.burn_in:
            self._burn(stepped.burn_in)
        if stepped.follower is None:
            stepped.run.fit_to_cap(self._settings, self._planned.draws, binding=True)
        else:
            stepped.follower.refit(self._chain, self._settings)
            self._fit_beside_others(self._planned.draws)
        stepped.follower, stepped.frozen = None, True

    def _keep(self) -> Block:
        stepped = self.stepped
        count, left = self._block_calls // self._chain.plan.transitions, self._planned.draws
        if stepped.kept < left:
            count = min(count, left - stepped.kept)
        count = stepped.run.affordable(max(1, count))
        if count < 1:
            raise self._cap_reached()
        (draws,) = self._run(stepped.run.advance(count))
        stepped.kept += count
        return draws.points, self._statistics(draws, self._chain)

    def _draw_beside_others(self, point: Point, fresh: bool) -> Block:
        """One draw, from a point whose density the other steps have changed."""
        stepped, run, chain = self.stepped, self.stepped.run, self._chain
        tuning_left = max(0, self._planned.tune - stepped.tuned)
        if not stepped.frozen:
            self._fit_beside_others(tuning_left + self._planned.draws)
        if run.calls_left <= chain.most_calls(1):
            raise self._cap_reached()
        held = chain.current.points[0]
        state = self._workers.evaluate((held if fresh else self._target.locate(point, held))[None])
        run.sampling.add(state)
        chain.current = state
        (draws,) = self._run(run.advance(1))
        stats = self._statistics(draws, chain)
        if stepped.follower is not None:
            stepped.tuned += 1
            spare = run.calls_left - self._fewest_calls(tuning_left, self._planned.draws)
            self._follow(stepped.follower, draws, point, spare)
            stats["lp"] = self._chain.current.log_density
        return self._chain.current.points, stats

    def _fit_beside_others(self, draws: int) -> None:
        if self.stepped.run.max_calls is not None:
            saved = self._chain.most_calls(1) - self._chain.plan.most_transitions
            each = int(self.stepped.run.calls_left - saved) // max(draws, 1) - 1
            self._chain.plan = self._chain.plan.within(max(1, each))

    def _follow(self, follower: Follower, draws: Draws, point: Point, spare: float) -> None:
        """Adapt to a tuning draw. This may move the chain."""
        run, heartbeat = self.stepped.run, Heartbeat()

        def evaluate(points: np.ndarray) -> Evaluated:
            heartbeat.beat(run.tally.calls)
            return self._evaluate(points)

        budget = None if run.max_calls is None else int(spare // 2)
        space = self._target.space([point])
        learning = follower.learn(self._chain, draws, run.rng, self._settings, space, budget)
        if latest := tasks.run(counted(learning, run.sampling), evaluate):
            learnt = {name: getattr(latest, name) for name in ("outcome", "history", "search")}
            run.warmups[0] = replace(run.warmups[0], **learnt)
            if run.outcomes[0].local is not None or isinstance(self._chain, LocalChain):
                run.chains = [chain_beside_others(run.rng, run.outcomes[0], self._settings)]

    def _statistics(self, draws: Draws, chain: Chain | LocalChain) -> dict[str, np.ndarray]:
        run = self.stepped.run
        stats = statistics(draws, chain, run, self._target)
        tally = run.tally
        for name, kind in TOTALS.items():
            stats[name] = getattr(tally, kind) - stats[name].sum() + stats[name].cumsum()
        return stats | {
            name: values[0] for name, values in search_statistics(run, len(draws)).items()
        }

    def _cap_reached(self) -> ValueError:
        return ValueError(
            f"The chain has used up max_calls={self.stepped.run.max_calls:,}, and was asked for "
            "another draw. Raise max_calls, or take fewer draws."
        )


def _calls(evaluated: Evaluated) -> int:
    return int(np.count_nonzero(evaluated.status))
