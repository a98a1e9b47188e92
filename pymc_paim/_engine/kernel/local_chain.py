"""Run a chain whose draws come from several walkers in turn."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_paim._engine.kernel.chain import Draws
from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import HAMILTONIAN, Kernel, most_calls
from pymc_paim._engine.kernel.local.moves import independent, move
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import Evaluated, Tally, Task, counted, spawn

# The fewest consecutive draws of one walker. ArviZ sees no correlation between a walker's turns, so
# a turn must be much longer than the autocorrelation time of any run that passes the checks.
SHORTEST_TURN = 32
# A later round is about this many times shorter than the chain so far, so little is made in vain.
ROUNDS_SO_FAR = 4
# A draw is given the calls that make it nearly independent of the last, if they are no more than
# this. Beyond that, more draws are the better use of them.
AMPLE_CALLS = 64
# A draw gets more calls to bring the autocorrelation time down to this, where checks still pass.
LONGEST_AUTOCORRELATION = 7.0
# A draw gets at most this many calls unless the user asks: a run that needs more should say so.
MOST_CALLS = 200
# Under a cap, a trajectory may take the calls of this many draws.
MOST_SAVING = 3


@dataclass(eq=False)
class LocalChain:
    """A chain's whole state.

    The walkers move side by side for a *round*, and then each hands over its draws in one stretch.
    Interleaving them would hide their autocorrelation from ArviZ. Rounds grow with the chain for
    the same reason, and do not depend on how many draws are asked for at a time.

    Attributes
    ----------
    pool : Pool
    plan : Plan
        A draw has its independent transitions, and then as many moves as its local calls pay for.
    kernel : Kernel
    ensemble : Ensemble
    rng : Generator
    position, credit : int
        The next move of the schedule, and the calls that have been saved up for it.
    made : int
        The draws of all the rounds so far.
    last : int
        The number of draws at which a round is cut short, to stay under a cap.
    waiting : Draws or None
        The draws that have not been handed over.
    """

    pool: Pool
    plan: Plan
    kernel: Kernel
    ensemble: Ensemble
    rng: np.random.Generator
    position: int = 0
    credit: int = 0
    made: int = 0
    last: int = 0
    waiting: Draws | None = None

    @classmethod
    def start(
        cls,
        rng: np.random.Generator,
        outcome: Outcome,
        transitions: int | None,
        autocorrelation: float,
    ) -> "LocalChain":
        """Go on with a warm-up's walkers, in draws of this autocorrelation time or these moves."""
        local = outcome.local
        assert local is not None
        needed = local.independent_calls + local.local_calls
        ample = max(AMPLE_CALLS, needed / LONGEST_AUTOCORRELATION)
        calls = min(needed / autocorrelation, ample, MOST_CALLS)
        a_move = np.mean([most_calls(*entry) for entry in local.kernel.schedule])
        if transitions is not None:
            calls = transitions * needed / (local.independent_calls + local.local_calls / a_move)
        independent, rest = calls / needed * np.array([local.independent_calls, local.local_calls])
        plan = Plan(max(1, round(independent)), int(np.ceil(rest)))
        ensemble = copy.deepcopy(local.ensemble)
        return cls(outcome.pool, plan, local.kernel, ensemble, spawn(rng, 1)[0])

    @property
    def current(self) -> Evaluated:
        """The state of a chain that has only one walker, as it has beside other steps."""
        return self.ensemble.states

    @current.setter
    def current(self, state: Evaluated) -> None:
        self.ensemble = Ensemble.at(state)

    def fit_to(self, draws: int, calls: int) -> None:
        """Make a draw so cheap that this many, or as many as can be, fit in these calls."""
        # Each walker makes as many draws as the others, so a tight cap may need fewer walkers.
        w, wanted = len(self.ensemble), min(draws, calls)
        while -(-wanted // w) * w > calls:
            w -= 1
        self.ensemble = self.ensemble[np.arange(w)]
        self.last = min(-(-draws // w), calls // w) * w
        self.plan = self.plan.within(calls // max(1, self.last))
        # A trajectory that takes many draws to pay for would leave the walkers standing.
        schedule = self.kernel.schedule.copy()
        rows = schedule[:, 0] == HAMILTONIAN
        schedule[rows, 1] = np.minimum(schedule[rows, 1], MOST_SAVING * max(1, self.plan.local))
        self.kernel = replace(self.kernel, schedule=schedule)

    def most_calls(self, n: int) -> int:
        """The most calls that ``n`` more draws can cost."""
        made, wanted = self.made, self.made + n - len(self.waiting or ())
        while made < wanted:
            made += self._turn(made) * len(self.ensemble)
        saved = self.credit * len(self.ensemble) * (made > self.made)
        return (made - self.made) * self.plan.most_transitions + saved

    def advance(self, n: int) -> Task[Draws]:
        """Make ``n`` draws."""
        parts = [] if self.waiting is None else [self.waiting]
        while sum(map(len, parts)) < n:
            parts.append((yield from self._round()))
        draws = parts[0] if len(parts) == 1 else Draws.join(parts)
        self.waiting = draws[n:]
        return draws[:n]

    def _turn(self, made: int) -> int:
        """The draws of each walker in the round that follows this many."""
        w = len(self.ensemble)
        if w == 1:
            return 1
        turn = max(SHORTEST_TURN, 1 << (made // (ROUNDS_SO_FAR * w)).bit_length())
        return min(turn, (self.last - made) // w) if made < self.last else turn

    def _round(self) -> Task[Draws]:
        tally, rows = Tally(), []
        for _ in range(self._turn(self.made)):
            rows.append((yield from counted(self._draw(), tally)))
        columns = {name: np.stack([row[name] for row in rows], axis=1) for name in rows[0]}
        columns = {name: np.concatenate(column) for name, column in columns.items()}
        # All the calls were made before the round's first draw was handed over.
        first = np.arange(len(columns["points"])) == 0
        self.made += len(first)
        counts = {"calls": tally.calls, "failures": tally.failures, "gradients": tally.gradients}
        return Draws(**columns, **{name: count * first for name, count in counts.items()})

    def _draw(self) -> Task[dict[str, Any]]:
        """One draw of each walker, as the columns of `Draws`."""
        rng, ensemble, proposal = self.rng, self.ensemble, self.pool.proposal
        offered = yield from independent(rng, ensemble, proposal, self.plan.independent)
        moves, transitions, trajectories, divergences = np.zeros((4, len(ensemble)), np.int64)
        self.credit += self.plan.local
        while (cost := most_calls(*(entry := self.kernel.schedule[self.position]))) <= self.credit:
            moved = yield from move(rng, ensemble, self.kernel, proposal, *entry.tolist())
            self.credit -= int(cost)
            self.position = (self.position + 1) % len(self.kernel.schedule)
            moves += moved.accepted
            transitions += 1
            trajectories += entry[0] == HAMILTONIAN
            divergences += moved.diverged
        # The pool covers one copy of a symmetric mode, so its weights say nothing of the evidence.
        unknown = np.full(len(ensemble), np.nan)
        return {
            "points": ensemble.model_points,
            "log_density": ensemble.states.log_density,
            "independent_moves": offered.accepted,
            "local_moves": moves,
            "transitions": transitions + self.plan.independent,
            "log_weight": offered.log_weight if ensemble.symmetry is None else unknown,
            "walker": np.arange(len(ensemble)),
            "trajectories": trajectories,
            "divergences": divergences,
        }
