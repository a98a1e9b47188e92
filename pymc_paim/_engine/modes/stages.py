"""Run the stages of the search for modes in order.

A *stage* takes a `Search` and returns the next one. It may ask for densities, so it is a task.
"""

from collections import deque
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


@dataclass(frozen=True, eq=False)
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

    def watch(self, stage: Stage, search: Search) -> Task[Search]:
        """Run a stage, and review the latest state that it has published when the time comes."""
        latest, review = deque([search], maxlen=1), self.review

        def ask(points: np.ndarray) -> Task[Evaluated]:
            nonlocal review
            if review is not None and search.calls + len(points) > self.review_calls:
                look, review = review, None
                yield from look(findings_of(latest[0]))
            return (yield points)

        return translated(stage(replace(search, publish=latest.append)), ask)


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
    task = observer.watch(partial(_explore, observer.show), search)
    task = without_floors(task, scattered.floors)
    if warmup.budget is not None:
        task = counted(task, Tally(), int(LAST_PART * warmup.budget) - search.calls)
    return findings_of((yield from task))


def _explore(show: Callable[[Findings], None], search: Search) -> Task[Search]:
    multistart, images = Multistart(search.scattered), Images()
    needles = Needles(after_round=images.of_best)
    # These stages run once when there is a first peak, while new peaks turn up, and at the end.
    opening: list[Stage] = [change_signs, multistart.confirm, leave_prior]
    repeated: list[Stage] = [images.of_all, multistart.strays]
    closing: list[Stage] = [hop, follow_ridges]

    search = yield from multistart.first(search)
    if not search.peaks.found:
        return search
    best = search.peaks.best
    yield from check_tails(search.space, best.centre, best.factor, best.height)
    show(findings_of(search))
    search, news = (yield from _in_turn(opening, search)), -1
    while search.last_news != news:
        search = yield from _in_turn([images.of_best, needles.find], search)
        news = search.last_news
        search = yield from _in_turn(repeated, search)
        show(findings_of(search))
    best = search.peaks.best
    search = yield from _in_turn(closing, search)
    return search if search.peaks.best is best else (yield from images.of_all(search))


def _in_turn(stages: list[Stage], search: Search) -> Task[Search]:
    for stage in stages:
        search = yield from stage(search)
        search.publish(search)
    return search
