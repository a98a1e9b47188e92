"""This layer shifts and scales each coordinate by functions of a few others, its *parents*.

It is a sparse autoregressive map, which straightens bananas and funnels and fits binary indicators.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_paim._proposals.maps import terms as loops
from pymc_paim._proposals.maps.layer import Layer, Misfit, Offers, by_chance
from pymc_paim._proposals.maps.terms import KINDS, ODDS, SCALE, SHIFT

# A binary coordinate's two values are mapped onto this many standard deviations either side of 0.
BINARY_REACH = 5.0
BINARY_MASS = 2 * ndtr(BINARY_REACH) - 1
# The mean log of the absolute value of a standard normal.
MEAN_LOG_NORMAL = -0.635
# Products of all pairs of coordinates are on offer up to this dimension.
ALL_PAIRS = 24
# At most this many offers are made by multiplying a product in use by one more coordinate.
MOST_PRODUCTS = 400
# Each child gets at most this many offers for its shift, and as many for its scale.
OFFERS_A_CHILD = 3


@dataclass(frozen=True, eq=False)
class Triangular(Layer):
    """A layer of ``t`` terms (see `maps.terms`), whose dependencies form an acyclic graph.

    Attributes
    ----------
    centre, spread : ndarray, shape (d,)
        Standardise the parents, and give the unit of a shift and the fixed point of a scale.
    binary : ndarray of bool, shape (d,)
    scales : bool
        False for a layer of shifts alone.
    precedes : ndarray of bool, shape (d, d)
        Where the model says that the row is an ancestor of the column, and so never its child.
    terms : ndarray of int, shape (t, 5)
        In the order of their children.
    coefficients : ndarray, shape (t,)
    """

    centre: np.ndarray
    spread: np.ndarray
    binary: np.ndarray
    scales: bool
    precedes: np.ndarray
    terms: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def start(cls, binary: np.ndarray, scales: bool, precedes: np.ndarray) -> "Triangular":
        """A layer with no terms except, if it ``scales``, constant log odds for binary ones."""
        on = np.flatnonzero(binary & scales)
        terms = np.zeros((len(on), 5), np.int64)
        terms[:, 0], terms[:, 1] = on, ODDS
        centre, spread = 0.5 * binary, 1 - 0.5 * binary
        return cls(centre, spread, binary, scales, precedes, terms, np.zeros(len(on)))

    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        y = loops.transform(*self._arguments, x, log_stretch, True)
        if self.scales and self.binary.any():
            levels = y[self.binary]
            inside = np.clip(levels, 0, 1)
            normal = ndtri(0.5 + BINARY_MASS * (inside - 0.5))
            rates = np.log(BINARY_MASS * np.sqrt(2 * np.pi)) + normal**2 / 2
            log_stretch += sum(rates * (inside == levels))
            y[self.binary] = normal + (levels - inside)
        return y

    def inverse(self, y: np.ndarray) -> np.ndarray:
        if self.scales and self.binary.any():
            y, normal = y.copy(), np.clip(y[self.binary], -BINARY_REACH, BINARY_REACH)
            y[self.binary] += 0.5 + (ndtr(normal) - 0.5) / BINARY_MASS - normal
        return loops.transform(*self._arguments, y, np.empty(0), False)

    def differentiate(
        self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        table = loops.tabulate(x, self.centre, self.spread, self.binary, self._is_parent)
        by_role = self._role_slopes(table, x, y, slopes)
        own = self.terms, self.coefficients, self.spread, self.binary
        return loops.differentiate(*own, table, by_role, columns)

    @property
    def parameters(self) -> np.ndarray:
        return self.coefficients

    @property
    def droppable(self) -> np.ndarray:
        """A child that is scaled keeps its constant shift, which places the tip of its funnel.

        Other terms can mimic that shift at the training points, but miss the tip beyond them.
        """
        children, roles, constant = self.terms[:, 0], self.terms[:, 1], self.terms[:, 2] == 0
        tips = (roles == SHIFT) & np.isin(children, children[(roles == SCALE) & ~constant])
        return ~(constant & (tips | (roles == ODDS)))

    @property
    def is_idle(self) -> bool:
        return not len(self.terms)

    def stepped(self, step: np.ndarray) -> Self:
        moved = replace(self, coefficients=self.coefficients + step)
        vars(moved)["_graph"] = self._graph  # the terms are the same
        return moved

    def without(self, dropped: np.ndarray) -> Self:
        return replace(self, terms=self.terms[~dropped], coefficients=self.coefficients[~dropped])

    def centred(self, x: np.ndarray, misfit: Misfit) -> Self:
        used = self._is_parent | np.isin(np.arange(len(x)), self.terms[:, 0]) | self.binary
        centre, spread = np.where(used, [self.centre, self.spread], misfit.moments(x))
        return replace(self, centre=centre, spread=spread)

    def offers(self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, misfit: Misfit) -> Offers:
        d = len(x)
        table = loops.tabulate(x, self.centre, self.spread, self.binary, np.ones(d, bool))
        by_role, products = self._role_slopes(table, x, y, slopes), self._products()
        table = table.astype("f4")
        values = table[products[:, 0]] * table[products[:, 1]] * table[products[:, 2]]
        values -= (values @ (misfit.weights / misfit.weights.sum()).astype("f4"))[:, None]
        parents = np.where(products > 0, (products - 1) // KINDS, d)
        barred = np.pad(self._reaches, [(0, 0), (0, 1)])[:, parents].any(axis=2)
        barred |= self.binary[:, None] & ~(np.append(self.binary, True)[parents].all(axis=1))
        barred[self.binary] |= not self.scales
        found = []
        for role in [SHIFT, SCALE] if self.scales else [SHIFT]:
            significance = misfit.significance(by_role[role], values) * ~barred
            significance -= by_chance(significance.size)
            best = np.argsort(-significance, axis=1, kind="stable")[:, :OFFERS_A_CHILD]
            children = np.repeat(np.arange(d), best.shape[1])
            roles = np.where(self.binary[children], ODDS, role)
            keys = np.column_stack([children, roles, products[best.ravel()]])
            found.append((significance[children, best.ravel()], keys))
        return Offers(*map(np.concatenate, zip(*found, strict=True)))

    def extended(self, keys: np.ndarray) -> Self:
        """Add these terms and the simpler ones that they build on, unless they close a cycle."""
        reaches, known = self._reaches.copy(), set(map(tuple, self.terms.tolist()))
        new = []
        for child, role, *factors in keys.tolist():
            parents = sorted({(factor - 1) // KINDS for factor in factors if factor})
            if reaches[child, parents].any():
                continue
            reaches |= np.outer(reaches[:, parents].any(axis=1), reaches[child])
            simple = [(0, 0, 0), *((1 + KINDS * parent, 0, 0) for parent in parents)]
            # A scale acts about the child's centre, which must be free to follow the same parents.
            roles = [SCALE, SHIFT] if role == SCALE else [role]
            wanted = [(child, r, *product) for r in roles for product in simple]
            # A step or a corner can mimic a square at the training points, and fail beyond them.
            if not factors[1] and (factors[0] - 1) % KINDS > 1 and not self.binary[parents[0]]:
                wanted.append((child, role, 2 + KINDS * parents[0], 0, 0))
            new += [term for term in [(child, role, *factors), *wanted] if term not in known]
            known.update(new)
        terms = np.concatenate(
            [self.terms, np.array(list(dict.fromkeys(new)), np.int64).reshape(-1, 5)]
        )
        coefficients = np.pad(self.coefficients, (0, len(terms) - len(self.terms)))
        order = np.argsort(terms[:, 0], kind="stable")
        return replace(self, terms=terms[order], coefficients=coefficients[order])

    def regressed(self, x: np.ndarray, weights: np.ndarray) -> Self:
        """A copy with starting coefficients, regressed child by child on ``(d, n)`` points.

        Descent from a Gaussian is slow on a deep funnel. Logs of absolute residuals are not upset
        by its heavy tails.
        """
        table = loops.tabulate(x, self.centre, self.spread, self.binary, self._is_parent)
        values, coefficients = table[self.terms[:, 2:]].prod(axis=1), self.coefficients.copy()
        for child in np.unique(self.terms[self.terms[:, 1] == SCALE, 0]):
            shifts, scales = (
                (self.terms[:, :2] == [child, role]).all(axis=1) for role in (SHIFT, SCALE)
            )
            own, log_scale = (
                (x[child] - self.centre[child]) / self.spread[child],
                np.zeros(x.shape[1]),
            )
            for _ in range(4):
                roots = np.sqrt(weights) * np.exp(-log_scale)
                coefficients[shifts] = _least_squares(values[shifts], own, roots)
                residuals = np.abs(own - coefficients[shifts] @ values[shifts]) + 1e-12
                coefficients[scales] = _least_squares(
                    values[scales], np.log(residuals) - MEAN_LOG_NORMAL, np.sqrt(weights)
                )
                log_scale = np.clip(coefficients[scales] @ values[scales], -12, 12)
        return replace(self, coefficients=coefficients)

    def _products(self) -> np.ndarray:
        """The factors of the terms on offer, shape ``(m, 3)``, each row in falling order."""
        d, plain = len(self.binary), list(range(1, KINDS * len(self.binary), KINDS))
        kinds = [1 if binary else KINDS for binary in self.binary]
        found = [(plain[a] + kind, 0, 0) for a in range(d) for kind in range(kinds[a])]
        if d <= ALL_PAIRS:
            found += [(second, first, 0) for first, second in combinations(plain, 2)]
        # Extend the most used products first, by the parents that have the most children.
        used, counts = np.unique(self.terms[:, 2:], axis=0, return_counts=True)
        used, counts = (
            used[(used[:, 0] > 0) & (used[:, 2] == 0)],
            counts[(used[:, 0] > 0) & (used[:, 2] == 0)],
        )
        busy = 0.5 + self._graph[0].sum(axis=0)
        pairs = np.argsort(-np.outer(counts, busy), axis=None, kind="stable")[:MOST_PRODUCTS]
        for row, a in zip(*np.divmod(pairs, d), strict=True):
            if not (self.binary[a] and plain[a] in used[row]):
                found.append(tuple(sorted([*used[row, :2], plain[a]], reverse=True)))
        return np.unique(np.array(found, np.int64), axis=0)

    def _role_slopes(
        self, table: np.ndarray, x: np.ndarray, y: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        own = self.terms, self.coefficients, self.centre, self.spread, self.binary
        return loops.role_slopes(self._arguments[1], *own, table, x, y, slopes)

    @cached_property
    def _graph(self) -> tuple[np.ndarray, np.ndarray]:
        """Two ``(d, d)`` masks, of each row's parents and of the row and its descendants."""
        d = len(self.binary)
        edges = np.zeros((d, d), bool)
        rows, places = np.nonzero(self.terms[:, 2:])
        edges[self.terms[rows, 0], (self.terms[rows, 2 + places] - 1) // KINDS] = True
        reaches = edges.T | self.precedes | np.eye(d, dtype=bool)
        while (further := reaches.astype("f4") @ reaches.astype("f4") > 0).sum() > reaches.sum():
            reaches = further
        return edges, reaches

    @property
    def _reaches(self) -> np.ndarray:
        return self._graph[1]

    @property
    def _is_parent(self) -> np.ndarray:
        return self._graph[0].any(axis=0)

    @cached_property
    def _arguments(self) -> tuple[np.ndarray, ...]:
        """The arguments of `terms.transform`. Sorting by descendants puts parents first."""
        order = np.argsort(-self._reaches.sum(axis=1), kind="stable")
        starts = np.searchsorted(self.terms[:, 0], np.arange(len(order) + 1))
        own = self.terms, self.coefficients, self._is_parent
        return order, starts, *own, self.centre, self.spread, self.binary


def _least_squares(features: np.ndarray, values: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The coefficients of ``(m, n)`` features, given the roots of the ``(n,)`` weights."""
    return np.linalg.lstsq((features * roots).T, values * roots)[0]
