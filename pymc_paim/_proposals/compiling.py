"""Compile loops with Numba, cached where possible, so that caching never changes their results.

There is no ``fastmath``. Without it every copy of a function rounds alike, so a result depends
neither on the cache nor on a point's place in its batch.

Numba renews a cached function only when its own file changes, so after editing a function that is
called from another file, touch that file too.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call, and cache it wherever a folder can be written."""
    # A division by zero gives infinity or NaN, as in NumPy, and needs no check inside a loop.
    options: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the home folder can be written
        return numba.njit(**options)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function only as a part of kernels, which is quicker. Python calls it as it is."""
    return register_jitable(error_model="numpy")(function)
