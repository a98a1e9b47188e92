"""The default rule searches for modes, fits a pool to them, and tunes local moves if it is poor."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_paim._engine.adaptation.fit.drafts import first_pool
from pymc_paim._engine.adaptation.fit.stages import fit_pool, resume_fit
from pymc_paim._engine.adaptation.fit.stopping import LOST
from pymc_paim._engine.adaptation.local.modes import MOST_MODES
from pymc_paim._engine.adaptation.local.stages import tune_local_moves
from pymc_paim._engine.kernel.weights import Quality
from pymc_paim._engine.modes.stages import Observer, find_modes
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.findings import Findings, SearchRecord
from pymc_paim._engine.warmup.patience import POOR, USEFUL, Patience, PoolFails
from pymc_paim._engine.warmup.state import Adaptation, Outcome, Warmup

# A repeated search also starts from this many of the highest points of the earlier warm-up.
INHERITED_STARTS = 4
# A repeated search also starts from this many of the heaviest members, so no known mode is lost.
INHERITED_MEMBERS = 16


@dataclass(frozen=True)
class DefaultAdaptation(Adaptation):
    """Fit a pool to the modes, and tune local moves beside it wherever it falls short."""

    def _warm_up(self, warmup: Warmup, space: Space) -> Task[Outcome]:
        patience = Patience(warmup, space)
        peaks: list[np.ndarray] = []
        try:
            outcome = yield from _search_and_fit(warmup, space, patience, peaks)
            quality = Quality.of(outcome.batches[-1].log_weights)
            is_poor = quality.ess_per_transition < POOR or quality.stuck > LOST
            if not ((is_poor or space.insists_on_local_moves) and patience.can_move_locally()):
                return outcome
            pool = outcome.pool if quality.acceptance >= USEFUL else None
        except PoolFails as failure:
            pool = failure.pool

        warmup.is_local = True
        known = np.array([*space.starts, *peaks[:MOST_MODES]])
        outcome = yield from tune_local_moves(warmup, space, known, pool)
        if pool is None:
            warmup.search = _search_by_walkers(warmup, outcome, len(peaks))
        return outcome


def _search_by_walkers(warmup: Warmup, outcome: Outcome, peaks: int) -> SearchRecord:
    """The search's record, updated by the walkers. The search found ``peaks`` smooth peaks."""
    assert outcome.local is not None
    record, modes = warmup.search or SearchRecord(), len(outcome.local.kernel.frames)
    # Walkers settle what a search left open about one peak, or about the copies of a symmetric one.
    is_open = peaks > MOST_MODES or (peaks > 1 and record.unfinished)
    unfinished = is_open and outcome.local.ensemble.symmetry is None
    calls = record.calls or warmup.tally.calls
    return replace(record, calls=calls, modes=modes, unfinished=unfinished)


def _search_and_fit(
    warmup: Warmup, space: Space, patience: Patience, peaks: list[np.ndarray]
) -> Task[Outcome]:
    """Search for the modes and fit a pool to them, or go on from an earlier warm-up.

    ``peaks`` is filled with the centres of the smooth modes, heaviest first. Any other high point
    may lie far down the neck of a funnel.
    """
    patience.before_search()
    if len(warmup.archive):
        if warmup.pool is not None:
            return (yield from resume_fit(warmup, _as_found(space, warmup), warmup.pool))
        seen = warmup.archive.recall()
        highest = seen.points[np.argsort(-seen.log_density)[:INHERITED_STARTS]]
        space = replace(space, starts=np.vstack([space.starts, highest, *_modes_seen(warmup)]))

    def show(findings: Findings) -> None:
        warmup.record(first_pool(findings, warmup.most_members), 0.0)

    def note(findings: Findings) -> None:
        modes, warmup.search = findings.modes, findings.record
        heaviest = np.argsort(-modes.log_masses, kind="stable")
        peaks[:] = modes.centres[heaviest[(modes.smooth & modes.matter)[heaviest]]]

    def review(findings: Findings) -> Task[None]:
        note(findings)
        show(findings)
        return patience.review_search(findings, first_pool(findings, warmup.most_members))

    findings = yield from find_modes(warmup, space, Observer(show, review, patience.search_calls))
    note(findings)
    patience.after_search(findings)
    return (yield from fit_pool(warmup, _as_found(space, warmup), findings))


def _as_found(space: Space, warmup: Warmup) -> Space:
    """The space, marked as noisy if the warm-up's search found it so."""
    return replace(space, noisy=True) if warmup.search and warmup.search.noisy else space


def _modes_seen(warmup: Warmup) -> list[np.ndarray]:
    """The centres of the heaviest members that an earlier warm-up had, each of shape ``(d,)``."""
    if not warmup.history:
        return []
    shares, centres = warmup.history[-1].shares[1:], warmup.history[-1].means[1:]
    heaviest = np.argsort(-shares, kind="stable")[:INHERITED_MEMBERS]
    return list(centres[heaviest[shares[heaviest] > 0]])
