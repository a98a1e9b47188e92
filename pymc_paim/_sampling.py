"""`sample`, which checks its arguments, runs the engine without ``pm.sample``, and diagnoses."""

import inspect
import math
import os
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

from pymc_paim._engine.arguments import optional_number, whole_number
from pymc_paim._engine.run.settings import Settings
from pymc_paim._frontends.direct import SampleArguments, sample_directly
from pymc_paim._frontends.hints import hint_for
from pymc_paim._frontends.results import attempt
from pymc_paim._frontends.setup import ModelSetup, check_gradients, make_generator
from pymc_paim._reports.diagnosis import SMALLEST_ESS, diagnose, needs_more_draws
from pymc_paim._warning import PAIMWarning
from pymc_paim._workers import interrupts
from pymc_paim._workers.opening import check_executor

SETTINGS = ("pool_size", "adaptation", "transitions")
OPTIONS = (*SETTINGS, "gradients", "on_error", "compile_kwargs")
# With fewer calls for each chain, a pool cannot be warmed up and a draw made.
FEWEST_CALLS_A_CHAIN = 50


def sample(
    draws: int | None = None,
    *,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    model: Any = None,
    initvals: Any = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
    target_ess: float | None = None,
    max_calls: int | None = None,
    share_pool: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    **options: Any,
) -> Any:
    """Sample all of a model's variables with PAIM, without ``pm.sample``'s cost for each draw.

    Each chain's warm-up fits a pool, which is a mixture of proposals. The pools warm up
    independently and then merge, so that a mode found by one serves every chain.

    Parameters
    ----------
    draws : int, optional
        Kept draws in each chain. By default 1,000. Under ``max_calls`` the default shrinks if the
        calls run out, and grows if calls are left and a check fails that more draws can cure. With
        ``target_ess``, it is the smallest number to keep.
    chains : int
        Each has a pool of its own, unless they share one: see ``share_pool``.
    cores : int, optional
        Local processes that evaluate the likelihood; 1 keeps it in this process. By default a model
        that holds Python code of yours stays in this process, and any other uses all cores once it
        proves slow enough to gain. The draws do not depend on it, and an ``executor`` takes its
        place.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.
    model : pymc.Model, optional
        By default the model whose context is open.
    initvals : dict or list of dict, optional
        As in ``pm.sample``. They seed the pools, so they can point at a mode.
    var_names : list of str, optional
        The variables to store. By default the free variables and the deterministics.
    progressbar : bool
        Whether to show the warm-up and the draws as they go.
    compute_convergence_checks : bool
        Whether to run `diagnose` at the end, and warn of what it finds.
    target_ess : float, optional
        Go on until ArviZ's bulk ESS reaches this for every stored variable. With a target of 400
        or more, go on also until the checks that more draws can cure have passed, such as R-hat.
    max_calls : int, optional
        A hard cap on the likelihood calls of the whole run. It sets the number of pools, the length
        of the warm-up and the transitions in a draw. A run that cannot reach the ``draws`` or the
        ``target_ess`` that you give returns the draws that it has, with a warning.
    share_pool : bool, optional
        Warm up one pool for all chains. This saves calls, but no second pool checks the first. By
        default the chains share one only if ``max_calls`` is too low for a whole warm-up each.
    checkpoint : path, optional
        A file that the run is saved to every few seconds. The same call resumes from it, with the
        draws of an unbroken run, and a larger ``draws``, ``target_ess`` or ``max_calls`` extends
        it. A file from another model, other data or other settings (such as no ``target_ess``) is
        refused.
    timeout : float, optional
        Seconds that one likelihood call may take, as for `PAIM`.
    **options
        ``pool_size``, ``adaptation``, ``transitions``, ``gradients``, ``executor``,
        ``on_error``, ``initial_point`` and ``compile_kwargs``, as for `PAIM`.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        What ``pm.sample`` returns on this version of PyMC, plus a ``pool`` group.

    Notes
    -----
    Without a checkpoint, Ctrl-C returns the draws made so far, with a warning. With one, or before
    the first draw, it raises ``KeyboardInterrupt`` as usual. Whatever fails or is interrupted after
    the sampling, such as a deterministic, is left out with a warning, and the draws are returned.
    """
    executor, initial_point = options.pop("executor", None), options.pop("initial_point", None)
    for name in sorted(options.keys() - set(OPTIONS)):
        known = [*inspect.signature(sample).parameters, *OPTIONS, "executor", "initial_point"]
        raise TypeError(f"sample() has no argument {name!r}. {hint_for(name, known)}".strip())
    check_executor(executor)
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
    if target_ess is not None and not (isinstance(target_ess, Real) and 0 < target_ess < math.inf):
        raise ValueError(f"target_ess must be a positive number, not {target_ess!r}.")
    chains = whole_number("chains", chains)
    arguments = SampleArguments(
        draws=optional_number("draws", draws),
        chains=chains,
        seeded=random_seed is not None,
        cores=optional_number("cores", cores),
        initvals=initvals,
        var_names=var_names,
        progressbar=bool(progressbar),
        target_ess=target_ess,
        max_calls=optional_number("max_calls", max_calls, FEWEST_CALLS_A_CHAIN * chains),
        share_pool=None if share_pool is None else bool(share_pool),
        checkpoint=checkpoint,
        executor=executor,
        timeout=timeout,
        initial_point=initial_point,
    )
    settings = Settings.check(*(options.pop(name, None) for name in SETTINGS))
    setup, rng = ModelSetup.check(model, **options), make_generator("random_seed", random_seed)
    check_gradients(setup, settings)
    # A lower target asks for a rough answer, which the checks would not pass anyway.
    goes_on = (target_ess or 0) >= SMALLEST_ESS
    # If only ``max_calls`` is given, the run may use as much of it as the checks need.
    goes_on |= max_calls is not None and draws is None and target_ess is None
    needs_more = needs_more_draws if goes_on else None
    with interrupts.delivered():
        result, messages = sample_directly(arguments, setup, settings, rng, needs_more)
        if compute_convergence_checks:
            loss = "The draws have not been checked"
            if problems := attempt(loss, lambda: diagnose(result).problems, messages, slow=True):
                messages.append("\n- ".join(["The draws may be wrong:", *problems]))
        for message in messages:
            warnings.warn(message, PAIMWarning, stacklevel=2)
    return result
