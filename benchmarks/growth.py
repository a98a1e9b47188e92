"""How the cost grows with dimension, modes, groups, draws and data."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import pymc_paim
from benchmarks import samplers
from benchmarks.cases.case import Case
from benchmarks.cases.ordinary import radon_model
from benchmarks.cases.synthetic import gaussian_modes, random_covariances, skewed
from benchmarks.isolated import COSTS, measure
from benchmarks.report import Job, print_table
from benchmarks.scoring import QUIET, calls_of, score
from benchmarks.speed import FEW_DRAWS, timed

DRAWS = 2500
# Pairs of observations and draws a chain.
SIZES = (1000, 1000), (1_000_000, 1000), (1000, 1_000_000)
# Pairs of counties and houses. The first is Minnesota's, and the last has 999 dimensions.
SURVEYS = (85, 919), (85, 9190), (240, 2595), (497, 5373)


def correlated(dimension: int) -> Case:
    """A Gaussian whose neighbouring coordinates correlate at 0.9."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=dimension)
        pm.Potential("chain", -((x[1:] - 0.9 * x[:-1]) ** 2).sum() / 0.38 - x[0] ** 2 / 2)
    lags = np.abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))
    covariance = np.linalg.inv(np.linalg.inv(0.9**lags) + np.eye(dimension) / 100)
    return Case(model, {"x": {"mean": 0.0, "sd": np.sqrt(np.diag(covariance))}})


def modes(count: int) -> Case:
    """Equal modes at random places of a grid in three dimensions."""
    cells = np.random.default_rng(0).permutation(125)[:count]
    means = 10.0 * (np.stack(np.unravel_index(cells, (5, 5, 5)), axis=1) - 2)
    covariances = random_covariances(1, count, 3, 0.3, 0.8)
    return gaussian_modes(np.full(count, 1 / count), means, covariances, 30)


def observations(count: int) -> Case:
    """A normal mean. The data are shared, so every size runs the same compiled code."""
    y = np.random.default_rng(0).normal(size=count)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=pm.Data("data", y))
    return Case(model, {"mu": {"mean": y.sum() / (count + 1), "sd": (count + 1) ** -0.5}})


def survey(counties: int, houses: int) -> Case:
    """The model of `radon` on simulated houses, most of which are in a few of the counties."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(size=counties)
    others = rng.choice(counties, houses - counties, p=sizes / sizes.sum())
    county, floor = np.append(np.arange(counties), others), 1.0 * (rng.random(houses) < 0.17)
    intercept, slope = rng.normal([1.5, -0.65], [0.33, 0.3], (counties, 2))[county].T
    return Case(radon_model(county, floor, rng.normal(intercept + slope * floor, 0.72)), {})


FAMILIES = {correlated: (10, 30, 100), skewed: (10, 30, 100), modes: (5, 50)}


def _paim(build: Callable[[], Case]) -> dict[str, Any]:
    # A whole warm-up is too long to make twice, so a capped run fills the caches.
    pymc_paim.sample(model=build().model, max_calls=2000, random_seed=0, **QUIET)
    case, began = build(), time.perf_counter()
    idata = pymc_paim.sample(DRAWS, model=case.model, random_seed=1, **QUIET)
    seconds, scored = time.perf_counter() - began, score(case, idata.posterior)
    return {"seconds": seconds, "calls": calls_of(idata), "ess": scored.ess, "right": scored.right}


def _speed(run: dict[str, Any]) -> str:
    return f"{run['ess'] / run['seconds']:,.0f}" if run["right"] else "wrong"


def growth(job: Job) -> None:
    def rows() -> Iterator[list[Any]]:
        # Loads the kernels of bent members, which a capped run may not reach.
        timed(partial(skewed, 10), partial(samplers.direct, 0, FEW_DRAWS))
        for family, sizes in FAMILIES.items():
            for size in sizes:
                build, labels = partial(family, size), {"case": family.__name__, "size": size}
                ours, theirs = job.log(_paim(build), sampler="direct", **labels), ""
                if family is not modes:
                    timed(build, partial(samplers.nutpie, 0, FEW_DRAWS))
                    run = timed(build, partial(samplers.nutpie, 1, DRAWS))
                    theirs = _speed(job.log(run, sampler="nutpie", **labels))
                costs = f"{ours['seconds']:.1f}", f"{ours['calls']:,}"
                yield [family.__name__, size, *costs, _speed(ours), theirs]

    print_table(["target", "size", "seconds", "calls", "ESS/s", "nutpie ESS/s"], rows())


def hierarchy(job: Job) -> None:
    """Time and peak memory as a hierarchy grows. Each run but the last only fills the caches."""

    def rows() -> Iterator[list[Any]]:
        for counties, houses in SURVEYS:
            build, labels = partial(survey, counties, houses), {"size": [counties, houses]}
            for sampler in job.samplers or ("PAIM", "nutpie"):
                for seed in job.seeds(2):
                    run = measure(build, sampler, seed, job.limit)
                    job.log(run, case="survey", sampler=sampler, seed=seed, **labels)
                cells = [f"{run[key]:,.0f}" if key in run else "" for key in COSTS]
                verdict = run.get("failure", {True: "yes", False: "no"}.get(run.get("trusted"), ""))
                yield [counties, f"{houses:,}", 2 * counties + 5, sampler, verdict, *cells]

    print_table(["counties", "houses", "dimensions", "sampler", "trusted", *COSTS.values()], rows())


def memory() -> None:
    def rows() -> Iterator[list[Any]]:
        pymc_paim.sample(model=observations(1000).model, random_seed=0, **QUIET)
        for data, draws in SIZES:
            sample = partial(pymc_paim.sample, draws, random_seed=1, **QUIET)
            model, began = observations(data).model, time.perf_counter()
            sample(model=model)
            seconds = time.perf_counter() - began
            tracemalloc.start()  # slows a run, so this one is not timed
            idata = sample(model=model)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            groups = "posterior", "sample_stats", "observed_data"
            stored = sum(idata[group].nbytes for group in groups)
            megabytes = f"{peak / 1e6:.0f}", f"{stored / 1e6:.1f}"
            yield [f"{data:,}", f"{draws:,}", f"{seconds:.1f}", *megabytes]

    print_table(["observations", "draws a chain", "seconds", "peak MB", "result MB"], rows())
