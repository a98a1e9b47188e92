"""These compiled loops draw from a `Mixture` and evaluate its density.

There are ``n`` points, ``d`` coordinates and ``k`` components. ``whiteners`` are the inverses of
the Cholesky ``factors``, whose entries reach ``bands`` places below the diagonal. ``offsets`` are
log mixture weights plus log normalising constants.
"""

import math

import numpy as np

from pymc_paim._proposals.compiling import inner, kernel

# Points are handled in blocks, coordinate by coordinate, so that the inner loops vectorise.
BLOCK = 128
# A term whose log is this far below the largest term's does not change a sum of doubles.
NEGLIGIBLE = -37.0
# The log of a local step's size varies with this standard deviation, as no one size suits all.
STEP_JITTER = 0.7


@kernel
def squared_distances(points: np.ndarray, means: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
    """Squared Mahalanobis distance from each component to each point, ``(k, n)``."""
    n, d = points.shape
    result, width = np.zeros((len(means), n)), min(n, BLOCK)
    block, white = np.empty((d, width)), np.zeros((2, width))
    # Loads and stores cost more than arithmetic, so the matrix goes in tiles of 2 by 4, padded.
    centred, matrix = np.zeros((d + 3, width)), np.zeros((d + 1, d + 3))
    for start in range(0, n, BLOCK):
        size = min(BLOCK, n - start)
        for i in range(size):
            for a in range(d):
                block[a, i] = points[start + i, a]
        for k in range(len(means)):
            for a in range(d):
                mean = means[k, a]
                for i in range(size):
                    centred[a, i] = block[a, i] - mean
                for b in range(a + 1):
                    matrix[a, b] = whiteners[k, a, b]
            total = result[k, start:]
            for a in range(0, d, 2):
                for b in range(0, a + 2, 4):
                    p, q = _four(matrix, a, b), _four(matrix, a + 1, b)
                    # A bent shape's core is spherical, so nearly all its tiles are zero.
                    for i in range(0 if p == q == (0.0, 0.0, 0.0, 0.0) else size):
                        w, x = centred[b, i], centred[b + 1, i]
                        y, z = centred[b + 2, i], centred[b + 3, i]
                        white[0, i] = white[0, i] + p[0] * w + p[1] * x + p[2] * y + p[3] * z
                        white[1, i] = white[1, i] + q[0] * w + q[1] * x + q[2] * y + q[3] * z
                for i in range(size):
                    total[i] += white[0, i] ** 2 + white[1, i] ** 2
                    white[0, i] = white[1, i] = 0.0
    return result


@inner
def _four(matrix: np.ndarray, a: int, b: int) -> tuple[float, float, float, float]:
    return matrix[a, b], matrix[a, b + 1], matrix[a, b + 2], matrix[a, b + 3]


@kernel
def log_terms(distances: np.ndarray, dofs: np.ndarray, offsets: np.ndarray, d: int) -> np.ndarray:
    """Each component's log mixture weight plus log density, ``(k, n)``, from squared distances."""
    count, n = distances.shape
    result = np.empty((count, n))
    for k in range(count):
        terms, own, offset, dof = result[k], distances[k], offsets[k], dofs[k]
        if dof == np.inf:
            for i in range(n):
                terms[i] = offset - 0.5 * own[i]
        else:
            for i in range(n):
                terms[i] = offset - 0.5 * (dof + d) * math.log(1 + own[i] / dof)
    return result


@kernel
def add_terms(parts: np.ndarray) -> np.ndarray:
    """The ``(n,)`` log-sum-exp of ``(k, n)`` log terms, which become responsibilities in place.

    NaN counts as a term of zero.
    """
    count, n = parts.shape
    top, total = np.empty(n), np.empty(n)
    for i in range(n):
        top[i], total[i] = -np.inf, 0.0
    for k in range(count):
        terms = parts[k]
        for i in range(n):
            top[i] = terms[i] if terms[i] > top[i] else top[i]
    for k in range(count):
        terms = parts[k]
        for i in range(n):
            gap = terms[i] - top[i]
            terms[i] = math.exp(gap) if gap > NEGLIGIBLE else 0.0
            total[i] += terms[i]
    for i in range(n):
        top[i] += math.log(total[i]) if total[i] > 0 else 0.0
        total[i] = 1 / total[i] if total[i] > 0 else 0.0
    for k in range(count):
        for i in range(n):
            parts[k, i] *= total[i]
    return top


@inner
def pick(shares: np.ndarray, uniform: float) -> int:
    """The component that a uniform number selects. Rounding never selects one of zero weight."""
    chosen = 0
    for k in range(len(shares)):
        if shares[k] > 0:
            chosen = k
            uniform -= shares[k]
            if uniform < 0:
                break
    return chosen


@inner
def add_noise(
    rng: np.random.Generator,
    point: np.ndarray,
    factor: np.ndarray,
    band: int,
    size: float,
    noise: np.ndarray,
) -> None:
    """Add Gaussian noise with Cholesky factor ``size * factor`` to a point, in place."""
    for a in range(len(point)):
        noise[a] = rng.standard_normal()
    for a in range(len(point)):
        first, total = max(0, a - band), 0.0
        row, own = factor[a, first : a + 1], noise[first : a + 1]
        for b in range(len(row)):
            total += row[b] * own[b]
        point[a] += size * total


@inner
def stretch(rng: np.random.Generator, dof: float, d: int, distance: float) -> float:
    """Draw a Student-t's latent scale, given the squared distance of ``d`` known coordinates."""
    if dof == np.inf:
        return 1.0
    return math.sqrt((dof + distance) / (2 * rng.standard_gamma((dof + d) / 2)))


@kernel
def draw(
    rng: np.random.Generator,
    n: int,
    shares: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    bands: np.ndarray,
    dofs: np.ndarray,
    wanted: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points ``(n, d)``, their components ``(n,)``, and ``(n,)`` uniforms if they are ``wanted``.

    It draws point after point, so that the stream does not depend on the size of the batch.
    """
    d = means.shape[1]
    points, chosen, noise = np.empty((n, d)), np.empty(n, np.int64), np.empty(d)
    uniforms = np.empty(n)
    for i in range(n):
        uniforms[i] = rng.random() if wanted else 0.0
        chosen[i] = k = pick(shares, rng.random())
        for a in range(d):
            points[i, a] = means[k, a]
        add_noise(rng, points[i], factors[k], bands[k], stretch(rng, dofs[k], 0, 0.0), noise)
    return points, chosen, uniforms


@kernel
def draw_nearby(
    rng: np.random.Generator,
    frames: np.ndarray,
    frame_of: np.ndarray,
    distances: np.ndarray,
    parts: np.ndarray,
    step: float,
    means: np.ndarray,
    factors: np.ndarray,
    bands: np.ndarray,
    dofs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Take preconditioned Crank-Nicolson steps (Cotter and others 2013).

    Returns ``(n, d)`` points and the ``(n,)`` components that they were stepped under. Component
    ``k`` takes its points from ``frames[frame_of[k]]``, and its results are in the same frame.
    """
    _, n, d = frames.shape
    moved, chosen, noise = np.empty((n, d)), np.empty(n, np.int64), np.empty(d)
    by_point = parts.T.copy()
    for i in range(n):
        chosen[i] = k = pick(by_point[i], rng.random())
        # A random size suits regions that are narrower or wider than the typical one.
        size = min(1.0, step * math.exp(STEP_JITTER * rng.standard_normal()))
        kept = math.sqrt(1 - size * size)
        for a in range(d):
            moved[i, a] = means[k, a] + kept * (frames[frame_of[k], i, a] - means[k, a])
        size *= stretch(rng, dofs[k], d, distances[k, i])
        add_noise(rng, moved[i], factors[k], bands[k], size, noise)
    return moved, chosen


def as_batch(values: np.ndarray) -> np.ndarray:
    """The values as a writable C array of doubles, so that each kernel is compiled only once."""
    if values.dtype == np.float64 and values.flags.c_contiguous and values.flags.writeable:
        return values
    return np.array(values, dtype=np.float64, order="C")
