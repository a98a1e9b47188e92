"""Take pools and chains through warm-up, merging and sampling, for both front ends."""

import bisect
import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_paim._engine.kernel.chain import Chain, Draws
from pymc_paim._engine.kernel.local_chain import LocalChain
from pymc_paim._engine.kernel.plan import AUTOCORRELATION, BENT_AUTOCORRELATION, Plan
from pymc_paim._engine.run.budget import FEWEST_WARMUP_CALLS, warmup_calls
from pymc_paim._engine.run.merge import merge
from pymc_paim._engine.run.replay import Journal
from pymc_paim._engine.run.settings import Settings
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Tally, Task, counted, spawn, together
from pymc_paim._engine.warmup.state import Outcome, Warmup

# A merged pool is tried on at most this many candidates.
MERGE_CALLS = 1000
# The trial of a merged pool takes at most this fraction of a cap on calls.
MERGE_PART = 1 / 30
# A draw gets one more transition only if the cap leaves this fraction of a call spare per draw.
# Otherwise the loss of draws costs more ESS than the transition gains.
SPARE_TRANSITIONS = 0.3


@dataclass(eq=False)
class Run:
    """Pools and chains, as data that can be saved.

    In order: `warm_up` each pool, `start_chains`, `fit_to_cap`, and `sample` as often as wanted.
    `raise_cap` and `reopen` lead back to the warm-up.

    Attributes
    ----------
    rng : Generator
    warmups : list of Warmup
        Each pool's warm-up, as far as it has come.
    journals : list of Journal or None
        None for a warm-up that has finished.
    max_calls : int or None
    draws : list of list of Draws
        Each chain's draws, in blocks.
    chains : list of Chain or LocalChain
        Empty until the warm-ups have finished.
    merging, sampling : Tally
        The calls made after the warm-ups: for all the chains, and for one of them.
    cap_raised : bool
        Whether the warm-ups were planned for a lower cap, and may have been cut short by it.
    """

    rng: np.random.Generator
    warmups: list[Warmup]
    journals: list[Journal | None]
    max_calls: int | None
    draws: list[list[Draws]]
    chains: list[Chain | LocalChain] = field(default_factory=list)
    merging: Tally = field(default_factory=Tally)
    sampling: Tally = field(default_factory=Tally)
    cap_raised: bool = False

    @classmethod
    def start(
        cls,
        rng: np.random.Generator,
        settings: Settings,
        pools: int,
        chains: int,
        max_calls: int | None,
        reserved: int | None = None,
    ) -> "Run":
        """Set up a run. ``reserved`` is the calls that the draws must have, if that is known."""
        own, *streams = spawn(rng, pools + 1)
        budget = None if max_calls is None else warmup_calls(max_calls, reserved) // pools
        thrifty = settings.thrifty or max_calls is not None
        warmups = [
            Warmup(stream, settings.pool_size, budget, thrifty=thrifty) for stream in streams
        ]
        journals: list[Journal | None] = [Journal.before(warmup) for warmup in warmups]
        return cls(own, warmups, journals, max_calls, [[] for _ in range(chains)])

    @property
    def outcomes(self) -> list[Outcome]:
        """The outcomes of the warm-ups that have finished."""
        return [warmup.outcome for warmup in self.warmups if warmup.outcome is not None]

    @property
    def tally(self) -> Tally:
        """All the calls so far."""
        return Tally.total(
            [*(warmup.total for warmup in self.warmups), self.merging, self.sampling]
        )

    @property
    def calls_left(self) -> float:
        return math.inf if self.max_calls is None else self.max_calls - self.tally.calls

    @property
    def length(self) -> int:
        """The draws that each chain has made."""
        # The last chain gets its block last, which matters if Ctrl-C comes between two of them.
        return sum(map(len, self.draws[-1]))

    def points(self, length: int) -> np.ndarray:
        """The first draws of each chain, shape ``(chains, length, d)``."""
        points = np.empty((len(self.draws), length, self.chains[0].pool.members.dimension))
        for row, blocks in zip(points, self.draws, strict=True):
            row[:] = np.concatenate([block.points for block in blocks])[:length]
        return points

    def moved(self, length: int) -> np.ndarray:
        """Whether each of the first draws moved its chain, shape ``(chains, length)``."""
        rows = ([b.independent_moves + b.local_moves > 0 for b in blocks] for blocks in self.draws)
        return np.array([np.concatenate(row)[:length] for row in rows])

    def affordable(self, draws: int) -> int:
        """As many of these further draws as are sure to fit under the cap."""
        if self.max_calls is None:
            return draws

        def most_calls(n: int) -> int:
            return sum(chain.most_calls(n) for chain in self.chains)

        return bisect.bisect_right(range(1, draws + 1), self.calls_left, key=most_calls)

    def warm_up(self, index: int, settings: Settings, space: Space) -> Task[None]:
        """Finish one pool's warm-up: by replay if that matches, or else from what it had learnt."""
        begin = partial(settings.adaptation.complete, space=space)
        while (journal := self.journals[index]) is not None:
            publish = partial(self.warmups.__setitem__, index)
            if (yield from journal.follow(begin, publish, gradients=settings.saved)):
                self.journals[index] = None
            else:
                self._restart(index, self.warmups[index].successor())

    def start_chains(
        self, settings: Settings, autocorrelation: float = AUTOCORRELATION
    ) -> Task[None]:
        """Merge the pools, whose warm-ups have finished, and start the chains."""
        if any(outcome.local for outcome in self.outcomes):
            # Walkers are tuned together with their pool, so each chain keeps its own warm-up's.
            outcomes = self.outcomes * (len(self.draws) // len(self.outcomes))
            self.chains = [self._chain_from(own, settings, autocorrelation) for own in outcomes]
            return
        size = int(min(MERGE_CALLS, MERGE_PART * (self.max_calls or math.inf), self.calls_left))
        merged = yield from counted(merge(self.rng, self.outcomes, size), self.merging)
        self.chains = [self._chain_from(merged, settings, autocorrelation) for _ in self.draws]

    def _chain_from(
        self, outcome: Outcome, settings: Settings, autocorrelation: float
    ) -> Chain | LocalChain:
        if outcome.local is not None:
            return LocalChain.start(self.rng, outcome, settings.transitions, autocorrelation)
        if outcome.pool.proposal.is_bent.any() and not self.warmups[0].thrifty:
            autocorrelation = BENT_AUTOCORRELATION
        plan = Plan.choose(outcome, settings.transitions, autocorrelation)
        return Chain.start(self.rng, outcome.pool, plan, outcome.walkers)

    def fit_to_cap(self, settings: Settings, draws: int, binding: bool) -> None:
        """Lower the transitions per draw until ``draws`` draws in each chain fit under the cap.

        If their number is ``binding`` they fit in the worst case. If not, they use up the cap, and
        the last of them may not fit.
        """
        if self.max_calls is None:
            return
        calls = self.calls_left / len(self.chains)
        for chain in self.chains:
            each, plan = calls / draws, chain.plan
            if isinstance(chain, LocalChain):
                chain.fit_to(draws, int(calls))
                continue
            if binding and each >= (settings.transitions or 1):
                plan = plan.within(int(each))
            elif settings.transitions is None:
                plan = plan.thinned_to(max(1, math.ceil(each - SPARE_TRANSITIONS)))
            chain.plan = plan if plan.most_transitions <= calls else Plan(1)

    def advance(self, draws: int) -> Task[list[Draws]]:
        """A block of draws from every chain. How a run is cut into blocks does not change it."""
        return counted(together([chain.advance(draws) for chain in self.chains]), self.sampling)

    def sample(self, draws: int) -> Task[None]:
        """`advance`, and keep the draws."""
        blocks = yield from self.advance(draws)
        for kept, block in zip(self.draws, blocks, strict=True):
            kept.append(block)

    def raise_cap(self, max_calls: int | None) -> None:
        """Allow more calls. A warm-up under way keeps its budget, so that it can be replayed."""
        self.max_calls, self.cap_raised = max_calls, True

    def reopen(self) -> bool:
        """Go on with the warm-ups that a lower cap cut short, and say whether there were any.

        The chains then start anew, because kept draws must all come from one frozen pool.
        """
        raised, self.cap_raised = self.cap_raised, False
        cut_short = [index for index, warmup in enumerate(self.warmups) if warmup.was_cut_short]
        if not (raised and cut_short):
            return False
        budget = None
        if self.max_calls is not None:
            budget = warmup_calls(int(self.calls_left)) // len(cut_short)
            if budget < FEWEST_WARMUP_CALLS:
                return False
        for index in cut_short:
            self._restart(index, self.warmups[index].extended(budget))
        self.merging, self.sampling = Tally.total([self.merging, self.sampling]), Tally()
        self.chains, self.draws = [], [[] for _ in self.draws]
        return True

    def _restart(self, index: int, warmup: Warmup) -> None:
        self.warmups[index], self.journals[index] = warmup, Journal.before(warmup)
