"""The likelihood calls that 10,000 effective draws cost."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pymc_paim
from benchmarks.cases import real, synthetic
from benchmarks.cases.case import Case
from benchmarks.report import Job, Result, count, median, print_table
from benchmarks.scoring import QUIET, judge

TARGET_CASES = synthetic.five_modes_2d, synthetic.three_modes_10d, real.lynx_hare


def _run(case: Case, seed: int) -> Result:
    options = {"target_ess": 10_000, "share_pool": True, "random_seed": seed}
    return judge(case, partial(pymc_paim.sample, **options, **QUIET))


def to_target(job: Job) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, build in job.among(TARGET_CASES):
            case = build()
            runs = [job.log(_run(case, seed), case=name, seed=seed) for seed in job.seeds()]
            calls = [run["calls"] for run in runs]
            span = f"{median(runs, 'calls'):,.0f} ({min(calls):,} to {max(calls):,})"
            yield [name, span, count(runs, "right"), count(runs, "trusted")]

    print_table(["case", "calls", "right", "trusted"], rows())
