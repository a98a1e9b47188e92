"""The transitions leave the target invariant, and the check for that can fail."""

from dataclasses import fields

import numpy as np
import pytest
from helpers import ERRORS
from scipy import stats
from targets import gaussian_modes

from pymc_paim._engine.kernel.chain import Chain, Draws
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._engine.kernel.weights import Quality, effective_count, thin
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import Tally, counted, run, spawn
from pymc_paim._proposals.mixture import Mixture

WEIGHTS, MEANS, SDS = np.array([0.3, 0.7]), np.array([-2.0, 2.0]), np.array([0.5, 1.0])
TOY = gaussian_modes(WEIGHTS, MEANS[:, None], SDS[:, None, None], 10)
PLANS = {
    "independent": Plan(2),
    "local": Plan(1, 4, 0.5),
    "local above a threshold": Plan(1, 4, 0.5, threshold=0.0),
}


class Blind(Mixture):
    """Leaves its own density out of the acceptance ratio."""

    def log_density(self, points):
        return np.zeros(len(points))

    def draw_nearby(self, rng, points, step):
        return super().draw_nearby(rng, points, step)[0], np.zeros(len(points))


def poor_pool(kind=Mixture):
    """A proposal that is far from the target, so that the ratio matters."""
    members = Mixture.ellipsoids(
        np.ones(2), np.array([[-1.0], [0.5]]), np.ones((2, 1, 1)), np.full(2, 6.0)
    )
    pool = Pool(members, Mixture.single(np.zeros(1), np.array([[3.0]]), 3.0).with_total(0.2))
    vars(pool)["proposal"] = kind(*(getattr(pool.proposal, f.name) for f in fields(Mixture)))
    return pool


def drift(pool, plan, count=4000):
    """Make a draw from each of many exact ones. Returns the deciles' largest standard error."""
    rng = np.random.default_rng(0)
    mode = rng.choice(2, count, p=WEIGHTS)
    starts = TOY.evaluate(rng.normal(MEANS[mode], SDS[mode])[:, None])
    streams = spawn(rng, 3)
    chains = (Chain(pool, plan, starts[[row]], streams) for row in range(count))
    ends = Draws.join([run(chain.advance(1), TOY.evaluate) for chain in chains])
    assert (ends.points != starts.points).mean() > 0.3
    assert ends.local_moves.any() == bool(plan.local)
    levels = stats.norm.cdf(ends.points, MEANS, SDS) @ WEIGHTS
    parts = np.histogram(levels, np.linspace(0, 1, 11))[0] / count
    return np.abs(parts - 0.1).max() / np.sqrt(0.09 / count)


@pytest.mark.parametrize("name", PLANS)
def test_transitions_leave_the_target_invariant(name):
    assert drift(poor_pool(), PLANS[name]) < ERRORS


@pytest.mark.parametrize("name", ["independent", "local"])
def test_they_do_not_without_the_proposals_density(name):
    assert drift(poor_pool(Blind), PLANS[name]) > ERRORS


def start(plan):
    return Chain.start(np.random.default_rng(3), poor_pool(), plan, TOY.evaluate(np.ones((1, 1))))


@pytest.mark.parametrize("name", PLANS)
def test_draws_do_not_depend_on_the_blocks_and_count_their_calls(name):
    chain, tally = start(PLANS[name]), Tally()
    whole = run(counted(start(PLANS[name]).advance(200), tally), TOY.evaluate)
    parts = Draws.join([run(chain.advance(n), TOY.evaluate) for n in (1, 7, 92, 100)])
    for field in fields(Draws):
        np.testing.assert_array_equal(getattr(parts, field.name), getattr(whole, field.name))
    np.testing.assert_array_equal(whole.log_density, TOY.evaluate(whole.points).log_density)
    assert whole.calls.sum() == whole.transitions.sum() == tally.calls


def test_weights_predict_the_acceptance_rate_and_the_evidence():
    draws = run(start(Plan(1)).advance(200_000), TOY.evaluate)
    blocks = [Quality.of(block) for block in np.split(draws.log_weight, 40)]
    rates = draws.independent_moves.reshape(40, -1).mean(axis=1)
    gaps = rates - [quality.acceptance for quality in blocks]
    assert abs(gaps.mean()) < ERRORS * stats.sem(gaps)
    errors = np.array([quality.log_evidence / quality.standard_error for quality in blocks])
    assert abs(errors.mean()) < ERRORS / np.sqrt(40)
    assert abs(errors.std() - 1) < ERRORS / np.sqrt(80)


def test_thinning_keeps_the_weighted_mean_and_most_of_the_ess():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000)
    weights = np.exp(1.5 * x) / np.exp(1.5 * x).sum()
    rows, kept = thin(rng, weights)
    assert len(rows) < len(x) / 3
    assert effective_count(kept) > 0.75 * effective_count(weights)
    assert abs(kept @ x[rows] - weights @ x) < ERRORS / np.sqrt(effective_count(kept))
