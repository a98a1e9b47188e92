"""The gradient of a model's log density, as graphs."""

import warnings
from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import find_rng_nodes, rewrite_pregrad
from pytensor.graph import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort

from pymc_paim._target.calls import depends
from pymc_paim._target.layout import Layout, as_tensor, is_integer, lowering_tags


class NoGradient(ValueError):
    """The model has no gradient, for the reason that the message gives."""


def gradient_graphs(prior: Any, likelihood: Any, layout: Layout) -> list[Any]:
    """The log likelihood, then the gradient of the log density for each of a layout's variables.

    Parameters
    ----------
    prior, likelihood : symbolic scalars
        Graphs of the model's value variables, whose sum is the log density.
    layout : Layout
        The gradient is zero for its integer variables.

    Raises
    ------
    NoGradient
    """
    continuous = [variable for variable in layout.variables if not is_integer(variable)]
    if not continuous:
        raise NoGradient("all its variables are integers")
    if find_rng_nodes([likelihood]):
        raise NoGradient("its likelihood is simulated by pm.Simulator")
    # Rewrites change a graph in place, so they get a copy.
    both = rewrite_graph(clone_replace([prior, likelihood]), include=lowering_tags())
    prior, likelihood = rewrite_pregrad(both)
    try:
        slopes = dict(zip(continuous, _gradient(prior + likelihood, continuous), strict=True))
    except Exception as error:  # Ops have many ways to say that they have none
        raise NoGradient(
            _name_op_without_gradient(prior + likelihood, continuous) or str(error)
        ) from error
    parts = [
        pt.specify_shape(as_tensor(slopes[variable]).ravel(), size)
        if variable in slopes
        else pt.zeros(size)
        for variable, size in zip(layout.variables, layout.sizes, strict=True)
    ]
    return [likelihood, *parts]


def _gradient(value: Any, variables: Sequence[Any]) -> list[Any]:
    with warnings.catch_warnings(action="ignore"):
        return pytensor.grad(value, variables, disconnected_inputs="ignore")


def _name_op_without_gradient(density: Any, variables: Sequence[Any]) -> str | None:
    """Name an Op between the variables and the density that cannot be differentiated."""
    for node in toposort([density]):
        varying = [x for x in node.inputs if _is_real(x) and depends([x], variables)]
        outputs = [as_tensor(output).sum() for output in node.outputs if _is_real(output)]
        if varying and outputs:
            try:
                _gradient(sum(outputs), varying)
            except Exception:
                return f"the Op {node.op} has none"
    return None


def _is_real(variable: Any) -> bool:
    return getattr(variable.type, "dtype", "").startswith("float")
