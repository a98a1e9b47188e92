"""Look for thin tails with *scouts*, which are candidates from a widened copy of the pool.

A proposal's own candidates hardly ever land where it is too thin. Scouts see many small gaps at
once, whereas the final test of the pool (see `audit`) follows one gap at a time, but further.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.adaptation.fit.context import Fit
from pymc_paim._engine.adaptation.fit.members import COPY_WIDTH
from pymc_paim._engine.adaptation.fit.stopping import LOST
from pymc_paim._engine.kernel.accept import log_weights
from pymc_paim._engine.kernel.weights import Quality, is_sticky
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.patience import POOR
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.mixture_fit import patch_dof

# From this ESS per transition on, ellipsoids must be nearly exact, and no scouts are drawn.
GAUSSIAN = 0.7


def scout(fit: Fit, quality: Quality, proposal: Mixture) -> Task[Quality]:
    """The proposal's ``quality``, with its mass on sticky points raised to what scouts show."""
    rate, d = quality.ess_per_transition, proposal.dimension
    is_exact = rate >= GAUSSIAN and not proposal.is_bent.any()
    if is_exact or rate <= POOR or fit.space.noisy or fit.warmup.calls_left <= quality.count:
        return quality
    wider = proposal.with_shares(np.sqrt(proposal.shares))
    wider = wider.widened(1 + COPY_WIDTH / np.sqrt(d), patch_dof(d) - 1)
    batch = yield from fit.draw(wider, quality.count // 2)
    seen = batch.candidates
    shortfall = log_weights(seen.log_density, proposal.log_density(seen.points))
    sticky = is_sticky(shortfall, quality.log_evidence)
    hidden = np.exp(batch.log_weights[sticky] - quality.log_evidence).sum() / len(seen)
    return replace(quality, stuck=max(quality.stuck, min(float(hidden), LOST)))
