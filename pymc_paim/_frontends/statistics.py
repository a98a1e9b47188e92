"""The statistics that both front ends record with each draw."""

from dataclasses import fields

import numpy as np

from pymc_paim._engine.kernel.chain import Chain, Draws
from pymc_paim._engine.kernel.local_chain import LocalChain
from pymc_paim._engine.run.run import Run
from pymc_paim._engine.warmup.findings import SearchRecord
from pymc_paim._target.target import Target

DTYPES: dict[str, type] = {
    "lp": np.float64,
    "logp_calls": np.int64,
    "failed_calls": np.int64,
    "gradient_calls": np.int64,
    "acceptance_rate": np.float64,
    "independent_acceptance": np.float64,
    "moved": np.bool_,
    "active_members": np.int64,
    "log_weight": np.float64,
    "screen_error": np.float32,
    "candidates": np.int64,
    "walkers": np.int16,
    "walker": np.int16,
    "trajectories": np.int16,
    "divergent_trajectories": np.int16,
    "warmup_settled": np.bool_,
    "whole_model": np.bool_,
    "normalised": np.bool_,
}
# The statistics that are running totals, and the count of a `Tally` that each follows.
TOTALS = {"logp_calls": "calls", "failed_calls": "failures", "gradient_calls": "gradients"}
# These record each pool's search for modes. A pool that made no search reports the defaults.
SEARCH_DTYPES: dict[str, type] = {
    f"search_{field.name}": {bool: np.bool_, int: np.int32, float: np.float32}[type(field.default)]
    for field in fields(SearchRecord)
}


def statistics(
    draws: Draws, chain: Chain | LocalChain, run: Run, target: Target
) -> dict[str, np.ndarray]:
    """An array of shape ``(n,)`` for each of `DTYPES`. The counts of calls are not yet summed."""
    moves = draws.independent_moves + draws.local_moves
    values = {
        "lp": draws.log_density,
        "logp_calls": draws.calls,
        "failed_calls": draws.failures,
        "gradient_calls": draws.gradients,
        "acceptance_rate": moves / draws.transitions,
        "independent_acceptance": draws.independent_moves / chain.plan.independent,
        "moved": moves > 0,
        "active_members": chain.pool.active.sum(),
        "log_weight": draws.log_weight,
        "screen_error": chain.pool.screen.survival_error if chain.pool.screen else 0,
        "candidates": chain.plan.independent,
        "walkers": len(chain.ensemble) if isinstance(chain, LocalChain) else 0,
        "walker": draws.walker,
        "trajectories": draws.trajectories,
        "divergent_trajectories": draws.divergences,
        "warmup_settled": all(outcome.settled for outcome in run.outcomes),
        "whole_model": target.is_whole,
        "normalised": target.is_normalised,
    }
    return {name: np.full(len(draws), values[name], dtype) for name, dtype in DTYPES.items()}


def search_statistics(run: Run, length: int) -> dict[str, np.ndarray]:
    """A view of shape ``(chains, length)`` for each of `SEARCH_DTYPES`. They take no memory."""
    records = [warmup.search or SearchRecord() for warmup in run.warmups]
    columns: dict[str, np.ndarray] = {}
    for field, (name, dtype) in zip(fields(SearchRecord), SEARCH_DTYPES.items(), strict=True):
        values = np.array([[getattr(record, field.name)] for record in records])
        columns[name] = np.broadcast_to(values.astype(dtype), (len(run.draws), length))
    return columns


def idle_statistics(run: Run, target: Target, pending: int) -> dict[str, np.ndarray]:
    """The statistics of a tuning draw that did not move the chain.

    ``pending`` is the number of calls that the run's tally does not include yet.
    """
    history, tally = run.warmups[0].history, run.tally
    values = {
        "lp": np.nan,
        "log_weight": np.nan,
        "logp_calls": tally.calls + pending,
        "failed_calls": tally.failures,
        "gradient_calls": tally.gradients,
        "acceptance_rate": np.nan_to_num(history[-1].acceptance) if history else 0,
        "active_members": np.count_nonzero(history[-1].shares[1:]) if history else 0,
        "whole_model": target.is_whole,
        "normalised": target.is_normalised,
    }
    dtypes = DTYPES | SEARCH_DTYPES
    return {name: np.full(1, values.get(name, 0), dtype) for name, dtype in dtypes.items()}
