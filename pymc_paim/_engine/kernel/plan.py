"""Choose the *plan* of a draw: how many independent and how many local transitions it has."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import SLOWEST_ESCAPE, Quality, escape_rates

# A draw has at most this many independent transitions, unless the user asks for more.
MOST_INDEPENDENT = 24
# A draw has at most this many local transitions.
MOST_LOCAL = 64
# A plan aims for this autocorrelation time of the kept draws.
AUTOCORRELATION = 1.15
# A pool with a map aims for this time instead where calls are cheap. A map's misfit lies in tails
# that a batch seldom shows, and the further transitions take far less time than the warm-up did.
BENT_AUTOCORRELATION = 1.05
# With this fraction of the mass on sticky points, the weights cannot tell how a chain will mix.
HOPELESSLY_STUCK = 0.9
# A local step is at most this long, because a longer one is nearly an independent draw.
LONGEST_STEP = 0.5
# A random walk needs about this many moves, divided by its step squared, to cross a component.
CROSSING_MOVES = 4
# When calls are scarce, a sticky point gets at most this many local moves per usual transition.
RESCUE_MOVES = 4


@dataclass(frozen=True)
class Plan:
    """First come the independent transitions, then the local ones.

    Attributes
    ----------
    independent, local : int
    step : float
        The size of the local moves.
    threshold : float
        Local moves are made only from, and to, points whose log weight is above this. Those are
        where an independence chain would stick. Moves within a fixed region leave the target
        invariant, and cost nothing while the chain is elsewhere.
    """

    independent: int
    local: int = 0
    step: float = 0.0
    threshold: float = -np.inf

    @classmethod
    def choose(
        cls, outcome: Outcome, transitions: int | None, autocorrelation: float = AUTOCORRELATION
    ) -> "Plan":
        """Plan from the weights of the warm-up's last batch, and the user's ``transitions``."""
        tried = outcome.batches[-1].log_weights
        independent, threshold = MOST_INDEPENDENT // 3, -np.inf
        if Quality.of(tried).stuck < HOPELESSLY_STUCK:
            weights, leaving = escape_rates(tried)
            stays = np.tile(1 - np.maximum(leaving, SLOWEST_ESCAPE), (MOST_INDEPENDENT - 1, 1))
            stays = np.cumprod(stays, axis=0)
            times = ((1 + stays) / (1 - stays)) @ weights
            independent = int(np.sum(times > autocorrelation)) + 1
            threshold = _sticking_point(weights, leaving) + tried.max() - np.log(weights[-1])
        if not outcome.local_step:
            return cls(transitions or independent)
        step = min(outcome.local_step, LONGEST_STEP)
        plan = cls(
            independent, int(min(CROSSING_MOVES / step**2, MOST_LOCAL)), step, float(threshold)
        )
        return plan.scaled_to(transitions)

    def scaled_to(self, transitions: int | None) -> "Plan":
        """The same mix of moves in this many transitions, at least one of them independent."""
        if transitions is None:
            return self
        if self.threshold > -np.inf:
            return replace(
                self, independent=transitions, local=min(self.local, 2 * transitions - 2)
            )
        local = min(round(transitions * self.local / self.transitions), transitions - 1)
        return replace(self, independent=transitions - local, local=local)

    def within(self, most: int) -> "Plan":
        """This plan, cut so that no draw takes more than ``most`` transitions."""
        if self.most_transitions <= most:
            return self
        if self.threshold == -np.inf:
            return self.scaled_to(most)
        independent = min(self.independent, most)
        return replace(self, independent=independent, local=most - independent)

    def thinned_to(self, usual: int) -> "Plan":
        """At most this many transitions in a usual draw, and a few more at a sticky point."""
        if self.threshold == -np.inf:
            return self.within(usual)
        local = min(self.local, RESCUE_MOVES * usual)
        return replace(self, independent=min(self.independent, usual), local=local)

    @property
    def transitions(self) -> int:
        """The number of transitions in a draw that does not end on a sticky point."""
        return self.independent + self.local * (self.threshold == -np.inf)

    @property
    def most_transitions(self) -> int:
        """The most transitions that any draw takes."""
        return self.independent + self.local


def _sticking_point(weights: np.ndarray, leaving: np.ndarray) -> float:
    """The log of the normalised weight that a chain leaves at `SLOWEST_ESCAPE`."""
    # Between two candidates, and past the last, the rate is linear in 1 / weight.
    inverses = np.append(0.0, 1 / np.maximum(weights[::-1], 1e-300))
    return -float(np.log(np.interp(SLOWEST_ESCAPE, np.append(0.0, leaving[::-1]), inverses)))
