"""The log marginal likelihood, from the importance weights that the chains already computed.

A *pool* is the proposal mixture that one warm-up fits, and a *candidate* is a draw from it.
"""

import warnings
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pymc_paim._checks import check_weights, moves_locally, recorded
from pymc_paim._compat import get_group
from pymc_paim._engine.kernel.weights import log_mean_weight
from pymc_paim._reports.reading import read_statistics
from pymc_paim._warning import PAIMWarning

# Two pools disagree only if their log evidences are more than this many standard errors apart.
MOST_ERRORS = 4.5
# Log evidences within this of each other never disagree, however small their standard errors are.
HARMLESS_GAP = 0.02
# Below this acceptance rate, a pool can miss a tenth of the mass that local moves visit, such as a
# funnel's neck, and its weights do not show it.
COVERING_ACCEPTANCE = 0.3


class Evidence(NamedTuple):
    """An estimate of the log marginal likelihood, and its Monte Carlo standard error."""

    estimate: float
    standard_error: float


def log_evidence(idata: Any) -> Evidence:
    """Estimate the log marginal likelihood.

    It is the log of the mean importance weight of all the candidates of the kept draws, accepted or
    not. The model's potentials count as part of the likelihood. Chains whose pool clearly found
    less mass than another's are left out, with a warning. After local moves the estimate can be
    about 0.05 too low, beyond its standard error, since the pool may miss the end of a funnel.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        A result of ``pm.sample(step=PAIM())`` or of `sample`.

    Returns
    -------
    Evidence
        The named tuple ``(estimate, standard_error)``. Both are NaN if PAIM sampled only some of
        the variables, or if it moved locally and its pool was too poor to weigh the posterior.

    Warns
    -----
    PAIMWarning
        If the number means nothing (a density that is not normalised, or PAIM on only some
        variables), or if the weights or the pools show that it is unreliable.
    """
    stats = read_statistics(idata)[0]
    if not stats["whole_model"].all():
        _warn("There is no evidence to report: PAIM sampled only some of the model's variables.")
        return Evidence(np.nan, np.nan)
    if not (usable := ~moves_locally(stats) | _is_covered(stats)).any():
        _warn(
            "There is no estimate of the evidence: the draws come from local moves, and their pool "
            "does not cover the whole posterior closely enough to weigh it."
        )
        return Evidence(np.nan, np.nan)
    chains, *warmups = pool_evidences(idata, stats)
    chains = list(compress(chains, usable))
    stats = {name: values[usable] for name, values in stats.items()}
    if not stats["normalised"].all():
        _warn(
            "The model has an improper prior (Flat, HalfFlat) or lacks a normalising constant "
            "(CAR, ICAR, Simulator, LKJ before PyMC 6.5, a prior with a point mass, or a transform "
            "that cuts off part of a prior, such as an ordered one). So this number is only the "
            "log integral of its density. Do not compare it with the evidence of a model that "
            "differs in those parts."
        )
    # A pool that missed a mode underestimates the evidence, so the highest estimate is trusted.
    highest = max(chains, key=lambda chain: chain.estimate - chain.standard_error)
    short = np.array([c.estimate < highest.estimate and disagree([c, highest]) for c in chains])
    # Chains that share a merged pool differ only by chance, so dropping low ones would add bias.
    short &= not warmups
    if disagree(chains) and not warmups:
        _warn(
            "The evidence is unreliable: the pools disagree on it, and those that fall short are "
            "left out. See pymc_paim.diagnose."
        )
    elif any(map(disagree, warmups)):
        _warn(
            "The evidence may be too low: the pools disagreed on it before they merged, so a mode "
            "may be missing still. See pymc_paim.diagnose."
        )
    elif recorded(stats, "unfinished") or recorded(stats, "constant"):
        _warn(
            "The evidence may be too low: the search for modes did not finish. See "
            "pymc_paim.diagnose."
        )
    elif disagree(chains) or any(check.problem for check in check_weights(stats)):
        _warn("The evidence is unreliable: a few weights dominate. See pymc_paim.diagnose.")
    estimate, error = _estimate(stats["log_weight"][~short].ravel())
    screens = stats.get("screen_error", np.zeros(stats["log_weight"].shape))[~short]
    return Evidence(estimate, float(np.hypot(error, _error_from_screens(screens))))


def _is_covered(stats: dict[str, np.ndarray]) -> np.ndarray:
    """Which chains have weights that pass the checks, and a pool that covers their draws."""
    covered = stats["independent_acceptance"].mean(axis=1) >= COVERING_ACCEPTANCE
    covered &= ~np.isnan(stats["log_weight"]).any(axis=1)
    for chain in np.flatnonzero(covered):
        own = {name: values[[chain]] for name, values in stats.items()}
        covered[chain] = not any(check.problem for check in check_weights(own))
    return covered


def pool_evidences(idata: Any, stats: dict[str, np.ndarray]) -> list[list[Evidence]]:
    """Sets of estimates that should agree: the chains', and the warm-ups' where pools merged."""
    sets = [[_estimate(row) for row in stats["log_weight"]]]
    # If any chain moves locally the pools were not merged, so the warm-ups add no second set.
    if (pool := get_group(idata, "pool")) is not None and not moves_locally(stats).any():
        pairs = zip(pool["log_evidence"].values, pool["log_evidence_error"].values, strict=True)
        sets.append([Evidence(*pair) for pair in pairs])
    return sets


def disagree(estimates: list[Evidence]) -> bool:
    """Whether any two estimates differ by more than chance explains."""
    values, errors = np.array(estimates).T
    with np.errstate(invalid="ignore"):
        gaps = np.abs(values - values[:, None])
    return bool(
        (gaps > np.maximum(MOST_ERRORS * np.hypot(errors, errors[:, None]), HARMLESS_GAP)).any()
    )


def _estimate(log_weights: np.ndarray) -> Evidence:
    estimate, n = float(log_mean_weight(log_weights)), len(log_weights)
    if estimate == -np.inf or n < 2:
        return Evidence(estimate, np.inf)
    return Evidence(estimate, float(np.exp(log_weights - estimate).std(ddof=1) / np.sqrt(n)))


def _error_from_screens(errors: np.ndarray) -> float:
    """The standard error that screens add to the log evidence, given each draw's ``screen_error``.

    A screen thins the candidates before they are evaluated, and its normalising constant is only an
    estimate. Draws with the same error share a screen, so it does not average out among them.
    """
    distinct, counts = np.unique(errors, return_counts=True)
    return float(np.linalg.norm(distinct * counts / errors.size))


def _warn(message: str) -> None:
    warnings.warn(message, PAIMWarning, stacklevel=3)
