"""The runs behind the checkpoints in tests/data.

    python tests/old_checkpoints.py

writes the files of the present format version anew, unless that version has been released: then
they stand for the files that users have. It never touches those of another version.
"""

import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
from blackbox import BlackBox, make_model, run
from seed_shift import unshifted_rng

from pymc_paim import PaperAdaptation
from pymc_paim._compat import get_group
from pymc_paim._frontends import driver
from pymc_paim._storage import checkpoint
from pymc_paim._storage.records import VERSION, RecordFile
from pymc_paim._workers.executors import Workers

FOLDER = Path(__file__).parent / "data"
RULES = {"default": None, "paper": PaperAdaptation(n_samples=400)}
DRAWS = 100
# Add a format version here when it is released.
RELEASED = {1, 2}


def resume(path, rule, op, draws=DRAWS):
    model = make_model(op)
    with model:
        pm.Bernoulli("k", 0.3)  # an integer takes the default warm-up through all its stages
    options = {"adaptation": RULES[rule], "max_calls": 10_000, "random_seed": unshifted_rng(1)}
    return run(None, draws, model, checkpoint=path, **options)


def numbers_of(result):
    """What a finished file must go on giving, as arrays by name."""
    groups = {name: get_group(result, name) for name in ("posterior", "sample_stats", "pool")}
    return {f"{g}.{name}": v.values for g, group in groups.items() for name, v in group.items()}


def stage_of(file):
    """What a resumed run would have to go on from, or None if it is nothing new."""
    if any(file.stream("draws")):
        return "draws"
    (warmup,) = file.stream("pool 0")
    if warmup["outcome"] is None and warmup["history"]:
        return "points" if warmup["pool"] is None else "pool"
    return None


def write_run(rule, path):
    """Keep the file once in each stage, and at the end."""
    kept, commit = set(), RecordFile.commit

    def keep(name):
        copy = Path(shutil.copy(path, FOLDER / f"version_{VERSION}_{rule}_{name}.paim"))
        commit(RecordFile(copy))  # drops the replaced records

    def commit_and_look(file):
        commit(file)
        if (stage := stage_of(file)) and stage not in kept:
            kept.add(stage)
            keep(f"stage_{stage}")

    with mock.patch.object(RecordFile, "commit", commit_and_look):
        result = resume(path, rule, BlackBox())
    keep("finished")
    numbers = {key: v for key, v in numbers_of(result).items() if key != "pool.bent_record"}
    np.savez_compressed(FOLDER / f"version_{VERSION}_{rule}_result.npz", **numbers)


def write():
    if VERSION in RELEASED:
        raise SystemExit(
            f"Version {VERSION} has been released, so its files must stay as they are."
        )
    checkpoint.SECONDS_BETWEEN_SAVES = checkpoint.PATIENCE = checkpoint.SECONDS_A_NUMBER = 0
    Workers._most_rows, driver.BLOCK_CALLS = 40, 200
    for path in FOLDER.glob(f"version_{VERSION}_*"):
        path.unlink()
    with tempfile.TemporaryDirectory() as folder:
        for rule in RULES:
            write_run(rule, Path(folder) / rule)


if __name__ == "__main__":
    write()
