"""Make a Laplace approximation at a peak by finite differences, and test how well it holds."""

import numpy as np

from pymc_paim._engine.optimise.climb import WIDEST_SPAN, probe
from pymc_paim._engine.optimise.noise import SILENCE, Noise
from pymc_paim._engine.tasks import Task

# Second differences are taken over this fraction of a standard deviation.
SPAN = 0.3
# A noisy height is averaged over points at this fraction of the span, where the peak is still flat.
TOP_PART = 0.05
# A fit stretches a basis by at most this factor, since it cannot resolve less curvature.
MOST_STRETCH = 100.0
# The test for a bent peak looks this many standard deviations out along each principal axis.
BEND_DISTANCE = 2.0
# A peak is *bent* if the log density there falls this many times a Gaussian's fall on both sides.
BEND_EXCESS = 2.0


def cost(directions: int, both_sides: bool = False) -> int:
    """The calls that `measure` and `is_bent` make together."""
    return (1 + both_sides) * directions * (directions - 1) // 2 + 4 * directions + 1


def measure(
    point: np.ndarray,
    height: float,
    basis: np.ndarray,
    widths: np.ndarray,
    both_sides: bool,
    noise: Noise = SILENCE,
) -> Task[tuple[np.ndarray, float, np.ndarray]]:
    """Refine a peak's centre, height and ``(d, m)`` basis, from the Hessian and one Newton step.

    No axis of the result reaches past the ``(d,)`` widths. Beside a wall no fit is made. Without
    ``both_sides`` it costs half as much, and skewness biases the correlations.
    """
    m = basis.shape[1]
    # The error of a matrix of noisy entries grows with the root of its size.
    span = max(SPAN, noise.span * m**0.25)
    basis = _shorten(basis, widths * min(1, WIDEST_SPAN / span))
    steps = span * basis.T
    if noise.sd:  # a climber stops where the noise happens to be high
        around = yield from probe(point[None], TOP_PART * steps.T[None])
        height = float(around.mean()) if np.isfinite(around).all() else height
    first, second = np.triu_indices(m, 1)
    pairs = steps[first] + steps[second]
    offsets = np.concatenate([steps, -steps, pairs, *[-pairs] * both_sides])
    drops = height - (yield point + offsets).log_density
    if not np.isfinite(drops).all():
        return point, height, basis
    sides, across = drops[: 2 * m].reshape(2, m), drops[2 * m :].reshape(1 + both_sides, len(pairs))
    mixed = across - (sides[:, first] + sides[:, second])[: len(across)]
    curvature = np.diag(sides.sum(axis=0))
    curvature[first, second] = curvature[second, first] = mixed.mean(axis=0)
    values, vectors = np.linalg.eigh(curvature / span**2)
    turn = vectors / np.sqrt(np.maximum(np.abs(values), MOST_STRETCH**-2))
    step = basis @ turn @ ((sides[1] - sides[0]) / (2 * span) @ turn)
    top = yield (point + step / max(1, np.abs(step / widths).max()))[None]
    if top.log_density[0] > height - noise.margin:
        point, height = top.points[0], top.log_density[0]
    return point, height, _shorten(basis @ turn, widths)


def is_bent(
    point: np.ndarray, height: float, basis: np.ndarray, scale: np.ndarray, noise: Noise = SILENCE
) -> Task[bool]:
    """Whether the density falls much faster than the quadratic says, as on a curved ridge."""
    axes = basis @ np.linalg.svd(basis / scale[:, None], full_matrices=False)[2].T
    distances = np.minimum(BEND_DISTANCE, BEND_DISTANCE / np.abs(axes / scale[:, None]).max(axis=0))
    sides = (yield from probe(point[None], (distances * axes)[None]))[:, 0]
    drops = height - sides.max(axis=0) - noise.margin
    return bool((drops > BEND_EXCESS * distances**2 / 2 + 1).any())


def _shorten(basis: np.ndarray, widths: np.ndarray) -> np.ndarray:
    _, lengths, turn = np.linalg.svd(basis / widths[:, None], full_matrices=False)
    return basis if lengths.max() <= 1 else basis @ turn.T / np.maximum(lengths, 1)
