"""Run the suites with each mechanism of the warm-up switched off in turn.

A run is repeated without a mechanism only if that mechanism had an effect on it. The two runs share
a seed, but soon draw different numbers, so small differences between them are chance. Names
joined by ``+`` are switched off together, which shows whether they only stand in for each other.
"""

import contextlib
import signal
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import pymc_paim
from benchmarks import budgets, inverse
from benchmarks.cases import BUDGETS, EXTRA, INVERSE, NEEDLES, ORDINARY, SHAPES, TIDY
from benchmarks.cases.case import Case
from benchmarks.mechanisms import MECHANISMS, parse_group
from benchmarks.report import Job, Result, print_table
from benchmarks.samplers import default_call
from benchmarks.scoring import QUIET, judge

# A run without a mechanism is ended after this many times the processor time of the run with it.
PATIENCE = 5
# It gets this many seconds more, since it may have to compile code that the other did not need.
SECONDS_TO_COMPILE = 30

# Takes a case and a seed, and gives the judged run.
Call = Callable[[Case, int], Result]
# The run with a mechanism, and the run without it.
Pair = tuple[Result, Result]


class OutOfTime(BaseException):
    """It is no `Exception`, so that the sampler does not take it for a failure of the model."""


def compare(job: Job) -> None:
    names, pairs = job.mechanisms or list(MECHANISMS), defaultdict(list)
    for suite, name, build, call in _cases(job):
        case = build()
        for seed in job.seeds():
            labels, effective = {"suite": suite, "case": name, "seed": seed}, set()
            with contextlib.ExitStack() as stack:
                for group in names:
                    for mechanism in parse_group(group):
                        stack.enter_context(mechanism.watched(partial(effective.add, group)))
                whole = job.log(call(case, seed), **labels)
            seconds = PATIENCE * whole["seconds"] + SECONDS_TO_COMPILE
            for group in sorted(effective):
                with contextlib.ExitStack() as stack:
                    for mechanism in parse_group(group):
                        stack.enter_context(mechanism.switched_off())
                    without = _within(seconds, partial(call, case, seed))
                pairs[group].append((whole, job.log(without, **labels, without=group)))
    header = [
        "mechanism",
        "runs",
        "right",
        "trusted",
        "calls",
        "largest saving",
        "wrong without it",
    ]
    print_table(header, ([name, *_cells(pairs[name])] for name in names))
    print("Counts are with it / without it. Calls are without it, as a multiple of those with it.")


def _cases(job: Job) -> Iterator[tuple[str, str, Callable[[], Case], Call]]:
    """Each case with its suite, and with the call that the suite makes."""

    def default(case: Case, seed: int, tolerance: float | None = None) -> Result:
        return judge(case, partial(default_call, seed), tolerance)

    def direct(case: Case, seed: int, tolerance: float | None = None, **options: Any) -> Result:
        return judge(
            case, partial(pymc_paim.sample, random_seed=seed, **options, **QUIET), tolerance
        )

    suites: dict[str, dict[Any, Call]] = {
        "tidy": dict.fromkeys(TIDY, default),
        "budgets": {
            build: partial(direct, tolerance=budgets.TOLERANCE, max_calls=cap)
            for build, cap in BUDGETS.items()
        },
        "shapes": dict.fromkeys(SHAPES, partial(direct, target_ess=4000, share_pool=True)),
        "inverse": dict.fromkeys(INVERSE, partial(default, tolerance=inverse.TOLERANCE)),
        "needles": dict.fromkeys(NEEDLES, default),
        "ordinary": dict.fromkeys(ORDINARY, default),
        "extra": dict.fromkeys(EXTRA, partial(direct, gradients=False, share_pool=True)),
    }
    for suite, calls in suites.items():
        for builder, call in calls.items():
            for name, build in job.among([builder]):
                yield suite, name, build, call


def _within(seconds: float, run: Callable[[], Result]) -> Result:
    """A run that takes more processor time than this, or that raises, counts as wrong."""

    def stop(*_: Any) -> None:
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return run()
    except (OutOfTime, Exception) as error:
        return {"right": False, "trusted": False, "failure": repr(error)[:200]}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _cells(pairs: list[Pair]) -> list[Any]:
    counts = [
        " / ".join(str(sum(pair[side][key] for pair in pairs)) for side in (0, 1))
        for key in ("right", "trusted")
    ]
    ratios = defaultdict(list)
    for whole, without in pairs:
        if "calls" in without:
            ratios[whole["suite"], whole["case"]].append(without["calls"] / whole["calls"])
    medians = {case: float(np.median(values)) for case, values in ratios.items()}
    calls = ["", ""]
    if medians:
        most = max(medians, key=medians.__getitem__)
        calls = [f"{np.median(list(medians.values())):.2f}", f"{medians[most]:.2f} on {most[1]}"]
    lost = {whole["case"] for whole, without in pairs if whole["right"] and not without["right"]}
    return [len(pairs), *counts, *calls, ", ".join(sorted(lost))]
