"""Find permutations of the coordinates that leave the density unchanged, as in label switching.

Names, shapes and priors only suggest a permutation (an ``order``). Calls to the model verify it.
"""

import re
from collections import defaultdict
from itertools import combinations, pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_paim._engine.modes.peaks import Peak, lie_on
from pymc_paim._engine.optimise.bulk import Bulk
from pymc_paim._engine.tasks import Task

# The symmetry group is cut off at this size, the orders of six blocks, as no pool could hold more.
MOST_SYMMETRIES = 720
# With up to this many variables that have the same labels, every subset of them is tried.
MOST_SUBSETS_OF = 4
# Two log densities are equal if they differ by at most this much more than their noise explains.
EQUAL = 5e-3
# No symmetry is accepted with a noise margin above this, as unlike densities would pass for equal.
WIDEST_MARGIN = 2.0
# Priors may be the same if the logs of their estimated spreads differ by less than this.
ALIKE = 0.4
# In matching coordinates, a factor of e in width costs as much as a shift of this many spreads.
WIDTH_WEIGHT = 0.1
# With up to this many scalar variables, each pair is tried, at one call for a pair.
MOST_SCALARS = 20
# Exchangeable blocks are looked for only in vectors of at most this length.
LONGEST_VECTOR = 32
# At most this many blocks are assumed to be interleaved in one vector.
MOST_BLOCKS = 6
# A symmetry is confirmed at this many random points on a peak's flank.
FLANK_POINTS = 3


def suggest_swaps(names: list[str], partly: bool = True) -> list[np.ndarray]:
    """Permutations that swap two labels: indices of arrays, or the ends of ``mu1`` and ``mu2``.

    With ``partly``, it also suggests swaps in only some of the variables that have the labels.
    """
    families: dict[tuple[str, ...], dict[str, int]] = defaultdict(dict)
    for axis, name in enumerate(names):
        words = re.findall(r"\d+|[^\W\d_]+", name)
        for place, word in enumerate(words):
            if place and (word.isdigit() or len(word) == 1):
                families[(*words[:place], "", *words[place + 1 :])][word] = axis
    # The rows of a matrix move together, so families that differ only in numbers form one group.
    groups: dict[tuple[str, ...], dict[tuple[str, ...], list[dict[str, int]]]] = defaultdict(dict)
    for pattern, family in sorted(families.items()):
        stem = tuple("#" if word.isdigit() else word for word in pattern)
        groups[tuple(sorted(family))].setdefault(stem, []).append(family)

    swaps = {}
    for labels, stems in groups.items():
        count = len(stems)
        sizes = range(count, 0, -1) if count <= MOST_SUBSETS_OF else (count, count - 1, 1)
        for chosen in (
            c for size in (sizes if partly else [count]) for c in combinations(stems.values(), size)
        ):
            for first, second in pairwise(labels):
                order = np.arange(len(names))
                for family in (family for families in chosen for family in families):
                    pair = [family[first], family[second]]
                    order[pair] = order[pair[::-1]]
                swaps[order.tobytes()] = order
    return list(swaps.values())


def suggest_pairs(scalars: list[int], bulk: Bulk) -> list[np.ndarray]:
    """Permutations that swap two of these coordinates, if their priors are alike.

    The rates of two steps in a row can often be swapped, whatever they are called.
    """
    swaps = []
    for pair in map(list, combinations(scalars if len(scalars) <= MOST_SCALARS else [], 2)):
        order = np.arange(len(bulk.scale))
        order[pair] = pair[::-1]
        if _are_alike(order, bulk).all():
            swaps.append(order)
    return swaps


def suggest_within(vector: np.ndarray, d: int) -> list[np.ndarray]:
    """Permutations of ``d`` coordinates that swap two blocks among the indices of one vector.

    A vector may list its components one after another, or all amplitudes and then all periods.
    """
    n, pairs = len(vector), []
    for start in range(n if n <= LONGEST_VECTOR else 0):
        for size in range(2, (n - start) // 2 + 1):
            pairs.append((start + np.arange(size), size))
            for blocks in range(2, MOST_BLOCKS + 1):
                pairs.append((start + blocks * np.arange(size), 1))
    swaps = []
    for first, gap in pairs:
        if first[-1] + gap < n:
            order = np.arange(d)
            order[vector[first]], order[vector[first + gap]] = vector[first + gap], vector[first]
            swaps.append(order)
    return swaps


def match(first: Peak, second: Peak, bulk: Bulk) -> np.ndarray:
    """The permutation that comes closest to turning one peak into another."""
    old, new = ((peak.centre - bulk.centre) / bulk.scale for peak in (first, second))
    widths = [peak.widths / bulk.scale for peak in (first, second)]
    unlike = np.abs(np.log(widths[1][:, None] / widths[0]))
    costs = np.abs(new[:, None] - old) + WIDTH_WEIGHT * unlike
    # A coordinate that has not moved matches itself at no cost.
    costs[np.diag_indices(len(old))] *= np.abs(new - old) > widths[0]
    return linear_sum_assignment(costs)[1]


def permute(point: np.ndarray, orders: list[np.ndarray], bulk: Bulk) -> np.ndarray:
    """Images ``(s, d)`` of a point. A value that moves to an unlike prior keeps its z-score."""
    table = np.array(orders, int).reshape(-1, len(point))
    alike = _are_alike(table, bulk)
    placed = bulk.centre + bulk.scale * ((point - bulk.centre) / bulk.scale)[table]
    # The spread of a cloud says nothing of the prior.
    return np.where(alike | (bulk.undrawn & bulk.undrawn[table]), point[table], placed)


def _are_alike(orders: np.ndarray, bulk: Bulk) -> np.ndarray:
    """Which coordinates have about the prior of those that ``(..., d)`` orders move there."""
    alike = np.abs(np.log(bulk.scale[orders] / bulk.scale)) < ALIKE
    return alike & (np.abs(bulk.centre[orders] - bulk.centre) < bulk.scale)


def verify(
    rng: np.random.Generator, peak: Peak, orders: list[np.ndarray], bulk: Bulk
) -> Task[list[np.ndarray]]:
    """The ``orders`` that move a peak elsewhere and leave the density unchanged."""
    images = permute(peak.centre, orders, bulk)
    moved = np.flatnonzero(~lie_on([peak], images, np.full(len(images), -np.inf))[:, 0])
    if not len(moved) or peak.noise.margin > WIDEST_MARGIN:
        return []
    exact = _equal((yield images[moved]).log_density, peak.height, peak)
    exact &= (images == peak.centre[np.array(orders)]).all(axis=1)[moved]
    if exact.any():
        # Two peaks can be equally high by chance or by design, so compare their flanks too.
        flank = peak.centre + rng.normal(size=(FLANK_POINTS, len(peak.centre))) @ peak.factor.T
        points = np.concatenate([flank, *(flank[:, orders[k]] for k in moved[exact])])
        heights = (yield points).log_density.reshape(-1, len(flank))
        exact[exact] = (
            _equal(heights[1:], heights[0], peak).all(axis=1) & np.isfinite(heights[0]).any()
        )
    return [orders[k] for k in moved[exact]]


def _equal(first: np.ndarray, second: np.ndarray | float, peak: Peak) -> np.ndarray:
    return np.isclose(first, second, rtol=0, atol=EQUAL + peak.noise.margin)


def generate(generators: list[np.ndarray]) -> list[np.ndarray]:
    """The group of the generators, cut off at `MOST_SYMMETRIES` and without the identity."""
    group = [np.arange(len(generators[0]))]
    seen = {group[0].tobytes()}
    for order in group:  # the list grows during the loop
        for product in (order[generator] for generator in generators):
            if product.tobytes() not in seen and len(group) < MOST_SYMMETRIES:
                seen.add(product.tobytes())
                group.append(product)
    return group[1:]
