"""Say which parameters the data identify. These are facts about a posterior, and not faults.

A *blend* is a group of parameters of which the data fix a linear combination far better than any
single one.
"""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_paim._reports.reading import read_groups

# With fewer distinct draws than this, a histogram says little.
FEWEST_POINTS = 200
# A parameter is free if its posterior and prior distribution functions differ by less than this.
LARGEST_GAP = 0.12
# The stored quantiles cut a prior into 20 equally likely bins, and this many make up each end.
END_PARTS = 3
# The likelihood counts as flat at an end if the counts in its bins differ by at most this factor.
FLAT_END_RATIO = 2.5
# An end is judged only if each bin has this many draws, because smaller counts are mostly noise.
FEWEST_IN_PART = 10
# The data exclude the other end if it has less than this fraction of the flat end's draws.
EXCLUDED_END_RATIO = 0.05
# A blend is reported if its standard deviation is this many times smaller than its parameters'.
BLEND_TIGHTNESS = 10.0
# A parameter belongs to a blend if its squared loading there is above this.
LEAST_LOADING = 0.02
# A note lists at most this many parameters.
MOST_NAMES = 8


def find_notes(idata: Any) -> list[str]:
    """One sentence for each kind of finding, or none if the result lacks the prior's quantiles."""
    try:
        groups = read_groups(idata)
        points = np.concatenate([group["points"].values for group in groups])
        quantiles, labels = groups[0]["prior_quantiles"].values, groups[0]["coordinate"].values
    except (KeyError, ValueError):
        return []
    known = np.isfinite(quantiles).all(axis=1)
    known &= ~np.isin(groups[0]["mapping"].values, ["unmapped", "integer"])
    if len(np.unique(points, axis=0)) < FEWEST_POINTS or not np.isfinite(points).all():
        return []
    blends = _blends(points)
    # A variable with only an upper bound decreases as its transformed coordinate increases.
    lower, upper = groups[0]["lower"].values, groups[0]["upper"].values
    falls = np.isinf(lower) & np.isfinite(upper)
    kinds = np.full(len(labels), "", object)
    for axis in np.flatnonzero(known):
        parts = np.searchsorted(quantiles[axis, 1:-1], points[:, axis])
        counts = np.bincount(parts, minlength=quantiles.shape[1] - 1)
        kinds[axis] = _classify(counts[::-1] if falls[axis] else counts)
    for blend in blends:
        kinds[blend] = np.where(kinds[blend] == "free", "", kinds[blend])

    texts = {
        "free": "Taken alone, {} is about as its prior has it.",
        "low": "The data bound {} only from above. How low it goes depends on the prior.",
        "high": "The data bound {} only from below. How high it goes depends on the prior.",
    }
    notes = [
        text.format(_listed(labels[kinds == kind], "each of "))
        for kind, text in texts.items()
        if (kinds == kind).any()
    ]
    tight = "A blend of {} is known at least {:.0f} times as well as each of them alone."
    return notes + [tight.format(_listed(labels[blend]), BLEND_TIGHTNESS) for blend in blends]


def _classify(counts: np.ndarray) -> str:
    """Classify a parameter from its draws' counts in equally likely bins of its prior.

    The counts are proportional to the likelihood, averaged over the other parameters. Returns
    "free" if that is flat, "low" or "high" if it is flat at that end and negligible at the other,
    and otherwise an empty string.
    """
    uniform = np.arange(1, len(counts) + 1) / len(counts)
    if np.abs(np.cumsum(counts) / counts.sum() - uniform).max() < LARGEST_GAP:
        return "free"
    low, high = counts[:END_PARTS], counts[-END_PARTS:]
    for kind, end, other in ("low", low, high), ("high", high, low):
        is_level = end.min() >= max(FEWEST_IN_PART, end.max() / FLAT_END_RATIO)
        if is_level and other.sum() < EXCLUDED_END_RATIO * end.sum():
            return kind
    return ""


def _blends(points: np.ndarray) -> list[np.ndarray]:
    """The coordinates of each group that ``(n, d)`` draws fix only in linear combinations."""
    axes = np.flatnonzero(np.ptp(points, axis=0) > 0)
    if len(axes) < 2:
        return []
    variances, directions = np.linalg.eigh(np.corrcoef(points[:, axes].T))
    tight = directions[:, variances < BLEND_TIGHTNESS**-2]
    # Eigenvectors can mix blends that are equally tight. The projection onto their span does not.
    projection = np.abs(tight @ tight.T)
    count, groups = connected_components(projection > LEAST_LOADING, directed=False)
    found = (axes[groups == group] for group in range(count))
    return [blend for blend in found if len(blend) > 1]


def _listed(labels: np.ndarray, prefix: str = "") -> str:
    """Join labels for use in a sentence, after ``prefix`` if there are several."""
    names = [str(label) for label in labels[:MOST_NAMES]]
    if len(labels) > MOST_NAMES:
        names.append(f"{len(labels) - MOST_NAMES} more")
    return names[0] if len(names) == 1 else f"{prefix}{', '.join(names[:-1])} and {names[-1]}"
