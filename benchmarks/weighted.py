"""nautilus and pocoMC, at their default settings and on a model's own prior."""

import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

from benchmarks.cases.case import Case

# From PyMC's parameters, by the name of the random variable's operation.
PRIORS: dict[str, Callable[..., Any]] = {
    "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "normal": stats.norm,
    "halfcauchy": lambda scale: stats.halfcauchy(0, scale),
}
# The error is noted at this many calls, and again whenever they have grown by this factor.
FIRST_NOTE, NOTE_FACTOR = 2000, 1.5


class Problem:
    """A case as independent priors and a likelihood, with a record of the error so far."""

    def __init__(self, case: Case, limit: float) -> None:
        model = remove_value_transforms(case.model)
        self.case, self.priors = case, []
        # The copy may list its variables in another order than a case's own likelihood takes.
        rvs = [model[rv.name] for rv in (case.model if case.log_likelihood else model).free_RVs]
        for rv in rvs:
            parameters = [value.eval() for value in rv.owner.op.dist_params(rv.owner)]
            columns = (np.broadcast_to(value, rv.type.shape).ravel() for value in parameters)
            self.priors += map(PRIORS[rv.owner.op.name], *columns)
        checked = model.replace_rvs_by_values(
            [model[name] for name in case.truth or case.quantiles]
        )
        values = [model.rvs_to_values[rv] for rv in rvs]
        graphs, point = pm.pytensorf.join_nonshared_inputs(
            model.initial_point(), [model.datalogp, *checked], values
        )
        self._likelihood = case.log_likelihood or pm.compile([point], graphs[0])
        self._checked = pm.compile([point], graphs[1:])
        self.calls, self.next_note, self.notes = 0, FIRST_NOTE, []
        self._end = time.process_time() + limit

    @property
    def is_late(self) -> bool:
        return time.process_time() > self._end

    def quantiles(self, unit: np.ndarray) -> np.ndarray:
        return np.column_stack([prior.ppf(u) for prior, u in zip(self.priors, unit.T, strict=True)])

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        values = np.array([self._likelihood(point) for point in points])
        return np.where(np.isnan(values), -np.inf, values)

    def checked(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the checked quantities at these points by name, as the draws of one chain."""
        columns = zip(
            *([np.array(value) for value in self._checked(p)] for p in points), strict=True
        )
        names = self.case.truth or self.case.quantiles
        return {name: np.array([column]) for name, column in zip(names, columns, strict=True)}

    def note(self, points: np.ndarray, weights: np.ndarray) -> None:
        """The worst error of a weighted mean or standard deviation, in true ones."""
        kept = weights > 1e-9 * weights.sum()
        values = np.array([np.hstack(self._checked(point)) for point in points[kept]])
        mean = np.average(values, axis=0, weights=weights[kept])
        sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights[kept]))
        true_mean, true_sd = (
            np.hstack([truth[key] for truth in self.case.truth.values()]) for key in ("mean", "sd")
        )
        error = np.max(np.abs([mean - true_mean, sd - true_sd]) / true_sd)
        self.notes.append([self.calls, round(float(error), 4)])
        self.next_note = NOTE_FACTOR * self.calls


def nautilus(problem: Problem) -> tuple[bool, float]:
    from nautilus import Sampler

    sampler = Sampler(
        problem.quantiles, problem.log_likelihood, len(problem.priors), vectorized=True, seed=0
    )
    while True:
        # One batch at a time, since its own time limit is by the wall clock.
        finished = sampler.run(n_like_max=problem.calls + 1)
        stop = finished or problem.is_late
        if stop or problem.calls >= problem.next_note:
            points, log_weights, _ = sampler.posterior()
            problem.note(points, np.exp(log_weights))
        if stop:
            return bool(finished), sampler.log_z


def pocomc(problem: Problem) -> tuple[bool, float]:
    from pocomc import Prior, Sampler

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        if problem.is_late:
            raise TimeoutError
        if problem.calls >= problem.next_note:
            problem.note(*sampler.posterior()[:2])
        return problem.log_likelihood(points)

    sampler = Sampler(Prior(problem.priors), log_likelihood, vectorize=True, random_state=0)
    try:
        sampler.run(progress=False)
        finished, evidence = True, sampler.evidence()[0]
    except TimeoutError:
        finished, evidence = False, sampler.particles.compute_logw_and_logz(1.0)[1]
    problem.note(*sampler.posterior()[:2])
    return finished, evidence


# Each returns whether it came to its own stop, and its log evidence. Then its distribution's name.
SAMPLERS = {"nautilus": (nautilus, "nautilus-sampler"), "pocoMC": (pocomc, "pocomc")}


def measure(sampler: str, case: Case, limit: float) -> dict[str, Any]:
    """One run of at most ``limit`` processor seconds. ``errors`` has pairs of calls and error."""
    run, distribution = SAMPLERS[sampler]
    problem = Problem(case, limit)
    finished, evidence = run(problem)
    known = case.log_evidence is not None
    return {
        "version": version(distribution),
        "limit": limit,
        "finished": finished,
        "evidence_error": round(float(evidence - case.log_evidence), 3) if known else None,
        "errors": problem.notes,
    }
