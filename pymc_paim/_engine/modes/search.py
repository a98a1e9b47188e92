"""Define the state of a search for modes, which each stage takes and returns.

A state is never changed in place. A ``part`` is the fraction of the warm-up's budget of calls that
may be spent before a stage stops.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_paim._engine.modes.peaks import Peak, Peaks, lie_on
from pymc_paim._engine.modes.scatter import Scatter
from pymc_paim._engine.optimise.bulk import Bulk
from pymc_paim._engine.optimise.climb import Terrain, abyss_under
from pymc_paim._engine.optimise.noise import SILENCE, Noise
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._proposals.ellipsoid_fit import lower_factor
from pymc_paim._proposals.shapes import Shape

# The search looks for further modes without any sign of them up to this fraction of the budget.
IDLE_PART = 0.25
# The search checks that its first mode is not a poor local optimum up to this fraction.
CONFIRMING_PART = 0.45
# The search scans to learn why its climbs end on different peaks up to this fraction.
SUSPECTING_PART = 0.6
# The search works to reach its first mode, or follows signs of more, up to this fraction.
PROMPTED_PART = 0.65
# Work already begun may be finished up to this fraction, which leaves the rest to fit the pool.
LAST_PART = 0.75
# Whatever the budget, a search is limited to this many calls, and as many more per rugged axis.
MOST_CALLS = 60_000
# Each coordinate adds this many calls to the limit on a search.
MOST_CALLS_A_COORDINATE = 10_000
# A climb from a draw of the prior costs about this many calls per coordinate.
CLIMB_CALLS = 25


@dataclass(frozen=True, eq=False)
class Search:
    """A search under way.

    Attributes
    ----------
    warmup : Warmup
        It has the generator and the budget, and counts the calls.
    space : Space
    scattered : Scatter
    held : ndarray of bool, shape (d,)
        The axes that climbers do not move along: integers, and those that proved nonsmooth.
    periodic : ndarray of bool, shape (d,)
        The coordinates that have proved to be angles.
    unresolved : mapping of int to float
        For each rugged axis, the smallest fraction of its prior that a scan has left unresolved.
    peaks : Peaks
    climbs : int
    last_news : int
        The calls that had been made when the latest notable peak was found.
    limited, unfinished : bool
        As in `SearchRecord`.
    noise : Noise
    level : float or None
        The log density where the noise was measured.
    offered : sequence of Shape
        As in `Findings`.
    publish : callable
        A long stage passes its intermediate states to this, so that a review sees the latest.
    """

    warmup: Warmup
    space: Space
    scattered: Scatter
    held: np.ndarray
    periodic: np.ndarray
    unresolved: Mapping[int, float] = field(default_factory=dict)
    peaks: Peaks = field(default_factory=Peaks)
    climbs: int = 0
    last_news: int = 0
    limited: bool = False
    unfinished: bool = False
    noise: Noise = SILENCE
    level: float | None = None
    offered: Sequence[Shape] = ()
    publish: Callable[["Search"], None] = lambda search: None

    @property
    def bulk(self) -> Bulk:
        return self.scattered.bulk

    @property
    def rng(self) -> np.random.Generator:
        return self.warmup.rng

    @property
    def calls(self) -> int:
        return self.warmup.tally.calls

    @property
    def climb_calls(self) -> int:
        return CLIMB_CALLS * self.space.dimension

    @property
    def rugged(self) -> list[int]:
        """The axes that have shown many hills."""
        return sorted(self.unresolved)

    @property
    def ends(self) -> int:
        """The number of distinct smooth peaks, however low."""
        return sum(peak.smooth for peak in self.peaks.found)

    @property
    def has_nonsmooth_axes(self) -> bool:
        """Whether any continuous axis is held."""
        return bool((self.held != self.space.integer).any())

    @property
    def is_crowded(self) -> bool:
        """Whether there are more notable peaks than a pool has members."""
        notable = set(self.peaks.notable)
        return sum(p in notable for p in self.peaks.originals.values()) > self.warmup.most_members

    def calls_left(self, part: float) -> float:
        """The calls left for a stage that may run until this fraction of the budget is spent."""
        most: float = MOST_CALLS * (1 + len(self.rugged))
        most += MOST_CALLS_A_COORDINATE * self.space.dimension
        budget = np.inf if self.warmup.budget is None else self.warmup.budget
        most *= self.warmup.effort * max(1, part / PROMPTED_PART)
        return min(most, part * budget) - self.calls

    def affords(self, calls: float, part: float) -> bool:
        """Whether ``calls`` more fit in ``part``."""
        return calls <= self.calls_left(part)

    def curtailed(self, part: float) -> "Search":
        """This search, marked as having left out some work that did not fit in ``part``."""
        return replace(
            self,
            limited=self.limited or self.warmup.budget is not None,
            unfinished=self.unfinished or part == PROMPTED_PART,
        )

    def is_known(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Which of ``n`` points lie on a smooth peak."""
        return lie_on(self.peaks.smooth, points, heights).any(axis=1)

    def basis_from(self, peak: Peak) -> np.ndarray:
        """A peak's shape along the free axes, as a ``(d, m)`` basis."""
        free = ~self.held
        basis = np.zeros((len(free), free.sum()))
        basis[free] = lower_factor(peak.columns[free])
        return basis

    def open_terrain(self, free: np.ndarray) -> Terrain:
        """A `Terrain` for a ``(d,)`` mask of free axes, with no known peaks and no budget."""
        return Terrain(self.bulk, free, noise=self.noise, abyss=abyss_under(self.level or 0.0))


Stage = Callable[[Search], Task[Search]]
