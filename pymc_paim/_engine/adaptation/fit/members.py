"""Build a pool from its members, refit them together, and switch them off and on."""

import numpy as np

from pymc_paim._engine.pool import Pool
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.mixture_fit import refit

# The global component has this mixture weight.
SHARED_SHARE = 0.03
# The global component has these few degrees of freedom, so that its tails reach far. The plots tell
# the default rule from the paper's by this value being finite.
SHARED_DOF = 3.0
# The global component is this many times as wide as the ellipsoid that encloses the members.
SHARED_WIDTH = 1.3
# The given defensive components have this mixture weight in all.
DEFENSIVE_SHARE = 0.03
# A bent member's wider defensive copy has this fraction of the member's mixture weight.
BENT_DEFENSIVE_SHARE = 0.06
# A defensive copy or a scout is wider by this fraction, divided by the root of the dimension.
COPY_WIDTH = 0.8
# A defensive copy has these degrees of freedom.
BENT_DEFENSIVE_DOF = 6.0
# A member stays on while it is responsible for this fraction of the posterior's mass.
SMALLEST_SHARE = 2e-4
# A member that is off must win this many times `SMALLEST_SHARE`, or it would flicker on and off.
HYSTERESIS = 4.0


def make_pool(
    members: Mixture, bulk: np.ndarray | None = None, defensive: Mixture | None = None
) -> Pool:
    """Give members their global component and their defensive components.

    ``bulk`` is `Pool.bulk`, and ``defensive`` is `Draft.defensive`.
    """
    active = members[members.shares > 0]
    shared = [
        Mixture.of(active.enclosure(SHARED_DOF)).widened(SHARED_WIDTH).with_total(SHARED_SHARE)
    ]
    if defensive is not None:
        shared.append(defensive.with_total(DEFENSIVE_SHARE))
    if active.is_bent.any():  # an ellipsoid does not guard tails that curve away from it
        bent, d = active.with_total(BENT_DEFENSIVE_SHARE)[active.is_bent], active.dimension
        shared.append(bent.widened(1 + COPY_WIDTH / np.sqrt(d), BENT_DEFENSIVE_DOF))
    joined = Mixture.join(shared)
    return Pool(members.with_total(1 - joined.shares.sum()), joined, bulk)


def favour_small(members: Mixture, strength: float) -> Mixture:
    """Raise small mixture weights, so that each active member gets enough points to be refitted."""
    roots = np.sqrt(members.probabilities)
    shares = (1 - strength) * members.probabilities + strength * roots / roots.sum()
    return members.with_shares(shares)


def refit_members(
    members: Mixture,
    points: np.ndarray,
    weights: np.ndarray,
    iterations: int,
    independence: float = 1.0,
    move_bent: bool = False,
) -> Mixture:
    """Refit all members to weighted points by EM, and switch off those that win too little.

    A member that is off enters with a token weight, and is on again if it then wins enough.
    Bent members keep their shape unless ``move_bent`` is set: regression fits them better.
    """
    entered = np.ones(len(members), bool)
    shares = np.maximum(members.probabilities, SMALLEST_SHARE / HYSTERESIS)
    if not members.shares.all():
        trial = members.with_shares(shares)
        won = trial.assign(points).parts @ weights
        entered = (members.shares > 0) | (won > HYSTERESIS * SMALLEST_SHARE)
    fitted = refit(
        members.with_shares(shares)[entered], points, weights, iterations, independence, move_bent
    )
    enough = fitted.probabilities >= min(SMALLEST_SHARE, fitted.probabilities.max())
    fitted = fitted.with_shares(np.where(enough, fitted.shares, 0.0))
    return place(members, fitted, np.flatnonzero(entered))


def place(members: Mixture, new: Mixture, slots: np.ndarray) -> Mixture:
    """The members with new components in the given slots. Slots just past the end add members."""
    order = np.arange(max(len(members), slots.max(initial=-1) + 1))
    order[slots] = len(members) + np.arange(len(new))
    return Mixture.join([members, new])[order]


def enlist(members: Mixture, new: Mixture, pool_size: int) -> Mixture:
    """Switch on spare members with the first new components, as many as there is room for."""
    spare = np.concatenate(
        [np.flatnonzero(members.shares == 0), np.arange(len(members), pool_size)]
    )
    count = min(len(new), len(spare))
    return place(members, new[:count], spare[:count].astype(int))
