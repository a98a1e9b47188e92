"""Tell whether a saved run belongs to the model, the data and the settings at hand.

A *fingerprint* holds what can be compared without calling the likelihood. *Probes* are saved points
that are evaluated again, which detects changes that no fingerprint shows, as in a user's own code.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pymc
import pytensor
from pytensor.graph.traversal import ancestors

from pymc_paim._engine.run.settings import Settings
from pymc_paim._engine.tasks import TIMED_OUT, Evaluate, Evaluated
from pymc_paim._storage.digests import data_digest, graph_digest
from pymc_paim._target.target import Target
from pymc_paim._version import __version__

# A log density may differ by this fraction of its size on another machine or library version.
TOLERANCE = 1e-9
# This looser relative tolerance applies if any variable is in single precision.
SINGLE_TOLERANCE = 1e-4
# An added constant can make a relative tolerance huge, so at the best probe it is capped at this.
NOTICEABLE_CHANGE = 1e-3
# That cap is widened by this many rounding errors of the log density, which no machine can avoid.
ROUNDINGS = 1000
# Only this many saved points are evaluated again, because each costs a resumed run a call.
PROBES = 8


def fingerprint(
    target: Target, settings: Settings, on_error: str, others: dict[str, Any]
) -> dict[str, Any]:
    """The run's fingerprint, as JSON. ``others`` are the settings that only `sample` has."""
    model, rule = target.model, settings.adaptation
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    data = {rv.name: ancestors([y]) for rv, y in zip(model.observed_RVs, observed, strict=True)}
    used = set(ancestors([*model.basic_RVs, *model.potentials, *observed]))
    data |= {variable.name: [variable] for variable in model.data_vars if variable in used}
    shapes = zip(target.layout.variables, target.layout.shapes, strict=True)
    fields = asdict(rule)  # type: ignore[call-overload]
    chosen = others | {
        "pool_size": settings.pool_size,
        "transitions": settings.transitions,
        "on_error": on_error,
        "adaptation": type(rule).__name__,
        **{f"adaptation's {name}": np.asarray(value).tolist() for name, value in fields.items()},
    }
    libraries = [f"{module.__name__} {module.__version__}" for module in (pymc, pytensor, np)]
    return {
        "variables": [f"{v.name}: {v.dtype}{list(shape)}" for v, shape in shapes],
        "data": [[name, data_digest(sources)] for name, sources in data.items()],
        "settings": [list(pair) for pair in chosen.items()],
        "versions": ", ".join([f"pymc_paim {__version__}", *libraries]),
        "density": graph_digest(target.terms, model.value_vars),
    }


def difference(saved: dict[str, Any], present: dict[str, Any]) -> str | None:
    """How two fingerprints differ, if they do."""
    if saved["variables"] != present["variables"]:
        was, now = (", ".join(one["variables"]) for one in (saved, present))
        return f"the model has changed (its variables were {was}, and are now {now})"
    old, new = dict(saved["data"]), dict(present["data"])
    if names := [name for name in old | new if old.get(name) != new.get(name)]:
        return f"the data have changed ({', '.join(names)})"
    old, new = dict(saved["settings"]), dict(present["settings"])
    # A raised error ended the run without changing its draws, so it may resume with "reject".
    if new["on_error"] == "reject":
        del old["on_error"]
    # Settings that a later release adds are not in an older file.
    for name in old:
        if old[name] != new.get(name):
            values = f" was {old[name]}, and is now {new.get(name)}"
            return f"the settings have changed ({name}{'' if name == 'random_seed' else values})"
    # Other versions may build or digest the same graph differently, so only the probes can tell.
    comparable = saved["versions"] == present["versions"] and "density" in saved
    if comparable and saved["density"] != present["density"]:
        return "the model has changed (a prior, a formula, or a constant or data within one)"
    return None


def choose_probes(known: Evaluated | None, new: Evaluated) -> Evaluated:
    """Choose the first few points of positive density, and the few of highest density.

    The first lie far apart. At the highest, a small change is not hidden by a huge log density.
    """
    new = new[new.log_density > -np.inf]
    every = new if known is None else Evaluated.join([known, new])
    # Pools can share their initial point, and a repeated probe would add nothing.
    rising = np.unique(every.log_density, return_index=True)[1]
    first = np.sort(rising)[: PROBES // 2]
    return every[np.append(first, rising[~np.isin(rising, first)][-PROBES // 2 :])]


def probe(probes: Evaluated, target: Target, evaluate: Evaluate) -> str | None:
    """Evaluate saved points again, and say how the model has changed, if it has."""
    single = any(variable.dtype == "float32" for variable in target.layout.variables)
    tolerance = SINGLE_TOLERANCE if single else TOLERANCE
    now = evaluate(probes.points.copy())
    # Only the sum is compared, because what counts as prior depends on what PyMC can draw from.
    saved, rounding = probes.log_density, np.finfo("f4" if single else "f8").eps
    most = NOTICEABLE_CHANGE + tolerance * (saved.max(initial=-np.inf) - saved)
    most += ROUNDINGS * rounding * np.abs(saved)
    same = np.abs(now.log_density - saved) <= np.minimum(tolerance * (1 + np.abs(saved)), most)
    late = now.status == TIMED_OUT  # a timeout does not show that the model has changed
    if late.any() and late.all():
        return "the likelihood now runs past the timeout at every saved point"
    same |= late
    if same.all():
        return None
    row = int(np.argmin(same))
    # If a second evaluation differs too, the likelihood is noisy and the mismatch proves nothing.
    if (evaluate(probes.points.copy()).log_density != now.log_density).any():
        return None
    return (
        f"the model has changed (its log density at {target.describe(probes.points[row])} was "
        f"{probes.log_density[row]:.12g}, and is now {now.log_density[row]:.12g})"
    )
