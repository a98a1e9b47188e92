"""Run the stages of the search for modes in order.

A *stage* takes a `Search` and returns the next one. It may ask for densities, so it is a task.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_paim._engine.modes.floors import without_floors
from pymc_paim._engine.modes.hopping import hop
from pymc_paim._engine.modes.images import Images, change_signs
from pymc_paim._engine.modes.multistart import Multistart
from pymc_paim._engine.modes.needles import Needles
from pymc_paim._engine.modes.outliers import leave_prior
from pymc_paim._engine.modes.ridges import follow_ridges
from pymc_paim._engine.modes.scatter import scatter
from pymc_paim._engine.modes.search import LAST_PART, PROMPTED_PART, Search, Stage
from pymc_paim._engine.modes.summary import findings_of
from pymc_paim._engine.optimise.improper import check_tails
from pymc_paim._engine.optimise.noise import measure_fresh_noise
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Tally, Task, counted, translated
from pymc_paim._engine.warmup.findings import Findings
from pymc_paim._engine.warmup.state import Warmup

# This table gives the number of scattered points by dimension. In few dimensions even a narrow mode
# has a large basin, and in many, doubling the points hardly helps to find narrower modes.
SCATTER = {1: 500, 2: 1000, 3: 2400, 5: 7000, 7: 5000, 12: 3000}
# The scattered points may use this fraction of a budget of calls.
SCATTER_PART = 0.06
# At least this many points are scattered, however small the budget.
FEWEST_POINTS = 8


@dataclass(eq=False)
class Observer:
    """Lets the caller follow a search, and end it early.

    Attributes
    ----------
    show : callable
        Is given the findings so far, from time to time.
    review : callable or None
        A task that is run once on the findings so far, when the search passes ``review_calls``.
    review_calls : float
    """

    show: Callable[[Findings], None] = lambda findings: None
    review: Callable[[Findings], Task[None]] | None = None
    review_calls: float = np.inf

    def run(self, stages: list[Stage], search: Search) -> Task[Search]:
        """Run stages in turn. A review that falls within one sees the state that it began with."""
        for stage in stages:
            yield from self._review_if_due(search, 0)
            search = yield from translated(stage(search), partial(self._ask, search))
        return search

    def _ask(self, search: Search, points: np.ndarray) -> Task[Evaluated]:
        yield from self._review_if_due(search, len(points))
        return (yield points)

    def _review_if_due(self, search: Search, pending: int) -> Task[None]:
        if self.review is not None and search.calls + pending > self.review_calls:
            self.review_calls = np.inf
            yield from self.review(findings_of(search))


def find_modes(warmup: Warmup, space: Space, observer: Observer | None = None) -> Task[Findings]:
    """Scatter points from the prior, and climb from them to the posterior's modes."""
    d, budget = space.dimension, np.inf if warmup.budget is None else warmup.budget
    usual = int(warmup.effort * np.interp(d, list(SCATTER), list(SCATTER.values())))
    count = int(min(usual, max(FEWEST_POINTS, SCATTER_PART * budget)))
    scattered = yield from scatter(warmup.rng, space, count, PROMPTED_PART * budget)
    search = Search(warmup, space, scattered, space.integer, np.zeros(d, bool))
    search, observer = replace(search, limited=count < usual), observer or Observer()
    observer.show(findings_of(search))
    if space.noisy:
        return findings_of(search)
    if space.integer.all():
        highest = scattered.found.points[scattered.found.log_density.argmax()]
        return findings_of(replace(search, noise=(yield from measure_fresh_noise(highest))))
    task = without_floors(_explore(search, observer), scattered.floors)
    if warmup.budget is not None:
        task = counted(task, Tally(), int(LAST_PART * warmup.budget) - search.calls)
    return findings_of((yield from task))


def _explore(search: Search, observer: Observer) -> Task[Search]:
    multistart, images, run = Multistart(search.scattered), Images(), observer.run
    # Scans are reviewed only between rounds, since a round may be about to show a rugged axis.
    needles = Needles(after_round=partial(run, [images.of_best]))
    search = yield from run([multistart.first], search)
    if not search.peaks.found:
        return search
    observer.show(findings_of(search))
    opening: list[Stage] = [_refuse_if_improper, change_signs, multistart.confirm, leave_prior]
    search, news = (yield from run(opening, search)), -1
    while search.last_news != news:
        search = yield from needles.find((yield from run([images.of_best], search)))
        news = search.last_news
        search = yield from run([images.of_all, multistart.further, multistart.strays], search)
        observer.show(findings_of(search))
    best = search.peaks.best
    search = yield from run([hop, follow_ridges], search)
    return search if search.peaks.best is best else (yield from run([images.of_all], search))


def _refuse_if_improper(search: Search) -> Task[Search]:
    best = search.peaks.best
    yield from check_tails(search.space, best.centre, best.factor, best.height)
    return search
