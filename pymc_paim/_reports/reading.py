"""Find PAIM's statistics in a result, wherever PyMC has put them."""

import re
from dataclasses import fields
from typing import Any

import numpy as np

from pymc_paim._compat import get_group
from pymc_paim._engine.warmup.search.findings import SearchRecord

NAMES = (
    "logp_calls",
    "failed_calls",
    "independent_acceptance",
    "moved",
    "log_weight",
    "candidates",
    "warmup_settled",
    "whole_model",
    "normalised",
)
# Older results lack these.
LATER_NAMES = (
    "screen_error",
    "walkers",
    "walker",
    "trajectories",
    "divergent_trajectories",
    *(f"search_{field.name}" for field in fields(SearchRecord)),
)


def read_statistics(idata: Any) -> list[dict[str, np.ndarray]]:
    """For each PAIM step in the run, its statistics as arrays of shape ``(chains, draws)``."""
    group = get_group(idata, "sample_stats")
    steps = []
    for key in [] if group is None else group.data_vars:
        # A Zarr trace gives each step's statistics a prefix. Other traces add a dimension.
        match = re.fullmatch(r"(sampler_\d+__)?whole_model", str(key))
        if match is None or group is None:
            continue
        missing = [name for name in NAMES if (match[1] or "") + name not in group]
        if missing:
            raise ValueError(f"The result's sample_stats lack PAIM's {', '.join(missing)}.")
        names = [*NAMES, *(name for name in LATER_NAMES if (match[1] or "") + name in group)]
        arrays = {name: group[(match[1] or "") + name] for name in names}
        if not {"chain", "draw"} <= set(group[key].dims) or not group[key].size:
            raise ValueError("The result needs chain and draw dimensions, with at least one draw.")
        values = {
            name: np.atleast_3d(a.transpose("chain", "draw", ...).values)
            for name, a in arrays.items()
        }
        # Chains of an older result that are joined to newer ones have NaN for them.
        values |= {name: np.nan_to_num(values[name]) for name in LATER_NAMES if name in values}
        for step in range(values["moved"].shape[2]):
            steps.append({name: array[:, :, step] for name, array in values.items()})
    if not steps:
        raise ValueError(
            "This is not a result of PAIM: it has none of PAIM's sample_stats. Pass what "
            "pm.sample(step=PAIM()) or pymc_paim.sample() returned."
        )
    return steps
