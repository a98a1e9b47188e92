"""Fit the pool to where the walkers have been."""

import numpy as np

from pymc_paim._engine.kernel.local.kernel import Kernel
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.warmup.adaptation import Warmup
from pymc_paim._engine.warmup.fit.growth import Sample, grow
from pymc_paim._engine.warmup.fit.members import favour_small, make_pool, refit_members
from pymc_paim._proposals.ellipsoid_fit import largest_dof
from pymc_paim._proposals.mixture import Mixture

# What one of a walker's successive points is worth in independent points.
INDEPENDENCE = 0.5
# More members are kept if they raise the mean log density of the validation points by this much.
LEAST_GAIN = 0.1
# Small shares are raised this far, since walkers spend too little time in a small mode to weigh it.
FAVOUR = 0.3
ITERATIONS = 4
# Every so-manieth walker is kept for validation.
VALIDATION_STRIDE = 4


def cover_frames(
    warmup: Warmup, kernel: Kernel, visited: np.ndarray | None, earlier: Pool | None = None
) -> Pool:
    """A member for each frame, split for as long as ``(n, w, d)`` visited points support that.

    The members of an ``earlier`` pool stay, since they may know modes that no walker is in.
    """
    dof = largest_dof(len(kernel.smooth))
    shapes = [frame.ellipsoid(dof) for frame in kernel.frames]
    members = Mixture(np.ones(len(shapes)), list(shapes))
    if visited is None:
        return make_pool(members)
    d, held = visited.shape[2], np.arange(visited.shape[1]) % VALIDATION_STRIDE == 0
    every, training, validation = (visited[:, w].reshape(-1, d) for w in (slice(None), ~held, held))
    members = members.with_shares(np.nansum(members.assign(every).parts, axis=1) + 1)
    weights = np.full(len(training), 1 / len(training))
    level, grown = members.log_density(validation).mean(), False
    while 2 * len(members) <= min(warmup.most_members, len(training) / (4 * d)):
        sample = Sample(training, weights, np.zeros(len(training)), INDEPENDENCE)
        more = grow(warmup.rng, members, sample, len(members), 0, warmup.most_members)
        more = refit_members(more, training, weights, ITERATIONS, INDEPENDENCE)
        reached = more[more.shares > 0].log_density(validation).mean()
        if not reached > level + LEAST_GAIN:
            break
        members, level, grown = more[more.shares > 0], reached, True
    if grown:
        weights = np.full(len(every), 1 / len(every))
        members = refit_members(members, every, weights, ITERATIONS, INDEPENDENCE)
    members = favour_small(members, FAVOUR)
    if earlier is not None:
        members = Mixture.join([members, earlier.members[earlier.active].with_total(1.0)])
    return make_pool(members)
