"""Score draws against the truth."""

import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np

import pymc_paim
from benchmarks.cases.case import Case

QUIET: dict[str, Any] = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
MEAN_TOLERANCE, SD_TOLERANCE = 0.1, 0.15
# Where only the evidence is known, the chains must at least mix.
LEAST_ESS_WITHOUT_MOMENTS = 100
# Almost five standard errors at an ESS of 1,000.
QUANTILE_TOLERANCE = 0.15
# The floor on an indicator's variance, since a cut can have all the mass below it.
LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class Score:
    """Each figure is that of the worst quantity. Errors are in true standard deviations."""

    mean_error: float
    sd_error: float
    ess: float

    @property
    def error(self) -> float:
        return max(self.mean_error, self.sd_error)

    @property
    def right(self) -> bool:
        return self.mean_error < MEAN_TOLERANCE and self.sd_error < SD_TOLERANCE


def score(case: Case, posterior: Any) -> Score:
    """``posterior`` maps names to arrays of shape ``(chains, draws, ...)``."""
    means, sds = [], []
    for name, truth in case.truth.items():
        values = _columns(posterior, name)
        means.extend(np.abs(values.mean((0, 1)) - truth["mean"]) / truth["sd"])
        sds.extend(np.abs(values.std((0, 1)) / truth["sd"] - 1))
    return Score(float(np.max(means)), float(np.max(sds)), least_ess(posterior, case.truth))


def quantile_error(
    case: Case, posterior: Any, weights: np.ndarray | None = None
) -> tuple[float, str]:
    """The worst error in the mass below a cut, in sds of that indicator, and its variable.

    Heavy tails and thin arms do not upset this as they do a standard deviation. Any ``weights``
    have the shape ``(chains, draws)``.
    """
    errors = []
    for name, truth in (case.quantiles or {}).items():
        cuts, below = np.array(truth["cuts"]), np.array(truth["below"])
        found = np.average(_columns(posterior, name)[..., None] <= cuts, (0, 1), weights)
        sds = np.sqrt(np.maximum(below * (1 - below), LEAST_VARIANCE))
        errors.append((float(np.max(np.abs(found - below) / sds)), name))
    return max(errors)


def least_ess(posterior: Any, names: Iterable[str]) -> float:
    """The bulk ESS of the worst element of these variables."""
    columns = (column for name in names for column in np.moveaxis(_columns(posterior, name), -1, 0))
    with warnings.catch_warnings(action="ignore"):
        return float(np.nan_to_num([float(az.ess(column)) for column in columns]).min())


def _columns(posterior: Any, name: str) -> np.ndarray:
    """A variable's draws, with shape ``(chains, draws, elements)``."""
    values = np.asarray(posterior[name], float)
    return values.reshape(*values.shape[:2], -1)


def calls_of(idata: Any, statistic: str = "logp_calls") -> int:
    return int(idata.sample_stats[statistic][:, -1].sum())


def judge(case: Case, sample: Callable[[], Any], tolerance: float | None = None) -> dict[str, Any]:
    """Make one run of PAIM in the case's model, and set it against the truth and `diagnose`.

    ``tolerance`` replaces the usual ones, for the moments and the log evidence alike.
    """
    began = time.process_time()
    with case.model:
        idata = sample()
    result: dict[str, Any] = {"seconds": time.process_time() - began, "calls": calls_of(idata)}
    if case.truth:
        scored = score(case, idata.posterior)
        right = scored.right if tolerance is None else scored.error < tolerance
        result |= vars(scored) | {"error": scored.error}
    elif case.quantiles:
        result["error"], _ = quantile_error(case, idata.posterior)
        result["ess"] = least_ess(idata.posterior, case.quantiles)
        right = result["error"] < (tolerance or QUANTILE_TOLERANCE)
    else:
        result["ess"] = min(float(np.min(ess)) for ess in az.ess(idata).data_vars.values())
        right = result["ess"] >= LEAST_ESS_WITHOUT_MOMENTS
    if case.log_evidence is not None:
        estimate, standard_error = pymc_paim.log_evidence(idata)
        miss = float(estimate - case.log_evidence)
        result |= {"evidence_error": miss, "evidence_standard_error": float(standard_error)}
        right &= abs(miss) < (tolerance or case.evidence_tolerance)
    diagnosis = pymc_paim.diagnose(idata)
    return result | {"right": right, "trusted": diagnosis.ok, "problems": list(diagnosis.problems)}
