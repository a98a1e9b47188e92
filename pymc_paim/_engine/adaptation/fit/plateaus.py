"""Find *plateaus*: flat regions beside the main peak, as where an amplitude goes to zero.

A plateau has no maximum for an optimiser to find, but it spans the prior and can hold real mass.
"""

import numpy as np

from pymc_paim._engine.kernel.weights import is_sticky
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Ellipsoid

# A coordinate is probed if the prior's spread is this many times the peak's width.
ROOM = 6.0
# A plateau counts down to this log fraction of the peak's mass. The bound is low because a probe
# holds the other coordinates still, and so sees too little of the plateau.
LEAST_LOG_SHARE = -12.0
# On a plateau the log density falls by less than this fraction of what a Gaussian peak's would.
LEVEL_PART = 0.25
# The plateaus' members together have this mixture weight.
SHARE = 0.2
# In the other coordinates, a plateau's member is this many times as wide as the peak.
WIDTH = 1.5
# A member whose extent is only a guess, as for a plateau or an arm, has these degrees of freedom.
GUESS_DOF = 5.0
# At most this many plateaus get a member.
MOST_PLATEAUS = 6
# A plateau's member is centred this fraction of the way from the peak to the probe.
ALONG = 0.75


def find_plateaus(space: Space, pool: Pool, scale: np.ndarray) -> Task[Mixture | None]:
    """Members for the plateaus found one prior spread, ``scale`` ``(d,)``, along each axis."""
    members = pool.members
    peak = members.shapes[members.shares.argmax()].envelope
    axes = np.flatnonzero((scale > ROOM * peak.widths) & ~space.integer & ~space.undrawn)
    if not len(axes) or space.noisy or pool.bulk is None:
        return None
    steps = np.diag(scale)[axes]
    ends = np.minimum(pool.bulk[0], peak.centre), np.maximum(pool.bulk[1], peak.centre)
    points = np.clip(peak.centre + np.vstack([steps, -steps]), *ends)
    probes = yield np.vstack([peak.centre, points])
    axes, drops = np.tile(axes, 2), probes.log_density[0] - probes.log_density[1:]
    log_weights = probes.log_density - members[pool.active].log_density(probes.points)
    lengths = np.abs(points - peak.centre).max(axis=1) / peak.widths[axes]
    log_shares = np.log(scale / peak.widths)[axes] - drops
    level = (drops < LEVEL_PART * lengths**2 / 2) & (log_shares > LEAST_LOG_SHARE)
    level &= is_sticky(log_weights[1:], log_weights[0])  # else it lies on another mode
    found = []
    for k in np.flatnonzero(level)[np.argsort(-log_shares[level], kind="stable")][:MOST_PLATEAUS]:
        step = points[k] - peak.centre
        factor = lower_factor(np.column_stack([WIDTH * peak.factor, step / 2]))
        found.append(Mixture.of(Ellipsoid(peak.centre + ALONG * step, factor, GUESS_DOF)))
    return Mixture.join(found).with_total(SHARE) if found else None
