"""Run PAIM's default call on published inverse problems, and give three peers as many calls.

A peer gets the calls that PAIM made with the same seed, or the case's goal if there is no such run.

PAIM's own time a call is the processor time of its whole run, less that of its calls, divided by
the calls. So it includes compiling the PyMC model and building the result. The cost of one call is
measured afterwards in the same process, by timing the compiled model, priors included, on the
run's draws in one batch. That is an estimate, since a solver may cost more or less at the points
of the warm-up.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks import equal_calls, isolated
from benchmarks.cases import INVERSE
from benchmarks.cases.case import Case
from benchmarks.report import Job, Result, count, median, print_table
from benchmarks.samplers import Flattened

# PAIM comes first, since its calls set those of the peers.
SAMPLERS = "PAIM", *equal_calls.PEERS
# These are the seconds of processor time for one run's whole process, unless the user gives others.
LIMIT = 300
# A smaller quantile error is right. This is about three standard errors at an ESS of 1,000.
TOLERANCE = 0.1
# A run has met its goal if it is right and trusted, with this ESS and within the case's calls.
LEAST_ESS = 1000
# The fastest of this many timings counts, so that the first one's compiling does not.
TIMINGS = 3
# The table counts the runs of which each of these holds.
VERDICTS = "right", "trusted", "met"
# The table has the median of each of these figures, under this heading and in this format.
MEDIANS = {
    "error": ("error", ".2f"),
    "calls": ("calls", ",.0f"),
    "seconds": ("seconds", ".0f"),
    "own_microseconds": ("own µs a call", ".0f"),
}


def compare(job: Job) -> None:
    goals, limit = {build.__name__: goal for build, goal in INVERSE.items()}, job.limit or LIMIT
    every: dict[str, list[Result]] = {
        sampler: [] for sampler in SAMPLERS if sampler in (job.samplers or SAMPLERS)
    }

    def rows() -> Iterator[list[Any]]:
        for name, build in job.among(INVERSE):
            budgets = dict.fromkeys(job.seeds(), goals[name])
            for sampler in every:
                runs = []
                for seed in job.seeds():
                    if sampler == "PAIM":
                        run = _paim(build, seed, goals[name], limit)
                        budgets[seed] = run.get("calls", goals[name])
                    else:
                        run = _peer(build, sampler, seed, budgets[seed], limit)
                    runs.append(job.log(run, case=name, sampler=sampler, seed=seed))
                every[sampler].extend(runs)
                yield [name, sampler, *_cells(runs)]

    headings = (heading for heading, _ in MEDIANS.values())
    print_table(["case", "sampler", *VERDICTS, *headings, "notes"], rows())
    for sampler, runs in every.items():
        if runs:
            print(_summary(sampler, runs))


def _paim(build: Callable[[], Case], seed: int, goal: int, limit: float) -> Result:
    run = isolated.measure(build, "PAIM", seed, limit, _cost_of_call)
    if "failure" in run:
        return run
    right = run["error"] < TOLERANCE
    met = right and run["trusted"] and run["ess"] >= LEAST_ESS and run["calls"] <= goal
    own = 1e6 * run["seconds"] / run["calls"] - run["model_microseconds"]
    return run | {"right": right, "goal": goal, "met": met, "own_microseconds": own}


def _peer(build: Callable[[], Case], peer: str, seed: int, calls: int, limit: float) -> Result:
    run = equal_calls.measure(build, peer, seed, calls, limit) | {"budget": calls}
    return run if "failure" in run else run | {"right": run["error"] < TOLERANCE}


def _cost_of_call(case: Case, posterior: Any) -> Result:
    """Time the compiled model at the draws of its free variables, which must be scalars."""
    columns = []
    for rv in case.model.free_RVs:
        values = np.ravel(posterior[rv.name])
        if transform := case.model.rvs_to_transforms[rv]:
            values = transform.forward(values, *rv.owner.inputs).eval(mode="FAST_COMPILE")
        columns.append(values)
    with case.model:
        flat = Flattened(0)
    points, seconds = np.column_stack(columns), []
    for _ in range(TIMINGS):
        began = time.process_time()
        flat.log_density(points)
        seconds.append(time.process_time() - began)
    return {"model_microseconds": 1e6 * min(seconds) * TIMINGS / flat.tally.calls}


def _cells(runs: list[Result]) -> list[str]:
    ended = [run for run in runs if "failure" not in run]
    known = {"right"}.union(*ended)
    notes = [f"no answer ({run['failure']})" for run in runs if "failure" in run]
    notes += [
        f"cut short at {run['calls']:,} of {run['budget']:,} calls"
        for run in ended
        if run.get("cut_short")
    ]
    return [
        *(count(runs, key) if key in known else "" for key in VERDICTS),
        *(
            format(median(ended, key), form) if key in known else ""
            for key, (_, form) in MEDIANS.items()
        ),
        "; ".join(notes),
    ]


def _summary(sampler: str, runs: list[Result]) -> str:
    line = f"{sampler} is right in {count(runs, 'right')} runs."
    if sampler != "PAIM":
        return f"{line} Cut short: {count(runs, 'cut_short')}."
    silent = sum(run["trusted"] and not run["right"] for run in runs if "trusted" in run)
    return f"{line} Wrong but trusted: {silent}. Goal met: {count(runs, 'met')}."
