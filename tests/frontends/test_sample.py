"""`pymc_paim.sample`: its result, its ways to stop, and its progress bars."""

import os
import signal
import sys
import tracemalloc
import types

import arviz as az
import numpy as np
import pymc as pm
import pytest
from blackbox import BlackBox, assert_same, calls_of, make_model, run
from helpers import QUIET, PythonDensity, assert_mean, assert_moments, sample_directly
from rich.console import Console

import pymc_paim
from pymc_paim import PAIMWarning
from pymc_paim._compat import HAS_DATA_TREE, get_group
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._frontends import direct, driver, progress


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"place": ["north", "south"], "row": [7, 8]}) as model:
        scale = pm.Data("scale", [1.0, 2.0], dims="row")
        mean = pm.Normal("mean", 0, 2, dims="place")
        rate = pm.Gamma("rate", 3, 2)
        pm.Deterministic("scaled", mean * scale, dims="place")
        pm.Deterministic("high", rate > 1)
        pm.Normal("y", mean, 1, observed=[1.0, -0.5], dims="row")
        pm.Poisson("count", rate, observed=4)
    return model


@pytest.fixture(scope="module")
def result(model):
    return sample_directly(model)


def test_the_draws_have_the_known_posterior(result):
    posterior = result.posterior
    assert_moments(posterior["mean"], [0.8, -0.4], np.sqrt(0.8))
    assert_moments(posterior["rate"], 7 / 3, np.sqrt(7) / 3)
    np.testing.assert_allclose(posterior["scaled"], posterior["mean"].values * [1, 2])
    np.testing.assert_array_equal(posterior["high"], posterior["rate"] > 1)


def test_the_result_is_laid_out_as_pm_samples(model, result):
    with model:
        step = pm.Slice(compile_kwargs={"mode": "FAST_COMPILE"})
        theirs = pm.sample(3, tune=0, chains=2, step=step, random_seed=1, **QUIET)
    assert type(result) is type(theirs)
    for name in "observed_data", "constant_data":
        assert get_group(result, name).equals(get_group(theirs, name))
    ours, theirs = (get_group(one, "posterior") for one in (result, theirs))
    assert ours.isel(draw=slice(3)).coords.equals(theirs.coords)
    layouts = [{n: (v.dims, v.dtype) for n, v in one.items()} for one in (ours, theirs)]
    assert layouts[0] == layouts[1]
    assert ours.attrs["pymc_paim_version"] == pymc_paim.__version__
    assert ours.attrs["inference_library"] == "pymc"
    assert ours.attrs["transitions"] == result.sample_stats["logp_calls"].diff("draw").median()


def test_the_result_survives_netcdf(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    assert_same(az.from_netcdf(tmp_path / "result.nc"), result)


def test_var_names_choose_what_is_stored(model, result):
    chosen = sample_directly(model, var_names=["rate"]).posterior
    assert list(chosen.data_vars) == ["rate"]
    np.testing.assert_array_equal(chosen["rate"], result.posterior["rate"])


def test_target_ess_is_reached_by_every_variable_and_not_far_passed(model):
    result = sample_directly(model, 100, target_ess=3000)
    ess = az.ess(get_group(result, "posterior"), method="bulk")
    assert 3000 <= min(float(values.min()) for values in ess.values()) < 4500
    np.testing.assert_allclose(result.posterior["scaled"], result.posterior["mean"].values * [1, 2])


@pytest.mark.parametrize(
    ("cured_at", "least", "most"), [(0, 300, 301), (500, 500, 600), (9e9, 1200, 1440)]
)
def test_target_ess_draws_on_for_a_while_until_r_hat_passes(
    model, monkeypatch, cured_at, least, most
):
    rhat = az.rhat

    monkeypatch.setattr(
        az, "rhat", lambda draws: rhat(draws) * 0 + 1 + (draws.sizes["draw"] < cured_at)
    )
    result = sample_directly(model, 300, chains=4, share_pool=True, transitions=4, target_ess=400)
    assert least <= result.posterior.sizes["draw"] < most


def test_a_target_ess_out_of_reach_ends_with_a_warning(model, monkeypatch):
    monkeypatch.setattr(direct, "_smallest_ess", lambda *arguments: 3.0)
    with pytest.warns(PAIMWarning, match="gave up on target_ess"):
        sample_directly(model, 100, target_ess=100)


@pytest.mark.parametrize("share_pool", [False, True])
@pytest.mark.parametrize("cap", [100, 333, 2500])
def test_max_calls_is_a_hard_cap_and_logp_calls_add_up(cap, share_pool):
    op = BlackBox()
    with pytest.warns(PAIMWarning, match="reached max_calls"):
        result = run(op, 10_000, max_calls=cap, share_pool=share_pool)
    assert 0.9 * cap < op.calls == calls_of(result) <= cap


def test_a_shared_pool_saves_calls(model, result):
    shared = sample_directly(model, share_pool=True)
    assert shared["pool"].sizes["warmup"] == 1
    first = [int(one.sample_stats["logp_calls"][:, 0].sum()) for one in (shared, result)]
    assert first[0] < 0.8 * first[1]
    assert_moments(shared.posterior["mean"], [0.8, -0.4], np.sqrt(0.8))
    assert not np.array_equal(*shared.posterior["rate"])


def test_a_mode_that_one_pool_found_serves_all_chains_and_is_reported():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 1)
        # A spike at 40 holds half the mass. No prior draw comes near it.
        spike = pm.logp(pm.Normal.dist(40, 0.01), x) - pm.logp(pm.Normal.dist(), x)
        pm.Potential("spike", pm.math.logaddexp(0, spike))
    with pytest.warns(PAIMWarning, match="pools disagree"):
        options = {"initvals": [{"x": 0.0}, {"x": 40.0}], "compute_convergence_checks": True}
        result = sample_directly(model, **options)
    for chain in result.posterior["x"].values:
        assert_mean([chain > 20], 0.5)


@pytest.mark.parametrize("plan", [None, Plan(2, 3, 0.5), Plan(3, 2, 0.5, threshold=0.0)])
def test_the_size_of_blocks_changes_nothing(model, monkeypatch, plan):
    if plan is not None:
        monkeypatch.setattr(Plan, "choose", lambda *arguments: plan)
    results = []
    for calls in 10**6, 50, 1:
        monkeypatch.setattr(driver, "BLOCK_CALLS", calls)
        results.append(sample_directly(model, 150))
    assert_same(results[1], results[0])
    assert_same(results[2], results[0])


@pytest.mark.parametrize("mode", ["FAST_COMPILE", None])
def test_ctrl_c_returns_the_draws_so_far(monkeypatch, mode):
    class Interrupting(BlackBox):
        def misbehave(self):
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(driver, "BLOCK_CALLS", 40)
    options = {"compile_kwargs": mode and {"mode": mode}, "on_error": "reject"}
    whole = run(**options)
    with pytest.warns(PAIMWarning, match="interrupted after"):
        part = run(Interrupting(at=calls_of(whole) - 300), **options)
    assert 0 < part.posterior.sizes["draw"] < 200
    assert_same(part, whole, draws=part.posterior.sizes["draw"])
    with pytest.raises(KeyboardInterrupt):
        run(Interrupting(at=100), **options)


def test_the_bars_move_through_warm_up_and_sampling(monkeypatch, capsys):
    monkeypatch.setattr(progress, "Console", lambda: Console(force_terminal=True, width=100))
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_UPDATES", 0)
    monkeypatch.setattr(driver, "BLOCK_CALLS", 200)
    run()
    assert capsys.readouterr().out == ""
    run(progressbar=True)
    shown = capsys.readouterr().out
    for text in "0/2 pools", "2/2 pools", " 0/200 draws", "100/200 draws", "200/200 draws":
        assert text in shown
    assert shown.rfind("\x1b[?25h") > shown.rfind("\x1b[?25l")  # the cursor is back


def test_a_notebook_gets_one_display_that_is_updated(monkeypatch):
    displays, updates = [], []

    def display(table, display_id):
        displays.append(table)
        return types.SimpleNamespace(update=updates.append)

    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "Console", lambda: Console(force_jupyter=True))
    run(progressbar=True)
    assert len(displays) == 1
    assert "200/200 draws" in updates[-1]._repr_mimebundle_([], [])["text/html"]


@pytest.mark.parametrize(
    ("options", "kind", "text"),
    [
        ({"draws": 0}, ValueError, "draws must be at least 1"),
        ({"chains": 1.5}, TypeError, "chains must be a whole number"),
        ({"cores": 0}, ValueError, "cores must be at least 1"),
        ({"target_ess": np.nan}, ValueError, "target_ess must be"),
        ({"max_calls": 10}, ValueError, "max_calls must be at least 100"),
        ({"tune": 100}, TypeError, "no argument 'tune'"),
        ({"idata_kwargs": {}}, TypeError, "compute_log_likelihood"),
        ({"callback": print}, TypeError, r"pm.sample\(step=PAIM\(\)\) takes it"),
        ({"chain": 2}, TypeError, "Did you mean 'chains'"),
        ({"var_names": ["y"]}, ValueError, r"var_names has \['y'\]"),
        ({"initvals": [{}]}, ValueError, "one for each chain"),
        ({"random_seed": -1}, ValueError, "random_seed must be"),
    ],
)
def test_bad_arguments_are_named(options, kind, text):
    with pytest.raises(kind, match=text):
        sample_directly(make_model(), **options)


def test_deterministics_that_fail_are_left_out_and_the_draws_are_kept():
    def fussy(x):
        if x[0] > 1:
            raise ArithmeticError("too large")
        return 0.0

    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        # Their lengths vary, and always add up to three.
        pm.Deterministic("above", x[x > 0])
        pm.Deterministic("below", x[x <= 0])
        pm.Deterministic("fussy", PythonDensity(fussy)(x))
        pm.Deterministic("double", 2 * x)
    with pytest.warns(PAIMWarning) as caught:
        posterior = sample_directly(model).posterior
    told = sorted(str(w.message) for w in caught if w.category is PAIMWarning)
    assert [text.split()[0] for text in told] == ["above", "below", "fussy"]
    assert "ArithmeticError: too large" in told[2]
    assert set(posterior.data_vars) == {"x", "double"}
    np.testing.assert_array_equal(posterior["double"], 2 * posterior["x"].values)
    assert_moments(posterior["x"], 0, 1)


@pytest.mark.skipif(not HAS_DATA_TREE, reason="tracing PyMC 5's Python loop takes minutes")
def test_a_long_run_takes_little_more_than_twice_the_memory_of_its_result(model, result):
    tracemalloc.start()
    long = sample_directly(model, 300_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    stored = sum(get_group(long, name).nbytes for name in ("posterior", "sample_stats"))
    assert peak < 2.3 * stored
    np.testing.assert_array_equal(long.posterior["scaled"], long.posterior["mean"].values * [1, 2])
