"""Define the state of a warm-up, and the interface that every adaptation rule implements.

Calls are *dear* if the warm-up should spend time to save them (see `Warmup.thrifty`), and otherwise
they are *cheap*.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.pool import Pool, Snapshot
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Tally, Task, counted
from pymc_paim._engine.warmup.archive import Archive
from pymc_paim._engine.warmup.findings import SearchRecord

# The default rule's pool has at most this many members, unless the user gives a size.
POOL_SIZE = 128


@dataclass(eq=False)
class Warmup:
    """One pool's warm-up: what it was given, and what it has learnt so far.

    Attributes
    ----------
    rng : Generator
    pool_size : int or None
        The most members that one warm-up fits. None leaves it to the rule.
    budget : int or None
        The most likelihood calls that the warm-up may make.
    tally : Tally
        The calls made under that budget.
    history : list of Snapshot
    archive : Archive
        Not empty at the start if this goes on from an earlier, unfinished warm-up.
    pool : Pool or None
        The latest pool, if it targets the posterior. At the start it is the earlier warm-up's.
    search : SearchRecord or None
        Set when the search for modes has ended, if the rule has one.
    outcome : Outcome or None
        Set by the last round.
    earlier : Tally
        The calls of the warm-ups that this one goes on from.
    thrifty : bool
        Whether time may be spent to save calls: they are capped, or counted towards a target ESS,
        or made to Python code. The clock must not decide, or it would change the draws.
    is_local : bool
        Whether the warm-up has gone on to tune local moves.
    has_wrong_gradient : bool
        Whether the warm-up found the model's gradient wrong, and does without it.
    """

    rng: np.random.Generator
    pool_size: int | None = None
    budget: int | None = None
    tally: Tally = field(default_factory=Tally)
    history: list[Snapshot] = field(default_factory=list)
    archive: Archive = field(default_factory=Archive)
    pool: Pool | None = None
    search: SearchRecord | None = None
    outcome: Outcome | None = None
    earlier: Tally = field(default_factory=Tally)
    thrifty: bool = False
    is_local: bool = False
    has_wrong_gradient: bool = False

    @property
    def total(self) -> Tally:
        return Tally.total([self.earlier, self.tally])

    @property
    def was_cut_short(self) -> bool:
        """Whether the warm-up ended unsettled, with fewer calls left than it had made."""
        unsettled = self.outcome is not None and not self.outcome.settled
        return unsettled and self.calls_left < self.tally.calls

    @property
    def calls_left(self) -> float:
        return np.inf if self.budget is None else self.budget - self.tally.calls

    @property
    def most_members(self) -> int:
        """The most members that the default rule's pool may have."""
        return self.pool_size or POOL_SIZE

    @property
    def effort(self) -> float:
        """How much harder than usual the default rule should work: 1 or more."""
        return max(1.0, self.most_members / POOL_SIZE)

    def record(
        self, pool: Pool, power: float, acceptance: float = np.nan, log_evidence: float = np.nan
    ) -> None:
        self.history.append(Snapshot.of(pool, self.total.calls, power, acceptance, log_evidence))
        self.pool = pool if power == 1 else None

    def successor(self) -> "Warmup":
        """A warm-up that goes on from this one's points and pool, with the rest of its budget."""
        budget = None if self.budget is None else max(0, self.budget - self.tally.calls)
        return replace(
            self,
            budget=budget,
            tally=Tally(),
            history=list(self.history),
            archive=Archive(self.archive.stored()),
            outcome=None,
            is_local=False,
            earlier=self.total,
        )

    def extended(self, budget: int | None) -> "Warmup":
        """A successor with a new budget. It searches again if that exceeds the calls made here."""
        hurried = budget is None or budget > self.tally.calls
        return replace(self.successor(), budget=budget, pool=None if hurried else self.pool)


class Adaptation(ABC):
    """A rule that fits a pool, as a frozen dataclass of settings.

    A warm-up depends only on its generator and on the values that it is sent. So its stages keep
    their state in local variables, and a checkpoint resumes it by sending the same values again.
    """

    def complete(self, warmup: Warmup, space: Space) -> Task[Outcome]:
        """Run the warm-up within its budget, unless it has finished."""
        if warmup.outcome is None:
            task = warmup.archive.watching(self._warm_up(warmup, space))
            warmup.outcome = yield from counted(task, warmup.tally, warmup.budget)
            if not warmup.was_cut_short:
                warmup.archive, warmup.pool = Archive(), None
        return warmup.outcome

    @abstractmethod
    def _warm_up(self, warmup: Warmup, space: Space) -> Task[Outcome]:
        """Fit a pool, and return before the calls run out."""
