"""What to do instead of passing `sample` an argument that it does not have."""

import difflib
import inspect
from collections.abc import Sequence

import pymc as pm

NO_TUNING = "The warm-up takes as long as it needs, and keeps no draws; max_calls caps it."
NO_NUTS = "That is an option of NUTS. PAIM has nothing to tune, and starts from initvals."
HINTS = {
    "tune": NO_TUNING,
    "discard_tuned_samples": NO_TUNING,
    "vars": "It samples all variables; for some, use pm.sample(step=PAIM(vars)).",
    "step": "Pass PAIM's options to it directly. For other steps, use pm.sample(step=...).",
    "rng": "Use random_seed.",
    "idata_kwargs": (
        "Call pm.compute_log_likelihood(result) or pm.stats.compute_log_prior(result) afterwards, "
        "and give coords and dims to the model. For the rest, use pm.sample(step=PAIM())."
    ),
    "return_inferencedata": "It always returns what pm.sample does by default.",
    "trace": "To save the draws as they are made, pass checkpoint.",
    "mp_ctx": "To choose how processes start, pass a ProcessPoolExecutor as executor.",
    "blas_cores": "Each process has one BLAS thread; cores sets the number of processes.",
    "backend": 'Pass compile_kwargs, such as {"mode": "NUMBA"}.',
    "quiet": "Pass progressbar=False.",
    **dict.fromkeys(["init", "n_init", "jitter_max_retries", "target_accept"], NO_NUTS),
    **dict.fromkeys(["nuts", "nuts_sampler", "nuts_sampler_kwargs", "max_treedepth"], NO_NUTS),
}


def hint_for(name: str, known: Sequence[str]) -> str:
    """Advice on an argument that is not among the ``known`` ones, or an empty string."""
    if name in HINTS:
        return HINTS[name]
    if name in inspect.signature(pm.sample).parameters:
        return "pm.sample(step=PAIM()) takes it."
    close = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else ""
