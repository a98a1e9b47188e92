"""Skew each peak's member to match *slices*: the log density along each axis through the peak."""

import numpy as np

from pymc_paim._engine.adaptation.fit.context import Fit
from pymc_paim._engine.adaptation.fit.maps import MOST_DIMENSIONS, MOST_MODES
from pymc_paim._engine.adaptation.fit.members import make_pool
from pymc_paim._engine.adaptation.fit.particles import POSTERIOR
from pymc_paim._engine.adaptation.fit.training import training_set_for
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import Task
from pymc_paim._proposals.bent_fit import envelope_of
from pymc_paim._proposals.ellipsoid_fit import largest_dof
from pymc_paim._proposals.maps.slices import STEPS, sliced
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Bent, Ellipsoid

# A skewed member is kept only if it leaves less than this fraction of the divergence. With more,
# the peak is bent in some other way, and its slices would lead a map astray.
LEFT_PART = 0.25
# A skewed member is kept only if the divergence that it leaves is also under this.
MOST_LEFT = 1.0
# The fence is moved out to hold a skewed member's tails up to this standard normal quantile.
TAIL_REACH = 4.5


def skew(fit: Fit, pool: Pool) -> Task[Pool]:
    """The pool, whose members lie on peaks, with a skewed shape for each that gains clearly."""
    members, bulk = pool.members, pool.bulk
    on, d, shapes = np.flatnonzero(members.shares > 0), members.dimension, list(members.shapes)
    offsets = np.vstack([np.zeros(d), np.kron(np.eye(d), STEPS[:, None])])
    smooth = not (fit.space.integer.any() or fit.space.noisy)
    affordable = len(on) * len(offsets) < fit.warmup.calls_left - 2 * fit.batch
    if not (smooth and affordable and len(on) <= MOST_MODES and d <= MOST_DIMENSIONS):
        return pool
    examples, validation = fit.amis.examples(POSTERIOR)
    seen, core = members[on].assign(examples.points), Ellipsoid(np.zeros(d), np.eye(d), np.inf)
    for place in np.argsort(-members.shares[on], kind="stable"):
        peak = shapes[on[place]].envelope
        training_set = training_set_for(examples, validation, seen, place[None], fit.batch // 2)
        if training_set is None:
            break
        widths = 1 / np.linalg.norm(peak.whitener, axis=0)
        heights = (yield peak.centre + offsets * widths).log_density
        drops, root = heights[0] - heights[1:].reshape(d, -1), peak.whitener * widths
        hull = envelope_of(peak, training_set.training.points, training_set.training.weights)
        # Skew leaks into measured correlations, so having none may be nearer the truth.
        rivals = [
            Bent(
                sliced(peak.centre, widths, drops, precision, fit.map_fitter.structure), core, hull
            )
            for precision in (np.eye(d), root.T @ root + 1e-9 * np.eye(d))
        ]
        before, *after = (training_set.judge(Mixture.of(shape))[1] for shape in [peak, *rivals])
        if not min(after) < min(LEFT_PART * before, MOST_LEFT):
            break  # lighter peaks tend to be of the same kind
        shapes[on[place]] = best = rivals[int(np.argmin(after))].with_tails(2 * largest_dof(d))
        if bulk is not None:  # a long tail reaches past the fence that its width would give it
            ends = np.vstack([bulk, best.bend(TAIL_REACH * np.vstack([np.eye(d), -np.eye(d)]))])
            bulk = np.array([ends.min(axis=0), ends.max(axis=0)])
    return make_pool(Mixture(members.shares, shapes), bulk)
