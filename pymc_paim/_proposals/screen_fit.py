"""Fit a screen to evaluated points by ridge regression. The points may come from any proposal."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.screen import FLOOR, SURVIVAL_ERROR, Polynomial, Screen, variables

# A polynomial has at most this many terms.
MOST_TERMS = 400
# A polynomial needs at least this many points for each of its terms.
POINTS_A_TERM = 1.5
MOST_POINTS = 2500
RIDGES = 10.0 ** np.arange(-6, 3)
# A polynomial is trusted out to this many standard deviations of a normal's squared radius.
REACH = 5.0
# A point this far below the median log weight counts half: the fit only has to see that it is low.
DEPTH = 1.5
# A polynomial is used only if its leave-one-out error is under this fraction of the variance.
UNEXPLAINED = 0.5
# The ceiling is set so that this fraction of the posterior has guessed weights above it.
ABOVE_CEILING = 0.05
# The mean chance is estimated from batches of this many draws.
SURVIVAL_BATCH = 10_000


def fit_screen(
    rng: np.random.Generator, mixture: Mixture, count: int, points: np.ndarray, heights: np.ndarray
) -> Screen | None:
    """A screen for the mixture's first ``count`` components, or None if it can guess nothing.

    ``heights`` ``(n,)`` are the target's finite log density at ``(n, d)`` points, the latest last.
    """
    seen, d = mixture.assign(points), mixture.dimension
    owners, polynomials, guesses = seen.parts[:count].argmax(axis=0), [], []
    reach = d + REACH * np.sqrt(2 * d)
    for k, frame in enumerate(mixture.frames_of(seen)[:count]):
        rows = np.flatnonzero((owners == k) & (seen.distances[k] < reach) & (seen.parts[k] > 0))
        rows, core = rows[-MOST_POINTS:], mixture.shapes[k].core
        table = variables(frame[rows], core.centre, core.whitener)[0]
        values = heights[rows] - seen.log_density[rows] - np.log(seen.parts[k, rows])
        fitted = _regress(table, values)
        polynomials.append(None if fitted is None else Polynomial(*fitted, float(reach)))
    drawn = mixture.assign(mixture.draw(rng, SURVIVAL_BATCH // 4))
    owners = drawn.parts[:count].argmax(axis=0)
    for k, (polynomial, frame) in enumerate(
        zip(polynomials, mixture.frames_of(drawn), strict=False)
    ):
        if polynomial is not None:
            rows, core = (owners == k) & (drawn.distances[k] < reach), mixture.shapes[k].core
            table = variables(frame[rows], core.centre, core.whitener)[0]
            guesses.append(polynomial(table) + np.log(drawn.parts[k, rows]))
    if not sum(map(len, guesses)):
        return None
    guess = np.concatenate(guesses)
    usual = np.median(guess)
    weights = np.exp(np.minimum(guess - usual, -np.log(FLOOR)))
    ceiling = np.quantile(guess, 1 - ABOVE_CEILING, weights=weights, method="inverted_cdf")
    ceiling = min(float(ceiling), usual - np.log(FLOOR) / 2)
    # Where there is no guess a point has the mean chance, so the tails keep their mass.
    unknown = np.exp(np.minimum(guess - ceiling, 0)).mean()
    return normalised(rng, mixture, Screen(polynomials, ceiling, max(float(unknown), FLOOR)))


def normalised(rng: np.random.Generator, mixture: Mixture, screen: Screen) -> Screen:
    """Estimate the screen's mean chance under this mixture, which costs no likelihood calls."""
    screened, means = replace(mixture, screen=screen), []
    while True:
        chances = screened.chances(mixture.draw(rng, SURVIVAL_BATCH))
        means.append(chances.mean())
        error = float(chances.std() / means[-1] / np.sqrt(len(means) * SURVIVAL_BATCH))
        if error < SURVIVAL_ERROR:
            return replace(screen, log_survival=float(np.log(np.mean(means))), survival_error=error)


def _regress(table: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The products and coefficients with the least leave-one-out error on ``(n,)`` values."""
    d, n = len(table) - 2, len(values)
    sets = [p for p in _product_sets(d) if len(p) <= min(MOST_TERMS, n / POINTS_A_TERM)]
    if not sets:
        return None
    usual = np.median(values)
    roots = 1 / np.sqrt(1 + (np.maximum(usual - values, 0) / DEPTH) ** 4)
    target, best = roots * (values - usual), None
    least = UNEXPLAINED * (target @ target)
    for products in sets[-2:]:
        design = table[products].prod(axis=1) * roots
        strengths, directions = np.linalg.eigh(design @ design.T)
        turned = directions.T @ design
        shrinks = 1 / (np.maximum(strengths, 0) + RIDGES[:, None])
        solutions = shrinks * (turned @ target)
        errors = (((target - solutions @ turned) / (1 - shrinks @ turned**2)) ** 2).sum(axis=1)
        if (error := np.nanmin(errors)) < least:
            coefficients = directions @ solutions[np.nanargmin(errors)]
            coefficients[0] += usual
            least, best = error, (products, coefficients)
    return best


def _product_sets(d: int) -> list[np.ndarray]:
    """Ever larger sets of `Polynomial.products`, each with the constant first."""
    axes, radius = range(1, d + 1), d + 1
    simple = [
        (0, 0, 0, 0),
        *((0, 0, 0, radius), (0, 0, radius, radius), (0, radius, radius, radius)),
    ]
    powers = [(0,) * (4 - power) + (a,) * power for power in range(1, 5) for a in axes]
    sets: list[list[Any]] = [simple, [*simple, *powers]]
    for degree in 2, 3, 4:
        if len(sets[-1]) <= MOST_TERMS and d**degree <= 24 * MOST_TERMS:
            mixed = (p for p in combinations_with_replacement(axes, degree) if p[0] != p[-1])
            sets.append(sets[-1] + [(0,) * (4 - degree) + p for p in mixed])
    return [np.array(products, np.int64) for products in sets]
