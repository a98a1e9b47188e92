"""A model with its known answer, and the files of data that some models need."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

Truth = dict[str, dict[str, Any]]


@dataclass
class Case:
    model: pm.Model
    truth: Truth  # variable name -> {"mean": ..., "sd": ...}, flattened
    log_evidence: float | None = None
    evidence_tolerance: float = 0.1
    # variable name -> {"cuts": ..., "below": ...}: for each element, values and the mass up to each
    quantiles: Truth | None = None
    # The model's own, without PyTensor. It takes the free variables' values, in their order.
    log_likelihood: Callable[[np.ndarray], float] | None = None


def shares(weights: object) -> dict[str, Any]:
    """Moments of the indicators of regions that hold the given probability masses."""
    w = np.asarray(weights, float)
    return {"mean": w, "sd": np.sqrt(w * (1 - w))}


def moments(values: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    mean = np.sum(weights * values)
    return {"mean": mean, "sd": np.sqrt(np.sum(weights * (values - mean) ** 2))}


def find(folder: Path, name: str) -> Path:
    """The file of this name, at any depth of the user's folder."""
    if found := sorted(folder.rglob(name)):
        return found[0]
    raise FileNotFoundError(f"{folder} has no {name}. docs/benchmarks.md says where it is from.")


def read_quantiles(folder: Path, name: str) -> Truth:
    """Read a case's reference quantiles from the user's folder."""
    return json.loads(find(folder, f"{name}.json").read_text())["variables"]
