"""A model's log prior and log likelihood on batches of flat points."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_paim._engine.tasks import COMPUTED, NOT_A_NUMBER, RAISED, Evaluated, wants_gradient
from pymc_paim._target.batch import BatchFunction, OnError
from pymc_paim._target.errors import PointError, ResultError
from pymc_paim._target.floors import are_ordinary, without_floors
from pymc_paim._target.outputs import Solved

# Beyond this size of a log or logit coordinate, rounding can put the variable on its bound.
FAR_OUT = 30.0


@dataclass(eq=False)
class Density:
    """All that a worker needs to evaluate points. It can be pickled.

    Attributes
    ----------
    priors : list of BatchFunction
        Evaluated in turn, each only where those before it were positive. Each gives two values:
        the terms of the variables that can be drawn from their prior, and those of the rest.
    likelihood : BatchFunction
        Evaluated only where the whole prior is positive. Any values after the first are for
        `Outputs`.
    lower, upper : ndarray, shape (d,)
        The density is zero outside this box.
    logarithmic : ndarray of bool, shape (d,)
        The coordinates that are logarithms, of a variable or of odds.
    reject_errors : bool
        Whether any exception from the model counts as a rejection.
    gradient : BatchFunction or None
        Replaces the likelihood when the gradient is wanted. Its rows hold the log likelihood,
        followed by the gradient of the log density.
    """

    priors: list[BatchFunction]
    likelihood: BatchFunction
    lower: np.ndarray
    upper: np.ndarray
    logarithmic: np.ndarray
    reject_errors: bool
    gradient: BatchFunction | None = None

    @property
    def functions(self) -> list[BatchFunction]:
        return [*self.priors, self.likelihood, *filter(None, [self.gradient])]

    @property
    def vectorized(self) -> bool:
        """Whether a function of the user's takes whole batches."""
        return any(function.vectorized for function in self.functions)

    def compile(self) -> None:
        for function in self.functions:
            function.compile()

    def __call__(self, request: np.ndarray, fixed: np.ndarray) -> Solved:
        """Evaluate a batch of points, given the flat values of the variables of other steps."""
        result = Evaluated.skipped(request)
        points = result.points
        likelihood = self._with_gradient if wants_gradient(request) else self.likelihood
        rows = ((points >= self.lower) & (points < self.upper)).all(axis=1).nonzero()[0]
        terms = np.zeros((len(rows), 2))
        with np.errstate(all="ignore"):
            for function in self.priors:
                terms += function(points.take(rows, 0), fixed, partial(self._handle, result, rows))
                # Skip the checks when possible: for a cheap model they cost more than the calls.
                if not are_ordinary(terms):
                    terms = without_floors(terms)
                    possible = np.isfinite(terms[:, 0]) & (terms[:, 1] != -np.inf)
                    possible &= result.status[rows] != RAISED
                    self._count_undefined(result, rows[np.isnan(terms[:, 0])])
                    rows, terms = rows[possible], terms[possible]
            result.status[rows] = COMPUTED
            on_error = partial(self._handle, result, rows)
            table = likelihood(points.take(rows, 0), fixed, on_error)
            values = table[:, 0] + terms[:, 1]
            if not are_ordinary(values):
                values = without_floors(table[:, 0]) + terms[:, 1]
                if (values == np.inf).any():
                    raise PointError(points[rows[np.argmax(values == np.inf)]], None)
                undefined = rows[np.isnan(values)]
                result.status[undefined] = np.maximum(result.status[undefined], NOT_A_NUMBER)
                values[np.isnan(values)] = -np.inf
        result.log_prior[rows], result.log_likelihood[rows] = terms[:, 0], values
        outputs = np.empty((len(points), 0))
        if result.gradient is not None:
            result.gradient[rows] = np.where(values[:, None] > -np.inf, table[:, 1:], np.nan)
        elif table.shape[1] > 1:
            outputs = np.full((len(points), table.shape[1]), np.nan)
            outputs[rows] = table
        return Solved(**vars(result), outputs=outputs)

    def _with_gradient(
        self, points: np.ndarray, fixed: np.ndarray, on_error: OnError
    ) -> np.ndarray:
        """Rows of the log likelihood and the gradient.

        Where that function raises, the likelihood alone is tried, and only its errors are reported.
        """
        assert self.gradient is not None
        failed: list[int] = []
        table = self.gradient(points, fixed, lambda row, _: failed.append(row))
        if failed:
            again = self.likelihood(points[failed], fixed, lambda row, e: on_error(failed[row], e))
            table[failed, 0] = again[:, 0]
        return table

    def _count_undefined(self, result: Evaluated, rows: np.ndarray) -> None:
        """Count NaN from a prior as a failure, except far out, where it is only rounding."""
        near = rows[~self._is_far_out(result.points[rows])]
        result.status[near] = np.maximum(result.status[near], NOT_A_NUMBER)

    def _is_far_out(self, points: np.ndarray) -> np.ndarray:
        return (np.abs(points[..., self.logarithmic]) > FAR_OUT).any(axis=-1)

    def _handle(self, result: Evaluated, rows: np.ndarray, row: int, error: Exception) -> None:
        # SciPy reports an overflowed matrix as a plain ValueError.
        numerical = isinstance(error, np.linalg.LinAlgError) or "infs or NaNs" in str(error)
        # Python's own arithmetic raises where NumPy's gives NaN, as for a scale that rounds to 0.
        if isinstance(error, ArithmeticError | ValueError):
            numerical |= bool(self._is_far_out(result.points[rows[row]]))
        if isinstance(error, MemoryError | ResultError) or not (numerical or self.reject_errors):
            raise PointError(result.points[rows[row]], error) from error
        result.status[rows[row]] = RAISED
