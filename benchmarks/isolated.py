"""One run in a process of its own, with its processor time and its peak memory."""

import logging
import math
import multiprocessing
import os
import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from threadpoolctl import threadpool_limits

import pymc_paim
from benchmarks import samplers
from benchmarks.cases.case import Case
from benchmarks.report import Result
from benchmarks.scoring import QUANTILE_TOLERANCE, calls_of, least_ess, quantile_error

# Seconds of processor time for the whole process.
LIMIT = 600
# With half as many for tuning, four chains of DEMetropolisZ get the calls that are PAIM's goal.
RANDOM_WALK_DRAWS = 100_000
# The unit of `ru_maxrss`, in bytes.
RSS_UNIT = 1 if sys.platform == "darwin" else 1024
# The headings of a run's figures in a table, by their keys.
COSTS = {"calls": "calls", "ess": "ESS", "seconds": "seconds", "megabytes": "peak MB"}


def measure(
    build: Callable[[], Case],
    sampler: str,
    seed: int,
    limit: float | None,
    further: Callable[[Case, Any], Result] | None = None,
    caches: Path | None = None,
) -> Result:
    """The run's figures or, under ``"failure"``, why it has none.

    ``further`` makes more figures from the case and the posterior, after the run has been timed.
    """
    return in_own_process(partial(_run, build, sampler, seed, further), limit or LIMIT, caches)


def in_own_process(task: Callable[[], Result], limit: float, caches: Path | None = None) -> Result:
    """Do a task in a process that is ended after ``limit`` seconds of processor time.

    With ``caches``, it keeps all compiled code in that folder, and its peak memory means nothing.
    """
    seconds = math.ceil(limit)
    # A child of this process inherits its peak memory, and a child of the server its environment.
    context = multiprocessing.get_context("spawn" if caches else "forkserver")
    flags = {"PYTENSOR_FLAGS": f"base_compiledir={caches}", "NUMBA_CACHE_DIR": str(caches)}
    with patch.dict(os.environ, flags if caches else {}), ProcessPoolExecutor(1, context) as pool:
        try:
            return pool.submit(_confined, task, seconds).result()
        except BrokenProcessPool:
            return {"failure": f"over {seconds} s, or crashed"}


def _confined(task: Callable[[], Result], limit: int) -> Result:
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    return task()


def _processor_time() -> float:
    """The seconds that this process and its ended children, such as the C compiler, have used."""
    return sum(os.times()[:4])


def _run(
    build: Callable[[], Case],
    sampler: str,
    seed: int,
    further: Callable[[Case, Any], Result] | None,
) -> Result:
    case, began = build(), _processor_time()
    try:
        with case.model:
            if sampler == "PAIM":
                idata = samplers.default_call(seed)
                posterior = idata.posterior
            elif sampler == "DEMetropolisZ":
                posterior = samplers.demcz(seed, RANDOM_WALK_DRAWS)
            else:
                posterior = samplers.SAMPLERS[sampler](seed)
    except Exception as error:
        return {"failure": "error", "message": repr(error)[:200]}
    result: Result = {
        "seconds": _processor_time() - began,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT / 1e6,
        "dimensions": sum(value.size for value in case.model.initial_point().values()),
        "ess": least_ess(posterior, case.quantiles or [rv.name for rv in case.model.free_RVs]),
    }
    if case.quantiles:
        error, worst = quantile_error(case, posterior)
        result |= {"error": error, "worst": worst, "right": error < QUANTILE_TOLERANCE}
    if sampler == "PAIM":
        diagnosis = pymc_paim.diagnose(idata)
        result |= {"trusted": diagnosis.ok, "problems": list(diagnosis.problems)}
        result |= {"calls": calls_of(idata), "gradient_calls": calls_of(idata, "gradient_calls")}
    return result | (further(case, posterior) if further else {})
