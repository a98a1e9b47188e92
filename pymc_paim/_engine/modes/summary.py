"""Sum up the state of a search as `Findings`, which are all that later stages read of it."""

import numpy as np

from pymc_paim._engine.modes.floors import is_constant
from pymc_paim._engine.modes.peaks import HEAVY
from pymc_paim._engine.modes.search import Search
from pymc_paim._engine.optimise.climb import MARGIN, NARROWED
from pymc_paim._engine.tasks import Evaluated
from pymc_paim._engine.warmup.findings import Findings, Modes, Reference, SearchRecord

# Heavy peaks are taken for points on a ridge if over this fraction are bent and were reached once.
LONELY_PART = 0.5


def findings_of(search: Search) -> Findings:
    """The modes that a search has found so far, and the record of how thorough it was."""
    scattered, bulk, modes = search.scattered, search.bulk, _modes(search, _is_conclusive(search))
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
    return Findings(reference, modes, record, list(search.offered))


def _modes(search: Search, conclusive: bool) -> Modes:
    d, originals = search.space.dimension, search.peaks.originals
    peaks, symmetries = list(originals), search.peaks.symmetries
    matter = set(search.peaks.within(MARGIN))
    # On a shell every coordinate is exchangeable, and the images are only more points of it.
    if not conclusive and len(peaks) > search.warmup.most_members:
        peaks, symmetries = search.peaks.found, []
    return Modes(
        centres=np.array([peak.centre for peak in peaks]).reshape(-1, d),
        factors=np.array([peak.factor for peak in peaks]).reshape(-1, d, d),
        heights=np.array([peak.height for peak in peaks]),
        log_masses=np.array([peak.log_mass for peak in peaks]),
        smooth=np.array([peak.smooth for peak in peaks], bool),
        matter=np.array([originals[peak] in matter for peak in peaks], bool),
        conclusive=conclusive,
        symmetries=np.array(symmetries, int).reshape(-1, d),
        periodic=search.periodic,
    )


def _is_conclusive(search: Search) -> bool:
    heavy = search.peaks.within(HEAVY)
    if not heavy or search.held.any() or not heavy[0].smooth:
        return False
    if search.rugged:  # no other way to the modes would do better
        return True
    lonely = sum(peak.bent and search.peaks.visits[peak] == 1 for peak in heavy)
    return all(peak.smooth for peak in heavy) and lonely <= max(1, LONELY_PART * len(heavy))
