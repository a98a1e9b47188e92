"""Apply the *screen* of a pool that version 0.2 saved, so that its chains go on as they were.

A screen lets each draw survive with a probability, its *chance*, that rises with a guess at its
importance weight. The survivors are still independent, with a density in proportion to the
mixture's times the chance. No warm-up fits a screen now, as it saved under a tenth of the calls.
"""

from dataclasses import dataclass

import numpy as np

from pymc_paim._proposals.compiling import kernel
from pymc_paim._proposals.shapes import Ellipsoid

# No chance is below this, so however wrong the guess is, no weight grows more than tenfold.
FLOOR = 0.1
# The mean chance is estimated to this relative error at worst.
SURVIVAL_ERROR = 1.5e-3


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A sum of ``t`` products of four variables each.

    Variable 0 is the constant 1, the next ``d`` are whitened coordinates, and the last is their
    centred squared radius.

    Attributes
    ----------
    products : ndarray of int, shape (t, 4)
    coefficients : ndarray, shape (t,)
    reach : float
        The squared radius up to which it was fitted.
    """

    products: np.ndarray
    coefficients: np.ndarray
    reach: float

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """Evaluate the polynomial at the ``n`` points of a `variables` table."""
        return _evaluate(self.products, self.coefficients, table)


@dataclass(frozen=True, eq=False)
class Screen:
    """A guess at the log importance weights of a mixture's draws.

    Attributes
    ----------
    polynomials : list of Polynomial or None
        One for each leading component, fitted to the log ratio of the target to that component.
    ceiling : float
        A point whose guessed log weight is at least this always survives.
    unknown : float
        The chance of surviving where there is no guess.
    log_survival : float
        The log of the mean chance, which normalises the density.
    survival_error : float
        The standard error of that log, which all the weights share.
    """

    polynomials: list[Polynomial | None]
    ceiling: float
    unknown: float
    log_survival: float = 0.0
    survival_error: float = SURVIVAL_ERROR

    def chances(
        self, cores: list[Ellipsoid], frames: list[np.ndarray], parts: np.ndarray
    ) -> np.ndarray:
        """The ``(n,)`` chances, given cores, ``(n, d)`` frames and ``(k, n)`` responsibilities."""
        chances, owners = (
            np.full(parts.shape[1], self.unknown),
            parts[: len(self.polynomials)].argmax(axis=0),
        )
        for k, polynomial in enumerate(self.polynomials):
            if polynomial is not None:
                rows = np.flatnonzero((owners == k) & (parts[k] > 0))
                table, squares = variables(frames[k][rows], cores[k].centre, cores[k].whitener)
                near = squares <= polynomial.reach
                guess = polynomial(table)[near] + np.log(parts[k, rows[near]])
                chances[rows[near]] = np.exp(np.clip(guess - self.ceiling, np.log(FLOOR), 0))
        return chances


@kernel
def variables(
    points: np.ndarray, centre: np.ndarray, whitener: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A `Polynomial`'s ``(d + 2, n)`` variables at ``(n, d)`` points, and their squared radii."""
    n, d = points.shape
    table, squares = np.zeros((d + 2, n)), np.zeros(n)
    for i in range(n):
        for a in range(d):
            for b in range(a + 1):
                table[1 + a, i] += whitener[a, b] * (points[i, b] - centre[b])
            squares[i] += table[1 + a, i] ** 2
        table[0, i], table[d + 1, i] = 1.0, (squares[i] - d) / np.sqrt(2 * d)
    return table, squares


@kernel
def _evaluate(products: np.ndarray, coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
    total = np.zeros(table.shape[1])
    for t in range(len(products)):
        w, x = table[products[t, 0]], table[products[t, 1]]
        y, z = table[products[t, 2]], table[products[t, 3]]
        for i in range(len(total)):
            total[i] += coefficients[t] * w[i] * x[i] * y[i] * z[i]
    return total
