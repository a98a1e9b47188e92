"""Hold the extra state of a run that PyMC drives one draw at a time."""

from dataclasses import dataclass, field

import numpy as np

from pymc_paim._engine.run.follow import Follower
from pymc_paim._engine.run.run import Run
from pymc_paim._engine.tasks import Evaluated


@dataclass(eq=False)
class SteppedRun:
    """Where a chain stands between two draws, as data that can be saved.

    Attributes
    ----------
    run : Run
        A run of one pool and one chain. It keeps no draws.
    starts : ndarray, shape (m, d)
    partial : list of Evaluated
        The values received so far for the warm-up's present request.
    follower : Follower or None
        Only during tuning beside other steps.
    burn_in : int
        The transitions still to be made before the kept draws.
    tuned, kept : int
        The draws made of each kind, where a plan depends on their number.
    frozen : bool
        Whether tuning is over.
    """

    run: Run
    starts: np.ndarray
    partial: list[Evaluated] = field(default_factory=list)
    follower: Follower | None = None
    burn_in: int = 0
    tuned: int = 0
    kept: int = 0
    frozen: bool = False
