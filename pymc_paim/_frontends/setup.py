"""The arguments that tell either front end which model to evaluate, and how."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from pytensor.compile.mode import get_mode

from pymc_paim._engine.adaptation.default import DefaultAdaptation
from pymc_paim._engine.run.settings import Settings
from pymc_paim._target.target import Point, Target


@dataclass(frozen=True)
class ModelSetup:
    """What it takes to make a `Target`."""

    model: Any
    on_error: str
    compile_kwargs: dict[str, Any]
    gradients: bool | None = None

    @classmethod
    def check(
        cls,
        model: Any = None,
        on_error: Any = "raise",
        compile_kwargs: Any = None,
        gradients: Any = None,
    ) -> "ModelSetup":
        if on_error not in ("raise", "reject"):
            raise ValueError(f'on_error must be "raise" or "reject", not {on_error!r}.')
        if gradients is not None and not isinstance(gradients, bool | np.bool_):
            raise TypeError(f"gradients must be None, True or False, not {gradients!r}.")
        if compile_kwargs is not None and not isinstance(compile_kwargs, Mapping):
            raise TypeError(f"compile_kwargs must be a dictionary, not {compile_kwargs!r}.")
        if model is not None and not hasattr(model, "value_vars"):
            raise TypeError(f"model must be a PyMC model, not {model!r}.")
        compile_kwargs = dict(compile_kwargs or {})
        try:
            get_mode(compile_kwargs.get("mode"))
        except Exception as error:  # its type differs between versions of PyTensor
            raise ValueError(f"compile_kwargs has an unusable mode: {error}") from error
        # A nested model knows only its own variables, and would leave out the terms of the rest.
        root = pm.modelcontext(model).root
        return cls(root, on_error, compile_kwargs, None if gradients is None else bool(gradients))

    def target(self, variables: list[Any], point: Point) -> Target:
        reject = self.on_error == "reject"
        return Target(self.model, variables, point, self.compile_kwargs, reject, self.gradients)


def check_gradients(setup: ModelSetup, settings: Settings) -> None:
    """Refuse to insist on a gradient that the rule of adaptation cannot use."""
    if setup.gradients and not isinstance(settings.adaptation, DefaultAdaptation):
        raise ValueError("gradients=True needs the default adaptation: the paper's uses none.")


def make_generator(name: str, seed: Any) -> np.random.Generator:
    """A generator of our own, from the argument called ``name``."""
    try:
        return get_random_generator(seed)
    except (TypeError, ValueError) as error:
        message = f"{name} must be None, a non-negative integer or a Generator, not {seed!r}."
        raise type(error)(message) from error


def initial_point_of(model: Any, given: Any) -> Point:
    """The ``initial_point`` argument, checked, or else the model's own."""
    # A fixed seed, so that a prior-drawn initial value cannot make a seeded run differ.
    own = model.initial_point(random_seed=0) if model.value_vars else {}
    if given is None:
        return own
    if not isinstance(given, Mapping):
        raise TypeError(f"initial_point must be a dictionary, not {given!r}.")
    for name, value in own.items():
        if name not in given or np.shape(given[name]) != value.shape:
            raise ValueError(f"initial_point needs a value of shape {value.shape} for {name!r}.")
        array = np.asarray(given[name])
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise ValueError(f"initial_point needs finite numbers for {name!r}, not {array}.")
    return {name: np.asarray(given[name]) for name in own}
