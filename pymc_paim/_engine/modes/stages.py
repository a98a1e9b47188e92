"""Run the stages of the search for modes in order, and collect their findings."""

from collections.abc import Callable

import numpy as np

from pymc_paim._engine.modes.floors import is_constant, without_floors
from pymc_paim._engine.modes.images import Images
from pymc_paim._engine.modes.multistart import Multistart
from pymc_paim._engine.modes.needles import Needles
from pymc_paim._engine.modes.peaks import HEAVY
from pymc_paim._engine.modes.ridges import follow_ridges
from pymc_paim._engine.modes.scatter import Scatter, scatter
from pymc_paim._engine.modes.search import IDLE_PART, LAST_PART, PROMPTED_PART, Search
from pymc_paim._engine.modes.slide import leave_prior
from pymc_paim._engine.optimise.climb import MARGIN, NARROWED
from pymc_paim._engine.optimise.improper import check_tails
from pymc_paim._engine.optimise.noise import measure_fresh_noise
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, Tally, Task, counted, translated
from pymc_paim._engine.warmup.findings import Findings, Modes, Reference, SearchRecord
from pymc_paim._engine.warmup.state import Warmup

# This table gives the number of scattered points by dimension. In few dimensions even a narrow mode
# has a large basin, and in many, doubling the points hardly helps to find narrower modes.
SCATTER = {1: 500, 2: 1000, 3: 2400, 5: 7000, 7: 5000, 12: 3000}
# The scattered points may use this fraction of a budget of calls.
SCATTER_PART = 0.06
# At least this many points are scattered, however small the budget.
FEWEST_POINTS = 8
# Heavy peaks are taken for points on a ridge if over this fraction are bent and were reached once.
LONELY_PART = 0.5
# Basin hopping gets this many calls, as it needs 3,000 to 5,000 on published multimodal problems.
HOPPING_CALLS = 7000


def find_modes(
    warmup: Warmup,
    space: Space,
    show: Callable[[Findings], None] = lambda findings: None,
    review: tuple[float, Callable[[Findings], Task[None]]] | None = None,
) -> Task[Findings]:
    """Scatter points and climb from them. ``show`` is given the findings after each stage.

    ``review`` pairs a number of calls with a task that is run on the findings at that many calls.
    """
    d, budget = space.dimension, np.inf if warmup.budget is None else warmup.budget
    usual = int(warmup.effort * np.interp(d, list(SCATTER), list(SCATTER.values())))
    count = int(min(usual, max(FEWEST_POINTS, SCATTER_PART * budget)))
    scattered = yield from scatter(warmup.rng, space, count, PROMPTED_PART * budget)
    search = Search(warmup, space, scattered.bulk, space.integer.copy())
    search.limited, images = count < usual, Images(search)

    def report() -> None:
        show(_findings(search, scattered, images))

    def ask(points: np.ndarray) -> Task[Evaluated]:
        nonlocal review
        if review is not None and search.calls + len(points) > review[0]:
            (_, look), review = review, None
            yield from look(_findings(search, scattered, images))
        return (yield points)

    report()
    if space.integer.all() and not space.noisy:
        found = scattered.found
        search.noise = yield from measure_fresh_noise(found.points[found.log_density.argmax()])
    elif not space.noisy:
        task = translated(_explore(search, scattered, images, report), ask)
        if len(scattered.floors):
            task = without_floors(task, scattered.floors)
        if warmup.budget is not None:
            task = counted(task, Tally(), int(LAST_PART * warmup.budget) - search.calls)
        yield from task
    return _findings(search, scattered, images)


def _explore(
    search: Search, scattered: Scatter, images: Images, report: Callable[[], None]
) -> Task[None]:
    multistart, needles, space = (
        Multistart(search, scattered),
        Needles(search, images),
        search.space,
    )
    yield from multistart.first()
    if not search.peaks.found:
        return
    best = search.peaks.best
    yield from check_tails(space, best.centre, best.factor, best.height)
    report()
    if search.limited:  # otherwise there are climbs and scans enough
        yield from multistart.mirror()
    yield from multistart.confirm()
    if search.affords(search.climb_calls, IDLE_PART):
        rng, centre = search.warmup.rng, search.peaks.best.centre
        far_out = yield from leave_prior(
            rng, centre, len(scattered.found), search.bulk, space, search.noise
        )
        yield from search.climb_from(far_out)
    while True:
        yield from images.visit(everywhere=False)
        yield from needles.find()
        news = search.last_news
        yield from images.visit(everywhere=True)
        # Among thousands of hills, a climb from a draw of the prior ends on any of them.
        if not search.rugged:
            yield from multistart.further()
            yield from multistart.strays()
        report()
        if search.last_news == news:
            break
    best = search.peaks.best
    yield from multistart.hop(search.warmup.effort * HOPPING_CALLS)
    before = search.calls
    search.ridges = yield from follow_ridges(search)
    # A ridge that took many calls to follow, and whose profiles disagree, may be a poor optimum.
    if len(search.ridges) < 2 and search.calls > before + HOPPING_CALLS:
        level = search.peaks.best.log_mass
        yield from multistart.hop(search.calls - before)
        if search.peaks.best.log_mass > level + HEAVY:
            search.ridges = yield from follow_ridges(search)
    if search.peaks.best is not best:
        yield from images.visit(everywhere=True)


def _findings(search: Search, scattered: Scatter, images: Images) -> Findings:
    bulk, modes = scattered.bulk, _modes(search, images, _is_conclusive(search))
    parents, archive, peaks = search.space.parents, search.warmup.archive, search.peaks
    is_hierarchical = parents is not None and bool(parents.any())
    is_crowded = sum(not peak.bent for peak in peaks.notable) > search.warmup.most_members
    # A later stage may have found what the scattered points did not.
    recalled = [archive.recall()] if scattered.constant and len(archive) else []
    seen = Evaluated.join([scattered.found, *recalled])
    record = SearchRecord(
        calls=search.calls,
        scattered=len(scattered.found),
        climbs=search.climbs,
        modes=int(modes.matter.sum()),
        rugged=len(search.rugged),
        funnel=is_hierarchical or any(peak.ending == NARROWED for peak in peaks.within(MARGIN)),
        limited=bool(search.limited),
        unfinished=bool(search.unfinished or is_crowded),
        constant=scattered.constant and is_constant(seen, search.space),
        noise=search.noise.sd,
        noisy=search.space.noisy or search.noise.is_random,
    )
    reference = Reference(scattered.found, scattered.cloud, bulk.centre, bulk.scale)
    return Findings(reference, modes, record, search.ridges)


def _modes(search: Search, images: Images, conclusive: bool) -> Modes:
    d, (peaks, originals) = search.space.dimension, search.peaks.with_images()
    matter, symmetries = set(search.peaks.within(MARGIN)), search.peaks.symmetries
    # On a shell every coordinate is exchangeable, and the images are only more points of it.
    if not conclusive and len(peaks) > search.warmup.most_members:
        peaks, originals, symmetries = search.peaks.found, search.peaks.found, []
    return Modes(
        centres=np.array([peak.centre for peak in peaks]).reshape(-1, d),
        factors=np.array([peak.factor for peak in peaks]).reshape(-1, d, d),
        heights=np.array([peak.height for peak in peaks]),
        log_masses=np.array([peak.log_mass for peak in peaks]),
        smooth=np.array([peak.smooth for peak in peaks], bool),
        matter=np.array([peak in matter for peak in originals], bool),
        conclusive=conclusive,
        symmetries=np.array(symmetries, int).reshape(-1, d),
        periodic=images.periodic.copy(),
    )


def _is_conclusive(search: Search) -> bool:
    heavy = search.peaks.within(HEAVY)
    if not heavy or search.held.any() or not heavy[0].smooth:
        return False
    if search.rugged:  # no other way to the modes would do better
        return True
    lonely = sum(peak.bent and peak.visits == 1 for peak in heavy)
    return all(peak.smooth for peak in heavy) and lonely <= max(1, LONELY_PART * len(heavy))
