"""Default calls on ordinary models, beside the sampler that a user would otherwise take."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.cases import ORDINARY
from benchmarks.first_call import FILLERS, seconds_of_call
from benchmarks.isolated import measure
from benchmarks.report import Job, Result, count, median, print_table

# A run has met its goal if it is right and trusted, with this ESS and within these calls.
LEAST_ESS, MOST_CALLS = 1000, 600_000
# The peer is nutpie, unless the case has no gradient.
PEERS = {"population_kinetics": "DEMetropolisZ"}
VERDICTS = "right", "trusted", "met"


def compare(job: Job) -> None:
    ours: list[Result] = []

    def rows(folder: Path) -> Iterator[list[Any]]:
        for name, build in job.among(ORDINARY):
            for sampler in job.samplers or ("PAIM", PEERS.get(name, "nutpie")):
                # The first seed finds the caches as one other model has left them.
                if not (filled := folder / sampler).exists():
                    seconds_of_call(FILLERS[0], sampler, filled)
                caches, runs = shutil.copytree(filled, folder / f"{sampler}-{name}"), []
                for seed in job.seeds():
                    run = _with_goal(measure(build, sampler, seed, job.limit, caches=caches))
                    runs.append(job.log(run, case=name, sampler=sampler, seed=seed))
                if sampler == "PAIM":
                    ours.extend(runs)
                yield [name, sampler, *_cells(runs)]

    header = ["case", "sampler", *VERDICTS, "error", "calls", "ESS", "first call, s", "later, s"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, rows(Path(folder)))
    if ours:
        silent = sum(run["trusted"] and not run["right"] for run in ours if "trusted" in run)
        print(
            f"PAIM is right in {count(ours, 'right')} runs. Wrong but trusted: {silent}. "
            f"Goal met: {count(ours, 'met')}."
        )


def _with_goal(run: Result) -> Result:
    if "trusted" not in run:
        return run
    sound = run["right"] and run["trusted"] and run["ess"] >= LEAST_ESS
    return run | {"met": sound and run["calls"] <= MOST_CALLS}


def _cells(runs: list[Result]) -> list[str]:
    def typical(some: list[Result], key: str) -> str:
        known = [run for run in some if key in run]
        return f"{median(known, key):,.0f}" if known else ""

    errors = [run["error"] for run in runs if "failure" not in run]
    return [
        *(count(runs, key) if any(key in run for run in runs) else "" for key in VERDICTS),
        f"{max(errors):.2f}" if errors else runs[0]["failure"],
        typical(runs, "calls"),
        typical(runs, "ess"),
        typical(runs[:1], "seconds"),
        typical(runs[1:], "seconds"),
    ]
