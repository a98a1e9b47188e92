"""Define what a finished warm-up hands to a chain."""

from dataclasses import dataclass

from pymc_paim._engine.kernel.batch import Batch
from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import Kernel
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import Evaluated


@dataclass(frozen=True, eq=False)
class LocalMoves:
    """A tuned kernel, for a posterior that the pool alone does not fit.

    Attributes
    ----------
    kernel : Kernel
    ensemble : Ensemble
        Walkers in the posterior, which a chain goes on with.
    independent_calls, local_calls : float
        The calls that one effective draw took in warm-up, for candidates and for the kernel.
    """

    kernel: Kernel
    ensemble: Ensemble
    independent_calls: float
    local_calls: float


@dataclass(eq=False)
class Outcome:
    """What a finished warm-up hands to a chain.

    Attributes
    ----------
    pool : Pool
    walkers : Evaluated
        Points of positive density, roughly from the posterior, at which a chain can start.
    batches : list of Batch
        Recent candidates. The last batch comes from ``pool.proposal``, or from it before one last
        refit.
    settled : bool
        False if the rule ran out of calls, rounds or members before it had finished.
    local_step : float
        Step size for local moves, or 0 if the rule wants none.
    local : LocalMoves or None
        If set, the chain is an ensemble that moves locally between the pool's candidates.
    """

    pool: Pool
    walkers: Evaluated
    batches: list[Batch]
    settled: bool
    local_step: float = 0.0
    local: LocalMoves | None = None
