"""Error against likelihood calls on smooth posteriors, beside PyVBMC."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from matplotlib.figure import Figure

import pymc_paim
from benchmarks import recorded
from benchmarks.cases import BUDGETS
from benchmarks.cases.case import Case
from benchmarks.report import Job, Result, count, median, print_table
from benchmarks.scoring import QUIET, judge

# Every case's goal is among these.
CAPS = 300, 600, 1000, 1500, 2500, 3000, 5000
# The tolerance is four standard errors of a mean at that ESS.
LEAST_ESS, TOLERANCE = 400, 0.2
STAR = {"marker": "*", "linestyle": "", "markersize": 14, "markeredgecolor": "black"}


def _run(case: Case, cap: int, seed: int) -> Result:
    run = judge(
        case, partial(pymc_paim.sample, max_calls=cap, random_seed=seed, **QUIET), TOLERANCE
    )
    sound = run["right"] and run["trusted"] and run["ess"] >= LEAST_ESS
    return run | {"met": sound and run["calls"] <= cap}


def compare(job: Job) -> None:
    """Print the table, and draw it to ``budgets.png``."""
    figure = Figure(figsize=(8.5, 4.8), layout="constrained")
    ax, peers, every = figure.subplots(), recorded.read(), []
    goals = {build.__name__: goal for build, goal in BUDGETS.items()}

    def rows() -> Iterator[list[Any]]:
        for name, build in job.among(BUDGETS):
            case, goal, runs = build(), goals[name], {cap: [] for cap in CAPS}
            for cap in CAPS:
                for seed in job.seeds():
                    labels = {"case": name, "seed": seed, "max_calls": cap, "goal": goal}
                    runs[cap].append(job.log(_run(case, cap, seed), **labels))
                every.extend(runs[cap])
            errors = [median(runs[cap], "error") for cap in CAPS]
            [line] = ax.plot(CAPS, errors, "o-", label=name)
            theirs = ""
            if peer := peers.get(name):
                ax.plot(peer["calls"], peer["error"], color=line.get_color(), **STAR)
                theirs = f"{peer['error']:.2f} at {peer['calls']:,}"
            met = f"{count(runs[goal], 'met')} at {goal:,}"
            yield [name, *(f"{error:.2f}" for error in errors), met, theirs]

    print_table(["case", *(f"{cap:,}" for cap in CAPS), "goal met", "PyVBMC"], rows())
    wrong = [run for run in every if not run["right"]]
    silent = sum(run["trusted"] for run in wrong)
    print(f"Of {len(every)} runs, {len(wrong)} are wrong. Wrong but trusted: {silent}.")
    ax.plot([], [], color="white", label="PyVBMC", **STAR)
    ax.axhline(TOLERANCE, color="0.6", linestyle=":", zorder=0)
    ax.set(xscale="log", yscale="log", xlabel="likelihood calls", ylabel="worst error, in true sd")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(job.output / "budgets.png", dpi=100)
