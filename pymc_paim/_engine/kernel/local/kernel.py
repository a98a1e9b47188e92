"""Define the tuned kernel of local moves, and the order in which they are made.

A *frame* is a Gaussian fitted to one mode, which preconditions the moves there. A *flow* is a
vector field that moves one coordinate, and shifts and stretches the others to match.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from pymc_paim._proposals.frame import Frame

# The kinds of move. Checkpoints hold these numbers.
HAMILTONIAN, CRANK_NICOLSON, AXIS, FLOW, JUMP, RELABEL, INDEPENDENT = range(7)
# The chance that a walker uses a frame falls as this power of its excess squared distance.
FRAME_PREFERENCE = 2.0


@dataclass(frozen=True, eq=False)
class Flows:
    """``f`` vector fields, each of which moves one coordinate and stretches the others.

    They act on residuals: the coordinates less what their ``p`` parents predict.

    Attributes
    ----------
    hubs : ndarray of int, shape (f,)
        The coordinate that each moves at a steady speed.
    shifts, rates : ndarray, shape (f, d)
        A residual ``u`` moves at the speed ``shift + rate * u``.
    parents : ndarray of int, shape (p,)
    loadings, inverse_loadings : ndarray, shape (d, p)
        They predict the coordinates from the parents' values, and from the parents' residuals.
    from_prior : int
        So many of the first flows were read from the prior. The others were learnt.
    """

    hubs: np.ndarray
    shifts: np.ndarray
    rates: np.ndarray
    parents: np.ndarray
    loadings: np.ndarray
    inverse_loadings: np.ndarray
    from_prior: int = 0

    def follow(
        self, index: int, points: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where a flow takes ``(n, d)`` points in ``(n,)`` times, and the log Jacobians."""
        shifts, rates, times = self.shifts[index], self.rates[index], times[:, None]
        residuals = points - points[:, self.parents] @ self.loadings.T
        change = (shifts + rates * residuals) * times * exprel(rates * times)
        change += change[:, self.parents] @ self.inverse_loadings.T
        return points + change, times[:, 0] * rates.sum()

    def narrowing(self, offsets: np.ndarray) -> np.ndarray:
        """The log of how far the prior squeezes its most squeezed child, which is 0 at most.

        It is taken at each of ``(n, d)`` offsets from a place where it is 0.
        """
        hubs, rates = self.hubs[: self.from_prior], self.rates[: self.from_prior]
        return (offsets[:, hubs] @ rates).min(axis=1, initial=0)

    @property
    def stretches(self) -> np.ndarray:
        """Which flows do more than shift, shape ``(f,)``."""
        return self.rates.any(axis=1)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A fixed cycle of moves, each of which leaves the posterior invariant.

    Attributes
    ----------
    frames : list of Frame
        One for each mode.
    smooth : ndarray of bool, shape (d,)
        The coordinates that are not integers.
    steps : list of ndarray
        For each kind of move up to `FLOW`, its step sizes: one for each frame, one in all, one for
        each axis, and one for each flow.
    flows : Flows
    schedule : ndarray of int, shape (m, 2)
        The kind of each move, and its argument: the number of leapfrog steps or of independent
        candidates, or which axis or flow it follows.
    """

    frames: list[Frame]
    smooth: np.ndarray
    steps: list[np.ndarray]
    flows: Flows
    schedule: np.ndarray

    def log_responsibilities(self, points: np.ndarray) -> np.ndarray:
        """The log chance ``(n, k)`` that a walker at each of ``(n, d)`` points uses each frame.

        Any such chances keep the moves exact. These fall only as a power of how much further a
        frame is than the nearest, so that a walker can pass between frames that overlap.
        """
        if len(self.frames) == 1:
            return np.zeros((len(points), 1))
        terms = [(f.whiten(points) ** 2).sum(axis=1) / 2 + f.log_volume for f in self.frames]
        excess = np.transpose(terms - np.min(terms, axis=0)) / np.sqrt(points.shape[1])
        flat = -FRAME_PREFERENCE * np.log1p(excess / FRAME_PREFERENCE)
        return flat - np.logaddexp.reduce(flat, axis=1, keepdims=True)

    def nearest_frames(self, points: np.ndarray) -> np.ndarray:
        """The frame that a walker at each of ``(n, d)`` points is most likely to use."""
        return self.log_responsibilities(points).argmax(axis=1)

    def choose_frames(
        self, rng: np.random.Generator, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A frame for each of ``(n, d)`` points, and the log chance that it had."""
        table = self.log_responsibilities(points)
        chosen = np.argmax(table + rng.gumbel(size=table.shape), axis=1)
        return chosen, table[np.arange(len(points)), chosen]


class Moved(NamedTuple):
    """The record of one move of ``w`` walkers.

    Attributes
    ----------
    accepted : ndarray, shape (w,)
        The number of transitions that each walker accepted.
    chances : ndarray, shape (w,)
        Acceptance probabilities, to tune a step size by. NaN says nothing about the step.
    slots : ndarray of int, shape (w,), or int
        Which of its kind's step sizes each walker used.
    diverged : ndarray of bool, shape (w,), or bool
    log_weight : ndarray, shape (w,), or float
        Log of the mean importance weight of each walker's independent candidates.
    """

    accepted: np.ndarray
    chances: np.ndarray
    slots: np.ndarray | int = 0
    diverged: np.ndarray | bool = False
    log_weight: np.ndarray | float = np.nan


def most_calls(kind: int, argument: int) -> int:
    """The most that a move can cost a walker. A trajectory may need the gradient at its start."""
    return argument + 1 if kind == HAMILTONIAN else argument if kind == INDEPENDENT else 1
