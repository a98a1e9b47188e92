"""Draw a *batch*: independent *candidates* from a proposal, with their importance weights."""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.kernel.accept import log_weights
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._proposals.mixture import Mixture


@dataclass(eq=False)
class Batch:
    """Independent candidates and the proposal that they came from."""

    candidates: Evaluated
    proposal: Mixture
    log_weights: np.ndarray


def draw_batch(rng: np.random.Generator, proposal: Mixture, n: int) -> Task[Batch]:
    """Draw, evaluate and weigh ``n`` independent candidates."""
    candidates = yield proposal.draw(rng, n)
    log_proposal = proposal.log_density(candidates.points)
    return Batch(candidates, proposal, log_weights(candidates.log_density, log_proposal))
