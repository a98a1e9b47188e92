"""Build the initial transport maps from which learning starts.

Each start suits one kind of posterior, such as a hierarchy or one with angles. A *hub* is a
coordinate on which the shifts and scales of many others depend.
"""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from pymc_paim._proposals.ellipsoid_fit import tame_outliers
from pymc_paim._proposals.maps.circular import Circular
from pymc_paim._proposals.maps.layer import Bijection, Misfit
from pymc_paim._proposals.maps.linear import DENSE, Linear
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.maps.marginal import Marginal
from pymc_paim._proposals.maps.radial import Radial
from pymc_paim._proposals.maps.terms import KINDS, SCALE, SHIFT
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.maps.triangular import Triangular

# A coordinate starts with terms for its parents only if it has at most this many.
MOST_KNOWN_PARENTS = 4
# When parents are guessed, a dependence counts if its squared t statistic exceeds this.
CLEARLY = 12.0
# Fewer draws from the prior do not pin down how a child follows its parents.
FEWEST_DRAWS = 100
# A map starts with at most this many hubs, as each adds terms for every other coordinate.
MOST_HUBS = 2
# A point with less than this fraction of the mean weight is left out.
LIGHTEST = 1e-3
# The directions of bends are found by this many steps of alternating ascent.
ASCENT_STEPS = 30


@dataclass(frozen=True, eq=False)
class Structure:
    """What the model says of its ``d`` coordinates.

    Attributes
    ----------
    binary : ndarray of bool, shape (d,)
        Whether each coordinate stands for a variable that is 0 or 1.
    parents : ndarray of bool, shape (d, d)
        Whether the prior of the row depends on the column.
    periodic : ndarray of int, shape (m,)
        The indices of the coordinates that are logits of angles.
    uncentring : Transport or None
        Takes a centred hierarchy to its non-centred form, which removes the prior's funnel.
    """

    binary: np.ndarray
    parents: np.ndarray
    periodic: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    uncentring: Transport | None = None

    def with_prior(self, draws: np.ndarray) -> "Structure":
        """A copy with `uncentring` fitted to ``(n, d)`` prior draws, if the model has parents."""
        if not self.parents.any() or len(draws) < FEWEST_DRAWS:
            return self
        level = np.zeros(len(draws))
        found = hierarchical(Examples(draws, level, level), self)
        return self if found is None else replace(self, uncentring=Transport(found.layers[:3]))


def aligned(centre: np.ndarray, factor: np.ndarray, structure: Structure) -> Transport:
    """The map that whitens a Gaussian, with idle layers that can learn bends along the axes."""
    mixed = ~structure.binary
    scales = np.where(mixed, np.linalg.norm(factor, axis=1), 1.0)
    first = Linear(centre * mixed, np.diag(1 / scales), mixed, np.empty((0, 2), np.int64), False)
    whitener = np.eye(len(centre))
    whitener[np.ix_(mixed, mixed)] = _inverse_root((factor / scales[:, None])[mixed])
    return _stack(first, whitener, structure)


def hierarchical(examples: Examples, structure: Structure) -> Transport | None:
    """A map in which a few parents shift and scale the other coordinates, or None if none do.

    The parents come from the model's graph or, failing that, are guessed from the points.
    """
    rows, mixed = np.flatnonzero(examples.weights > LIGHTEST / len(examples)), ~structure.binary
    points, weights = examples.points[rows], examples.weights[rows] / examples.weights[rows].sum()
    misfit, parents = Misfit(weights, weights), structure.parents
    centre, scales = misfit.moments(points.T)
    first, shifts, layer, *rest = aligned(centre, np.diag(scales), structure).layers
    x = first.forward(points.T.copy(), np.zeros(len(rows)))
    if not parents.any():
        parents = _guess_parents(x, weights, examples.count)
    parents = parents & (mixed & (parents.sum(axis=1) <= MOST_KNOWN_PARENTS))[:, None]
    if not parents.any():
        return None
    keys = np.zeros((parents.sum(), 5), np.int64)
    keys[:, [0, 2]], keys[:, 1] = np.argwhere(parents) * [1, KINDS] + [0, 1], SCALE
    assert isinstance(layer, Triangular)
    return Transport([first, shifts, layer.extended(keys).regressed(x, weights), *rest])


def uncentred(examples: Examples, structure: Structure) -> Transport | None:
    """The map that whitens a Gaussian in the model's non-centred form, or None if it has none.

    Papaspiliopoulos and others (2007) describe that form.
    """
    if structure.uncentring is None:
        return None
    examples, fixed = examples.through(structure.uncentring), structure.uncentring.layers
    rows = np.flatnonzero(examples.weights > 0)
    centre, scales = Misfit(examples.weights[rows], np.empty(0)).moments(examples.points[rows].T)
    return Transport([*fixed, *aligned(centre, np.diag(scales), structure).layers], len(fixed))


def unwound(examples: Examples, structure: Structure) -> Transport | None:
    """The map that centres each angle on its mass and then whitens, or None without angles."""
    if not len(structure.periodic):
        return None
    d, rows = len(structure.binary), np.flatnonzero(examples.weights > 0)
    turn = Circular.fitted(examples.points[rows].T, examples.weights[rows], structure.periodic)
    examples = examples.through(Transport([turn]))
    centre, scales = Misfit(examples.weights, np.empty(0)).moments(examples.points.T)
    white = (examples.points - centre) / scales
    correlation = (white.T * examples.weights) @ white + np.eye(d) / examples.count
    factor = scales[:, None] * np.linalg.cholesky(correlation)
    return Transport([Linear.identity(d), turn, *aligned(centre, factor, structure).layers], 2)


def steered(examples: Examples) -> Transport | None:
    """A map in which a few hubs control a Gaussian in the other coordinates, or None if none do.

    The hubs shift and scale its principal axes, as the length scale of a Gaussian process does.
    """
    rows = np.flatnonzero(examples.weights > LIGHTEST / len(examples))
    points, weights = examples.points[rows], examples.weights[rows] / examples.weights[rows].sum()
    centre, scales = Misfit(weights, weights).moments(points.T)
    x, d = ((points - centre) / scales).T, len(centre)
    correlation = (x * weights) @ x.T + 1e-12 * np.eye(d)
    hubs: list[int] = []

    def frame(hubs: list[int]) -> np.ndarray:
        """The matrix that keeps the hubs, and whitens the others' residuals given the hubs."""
        rest, matrix = np.setdiff1d(np.arange(d), hubs), np.eye(d)
        slopes = np.linalg.solve(correlation[np.ix_(hubs, hubs)], correlation[np.ix_(hubs, rest)])
        matrix[np.ix_(rest, hubs)] = -slopes.T
        variances, axes = np.linalg.eigh(matrix[rest] @ correlation @ matrix[rest].T)
        matrix[rest] = (axes / np.sqrt(np.maximum(variances, 1e-12))).T @ matrix[rest]
        return matrix

    def influence(hub: int) -> float:
        """How strongly the others follow the hub's square, and their log sizes follow the hub."""
        others = np.delete(frame([*hubs, hub]) @ x, [*hubs, hub], axis=0)
        pairs = (others, x[hub] ** 2), (np.log(np.abs(others) + 1e-3), x[hub])
        return sum(
            (np.cov(a, b, aweights=weights)[-1, :-1] ** 2).sum() / np.cov(b, aweights=weights)
            for a, b in pairs
        )

    while len(hubs) < min(MOST_HUBS, d - 2):
        score, hub = max((influence(a), a) for a in range(d) if a not in hubs)
        if not examples.count * score > CLEARLY + 4 * d:
            break
        hubs.append(hub)
    if not hubs:
        return None
    rest, mixed = ~np.isin(np.arange(d), hubs), np.ones(d, bool)
    entries = np.argwhere(np.outer(rest, rest) & ~np.eye(d, dtype=bool))
    first = Linear(centre, frame(hubs) / scales, mixed, entries, False)
    _, shifts, layer, *last = _stack(
        first, np.eye(d), Structure(~mixed, np.outer(rest, ~rest))
    ).layers
    plain = [1 + KINDS * hub for hub in sorted(hubs, reverse=True)]
    products = [(factor + 1, 0) for factor in plain] + list(combinations(plain, 2))
    terms = [(SCALE, factor, 0, 0) for factor in plain] + [(SHIFT, *pair, 0) for pair in products]
    keys = np.array([(child, *term) for child in np.flatnonzero(rest) for term in terms])
    assert isinstance(layer, Triangular)
    layer = layer.extended(keys).regressed(
        first.forward(points.T.copy(), np.zeros(len(rows))), weights
    )
    return Transport([first, shifts, layer, *last])


def _guess_parents(x: np.ndarray, weights: np.ndarray, count: float) -> np.ndarray:
    """Guess a ``(d, d)`` mask like `Structure.parents` from standardised ``(d, n)`` points."""
    d = len(x)
    weighted = x * weights
    precision = np.linalg.inv(weighted @ x.T + (1e-6 + d / count / 10) * np.eye(d))
    sizes = np.log(np.abs(precision @ x) + 1e-12)
    sizes -= (sizes @ weights)[:, None]
    follows = count * (sizes @ weighted.T) ** 2 / (sizes**2 @ weights)[:, None] > CLEARLY
    np.fill_diagonal(follows, False)
    parents = np.zeros((d, d), bool)
    if (children := follows[:, hub := follows.sum(axis=0).argmax()]).sum() > 1:
        # The children's common mean, if they have one, is the coordinate that they follow most.
        ties = np.median(np.abs(weighted[children] @ x.T), axis=0) * (np.arange(d) != hub)
        if count * ties.max() ** 2 > CLEARLY:
            children[ties.argmax()] = False
            parents[children, ties.argmax()] = True
        # Few points reveal only some of the hub's children, so link all and let pruning decide.
        parents[~parents.any(axis=0) & (np.arange(d) != hub), hub] = True
    return parents


def turned(centre: np.ndarray, factor: np.ndarray, examples: Examples) -> Transport:
    """The map that whitens a Gaussian and rotates its strongest bends onto the axes."""
    d, scales = len(centre), np.linalg.norm(factor, axis=1)
    whitener = _inverse_root(factor / scales[:, None]) / scales
    white = (examples.points - centre) @ whitener.T
    # Where the weights are good, the third moments themselves show the bends.
    examples = replace(examples, anchor=1.0) if examples.is_guarded else examples
    pulls = examples.misfit(-(white**2).sum(axis=1) / 2).pulls
    entries, mixed = np.argwhere(~np.eye(d, dtype=bool)), np.ones(d, bool)
    first = Linear(centre, _bend_directions(white, pulls) @ whitener, mixed, entries, False)
    return _stack(first, np.eye(d), Structure(~mixed, np.zeros((d, d), bool)))


def _stack(first: Linear, whitener: np.ndarray, structure: Structure) -> Transport:
    """Stack the usual layers. Shifts and scales have separate ones, each with its own ordering.

    Near its centre a banana, ``b`` shifted by ``a``, looks like a funnel, ``a`` scaled by ``b``.
    With two layers both can be tried at once, and the fit decides.
    """
    d, mixed, precedes = len(whitener), ~structure.binary, structure.parents.T
    shifts, scales = (Triangular.start(~mixed, scales, precedes) for scales in (False, True))
    entries = np.argwhere(
        np.outer(mixed, mixed) & (np.tri(d) if d <= DENSE else np.eye(d)).astype(bool)
    )
    last = Linear(np.zeros(d), whitener, mixed, entries, True)
    layers: list[Bijection] = [first, shifts, scales, Marginal.idle(mixed), last]
    return Transport([*layers, Radial.idle()] if mixed.all() and d > 1 else layers)


def _inverse_root(factor: np.ndarray) -> np.ndarray:
    """The symmetric whitener of ``factor @ factor.T``, which favours no order of the variables."""
    directions, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    return directions / lengths @ directions.T


def _bend_directions(white: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """Orthonormal rows, in pairs: the second of each is shifted most by the square of the first."""
    d = white.shape[1]
    white = tame_outliers(white)
    white = white[np.isfinite(white).all(axis=1)]
    moments = np.array([(white.T * (pulls * column)) @ white for column in white.T])
    found, rest = [], np.eye(d)
    while len(rest) > 1:
        tensor = np.einsum("abc,ia,jb,kc->ijk", moments, rest, rest, rest, optimize=True)
        flat = tensor.reshape(len(rest), -1)
        along = np.linalg.eigh(flat @ flat.T)[1].T
        along = np.concatenate([along, (along + np.roll(along, 1, axis=0)) / np.sqrt(2)])
        for _ in range(ASCENT_STEPS):  # from all these starts at once
            slices = (along @ flat).reshape(len(along), len(rest), -1)
            across = (slices @ along[:, :, None])[:, :, 0]
            across -= along * (across * along).sum(axis=1, keepdims=True)
            strength = np.linalg.norm(across, axis=1, keepdims=True) + 1e-300
            across /= strength
            pulled = (slices @ across[:, :, None])[:, :, 0]
            pulled -= across * (pulled * across).sum(axis=1, keepdims=True)
            along = along + pulled / strength
            along /= np.linalg.norm(along, axis=1, keepdims=True)
        best = strength.argmax()
        basis = np.linalg.qr(np.column_stack([along[best], across[best]]), mode="complete")[0].T
        found.append(basis[:2] @ rest)
        rest = basis[2:] @ rest
    return np.concatenate([*found, rest])
