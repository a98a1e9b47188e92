"""The published rule as a warm-up."""

import copy
from dataclasses import FrozenInstanceError, replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_paim import PAIM, PaperAdaptation, paper
from pymc_paim._engine import tasks
from pymc_paim._engine.kernel.weights import Quality
from pymc_paim._engine.space import Space, TargetError
from pymc_paim._engine.warmup.state import Warmup

SPACE = Space.without_prior(np.zeros((1, 2)))


def normal(x):
    return -0.5 * ((x - [2, -1]) ** 2).sum(axis=1)


def evaluator(log_density):
    def evaluate(points):
        status = np.full(len(points), tasks.COMPUTED, np.int8)
        return tasks.Evaluated(points, np.zeros(len(points)), log_density(points), status)

    return evaluate


def warm_up(rule, log_density=normal, space=SPACE, **options):
    warmup = Warmup(np.random.default_rng(0), **options)
    tasks.run(rule.complete(warmup, space), evaluator(log_density))
    return warmup


@pytest.mark.parametrize(
    "settings", [{}, {"t_stop": 0}, {"t_train": 3, "t_stop": 9, "activation": "floor"}]
)
def test_the_warm_up_is_the_published_run(settings):
    rule = PaperAdaptation(n_samples=700, initial_scale=3, **settings)
    warmup = Warmup(np.random.default_rng(0), pool_size=8)
    begun = copy.deepcopy(warmup)
    chains = tasks.run(rule._start(begun, SPACE), evaluator(normal))
    result = paper.run(
        normal,
        chains.states.points,
        700,
        initial_means=chains.proposals.means.swapaxes(0, 1),
        initial_cov=9 * np.eye(2),
        rng=begun.rng,
        **settings,
    )
    outcome = tasks.run(rule.complete(warmup, SPACE), evaluator(normal))
    last = [result.samples[result.chains == n][-1] for n in np.flatnonzero(outcome.pool.active)]
    assert_array_equal(outcome.walkers.points, last)
    if "t_stop" in settings:  # otherwise the warm-up also learns from its last step
        points, parts = result.samples[:20], []
        for n in np.flatnonzero(result.active[-1]):
            for mean, cov in zip(result.means[-1, :, n], result.covariances[-1, :, n], strict=True):
                parts.append(stats.multivariate_normal.pdf(points, mean, cov))
        assert_allclose(np.exp(outcome.pool.proposal.log_density(points)), np.mean(parts, axis=0))


def test_the_last_batch_gives_the_evidence():
    warmup = warm_up(PaperAdaptation())
    outcome = warmup.outcome
    quality = Quality.of(outcome.batches[-1].log_weights)
    assert abs(quality.log_evidence - np.log(2 * np.pi)) < 4 * quality.standard_error
    assert outcome.batches[-1].proposal is outcome.pool.proposal
    assert outcome.settled
    assert warmup.history[-1].calls == warmup.tally.calls == 20 + 10_000 + 1000
    assert {snapshot.power for snapshot in warmup.history} == {1}
    assert not np.array_equal(warmup.history[0].means, warmup.history[-1].means)


@pytest.mark.parametrize("budget", [1, 15, 30, 500, 5000])
def test_the_budget_is_kept(budget):
    warmup = warm_up(PaperAdaptation(), budget=budget)
    assert warmup.tally.calls == budget
    assert not warmup.outcome.settled
    assert_allclose(warmup.outcome.walkers.log_density, normal(warmup.outcome.walkers.points))
    if budget > 20:
        assert (warmup.outcome.batches[-1].candidates.status == tasks.COMPUTED).all()


@pytest.mark.parametrize("t_stop", [None, 0])
def test_a_warm_up_goes_on_from_the_points_and_the_pool_of_another(t_stop):
    rule = PaperAdaptation(n_samples=3000, t_stop=t_stop)
    cut = warm_up(rule, budget=1200)
    rest = cut.successor()
    rest.budget = None
    outcome = tasks.run(rule.complete(rest, SPACE), evaluator(normal))
    assert outcome.settled and rest.total.calls == 3000 + 1000  # the samples and the last batch
    assert rest.history[: len(cut.history)] == cut.history
    # One step later the pool is much the same, though a member of few points can move far.
    first, last = cut.history[0].means, cut.history[-1].means
    later = rest.history[len(cut.history)].means
    assert np.abs(later - last).mean() <= np.abs(first - last).mean() / 2
    quality = Quality.of(outcome.batches[-1].log_weights)
    assert abs(quality.log_evidence - np.log(2 * np.pi)) < 4.5 * quality.standard_error


def test_members_start_from_the_prior_even_if_some_draws_fail():
    def draw_prior(rng, points):
        points[:, 0] = np.where(
            rng.random(len(points)) < 0.1, np.nan, rng.normal(0, 50, len(points))
        )
        return points

    space = replace(SPACE, draw_prior=draw_prior, undrawn=np.array([False, True]))
    first = warm_up(PaperAdaptation(n_samples=100), space=space).history[0]
    assert np.isfinite(first.means).all()
    assert first.means[:, 0].std() > 10 * first.means[:, 1].std()
    assert first.scale_matrices[1, 0, 0] > 100 * first.scale_matrices[1, 1, 1]


def test_a_support_away_from_the_start_is_found():
    warmup = warm_up(
        PaperAdaptation(n_samples=500), lambda x: np.where(x[:, 0] > 6, normal(x), -np.inf)
    )
    assert (warmup.outcome.walkers.points[:, 0] > 6).all()


@pytest.mark.parametrize(("budget", "message"), [(None, "Check the model"), (50, "limit on calls")])
def test_a_target_without_support_is_refused(budget, message):
    with pytest.raises(TargetError, match=f"No point of finite log density.*{message}"):
        warm_up(PaperAdaptation(), lambda x: np.full(len(x), -np.inf), budget=budget)


@pytest.mark.parametrize(
    "settings",
    [
        {"t_train": 4, "t_stop": 4},
        {"epsilon": -1.0},
        {"activation": "up"},
        {"n_samples": 0},
        {"initial_scale": 0.0},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        PaperAdaptation(**settings)


def test_settings_are_frozen_and_keyword_only():
    with pytest.raises(FrozenInstanceError):
        PaperAdaptation().n_samples = 1
    with pytest.raises(TypeError):
        PaperAdaptation(1)


def test_pm_sample_finds_the_moments_of_a_known_posterior():
    with pm.Model():
        x = pm.Normal("x", 0, 3, shape=2)
        pm.Normal("y", x, 1, observed=[2.0, -4.0])
        idata = pm.sample(
            2000,
            tune=100,
            step=PAIM(adaptation=PaperAdaptation()),
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    centred = idata.posterior["x"] - 0.9 * np.array([2.0, -4.0])
    for error in (centred, centred**2 - 0.9):
        standard_error = az.mcse(error.to_dataset(name="x"))["x"]
        assert (abs(error.mean(("chain", "draw"))) < 4 * standard_error).all()
        assert (standard_error < 0.1).all()
