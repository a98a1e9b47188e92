"""Judge a proposal by a batch of importance weights.

A point is *sticky* if its weight is so large that an independence sampler seldom leaves it.
"""

from dataclasses import dataclass

import numpy as np

# A point counts as sticky if an independent transition leaves it less often than this.
SLOWEST_ESCAPE = 0.05
# This much posterior mass on sticky points is not worth more work.
HARMLESS_MASS = 0.002
# Thinning keeps at least about this many points, however low their ESS.
FEWEST_THINNED = 1000


@dataclass(frozen=True)
class Quality:
    """A summary of the weights of independent candidates.

    Attributes
    ----------
    log_evidence : float
        Log of the mean weight.
    efficiency : float
        Importance ESS divided by the number of candidates.
    acceptance : float
        The acceptance rate that an independence chain would have.
    ess_per_transition : float
        That chain's ESS per transition, if it were helped off sticky points. One rare weight can
        ruin the efficiency, but not this figure.
    stuck : float
        The fraction of its time that the chain would spend on sticky points.
    count : int
        The number of candidates.
    """

    log_evidence: float
    efficiency: float
    acceptance: float
    ess_per_transition: float
    stuck: float
    count: int

    @classmethod
    def of(cls, log_weights: np.ndarray) -> "Quality":
        n = len(log_weights)
        if log_weights.max() == -np.inf:
            return cls(-np.inf, 1 / n, 0.0, 0.0, 1.0, n)
        weights, leaving = escape_rates(log_weights)
        stays = 2 / np.maximum(leaving, SLOWEST_ESCAPE) - 1
        return cls(
            float(log_mean_weight(log_weights)),
            efficiency=effective_count(weights) / n,
            acceptance=float(weights @ leaving),
            ess_per_transition=float(1 / (weights @ stays)),
            stuck=float(weights[leaving < SLOWEST_ESCAPE].sum()),
            count=n,
        )

    @property
    def standard_error(self) -> float:
        """The standard error of `log_evidence`."""
        return float(np.sqrt(max(1 / self.efficiency - 1, 0) / self.count))


def log_mean_weight(log_weights: np.ndarray) -> np.ndarray:
    """Log of the mean weight along the first axis: ``-inf`` where all the weights are zero."""
    top = np.maximum(log_weights.max(axis=0), np.finfo(float).min)
    weights = np.exp(log_weights - top)
    # NumPy rounds a column's sum differently when the array has only one column.
    total = weights.sum() if weights.ndim == 1 else sum(weights)
    with np.errstate(divide="ignore"):
        return top + np.log(total / len(weights))


def is_sticky(log_weights: np.ndarray, log_evidence: float) -> np.ndarray:
    """Which points outweigh the mean so far that a chain leaves them less than `SLOWEST_ESCAPE`."""
    return log_weights - log_evidence > -np.log(SLOWEST_ESCAPE)


def normalise(log_weights: np.ndarray) -> np.ndarray:
    """Weights that add up to one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_count(weights: np.ndarray) -> float:
    """Importance ESS of weights that add up to one."""
    return float(1 / (weights @ weights))


def escape_rates(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positive weights in rising order, and the chance that one transition leaves each."""
    weights = np.sort(normalise(log_weights))
    weights = weights[weights > 0]
    heavier = np.arange(len(weights))[::-1]
    return weights, (np.cumsum(weights) / weights + heavier) / len(log_weights)


def thin(rng: np.random.Generator, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop light points at random and let the survivors stand for them, at little cost in ESS.

    Takes weights that add up to one, and returns the rows kept and their new weights.
    """
    floor = 0.5 / max(effective_count(weights), FEWEST_THINNED)
    rows = np.flatnonzero(floor * rng.random(len(weights)) < weights)
    kept = np.maximum(weights[rows], floor)
    return rows, kept / kept.sum()


def resample(rng: np.random.Generator, weights: np.ndarray, n: int) -> np.ndarray:
    """``n`` indices in proportion to the weights, by systematic resampling."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], (rng.random() + np.arange(n)) / n, side="right")
