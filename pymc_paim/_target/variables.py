"""Which variables PAIM takes, and which models it refuses."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.util import get_value_vars_from_user_vars
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_paim._target.kinds import is_circular, links
from pymc_paim._target.layout import is_integer

# Proposals hold d by d matrices, which beyond this dimension cost more than the likelihood calls.
MOST_DIMENSIONS = 1000
# Unless asked, PAIM leaves the integer variables to PyMC when they hold more values than this.
MOST_INTEGERS = 10
# At this transformed value, an interval transform has reached its bound to within rounding.
FAR_OUT = 50.0


def choose_variables(model: Any, named: Any, point: Mapping[str, np.ndarray]) -> list[Any]:
    """The value variables to sample, in the model's order. ``named`` is the user's ``vars``."""
    if not model.value_vars:
        raise ValueError("The model has no free variables to sample.")
    _refuse_minibatches(model)
    sizes = {variable: np.size(point[variable.name]) for variable in model.value_vars}
    if named is None:
        integers = sum(size for variable, size in sizes.items() if is_integer(variable))
        chosen = [v for v in sizes if integers <= MOST_INTEGERS or not is_integer(v)]
        if not chosen:
            raise ValueError(
                f"The model has only integer variables, with {integers} values in all. PAIM takes "
                f"more than {MOST_INTEGERS} only if you name them in vars."
            )
    else:
        named = list(named) if isinstance(named, list | tuple) else [named]
        if not named or not all(isinstance(variable, Variable) for variable in named):
            raise TypeError(f"vars must be one or more of the model's variables, not {named!r}.")
        wanted = get_value_vars_from_user_vars(named, model)
        chosen = [variable for variable in sizes if variable in wanted]
    for variable in chosen:
        _refuse_chained_circular(model, model.values_to_rvs[variable])
    dimension = sum(sizes[variable] for variable in chosen)
    if dimension == 0:
        raise ValueError("The variables to sample are all empty.")
    if dimension > MOST_DIMENSIONS:
        raise ValueError(
            f"PAIM handles at most {MOST_DIMENSIONS:,} dimensions, and was given {dimension:,}. "
            "Use NUTS, or give PAIM only the variables that NUTS cannot handle: PAIM([...])."
        )
    return chosen


def _refuse_chained_circular(model: Any, rv: Any) -> None:
    """Refuse chained circular transforms that reach some angles more than once, or never."""
    for link, following in pairwise(links(model.rvs_to_transforms[rv])):
        if is_circular(following) and not is_circular(link):
            raise ValueError(
                f"PAIM cannot sample {rv.name}: PyMC applies its circular transform on top of "
                "another, which cuts off the ends of its range. Pass the circular one as "
                "default_transform= instead of transform=."
            )
        if is_circular(link) and not _spans_one_turn(following, rv):
            raise ValueError(
                f"PAIM cannot sample {rv.name}: its circular transform is chained with another "
                "that reaches each angle more than once, so its mass would be counted again and "
                "again. Pass default_transform=None to use the other transform alone, or drop it."
            )


def _spans_one_turn(transform: Any, rv: Any) -> bool:
    """Whether a transform's values are known to lie within 2 pi of one another."""
    try:
        low, high = (
            transform.backward(pt.full(rv.shape, end), *rv.owner.inputs).eval(mode="FAST_COMPILE")
            for end in (-FAR_OUT, FAR_OUT)
        )
    except Exception:  # a user's transform may need values that only a point can give
        return False
    span = np.abs(high - low).max()
    return bool(span < 2 * np.pi or np.isclose(span, 2 * np.pi))


def _refuse_minibatches(model: Any) -> None:
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    for variable in ancestors([*model.basic_RVs, *model.potentials, *data]):
        if variable.owner and isinstance(variable.owner.op, MinibatchOp | MinibatchRandomVariable):
            raise ValueError(
                "PAIM cannot sample a model with pm.Minibatch or total_size: a minibatch gives a "
                "biased estimate of the likelihood, so the draws would be wrong. Use all the data."
            )
