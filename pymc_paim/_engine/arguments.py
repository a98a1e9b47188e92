"""Check the arguments that must be whole numbers."""

from numbers import Integral
from typing import Any


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """The argument called ``name`` as an integer, or an error that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def optional_number(name: str, value: Any, least: int = 1) -> int | None:
    """`whole_number`, for an argument that may be None."""
    return None if value is None else whole_number(name, value, least)
