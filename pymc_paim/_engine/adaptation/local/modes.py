"""Cluster the walkers into modes, as the paper clusters its chains into members."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

# Two walkers are apart if, along some coordinate, they lie this many times as far from each other
# as they wander.
MODE_GAP = 4.0
# This many clusters are patches of a ridge, or more modes than the walkers can learn frames for.
# They share one frame, and the check of the variance between walkers tells which it is.
MOST_MODES = 8


def cluster(means: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Labels ``(w,)`` from 0, by single linkage, given each walker's ``(w, d)`` mean and spread."""
    if len(means) == 1:
        return np.zeros(1, int)
    gaps = np.abs(means[:, None] - means) / np.hypot(widths[:, None], widths)
    tree = linkage(squareform(np.nan_to_num(gaps).max(axis=2), checks=False), "single")
    return np.unique(fcluster(tree, MODE_GAP, "distance"), return_inverse=True)[1]


def refill(
    rng: np.random.Generator, labels: np.ndarray, kept: np.ndarray, count: int
) -> np.ndarray:
    """``count`` rows: those of the mask ``kept``, and copies from the modes that have fewest."""
    rows = np.flatnonzero(kept).tolist()[:count]
    while len(rows) < count:
        present, sizes = np.unique(labels[rows], return_counts=True)
        rows.append(int(rng.choice(np.flatnonzero(kept & (labels == present[sizes.argmin()])))))
    return np.array(rows)
