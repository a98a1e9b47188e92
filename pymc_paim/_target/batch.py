"""Run a PyTensor graph on many points: in a compiled loop where the back end allows it."""

import hashlib
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes
from pytensor.link.numba.linker import NumbaLinker

from pymc_paim._target.loop import compile_loop, shared_values

OnError = Callable[[int, Exception], None]
# Compiled code cannot be interrupted, so it comes back to Python about this often.
SECONDS_A_CALL = 0.1
# The rows of one compiled call grow by at most this factor, since a few rows give a poor timing.
LARGEST_GROWTH = 16
# A measured time counts as at least this many seconds, because a coarse clock can report zero.
SHORTEST_SECONDS = 1e-6


class BatchFunction:
    """A graph from two vectors to one, compiled on first use and again after unpickling.

    Parameters
    ----------
    inputs : pair of symbolic vectors
        The point, and the values that stay fixed within a batch.
    output : symbolic vector of doubles
    width : int
        The shortest that the output can be. It is raised whenever a longer output is seen.
    compile_kwargs : mapping
        For `pymc.pytensorf.compile`.
    check_bounds : bool
        The model's setting.
    """

    # Whether it hands whole batches to a function of the user's.
    vectorized = False

    def __init__(
        self,
        inputs: tuple[Any, Any],
        output: Any,
        width: int,
        compile_kwargs: Mapping[str, Any],
        check_bounds: bool,
    ) -> None:
        self.inputs, self.output, self.width = inputs, output, width
        self.compile_kwargs, self.check_bounds = dict(compile_kwargs), check_bounds
        self.generators = find_rng_nodes([output])
        self._function: Any = None
        self._loop: Any = None
        self._rows_a_call = 1

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_function": None, "_loop": None}

    @property
    def is_reentrant(self) -> bool:
        """Whether threads can share it.

        Only the Numba loop can be shared, because a PyTensor function keeps its intermediate values
        in shared storage. Even the loop cannot if it has random generators to seed.
        """
        return self._loop is not None and not self.generators

    def compile(self) -> None:
        if self._function is not None:
            return
        options = {"on_unused_input": "ignore", **self.compile_kwargs}
        with warnings.catch_warnings(), pm.Model(check_bounds=self.check_bounds, model=None):
            # A Python Op is what many users come for, not a mistake to warn them of.
            warnings.filterwarnings("ignore", "Numba will use object mode")
            function = compile_graph(list(self.inputs), self.output, **options)
            function.trust_input = True
            if isinstance(function.maker.linker, NumbaLinker):
                self._loop = compile_loop(function)
        self._function = function

    def __call__(self, points: np.ndarray, fixed: np.ndarray, on_error: OnError) -> np.ndarray:
        """Evaluate ``(n, d)`` points to ``(n, width)`` values. Short rows end in zeros.

        ``on_error`` is given the row and the exception. If it returns, that row is NaN.
        """
        self.compile()
        values, cursor = np.zeros((len(points), self.width)), np.zeros(1, np.int64)
        fill = self._fill_in_python if self._loop is None else self._fill_compiled
        while cursor[0] < len(points):
            try:
                longer = fill(points, fixed, values, cursor)
            except Exception as error:
                on_error(int(cursor[0]), error)
                longer = np.full(values.shape[1], np.nan)
            if len(longer):
                values = widen(values, len(longer))
                values[cursor[0]], self.width = longer, max(self.width, len(longer))
                cursor += 1
        return values

    def _fill_compiled(
        self, points: np.ndarray, fixed: np.ndarray, values: np.ndarray, cursor: np.ndarray
    ) -> np.ndarray:
        """Fill rows from the cursor on. Returns a result too long for the table, if one occurs."""
        first = int(cursor[0])
        stop, began = min(len(points), first + self._rows_a_call), time.perf_counter()
        if self.generators:
            self._seed(points[first], fixed)
        longer = self._loop(points, fixed, values, cursor, stop, *shared_values(self._function))
        if stop < len(points) and not self.generators:
            pace = (cursor[0] - first) / max(time.perf_counter() - began, SHORTEST_SECONDS)
            most = LARGEST_GROWTH * self._rows_a_call
            self._rows_a_call = int(max(1, min(SECONDS_A_CALL * pace, most)))
        return longer

    def _fill_in_python(
        self, points: np.ndarray, fixed: np.ndarray, values: np.ndarray, cursor: np.ndarray
    ) -> np.ndarray:
        width = values.shape[1]
        for row in range(int(cursor[0]), len(points)):
            cursor[0] = row
            if self.generators:
                self._seed(points[row], fixed)
            result = self._function(points[row], fixed)
            if len(result) > width:
                return np.asarray(result)
            values[row, : len(result)] = result
        cursor[0] = len(points)
        return np.empty(0)

    def _seed(self, point: np.ndarray, fixed: np.ndarray) -> None:
        """Seed a simulator from the point's bits.

        No two proposed points are equal, so each gets its own noise, which ultimately comes from
        its chain's generator. The noise is also the same whichever worker evaluates the point.
        """
        for index, generator in enumerate(self.generators):
            digest = hashlib.sha256(b"%d%b%b" % (index, point.tobytes(), fixed.tobytes())).digest()
            generator.set_value(np.random.default_rng(int.from_bytes(digest[:16])), borrow=True)


def widen(table: np.ndarray, width: int) -> np.ndarray:
    """The table, with columns of zeros added if it has fewer than ``width``."""
    missing = width - table.shape[1]
    return np.hstack([table, np.zeros((len(table), missing))]) if missing > 0 else table
