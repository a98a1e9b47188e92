"""Effective draws a second over a whole call, beside other samplers."""

import logging
import multiprocessing
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.cases import TIDY
from benchmarks.cases.case import Case
from benchmarks.report import Job, Result, median, print_table
from benchmarks.samplers import SAMPLERS
from benchmarks.scoring import score

Runs = dict[str, dict[str, list[Result]]]  # by case, then by sampler

# An untimed call with this many draws fills the compile caches, within this many seconds.
FEW_DRAWS, COMPILE_LIMIT = 100, 180
# Not the seeds of `verdicts`, so that these runs are further checks.
SEEDS = 5, 6, 7
# A timed call is ended after this many seconds.
LIMIT = 300
# Unless they are asked for by name, the slow samplers run on these cases only.
SLOW = "DEMetropolisZ", "SMC", "emcee"
FOR_SLOW = (
    "banana",
    "eight_schools",
    "tight_regression",
    "five_modes_2d",
    "three_modes_10d",
)
LABELS = {"PAIM": "pm.sample(step=PAIM())", "direct": "pymc_paim.sample(10_000)"}


def timed(build: Callable[[], Case], sample: Callable[[], Any]) -> Result:
    """One call on a new model. ``sample`` returns the posterior."""
    case, began = build(), time.perf_counter()
    with case.model:
        posterior = sample()
    seconds, scored = time.perf_counter() - began, score(case, posterior)
    return {"seconds": seconds, "ess": scored.ess, "error": scored.error, "right": scored.right}


def compare(job: Job) -> None:
    """Print the table, and draw it to ``benchmark.png``."""
    samplers = [name for name in SAMPLERS if name in (job.samplers or SAMPLERS)]
    runs: Runs = {}
    for name, build in job.among(TIDY):
        runs[name] = {sampler: [] for sampler in samplers}
        for sampler in samplers:
            if job.samplers or sampler not in SLOW or name in FOR_SLOW:
                found = _measure(build, sampler, job.limit or LIMIT)
                runs[name][sampler] = [job.log(run, case=name, sampler=sampler) for run in found]
    _report(runs, samplers)
    _plot(runs, samplers, job.output / "benchmark.png")


def _measure(build: Callable[[], Case], sampler: str, limit: float) -> list[Result]:
    """The timed runs, from a child process that can be stopped."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_work, args=(build, sampler, sender))
    child.start()
    sender.close()
    runs: list[Result] = []
    for seed in None, *SEEDS:
        seconds = COMPILE_LIMIT if seed is None else limit
        try:
            run = receiver.recv() if receiver.poll(seconds) else {"failure": f"over {seconds:g} s"}
        except EOFError:
            run = {"failure": "error"}
        if "failure" in run:
            runs.append({"seed": seed, "right": False} | run)
            break
        if seed is not None:
            runs.append({"seed": seed} | run)
    child.kill()
    child.join()
    return runs


def _work(build: Callable[[], Case], sampler: str, pipe: Connection) -> None:
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    with suppress(Exception):  # a real call may work where one with so few draws does not
        timed(build, partial(SAMPLERS[sampler], 0, FEW_DRAWS))
    pipe.send({})
    try:
        for seed in SEEDS:
            pipe.send(timed(build, partial(SAMPLERS[sampler], seed)))
    except Exception as error:
        pipe.send({"failure": "error", "message": repr(error)[:200]})


def _speed(runs: list[Result]) -> float:
    """The median over the runs that are right, or 0."""
    speeds = [run["ess"] / run["seconds"] for run in runs if run["right"]]
    return float(np.median(speeds)) if speeds else 0.0


def _speed_cell(runs: list[Result]) -> str:
    if not _speed(runs):
        return runs[0].get("failure", "wrong") if runs else ""
    right = sum(run["right"] for run in runs)
    return f"{_speed(runs):,.0f}" + f" ({right} of {len(runs)} right)" * (right < len(runs))


def _seconds_cell(runs: list[Result]) -> str:
    ended = [run for run in runs if "seconds" in run]
    return f"{median(ended, 'seconds'):.1f}" if ended else "none"


def _report(runs: Runs, samplers: list[str]) -> None:
    paired = samplers[:2] == ["PAIM", "nutpie"]
    ratios = {
        name: _speed(found["PAIM"]) / _speed(found["nutpie"])
        for name, found in runs.items()
        # A run that is right by luck has a tiny ESS, and would flatter PAIM.
        if paired and np.mean([run["right"] for run in found["nutpie"]]) > 0.5
    }
    header, rows = ["case", *samplers], []
    for name, found in runs.items():
        rows.append([name, *(_speed_cell(found[sampler]) for sampler in samplers)])
        if paired:
            seconds = " / ".join(_seconds_cell(found[sampler]) for sampler in samplers[:2])
            rows[-1][3:3] = f"{ratios[name]:.1f}" if name in ratios else "", seconds
    header[3:3] = ["ratio", "seconds, PAIM / nutpie"] * paired
    print_table(header, rows)
    if ratios:
        least = min(ratios, key=ratios.__getitem__)
        print(
            f"At 4 x 1,000 draws each, `{LABELS['PAIM']}` gives "
            f"{stats.gmean(list(ratios.values())):.1f} times nutpie's ESS a second, as a geometric "
            f"mean over the {len(ratios)} cases where most of nutpie's runs are right "
            f"({', '.join(ratios)}). The least is {ratios[least]:.1f} times, on {least}. The other "
            f"{len(runs) - len(ratios)} cases, where it is wrong or gives no answer, have no ratio."
        )


def _plot(runs: Runs, samplers: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.5 + 0.3 * len(runs)), layout="constrained")
    ax = figure.subplots()
    for sampler, marker in zip(samplers, "osD^v<", strict=False):
        speeds = [_speed(found[sampler]) or np.nan for found in runs.values()]
        tried = sum(bool(found[sampler]) for found in runs.values())
        label = f"{LABELS.get(sampler, sampler)}: {np.isfinite(speeds).sum()} of {tried}"
        fill = "full" if sampler in LABELS else "none"
        ax.plot(speeds, range(len(runs)), marker, label=label, fillstyle=fill)
    ax.set(xscale="log", xlabel="effective draws a second, whole call (wrong runs are left out)")
    ax.set_yticks(range(len(runs)), list(runs))
    ax.invert_yaxis()
    ax.grid(axis="y", alpha=0.3)
    figure.legend(
        loc="outside upper center", ncols=3, frameon=False, title="cases with a right run"
    )
    figure.savefig(path, dpi=110)
