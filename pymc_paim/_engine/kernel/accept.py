"""Make the Metropolis-Hastings accept step of the moves that propose from the pool.

A point's log weight is its log target density minus its log proposal density. Every move here is
reversible with respect to its proposal, so the acceptance ratio is the ratio of two weights.
"""

from typing import Any

import numpy as np

from pymc_paim._proposals.compiling import inner, kernel


def log_weights(log_target: np.ndarray, log_proposal: np.ndarray) -> np.ndarray:
    """Log importance weights, ``-inf`` wherever the target is zero."""
    return np.where(log_target > -np.inf, log_target - log_proposal, -np.inf)


@inner
def accepts(current: Any, candidate: Any, uniform: Any) -> Any:
    """Whether a chain moves, from two log weights and a uniform number, or from arrays of them."""
    return (candidate > -np.inf) & (np.log(uniform) < candidate - current)


@kernel
def accept_in_turn(
    current: float, candidates: np.ndarray, uniforms: np.ndarray, each: int, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Make draws of ``each`` transitions, until one ends at a log weight ``>= threshold``.

    Returns for each draw the candidate held at its end (-1 is the start), and its number of moves.
    """
    count, index = len(candidates) // each, -1
    held, moves = np.empty(count, np.int64), np.empty(count, np.int64)
    for draw in range(count):
        moves[draw] = 0
        for i in range(draw * each, (draw + 1) * each):
            if accepts(current, candidates[i], uniforms[i]):
                current, index = candidates[i], i
                moves[draw] += 1
        held[draw] = index
        if current >= threshold:
            return held[: draw + 1], moves[: draw + 1]
    return held, moves
