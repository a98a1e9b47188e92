"""Keep the search for modes away from log densities that are only rounding error."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar.math import GammaLn

# At this argument a log gamma function is rounded to 0.004, and the error grows in proportion.
LARGEST_ARGUMENT = 1e12


def guard_rounding(terms: list[Any], variables: Sequence[Any]) -> list[Any]:
    """The terms, with NaN for each log gamma function of ``variables`` whose argument is too large.

    Densities such as the beta-binomial take differences of these. Far out the differences are huge
    and of either sign, and the optimiser would take the positive ones for the highest modes.
    """
    guarded, free = {}, set(variables)
    for result in ancestors(terms):
        if result.owner and isinstance(getattr(result.owner.op, "scalar_op", None), GammaLn):
            [argument] = result.owner.inputs
            if isinstance(result, pt.TensorVariable) and free & set(ancestors([argument])):
                undefined = pt.constant(np.nan, dtype=result.dtype)
                guarded[result] = pt.switch(argument > LARGEST_ARGUMENT, undefined, result)
    return clone_replace(terms, guarded) if guarded else terms
