"""A case in the form that samplers from outside PyMC take."""

import time
from collections.abc import Callable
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
}


class Problem:
    """A case as independent priors and a likelihood, with a count of its calls."""

    def __init__(self, case: Case, limit: float) -> None:
        model = remove_value_transforms(case.model)
        self.case, self.priors = case, []
        # The copy may list its variables in another order than a case's own likelihood takes.
        rvs = [model[rv.name] for rv in case.model.free_RVs]
        for rv in rvs:
            parameters = [value.eval() for value in rv.owner.op.dist_params(rv.owner)]
            columns = (np.broadcast_to(value, rv.type.shape).ravel() for value in parameters)
            self.priors += map(PRIORS[rv.owner.op.name], *columns)
        checked = model.replace_rvs_by_values([model[name] for name in case.quantiles])
        values = [model.rvs_to_values[rv] for rv in rvs]
        graphs, point = pm.pytensorf.join_nonshared_inputs(model.initial_point(), checked, values)
        self._checked = pm.compile([point], graphs)
        self.calls = 0
        self._end = time.process_time() + limit

    @property
    def is_late(self) -> bool:
        return time.process_time() > self._end

    def quantiles(self, unit: np.ndarray) -> np.ndarray:
        return np.column_stack([prior.ppf(u) for prior, u in zip(self.priors, unit.T, strict=True)])

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        values = np.array([self.case.log_likelihood(point) for point in points])
        return np.where(np.isnan(values), -np.inf, values)

    def checked(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the checked quantities at these points by name, as the draws of one chain."""
        columns = zip(
            *([np.array(value) for value in self._checked(p)] for p in points), strict=True
        )
        names = self.case.quantiles
        return {name: np.array([column]) for name, column in zip(names, columns, strict=True)}
