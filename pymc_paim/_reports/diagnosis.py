"""Check whether a result can be trusted.

R-hat and the bulk and tail ESS are those of Vehtari et al. (2021), "Rank-normalization, folding,
and localization". A *pool* is the proposal mixture that one warm-up fits. *Walkers* are chains with
local moves, whose draws take turns in one chain of the result. A *stay* is a run of rejections.
"""

import html
import textwrap
import warnings
from collections.abc import Sequence
from itertools import compress
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from scipy import sparse
from scipy.stats import rankdata

from pymc_paim._checks import (
    LOCAL_ADVICE,
    MORE_CALLS,
    SEARCH_HARDER,
    Check,
    check_chains,
    check_stays,
    describe,
    fit_advice,
    moves_locally,
    noise_advice,
    real_variables,
    recorded,
    search_advice,
    verdict,
)
from pymc_paim._compat import get_group
from pymc_paim._reports.evidence import disagree, pool_evidences
from pymc_paim._reports.notes import find_notes
from pymc_paim._reports.reading import read_statistics

# This is the limit at which PyMC's own check of R-hat warns.
LARGEST_R_HAT = 1.01
# Below this, the Monte Carlo error of a mean is more than a twentieth of a standard deviation.
SMALLEST_ESS = 400
# A posterior standard deviation is flagged only if its relative Monte Carlo error exceeds this.
LARGEST_SD_ERROR = 0.05
# Its ESS must also be under this fraction of the bulk ESS, because heavy tails alone raise the
# error and leave the ESS as it is.
SMALLEST_SD_ESS_PART = 1 / 6
# Normal draws have a `_spread_of_squares` of 0.71, so below this the costly ESS is not computed.
GAUSSIAN_SPREAD = 0.85
# This many excursions are removed before a tail is judged, so that rare stays do not count as one.
REMOVED_STAYS = 2
# A chain's length over this is the number of draws that go on each side, to cover a whole stay.
STAY_WINDOWS = 10
# With this fraction of the variance between them, 64 walkers are worth about 400 effective draws.
# It is exceeded if one walker in 16 stays in a mode of its own.
LARGEST_WALKER_PART = 0.15

MORE_DRAWS = "Take more draws, or raise transitions."


class Diagnosis:
    """What `diagnose` found. It prints as a table, and is true if `ok` is."""

    def __init__(self, checks: list[Check], notes: Sequence[str] = ()) -> None:
        self._checks, self._notes = checks, notes

    @property
    def ok(self) -> bool:
        """True if no check found a problem."""
        return not self.problems

    @property
    def problems(self) -> list[str]:
        """Each problem, with what to do about it unless an earlier one has said so."""
        return list(describe(self._checks).values())

    @property
    def notes(self) -> list[str]:
        """Which parameters the data leave free, bound on one side only, or fix only jointly."""
        return list(self._notes)

    def __bool__(self) -> bool:
        return self.ok

    def _rows(self) -> list[tuple[str, str, str]]:
        rows = [(c.name, c.value, "PROBLEM" if c.problem else "ok") for c in self._checks]
        return [("check", "value", "verdict"), *rows]

    def __repr__(self) -> str:
        rows = self._rows()
        first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
        lines = [f"{name:{first}}  {value:{second}}  {result}" for name, value, result in rows]
        problems, notes = (
            [textwrap.fill(f"- {text}", 88, subsequent_indent="  ") for text in texts]
            for texts in (self.problems, self.notes)
        )
        lines += ["", *(problems or ["No problems found."])]
        return "\n".join([*lines, "", "Notes:", *notes] if notes else lines)

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for index, row in enumerate(self._rows())
            for tag in ["td" if index else "th"]
        )
        problems, notes = (
            "".join(f"<li>{html.escape(text)}</li>" for text in texts)
            for texts in (self.problems, self.notes)
        )
        verdict = f"<ul>{problems}</ul>" if problems else "<p>No problems found.</p>"
        return f"<table>{rows}</table>{verdict}" + (
            f"<p>Notes:</p><ul>{notes}</ul>" if notes else ""
        )


def diagnose(idata: Any) -> Diagnosis:
    """Check a result for the ways in which PAIM can be wrong, including those that R-hat misses.

    No check can see mass that the run never visited, such as a mode that every pool missed.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        A result of ``pm.sample(step=PAIM())`` or of `sample`.

    Returns
    -------
    Diagnosis
        Has ``ok`` (bool), ``problems`` and ``notes`` (lists of str), and prints as a table. Notes
        say which parameters the data do not identify. They do not change ``ok``.
    """
    steps, posterior = read_statistics(idata), get_group(idata, "posterior")
    if posterior is None:
        raise ValueError("The result has no posterior group.")
    posterior = real_variables(posterior)
    checks = [check for stats in steps for check in check_chains(stats)]
    local, is_whole = moves_locally(steps[0]), steps[0]["whole_model"].all()
    if is_whole and not local.all():
        checks.append(_check_agreement(idata, steps[0]))
    if is_whole and local.any():
        # Walkers that only swap labels seem to mix in every variable, so check the density too.
        group = get_group(idata, "sample_stats")
        if group is not None and "lp" in group:
            posterior = posterior.assign({"the log density": group["lp"]})
    # More draws do not cure chains that differ because their proposals miss different parts.
    causes = [check.advice for check in checks if check.advice in (SEARCH_HARDER, MORE_CALLS)]
    capped = any(recorded(stats, "limited") for stats in steps)
    advice = causes[0] if causes else MORE_CALLS if capped else MORE_DRAWS
    advice = LOCAL_ADVICE if local.any() and advice == MORE_DRAWS else advice
    advice = noise_advice(steps[0]) or advice
    if (steps[0].get("walkers", np.zeros(1)) > 1).any():
        checks.append(_check_walkers(posterior, steps[0], advice))
    checks += _check_mixing(posterior, advice)
    # Only independent proposals get stuck far out in a tail. Walkers explore it slowly instead.
    checks += [] if local.all() else [_check_sd_error(posterior, advice)]
    checks += [_check_tail_ess(posterior, advice)] if local.any() else []
    return Diagnosis(checks, find_notes(idata))


def needs_more_draws(posterior: xr.Dataset, moved: np.ndarray, local: bool = False) -> bool:
    """Whether a check fails that more draws can cure.

    ``moved`` has shape ``(chains, draws)``, and ``local`` says that all the chains move locally.
    """
    tails = _check_tail_ess if local else _check_sd_error
    checks = [*_check_mixing(posterior, ""), tails(posterior, ""), check_stays(moved, "")]
    return any(check.problem for check in checks)


def _check_agreement(idata: Any, stats: dict[str, np.ndarray]) -> Check:
    """Check that the chains without local moves agree on the evidence."""
    chains, *merged = pool_evidences(idata, stats)
    chains = list(compress(chains, ~moves_locally(stats)))
    pools = merged[0] if merged else chains
    # Chains that draw from one proposal cannot differ in the modes that they know.
    by_chance = bool(merged) and not disagree(pools) and disagree(chains)
    values = [evidence.estimate for evidence in (chains if by_chance else pools)]
    value = f"range {np.ptp(values):.3f}" if len(values) > 1 else "one pool only"
    listed = ", ".join(f"{estimate:.2f}" for estimate in values)
    if by_chance:
        problem = (
            f"The chains share a proposal, yet differ on the log evidence ({listed}): a few large "
            "weights lie where it is too thin."
        )
        return Check("chains' log evidence", value, problem, fit_advice(stats))
    return verdict(
        "pools' log evidence",
        value,
        disagree(pools),
        f"The pools disagree on the log evidence ({listed}): some missed a mode, and others may be "
        "missing still.",
        search_advice(stats),
    )


def _check_mixing(posterior: xr.Dataset, advice: str) -> list[Check]:
    """ArviZ's R-hat and bulk ESS, for the worst variable."""
    with warnings.catch_warnings(action="ignore"):
        ess, scarce = _worst(az.ess(posterior, method="bulk"), -1)
        r_hat, apart = (
            _worst(az.rhat(posterior), 1) if posterior.sizes.get("chain", 0) > 1 else (np.nan, "")
        )
    return [
        verdict(
            "R-hat",
            f"{r_hat:.3f} ({apart})" if apart else "not available",
            r_hat > LARGEST_R_HAT,
            f"R-hat is {r_hat:.3f} for {apart}: the chains differ.",
            advice,
        ),
        verdict(
            "bulk ESS",
            f"{ess:,.0f} ({scarce})" if scarce else "not available",
            not ess >= SMALLEST_ESS,
            f"The bulk ESS is only {np.nan_to_num(ess):.0f} for {scarce or 'every variable'}, "
            f"below {SMALLEST_ESS}.",
            advice,
        ),
    ]


def _check_walkers(posterior: xr.Dataset, stats: dict[str, np.ndarray], advice: str) -> Check:
    """Check the fraction of the variance that lies between walkers, for the worst variable.

    R-hat cannot see walkers that each stay in one mode, if all chains have a similar mix of them.
    """
    walkers = stats["walker"].astype(int)
    pairs = np.arange(len(walkers))[:, None] * (walkers.max() + 1) + walkers
    _, groups, sizes = np.unique(pairs.ravel(), return_inverse=True, return_counts=True)
    members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    parts = {}
    for name, values in posterior.data_vars.items():
        table = values.transpose("chain", "draw", ...).values.reshape(len(groups), -1)
        # Ranks keep one excursion into a heavy tail from dominating the variance.
        ranks = rankdata(table, axis=0) - (len(groups) + 1) / 2
        totals = (ranks**2).sum(axis=0)
        between = ((members @ ranks) ** 2 / sizes[:, None]).sum(axis=0)
        if (totals > 0).any():
            parts[float((between[totals > 0] / totals[totals > 0]).max())] = str(name)
    part = max(parts, default=0.0)
    return verdict(
        "variance between walkers",
        f"{part:.0%} ({parts[part]})" if parts else "not available",
        part > LARGEST_WALKER_PART,
        f"{part:.0%} of the variance of {parts.get(part)} lies between walkers: they do not all "
        "cross the posterior, so its parts may have the wrong weights.",
        advice,
    )


def _check_tail_ess(posterior: xr.Dataset, advice: str) -> Check:
    """ArviZ's ESS of the 5% and 95% quantiles, for the worst variable."""
    with warnings.catch_warnings(action="ignore"):
        ess, scarce = _worst(az.ess(posterior, method="tail", prob=(0.05, 0.95)), -1)
    return verdict(
        "tail ESS",
        f"{ess:,.0f} ({scarce})" if scarce else "not available",
        ess < SMALLEST_ESS,
        f"The tail ESS is only {ess:.0f} for {scarce}, below {SMALLEST_ESS}.",
        advice,
    )


def _check_sd_error(posterior: xr.Dataset, advice: str) -> Check:
    """Check whether a stay far out in a tail dominates a standard deviation.

    R-hat and the bulk ESS work on ranks, so they cannot see this.
    """
    errors = {}
    with warnings.catch_warnings(action="ignore"):
        for name, values in posterior.data_vars.items():
            table = values.transpose(..., "chain", "draw").values
            for index in np.ndindex(table.shape[:-2]):
                draws = table[index].astype(float)
                spread = _spread_of_squares(draws)
                if spread > GAUSSIAN_SPREAD and not _is_heavy_tailed(draws):
                    ess = float(az.ess((draws - draws.mean()) ** 2, method="mean"))
                    if ess < SMALLEST_SD_ESS_PART * float(az.ess(draws, method="bulk")):
                        errors[spread / np.sqrt(ess)] = str(name)
    error = max(errors, default=0.0)
    return verdict(
        "stays far out",
        f"sd error {error:.0%} ({errors[error]})" if errors else "none",
        error > LARGEST_SD_ERROR,
        f"A chain stayed far out in a tail of {errors.get(error)}, so its standard deviation is "
        f"uncertain by about {error:.0%}.",
        advice,
    )


def _spread_of_squares(draws: np.ndarray) -> float:
    """The relative error of a standard deviation, times the square root of its ESS."""
    squares = (draws - draws.mean()) ** 2
    return float(squares.std() / squares.mean() / 2)


def _is_heavy_tailed(draws: np.ndarray) -> bool:
    """Whether the sd of ``(chains, draws)`` values is uncertain even without the farthest stays."""
    rest = draws.ravel()
    for _ in range(REMOVED_STAYS):
        farthest = np.abs(rest - rest.mean()).argmax()
        rest = rest[np.abs(np.arange(len(rest)) - farthest) > draws.shape[1] / STAY_WINDOWS]
    return bool(_spread_of_squares(rest) > LARGEST_SD_ERROR * np.sqrt(len(rest)))


def _worst(table: Any, sign: int) -> tuple[float, str]:
    """The largest value (the smallest if ``sign`` is -1) and its variable. NaN is skipped."""
    columns = {str(name): sign * np.ravel(value) for name, value in table.data_vars.items()}
    found = [(np.nanmax(v), name) for name, v in columns.items() if not np.isnan(v).all()]
    value, name = max(found, default=(np.nan, ""))
    return float(sign * value), name
