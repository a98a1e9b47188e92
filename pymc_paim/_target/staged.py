"""Run a graph that holds blackboxes in stages, so that each is called for a batch at a time.

A stage is a compiled loop that computes the arguments of some blackboxes for all the points,
followed by those blackboxes, in Python. Their results join the table that the next loop reads.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes
from pytensor.graph import Constant, clone_replace

from pymc_paim._target.batch import BatchFunction, OnError, widen
from pymc_paim._target.blackbox import Blackbox
from pymc_paim._target.calls import depends, find_calls, first_equal, reached
from pymc_paim._target.packing import Packing, can_pack

# The inputs and outputs of one batch hold at most about this many numbers (32 MB).
MOST_NUMBERS = 4_000_000
# A batch has at most this many rows, to bound the arrays that a function allocates itself.
MOST_ROWS = 2048


def batch_function(
    inputs: tuple[Any, Any],
    output: Any,
    width: int,
    compile_kwargs: Mapping[str, Any],
    check_bounds: bool,
) -> BatchFunction:
    """A `BatchFunction`, in stages if the graph has a blackbox that can be taken out of it."""
    # A simulator's noise could not be the same in two stages.
    staged = _blackboxes([output], [inputs[0]]) and not find_rng_nodes([output])
    kind = StagedFunction if staged else BatchFunction
    return kind(inputs, output, width, compile_kwargs, check_bounds)


@dataclass(eq=False)
class Stage:
    """A loop, and the blackboxes that follow it.

    Attributes
    ----------
    loop : BatchFunction
    packing : Packing
        Of the loop's rows: the arguments, and whatever later stages need.
    calls : list of Apply
    results : Packing
        Of the calls' outputs, which come before the loop's own in the next table.
    """

    loop: BatchFunction
    packing: Packing
    calls: list[Any]
    results: Packing

    def run(
        self, table: np.ndarray, steady: Mapping[Any, np.ndarray], on_error: OnError
    ) -> np.ndarray:
        """Call the blackboxes on the loop's table, and return the table for the next stage.

        ``steady`` has the arguments that are the same at all points, and so are not in the table.
        """
        joined, failed = np.zeros((len(table), self.results.width + table.shape[1])), []
        joined[:, self.results.width :], start = table, 0

        def fail(rows: np.ndarray, row: int, error: Exception) -> None:
            on_error(int(rows[row]), error)
            failed.append(rows[row])

        for node in self.calls:
            place = slice(start, start := start + math.prod(node.op.shape))
            alive = np.delete(np.arange(len(table)), failed) if failed else np.arange(len(table))
            for rows, values in self.packing.unpack(table[alive] if failed else table):
                columns = [
                    values[x].astype(x.dtype, copy=False)
                    if x in values
                    else np.broadcast_to(steady[x], (len(rows), *steady[x].shape))
                    for x in node.inputs
                ]
                results = np.zeros((len(rows), *node.op.shape))
                node.op.run(columns, results, partial(fail, alive[rows]))
                joined[alive[rows], place] = results.reshape(len(rows), -1)
        return joined


class StagedFunction(BatchFunction):
    """A `BatchFunction` whose blackboxes are called from Python, between compiled loops."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._stages: list[Stage] = []
        row = self.inputs[0]
        known = {row: row}
        steady: dict[Any, None] = {}
        while waiting := _blackboxes([self.output], known):
            ready = first_equal([node for node in waiting if not _blackboxes(node.inputs, known)])
            calls = list(dict.fromkeys(ready.values()))
            passed = dict.fromkeys(x for node in calls for x in node.inputs)
            varying = [x for x in passed if depends([x], known)]
            steady |= dict.fromkeys(x for x in passed if x not in varying)
            # Results of the user's other Ops are passed on. All else is computed again.
            solved = [x for node in find_calls(varying, known) for x in node.outputs if can_pack(x)]
            outputs = [node.outputs[0] for node in ready]
            needed = reached([self.output], {*known, *solved, *outputs})
            carried = [x for x in needed if x not in outputs]
            packing = Packing(list(dict.fromkeys([*carried, *varying])))
            results = Packing([node.outputs[0] for node in calls])
            loop = self._loop_for(row, packing.pack_graph(), packing.width, known)
            self._stages.append(Stage(loop, packing, calls, results))

            row = pt.dvector()
            values, found = packing.unpack_graph(row[results.width :]), results.unpack_graph(row)
            known = {x: values[x] for x in carried}
            known |= {node.outputs[0]: found[first.outputs[0]] for node, first in ready.items()}
        self._last = self._loop_for(row, self.output, self.width, known)
        self._constants = {x: np.asarray(x.data) for x in steady if isinstance(x, Constant)}
        self._data = [x for x in steady if x not in self._constants]
        self.vectorized = any(node.op.vectorized for stage in self._stages for node in stage.calls)
        self._measured = not any(stage.packing.is_ragged for stage in self._stages)

    def compile(self) -> None:
        if self._function is None:
            for loop in [*(stage.loop for stage in self._stages), self._last]:
                loop.compile()
            # Arguments that are the same at all points are computed once for a batch.
            options: dict[str, Any] = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
            self._function = compile_graph([self.inputs[1]], self._data, **options)

    def __call__(self, points: np.ndarray, fixed: np.ndarray, on_error: OnError) -> np.ndarray:
        self.compile()
        steady, values, start = self._constants, np.zeros((len(points), self.width)), 0
        if self._data and len(points):
            steady = steady | dict(zip(self._data, self._function(fixed), strict=True))
        while start < len(points):
            rows = np.arange(start, start := min(len(points), start + self._most_rows(steady)))
            values[rows] = np.nan
            rows, table = self._run(rows, points[rows], fixed, steady, on_error)
            values, self.width = widen(values, table.shape[1]), self._last.width
            values[rows], self._measured = table, True
        return values

    def _run(
        self,
        rows: np.ndarray,
        table: np.ndarray,
        fixed: np.ndarray,
        steady: Mapping[Any, np.ndarray],
        on_error: OnError,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows that got through all stages, and their values."""
        failed: list[int] = []

        def fail(row: int, error: Exception) -> None:
            on_error(int(rows[row]), error)
            failed.append(row)

        steps = [
            step
            for stage in self._stages
            for step in (partial(stage.loop, fixed=fixed), partial(stage.run, steady=steady))
        ]
        for step in [*steps, partial(self._last, fixed=fixed)]:
            table = step(table, on_error=fail)
            if failed:
                rows, table = np.delete(rows, failed), np.delete(table, failed, axis=0)
                failed.clear()
        return rows, table

    def _most_rows(self, steady: Mapping[Any, np.ndarray]) -> int:
        numbers = sum(stage.loop.width + stage.results.width for stage in self._stages)
        numbers += self.width + self.vectorized * sum(array.size for array in steady.values())
        return min(MOST_ROWS, 1 + MOST_NUMBERS // numbers) if self._measured else 1

    def _loop_for(self, row: Any, graph: Any, width: int, known: dict[Any, Any]) -> BatchFunction:
        graph = graph if row in known else clone_replace(graph, known, rebuild_strict=False)
        inputs = row, self.inputs[1]
        return BatchFunction(inputs, graph, width, self.compile_kwargs, self.check_bounds)


def _blackboxes(outputs: list[Any], known: Any) -> list[Any]:
    """The calls of blackboxes that the outputs need, beyond the variables that are known."""
    return [
        node
        for node in find_calls(outputs, known)
        if isinstance(node.op, Blackbox)
        and all(can_pack(x) or not depends([x], known) for x in node.inputs)
    ]
