"""These dataclasses hold the search's results, which are all that later stages read of it."""

from dataclasses import dataclass, field

import numpy as np

from pymc_paim._engine.tasks import Evaluated
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Shape

# Offered members that are accepted less often than this have not caught the posterior's shape.
OFFER_ACCEPTANCE = 0.15


@dataclass(frozen=True, eq=False)
class Reference:
    """The distribution of the first points: the prior, with a cloud for any undrawn coordinates.

    Attributes
    ----------
    sample : Evaluated
        The draws that have positive density.
    cloud : Mixture or None
        A wide distribution that replaces the prior of coordinates that cannot be drawn from it.
    centre, scale : ndarray, shape (d,)
        The median and spread of the draws.
    """

    sample: Evaluated
    cloud: Mixture | None
    centre: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Modes:
    """``p`` distinct local maxima.

    Attributes
    ----------
    centres : ndarray, shape (p, d)
    factors : ndarray, shape (p, d, d)
        Lower Cholesky factors of the covariances that their curvature implies.
    heights, log_masses : ndarray, shape (p,)
        The log density at each mode, and the Laplace estimate of its log mass.
    smooth : ndarray of bool, shape (p,)
        Whether a climber converged there.
    matter : ndarray of bool, shape (p,)
        Whether each mode could hold a noticeable part of the posterior.
    conclusive : bool
        Whether the modes that matter are separate, smooth peaks in every coordinate. If not, they
        may be points on a ridge, a wall or a funnel, which say little of where the mass is.
    symmetries : ndarray of int, shape (s, d)
        Permutations, without the identity, for which ``x[permutation]`` has the density of ``x``.
        The permuted copies of the modes that matter are among the modes.
    periodic : ndarray of bool, shape (d,)
        The coordinates that are logits of angles, so that the likelihood joins up smoothly at their
        bounds. Each piece of a mode that those bounds cut is a mode of its own.
    """

    centres: np.ndarray
    factors: np.ndarray
    heights: np.ndarray
    log_masses: np.ndarray
    smooth: np.ndarray
    matter: np.ndarray
    conclusive: bool
    symmetries: np.ndarray
    periodic: np.ndarray

    def __len__(self) -> int:
        return len(self.heights)


@dataclass(frozen=True)
class SearchRecord:
    """How thorough a search was. Every field is a number or a flag, with a default.

    Attributes
    ----------
    calls : int
    scattered : int
        The number of draws from the reference that had positive density.
    climbs : int
    modes : int
        The number of modes that matter.
    rugged : int
        The number of coordinates along which the likelihood has many narrow peaks.
    funnel : bool
        Whether the model is hierarchical, or a climb ran into the neck of a funnel.
    limited : bool
        Whether a budget made the search smaller than usual.
    unfinished : bool
        Whether it ended while there were signs of further modes that could matter.
    constant : bool
        Whether the model has a likelihood that took the same value at every point.
    noise : float
        The standard deviation of the log likelihood's noise near the best point.
    noisy : bool
        Whether the likelihood is a random estimate, or as noisy as one. It sets `Space.noisy`.
    """

    calls: int = 0
    scattered: int = 0
    climbs: int = 0
    modes: int = 0
    rugged: int = 0
    funnel: bool = False
    limited: bool = False
    unfinished: bool = False
    constant: bool = False
    noise: float = 0.0
    noisy: bool = False


@dataclass(frozen=True, eq=False)
class Findings:
    """The result of a search.

    ``offered`` are ready-made members, such as tubes along a ridge. The fit tries them together,
    and starts from them in place of the modes' ellipsoids if they do well.
    """

    reference: Reference
    modes: Modes
    record: SearchRecord
    offered: list[Shape] = field(default_factory=list)
