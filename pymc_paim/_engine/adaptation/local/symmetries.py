"""Find the relabellings, changes of sign and rotations that take one mode to another.

The shapes of the variables only suggest them. The density decides.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from pymc_paim._engine.adaptation.local.descent import Descent
from pymc_paim._engine.kernel.local.symmetry import Symmetry
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task

# An image may be this much less dense than its point, as when a prior leans to one side.
LARGEST_LEAN = 8.0
# A rotation by one radian may change the log density by this much.
LARGEST_TURN = 1.0
# A point and its image lie in one mode unless the log density dips by this much between them.
LEAST_DIP = 1.0
# The walkers at which a suggestion is tested.
WITNESSES = 5
# Subsets of variables are tried if they have up to this many, or lack at most one.
LARGEST_SUBSET = 3
# An axis longer than this is not relabelled: it counts groups or observations, which data identify.
MOST_LABELS = 32
# No more subsets than this are tried for one kind of suggestion.
MOST_SUBSETS = 300
# The random elements that are kept of a group, however large it is.
ELEMENTS = 256
# A product of this many swaps has shuffled even the most labels well.
LONGEST_PRODUCT = 64
# Labels are kept in order if about this part of the local moves would keep it anyway.
ORDERED_PART = 0.6

# An axis is given as the position of its variable, and its own position in that variable.
Axis = tuple[int, int]


class Suggestions:
    """Builds images from the shapes of a space's variables."""

    def __init__(self, space: Space) -> None:
        d = space.dimension
        self.variables = list(space.variables or [np.arange(d)])
        tied: list[np.ndarray] = []
        for index in space.simplices:
            own = self.variables[index]
            last = d + len(tied) + np.arange(own[..., :1].size).reshape(own[..., :1].shape)
            tied += [-1.0 * np.isin(np.arange(d), row) for row in own.reshape(-1, own.shape[-1])]
            self.variables[index] = np.concatenate([own, last], axis=-1)
        self.tied, self._size = np.reshape(tied, (-1, d)), d + len(tied)
        self.identity = np.arange(2 * self._size)
        self.signed = [
            index
            for index, own in enumerate(self.variables)
            if index not in space.simplices and not space.integer[own].any()
        ]
        self.families: dict[int, list[Axis]] = defaultdict(list)
        for index, own in enumerate(self.variables):
            for axis, length in enumerate(own.shape):
                if 1 < length <= MOST_LABELS:
                    self.families[length].append((index, axis))

    def relabelling(self, axes: Sequence[Axis], order: np.ndarray) -> np.ndarray:
        """The image that takes the labels along these axes in another order."""
        image = self.identity[: self._size].copy()
        for index, axis in axes:
            image[self.variables[index]] = image[self.variables[index]].take(order, axis)
        return np.append(image, image + self._size)

    def flip(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """The image that changes the sign of these coordinates."""
        image, chosen = self.identity.copy(), np.concatenate([c.ravel() for c in coordinates])
        image[chosen], image[chosen + self._size] = chosen + self._size, chosen
        return image

    def labelled(self, axes: Sequence[Axis], label: int) -> list[np.ndarray]:
        """The coordinates that have one label along these axes."""
        return [self.variables[index].take(label, axis) for index, axis in axes]

    def keys(self, axes: Sequence[Axis], length: int) -> np.ndarray:
        """Rows ``(m, length)`` of coordinates that a relabelling only permutes."""
        indices = [index for index, _ in axes]
        rows = [
            np.moveaxis(self.variables[index], axis, -1).reshape(-1, length)
            for index, axis in axes
            if indices.count(index) == 1
        ]
        return np.concatenate([np.empty((0, length), int), *rows])


def find_symmetry(
    rng: np.random.Generator, space: Space, chains: Descent
) -> Task[tuple[Symmetry, np.ndarray] | None]:
    """The symmetry of a posterior, if it has one, and the elements that align some chains.

    Each chain has one such element, which brings it close to the first chain.
    """
    suggest, walkers = Suggestions(space), chains.states
    plain = Symmetry(suggest.tied, suggest.identity[None], np.empty(0, int), np.empty((0, 0), int))
    witnesses = walkers[:WITNESSES]

    def holding(images: list[np.ndarray]) -> Task[np.ndarray]:
        """Which images lie in another mode at most witnesses, and are about as dense."""
        rows, votes = np.arange(len(images)), np.zeros(len(images))
        for turn, point in enumerate(witnesses.points):
            if len(rows := rows[votes[rows] >= turn - 1]):
                moved = plain.double(point)[np.array(images)[rows, : len(point)]]
                found = yield np.concatenate([moved, (moved + point) / 2])
                gaps, dips = found.log_density.reshape(2, -1) - witnesses.log_density[turn]
                is_apart = dips < np.minimum(gaps, 0) - LEAST_DIP
                votes[rows] += is_apart & (np.abs(gaps) < LARGEST_LEAN)
        return votes >= max(min(2, len(witnesses)), len(witnesses) - 1)

    flips = [
        suggest.flip([suggest.variables[i] for i in some]) for some in _subsets(suggest.signed)
    ]
    generators = [flips[i] for i in np.flatnonzero((yield from holding(flips)))]
    families: list[tuple[Sequence[Axis], int]] = []
    for length, axes in suggest.families.items():
        # A shift moves every label, so it goes far if any two of them differ.
        subsets, shift = list(_subsets(axes)), np.roll(np.arange(length), 1)
        found = yield from holding([suggest.relabelling(some, shift) for some in subsets])
        for some in (subsets[i] for i in np.flatnonzero(found)):
            families.append((some, length))
            generators += [suggest.relabelling(some, order) for order in _swaps(length)]
        subsets = list(_subsets([axis for axis in axes if axis[0] in suggest.signed]))
        # One label may be near zero, so the first and the last are both tried.
        flips = [suggest.flip(suggest.labelled(some, k)) for k in (0, -1) for some in subsets]
        found = (yield from holding(flips)).reshape(2, -1).any(axis=0)
        for some in (subsets[i] for i in np.flatnonzero(found)):
            flips = [suggest.flip(suggest.labelled(some, k)) for k in range(length)]
            exact = (some, length) in families
            generators += flips if exact else [*np.array(flips)[(yield from holding(flips))]]
    if not generators:
        return None

    symmetry = replace(plain, elements=_random_elements(rng, np.array(generators)))
    scale = np.median(chains.widths, axis=0)
    moves = np.concatenate([generators, symmetry.elements])
    turns = np.array([_align(plain, moves, p, walkers.points[0], scale) for p in walkers.points])
    for family in families:
        rows = suggest.keys(*family).T
        if rows.size and rows.max() < space.dimension and not space.integer[rows].any():
            trial, angles = replace(symmetry, rotating=rows), np.ones(len(witnesses))
            turned = yield trial.rotate(witnesses.points, np.arange(2), angles)
            if (np.abs(turned.log_density - witnesses.log_density) < LARGEST_TURN).all():
                return trial, turns
    if families:
        points = plain.double(plain.apply(walkers.points, turns))
        spread = np.hstack([scale, np.sqrt(plain.tied**2 @ scale**2)])
        if (key := _best_key(suggest.keys(*families[0]), points, spread)) is not None:
            for turn, values in zip(turns, points[:, key], strict=True):
                turn[:] = turn[suggest.relabelling(families[0][0], values.argsort())]
            symmetry = replace(symmetry, key=key)
    return symmetry, turns


def _subsets(items: Sequence) -> Iterator[tuple]:
    """Yield subsets of the items: the largest ones, then the smallest."""
    sizes = [len(items), len(items) - 1, *range(1, LARGEST_SUBSET + 1)]
    sizes = [size for size in dict.fromkeys(sizes) if 0 < size <= len(items)]
    every = (some for size in sizes for some in combinations(items, size))
    return (some for some, _ in zip(every, range(MOST_SUBSETS), strict=False))


def _swaps(length: int) -> Iterator[np.ndarray]:
    """The orders that swap two labels."""
    for pair in combinations(range(length), 2):
        order = np.arange(length)
        order[list(pair)] = pair[::-1]
        yield order


def _random_elements(rng: np.random.Generator, generators: np.ndarray) -> np.ndarray:
    """Products of few and of many generators, and their inverses."""
    products = []
    for length in rng.integers(1, 1 + len(generators), ELEMENTS // 2):
        product = generators[rng.integers(len(generators))]
        for index in rng.integers(len(generators), size=min(length, LONGEST_PRODUCT) - 1):
            product = product[generators[index]]
        products.append(product)
    return np.unique(np.concatenate([products, np.argsort(products, axis=1)]), axis=0)


def _align(
    symmetry: Symmetry, moves: np.ndarray, point: np.ndarray, goal: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """An element that brings a point close to a goal, by one of ``moves`` after another."""
    doubled, d = symmetry.double(point), len(point)
    turn, distance = np.arange(len(doubled)), np.abs((point - goal) / scale).sum()
    while True:
        distances = np.abs((doubled[turn][moves[:, :d]] - goal) / scale).sum(axis=1)
        if not distances.min() < distance:
            return turn
        turn, distance = turn[moves[distances.argmin()]], distances.min()


def _best_key(rows: np.ndarray, points: np.ndarray, spread: np.ndarray) -> np.ndarray | None:
    """The row of coordinates whose order is clearest, unless walkers would often break it.

    ``points`` are doubled, and ``spread`` says how far a walker wanders along the first half.
    """
    if not len(rows):
        return None
    gaps = np.diff(np.sort(points[:, rows], axis=-1), axis=-1) / spread[rows].mean(axis=1)[:, None]
    clear = (1 - np.exp(-gaps)).prod(axis=-1).mean(axis=0)
    return rows[clear.argmax()] if clear.max() > ORDERED_PART else None
