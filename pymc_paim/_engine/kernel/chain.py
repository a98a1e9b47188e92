"""Run an independence sampler (Tierney 1994) that proposes from a frozen pool.

A *transition* is one Metropolis-Hastings step, and a *draw* is the state after several. A draw that
ends on a sticky point can go on with local Crank-Nicolson steps.
"""

from dataclasses import dataclass, field, fields

import numpy as np

from pymc_paim._engine.kernel.accept import accept_in_turn, accepts, log_weights
from pymc_paim._engine.kernel.batch import Batch, draw_batch
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._engine.kernel.weights import log_mean_weight
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import COMPUTED, SKIPPED, Evaluated, Task, spawn


@dataclass(eq=False)
class Draws:
    """``n`` consecutive draws. Every array but ``points`` ``(n, d)`` has shape ``(n,)``.

    Attributes
    ----------
    points, log_density
    independent_moves, local_moves
        The transitions of each kind that were accepted.
    transitions
        The transitions that were tried.
    log_weight
        Log of the mean importance weight of the draw's independent candidates.
    calls, failures
        Likelihood calls made for the draw, and those that gave NaN, raised, crashed or timed out.
    gradients, trajectories, divergences
        The calls that had a gradient, the Hamiltonian moves, and those that diverged. They are zero
        unless given.
    walker
        Which of the chain's walkers made the draw, if it has several.
    """

    points: np.ndarray
    log_density: np.ndarray
    independent_moves: np.ndarray
    local_moves: np.ndarray
    transitions: np.ndarray
    log_weight: np.ndarray
    calls: np.ndarray
    failures: np.ndarray
    gradients: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    trajectories: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    divergences: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    walker: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    def __post_init__(self) -> None:
        if len(self.gradients) < len(self):
            zeros = np.broadcast_to(np.int8(0), len(self))
            self.gradients = self.trajectories = self.divergences = self.walker = zeros

    @classmethod
    def join(cls, parts: list["Draws"]) -> "Draws":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice) -> "Draws":
        return Draws(*(getattr(self, f.name)[rows] for f in fields(self)))


@dataclass(eq=False)
class Chain:
    """A chain's whole state.

    Candidates, uniforms and local moves each have a random stream of their own, so the draws do
    not depend on how many are asked for at a time.

    Attributes
    ----------
    pool : Pool
    plan : Plan
    current : Evaluated
        One point.
    streams : list of Generator
    """

    pool: Pool
    plan: Plan
    current: Evaluated
    streams: list[np.random.Generator]

    @classmethod
    def start(cls, rng: np.random.Generator, pool: Pool, plan: Plan, walkers: Evaluated) -> "Chain":
        """Start at a random row of ``walkers``, which are the warm-up's `Outcome.walkers`."""
        return cls(pool, plan, walkers[[int(rng.integers(len(walkers)))]], spawn(rng, 3))

    def most_calls(self, n: int) -> int:
        """The most calls that ``n`` more draws can cost."""
        return n * self.plan.most_transitions

    def advance(self, n: int) -> Task[Draws]:
        """Make ``n`` draws. All their independent candidates are evaluated in one batch."""
        proposal, plan, each = self.pool.proposal, self.plan, self.plan.independent
        batch = yield from draw_batch(self.streams[0], proposal, n * each)
        uniforms = self.streams[1].random(n * each)
        draws = _blank_draws(batch, n, each)
        weight = log_weights(self.current.log_density, proposal.log_density(self.current.points))[0]
        threshold = plan.threshold if plan.local else np.inf
        row = 0
        while row < n:
            rest = slice(row * each, None)
            held, moves = accept_in_turn(
                weight, batch.log_weights[rest], uniforms[rest], each, threshold
            )
            states = batch.candidates[row * each + np.maximum(held, 0)]
            states[: np.searchsorted(held, 0)] = self.current
            if held[-1] >= 0:
                weight = batch.log_weights[row * each + held[-1]]
            rows = slice(row, row + len(held))
            draws.points[rows], draws.log_density[rows] = states.points, states.log_density
            draws.independent_moves[rows] = moves
            self.current, row = states[[-1]], rows.stop
            if weight >= threshold:
                weight = yield from self._move_locally(weight, draws, row - 1)
        return draws

    def _move_locally(self, weight: float, draws: Draws, row: int) -> Task[float]:
        """End a draw with local transitions, and return the log weight where they stop."""
        rng, proposal, plan = self.streams[2], self.pool.proposal, self.plan
        for uniform in rng.random(plan.local):
            point, log_proposal = proposal.draw_nearby(rng, self.current.points, plan.step)
            candidate = yield point
            status = int(candidate.status[0])
            draws.calls[row] += status > SKIPPED
            draws.failures[row] += status > COMPUTED
            offered = candidate.log_density[0] - log_proposal[0]
            if offered >= plan.threshold and accepts(weight, offered, uniform):
                self.current, weight = candidate, offered
                draws.local_moves[row] += 1
        draws.transitions[row] += plan.local
        draws.points[row], draws.log_density[row] = self.current.points, self.current.log_density[0]
        return weight


def _blank_draws(batch: Batch, n: int, each: int) -> Draws:
    """Allocate ``n`` draws of ``each`` candidates, and fill in what the candidates determine."""
    # Sums run down the long axis, where NumPy is fast.
    offered = batch.log_weights.reshape(n, each).T.copy()
    status = batch.candidates.status.reshape(n, each).T.copy()
    return Draws(
        points=np.empty((n, batch.proposal.dimension)),
        log_density=np.empty(n),
        independent_moves=np.zeros(n, np.int64),
        local_moves=np.zeros(n, np.int64),
        transitions=np.full(n, each),
        log_weight=log_mean_weight(offered),
        calls=(status > SKIPPED).sum(axis=0),
        failures=(status > COMPUTED).sum(axis=0),
    )
