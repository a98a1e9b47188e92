"""Convert what a `blackbox` is given or returns to arrays.

Units, labels and masks give numbers a meaning that a plain array lacks. None is dropped silently:
the value keeps it, is refused, or is noted for a warning.
"""

import reprlib
from array import ArrayType
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

LABELLED = (pd.Series, pd.DataFrame, xr.DataArray, xr.Variable)
# Arrays and numbers of exactly these types hold nothing but their values.
BARE = (np.ndarray, np.memmap, bool, int, float, complex, np.float64)
# Instances of these types and of their subclasses also hold nothing but their values.
PLAIN = (np.generic, bool, int, float, complex, range, memoryview, ArrayType)
OTHER_KINDS = {"M": "dates", "m": "durations", "V": "named fields", "U": "text", "S": "text"}


class MeaningError(Exception):
    """A value cannot be reduced to plain numbers. The message describes the value."""


def numbers_of(value: Any, labelled: list[Any]) -> np.ndarray:
    """The value as a plain array, or as a masked one if any of it is masked.

    A ratio of like units, such as km/m, counts at its true size. The parts whose labels or other
    attributes had to be left behind are added to ``labelled``.
    """
    if type(value) not in BARE:
        if isinstance(value, list | tuple):
            return _stack([numbers_of(part, labelled) for part in value])
        if isinstance(value, LABELLED):
            return _without_labels(value, labelled)
        if scipy.sparse.issparse(value):
            raise MeaningError(f"a sparse {type(value).__name__}")
    array = _as_array(value)
    if array.dtype.kind not in "biufc":
        held = OTHER_KINDS.get(array.dtype.kind)
        raise MeaningError(describe(value) + (f" of {held} ({array.dtype})" if held else ""))
    if not (_is_plain(value) or hasattr(value, "mask") or _unit_of(value) is not None):
        labelled.append(value)
    return array


def _is_plain(value: Any) -> bool:
    """Whether a value is known to be numbers alone, as the tensors of array libraries are."""
    if isinstance(value, np.ndarray):
        return type(value) in (*BARE, np.matrix)
    is_tensor = hasattr(value, "__dlpack__") or hasattr(value, "__dask_graph__")
    return is_tensor or isinstance(value, PLAIN)


def with_attributes(copy: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """A copy of an array, given those of its original's attributes that copying has left out."""
    for name, value in attributes.items():
        vars(copy).setdefault(name, value)
    return copy


def are_misaligned(labelled: list[Any]) -> bool:
    """Whether two axes have the same labels in another order, so that positions pair wrongly."""
    axes: list[Any] = []
    for value in labelled:
        if isinstance(value, pd.Series | pd.DataFrame):
            axes += value.axes
        elif isinstance(value, xr.DataArray):
            axes += [value.dims, *value.indexes.values()]
    return any(
        len(one) == len(other) and list(one) != list(other) and set(one) == set(other)
        for place, one in enumerate(axes)
        for other in axes[:place]
    )


def is_positional(value: Any) -> bool:
    """Whether a result's labels and missing values carry no more information than a plain array.

    This does not apply to arguments, because the function may rely on their methods. For instance,
    pandas and NumPy define the variance differently.
    """
    if isinstance(value, pd.Series):
        return value.index.equals(pd.RangeIndex(len(value))) and not value.hasnans
    return isinstance(value, LABELLED) and not (value.ndim or value.attrs)


def describe(value: Any) -> str:
    return f"the {type(value).__name__} {reprlib.repr(value)}"


def _unit_of(value: Any) -> Any:
    """A value's unit, or None. Astropy calls it ``unit``, and pint and unyt call it ``units``."""
    holders = [value, value.data] if np.ma.isMaskedArray(value) else [value]
    units = [getattr(holder, name, None) for holder in holders for name in ("unit", "units")]
    return next((unit for unit in units if unit is not None), None)


def _without_labels(value: Any, labelled: list[Any]) -> np.ndarray:
    labelled.append(value)
    if isinstance(value, xr.DataArray | xr.Variable):
        return numbers_of(value.data, labelled)
    # A column can have a unit in its type, which the conversion would drop.
    for dtype in value.dtypes if isinstance(value, pd.DataFrame) else [value.dtype]:
        if hasattr(dtype, "units"):
            raise MeaningError(f"a {type(value).__name__} with the unit {dtype.units}")
    return numbers_of(value.to_numpy(), labelled)


def _stack(parts: list[np.ndarray]) -> np.ndarray:
    if len({part.shape for part in parts}) > 1:
        raise MeaningError("a list or tuple whose parts differ in shape")
    return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.array(parts)


def _as_array(value: Any) -> np.ndarray:
    if type(value) in BARE:
        return np.asarray(value)
    if hasattr(value, "__dask_graph__"):  # a lazy array shows a mask only once it is computed
        value = value.compute()
    unit, mask = _unit_of(value), getattr(value, "mask", None)
    if unit is not None and not isinstance(value, pd.Timestamp | pd.Timedelta):
        try:
            value = value.to("")
        except Exception:  # each library has an error of its own
            raise MeaningError(f"a {type(value).__name__} with the unit {unit}") from None
        value = getattr(value, "magnitude", value)
    try:
        array = np.asarray(value)
    except Exception as error:  # a tensor on another device, say
        raise MeaningError(f"{describe(value)} ({error})") from error
    if mask is None or np.asarray(mask).dtype != bool or not np.any(mask):
        return array
    return np.ma.array(array, mask=np.broadcast_to(mask, array.shape))
