"""PyVBMC's runs on the cases of `budgets`.

They need a package of their own, and depend neither on PAIM's engine nor on the machine's speed.
So they are kept in ``recorded.jsonl``, a line a run. A case without a line has no whole run.
"""

import json
from pathlib import Path

import numpy as np

from benchmarks.cases import BUDGETS
from benchmarks.cases.case import Case
from benchmarks.report import Job, Result
from benchmarks.samplers import Flattened
from benchmarks.scoring import score

FILE = Path(__file__).with_suffix(".jsonl")
# Above this dimension PyVBMC is not tried: its own time grows steeply.
MOST_DIMENSIONS = 20


def read() -> dict[str, Result]:
    """By case."""
    return {run["case"]: run for run in map(json.loads, FILE.read_text().splitlines())}


def record(job: Job) -> None:
    """Run PyVBMC, which must be installed, and replace its lines."""
    for name, build in job.among(BUDGETS):
        if run := pyvbmc(build()):
            runs = read() | {name: job.log(run, case=name)}
            FILE.write_text("".join(json.dumps(run) + "\n" for run in runs.values()))


def pyvbmc(case: Case) -> Result | None:
    """The calls and the error of one default run, to its own stop."""
    from pyvbmc import VBMC

    with case.model:
        flat = Flattened(0)
    if flat.space.dimension > MOST_DIMENSIONS:
        return None
    low, high = np.nanquantile(flat.prior_draws(5000), [0.16, 0.84], axis=0)[:, None]

    def log_density(point: np.ndarray) -> float:
        return float(flat.log_density(np.reshape(point, (1, -1)))[0])

    np.random.seed(0)  # noqa: NPY002 (it draws from the global generator)
    endless = np.full(low.shape, np.inf)
    peer = VBMC(log_density, (low + high) / 2, -endless, endless, low, high, {"display": "off"})
    points = peer.optimize()[0].sample(20_000)[0]
    return {
        "calls": flat.tally.calls,
        "error": round(score(case, flat.posterior(points[None])).error, 4),
    }
