"""Find the places where a graph calls the user's own code."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, walk

from pymc_paim._target.layout import lowering_tags


def is_users_op(op: Any) -> bool:
    """Whether an Op runs code from outside PyMC and PyTensor."""
    library = type(op).__module__.partition(".")[0] in ("pymc", "pytensor")
    return not library or isinstance(op, FromFunctionOp)


def find_calls(outputs: Iterable[Any], inputs: Collection[Any], lazy: bool = False) -> list[Any]:
    """The nodes of the user's Ops that lie between ``inputs`` and ``outputs``.

    Those within a branch of an ``ifelse``, which may guard them, count only if ``lazy`` is set.
    """

    def parents(variable: Any) -> list[Any]:
        node = variable.owner
        if node is None or variable in inputs:
            return []
        # By name, because the class has moved between versions of PyTensor.
        return node.inputs[:1] if type(node.op).__name__ == "IfElse" and not lazy else node.inputs

    nodes = dict.fromkeys(v.owner for v in walk(outputs, parents) if v.owner and v not in inputs)
    return [node for node in nodes if is_users_op(node.op) and depends(node.inputs, inputs)]


def depends(variables: Iterable[Any], inputs: Collection[Any]) -> bool:
    """Whether any of the variables is computed from, or is, one of the inputs."""
    return any(ancestor in inputs for ancestor in ancestors(variables))


def first_equal(nodes: Sequence[Any]) -> dict[Any, Any]:
    """Map each node to the first node that is sure to compute the same value.

    PyMC copies and simplifies a graph for each term of the density, so the copies of one call can
    be recognised only in their canonical form.
    """
    forms = [node.outputs[0] for node in nodes]
    if any(node.op == other.op for index, node in enumerate(nodes) for other in nodes[:index]):
        forms = rewrite_graph(
            forms, include=(*lowering_tags(), "canonicalize", "merge"), clone=True
        )
    first: dict[Any, Any] = {}
    return {node: first.setdefault(form, node) for node, form in zip(nodes, forms, strict=True)}


def reached(outputs: Iterable[Any], ends: Collection[Any]) -> list[Any]:
    """Those of ``ends`` that the outputs depend on, without looking at the ancestors of any end."""
    return [variable for variable in ancestors(outputs, blockers=ends) if variable in ends]
