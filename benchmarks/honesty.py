"""Whether the diagnostics and the evidence tell the truth, and how small a basin is found."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import pymc_paim
from benchmarks.cases import TIDY
from benchmarks.cases.synthetic import gaussian_modes
from benchmarks.report import Job, count, median, print_table, worst_evidence
from benchmarks.samplers import default_call
from benchmarks.scoring import QUIET, judge


def verdicts(job: Job) -> None:
    """Default ``pm.sample(step=PAIM())`` with four chains, against the truth."""
    every = []

    def rows() -> Iterator[list[Any]]:
        for name, build in job.among(TIDY):
            case, runs = build(), []
            for seed in job.seeds(5):
                run = judge(case, partial(default_call, seed))
                runs.append(job.log(run, case=name, seed=seed))
            every.extend(runs)
            counts = count(runs, "right"), count(runs, "trusted")
            sizes = f"{median(runs, 'calls'):,.0f}", f"{min(run['ess'] for run in runs):,.0f}"
            yield [name, *counts, *sizes, worst_evidence(runs)]

    print_table(["case", "right", "trusted", "calls", "least ESS", "evidence error"], rows())
    pairs = [(run["right"], run["trusted"]) for run in every]
    print(
        f"Of {len(pairs)} runs, {sum(right for right, _ in pairs)} are right. Wrong but trusted: "
        f"{pairs.count((False, True))}. Right but flagged: {pairs.count((True, False))}."
    )
    known = [run for run in every if "evidence_error" in run]
    misses = np.abs([run["evidence_error"] / run["evidence_standard_error"] for run in known])
    print(
        f"Of {len(known)} log evidences, {np.sum(misses < 1)} lie within one standard error of the "
        f"truth (nominally 68%), and {np.sum(misses < 1.96)} within 1.96 (95%)."
    )


def basins(pools: int = 40) -> None:
    """A narrow mode with 40% of the mass beside a wide one, in five dimensions."""
    means = np.array([[4, -3, 2, 0, -4], [-2, 3, -3, 1, 2]], float)
    points = np.random.default_rng(0).uniform(-8, 8, (4_000_000, 5))
    narrow, wide = (((points - mean) ** 2).sum(axis=1) for mean in means)

    def rows() -> Iterator[list[Any]]:
        for width in 0.2, 0.15, 0.11, 0.08:
            odds = np.log(0.4 / 0.6) + 5 * np.log(0.8 / width)
            part = np.mean(odds - narrow / (2 * width**2) > -wide / (2 * 0.8**2))
            case = gaussian_modes(
                [0.4, 0.6], means, np.eye(5) * np.array([width, 0.8])[:, None, None] ** 2, 8
            )
            found = []
            for size in None, 512:
                idata = pymc_paim.sample(
                    10, chains=pools, model=case.model, pool_size=size, random_seed=0, **QUIET
                )
                # A pool without the narrow mode is short by log(0.6) = -0.51.
                found.append(int((idata.pool["log_evidence"] > case.log_evidence - 0.25).sum()))
            yield [width, f"1 in {1 / part:,.0f}", *(f"{n} of {pools}" for n in found)]

    print_table(
        ["narrow sd", "its basin's part of the prior", "pools that find it", "with pool_size=512"],
        rows(),
    )
