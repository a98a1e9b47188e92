"""PAIM on some of the variables, beside other steps."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_mean, assert_moments, sample_with_step
from scipy import stats

from pymc_paim import PAIM
from pymc_paim._engine.adaptation.default import DefaultAdaptation
from pymc_paim._reports.reading import read_groups


@pytest.fixture(scope="module")
def model():
    """``other`` starts at 0 and ends near 40, and takes ``ours`` with it."""
    with pm.Model() as model:
        other = pm.Normal("other", 40, 1, initval=0)
        pm.Normal("y", pm.Normal("ours", other, 1, initval=0), 2, observed=46.0)
    return model


@pytest.fixture(scope="module")
def step(model):
    return PAIM([model["ours"]], model=model)


def assert_exact(posterior):
    assert_moments(posterior["other"], 41, (5 / 6) ** 0.5, least_ess=80)
    assert_moments(posterior["ours"], 42, (4 / 3) ** 0.5, least_ess=80)
    # A density left over from the other variable's last value would weaken their dependence.
    assert_moments(posterior["ours"] - posterior["other"], 1, (5 / 6) ** 0.5, least_ess=80)


def log_density(ours, other):
    return stats.norm.logpdf([other - 40, ours - other, (46 - ours) / 2]).sum(axis=0) - np.log(2)


@pytest.mark.parametrize("kind", [pm.NUTS, pm.Metropolis, PAIM])
def test_exact_beside_another_step(model, step, kind):
    steps = [step, kind([model["other"]], model=model)]
    result = sample_with_step(model, steps, tune=400, draws=2500, chains=1, progressbar=True)
    assert_exact(result.posterior)
    # The pool has followed the chain, 40 standard deviations from where it was first fitted.
    assert result.sample_stats["independent_acceptance"].mean() > 0.3
    assert {"acceptance_rate", "active_members", "logp_calls"} <= set(result.sample_stats)
    ours, other = (result.posterior[name].values[0] for name in ("ours", "other"))
    own = np.atleast_3d(result.sample_stats["lp"])[0, 1:, 0]
    np.testing.assert_allclose(own, log_density(ours[1:], other[:-1]))
    (record,) = read_groups(result)  # of the first step, if there are two
    assert len(record["points"]) > 400 and np.isin(record["points"], ours).all()


def test_exact_without_tuning(model, step):
    steps = [pm.Slice([model["other"]], model=model), step]
    initvals = {"other": 41.0, "ours": 42.0}
    result = sample_with_step(model, steps, tune=0, draws=2000, chains=1, initvals=initvals)
    assert_exact(result.posterior)


def test_the_same_draws_on_one_core_or_two(model, step):
    def draws(cores):
        steps = [step, pm.Slice([model["other"]], model=model)]
        return sample_with_step(model, steps, tune=30, draws=100, cores=cores).posterior["ours"]

    np.testing.assert_array_equal(draws(1), draws(2))


def test_sampling_state_holds_what_tuning_has_learnt(model, step):
    def walk(step, point, others):
        for other in others:
            point = step.step(point | {"other": np.array(other)})[0]
        return point

    others, new = np.random.default_rng(0).normal(41, 1, 45), PAIM([model["ours"]], model=model)
    step.setup_chain(np.random.default_rng(1), 45, 0)
    point = walk(step, model.initial_point(), others[:15])
    new.sampling_state = step.sampling_state
    assert walk(new, point, others[15:]) == walk(step, point, others[15:])


def test_modes_that_appear_once_the_other_variables_have_moved():
    with pm.Model() as model:
        gap = pm.Normal("gap", 8, 0.3, initval=0)
        x = pm.NormalMixture("x", [0.3, 0.7], [-gap, gap], 0.5, initval=0)
        steps = [PAIM([x]), pm.Slice([gap])]
    draws = sample_with_step(model, steps, tune=400, draws=1500, chains=1).posterior["x"]
    assert_mean(draws > 0, 0.7)


def test_the_latest_warm_up_says_whether_the_pool_settled(model, step, monkeypatch):
    complete, settled = DefaultAdaptation.complete, iter([True])

    def only_the_first_settles(*arguments, **options):
        outcome = yield from complete(*arguments, **options)
        outcome.settled = next(settled, False)
        return outcome

    monkeypatch.setattr(DefaultAdaptation, "complete", only_the_first_settles)
    steps = [step, pm.Slice([model["other"]], model=model)]
    result = sample_with_step(model, steps, tune=170, draws=5, chains=1)
    assert not result.sample_stats["warmup_settled"].any()
