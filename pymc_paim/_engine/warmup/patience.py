"""Decide when to stop fitting a pool, and leave the posterior to local moves.

In few dimensions a pool is cheap to fit, and gets all the time that it needs. In many, a map takes
longer to learn than local moves take to sample, so the pool must show progress. The decision rests
on counts, never on the clock.
"""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.kernel.batch import draw_batch
from pymc_paim._engine.kernel.weights import Quality
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.findings import Findings
from pymc_paim._engine.warmup.state import Warmup

# From this dimension on, a pool must show progress.
MANY_DIMENSIONS = 12
# Above this dimension even a search for narrow peaks may be given up, as its climbs cost too much.
RUGGED_DIMENSIONS = 30
# Above this dimension, a map takes longer to learn than a gradient takes to compile.
MAP_DIMENSIONS = 50
# Above this dimension, optimising by finite differences costs more than a Hamiltonian warm-up.
SEARCH_DIMENSIONS = 120
# A search is reviewed after this many calls, plus about what it takes to measure one peak.
SEARCH_CALLS = 15_000
# Measuring one peak takes about this many calls times the square of the dimension.
SEARCH_CALLS_A_PAIR = 1.5
# Where calls are dear, a search or a fit gets this many times as long, as a pool saves many calls.
THRIFTY_PATIENCE = 3
# A review tries the modes found so far on this many candidates.
TRIAL_CALLS = 300
# From this acceptance rate on, a pool has *arrived*: it roughly fits the posterior.
ARRIVED = 0.3
# From this acceptance rate on, a map has too little misfit left for local moves to be quicker.
CLOSE = 0.7
# Until a pool arrives, the acceptance rate that it needs rises by this factor with each fit.
PROGRESS = 2.5
# A pool must arrive within this many counted fits.
MOST_FITS = 4
# The first fits can be a poor guide to later ones, so this many are not counted if they are quick.
SPARE_FITS = 3
# Above this dimension, a fit that learns a map is not quick.
QUICK_MAP_DIMENSIONS = 30
# Under this acceptance rate a pool does not show where the posterior is.
USEFUL = 0.05
# Under this ESS per transition, a finished pool needs local moves beside it.
POOR = 0.08
# Tuning local moves takes at least this many calls.
FEWEST_CALLS = 6000
# Without a gradient, tuning takes this many more calls per dimension.
FEWEST_CALLS_A_DIMENSION = 400
# Under a budget, a search is reviewed at this fraction of it at the latest.
REVIEW_PART = 0.25


class PoolFails(Exception):
    """Ends the search or the fit. ``pool`` is the pool so far, if it is of use."""

    def __init__(self, pool: Pool | None = None) -> None:
        self.pool = pool


@dataclass(frozen=True, eq=False)
class Patience:
    """Raises `PoolFails` at the points where a warm-up shows that its pool will not do."""

    warmup: Warmup
    space: Space

    @property
    def search_calls(self) -> float:
        """The calls after which a search is reviewed."""
        calls = SEARCH_CALLS + SEARCH_CALLS_A_PAIR * self.space.dimension**2
        calls *= self.warmup.effort * self._thrift
        return min(calls, REVIEW_PART * (self.warmup.budget or np.inf))

    def can_move_locally(self) -> bool:
        """Whether local moves could help, and be paid for. Noise would swamp their differences."""
        left, search = self.warmup.calls_left, self.warmup.search
        if left < FEWEST_CALLS:
            return False
        noisy = self.space.noisy or (search is not None and search.noisy)
        ample = FEWEST_CALLS + FEWEST_CALLS_A_DIMENSION * self.space.dimension
        return (left >= ample and not noisy) or self.space.find_gradient()

    def before_search(self) -> None:
        if self.space.dimension > SEARCH_DIMENSIONS and self.space.find_gradient():
            self._give_up()

    def review_search(self, findings: Findings, pool: Pool) -> Task[None]:
        """A search that has made `search_calls` goes on only if its modes are worth having."""
        if self._is_patient(findings):
            return
        if len(findings.modes):
            batch = yield from draw_batch(self.warmup.rng, pool.proposal, TRIAL_CALLS)
            if Quality.of(batch.log_weights).ess_per_transition > ARRIVED / 2:
                return
        self._give_up()

    def after_search(self, findings: Findings) -> None:
        """Give up on a hierarchy or a ridge, or on more copies of a mode than there are members."""
        modes = findings.modes
        crowded = len(modes.symmetries) and modes.matter.sum() > self.warmup.most_members
        if crowded and not findings.record.rugged:
            self._give_up()
        if not (modes.conclusive or self._is_patient(findings)) and self._prefers_moves():
            self._give_up()

    def review_fit(self, pool: Pool, acceptances: list[float]) -> None:
        """Give up if the fits are too slow, going by the acceptance rate of each pool so far."""
        fits, latest = len(acceptances) - 1, acceptances[-1]
        if self.space.insists_on_local_moves and fits and latest >= ARRIVED:
            self._give_up(pool, latest)
        if self._is_patient():
            return
        if max(acceptances) < ARRIVED:
            if self.space.dimension <= QUICK_MAP_DIMENSIONS or not _has_learnt_map(pool):
                fits -= SPARE_FITS * self._thrift
            stalled = fits >= MOST_FITS - 1 and latest < max(acceptances)
            slow = fits > 0 and latest < ARRIVED / PROGRESS ** max(0, MOST_FITS - fits)
            if stalled or slow:
                self._give_up(pool, latest)
        # A map's misfit lies in its tails, and mending those takes longer than local moves do.
        elif latest < CLOSE and _has_learnt_map(pool) and self._prefers_moves():
            self._give_up(pool, latest)

    def before_map(self, pool: Pool, acceptance: float) -> None:
        if self.space.dimension > MAP_DIMENSIONS and self.space.find_gradient():
            self._give_up(pool, acceptance)

    def review_tempering(self, calls: int) -> None:
        """Give up if tempered SMC, which has taken ``calls`` so far, is not worth finishing."""
        if not self._is_patient() and (calls > self.search_calls or self._prefers_moves()):
            self._give_up()

    @property
    def _thrift(self) -> int:
        return THRIFTY_PATIENCE if self.warmup.thrifty else 1

    def _is_patient(self, findings: Findings | None = None) -> bool:
        """Whether the pool gets unlimited time: in few dimensions, or among many narrow peaks."""
        record, d = findings.record if findings else self.warmup.search, self.space.dimension
        return d < MANY_DIMENSIONS or bool(record and record.rugged and d <= RUGGED_DIMENSIONS)

    def _prefers_moves(self) -> bool:
        """Whether Hamiltonian moves can do all the work, and time counts for more than calls."""
        return not (self.warmup.thrifty or self.space.integer.any()) and self.space.find_gradient()

    def _give_up(self, pool: Pool | None = None, acceptance: float = 0.0) -> None:
        """Raise `PoolFails`, unless local moves are out of reach.

        A pool that has not arrived may sit on a false peak, so the descent is the safer start.
        Such a pool is kept only if it covers several modes, or the descent has no gradient.
        """
        if not self.can_move_locally():
            return
        search = self.warmup.search
        has_modes = search is not None and search.modes > 1
        is_needed = acceptance >= USEFUL and (has_modes or not self.space.find_gradient())
        raise PoolFails(pool if acceptance >= ARRIVED or is_needed else None)


def _has_learnt_map(pool: Pool) -> bool:
    return any(shape.transport and not shape.transport.fixed for shape in pool.proposal.shapes)
