"""Describe what the engine is told about a target, besides its density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


class TargetError(ValueError):
    """The target cannot be sampled, for the reason that the message gives."""


@dataclass(frozen=True, eq=False)
class Space:
    """The ``d`` coordinates of a target.

    Attributes
    ----------
    names : list of str
        One for each coordinate, for messages.
    starts : ndarray, shape (m, d)
        Initial points. The first is the chain's own.
    draw_prior : callable
        Takes a generator and ``(n, d)`` points, and returns them with all but the ``undrawn``
        coordinates replaced by draws from the prior. A draw that fails is not finite.
    undrawn : ndarray of bool, shape (d,)
        Coordinates whose prior cannot be drawn from.
    integer : ndarray of bool, shape (d,)
        Coordinates along which the density is constant between half-integers.
    noisy : bool
        Whether the likelihood is a random estimate. The search sets it if it finds that out.
    boxed : ndarray of bool, shape (d,), optional
        Coordinates that are the logit of a position between two bounds.
    logarithmic : ndarray of bool, shape (d,), optional
        Coordinates that are the log or the logit of a variable.
    parents : ndarray of bool, shape (d, d), optional
        True at ``[child, parent]`` if the child's prior has a parameter that is computed from the
        parent. Where the graph does not tell elements apart, whole variables are marked. Ties
        within one variable, as in a random walk, are not.
    variables : list of ndarray of int, optional
        For each variable of the model, the indices of its coordinates, in its own shape.
    has_likelihood : bool
        False if the density is known to be the prior alone.
    has_level_term : callable
        Takes ``(2, d)`` points and a bound. Says whether the likelihood is a sum with a term that
        depends on the point and yet has the same value under that bound at both.
    simplices : list of int
        The positions in ``variables`` of those that lie on a simplex. Each row lacks its last
        coordinate, which is minus the sum of the others.
    find_gradient : callable
        Prepares the gradient, which can take seconds, and says whether requests may ask for it.
    insists_on_local_moves : bool
        Whether local moves are wanted however well a pool fits.
    conditional : bool
        Whether other steps move variables that the density depends on.
    """

    names: list[str]
    starts: np.ndarray
    draw_prior: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    undrawn: np.ndarray
    integer: np.ndarray
    noisy: bool = False
    boxed: np.ndarray | None = None
    logarithmic: np.ndarray | None = None
    parents: np.ndarray | None = None
    variables: list[np.ndarray] | None = None
    has_likelihood: bool = True
    has_level_term: Callable[[np.ndarray, float], bool] = lambda points, bound: False
    simplices: Sequence[int] = ()
    find_gradient: Callable[[], bool] = lambda: False
    insists_on_local_moves: bool = False
    conditional: bool = False

    @classmethod
    def without_prior(cls, starts: np.ndarray) -> "Space":
        """The space of a plain log density, from ``(m, d)`` initial points."""
        d = starts.shape[1]
        names = [f"x[{index}]" for index in range(d)]
        return cls(names, starts, lambda rng, points: points, np.ones(d, bool), np.zeros(d, bool))

    @property
    def dimension(self) -> int:
        return len(self.names)
