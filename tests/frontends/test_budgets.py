"""``max_calls`` alone decides the pools, the warm-up and the transitions, in both front ends."""

import numpy as np
import pymc as pm
import pytest
from blackbox import BlackBox, calls_of, make_model
from helpers import QUIET, UNCOMPILED, assert_mean, assert_moments, sample_with_step

import pymc_paim
from pymc_paim import PAIM
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._engine.run.budget import affords_own_pools
from pymc_paim._frontends import direct

MEAN, SD = [0.8, -0.4], np.sqrt(0.8)


def sample(op, **options):
    options = {"random_seed": 1, "compile_kwargs": UNCOMPILED, **QUIET, **options}
    return pymc_paim.sample(model=make_model(op), **options)


@pytest.mark.filterwarnings("error::pymc_paim.PAIMWarning")
def test_a_small_cap_buys_one_pool_and_is_spent_on_draws():
    op = BlackBox()
    result = sample(op, max_calls=1500)
    assert 1450 < op.calls == calls_of(result) <= 1500
    assert result["pool"].sizes["warmup"] == 1 and result.posterior.attrs["share_pool"]
    assert result.posterior.attrs["transitions"] == 1
    assert_moments(result.posterior["x"], MEAN, SD, least_ess=400)


@pytest.mark.filterwarnings("error::pymc_paim.PAIMWarning")
def test_the_draws_that_were_asked_for_are_made_cheap_enough_to_fit():
    result = sample(BlackBox(), draws=300, max_calls=2200)
    assert result.posterior.sizes["draw"] == 300 and calls_of(result) <= 2200


def test_a_large_cap_buys_a_pool_for_each_chain():
    assert affords_own_pools(None, 4, 500) and affords_own_pools(100_000, 4, 10)
    assert not affords_own_pools(100_000, 4, 50) and not affords_own_pools(20_000, 4, 2)


@pytest.mark.parametrize("plan", [Plan(9), Plan(4, 20, 0.2), Plan(5, 16, 0.5, threshold=1.0)])
def test_a_plan_shrinks_to_any_number_of_calls(plan):
    for calls in range(1, 30):
        assert plan.within(calls).most_transitions == min(calls, plan.most_transitions)
        assert plan.thinned_to(calls).transitions == min(calls, plan.transitions)
        assert min(plan.within(calls).independent, plan.thinned_to(calls).independent) >= 1


@pytest.mark.parametrize(("cap", "tune"), [(1500, 1000), (1500, 0), (751, 50)])
def test_the_step_keeps_each_chain_under_its_cap(cap, tune):
    op = BlackBox()
    model = make_model(op)
    step, counts = PAIM(model=model, max_calls=cap, compile_kwargs=UNCOMPILED), []

    def count(trace, draw):
        if draw.draw_idx == tune + 699:
            counts.append(op.calls)

    result = sample_with_step(model, step, draws=700, tune=tune, callback=count)
    calls = result.sample_stats["logp_calls"].values[:, -1]
    assert result.posterior.sizes["draw"] == 700 and (calls <= cap).all()
    assert counts[1] - counts[0] == calls[1]
    if cap > 1000:
        assert_moments(result.posterior["x"], MEAN, SD)


@pytest.mark.parametrize("cores", [1, 2])
def test_the_step_refuses_a_cap_that_its_draws_would_pass(cores):
    model = make_model()
    step = PAIM(model=model, max_calls=1000, transitions=2, compile_kwargs=UNCOMPILED)
    with pytest.raises(Exception, match=r"max_calls=1,000 is too few.* at least 1,200"):
        sample_with_step(model, step, draws=600, cores=cores)


def test_a_step_that_is_called_by_hand_stops_at_its_cap():
    op = BlackBox()
    model = make_model(op)
    step, point = PAIM(model=model, max_calls=300, compile_kwargs=UNCOMPILED), {"x": np.zeros(2)}
    step.stop_tuning()
    with pytest.raises(ValueError, match="used up max_calls=300"):
        for _ in range(300):
            point = step.step(point)[0]
    assert 290 < op.calls <= 300


def test_the_cap_holds_beside_another_step():
    with pm.Model() as model:
        other = pm.Normal("other")
        ours = pm.Normal("ours", other / 2)
        steps = [
            PAIM([ours], max_calls=14_000, compile_kwargs=UNCOMPILED),
            PAIM([other], max_calls=10_500, compile_kwargs=UNCOMPILED),
        ]
    result = sample_with_step(model, steps, tune=200, draws=3000, chains=1)
    assert (result.sample_stats["logp_calls"][0, -1] <= [14_000, 10_500]).all()
    assert_moments(result.posterior["ours"], 0, 1.25**0.5)
    assert_mean(result.posterior["ours"] * result.posterior["other"], 0.5)


def test_a_higher_cap_is_spent_while_more_draws_would_cure_a_check(tmp_path, monkeypatch):
    monkeypatch.setattr(direct, "USUAL_DRAWS", 150)  # too few for the check of the ESS
    options = {"chains": 2, "checkpoint": tmp_path / "run.paim"}
    first = sample(BlackBox(), draws=150, max_calls=3000, **options)
    assert first.posterior.sizes["draw"] == 150 and not pymc_paim.diagnose(first).ok
    second = sample(BlackBox(), max_calls=9000, **options)
    assert pymc_paim.diagnose(second).ok
    np.testing.assert_array_equal(second.posterior["x"][:, :150], first.posterior["x"])
