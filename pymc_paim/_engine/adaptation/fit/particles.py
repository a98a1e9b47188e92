"""Move the particles of tempered SMC, which follow the target where importance weights cannot.

The target at inverse temperature ``beta`` lies on a geometric `Path` from the reference, which is
the prior wherever that can be drawn from, to the posterior. A *sweep* is one Metropolis-Hastings
transition of every particle.
"""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.kernel.accept import accepts, log_weights
from pymc_paim._engine.kernel.batch import Batch
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._proposals.mixture import Mixture

# Local steps are tuned to this acceptance rate.
LOCAL_ACCEPTANCE = 0.3
# Above this acceptance rate independent moves alone are enough.
INDEPENDENT_ENOUGH = 0.4
# A fit is given the states of this many sweeps. More would cost time and differ little.
KEPT_SWEEPS = 4
# One move takes at most this many sweeps, plus a number that grows with the dimension.
MOST_SWEEPS = 20
# The particles are still rising if their mean log density gained this many standard errors.
RISING = 3.0
# The log of a local step changes by this times the error in its acceptance rate.
STEP_GAIN = 1.5
# A local step is at least this long, so that it can grow again.
SHORTEST_STEP = 1e-6


def adjust_step(step: float, acceptance: float, gain: float = STEP_GAIN) -> float:
    """Move a local step size towards the one with the wanted acceptance rate."""
    return float(np.clip(step * np.exp(gain * (acceptance - LOCAL_ACCEPTANCE)), SHORTEST_STEP, 1.0))


@dataclass(frozen=True, eq=False)
class Path:
    """The densities between the reference, at ``beta`` 0, and the target, at ``beta`` 1.

    Attributes
    ----------
    cloud : Mixture or None
        The reference's factor for the undrawn coordinates.
    undrawn : ndarray of bool, shape (d,)
    beta : float
    """

    cloud: Mixture | None
    undrawn: np.ndarray
    beta: float = 0.0

    def gap(self, evaluated: Evaluated) -> np.ndarray:
        """Log target minus log reference, shape ``(n,)``."""
        if self.cloud is None:
            return evaluated.log_likelihood
        return evaluated.log_likelihood - self.cloud.log_density(evaluated.points[:, self.undrawn])

    def log_density(self, evaluated: Evaluated) -> np.ndarray:
        """The log density at ``beta``. It can be NaN where the target is zero, which weighs 0."""
        if self.beta == 1:
            return evaluated.log_density
        return evaluated.log_density - (1 - self.beta) * self.gap(evaluated)


# The posterior is the end of every path, where beta is 1.
POSTERIOR = Path(None, np.zeros(0, bool), 1.0)


@dataclass(frozen=True, eq=False)
class Visits:
    """What the particles saw in one move.

    Attributes
    ----------
    states : Evaluated
        Some of their recent states.
    independence : float
        What each of those states is worth in independent points.
    batch : Batch
        Their independent candidates.
    """

    states: Evaluated
    independence: float
    batch: Batch


@dataclass(frozen=True, eq=False)
class Particles:
    """Markov chains that move side by side.

    Attributes
    ----------
    states : Evaluated
    step : float
        The size of their local moves.
    acceptance : float
        The acceptance rate of their last independent move.
    """

    states: Evaluated
    step: float = 0.5
    acceptance: float = np.nan

    def move(
        self, rng: np.random.Generator, proposal: Mixture, path: Path, distance: float, most: int
    ) -> Task[tuple["Particles", Visits]]:
        """Move until the particles have covered ``distance`` and their log density stops rising.

        A distance of 1 is one accepted independent move each, or the like in local moves.
        """
        n, step, acceptance = len(self.states), self.step, self.acceptance
        states = self.states[np.arange(n)]
        current = log_weights(path.log_density(states), proposal.log_density(states.points))
        covered, local_progress, visited, levels = 0.0, 0.0, [], []
        independent = []
        for sweep in range(most):
            local = sweep > 0 and acceptance < INDEPENDENT_ENOUGH
            local = local and (sweep % 2 == 1 or acceptance < local_progress)
            if local:
                points, log_proposal = proposal.draw_nearby(rng, states.points, step)
            else:
                points = proposal.draw(rng, n)
                log_proposal = proposal.log_density(points)
            candidates = yield points
            if not local:
                independent.append((candidates, log_proposal))
            offered = log_weights(path.log_density(candidates), log_proposal)
            moved = accepts(current, offered, rng.random(n))
            states[moved], current[moved] = candidates[moved], offered[moved]
            if local:
                local_progress = moved.mean() * step**2 / 2
                step = adjust_step(step, moved.mean())
            else:
                acceptance = float(moved.mean())
            covered += local_progress if local else acceptance
            visited.append(states[np.arange(n)])
            heights = path.log_density(states)
            levels.append(heights.mean())
            rising = levels[-1] - levels[sweep // 2] > RISING * heights.std() / np.sqrt(n)
            if covered >= distance and not rising:
                break
        kept = visited[:: -max(1, len(visited) // KEPT_SWEEPS)][:KEPT_SWEEPS]
        tried, log_proposals = zip(*independent[-KEPT_SWEEPS:], strict=True)
        joined = Evaluated.join(tried)
        batch = Batch(joined, proposal, log_weights(joined.log_density, np.hstack(log_proposals)))
        visits = Visits(Evaluated.join(kept), min(1.0, (1 + covered) / 2 / len(kept)), batch)
        return Particles(states, step, acceptance), visits
