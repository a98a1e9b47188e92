"""Build what ``pm.sample`` would return, from whole arrays of draws."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pymc_paim._compat import build_result, to_dataset
from pymc_paim._engine.run.run import Run
from pymc_paim._frontends.pool_group import pool_group
from pymc_paim._frontends.posterior import Posterior
from pymc_paim._frontends.statistics import DTYPES, TOTALS, search_statistics, statistics
from pymc_paim._target.errors import own_text
from pymc_paim._target.target import Target
from pymc_paim._workers import interrupts

Value = TypeVar("Value")


def attempt(
    loss: str, work: Callable[[], Value], messages: list[str], slow: bool = False
) -> Value | None:
    """Run ``work``. If it fails, add a message that starts with ``loss``, and return None.

    This keeps a failure after sampling from losing the draws. At that stage Ctrl-C interrupts only
    work that is marked as ``slow``.
    """
    try:
        with interrupts.delivered() if slow else nullcontext():
            return work()
    except KeyboardInterrupt:
        messages.append(f"{loss}, because of an interrupt.")
    except (Exception, SystemExit) as error:
        messages.append(f"{loss}, because of this {type(error).__name__}: {own_text(error)}")
    return None


def assemble(
    run: Run, length: int, target: Target, posterior: Posterior, attrs: dict[str, Any]
) -> tuple[Any, list[str]]:
    """The result that holds each chain's first ``length`` draws, and messages on what it lacks.

    It empties the run's draws, so that a long run is not held in memory twice.
    """
    model, points, messages = target.model, run.points(length), list[str]()
    groups = {"posterior": _posterior(points, target, posterior, messages)}
    makers: dict[str, Callable[[], xr.Dataset]] = {
        "sample_stats": lambda: _statistics_group(_take_statistics(run, length, target)),
        "pool": lambda: pool_group(run, target, points),
        "observed_data": lambda: _labelled(find_observations(model), False, model, messages),
        "constant_data": lambda: _labelled(find_constants(model), False, model, messages),
    }
    for name, make in makers.items():
        group = attempt(f"The result has no {name} group", make, messages)
        if group is not None and group.variables:
            groups[name] = group
    for name in groups.keys() & {"posterior", "sample_stats"}:
        groups[name].attrs.update(attrs)
    return build_result(groups), messages


def _posterior(
    points: np.ndarray, target: Target, posterior: Posterior, messages: list[str]
) -> xr.Dataset:
    """The posterior group for ``(chains, draws, d)`` points, with as many variables as possible.

    If the deterministics fail it has the free variables, and failing those the transformed points.
    """
    values = (
        attempt("The deterministics are left out", partial(posterior, points), messages, slow=True)
        or attempt("The draws are left transformed", partial(posterior.free, points), messages)
        or target.layout.unflatten(points)
    )
    return _labelled(values, True, target.model, messages)


def _labelled(
    values: dict[str, Any], per_draw: bool, model: Any, messages: list[str]
) -> xr.Dataset:
    """The arrays as a dataset with the model's dims and coords, wherever those fit them."""
    # xarray would take a variable that is named after an axis for the labels of that axis.
    axes = {"chain", "draw"} if per_draw else set()
    axes |= {f"{name}_dim_{axis}" for name in values for axis in range(np.ndim(values[name]))}
    for name in sorted(axes & values.keys()):
        free = f"{name}_"
        while free in values:
            free += "_"
        messages.append(f"{name} is stored as {free}, because an axis has its name.")
        values[free] = values.pop(name)

    def label(names: list[str]) -> xr.Dataset:
        coords: dict[str, Any] = {}
        dims: dict[str, Any] = {}
        if names:
            coords, dims = coords_and_dims_for_inferencedata(model)
        dims = {name: dims[name] for name in names if name in dims}
        coords = {axis: coords[axis] for used in dims.values() for axis in used if axis in coords}
        dataset = to_dataset(values, per_draw=per_draw, coords=coords, dims=dims)
        build_result({"posterior": dataset})  # raises if the container refuses one of the names
        return dataset

    if not values:
        return xr.Dataset()
    if (dataset := attempt("", partial(label, list(values)), [])) is not None:
        return dataset
    fitting: list[str] = []
    for name in values:
        loss = f"{name} is stored without its dims"
        if attempt(loss, partial(label, [*fitting, name]), messages) is not None:
            fitting.append(name)
    return label(fitting)


def _statistics_group(table: dict[str, np.ndarray]) -> xr.Dataset:
    """Label all statistics like ``lp``, since ArviZ would build a large draw index for each."""
    group = to_dataset({"lp": table["lp"]}, per_draw=True)
    return group.assign({name: (group["lp"].dims, values) for name, values in table.items()})


def _take_statistics(run: Run, length: int, target: Target) -> dict[str, np.ndarray]:
    count = len(run.chains)
    table: dict[str, Any] = {name: np.empty((count, length), kind) for name, kind in DTYPES.items()}
    for index, (chain, blocks) in enumerate(zip(run.chains, run.draws, strict=True)):
        start = 0
        while blocks:
            block = blocks.pop(0)[: length - start]
            for name, values in statistics(block, chain, run, target).items():
                table[name][index, start : start + len(block)] = values
            start += len(block)
    # Calls made for all chains are shared out, so that the chains' counts add up to the cost.
    for name, kind in TOTALS.items():
        own = [getattr(warmup.total, kind) for warmup in run.warmups]
        common = getattr(run.merging, kind) + sum(own) * (len(own) != count)
        table[name][:, 0] += (common + np.arange(count)) // count
        table[name][:, 0] += own if len(own) == count else 0
        np.cumsum(table[name], axis=1, out=table[name])
    return table | search_statistics(run, length)
