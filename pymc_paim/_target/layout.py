"""The place of each model variable in a flat vector."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt


class Layout:
    """Value variables laid end to end in a vector of doubles.

    An integer variable is sampled as a real one and rounded, so k stands for [k - 1/2, k + 1/2).

    Parameters
    ----------
    variables : sequence of value variables
    point : mapping from their names to arrays
        Gives their shapes.
    """

    def __init__(self, variables: Sequence[Any], point: Mapping[str, np.ndarray]) -> None:
        self.variables = list(variables)
        self.shapes = [np.shape(point[variable.name]) for variable in variables]
        self.sizes = [int(np.prod(shape)) for shape in self.shapes]
        self.size = sum(self.sizes)
        ends = np.cumsum(self.sizes, dtype=int).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.integer = self.spread([is_integer(variable) for variable in variables]).astype(bool)

    def spread(self, values: Sequence[Any]) -> np.ndarray:
        """From one value for each variable to one for each coordinate."""
        return np.repeat(values, np.array(self.sizes, int))

    @property
    def names(self) -> list[str]:
        """One for each coordinate."""
        return [
            variable.name + (str(list(index)) if index else "")
            for variable, shape in zip(self.variables, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def indices(self) -> list[np.ndarray]:
        """For each variable, the indices of its coordinates, in its own shape."""
        places = zip(self.slices, self.shapes, strict=True)
        return [np.arange(place.start, place.stop).reshape(shape) for place, shape in places]

    def fits(self, point: Mapping[str, np.ndarray]) -> bool:
        return self.shapes == [np.shape(point[variable.name]) for variable in self.variables]

    def flatten(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        vector = np.empty(self.size)
        for variable, place in zip(self.variables, self.slices, strict=True):
            vector[place] = np.ravel(point[variable.name])
        return vector

    def unflatten(self, points: np.ndarray, only: set[str] | None = None) -> dict[str, np.ndarray]:
        """The variables' values, from ``(..., size)`` points. Leading axes are kept."""
        if self.integer.any():
            points = np.where(self.integer, np.floor(points + 0.5), points)
        return {
            variable.name: points[..., place]
            .astype(variable.dtype)
            .reshape(points.shape[:-1] + shape)
            for variable, shape, place in zip(self.variables, self.shapes, self.slices, strict=True)
            if only is None or variable.name in only
        }

    def unflatten_graph(self, vector: Any) -> dict[Any, Any]:
        """`unflatten` for a symbolic vector, as replacements for the variables."""
        replacements = {}
        for variable, shape, place in zip(self.variables, self.shapes, self.slices, strict=True):
            value = vector[place] if shape else vector[place.start]
            if is_integer(variable):
                value = pt.floor(value + 0.5)
            if len(shape) > 1:
                value = value.reshape(shape)
            replacements[variable] = variable.type.filter_variable(value.astype(variable.dtype))
        return replacements


def is_integer(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind in "iub"


def as_tensor(variable: Any) -> Any:
    """A plain tensor, also for the variables of ``pymc.dims``."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def lowering_tags() -> tuple[str, ...]:
    """The rewrites that turn the variables of ``pymc.dims`` into plain tensors, if it is in use."""
    # Asking for them before they are registered would make a later import of that module fail.
    return ("lower_xtensor",) if "pytensor.xtensor" in sys.modules else ()
