"""Define a worker's replies to a chunk of points: values, a call that was lost, or an exception."""

import pickle
import traceback
from dataclasses import dataclass

import cloudpickle
import numpy as np

from pymc_paim._engine.tasks import Evaluated, points_of, wants_gradient
from pymc_paim._target.outputs import Solved


@dataclass
class Values:
    """A chunk's densities, in one array because that is the quickest to send.

    Attributes
    ----------
    table : ndarray, shape (n, 3 + w)
        The log prior, the log likelihood, the status, and then the gradient if it was asked for,
        or else the outputs that the density keeps.
    seconds : float
    """

    table: np.ndarray
    seconds: float

    @classmethod
    def of(cls, result: Solved, seconds: float) -> "Values":
        columns = result.log_prior, result.log_likelihood, result.status
        rest = result.outputs if result.gradient is None else result.gradient
        return cls(np.column_stack([*columns, rest]), seconds)

    @classmethod
    def join(cls, parts: list["Values"]) -> "Values":
        """Concatenate replies. A call that never returned has no outputs, and gets NaN for them."""
        lengths = [len(part.table) for part in parts]
        table = np.full((sum(lengths), max(part.table.shape[1] for part in parts)), np.nan)
        for part, stop in zip(parts, np.cumsum(lengths), strict=True):
            table[stop - len(part.table) : stop, : part.table.shape[1]] = part.table
        return cls(table, sum(part.seconds for part in parts))

    @property
    def made_calls(self) -> bool:
        """False if all the points lay outside the prior."""
        return bool(self.table[:, 2].any())

    @property
    def outputs(self) -> np.ndarray:
        return self.table[:, 3:]

    def at(self, request: np.ndarray) -> Evaluated:
        points, (log_prior, log_likelihood, status) = points_of(request), self.table[:, :3].T.copy()
        values = Evaluated(points.copy(), log_prior, log_likelihood, status.astype(np.int8))
        if wants_gradient(request):  # the table is narrower if no call returned
            values.gradient = np.full(points.shape, np.nan)
            values.gradient[:, : self.outputs.shape[1]] = self.outputs
        return values


@dataclass
class Loss:
    """A call that never returned. ``status`` is CRASHED or TIMED_OUT, and ``how`` says more."""

    point: np.ndarray
    status: int
    how: str


@dataclass
class Failure:
    """An exception in a form that can always be pickled.

    ``point`` is None if the model failed to load. ``pickled`` is None if the density was ``+inf``.
    """

    point: np.ndarray | None
    pickled: bytes | None = None
    summary: str = ""
    trace: str = ""

    @classmethod
    def of(cls, point: np.ndarray | None, error: Exception | None) -> "Failure":
        if error is None:
            return cls(point)
        try:
            pickled = cloudpickle.dumps(error)
        except Exception:  # it holds a file or a lock, say
            pickled = b""
        trace = "".join(traceback.format_exception(error))
        return cls(point, pickled, f"{type(error).__name__}: {error}", trace)

    def rebuild(self) -> Exception | None:
        """The exception, or a stand-in, with the worker's traceback as a note."""
        if self.pickled is None:
            return None
        try:
            error = pickle.loads(self.pickled)
        except Exception:  # a constructor with arguments of its own, among others
            error = RuntimeError(self.summary)
        error.add_note(f"On the worker:\n{self.trace}")
        return error


Reply = Values | Loss | Failure
