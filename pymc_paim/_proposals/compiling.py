"""Compile loops with Numba, cached where possible, so that caching never changes their results."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler import Compiler


class SelfContained(Compiler):
    """Compiles a function that runs its own copies of the functions that it calls.

    Only a model's loop needs it, because PyTensor compiles with ``fastmath``. Numba gives each
    caller such copies, optimised once more, but the linker takes the first that the process saw
    under each name. That is the original in a run that compiles and the copy in a run that loads
    from the cache, and the two round differently. Names from different processes can even clash.
    So the copies are hidden from the linker.

    Numba's public options cost too much. Without ``fastmath`` a sum over data is several times as
    slow. ``forceinline`` misses the operations that are already in PyTensor's cache, and doing
    without that cache can double the time of a model's first run.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        library = self.state.library or self.state.targetctx.codegen().create_library("pymc_paim")
        optimise = getattr(library, "_optimize_final_module", None)
        if optimise is None:  # not public; without it the code is as Numba makes it
            return

        def optimise_and_hide() -> None:
            optimise()
            for function in library._final_module.functions:
                if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                    function.linkage = "internal"

        library.enable_object_caching()
        library._optimize_final_module, self.state.library = optimise_and_hide, library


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
