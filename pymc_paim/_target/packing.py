"""Carry tensors of any shape in one row of doubles, into and out of compiled loops."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.type import DenseTensorType

# A double holds only 53 bits of an integer, so a 64-bit one is split into two digits in this base.
HALF_RANGE = 2**32


def can_pack(variable: Any) -> bool:
    """Whether a variable is a dense tensor of real numbers."""
    return isinstance(variable.type, DenseTensorType) and np.dtype(variable.dtype).kind in "biuf"


def as_doubles(variable: Any) -> Any:
    """A tensor in a form that doubles hold exactly.

    Complex numbers and 64-bit integers are split into two parts, along a new last axis.
    """
    if np.dtype(variable.dtype).kind == "c":
        return pt.stack([pt.real(variable), pt.imag(variable)], axis=-1)
    if variable.dtype in ("int64", "uint64"):
        base = np.array(HALF_RANGE, variable.dtype)
        return pt.stack([variable // base, variable % base], axis=-1)
    return variable


def from_doubles(array: np.ndarray, dtype: str) -> np.ndarray:
    """The values of a tensor of this type, from those of `as_doubles`."""
    if np.dtype(dtype).kind == "c":
        return np.ascontiguousarray(array).view(complex)[..., 0].astype(dtype)
    if dtype in ("int64", "uint64"):
        return array[..., 0].astype(dtype) * HALF_RANGE + array[..., 1].astype(dtype)
    return array.astype(dtype, copy=False)


class Packing:
    """The layout of several tensors in one row of doubles.

    A row holds the tensors of known shape, then the lengths of unknown axes, then the others.

    Attributes
    ----------
    variables : list of symbolic tensors
    width : int
        The least length of a row.
    is_ragged : bool
        Whether rows can be longer.
    """

    def __init__(self, variables: Sequence[Any]) -> None:
        self.variables = list(variables)
        self._known = [v for v in variables if None not in v.type.shape]
        self._unknown = [v for v in variables if None in v.type.shape]
        start = sum(math.prod(v.type.shape) for v in self._known)
        self.width = start + sum(v.type.shape.count(None) for v in self._unknown)
        self._header, self.is_ragged = slice(start, self.width), bool(self._unknown)

    def pack_graph(self) -> Any:
        """The symbolic row."""
        lengths = [
            v.shape[axis]
            for v in self._unknown
            for axis in range(v.ndim)
            if v.type.shape[axis] is None
        ]
        parts = [part.astype("float64") for part in [*self._known, *lengths, *self._unknown]]
        if all(part.ndim == 0 for part in parts):
            return pt.stack(parts)
        return pt.concatenate([part.ravel() for part in parts])

    def unpack_graph(self, row: Any) -> dict[Any, Any]:
        """Replacements for the variables, from a symbolic row."""
        lengths = [row[i].astype("int64") for i in range(self._header.start, self.width)]
        replacements = {}
        for variable, place, shape in self._places(lengths):
            value = row[place].reshape(shape) if shape else row[place.start]
            replacements[variable] = variable.type.filter_variable(value.astype(variable.dtype))
        return replacements

    def unpack(self, table: np.ndarray) -> Iterator[tuple[np.ndarray, dict[Any, np.ndarray]]]:
        """For each set of rows that agree in shapes, their indices and ``(m, ...)`` views."""
        rows, headers = np.arange(len(table)), table[:, self._header]
        while len(rows):
            chosen, lengths = rows, headers[rows[0]]
            if self.is_ragged:
                chosen = rows[(headers[rows] == lengths).all(axis=1)]
            part = table if len(chosen) == len(table) else table[chosen]
            places = self._places([int(length) for length in lengths])
            yield chosen, {v: part[:, at].reshape(len(part), *shape) for v, at, shape in places}
            rows = rows[:0] if len(chosen) == len(rows) else np.setdiff1d(rows, chosen)

    def _places(self, lengths: list[Any]) -> Iterator[tuple[Any, slice, tuple[Any, ...]]]:
        """Each variable's slice of a row, and its shape. The lengths can be symbolic."""
        unknown = iter(lengths)
        for start, variables in (0, self._known), (self.width, self._unknown):
            for variable in variables:
                shape = tuple(next(unknown) if n is None else n for n in variable.type.shape)
                yield variable, slice(start, start := start + math.prod(shape)), shape
