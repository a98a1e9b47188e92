"""The default rule: search for modes, fit a pool to them, and move locally if it falls short."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_paim._engine.kernel.weights import Quality
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.adaptation import Adaptation, Outcome, Warmup
from pymc_paim._engine.warmup.fit.stages import first_pool, fit_pool, resume_fit
from pymc_paim._engine.warmup.fit.stopping import LOST
from pymc_paim._engine.warmup.local.modes import MOST_MODES
from pymc_paim._engine.warmup.local.stages import tune_local_moves
from pymc_paim._engine.warmup.patience import POOR, USEFUL, Patience, PoolFails
from pymc_paim._engine.warmup.search.findings import Findings, SearchRecord
from pymc_paim._engine.warmup.search.stages import find_modes

# The highest inherited points that a search starts from again.
INHERITED_STARTS = 4
# And the heaviest members of the last pool, so that no mode is lost that was found before.
INHERITED_MEMBERS = 16
# The heaviest peaks of a search, from which short chains start if the pool fails.
KNOWN_MODES = 8


@dataclass(frozen=True)
class DefaultAdaptation(Adaptation):
    """Fit a pool to the modes, and tune local moves beside it wherever it falls short."""

    def _warm_up(self, warmup: Warmup, space: Space) -> Task[Outcome]:
        patience, known = Patience(warmup, space), list(space.starts)
        try:
            outcome = yield from _fit_pool(warmup, space, patience, known)
            quality = Quality.of(outcome.batches[-1].log_weights)
            is_poor = quality.ess_per_transition < POOR or quality.stuck > LOST
            if not ((is_poor or space.insists_on_gradient) and patience.can_move_locally()):
                return outcome
            pool = outcome.pool if quality.acceptance >= USEFUL else None
        except PoolFails as failure:
            pool = failure.pool

        warmup.is_local = True
        outcome = yield from tune_local_moves(warmup, space, np.array(known), pool)
        if pool is None:  # the walkers have made a search of their own
            assert outcome.local is not None
            warmup.search = replace(
                warmup.search or SearchRecord(),
                modes=len(outcome.local.kernel.frames),
                unfinished=len(outcome.local.kernel.frames) >= MOST_MODES,
            )
        return outcome


def _fit_pool(
    warmup: Warmup, space: Space, patience: Patience, known: list[np.ndarray]
) -> Task[Outcome]:
    """Search for the modes and fit a pool to them, or go on from an earlier warm-up.

    The smooth peaks join ``known``. Any other high point may lie far down the neck of a funnel.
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
        known.extend(modes.centres[heaviest[(modes.smooth & modes.matter)[heaviest]]][:KNOWN_MODES])

    def review(findings: Findings) -> Task[None]:
        note(findings)
        show(findings)
        return patience.review_search(findings, first_pool(findings, warmup.most_members))

    findings = yield from find_modes(warmup, space, show, (patience.search_calls, review))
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
