"""Define the *pool* (after Martino, Elvira, Luengo and Louzada), and snapshots of its history.

The pool is a mixture proposal. It has local components, the *members*, a wide global component, and
defensive components (Hesterberg 1995) that guard the tails. *Shares* are mixture weights, and
*parts* are responsibilities. The *fence* is an invertible map that pulls in far-out candidates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_paim._proposals.fence import Fence
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.screen import Screen
from pymc_paim._proposals.shapes import Shape

# Above this dimension a history of scale matrices would outweigh the draws.
LARGEST_RECORDED_DIMENSION = 32
# The fence stands at least this many widths from every member.
MEMBER_REACH = 4.0
# The fence moves if this much mass lies well past it, as the tails are heavier than the prior's.
FENCED_MASS = 1e-4
# A point is well past the fence if it lies beyond it by this fraction of the fence's width.
WELL_PAST = 0.125
# The fence then moves to this many times the distance of the furthest point from the points' mean.
FENCE_GROWTH = 4.0


@dataclass(frozen=True, eq=False)
class Pool:
    """Members with a local component each, and the global component that they share.

    Attributes
    ----------
    members : Mixture
        A share of zero means that a member is switched off. It keeps its place in the order.
    shared : Mixture
        The global component, then the defensive components. Before the paper's rule has first
        adapted, there is a global component for each member.
    bulk : ndarray, shape (2, d), or None
        The box that holds nearly all of the prior. Few candidates go far beyond it and the members.
    screen : Screen or None
        Only a pool that version 0.2 saved has one. It suits exactly these members and shares.
    """

    members: Mixture
    shared: Mixture
    bulk: np.ndarray | None = None
    screen: Screen | None = None

    @property
    def active(self) -> np.ndarray:
        return self.members.shares > 0

    @cached_property
    def proposal(self) -> Mixture:
        """The whole mixture from which candidates are drawn."""
        whole = self.fenced(Mixture.join([self.members[self.active], self.shared]))
        return replace(whole, screen=self.screen)

    def bulk_for(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """The bulk, moved out wherever ``(n, d)`` weighted points show mass well past the fence."""
        if (fence := self.proposal.fence) is None or self.bulk is None:
            return None
        centre, margin = weights @ points, WELL_PAST * (fence.upper - fence.lower)
        past = weights @ np.stack([points < fence.lower - margin, points > fence.upper + margin])
        ends = np.array([points.min(axis=0), points.max(axis=0)])
        return np.where(past > FENCED_MASS, centre + FENCE_GROWTH * (ends - centre), self.bulk)

    def fenced(self, mixture: Mixture) -> Mixture:
        """A mixture with this pool's fence."""
        if self.bulk is None:
            return mixture
        envelopes = [shape.envelope for shape in self.members[self.active].shapes]
        centres = np.array([envelope.centre for envelope in envelopes])
        reaches = MEMBER_REACH * np.array([envelope.widths for envelope in envelopes])
        lower = np.minimum(self.bulk[0], (centres - reaches).min(axis=0))
        upper = np.maximum(self.bulk[1], (centres + reaches).max(axis=0))
        return replace(mixture, fence=Fence(lower, upper))


@dataclass(eq=False)
class Snapshot:
    """A pool of ``k`` members after one round of warm-up. NaN stands for "not measured".

    Attributes
    ----------
    calls : int
        The pool's likelihood calls so far.
    power : float
        The inverse temperature beta: 0 at the prior and 1 at the posterior.
    acceptance : float
        Acceptance rate of independent candidates.
    log_evidence : float
    shares : ndarray, shape (1 + k,)
        Here and below the global component comes first.
    means : ndarray, shape (1 + k, d)
    dofs : ndarray, shape (1 + k,)
    scale_matrices : ndarray, shape (1 + k, d, d), or None
        None above `LARGEST_RECORDED_DIMENSION`. These three describe a bent shape's envelope.
    bent : list of Shape or None, or None
        Each component's shape if it is bent. None if there are no scale matrices or no such shapes.
    """

    calls: int
    power: float
    acceptance: float
    log_evidence: float
    shares: np.ndarray
    means: np.ndarray
    dofs: np.ndarray
    scale_matrices: np.ndarray | None
    bent: list[Shape | None] | None = None

    @classmethod
    def of(
        cls, pool: Pool, calls: int, power: float, acceptance: float, log_evidence: float
    ) -> "Snapshot":
        every = Mixture.join([pool.shared[:1], pool.members])
        means, dofs, matrices = every.envelopes
        found = calls, float(power), float(acceptance), float(log_evidence), every.shares
        if every.dimension > LARGEST_RECORDED_DIMENSION:
            return cls(*found, means, dofs, None)
        bent = [shape if shape.transport else None for shape in every.shapes]
        return cls(*found, means, dofs, matrices, bent if any(bent) else None)
