"""These compiled loops apply a triangular layer, whose effect on a coordinate is a sum of terms.

A *term* is a row of five integers: the coordinate that it acts on (its child), its role, and three
*factors* whose product it adds, times a coefficient. Factor 0 is the constant 1, and factor
``1 + KINDS * a + kind`` is a function of coordinate ``a`` (a parent).
"""

import math

import numpy as np

from pymc_paim._proposals.compiling import inner, kernel

# A term's role: to shift its child, to add to the log of its scale, or to its log odds if binary.
SHIFT, SCALE, ODDS = range(3)
# A parent has this many kinds of factor: its value, its square, a smooth step and a smooth corner.
# They are nearly uncorrelated for a normal parent, so each is chosen for what it alone can add.
KINDS = 4
# This multiple of the value is subtracted from the step, to decorrelate the two.
STEP_SLOPE = 0.5648
# This is the corner's mean for a standard normal parent, and is subtracted from it.
CORNER_MEAN = 1.3545
# This multiple of the centred square is subtracted from the corner, to decorrelate the two.
CORNER_BEND = 0.2824
# Factors are constant beyond this many standard deviations, so that no term can blow up.
REACH = 12.0
# A child's log scale is clipped to plus or minus this.
LARGEST_LOG_SCALE = 25.0
# A binary child's log odds are clipped to plus or minus this.
LARGEST_LOG_ODDS = 8.0


@inner
def _clip(value: float, bound: float) -> float:
    return min(value, bound) if value > -bound else -bound


@inner
def fill_factors(
    x: np.ndarray, centre: float, spread: float, binary: bool, values: np.ndarray
) -> None:
    """Write a parent's ``(KINDS, n)`` factors, from its ``(n,)`` values."""
    for i in range(len(x)):
        u = (math.floor(x[i] + 0.5) if binary else x[i]) - centre
        u = _clip(u / spread, REACH)
        root = math.sqrt(1 + u * u)
        values[0, i], values[1, i] = u, (u * u - 1) / 2
        values[2, i] = 4 * (u / root - STEP_SLOPE * u)
        values[3, i] = 8 * (root - CORNER_MEAN - CORNER_BEND * (u * u - 1))


@kernel
def tabulate(
    x: np.ndarray, centre: np.ndarray, spread: np.ndarray, binary: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The table of factors at ``(d, n)`` points. Only the ``(d,)`` wanted parents are filled in."""
    table = np.empty((1 + KINDS * len(x), x.shape[1]))
    table[0] = 1.0
    for a in range(len(x)):
        if wanted[a]:
            fill_factors(x[a], centre[a], spread[a], binary[a], table[1 + KINDS * a :])
    return table


@inner
def add_up(
    terms: np.ndarray, coefficients: np.ndarray, table: np.ndarray, sums: np.ndarray
) -> None:
    """Write the ``(3, n)`` sums, one for each role, of one child's terms."""
    sums[:] = 0.0
    for t in range(len(terms)):
        total, coefficient = sums[terms[t, 1]], coefficients[t]
        first, second, third = table[terms[t, 2]], table[terms[t, 3]], table[terms[t, 4]]
        for i in range(len(total)):
            total[i] += coefficient * first[i] * second[i] * third[i]
    for i in range(sums.shape[1]):
        sums[SCALE, i] = _clip(sums[SCALE, i], LARGEST_LOG_SCALE)


@inner
def _chance(log_odds: float) -> float:
    return 1 / (1 + math.exp(-_clip(log_odds, LARGEST_LOG_ODDS)))


@kernel
def transform(
    order: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
    coefficients: np.ndarray,
    is_parent: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    binary: np.ndarray,
    given: np.ndarray,
    log_stretch: np.ndarray,
    forward: bool,
) -> np.ndarray:
    """Map ``(d, n)`` points forward or back. The terms of child ``a`` begin at ``starts[a]``.

    A binary child is 0 on [-0.5, 0.5) and 1 on [0.5, 1.5). It is mapped to its cumulative
    probability, and outside those intervals the map continues with a slope of 1.
    """
    n = given.shape[1]
    result, sums = given.copy(), np.empty((3, n))
    table = np.empty((1 + KINDS * len(given), n))
    table[0] = 1.0
    for a in order:
        own, old, new = slice(starts[a], starts[a + 1]), given[a], result[a]
        middle, width = centre[a], spread[a]
        if own.start < own.stop:
            add_up(terms[own], coefficients[own], table, sums)
            shift, log_scale = sums[SHIFT], sums[SCALE]
            if binary[a]:
                for i in range(n):
                    on = _chance(sums[ODDS, i])
                    low, knee, high = (-0.5, 0.5, 1.5) if forward else (0.0, 1 - on, 1.0)
                    inside = min(max(old[i], low), high)
                    chance = on if inside >= knee else 1 - on
                    if forward:
                        new[i] = 1 - on + (inside - knee) * chance + (old[i] - inside)
                        log_stretch[i] += math.log(chance) if inside == old[i] else 0.0
                    else:
                        new[i] = 0.5 + (inside - knee) / chance + (old[i] - inside)
            elif forward:
                for i in range(n):
                    new[i] = middle + (old[i] - middle - width * shift[i]) * math.exp(-log_scale[i])
                    log_stretch[i] -= log_scale[i]
            else:
                for i in range(n):
                    new[i] = middle + width * shift[i] + (old[i] - middle) * math.exp(log_scale[i])
        if is_parent[a]:
            x = old if forward else new
            fill_factors(x, middle, width, binary[a], table[1 + KINDS * a :])
    return result


@kernel
def role_slopes(
    starts: np.ndarray,
    terms: np.ndarray,
    coefficients: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    binary: np.ndarray,
    table: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    slopes: np.ndarray,
) -> np.ndarray:
    """The objective's ``(2, d, n)`` derivatives for each child's shift (or odds) and log scale."""
    d, n = x.shape
    result, sums = np.zeros((2, d, n)), np.empty((3, n))
    for a in range(d):
        own = slice(starts[a], starts[a + 1])
        add_up(terms[own], coefficients[own], table, sums)
        if binary[a]:  # later layers leave it alone, so its own probability is all that counts
            for i in range(n):
                result[0, a, i] = (x[a, i] >= 0.5) - _chance(sums[ODDS, i])
        else:
            for i in range(n):
                result[0, a, i] = -slopes[a, i] * spread[a] * math.exp(-sums[SCALE, i])
                result[1, a, i] = -slopes[a, i] * (y[a, i] - centre[a]) - 1
    return result


@kernel
def differentiate(
    terms: np.ndarray,
    coefficients: np.ndarray,
    spread: np.ndarray,
    binary: np.ndarray,
    table: np.ndarray,
    by_role: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """Write the ``(t, n)`` derivatives for the coefficients, and return the slopes at the input."""
    _, d, n = by_role.shape
    by_factor, used = np.zeros(table.shape), np.zeros(d, np.bool_)
    for t in range(len(terms)):
        slope, column = by_role[1 if terms[t, 1] == SCALE else 0, terms[t, 0]], columns[t]
        for place in range(3):
            factor = terms[t, 2 + place]
            second, third = (
                table[terms[t, 2 + (place + 1) % 3]],
                table[terms[t, 2 + (place + 2) % 3]],
            )
            if place == 0:
                for i in range(n):
                    column[i] = slope[i] * table[factor, i] * second[i] * third[i]
            if factor:
                used[(factor - 1) // KINDS] = True
                for i in range(n):
                    by_factor[factor, i] += coefficients[t] * slope[i] * second[i] * third[i]
    before = np.zeros((d, n))
    for a in range(d):
        if binary[a]:
            continue
        own, values = by_factor[1 + KINDS * a :], table[1 + KINDS * a]
        for i in range(n):
            before[a, i] = -by_role[0, a, i] / spread[a]
        for i in range(n if used[a] else 0):
            u = values[i]
            root = math.sqrt(1 + u * u)
            total = own[0, i] + own[1, i] * u + own[2, i] * 4 * (1 / root**3 - STEP_SLOPE)
            total += own[3, i] * 8 * u * (1 / root - 2 * CORNER_BEND)
            before[a, i] += (abs(u) < REACH) * total / spread[a]
    return before
