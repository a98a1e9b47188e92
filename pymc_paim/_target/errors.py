"""The errors that a model can raise at a point, and how a user is told of them."""

import multiprocessing
import pickle

import numpy as np

from pymc_paim._engine.space import TargetError


class PointError(Exception):
    """The model raised at a point, or gave ``+inf`` there if ``cause`` is None."""

    def __init__(self, point: np.ndarray, cause: Exception | None) -> None:
        super().__init__(point, cause)
        self.point, self.cause = point, cause


class ResultError(ValueError, TypeError):
    """A function does not do what its `blackbox` declares. This is never taken for a rejection."""


def own_text(error: BaseException) -> str:
    """An exception's message, without the account of the graph that PyTensor appends."""
    return str(error).split("\nApply node that caused")[0]


def error_for_user(cause: Exception | None, where: str) -> Exception:
    """Rebuild a `PointError`'s cause, with a message that says ``where`` it happened."""
    if cause is None:
        return TargetError(f"The log likelihood is +inf at {where}. A density must be finite.")
    text = own_text(cause)
    if isinstance(cause, ResultError):
        return ResultError(f"{text}\nThis happened at {where}.")
    message = (
        f"{text}\nThe model raised this {type(cause).__name__} at {where}. "
        'To count such points as rejections, pass on_error="reject".'
    )
    try:
        rebuilt = type(cause)(message)
    except Exception:  # a constructor with arguments of its own
        return RuntimeError(message)
    return rebuilt if message in str(rebuilt) and can_travel(rebuilt) else RuntimeError(message)


def can_travel(error: Exception | None) -> bool:
    """Whether an exception survives pickling, or need not because this is the main process."""
    if multiprocessing.parent_process() is not None:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            return False
    return True
