"""Inspect a density's PyTensor graph for the Ops and data that decide where it may run."""

import hashlib
import pickle
from collections.abc import Iterator, Sequence
from typing import Any

from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_paim._target.calls import is_users_op
from pymc_paim._target.density import Density

# These modules' Ops pass SciPy a compiled function whose storage is shared between calls.
STATEFUL_MODULES = ("pytensor.tensor.optimize", "pymc.ode")
# Library Ops that only wrap a user's function.
WRAPPERS = ("SimulatorRV", "JAXOp")


def opaque_ops(density: Density) -> list[Any]:
    """The *opaque* Ops, which run Python code that cannot be inspected and may do anything."""
    return [
        op
        for op in _ops(_outputs(density))
        if is_users_op(op) or any(kind.__name__ in WRAPPERS for kind in type(op).__mro__)
    ]


def keeps_state(density: Density) -> bool:
    """Whether a library's Op in the graph cannot serve two threads at once."""
    return any(type(op).__module__.startswith(STATEFUL_MODULES) for op in _ops(_outputs(density)))


def digest_of_data(density: Density) -> bytes:
    """A hash that changes when ``pm.set_data`` changes the data that the density reads."""
    digest = hashlib.sha256()
    generators = {generator for part in density.functions for generator in part.generators}
    for variable in graph_inputs(_outputs(density)):
        if isinstance(variable, SharedVariable) and variable not in generators:
            digest.update(pickle.dumps(variable.get_value(borrow=True)))
    return digest.digest()


def _outputs(density: Density) -> list[Any]:
    return [part.output for part in density.functions]


def _ops(outputs: Sequence[Any]) -> Iterator[Any]:
    """Every Op of a graph, with those inside other Ops."""
    for node in dict.fromkeys(variable.owner for variable in ancestors(outputs) if variable.owner):
        op = node.op
        while op is not None:
            yield op
            inner = getattr(op, "inner_graphs", None) or {"": getattr(op, "fgraph", None)}
            for graph in inner.values():
                yield from _ops(getattr(graph, "outputs", []))
            op = getattr(op, "core_op", None) or getattr(op, "scalar_op", None)
