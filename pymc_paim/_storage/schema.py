"""The engine's state as nested lists and dictionaries of arrays and scalars, and back.

Checkpoints hold these names and the classes' fields, and every later release must read them.
Before changing either, see "Changing what is stored" in docs/checkpoint-format.md.
"""

import math
from dataclasses import fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from pymc_paim._engine import pool, tasks
from pymc_paim._engine.kernel import batch, chain, local_chain, outcome, plan
from pymc_paim._engine.kernel.local import ensemble, kernel, symmetry
from pymc_paim._engine.run import follow, replay, run, stepped
from pymc_paim._engine.warmup import findings, state
from pymc_paim._engine.warmup.archive import Archive
from pymc_paim._proposals import frame, mixture
from pymc_paim._proposals.stored import STORED as SHAPE_TYPES

# A stored name stays when its class is renamed or moved, and is never given to another.
RUN_TYPES: dict[str, type] = {
    "Run": run.Run,
    "Journal": replay.Journal,
    "Answer": replay.Answer,
    "Warmup": state.Warmup,
    "Outcome": outcome.Outcome,
    "Batch": batch.Batch,
    "Snapshot": pool.Snapshot,
    "Chain": chain.Chain,
    "Plan": plan.Plan,
    "Draws": chain.Draws,
    "Pool": pool.Pool,
    "Mixture": mixture.Mixture,
    "Evaluated": tasks.Evaluated,
    "Tally": tasks.Tally,
    "SearchRecord": findings.SearchRecord,
    "LocalMoves": outcome.LocalMoves,
    "LocalChain": local_chain.LocalChain,
    "Kernel": kernel.Kernel,
    "Flows": kernel.Flows,
    "Frame": frame.Frame,
    "LocalEnsemble": ensemble.Ensemble,
    "Symmetry": symmetry.Symmetry,
}
# In the step method's ``sampling_state``, and never in a checkpoint.
STEP_TYPES: dict[str, type] = {
    "step.Standing": stepped.SteppedRun,
    "step.Follower": follow.Follower,
}

_CLASSES = RUN_TYPES | SHAPE_TYPES | STEP_TYPES
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def to_stored(value: Any) -> Any:
    """Describe a value so that, arrays aside, it can be written as strict JSON."""
    # Mixture components can share transport maps, and pools can share components. Each such object
    # is stored once, so that it is still shared when it is read back.
    positions: dict[int, int] = {}

    def describe(value: Any) -> Any:
        if id(value) in positions:
            return {"type": "repeat", "position": positions[id(value)]}
        if name := _NAMES.get(type(value)):
            entries = {field.name: describe(getattr(value, field.name)) for field in fields(value)}
            if name in SHAPE_TYPES:
                positions[id(value)] = len(positions)
            return {"type": name, **entries}
        if isinstance(value, Archive):
            return {"type": "Archive", "known": describe(value.stored())}
        if isinstance(value, np.random.Generator):
            return {"type": "Generator", "state": value.bit_generator.state}
        if isinstance(value, list | tuple):
            return [describe(item) for item in value]
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if value is None or isinstance(value, bool | int | float | str | np.ndarray):
            return value
        raise TypeError(
            f"{type(value).__name__} is not a type that can be stored. Such types are listed in "
            "_storage/schema.py and, for the parts of a proposal, in _proposals/stored.py."
        )

    return describe(value)


def from_stored(stored: Any, expected: Any = Any) -> Any:
    """Undo `to_stored`. A tuple comes back as a list.

    Raises TypeError if the value is not of the ``expected`` type, or a field not of its annotation.
    """
    shapes: list[Any] = []

    def build(stored: Any) -> Any:
        if isinstance(stored, list):
            return [build(item) for item in stored]
        if not isinstance(stored, dict):
            return stored
        name = stored["type"]
        if name == "repeat":
            return shapes[stored["position"]]
        if name == "float":
            return float(stored["text"])
        if name == "Generator":
            bits = np.random.PCG64(0)  # by name, because NumPy may change its default
            bits.state = stored["state"]
            return np.random.Generator(bits)
        entries = {key: build(item) for key, item in stored.items() if key != "type"}
        kind = Archive if name == "Archive" else _CLASSES[name]
        for key, item in entries.items():
            if not _conforms(item, _annotations(name)[key]):
                raise TypeError(f"A stored {name} has a {type(item).__name__} as its {key}.")
        value = kind(**entries)
        if name in SHAPE_TYPES:
            shapes.append(value)
        return value

    if not _conforms(value := build(stored), expected):
        raise TypeError(f"A stored {type(value).__name__} stands in the place of {expected}.")
    return value


@cache
def _annotations(name: str) -> dict[str, Any]:
    return get_type_hints(Archive.__init__ if name == "Archive" else _CLASSES[name])


def _conforms(value: Any, annotation: Any) -> bool:
    """Whether a restored value matches an annotation. Annotations not handled here match all."""
    origin, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (Union, UnionType):
        return any(_conforms(value, option) for option in arguments)
    if origin is list:
        return isinstance(value, list) and all(_conforms(item, *arguments) for item in value)
    # Arithmetic mixes bools, integers, floats and 0-d arrays, so any of them may stand for another.
    if origin in (bool, int, float, np.ndarray):
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "biuf" and (origin is np.ndarray or value.ndim == 0)
        return isinstance(value, int | float)
    if origin in (str, NoneType, np.random.Generator) or _is_stored_class(origin):
        return isinstance(value, origin)
    return True


@cache
def _is_stored_class(kind: Any) -> bool:
    return any(kind in stored.__mro__ for stored in [Archive, *_NAMES])
