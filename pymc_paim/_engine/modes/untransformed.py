"""Make a Laplace approximation in the untransformed parameters, for a ridge bent by a transform.

Data that fix only sums or differences of bounded parameters leave a *sheet*: a flat ridge with
several directions. In logits it is curved in all of them; untransformed it is a truncated Gaussian.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.kernel.batch import draw_batch
from pymc_paim._engine.kernel.weights import Quality
from pymc_paim._engine.modes.peaks import Peak
from pymc_paim._engine.modes.search import PROMPTED_PART, Search
from pymc_paim._engine.optimise.curvature import cost, measure
from pymc_paim._engine.tasks import Evaluated, Task, translated
from pymc_paim._engine.warmup.findings import OFFER_ACCEPTANCE
from pymc_paim._proposals.bent_fit import member_through
from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.maps.truncated import REACH, Bounds, Truncated
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Shape

# At most this many Newton steps are made, each measuring the curvature along the last one's axes.
MOST_STEPS = 8
# The Newton steps end when one changes the log mass by less than this.
TOLERANCE = 0.1
# A parameter keeps at least this fraction of its precision when its Jacobian's share is removed.
LEAST_PRECISION = 0.02
# The new member is tried on this many candidates.
TRIAL_CALLS = 200


def fit_untransformed(search: Search, peak: Peak) -> Task[list[Shape]]:
    """A member for the sheet on which a peak lies, if there is one that fits."""
    space, d = search.space, search.space.dimension
    if space.logarithmic is None or space.boxed is None:
        return []
    if search.calls_left(PROMPTED_PART) < TRIAL_CALLS + MOST_STEPS * cost(d, both_sides=True):
        return []
    bounds = Bounds(np.where(space.logarithmic, 0, -np.inf), np.where(space.boxed, 1, np.inf))

    def ask(values: np.ndarray) -> Task[Evaluated]:
        return replace((yield bounds.unconstrain(values)), points=values)

    basis = np.exp(bounds.log_slopes(peak.centre))[:, None] * peak.columns
    top = replace(peak, centre=bounds.constrain(peak.centre), columns=basis)
    for _ in range(MOST_STEPS):
        room = np.minimum(top.centre - bounds.lower, bounds.upper - top.centre)
        if not (room > 0).all():  # far down a funnel's neck, a scale rounds to its bound
            return []
        widths = np.where(space.logarithmic, room, search.bulk.widths(top.centre))
        task = measure(top.centre, top.height, top.columns, widths, True, peak.noise)
        centre, height, basis = yield from translated(task, ask)
        before, top = top, replace(top, centre=centre, height=float(height), columns=basis)
        is_at_bound = np.abs(bounds.unconstrain(centre)[space.boxed]) > REACH / 2
        if is_at_bound.any() or not top.is_usable:
            return []
        if abs(top.log_mass - before.log_mass) < TOLERANCE:
            break
    member = member_through(_truncated(bounds, top), d)
    batch = yield from draw_batch(search.rng, Mixture.of(member), TRIAL_CALLS)
    return [member] if Quality.of(batch.log_weights).acceptance > OFFER_ACCEPTANCE else []


def _truncated(bounds: Bounds, top: Peak) -> Truncated:
    """A truncated Gaussian from the transformed density's peak, given in untransformed parameters.

    That density has the transforms' Jacobians as factors, which keep each parameter off its bounds.
    Each parameter's conditional drops its own Jacobian, and is truncated at its bounds instead. The
    Jacobians of later parameters stay, so that the earlier ones leave them room.
    """
    below, above = top.centre - bounds.lower, bounds.upper - top.centre
    pull, precision = 1 / below - 1 / above, 1 / below**2 + 1 / above**2
    # The freest parameters go first, and those that the others fix go last.
    order: list[int] = []
    rest = top.factor
    for _ in top.centre:
        freedom = (rest**2).sum(axis=1) * precision
        freedom[order] = -1
        order.append(axis := int(freedom.argmax()))
        rest = rest - np.outer(rest @ rest[axis], rest[axis]) / (rest[axis] @ rest[axis])
    factor, places = lower_factor(top.factor[order]), np.argsort(order)
    slopes = np.eye(len(order)) - np.linalg.inv(factor / np.diagonal(factor))
    slopes, variances = np.tril(slopes, -1)[np.ix_(places, places)], np.diag(factor)[places] ** 2
    kept = np.maximum(1 - precision * variances, LEAST_PRECISION)
    means, widths = top.centre - pull * variances / kept, np.sqrt(variances / kept)
    return Truncated(bounds, np.array(order), top.centre, means, widths, slopes / kept[:, None])
