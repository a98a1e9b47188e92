"""Whether a model's density, as PyMC states it, has all its normalising constants."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors

from pymc_paim._compat import LKJ_IS_NORMALISED
from pymc_paim._target.calls import find_calls
from pymc_paim._target.kinds import orderings
from pymc_paim._target.layout import as_tensor, is_integer

# These are known by the names of their classes, of which several are private.
WITHOUT_CONSTANT = {"FlatRV", "HalfFlatRV", "CARRV", "ICARRV", "SimulatorRV"}
if not LKJ_IS_NORMALISED:
    WITHOUT_CONSTANT |= {"LKJCorrRV", "_LKJCholeskyCovRV"}
# These put mass on single points, which no continuous proposal hits.
WITH_POINT_MASSES = {"CensoredRV", "DiracDeltaRV", "_HurdleRV"}
# This many prior draws almost surely reveal a transform that cuts off 2% of the mass.
DRAWS = 300
# A draw must survive a transform and its inverse to this relative error, which allows for float32.
ROUND_TRIP_TOLERANCE = 1e-4


def is_normalised(model: Any) -> bool:
    """False if a distribution or a transform is known to gain or lose mass."""
    if not WITHOUT_CONSTANT.isdisjoint(_class_names(model.basic_RVs, [])):
        return False
    for rv in model.free_RVs:
        others = [other for other in model.basic_RVs if other is not rv]
        if not is_integer(rv) and not WITH_POINT_MASSES.isdisjoint(_class_names([rv], others)):
            return False
    return not any(_cuts_support(model, rv) for rv in model.free_RVs)


def _class_names(outputs: Sequence[Any], ends: Sequence[Any]) -> Iterator[str]:
    """The class names of a graph's operations, with their base classes and their inner graphs."""
    for variable in ancestors(outputs, blockers=ends):
        if variable.owner and variable not in ends:
            op = getattr(variable.owner.op, "core_op", variable.owner.op)  # as in pymc.dims
            yield from (kind.__name__ for kind in type(op).__mro__)
            yield from _class_names(getattr(getattr(op, "fgraph", None), "outputs", []), [])


def _cuts_support(model: Any, rv: Any) -> bool:
    """Whether a transform of the user's choice cannot reach some draws of its variable."""
    transform = model.rvs_to_transforms[rv]
    if transform is None or _kind(transform) == _kind(_default_transform(rv.owner.op, rv)):
        return False
    # An ordering cuts off mass. Assume the same if the test would call the user's own, slow code.
    if orderings(transform) or find_calls(rv.owner.inputs, set(model.basic_RVs), lazy=True):
        return True
    with (
        warnings.catch_warnings(action="ignore"),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        try:
            again = transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
            # Drawing reseeds the generators, so use fresh ones and leave the model's unchanged.
            fresh = {
                old: pytensor.shared(np.random.default_rng(0))
                for old in pm.pytensorf.find_rng_nodes([again])
            }
            pair = pytensor.graph.clone_replace([as_tensor(rv), as_tensor(again)], fresh)
            before, after = pm.draw(pair, DRAWS, random_seed=0)
        except Exception:  # without a random method nothing can be tested, so trust the density
            return False
    scale = np.median(np.abs(before))
    is_close = np.isclose(after, before, ROUND_TRIP_TOLERANCE, ROUND_TRIP_TOLERANCE * scale)
    return not is_close[np.isfinite(before)].all()


def _kind(transform: Any) -> tuple[type, Any]:
    """A key to compare transforms by. Interval ones are told apart by the code for their bounds."""
    return type(transform), getattr(getattr(transform, "args_fn", None), "__code__", None)
