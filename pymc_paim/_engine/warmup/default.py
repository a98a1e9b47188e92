"""The default rule: search for modes, then fit a pool to them."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.adaptation import Adaptation, Outcome, Warmup
from pymc_paim._engine.warmup.fit.stages import first_pool, fit_pool, resume_fit
from pymc_paim._engine.warmup.search.findings import Findings
from pymc_paim._engine.warmup.search.stages import find_modes

# The highest inherited points that a search starts from again.
INHERITED_STARTS = 4
# And the heaviest members of the last pool, so that no mode is lost that was found before.
INHERITED_MEMBERS = 16


@dataclass(frozen=True)
class DefaultAdaptation(Adaptation):
    """Climb to the modes, anneal if they do not describe the target, and refit until settled."""

    def _warm_up(self, warmup: Warmup, space: Space) -> Task[Outcome]:
        if len(warmup.archive):
            if warmup.pool is not None:
                return (yield from resume_fit(warmup, _as_found(space, warmup), warmup.pool))
            known = warmup.archive.recall()
            highest = known.points[np.argsort(-known.log_density)[:INHERITED_STARTS]]
            space = replace(space, starts=np.vstack([space.starts, highest, *_modes_seen(warmup)]))

        def show(findings: Findings) -> None:
            warmup.record(first_pool(findings, warmup.most_members), 0.0)

        findings = yield from find_modes(warmup, space, show)
        warmup.search = findings.record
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
