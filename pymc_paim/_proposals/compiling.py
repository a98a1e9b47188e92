"""Compile loops with Numba, cached where possible, so that caching never changes their results."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit`` with these options, cached on disk wherever a folder can be written.

    Do not pass ``fastmath``. Without it every copy of a function rounds alike, so a result depends
    neither on the cache nor on a point's place in its batch.

    Numba renews a cached function only when its own file changes, so after editing a function that
    is called from another file, touch that file too.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the install nor the home folder can be written
            return numba.njit(**options)(function)

    return decorate
