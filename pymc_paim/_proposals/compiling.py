"""Compile loops with Numba, cached where possible, so that caching never changes their results."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler import Compiler


class SelfContained(Compiler):
    """Compiles a function that runs its own copies of the functions that it calls.

    Numba gives each caller such copies, optimised once more, but the linker takes the first that
    the process saw under each name. That is the original in a run that compiles and the copy in a
    run that loads from the cache, and with ``fastmath`` the two round differently. Names from
    different processes can even clash. So the copies are hidden from the linker.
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

    Numba renews a cached function only when its own file changes, so after editing a function that
    is called from another file, touch that file too.
    """
    options["pipeline_class"] = SelfContained

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the install nor the home folder can be written
            return numba.njit(**options)(function)

    return decorate
