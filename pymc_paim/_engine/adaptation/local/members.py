"""Fit the pool to where the walkers have been."""

import numpy as np

from pymc_paim._engine.adaptation.fit.growth import GROWN_ITERATIONS, Sample, grow
from pymc_paim._engine.adaptation.fit.members import favour_small, make_pool, refit_members
from pymc_paim._engine.adaptation.local.window import BURN_IN_PARTS
from pymc_paim._engine.kernel.local.kernel import Kernel
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._proposals.ellipsoid_fit import largest_dof
from pymc_paim._proposals.maps.latent import LatentGaussian
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Bent, Ellipsoid, Shape

# What one of a walker's successive points is worth in independent points.
INDEPENDENCE = 0.5
# More members are kept if they raise the mean log density of the validation points by this much.
LEAST_GAIN = 0.1
# One walker in this many supplies the validation points.
VALIDATION_STRIDE = 4
# The log of a scale has a long tail down its neck, so one member is this many times as wide.
WIDE = 2.0
# The wide member has this mixture weight among a hierarchy's members.
WIDE_SHARE = 0.15
# A hierarchy's members are kept if they are the denser at this fraction of the points. The other
# members always keep at least this mixture weight.
LEAST_WON = 0.05
# Each member needs this many distinct points per dimension.
POINTS_A_DIMENSION = 4
# Small mixture weights are raised with this strength, as walkers weigh a small mode poorly.
FAVOUR = 0.3


def cover_frames(warmup: Warmup, kernel: Kernel, visited: np.ndarray | None) -> Mixture:
    """A member for each frame, split for as long as ``(n, w, d)`` visited points support that."""
    dof = largest_dof(len(kernel.smooth))
    members = Mixture(np.ones(len(kernel.frames)), [f.ellipsoid(dof) for f in kernel.frames])
    if visited is None:
        return members
    return favour_small(_split(warmup.rng, members, visited, warmup.most_members), FAVOUR)


def add_hierarchy(
    warmup: Warmup, members: Mixture, layer: LatentGaussian, visited: np.ndarray
) -> Mixture:
    """Add members that are bent by a hierarchy's map, if they win ``(n, w, d)`` visited points.

    The map whitens all but the scales, so the new members differ only in those.
    """
    if (room := warmup.most_members - len(members) - 1) < 1:
        return members
    visited = visited[len(visited) // BURN_IN_PARTS :]
    d, scales = visited.shape[2], visited[..., layer.scales]
    whole, transport = members.enclosure(largest_dof(d)), Transport([layer])
    first = Ellipsoid(whole.centre[layer.scales], np.diag(whole.widths[layer.scales]), whole.dof)
    flat = scales.reshape(-1, len(layer.scales))
    first = first.refitted(flat, np.full(len(flat), 1 / len(flat)), INDEPENDENCE * len(flat))
    parts = _split(warmup.rng, Mixture.of(first), scales, room).with_total(1 - WIDE_SHARE)
    parts = Mixture.join([parts, Mixture.of(first.widened(WIDE)).with_total(WIDE_SHARE)])
    shapes: list[Shape] = []
    for part in parts.shapes:
        centre, factor = np.zeros(d), np.eye(d)
        centre[layer.scales] = part.core.centre
        factor[np.ix_(layer.scales, layer.scales)] = part.core.factor
        shapes.append(Bent(transport, Ellipsoid(centre, factor, whole.dof), whole))
    bent, points = Mixture(parts.shares, shapes), visited.reshape(-1, d)
    won = float(np.mean(bent.log_density(points) > members.log_density(points)))
    if won < LEAST_WON:
        return members
    won = min(won, 1 - LEAST_WON)
    return Mixture.join([bent.with_total(won), members.with_total(1 - won)])


def pool_of(members: Mixture, earlier: Pool | None = None) -> Pool:
    """Make a pool. An ``earlier`` pool's members stay, as they may cover modes with no walker."""
    if earlier is not None:
        members = Mixture.join([members, earlier.members[earlier.active].with_total(1.0)])
    return make_pool(members)


def _split(rng: np.random.Generator, members: Mixture, visited: np.ndarray, most: int) -> Mixture:
    """Double the members for as long as that fits the ``(n, w, d)`` points of other walkers."""
    d, held = visited.shape[2], np.arange(visited.shape[1]) % VALIDATION_STRIDE == 0
    every, training, validation = (visited[:, w].reshape(-1, d) for w in (slice(None), ~held, held))
    members = members.with_shares(np.nansum(members.assign(every).parts, axis=1) + 1)
    weights = np.full(len(training), 1 / len(training))
    level, grown = members.log_density(validation).mean(), False
    # A member that is fitted to the repeats of one stuck walker shrinks without end.
    distinct = len(np.unique(training, axis=0))
    while 2 * len(members) <= min(most, distinct / (POINTS_A_DIMENSION * d)):
        sample = Sample(training, weights, np.zeros(len(training)), INDEPENDENCE)
        more = grow(rng, members, sample, len(members), 0, most)
        reached = more[more.shares > 0].log_density(validation).mean()
        if not reached > level + LEAST_GAIN:
            break
        members, level, grown = more[more.shares > 0], reached, True
    if grown:
        weights = np.full(len(every), 1 / len(every))
        members = refit_members(members, every, weights, GROWN_ITERATIONS, INDEPENDENCE)
    return members
