"""Run emcee, nautilus or parallel tempering for a given number of likelihood calls.

They work in the model's own parameters and call the case's likelihood directly, without PyTensor.
A point outside the prior costs no call.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version

import numba
import numpy as np

from benchmarks.cases.case import Case
from benchmarks.isolated import in_own_process
from benchmarks.problem import Problem
from benchmarks.report import Result
from benchmarks.scoring import quantile_error

# A peer stops itself at the limit. It gets these seconds more to end its step and to be scored.
GRACE = 300
# This is twice the fewest that emcee accepts. More walkers would leave each fewer steps.
WALKERS_PER_DIMENSION = 4
# A small ensemble is easily caught in one corner, however few the dimensions.
LEAST_WALKERS = 32
# Rungs share the calls, so each gets the fewest walkers that are accepted, but at least these.
LEAST_WALKERS_PER_RUNG = 16
# Each further rung takes calls from the cold one, whose draws alone are kept.
RUNGS = 8
# The ladder starts out geometric down to this power, where 100 data weigh a tenth of one.
WARM_POWER = 1e-3
# The last rung is fixed at nearly the prior. At zero, rounding would spoil reddemcee's densities.
HOTTEST_POWER = 1e-8
# reddemcee subtracts log likelihoods from each other, so this stands in for minus infinity.
FLOOR = -1e100
# Chains are thinned to between this many draws and twice as many, which is far above their ESS.
SCORED_DRAWS = 50_000
# A million draws with less than this share of the weight hold at most a thousandth of it.
LEAST_WEIGHT = 1e-9

# These are points, their weights if they have any, and whether the time limit ended the run.
Draws = tuple[np.ndarray, np.ndarray | None, bool]


@numba.njit
def _log_prior(point: np.ndarray, table: np.ndarray) -> float:
    total = 0.0
    for i in range(len(point)):
        if not table[i, 0] <= point[i] <= table[i, 1]:
            return -np.inf
        total -= 0.5 * ((point[i] - table[i, 2]) / table[i, 3]) ** 2
    return total


class Pointwise:
    """This evaluates a problem at single points, where SciPy's priors would be slow."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # A uniform prior is a normal one of infinite width between bounds.
        self._table = np.array(
            [
                [
                    *prior.support(),
                    prior.mean(),
                    prior.std() if prior.dist.name == "norm" else np.inf,
                ]
                for prior in problem.priors
            ]
        )

    def log_prior(self, point: np.ndarray) -> float:
        return _log_prior(point, self._table)

    def log_likelihood(self, point: np.ndarray) -> float:
        self.problem.calls += 1
        value = self.problem.case.log_likelihood(point)
        return value if value > FLOOR else FLOOR

    def log_density(self, point: np.ndarray) -> float:
        prior = self.log_prior(point)
        return prior + self.log_likelihood(point) if prior > -np.inf else prior


def _prior_draws(problem: Problem, n: int, seed: int) -> np.ndarray:
    return problem.quantiles(np.random.default_rng(seed).random((n, len(problem.priors))))


def _second_half(problem: Problem, steps: Iterator[np.ndarray], calls: int) -> Draws:
    """Take steps of an ensemble until the calls or the time are spent, and keep the later half."""
    chain = []
    for walkers in steps:
        chain.append(walkers.copy())
        if problem.calls >= calls or problem.is_late:
            break
    kept = chain[len(chain) // 2 :]
    stride = max(1, len(kept) * len(kept[0]) // SCORED_DRAWS)
    return np.concatenate(kept[::stride]), None, problem.calls < calls


def emcee(problem: Problem, calls: int, seed: int) -> Draws:
    """Make the default stretch moves, with walkers that start from the prior."""
    from emcee import EnsembleSampler, State

    dimension = len(problem.priors)
    walkers = max(LEAST_WALKERS, WALKERS_PER_DIMENSION * dimension)
    sampler = EnsembleSampler(walkers, dimension, Pointwise(problem).log_density)
    random_state = np.random.RandomState(seed).get_state()
    start = State(_prior_draws(problem, walkers, seed), random_state=random_state)
    states = sampler.sample(start, iterations=None, store=False)
    return _second_half(problem, (state.coords for state in states), calls)


def reddemcee(problem: Problem, calls: int, seed: int) -> Draws:
    """Run parallel tempering, with stretch moves in each rung and walkers from the prior.

    The ladder adapts towards equal rates of swaps for half of the calls, and then stays fixed.
    """
    from reddemcee import PTSampler

    dimension, model = len(problem.priors), Pointwise(problem)
    walkers = max(LEAST_WALKERS_PER_RUNG, 2 * dimension)
    sampler = PTSampler(
        walkers,
        dimension,
        model.log_likelihood,
        model.log_prior,
        betas=[*np.geomspace(1, WARM_POWER, RUNGS - 1), HOTTEST_POWER],
    )
    np.random.seed(seed)  # noqa: NPY002 (its swaps draw from the global generator)
    sampler._random.seed(seed + 2**31)  # It has no public way to seed its moves.

    def steps() -> Iterator[np.ndarray]:
        last = _prior_draws(problem, RUNGS * walkers, seed).reshape(RUNGS, walkers, dimension)
        # It must be told its sweeps beforehand, but their calls are known only afterwards.
        while True:
            for state in sampler.sample(last, nsweeps=calls // (RUNGS * walkers) + 1):
                if problem.calls > calls / 2:
                    sampler.select_adjustment("NONE")
                yield state[0].coords
            last = state

    return _second_half(problem, steps(), calls)


def nautilus(problem: Problem, calls: int, seed: int) -> Draws:
    """Run with the default settings, by which it stops early at an ESS of 10,000."""
    from nautilus import Sampler

    sampler = Sampler(
        problem.quantiles, problem.log_likelihood, len(problem.priors), vectorized=True, seed=seed
    )
    while True:
        # It makes one batch at a time, since its own time limit is by the wall clock.
        finished = sampler.run(n_like_max=problem.calls + 1) or problem.calls >= calls
        if finished or problem.is_late:
            break
    points, log_weights, _ = sampler.posterior()
    weights = np.exp(log_weights)
    kept = weights > LEAST_WEIGHT
    return points[kept], weights[kept], not finished


# Each peer comes with the name of its distribution.
PEERS = {
    "emcee": (emcee, "emcee"),
    "nautilus": (nautilus, "nautilus-sampler"),
    "reddemcee": (reddemcee, "reddemcee"),
}


def measure(build: Callable[[], Case], peer: str, seed: int, calls: int, limit: float) -> Result:
    """Return a run's figures or, under ``"failure"``, why it has none.

    A peer ends the step or batch in which it reaches the calls or the limit. The limit is on the
    processor time of its whole process, as PAIM's is.
    """
    return in_own_process(partial(_run, build, peer, seed, calls, limit), limit + GRACE)


def _run(build: Callable[[], Case], peer: str, seed: int, calls: int, limit: float) -> Result:
    sample, distribution = PEERS[peer]
    case = build()
    problem, began = Problem(case, limit - time.process_time()), time.process_time()
    try:
        points, weights, cut_short = sample(problem, calls, seed)
    except Exception as error:
        return {"failure": "error", "message": repr(error)[:200]}
    seconds = time.process_time() - began
    error, worst = quantile_error(
        case, problem.checked(points), None if weights is None else weights[None]
    )
    return {
        "version": version(distribution),
        "seconds": seconds,
        "calls": problem.calls,
        "cut_short": cut_short,
        "error": error,
        "worst": worst,
    }
