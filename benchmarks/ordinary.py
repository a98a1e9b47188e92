"""Default calls on ordinary models, beside the sampler that a user would otherwise take."""

from collections.abc import Iterator
from typing import Any

from benchmarks.cases import ORDINARY
from benchmarks.isolated import COSTS, measure
from benchmarks.report import Job, Result, count, median, print_table

# A run has met its goal if it is right and trusted, with this ESS and within these calls.
LEAST_ESS, MOST_CALLS = 1000, 600_000
# The peer is nutpie, unless the case has no gradient.
PEERS = {"population_kinetics": "DEMetropolisZ"}
VERDICTS = "right", "trusted", "met"


def compare(job: Job) -> None:
    ours: list[Result] = []

    def rows() -> Iterator[list[Any]]:
        for name, build in job.among(ORDINARY):
            for sampler in job.samplers or ("PAIM", PEERS.get(name, "nutpie")):
                runs = []
                for seed in job.seeds():
                    run = _with_goal(measure(build, sampler, seed, job.limit))
                    runs.append(job.log(run, case=name, sampler=sampler, seed=seed))
                if sampler == "PAIM":
                    ours.extend(runs)
                yield [name, sampler, *_cells(runs)]

    print_table(["case", "sampler", *VERDICTS, "error", *COSTS.values()], rows())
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
    if not (ended := [run for run in runs if "failure" not in run]):
        return [runs[0]["failure"], *[""] * (len(VERDICTS) + len(COSTS))]
    return [
        *(count(runs, key) if key in ended[0] else "" for key in VERDICTS),
        f"{max(run['error'] for run in ended):.2f}",
        *(f"{median(ended, key):,.0f}" if key in ended[0] else "" for key in COSTS),
    ]
