"""Drive the engine in whole batches, without ``pm.sample``'s cost for each draw."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from pymc.initial_point import make_initial_point_fns_per_chain
from threadpoolctl import threadpool_limits

from pymc_paim._checks import real_variables
from pymc_paim._compat import to_dataset
from pymc_paim._engine.kernel.plan import AUTOCORRELATION
from pymc_paim._engine.run.budget import affords_own_pools, expected_calls
from pymc_paim._engine.run.run import Run
from pymc_paim._engine.run.settings import Settings
from pymc_paim._frontends.driver import Driver
from pymc_paim._frontends.posterior import Posterior
from pymc_paim._frontends.progress import Bars
from pymc_paim._frontends.results import assemble, attempt
from pymc_paim._frontends.setup import ModelSetup, initial_point_of
from pymc_paim._storage.checkpoint import Checkpoint
from pymc_paim._storage.fingerprint import fingerprint
from pymc_paim._target.target import Point
from pymc_paim._target.variables import choose_variables
from pymc_paim._version import __version__
from pymc_paim._wording import count_of
from pymc_paim._workers import interrupts
from pymc_paim._workers.executors import Workers
from pymc_paim._workers.failures import describe_failures
from pymc_paim._workers.graphs import opaque_ops

# With a target ESS only calls count, and keeping every transition wastes none.
AUTOCORRELATION_FOR_TARGET = 4.0
# A run gives up on its target ESS when it has made this many draws for each effective one wanted.
MOST_DRAWS_AN_ESS = 50
# A run that is extended in order to pass a diagnostic check grows by this factor at a time.
CURING_STEP = 1.2
# Such a run is no longer extended once it has grown by this factor in all.
CURING_LIMIT = 4
USUAL_DRAWS = 1000
# The draws grow by this power of the ESS's shortfall, so that a noisy ESS does not overshoot.
ESS_DAMPING = 0.6
# The draws grow by at least this factor, or the last few would each take a check of the ESS.
LEAST_GROWTH = 1.02

# Takes the posterior, whether each draw moved its chain, and whether all chains move locally.
NeedsMore = Callable[[xr.Dataset, np.ndarray, bool], bool]


@dataclass(frozen=True)
class SampleArguments:
    """The checked arguments of `sample` that `PAIM` does not have."""

    draws: int | None
    chains: int
    seeded: bool
    cores: int | None
    initvals: Any
    var_names: Sequence[str] | None
    progressbar: bool
    target_ess: float | None
    max_calls: int | None
    share_pool: bool | None
    checkpoint: Any
    executor: Any
    timeout: float | None
    initial_point: Any


def sample_directly(
    arguments: SampleArguments,
    setup: ModelSetup,
    settings: Settings,
    rng: np.random.Generator,
    needs_more: NeedsMore | None,
) -> tuple[Any, list[str]]:
    """Run the sampler. Returns the result, and messages that the user must see.

    A run that has its draws and any ``target_ess`` goes on while ``needs_more`` says so.
    """
    began = time.perf_counter()
    model, checkpoint = setup.model, None
    if arguments.checkpoint is not None:
        checkpoint = Checkpoint(arguments.checkpoint, timed=arguments.timeout is not None)
    # A checkpoint knows its seed by these. NumPy promises to keep only the raw stream as it is.
    entropy = rng.bit_generator.random_raw(2).tolist()
    if checkpoint is not None and not arguments.seeded:
        entropy = checkpoint.entropy or entropy
    rng = np.random.default_rng(entropy)

    point = initial_point_of(model, arguments.initial_point)
    target = setup.target(choose_variables(model, model.value_vars, point), point)
    posterior = Posterior(target, arguments.var_names)
    starts = [[start, point] for start in _initial_points(arguments, model, point, rng)]
    if _shares_pool(arguments, target.layout.size, checkpoint):
        starts = [[start for pair in starts for start in pair]]
    spaces = [target.space(points) for points in starts]
    settings = replace(
        settings,
        thrifty=arguments.target_ess is not None or bool(opaque_ops(target.density)),
        saved=checkpoint is not None,
    )
    run = Run.start(rng, settings, len(spaces), arguments.chains, arguments.max_calls)
    autocorrelation = (
        AUTOCORRELATION if arguments.target_ess is None else AUTOCORRELATION_FOR_TARGET
    )

    # The number of BLAS threads changes how sums round, and the workers have one each.
    with (
        threadpool_limits(1),
        closing(Workers(target, arguments.executor, arguments.cores, arguments.timeout)) as workers,
    ):
        workers.prepare()
        if checkpoint is not None:
            identity = fingerprint(
                target, settings, setup.on_error, _lasting_settings(arguments, setup, entropy)
            )
            flat = np.concatenate([space.starts for space in spaces])
            run = checkpoint.begin(run, workers, identity, entropy, flat)
        wanted = arguments.draws or USUAL_DRAWS
        unused = [name for name in ("max_calls", "checkpoint") if getattr(arguments, name) is None]
        workers.expect(_calls_to_come(arguments, run, target.layout.size), unused)
        bars = Bars(run) if arguments.progressbar else None
        driver, whole = Driver(run, workers, posterior, checkpoint, bars, wanted), False
        length, messages = 0, list[str]()
        try:
            with interrupts.delivered(then_ignored=True):
                driver.warm_up(settings, spaces)
                binding = arguments.draws is not None and arguments.target_ess is None
                driver.start_chains(settings, autocorrelation, binding)
                length, messages = _keep_draws(arguments, driver, posterior, needs_more)
            whole = True
        except KeyboardInterrupt:
            # With a checkpoint nothing is lost by stopping, as Ctrl-C is meant to.
            if not (length := run.length if checkpoint is None else 0):
                raise
            messages = [f"The run was interrupted after {count_of(length, 'draw')} a chain."]
        finally:
            if not length:
                driver.close(whole)
        attempt("The last draws may not be shown or saved", partial(driver.close, whole), messages)
        attempt("The workers may not have stopped", workers.close, messages)

    report = partial(describe_failures, run.tally, target)
    if failures := attempt("Some likelihood calls failed, but cannot be shown", report, messages):
        messages.append(failures)
    attrs = _attributes(arguments, setup, settings, run)
    attrs["sampling_time"] = time.perf_counter() - began
    result, losses = assemble(run, length, target, posterior, attrs)
    return result, [*messages, *workers.problems, *posterior.messages, *losses]


def _shares_pool(arguments: SampleArguments, dimension: int, checkpoint: Checkpoint | None) -> bool:
    """A saved run keeps the pools that its first cap bought."""
    if checkpoint is not None and checkpoint.pools is not None:
        return checkpoint.pools == 1
    if arguments.share_pool is None:
        return not affords_own_pools(arguments.max_calls, arguments.chains, dimension)
    return arguments.share_pool


def _calls_to_come(arguments: SampleArguments, run: Run, dimension: int) -> int:
    draws = max((arguments.draws or USUAL_DRAWS) * arguments.chains, arguments.target_ess or 0)
    pools = len(run.warmups) - len(run.outcomes)
    left = max(0, draws - run.length * arguments.chains)
    return int(min(expected_calls(pools, dimension, left), run.calls_left))


def _keep_draws(
    arguments: SampleArguments, driver: Driver, posterior: Posterior, needs_more: NeedsMore | None
) -> tuple[int, list[str]]:
    """Draw until the request is met. Returns the draws a chain to hand over, and any messages.

    A resumed run may hold more draws already, and still stops where an unbroken one does.
    """
    run, target_ess, wanted = driver.run, arguments.target_ess, arguments.draws or USUAL_DRAWS
    enough_at, local = None, all(outcome.local for outcome in run.outcomes)
    while True:
        driver.sample(wanted)
        length, capped = min(run.length, wanted), run.length < wanted
        short = length < (arguments.draws or 1)
        if short or not (target_ess or needs_more):
            return length, [_cap_message(arguments, length)] if short else []
        try:
            draws = _for_checks(posterior(run.points(length)))
            ess = np.inf if target_ess is None else _smallest_ess(draws)
            if enough := ess >= (target_ess or 0):
                enough_at = enough_at or length
                hopeful = not capped and length < CURING_LIMIT * enough_at
                if not (hopeful and needs_more and needs_more(draws, run.moved(length), local)):
                    return length, []
        except Exception as error:
            return length, [f"The run stopped, because its draws could not be judged: {error!r}"]
        if target_ess is None or enough:
            wanted = int(np.ceil(CURING_STEP * wanted))
        elif capped:
            return length, [_cap_message(arguments, length)]
        elif wanted * arguments.chains > MOST_DRAWS_AN_ESS * max(target_ess, 100):
            return length, [
                f"The run gave up on target_ess: it has {ess:,.0f}, and mixes too slowly."
            ]
        else:  # an ESS is a noisy estimate, so go only part of the way that it suggests
            growth = np.clip((target_ess / ess) ** ESS_DAMPING, LEAST_GROWTH, 2)
            wanted = int(np.ceil(wanted * growth))


def _cap_message(arguments: SampleArguments, length: int) -> str:
    resumes = "" if arguments.checkpoint is None else " The same checkpoint then goes on from here."
    return (
        f"The run reached max_calls={arguments.max_calls:,} after {count_of(length, 'draw')} a "
        f"chain, short of what you asked for. For more, run again with a higher max_calls.{resumes}"
    )


def _lasting_settings(
    arguments: SampleArguments, setup: ModelSetup, entropy: list[int]
) -> dict[str, Any]:
    """The arguments that shape the draws, so that a resumed run cannot change them."""
    return {
        "chains": arguments.chains,
        "gradients": setup.gradients,
        "share_pool": bool(arguments.share_pool),
        "target_ess": "not given" if arguments.target_ess is None else "given",
        "random_seed": entropy if arguments.seeded else None,
    }


def _initial_points(
    arguments: SampleArguments, model: Any, default: Point, rng: np.random.Generator
) -> list[Point]:
    """One for each chain."""
    seeds, initvals = rng.integers(2**30, size=arguments.chains), arguments.initvals
    if initvals is None:
        return [default] * arguments.chains
    if not isinstance(initvals, Mapping) and (
        not isinstance(initvals, Sequence) or len(initvals) != arguments.chains
    ):
        raise ValueError("initvals must be a dictionary, or a list with one for each chain.")
    makers = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=arguments.chains
    )
    return [make(seed) for make, seed in zip(makers, seeds, strict=True)]


def _for_checks(values: dict[str, np.ndarray]) -> xr.Dataset:
    """By number, because a variable's name may clash with that of an axis."""
    numbered = {str(index): array for index, array in enumerate(values.values())}
    return real_variables(to_dataset(numbered, per_draw=True))


def _smallest_ess(draws: xr.Dataset) -> float:
    with warnings.catch_warnings(action="ignore"):
        ess = az.ess(draws, method="bulk")
    # A constant has no ESS, and too few draws have none yet.
    values = np.concatenate([np.ravel(variable) for variable in ess.data_vars.values()])
    return float(np.nanmin(values)) if np.isfinite(values).any() else 1.0


def _attributes(
    arguments: SampleArguments, setup: ModelSetup, settings: Settings, run: Run
) -> dict[str, Any]:
    """The version and the settings, as values that netCDF can hold."""
    plan = run.chains[0].plan
    values = {
        "adaptation": repr(settings.adaptation),
        "pool_size": settings.pool_size,
        "transitions": plan.transitions,
        "local_transitions": plan.local,
        "gradients": None if setup.gradients is None else int(setup.gradients),
        "on_error": setup.on_error,
        "share_pool": int(arguments.share_pool or len(run.warmups) < len(run.chains)),
        "timeout": arguments.timeout,
        "target_ess": arguments.target_ess,
        "max_calls": arguments.max_calls,
    }
    given = {name: value for name, value in values.items() if value is not None}
    return {"pymc_paim_version": __version__, **given}
