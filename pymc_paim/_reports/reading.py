"""Find PAIM's statistics and its record of the pools in a result, wherever PyMC has put them."""

import re
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from pymc_paim._compat import get_group
from pymc_paim._engine.warmup.findings import SearchRecord
from pymc_paim._storage.pool_record import COLUMNS, unpack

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
    group, steps = get_group(idata, "sample_stats") or xr.Dataset(), []
    for prefix in _prefixes(group, "whole_model"):
        if missing := [name for name in NAMES if prefix + name not in group]:
            raise ValueError(f"The result's sample_stats lack PAIM's {', '.join(missing)}.")
        marker = group[prefix + "whole_model"]
        if not {"chain", "draw"} <= set(marker.dims) or not marker.size:
            raise ValueError("The result needs chain and draw dimensions, with at least one draw.")
        names = [name for name in NAMES + LATER_NAMES if prefix + name in group]
        values = {name: _by_step(group[prefix + name]) for name in names}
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


def read_groups(result: Any) -> list[xr.Dataset]:
    """The result's ``pool`` group, or one for each chain from its first PAIM step's statistics."""
    if (group := get_group(result, "pool")) is not None:
        return [group]
    if get_group(result, "posterior") is None:
        raise TypeError(
            f"Expected all that the sampler returned, not this {type(result).__name__}."
        )
    stats = get_group(result, "sample_stats") or xr.Dataset()
    if not (prefixes := _prefixes(stats, COLUMNS[0])):
        raise ValueError(
            "The result has no pool group, and no record of the pools in its sample_stats. Pass "
            "what pm.sample(step=PAIM()), pymc_paim.sample() or pymc_paim.paper.run() returned, "
            "the last without to_arviz()."
        )
    try:
        columns = [_by_step(stats[min(prefixes) + column])[:, :, 0] for column in COLUMNS]
        return [unpack(chain) for chain in np.stack(columns, axis=-1)]
    except (KeyError, ValueError) as error:
        raise ValueError(
            "The result's record of the pools is incomplete. pm.sample spreads it over the draws, "
            "so pass the result as it was returned: not sliced, thinned or interrupted. If it is "
            "whole, its draws were too few: take more, or use pymc_paim.sample."
        ) from error


def _prefixes(stats: xr.Dataset, name: str) -> list[str]:
    """The prefixes under which a statistic is stored.

    A Zarr trace gives each step a prefix. Other traces use none, and add a dimension for the steps.
    """
    matches = (re.fullmatch(rf"(sampler_\d+__|){name}", str(key)) for key in stats)
    return [match[1] for match in matches if match]


def _by_step(statistic: xr.DataArray) -> np.ndarray:
    """A statistic's values, with shape ``(chains, draws, steps)``."""
    statistic = statistic if "chain" in statistic.dims else statistic.expand_dims("chain")
    return np.atleast_3d(statistic.transpose("chain", "draw", ...).values)
