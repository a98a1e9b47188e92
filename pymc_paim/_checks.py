"""Checks on the statistics of kept draws, which a single chain can make by itself.

A *candidate* is a draw from the independent proposal. *Walkers* are chains with local moves, whose
draws take turns in one chain of the result. The *search* is the warm-up's search for modes.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_paim._compat import pareto_k
from pymc_paim._engine.kernel.weights import normalise
from pymc_paim._wording import count_of

# Above this Pareto k, importance sampling is unreliable (Vehtari et al. 2024).
LARGEST_K = 0.7
# A heavy tail is ignored unless the largest weight exceeds this fraction of the total weight.
HARMLESS_PART = 0.01
# This many mean weights are first taken off the largest, or every short run would exceed that.
HARMLESS_MEANS = 10
# Fewer distinct weights than this are too few to fit a Pareto tail to.
FEWEST_TAIL_WEIGHTS = 50
# Below this importance ESS, a chain's estimate of the evidence is off by about 10% or more.
SMALLEST_IMPORTANCE_ESS = 100
# A short chain cannot reach that, so it needs only one effective candidate in this many draws.
DRAWS_PER_IMPORTANCE_ESS = 10
# Below this acceptance rate, a chain moves too seldom to be sure of crossing between modes.
SMALLEST_ACCEPTANCE = 0.02
# A chain is flagged as stuck if it does not move for more than this fraction of its draws.
LONGEST_STAY = 0.05
# A stay of up to this many draws is never flagged, however short the chain is.
HARMLESS_STAY = 20
# If more than this fraction of the calls fail, the failures probably cut off posterior mass.
MOST_FAILURES = 0.1
# Noise of this standard deviation in the log likelihood alone takes 40% off the importance ESS.
HARMFUL_NOISE = 0.7
# Divergences in less than this fraction of trajectories hide too little mass to move a quantile.
MOST_DIVERGENT = 0.02

# What to do, by cause.
POINT_AT_SUPPORT = "Pass initvals that point at a value where the likelihood fits the data."
MORE_CALLS = "Raise max_calls."
SEARCH_HARDER = (
    "Search harder with a larger pool_size, such as 512, narrow the priors, or point at the modes "
    "with initvals."
)
MANY_PEAKS = (
    "The likelihood has many narrow peaks. Narrow the prior of the parameter that places them, "
    "such as a period, or raise pool_size to 512 and set transitions=50."
)
TRY_NON_CENTRED = (
    "Reparameterise (for a hierarchical model, try the non-centred form), set transitions=50, "
    "or use NUTS if the model has gradients."
)
REDUCE_CURVATURE = (
    "Reparameterise so that the posterior is less curved, set transitions=50, or use NUTS if the "
    "model has gradients."
)
LOCAL_ADVICE = (
    "Take more draws. A hierarchy may do better in its other form, centred or not, and "
    "exchangeable labels may do better with an ordered transform."
)
REDUCE_NOISE = (
    "The log likelihood has noise with a standard deviation of about {:.1f}, which no proposal can "
    "fit. Bring it under 1 with more particles or simulations, or a tighter tolerance in the "
    "solver. Otherwise set transitions=50 and take more draws."
)


@dataclass(frozen=True)
class Check:
    """One check's name, what it measured, and what is wrong and what to do, if anything."""

    name: str
    value: str
    problem: str | None = None
    advice: str = ""


def verdict(name: str, value: str, failed: bool | np.bool_, problem: str, advice: str) -> Check:
    """A check that carries its problem and advice only if it failed."""
    return Check(name, value, problem, advice) if failed else Check(name, value)


def describe(checks: Iterable[Check]) -> dict[str, str]:
    """The text of each distinct problem. Advice that several share comes once, with the first."""
    texts: dict[str, str] = {}
    given = set()
    for check in checks:
        if check.problem and check.problem not in texts:
            is_new = check.advice and check.advice not in given
            texts[check.problem] = f"{check.problem} {check.advice}" if is_new else check.problem
            given.add(check.advice)
    return texts


def real_variables(posterior: xr.Dataset) -> xr.Dataset:
    """The draws that ArviZ can judge: complex ones as two parts, and none that are not numbers."""
    kept: dict[str, xr.DataArray] = {}
    for name, values in posterior.data_vars.items():
        if values.size and {"chain", "draw"} <= set(values.dims):
            if values.dtype.kind == "c":
                kept |= {f"real({name})": values.real, f"imag({name})": values.imag}
            elif values.dtype.kind in "biuf":
                kept[str(name)] = values
    return xr.Dataset(kept)


def check_chains(stats: Mapping[str, np.ndarray]) -> list[Check]:
    """Check statistics of shape ``(chains, draws)``. The record of the search may be absent."""
    stays = check_stays(stats["moved"], fit_advice(stats))
    local, checks = moves_locally(stats), check_warmup(stats)
    # Weights and acceptance rates judge only the chains that make no local moves.
    independent = {name: values[~local] for name, values in stats.items()}
    checks += [] if local.all() else [_acceptance(independent)]
    checks += [stays, _failures(stats)]
    if local.any():
        checks.append(_divergences(stats))
    # In a compound step the conditional target changes with each draw, so weights do not compare.
    if stats["whole_model"].all() and not local.all():
        checks += check_weights(independent)
    return checks


def moves_locally(stats: Mapping[str, np.ndarray]) -> np.ndarray:
    """Which chains come from walkers that make local moves, shape ``(chains,)``."""
    return stats.get("walkers", np.zeros(stats["moved"].shape)).any(axis=1)


def check_warmup(stats: Mapping[str, np.ndarray]) -> list[Check]:
    """The checks that need no more than one draw."""
    settled = stats["warmup_settled"].all()
    finished = verdict(
        "warm-up",
        "finished" if settled else "unfinished",
        not settled,
        "The warm-up stopped unfinished: the proposal was still changing, or there were more modes "
        "than members.",
        noise_advice(stats)
        or (
            f"{MORE_CALLS} If that does not help, check that the posterior is proper."
            if recorded(stats, "limited")
            else "If you set max_calls, raise it. For very many modes, raise pool_size. Otherwise "
            "check that the posterior is proper, or reparameterise."
        ),
    )
    return [_search(stats), finished] if recorded(stats, "calls") else [finished]


def recorded(stats: Mapping[str, np.ndarray], field: str) -> int:
    """The largest value of a field of the searches' records, or 0 if there are none."""
    return int(np.max(stats.get(f"search_{field}", 0)))


def noise_advice(stats: Mapping[str, np.ndarray]) -> str:
    """What to do if noise in the likelihood is enough to explain a problem, or else nothing."""
    noise = float(np.median(stats.get("search_noise", 0)))
    return REDUCE_NOISE.format(noise) if noise > HARMFUL_NOISE else ""


def search_advice(stats: Mapping[str, np.ndarray]) -> str:
    """What to do when a mode may be missing."""
    return noise_advice(stats) or (MORE_CALLS if recorded(stats, "limited") else SEARCH_HARDER)


def fit_advice(stats: Mapping[str, np.ndarray]) -> str:
    """What to do when the proposal fits poorly, based on what the search for modes found."""
    if advice := noise_advice(stats):
        return advice
    if recorded(stats, "limited"):
        return MORE_CALLS
    if moves_locally(stats).any():
        return LOCAL_ADVICE
    if recorded(stats, "rugged"):
        return MANY_PEAKS
    return (
        TRY_NON_CENTRED
        if recorded(stats, "funnel") or not recorded(stats, "calls")
        else REDUCE_CURVATURE
    )


def _search(stats: Mapping[str, np.ndarray]) -> Check:
    # A warm-up that went on from a stored pool made no search.
    made = stats["search_calls"] > 0
    sizes = []
    for noun in "call", "climb", "mode":
        least, most = (int(pick(stats[f"search_{noun}s"][made])) for pick in (np.min, np.max))
        count = f"{most:,}" if least == most else f"{least:,} to {most:,}"
        sizes.append(f"{count} {noun}{'s' * (most != 1)}")
    value = ", ".join(sizes) + ", cut short by max_calls" * recorded(stats, "limited")
    # In a compound step, the other steps' variables can make the likelihood constant for a while.
    if recorded(stats, "constant") and stats["whole_model"].all():
        problem = (
            "The likelihood had one value at every point that the search tried, so the draws may "
            "be the prior's alone. That value may be the model's way to say 'impossible'."
        )
        return Check("search for modes", value, problem, POINT_AT_SUPPORT)
    return verdict(
        "search for modes",
        value,
        bool(recorded(stats, "unfinished")),
        "The search ended while there were signs of further modes, so some may be missing even if "
        "all chains agree.",
        search_advice(stats),
    )


def _acceptance(stats: Mapping[str, np.ndarray]) -> Check:
    rate = stats["independent_acceptance"].mean(axis=1).min()
    return verdict(
        "acceptance",
        f"{rate:.3f}",
        rate < SMALLEST_ACCEPTANCE,
        f"The acceptance rate of independent candidates is only {rate:.1%}, so the chain moves "
        "slowly and may never change mode.",
        fit_advice(stats),
    )


def check_stays(moved: np.ndarray, advice: str) -> Check:
    """The longest stretch of a ``(chains, draws)`` mask without a move."""
    bounded = np.pad(moved.astype(bool), [(0, 0), (1, 1)], constant_values=True)
    longest = int(np.diff(np.flatnonzero(bounded)).max()) - 1
    return verdict(
        "longest run of rejections",
        count_of(longest, "draw"),
        longest > max(HARMLESS_STAY, LONGEST_STAY * moved.shape[1]),
        f"A chain was stuck, rejecting every candidate for {longest} draws in a row: the proposal "
        "is too thin where it stood.",
        advice,
    )


def _divergences(stats: Mapping[str, np.ndarray]) -> Check:
    divergent, every = (int(stats[n].sum()) for n in ("divergent_trajectories", "trajectories"))
    return verdict(
        "local moves",
        f"{divergent:,} of {every:,} trajectories diverged" if every else "no Hamiltonian moves",
        divergent > MOST_DIVERGENT * every + 1,
        f"{divergent / max(every, 1):.0%} of the Hamiltonian trajectories diverged, so the chains "
        "may miss a narrow part of the posterior, such as the neck of a funnel.",
        fit_advice(stats),
    )


def _failures(stats: Mapping[str, np.ndarray]) -> Check:
    failed, calls = (np.ptp(stats[name], axis=1).sum() for name in ("failed_calls", "logp_calls"))
    part = failed / max(calls, 1)
    return verdict(
        "failed calls after warm-up",
        f"{part:.1%}",
        part > MOST_FAILURES,
        f"The likelihood gave NaN or raised for {part:.0%} of the candidates, so the posterior is "
        "cut off where it fails.",
        "Fix the failure, or return -inf if those values are impossible.",
    )


def check_weights(stats: Mapping[str, np.ndarray]) -> list[Check]:
    """Check the tail and the ESS of the importance weights.

    The tail is judged by the Pareto k of Vehtari et al. (2024), "Pareto smoothed importance
    sampling". The ESS is that of Kong (1992), "A note on importance sampling using standardized
    weights".
    """
    shapes, counts = [], []
    for log_weights, candidates in zip(stats["log_weight"], stats["candidates"], strict=True):
        if log_weights.max() == -np.inf:
            counts.append(0.0)
            continue
        weights = normalise(log_weights)
        # A recorded weight is a mean over a draw's candidates, so its variance is scaled back up.
        spread = len(weights) * (weights @ weights) - 1
        counts.append(candidates.sum() / (1 + candidates.mean() * spread))
        shapes.append((_tail_shape(log_weights), weights.max() - HARMLESS_MEANS / len(weights)))
    k = max((shape for shape, _ in shapes if shape > -np.inf), default=None)
    heavy = max((shape for shape, top in shapes if top > HARMLESS_PART), default=0.0)
    ess, draws = min(counts), stats["log_weight"].shape[1]
    return [
        verdict(
            "Pareto k",
            "not available" if k is None else f"{k:.2f}",
            heavy > LARGEST_K,
            f"The importance weights have a heavy tail (Pareto k = {heavy:.2f}): "
            "the proposal misses part of the posterior, even if R-hat looks fine.",
            fit_advice(stats),
        ),
        verdict(
            "importance ESS",
            f"{ess:,.0f} a chain",
            ess < min(SMALLEST_IMPORTANCE_ESS, draws / DRAWS_PER_IMPORTANCE_ESS),
            f"A chain's importance ESS is only {ess:.0f}: the proposal fits poorly.",
            fit_advice(stats),
        ),
    ]


def _tail_shape(log_weights: np.ndarray) -> float:
    """Pareto k, or ``-inf`` if there are too few distinct weights to have a tail."""
    finite = log_weights[log_weights > -np.inf]
    if len(np.unique(finite)) < FEWEST_TAIL_WEIGHTS:
        return -np.inf
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return float(np.nan_to_num(pareto_k(finite), nan=np.inf, posinf=np.inf))
