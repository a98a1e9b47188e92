"""Cache the outputs of the user's own Op, the *solver*, so that deterministics need not call it.

The cache has two *generations*. When the newer one is full, it replaces the older one.
"""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.tasks import Evaluated

# One generation of remembered outputs holds about this many numbers (32 MB).
MOST_NUMBERS = 4_000_000
# One generation of remembered outputs holds at most this many points.
MOST_ROWS = 2**16
# With fewer rows than this, many workers could not be kept busy.
FEWEST_ROWS = 64


@dataclass(eq=False)
class Solved(Evaluated):
    """Evaluated points, with an ``(n, w)`` table for `Outputs`."""

    outputs: np.ndarray

    def plain(self) -> Evaluated:
        """A copy without the table, which would use too much memory if the engine kept it."""
        columns = self.points, self.log_prior, self.log_likelihood, self.status
        return Evaluated(*columns, gradient=self.gradient)


class Outputs:
    """Rows of the likelihood function by point: its value, followed by the solver's outputs.

    Parameters
    ----------
    width : int
        The least length of a row, or 0 if nothing is to be kept.
    """

    def __init__(self, width: int = 0) -> None:
        self._width = width
        self._new: dict[bytes, np.ndarray] = {}
        self._old: dict[bytes, np.ndarray] = {}

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Outputs, (self._width,)

    @property
    def most_rows(self) -> int:
        """How many of the latest points are sure to be cached. No batch should be larger."""
        if not self._width:
            return 2**62
        return max(FEWEST_ROWS, min(MOST_ROWS, MOST_NUMBERS // self._width))

    def add(self, points: np.ndarray, table: np.ndarray) -> None:
        """Cache the ``(n, w)`` rows of ``(n, d)`` points, except those that no chain can accept."""
        if table.shape[1]:
            if len(self._new) >= self.most_rows:
                self._old, self._new = self._new, {}
            self._width, possible = max(self._width, table.shape[1]), np.isfinite(table[:, 0])
            self._new.update(zip(_keys(points[possible]), table[possible], strict=True))

    def recall(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of ``(n, d)`` points, and the indices of those that are not known."""
        table, missing = np.zeros((len(points), self._width)), []
        for index, key in enumerate(_keys(points)):
            row = self._new.get(key, self._old.get(key))
            if row is None:
                missing.append(index)
            else:
                table[index, : len(row)] = row
        return table, np.array(missing, int)


def _keys(points: np.ndarray) -> list[bytes]:
    return np.ascontiguousarray(points).view(f"V{8 * points.shape[1]}")[:, 0].tolist()
