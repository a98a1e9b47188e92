"""Describe each coordinate of the transformed space, so that plots do not need the model."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors

from pymc_paim._target.kinds import transform_name
from pymc_paim._target.layout import as_tensor, is_integer
from pymc_paim._target.target import Target

# PyMC's transforms that act on each coordinate alone and take no parameters.
FIXED_MAPPINGS = {
    "log": ("interval", 0.0, np.inf),
    "logodds": ("interval", 0.0, 1.0),
    "log_exp_m1": ("softplus", 0.0, np.inf),
}


def describe_coordinates(target: Target) -> dict[str, np.ndarray]:
    """``label``, ``transform``, ``mapping``, ``lower`` and ``upper``, each of shape ``(d,)``."""
    model, layout = target.model, target.layout
    labels, transforms, mappings = [], [], []
    bounds = np.empty((2, layout.size))
    for variable, shape, place in zip(layout.variables, layout.shapes, layout.slices, strict=True):
        rv = model.values_to_rvs[variable]
        transform = model.rvs_to_transforms[rv]
        mapping, *ends = _mapping(model, rv, transform, shape)
        if mapping == "circular":
            ends = [target.density.lower[place], target.density.upper[place]]
        bounds[0, place], bounds[1, place] = ends
        labels += _labels(model, rv.name, shape)
        transforms.append("none" if transform is None else str(getattr(transform, "name", "user")))
        mappings.append(mapping)
    return {
        "label": np.array(labels),
        "transform": layout.spread(transforms),
        "mapping": layout.spread(mappings),
        "lower": bounds[0],
        "upper": bounds[1],
    }


def _labels(model: Any, name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    dims = model.named_vars_to_dims.get(name) or ()
    axes = []
    for axis, length in enumerate(shape):
        values = model.coords.get(dims[axis]) if len(dims) == len(shape) else None
        texts = [] if values is None else [str(value) for value in values]
        # A transform can shorten an axis, and repeated labels could not be told apart.
        axes.append(texts if len(texts) == len(set(texts)) == length else map(str, range(length)))
    return [f"{name}[{', '.join(index)}]" for index in product(*axes)]


def _mapping(model: Any, rv: Any, transform: Any, shape: tuple[int, ...]) -> tuple[str, Any, Any]:
    """Name the map from a variable's coordinates to its values, and give its flattened bounds."""
    if transform is None:
        return "integer" if is_integer(rv) else "identity", -np.inf, np.inf
    name = transform_name(model, rv)
    if name == "interval" and (bounds := _fixed_bounds(model, rv, transform, shape)):
        return "interval", *bounds
    if name == "circular":
        return "circular", -np.inf, np.inf
    return FIXED_MAPPINGS.get(name or "", ("unmapped", -np.inf, np.inf))


def _fixed_bounds(
    model: Any, rv: Any, transform: Any, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray] | None:
    """An interval transform's flat bounds, or None if they are not known numbers."""
    if not hasattr(transform, "args_fn"):  # pymc.dims, whose bounds are constants with named axes
        sizes = dict(zip(model.rvs_to_values[rv].type.dims, shape, strict=True))
        lower, upper = (
            xr.Variable(end.type.dims, end.data).set_dims(sizes).values.ravel()
            for end in (transform.lower, transform.upper)
        )
        return lower, upper
    ends = zip(transform.args_fn(*rv.owner.inputs), (-np.inf, np.inf), strict=True)
    graphs = [as_tensor(absent if end is None else end) for end, absent in ends]
    if not set(model.basic_RVs).isdisjoint(ancestors(graphs)):
        return None
    try:
        lower, upper = (np.broadcast_to(_evaluate(graph), shape).ravel() for graph in graphs)
    except Exception:  # an Op without a Python implementation must not lose a finished run
        return None
    return lower, upper


def _evaluate(graph: Any) -> Any:
    """The value of a graph of constants and data, without compiling it."""
    if isinstance(graph, Constant):
        return graph.data
    if isinstance(graph, SharedVariable):
        return graph.get_value()
    node = graph.owner
    outputs = [[None] for _ in node.outputs]
    node.op.perform(node, [_evaluate(parent) for parent in node.inputs], outputs)
    return outputs[graph.index][0]
