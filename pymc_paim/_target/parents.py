"""Which coordinates each coordinate's prior depends on, read from the model's graph.

A tensor's *sources* are the coordinates that its elements depend on. They are an array of Python
integers, each a bit mask over the coordinates. If the elements cannot be traced separately, a 0-d
array holds the union of their sources.
"""

from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable, ViewOp
from pytensor.graph import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_paim._target.layout import Layout

NO_SOURCE = np.array(0, object)


def find_parents(model: Any, layout: Layout) -> np.ndarray:
    """A ``(d, d)`` array, true at ``[child, parent]`` if the child's prior reads the parent."""
    rvs = [model.values_to_rvs[variable] for variable in layout.variables]
    sources = dict.fromkeys(model.basic_RVs, NO_SOURCE)
    for rv, indices in zip(rvs, layout.indices, strict=True):
        bits = np.array(1 << indices.astype(object), object)
        sources[rv] = bits if _is_elementwise(model.rvs_to_transforms[rv]) else _merge([bits])
    parameters = [parameter for rv in rvs for parameter in rv.owner.inputs]
    for node in toposort(parameters, blockers=model.basic_RVs):
        found = _follow(node, [sources.get(variable, NO_SOURCE) for variable in node.inputs])
        for output in node.outputs:
            sources.setdefault(output, found)

    parents = np.zeros((layout.size, layout.size), bool)
    for rv, indices in zip(rvs, layout.indices, strict=True):
        given = [sources.get(variable, NO_SOURCE) for variable in rv.owner.inputs]
        found, dimensions = _merge(given), getattr(rv.owner.op, "ndims_params", None)
        if dimensions and not any(dimensions) and sources[rv].ndim:
            with suppress(ValueError):  # parameters that do not broadcast against the variable
                found = np.broadcast_to(reduce(np.bitwise_or, given), indices.shape)
        for child, mask in np.broadcast(indices, found):
            parents[child] = [mask >> parent & 1 for parent in range(layout.size)]
    return parents


def _follow(node: Any, given: list[np.ndarray]) -> np.ndarray:
    """The sources of a node's outputs, given those of its inputs."""
    op = node.op
    if isinstance(op, Shape | Shape_i):
        return NO_SOURCE
    if isinstance(op, ViewOp | SpecifyShape):
        return given[0]
    if isinstance(op, Elemwise):
        return np.array(reduce(np.bitwise_or, given), object)
    if isinstance(op, DimShuffle | Subtensor | AdvancedSubtensor) and given[0].ndim:
        # Apply the Op to the masks. That raises for a computed index or along a broadcast axis.
        with suppress(AttributeError, IndexError, TypeError, ValueError):
            output: list[Any] = [None]
            indices = [
                index.get_value() if isinstance(index, SharedVariable) else _constant(index)
                for index in node.inputs[1:]
            ]
            op.perform(node, [given[0], *indices], [output])
            if np.size(output[0]):
                return np.array(output[0], object)
    return _merge(given)


def _constant(variable: Any) -> Any:
    if not isinstance(variable, Constant):
        raise TypeError("not a constant")
    return variable.data


def _merge(given: list[np.ndarray]) -> np.ndarray:
    return np.array(reduce(int.__or__, (mask for part in given for mask in part.flat), 0), object)


def _is_elementwise(transform: Any) -> bool:
    return transform is None or getattr(transform, "name", None) in ("log", "logodds", "interval")
