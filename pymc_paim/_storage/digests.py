"""Digests of PyTensor graphs and their data, which are the same in every process."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import astuple, is_dataclass
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import Add, Mul
from pytensor.tensor.einsum import Einsum
from scipy.sparse import issparse

from pymc_paim._target.calls import is_users_op


def graph_digest(outputs: Sequence[Any], inputs: Sequence[Any]) -> str:
    """A digest of a graph's operations, inner graphs, connections and constants.

    Names and identities play no part: the ``inputs`` are known by their position.
    """
    digests = {variable: str(index) for index, variable in enumerate(inputs)}

    def of(variable: Any) -> str:
        if variable not in digests:
            value = _value(variable)
            digests[variable] = "" if value is None else _array_digest(value)
        return digests[variable]

    for node in toposort(outputs):
        parents = [of(variable) for variable in node.inputs]
        # PyTensor's rewrites are free to choose the order of terms and factors.
        if isinstance(getattr(node.op, "scalar_op", None), Add | Mul):
            parents.sort()
        description = _describe(node.op)
        for index, variable in enumerate(node.outputs):
            digests[variable] = _digest((description, parents, index))
    return _digest([of(variable) for variable in outputs])


def data_digest(variables: Iterable[Any]) -> str:
    """A digest of the data among some variables.

    Scalars may be constants that PyMC added, so one counts only if it is the only value.
    """
    values = [value for value in map(_value, variables) if value is not None]
    return _digest(sorted({_array_digest(v) for v in values if v.ndim or len(values) == 1}))


def _digest(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _value(variable: Any) -> np.ndarray | None:
    """The numbers in a constant or a shared variable."""
    if not isinstance(variable, Constant | SharedVariable):
        return None
    value = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
    if issparse(value):
        entries = value.tocoo()
        value = np.stack([entries.row, entries.col, entries.data])
    numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return np.asarray(value) if numeric else None


def _array_digest(value: np.ndarray) -> str:
    """A digest of an array's shape and values, whichever dtype PyMC stores them in."""
    numbers = hashlib.sha256(np.ascontiguousarray(value, "<f8").tobytes()).hexdigest()
    return _digest((value.shape, numbers))


def _describe(op: Any) -> list[Any]:
    """Describe an Op for a digest.

    A user's Op is left out, so that a bug in it can be fixed before resuming. A change in its
    values is found by evaluating saved points again.
    """
    # An einsum's inner graph is built from sets of strings, so it can vary between processes. Its
    # subscripts say all that is needed.
    graph: Any = None if isinstance(op, Einsum) else getattr(op, "fgraph", None)
    inner = [graph_digest(graph.outputs, graph.inputs)] if hasattr(graph, "outputs") else []
    if is_users_op(op):
        return inner
    parts = [getattr(op, name, None) for name in ("scalar_op", "core_op")]
    names = [name for name in getattr(op, "__props__", ()) if name not in ("msg", "path")]
    return [
        type(op).__name__,
        inner,
        [_describe(part) for part in parts if part is not None],
        [_literal(getattr(op, name, None)) for name in names],
    ]


def _literal(setting: Any) -> Any:
    """The part of an Op's property whose ``repr`` is the same in every process."""
    if isinstance(setting, slice):
        setting = setting.start, setting.stop, setting.step
    if is_dataclass(setting) and not isinstance(setting, type):
        setting = astuple(setting)
    if isinstance(setting, tuple):
        # Named dimensions pass through sets, whose order changes with Python's hash seed.
        is_names = all(isinstance(item, str) for item in setting)
        return sorted(setting) if is_names else [_literal(item) for item in setting]
    return setting if isinstance(setting, int | float | str) else None
