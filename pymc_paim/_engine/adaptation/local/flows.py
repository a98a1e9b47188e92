"""Find how the other coordinates must shift and stretch when a scale or a location moves.

Some flows are read from the prior: they move a parent as the non-centred form of a hierarchy would.
Others are learnt from scores, which also finds the centred form where the model has the other.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import Flows
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task

# A learnt flow is kept if stretching lets it take this many times the step of a straight line.
LEAST_GAIN = 1.2
# At most this many flows are read, and as many learnt. They take turns, so more means fewer turns.
MOST_FLOWS = 24
# The regression has this ridge penalty when there are as few points as dimensions.
RIDGE = 0.03
# The regression needs this many points for each dimension.
FEWEST_POINTS = 4
# A child whose log scale changes by less than this is not stretched by its parent.
ROUNDING = 1e-4
# A coordinate with more parents than this is not told apart from its siblings by the graph.
MOST_PARENTS = 8
# A neck is tested this many factors of e further down, where a flat prior on a scale has lost as
# much of its log mass.
NECK_DEPTH = 5.0
# A neck seems to have no bottom if most walkers lose less log mass than this down there.
LEAST_FALL = 0.5
# The step of a random walk that mixes best, in standard deviations (Gelman and others 1996).
BEST_STEP = 2.4


def read_hierarchy(
    space: Space, point: np.ndarray, widths: np.ndarray
) -> Task[tuple[Flows, np.ndarray]]:
    """A flow for each parent that keeps its children's standardised values, and a step for each.

    A parabola through the log prior gives a child's location and scale, at a ``(d,)`` point and
    with each parent moved by its entry in ``widths``. That is exact for a normal child.
    """
    d, smooth = space.dimension, ~space.integer
    ties = np.zeros((d, d), bool) if space.parents is None else np.tril(space.parents, -1)
    ties = ties & smooth & smooth[:, None] & (ties.sum(axis=1, keepdims=True) <= MOST_PARENTS)
    parents = np.flatnonzero(ties.any(axis=0))
    children, columns = np.nonzero(ties[:, parents])
    loadings, rates = np.zeros((2, d, len(parents)))
    centres = np.zeros(d)
    if len(children):
        points = np.tile(point, (2, 3, len(children), 1))
        rows, spans = np.arange(len(children)), widths[parents[columns]]
        points[1][:, rows, parents[columns]] += spans
        points[:, :, rows, children] += np.outer([-1, 0, 1], widths[children])
        distinct, inverse = np.unique(points.reshape(-1, d), axis=0, return_inverse=True)
        low, middle, high = (yield distinct).log_prior[inverse].reshape(2, 3, -1).swapaxes(0, 1)
        curvatures = 2 * middle - low - high
        locations = point[children] + widths[children] * (high - low) / (2 * curvatures)
        usable = np.isfinite(locations).all(axis=0) & (curvatures > 0).all(axis=0)
        places = children[usable], columns[usable]
        loadings[places] = ((locations[1] - locations[0]) / spans)[usable]
        stretches = np.log(curvatures[0] / curvatures[1]) / 2
        rates[places] = np.where(np.abs(stretches) > ROUNDING, stretches / spans, 0)[usable]
        centres[children[usable]] = locations[0, usable]
        centres -= loadings @ point[parents]

    chosen = np.argsort(-ties[:, parents].sum(axis=0), kind="stable")[:MOST_FLOWS]
    shifts = -rates.T[chosen] * centres
    shifts[np.arange(len(chosen)), parents[chosen]] = 1
    inverse_loadings = loadings @ np.linalg.inv(np.eye(len(parents)) - loadings[parents])
    flows = Flows(
        parents[chosen], shifts, rates.T[chosen], parents, loadings, inverse_loadings, len(chosen)
    )
    return flows, widths[parents[chosen]]


def has_bottomless_neck(space: Space, ensemble: Ensemble, hierarchy: Flows) -> Task[bool]:
    """Whether the mass does not fall off down the neck of a scale that has a flat prior.

    Only rounding would then stop the walkers, and they would look well mixed.
    """
    heights = ensemble.states.log_density
    for index in np.flatnonzero(hierarchy.stretches & space.undrawn[hierarchy.hubs]).tolist():
        rates = hierarchy.rates[index]
        times = np.full(len(heights), -NECK_DEPTH / rates[np.abs(rates).argmax()])
        points, log_jacobians = hierarchy.follow(index, ensemble.states.points, times)
        falls = heights - (yield from ensemble.evaluate(points)).log_density - log_jacobians
        if np.mean(falls < LEAST_FALL) > 1 / 2:
            return True
    return False


def learn_flows(
    space: Space, given: Flows, points: np.ndarray, scores: np.ndarray
) -> tuple[Flows, np.ndarray]:
    """The given flows and those that ``(n, d)`` points and scores call for, with the new steps.

    The density changes slowly along a field ``v`` if ``v . score + div v`` has a small variance.
    For a field that is affine in each coordinate, the least variance is a linear regression.
    """
    (n, d), smooth, parents = points.shape, ~space.integer, given.parents
    if space.logarithmic is None or not (space.logarithmic & smooth).any() or n < FEWEST_POINTS * d:
        return given, np.empty(0)
    residuals, scores = points - points[:, parents] @ given.loadings.T, scores.copy()
    scores[:, parents] += scores @ given.inverse_loadings
    centre = residuals.mean(axis=0)
    terms = np.hstack([scores, (residuals - centre) * scores + 1]) * np.tile(smooth, 2)
    sizes = np.maximum(np.sqrt((terms**2).mean(axis=0)), np.finfo(float).tiny)
    terms /= sizes
    gram = terms.T @ terms / n + RIDGE * (d / n) ** 2 * np.eye(2 * d)
    if not np.isfinite(gram).all():
        return given, np.empty(0)
    full, straight = np.linalg.inv(gram), np.linalg.inv(gram[:d, :d])

    hubs = np.flatnonzero(space.logarithmic & smooth)
    fields = np.empty((len(hubs), 2 * d))
    for field, hub in zip(fields, hubs, strict=True):
        own = [hub, d + hub]  # the scale itself moves at a steady speed
        field[:] = full[:, own] @ np.linalg.solve(full[np.ix_(own, own)], [1.0, 0.0])
    # A regression flatters itself, the more so the more unknowns it has for each point.
    lengths = (1 - d / n) ** 2 / np.sqrt(np.vecdot(fields @ gram, fields))
    gains = lengths / ((1 - d / n) * np.sqrt(straight[hubs, hubs]))
    best = np.argsort(-gains, kind="stable")[: min(MOST_FLOWS, int(np.sum(gains > LEAST_GAIN)))]
    hubs = hubs[best]
    fields = np.where(np.tile(smooth, 2), fields[best] / sizes * sizes[hubs, None], 0.0)
    shifts, rates = fields[:, :d] - fields[:, d:] * centre, fields[:, d:]
    steps = BEST_STEP * np.minimum(lengths[best] / sizes[hubs], points[:, hubs].std(axis=0))
    shifts, rates = np.vstack([given.shifts, shifts]), np.vstack([given.rates, rates])
    return replace(given, hubs=np.append(given.hubs, hubs), shifts=shifts, rates=rates), steps
