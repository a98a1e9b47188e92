"""Keep a pool fitted while other steps move the variables that its target depends on.

The warm-up fits the target at one value of those variables. During tuning the pool is refitted to
where the chain has been, and warmed up again if the chain has left it behind.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_paim._engine.adaptation.fit.members import make_pool, refit_members
from pymc_paim._engine.adaptation.fit.particles import adjust_step
from pymc_paim._engine.kernel.chain import Chain, Draws
from pymc_paim._engine.kernel.local_chain import LocalChain
from pymc_paim._engine.kernel.plan import AUTOCORRELATION, LONGEST_STEP, Plan
from pymc_paim._engine.run.budget import FEWEST_WARMUP_CALLS
from pymc_paim._engine.run.settings import Settings
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task, spawn
from pymc_paim._engine.warmup.patience import MANY_DIMENSIONS
from pymc_paim._engine.warmup.state import Outcome, Warmup
from pymc_paim._proposals.ellipsoid_fit import largest_dof
from pymc_paim._proposals.mixture import Mixture

# The pool is refitted after this many draws, and whenever their number has doubled.
FIRST_WINDOW = 10
# After these numbers of draws, a pool that the target has left is warmed up again. At index 1 it
# always is, because modes can appear once the other variables have reached their posterior.
FRESH_STARTS = (10, 160, 40, 640)
# Below this acceptance rate of independent moves, the target has moved off the pool.
FAIR_ACCEPTANCE = 0.3
# Tuned local moves are accepted less often by design, so each counts this many times.
LOCAL_WORTH = 2.0
# A draw has enough independent candidates that all are rejected with only this probability.
STAYING = 0.1
# A draw has at least this many independent transitions.
FEWEST_INDEPENDENT = 3
# A draw has at most this many independent transitions, as the other steps wait meanwhile.
MOST_INDEPENDENT = 16
# A draw has at most this many local transitions.
MOST_LOCAL = 24
# The members as refitted to the chain have this mixture weight. The rest stays with the warm-up's
# members, in case the chain has not seen every mode.
FOLLOWED_SHARE = 0.7
# A refit makes this many EM iterations.
ITERATIONS = 8
# One of the chain's draws is worth this many independent points in a refit.
INDEPENDENCE = 0.5


def plan_beside_others(acceptance: float, step: float, dimension: int) -> Plan:
    """Transitions for one draw. Some are always local, as the target may move off the pool."""
    wanted = np.log(STAYING) / np.log1p(-np.clip(acceptance, 0.01, 0.99))
    local = 1 if acceptance > FAIR_ACCEPTANCE else min(2 * dimension + 2, MOST_LOCAL)
    return Plan(int(np.clip(np.ceil(wanted), FEWEST_INDEPENDENT, MOST_INDEPENDENT)), local, step)


def chain_beside_others(
    rng: np.random.Generator, outcome: Outcome, settings: Settings
) -> Chain | LocalChain:
    """Start a chain beside other steps. They see one point, so local moves keep one walker."""
    if outcome.local is not None:
        chain = LocalChain.start(rng, outcome, settings.transitions, AUTOCORRELATION)
        chain.current = outcome.walkers[[int(rng.integers(len(outcome.walkers)))]]
        return chain
    plan = plan_beside_others(0.0, LONGEST_STEP, outcome.pool.members.dimension)
    return Chain.start(rng, outcome.pool, plan.scaled_to(settings.transitions), outcome.walkers)


@dataclass(eq=False)
class Follower:
    """What a chain has learnt during tuning.

    Attributes
    ----------
    members : Mixture
        The active members of the latest warm-up.
    points, acceptances : list
        The state of each draw so far, and the acceptance rate of the moves that it relies on.
    """

    members: Mixture
    points: list[np.ndarray] = field(default_factory=list)
    acceptances: list[float] = field(default_factory=list)

    @classmethod
    def after(cls, outcome: Outcome) -> "Follower":
        members = outcome.pool.members[outcome.pool.active]
        return cls(members.widened(1.0, largest_dof(members.dimension)))

    def learn(
        self,
        chain: Chain | LocalChain,
        draw: Draws,
        rng: np.random.Generator,
        settings: Settings,
        space: Space,
        budget: int | None,
    ) -> Task[Warmup | None]:
        """Take note of one tuning draw, and adapt the chain if it ends a window.

        Returns the new warm-up, if there was one. It makes at most ``budget`` calls. If it or the
        chain has local moves, the caller must start a new chain from it.
        """
        self.points.append(draw.points[0])
        count, plan = len(self.points), chain.plan
        moves, tried = draw.independent_moves[0], plan.independent
        if isinstance(chain, LocalChain):
            moves, tried = moves + draw.local_moves[0], draw.transitions[0] / LOCAL_WORTH
        self.acceptances.append(float(moves / tried))
        if plan.local and isinstance(chain, Chain):
            step = adjust_step(plan.step, draw.local_moves[0] / plan.local, gain=2 / count**0.5)
            chain.plan = replace(plan, step=step)
        if count % FIRST_WINDOW or (count // FIRST_WINDOW).bit_count() > 1:
            return None
        warmup, lost = None, np.mean(self.acceptances[count // 2 :]) < FAIR_ACCEPTANCE
        affordable = budget is None or budget >= FEWEST_WARMUP_CALLS
        is_large = space.dimension >= MANY_DIMENSIONS
        if affordable and count in FRESH_STARTS and (lost or count == FRESH_STARTS[1]):
            warmup = Warmup(spawn(rng, 1)[0], settings.pool_size, budget)
            # A pool can fit this one target well, and still be left behind after every draw.
            is_fickle = isinstance(chain, LocalChain) or (lost and is_large)
            insists = bool(space.insists_on_local_moves or is_fickle)
            space = replace(space, starts=draw.points, insists_on_local_moves=insists)
            outcome = yield from settings.adaptation.complete(warmup, space)
            self.members = Follower.after(outcome).members
            chain.current = outcome.walkers[[int(rng.integers(len(outcome.walkers)))]]
        self.refit(chain, settings)
        return warmup

    def refit(self, chain: Chain | LocalChain, settings: Settings) -> None:
        """Propose both from the warm-up's members and from their fit to the recent draws."""
        count = len(self.points)
        if count < FIRST_WINDOW or isinstance(chain, LocalChain):
            return
        points = np.array(self.points[count // 2 :])
        weights = np.full(len(points), 1 / len(points))
        followed = refit_members(
            self.members, points, weights, ITERATIONS, INDEPENDENCE, move_bent=True
        )
        chain.pool = make_pool(
            Mixture.join(
                [self.members.with_total(1 - FOLLOWED_SHARE), followed.with_total(FOLLOWED_SHARE)]
            )
        )
        acceptance = float(np.mean(self.acceptances[3 * count // 4 :]))
        plan = plan_beside_others(acceptance, chain.plan.step, points.shape[1])
        chain.plan = plan.scaled_to(settings.transitions)
