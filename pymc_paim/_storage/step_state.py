"""Bring the progress in a ``sampling_state`` of any release to the present form.

The *progress* is a dictionary. It holds the stored run under the key ``standing``, the fields of
the step's `Output`, and the ``names`` of the statistics with which each row of ``stats`` begins.
The pool record's columns and the warning follow them in the row. Users pickle the progress, so
every later release must read it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_paim._storage.migration import upgrade_mixtures, upgrade_warmup
from pymc_paim._storage.pool_record import COLUMNS, PoolRecord
from pymc_paim._storage.schema import from_stored, to_stored

# The first two releases did not store the names of their statistics.
NAMES_OF_0_1 = [
    "lp",
    "logp_calls",
    "failed_calls",
    "acceptance_rate",
    "independent_acceptance",
    "moved",
    "active_members",
    "log_weight",
    "candidates",
    "warmup_settled",
    "whole_model",
    "normalised",
]
NAMES_OF_0_2 = [
    *NAMES_OF_0_1,
    "search_calls",
    "search_scattered",
    "search_climbs",
    "search_modes",
    "search_rugged",
    "search_funnel",
    "search_limited",
    "search_unfinished",
    "search_constant",
]


def upgrade_progress(saved: dict[str, Any] | None, names: Sequence[str]) -> dict[str, Any]:
    """Convert the progress so that it has the statistics ``names``. Missing ones become zero."""
    if saved is None:  # 0.1, before a chain's first step
        return {"standing": None, "record": None}
    progress = _from_0_1(**saved) if "solo" in saved else dict(saved)
    had = progress.pop("names", NAMES_OF_0_2)

    def upgrade_row(row: tuple[Any, ...]) -> tuple[Any, ...]:
        values = dict(zip(had, row, strict=False))
        return (*(values.get(name, 0) for name in names), *row[len(had) :])

    def upgrade_block(block: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: block.get(name, np.zeros(len(block["lp"]), int)) for name in names}

    return progress | {
        "stats": [upgrade_row(row) for row in progress["stats"]],
        "kept": [upgrade_block(block) for block in progress["kept"]],
    }


def _from_0_1(solo: dict[str, Any], output: dict[str, Any]) -> dict[str, Any]:
    # Release 0.1 dropped the history for the plots when tuning ended, so only points can be stored.
    record = vars(PoolRecord.without_group(solo["starts"].shape[1])) if solo["frozen"] else None
    same = "points", "position", "kept", "kept_steps", "acceptance", "reported"
    return {name: output[name] for name in same} | {
        "standing": _standing_from_0_1(solo),
        "names": NAMES_OF_0_1,
        "stats": [(*row.values(), *[0.0] * len(COLUMNS), None) for row in output["stats"]],
        "record": record,
    }


def _standing_from_0_1(solo: dict[str, Any]) -> dict[str, Any]:
    warmup, journal, _ = upgrade_warmup(dict(solo["warmup"]), [])
    chain = solo["chain"]
    if chain is not None and solo["whole"] and not solo["frozen"]:
        # This chain has no plan for its kept draws yet, so it starts anew where it stands.
        warmup["outcome"], chain = warmup["outcome"] | {"walkers": chain["current"]}, None
    # In 0.1 the warm-up and the run shared a generator. Now each needs its own random stream.
    rng = np.random.Generator(from_stored(warmup["rng"]).bit_generator.jumped())
    run = {
        "type": "Run",
        "rng": to_stored(rng),
        "warmups": [warmup],
        "journals": [journal],
        "max_calls": None,
        "draws": [[]],
        "chains": [] if chain is None else [chain],
    }
    same = {name: solo[name] for name in ("starts", "follower", "frozen")}
    return upgrade_mixtures({"type": "step.Standing", "run": run, **same})
