"""Convert the streams of a checkpoint of version 1 to those of the present version.

A *stream* is a named sequence of records. The conversion works on stored values and builds no
class, because the classes of version 1 may no longer exist.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_paim._storage.schema import to_stored

COLUMNS = "points", "log_prior", "log_likelihood", "status"
# Old checkpoints give this status to a likelihood call that returned NaN.
NOT_A_NUMBER = 2
# Old checkpoints give this status to a likelihood call that raised an exception.
RAISED = 3
NO_CALLS = {"type": "Tally"}


def upgrade(streams: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """From the values of each stream in version 1 to those that replace them."""
    identity, (ensemble, *loose) = streams["run"][0], streams["chains"]
    # The cap on calls is no longer a setting but part of the run's state, because it can be raised.
    settings = identity["fingerprint"]["settings"]
    settings[:] = [pair for pair in settings if pair[0] != "max_calls"]
    new = streams | {
        "chains": [ensemble | {"type": "Run", "journals": []}],
        "loose chains": [None, *loose],
    }
    for lane in range(sum(name.startswith("pool ") for name in streams)):
        warmup, *loose = streams[f"pool {lane}"]
        warmup, journal, loose = upgrade_warmup(warmup, loose)
        new[f"pool {lane}"], new[f"journal {lane}"] = [warmup], [journal]
        new[f"loose {lane}"] = [None, *loose]
    return {name: upgrade_mixtures(values) for name, values in new.items()}


def upgrade_warmup(warmup: dict[str, Any], loose: list[Any]) -> tuple[Any, Any, list[Any]]:
    """Convert a warm-up. Returns it, its journal, and the ``loose`` values that it still needs.

    Loose values are the evaluations of a batch that was unfinished when the file was saved.
    """
    state = warmup.pop("state")
    if warmup["outcome"] is not None:
        return warmup | _restart_fields(warmup["outcome"]), None, loose
    if state or loose:
        warmup = _continued_warmup(warmup, state or {}, loose)
    return warmup, {"type": "Journal", "start": warmup, "answers": []}, []


def _continued_warmup(
    warmup: dict[str, Any], state: dict[str, Any], loose: list[Any]
) -> dict[str, Any]:
    """A new warm-up that continues from the points and the pool in an unfinished ``state``."""
    spent = dict(warmup["tally"])
    for part in loose:
        spent["calls"] += int(np.count_nonzero(part["status"]))
        for name, status in ("not_a_number", NOT_A_NUMBER), ("raised", RAISED):
            failed = part["points"][part["status"] == status]
            spent[name] += len(failed)
            if len(failed) and spent["example"] is None:
                spent["example"] = failed[0]
    pool: dict[str, Any] | None
    if state.get("type") == "paper.Chains":
        pool = _paper_pool(state["proposals"])
    else:
        pool = state.get("settling") and state["settling"]["pool"]
    budget = warmup["budget"] and max(0, warmup["budget"] - spent["calls"])
    archive = _archive([*_find_evaluated(state), *loose])
    changes = {"budget": budget, "tally": NO_CALLS, "earlier": spent}
    return warmup | changes | {"archive": archive, "pool": pool}


def _restart_fields(outcome: dict[str, Any]) -> dict[str, Any]:
    """The points and the pool from which an unsettled warm-up continues if its cap is raised."""
    if outcome["settled"]:
        return {}
    return {"archive": _archive(list(_find_evaluated(outcome))), "pool": outcome["pool"]}


def _paper_pool(proposals: dict[str, Any]) -> dict[str, Any]:
    halves = 0.5 * proposals["active"] / proposals["active"].sum()

    def mixture(shares: np.ndarray, part: int) -> dict[str, Any]:
        arrays = {name: proposals[name][: len(shares), part] for name in ("means", "factors")}
        return {"type": "Mixture", "shares": shares, "dofs": np.full(len(shares), np.inf), **arrays}

    shared = mixture(np.array([0.5]) if proposals["adapted"] else halves, 0)
    return {"type": "Pool", "members": mixture(halves, 1), "shared": shared}


def _find_evaluated(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict) and value.get("type") == "Evaluated":
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _find_evaluated(item)


def _archive(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """An archive with each point once, since version 1's stages stored copies of the same ones."""
    columns = {name: np.concatenate([part[name] for part in parts]) for name in COLUMNS}
    rows = np.sort(np.unique(columns["points"], axis=0, return_index=True)[1])
    known = {"type": "Evaluated", **{name: column[rows] for name, column in columns.items()}}
    return {"type": "Archive", "known": known}


def upgrade_mixtures(value: Any) -> Any:
    """Turn the arrays of each mixture into ellipsoids, wherever it lies."""
    if isinstance(value, list):
        return [upgrade_mixtures(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("type") != "Mixture":
        return {key: upgrade_mixtures(item) for key, item in value.items()}
    shapes = [
        {"type": "Ellipsoid", "centre": centre, "factor": factor, "dof": to_stored(dof)}
        for centre, factor, dof in zip(value["means"], value["factors"], value["dofs"], strict=True)
    ]
    return {"type": "Mixture", "shares": value["shares"], "shapes": shapes}
