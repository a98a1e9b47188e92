"""What kind of distribution and transform a model's variables have."""

from typing import Any

import numpy as np
from pymc.distributions.transforms import Ordered


def is_flat(rv: Any) -> bool:
    """Whether a random variable's distribution is Flat or HalfFlat."""
    op = getattr(rv.owner.op, "core_op", rv.owner.op)  # pymc.dims wraps the plain operation
    return getattr(op, "name", None) in ("flat", "half_flat")


def links(transform: Any) -> list[Any]:
    """The parts of a possibly nested chain of transforms, in the order that they are applied."""
    if not hasattr(transform, "transform_list"):
        return [transform]
    return [link for part in transform.transform_list for link in links(part)]


def orderings(transform: Any) -> list[Any]:
    """The ordered transforms in a transform, which may be a chain or None."""
    return [link for link in links(transform) if isinstance(link, Ordered)]


def is_circular(transform: Any) -> bool:
    """Whether a transform is or ends with PyMC's circular one, so that its coordinates repeat."""
    return _name(links(transform)[-1]) == "circular"


def transform_name(model: Any, rv: Any) -> str | None:
    """The name of a variable's transform, or None unless it is one of PyMC's own.

    A user's transform can have any name, so the name does not show what it does.
    """
    return _name(model.rvs_to_transforms[rv])


def _name(transform: Any) -> str | None:
    is_pymcs = type(transform).__module__.startswith("pymc.")
    return getattr(transform, "name", None) if is_pymcs else None


def is_boxed(model: Any, rv: Any) -> bool:
    """Whether a variable's transform is a logit between two bounds."""
    transform, name = model.rvs_to_transforms[rv], transform_name(model, rv)
    if name != "interval":
        return name == "logodds"
    if not hasattr(transform, "args_fn"):  # pymc.dims, whose bounds are constants
        return all(np.isfinite(end.data).all() for end in (transform.lower, transform.upper))
    return all(bound is not None for bound in transform.args_fn(*rv.owner.inputs))
