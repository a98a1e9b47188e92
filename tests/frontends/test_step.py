"""The step method inside ``pm.sample``: its results, its seeding and PyMC's options."""

import io
import logging
import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import ERRORS, UNCOMPILED, assert_moments, sample_directly, sample_with_step
from pymc.backends.zarr import ZarrTrace
from scipy.stats import multivariate_normal, norm

import pymc_paim
from pymc_paim import PAIM
from pymc_paim._compat import HAS_DATA_TREE, get_group
from pymc_paim._frontends import watch
from pymc_paim._reports.reading import read_groups

DATA = np.array([0.3, 1.9, -0.4, 1.1, 2.2, 0.8, 1.4, 0.1])
MEAN, SD = DATA.sum() / 9, 1 / 3


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Deterministic("twice", 2 * pm.LogNormal("positive", 0, 0.3))
        pm.Normal("y", mean, observed=DATA)
    return model


@pytest.fixture(scope="module")
def step(model):
    return PAIM(model=model)


@pytest.fixture(scope="module")
def result(model, step):
    return sample_with_step(model, step, draws=500)


def assert_same(one, other):
    for name in "posterior", "sample_stats":
        xr.testing.assert_equal(get_group(one, name), get_group(other, name))


def assert_log_density(result):
    """Of the transformed variables, which is what ``lp`` holds."""
    mean, log = result.posterior["mean"].values, np.log(result.posterior["positive"].values)
    exact = norm.logpdf(mean) + norm.logpdf(log, 0, 0.3) + norm.logpdf(DATA, mean[..., None]).sum(2)
    np.testing.assert_allclose(result.sample_stats["lp"], exact, rtol=1e-6)


def test_statistics(result):
    stats, posterior = result.sample_stats, result.posterior
    assert_moments(posterior["mean"], MEAN, SD)
    assert_log_density(result)
    assert stats["logp_calls"].diff("draw").median() == stats["candidates"].median()
    assert 0.5 < stats["acceptance_rate"].mean() < 1
    for group, members in zip(read_groups(result), stats["active_members"].values, strict=True):
        assert set(members) == {np.sum(~group["is_global"].values)}
    np.testing.assert_array_equal(stats["moved"][:, 1:], posterior["mean"].diff("draw") != 0)


def test_arviz_and_pymc_take_the_result(model, result, tmp_path):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    result = result.copy()
    assert float(az.summary(result).loc["mean", "r_hat"]) < 1.02
    for plot in az.plot_trace, az.plot_rank:
        plot(result, var_names=["mean"])
        assert plt.gcf().axes[0].has_data()
        plt.close("all")
    pm.compute_log_likelihood(result, model=model, progressbar=False)
    left_out = (DATA.sum() - DATA) / 8
    exact = -0.5 * np.sum((DATA - left_out) ** 2 / 1.125 + np.log(2 * np.pi * 1.125))
    loo = az.loo(result)
    assert (loo.elpd if HAS_DATA_TREE else loo.elpd_loo) == pytest.approx(exact, abs=0.25)
    used = model.copy()  # PyMC 5 leaves this one unfit for pm.sample, but not for PAIM
    rng = np.random.default_rng(1)
    predicted = pm.sample_posterior_predictive(result, used, random_seed=rng, progressbar=False)
    assert len(PAIM(model=used, compile_kwargs=UNCOMPILED).vars) == 2
    assert_moments(predicted.posterior_predictive["y"][..., 0], MEAN, (1 + SD**2) ** 0.5)
    result.to_netcdf(str(tmp_path / "result.nc"))
    assert_same(az.from_netcdf(str(tmp_path / "result.nc")), result)


@pytest.mark.parametrize("cores", [1, 2])
def test_the_progress_bar_shows_mean_acceptance_and_members(model, step, monkeypatch, cores):
    screen = io.StringIO()
    monkeypatch.setattr("rich.console.Console.file", screen)
    monkeypatch.setenv("COLUMNS", "200")
    stats = sample_with_step(model, step, draws=100, cores=cores, progressbar=True).sample_stats
    shown = screen.getvalue()
    assert "Acceptance" in shown and "Active members" in shown
    last = f"{float(stats['acceptance_rate'][0].mean()):.2f} {int(stats['active_members'][0, -1])} "
    assert last in " ".join(shown.split())


def test_the_progress_bar_fits_80_columns_and_counts_the_warm_ups_calls(model, step, monkeypatch):
    screen, calls = io.StringIO(), []
    monkeypatch.setattr("rich.console.Console.file", screen)
    monkeypatch.setenv("COLUMNS", "80")

    def note(trace, draw):
        calls.append(step._make_progressbar_update_functions()[0](draw.stats[0])["paim_calls"])

    sample_with_step(model, step, draws=100, chains=1, progressbar=True, callback=note)
    lines = [line.split() for line in screen.getvalue().splitlines()]
    assert ["Progress", "Draw", "Calls", "Accept", "Speed", "Elapsed", "Remaining"] in lines
    assert "…" not in screen.getvalue() and calls[-1] in screen.getvalue()
    assert len(set(calls[:50])) == 50


def test_the_searchs_record_reaches_the_result(model, result):
    for stats in result.sample_stats, sample_directly(model, 10).sample_stats:
        assert (stats["search_modes"] == 1).all() and stats["search_calls"].dims == (
            "chain",
            "draw",
        )
        assert ((stats["search_calls"] > 0) & (stats["search_calls"] < stats["logp_calls"])).all()


@pytest.mark.parametrize("start_method", [None, "fork", "spawn"])
def test_a_reused_step_gives_the_same_draws_on_any_cores(model, step, result, start_method):
    options = {"cores": 2, "mp_ctx": start_method} if start_method else {}
    assert_same(sample_with_step(model, step, draws=500, **options), result)


def test_a_new_step_gives_the_same_draws_and_another_seed_does_not(model, step, result):
    assert_same(sample_with_step(model, draws=500, cores=2, mp_ctx="fork"), result)
    other = sample_with_step(model, step, draws=500, random_seed=2)
    chains = np.concatenate([other.posterior["mean"], result.posterior["mean"]])
    assert not any(np.isin(chains[i], chains[:i]).any() for i in range(1, 4))


@pytest.mark.parametrize("tune", [0, 1, 7, 300, None])
def test_any_tune_gives_a_finished_pool(model, step, tune):
    options = {"tune": tune if tune is not None or HAS_DATA_TREE else 1000}
    result = sample_with_step(model, step, chains=1, **options)
    assert_moments(result.posterior["mean"], MEAN, SD)
    assert result.sample_stats["warmup_settled"].all()
    assert_log_density(result)


def test_var_names_callback_and_tuning_draws(model, step, result):
    seen = []
    kept = sample_with_step(
        model,
        step,
        draws=500,
        var_names=["twice"],
        discard_tuned_samples=False,
        callback=lambda trace, draw: seen.append(draw.tuning),
    )
    assert list(kept.posterior.data_vars) == ["twice"]
    np.testing.assert_array_equal(kept.posterior["twice"], result.posterior["twice"])
    assert seen == 2 * (50 * [True] + 500 * [False])
    # The warm-up is spread over tuning draws, which is what moves the progress bar.
    calls = kept.warmup_sample_stats["logp_calls"].values
    assert calls.shape == (2, 50) and len(np.unique(calls[0])) > 3


def test_a_warm_up_within_one_step_logs_its_progress(model, step, caplog, monkeypatch):
    monkeypatch.setattr(watch, "SECONDS_BETWEEN_MESSAGES", -1.0)
    with caplog.at_level(logging.INFO, "pymc"):
        sample_with_step(model, step, tune=0, draws=1, chains=1)
    assert "PAIM is warming up" in caplog.text


def test_a_healthy_run_warns_of_nothing(model, step, caplog):
    sample_with_step(model, step)
    assert "PAIM warning" not in caplog.text


@pytest.mark.parametrize("cores", [1, 2])
def test_zarr_trace(model, step, result, tmp_path, cores):
    zarr = pytest.importorskip("zarr")
    pickles = pytest.importorskip("numcodecs.pickles")
    if not HAS_DATA_TREE and not getattr(pickles, "ALLOW_UNSAFE_PICKLE_DECODE", True):
        pytest.skip("PyMC 5's ZarrTrace stores pickles, which this numcodecs will not read")
    if not pm.backends.zarr._zarr_available:
        pytest.skip("the first releases of PyMC 6 cannot use Zarr 3")
    store = zarr.storage.LocalStore if HAS_DATA_TREE else zarr.storage.DirectoryStore
    trace = ZarrTrace(store(str(tmp_path)), draws_per_chunk=50)
    stored = sample_with_step(model, step, draws=100, trace=trace, cores=cores)
    np.testing.assert_array_equal(stored.posterior["mean"], result.posterior["mean"][:, :100])
    estimate, error = pymc_paim.log_evidence(stored)
    assert (
        abs(estimate - multivariate_normal(cov=np.eye(8) + 1).logpdf(DATA)) < ERRORS * error < 0.3
    )
    for group, means in zip(read_groups(stored), stored.posterior["mean"].values, strict=True):
        np.testing.assert_array_equal(group["points"][-25:, 0], means[-25:])


def walk(step, point, first, last):
    """The points and statistics of these steps of a chain that tunes for 40."""
    path = []
    for index in range(first, last):
        if index == 40:
            step.stop_tuning()
        point, [stats] = step.step(point)
        path.append((point, stats))
    return path


def test_sampling_state_restores_into_a_new_step(model, step):
    new, start = PAIM(model=model, rng=9), model.initial_point()
    for cut in 0, 1, 3, 39, 75:
        step.setup_chain(np.random.default_rng(3), 40, 260)
        point = walk(step, start, 0, cut)[-1][0] if cut else start
        new.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
        np.testing.assert_equal(walk(new, point, cut, 300), walk(step, point, cut, 300))


def test_a_step_can_be_pickled_in_the_middle_of_its_warm_up(model, step):
    step.setup_chain(np.random.default_rng(3), 40, 20)
    point = walk(step, model.initial_point(), 0, 5)[-1][0]
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    np.testing.assert_equal(walk(copy, point, 5, 60), walk(step, point, 5, 60))


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_keeps_the_draws_so_far(model, step, result, cores):
    def interrupt(trace, draw):
        if draw.draw_idx == 50 + 199:
            raise KeyboardInterrupt

    cut = sample_with_step(model, step, draws=500, cores=cores, callback=interrupt).posterior
    assert 1 <= cut.sizes["draw"] <= 200
    unbroken = result.posterior["mean"].values[:, : cut.sizes["draw"]].tolist()
    assert all(chain in unbroken for chain in cut["mean"].values.tolist())


def test_a_step_refuses_a_model_that_has_grown(model):
    with model.copy() as grown:
        step = PAIM(compile_kwargs=UNCOMPILED)
        pm.Potential("later", -(grown["mean"] ** 2))
    with pytest.raises(ValueError, match="changed since"):
        step.step(grown.initial_point())


def test_a_step_made_inside_a_nested_model_sees_the_whole_model():
    with pm.Model() as model:
        with pm.Model("inner") as inner:
            x = pm.Normal("x")
        pm.Normal("y", x, observed=4.0)
        with inner:
            step = PAIM()
    assert_moments(sample_with_step(model, step, chains=1).posterior["inner::x"], 2, 0.5**0.5)


@pytest.mark.parametrize(
    ("options", "kind", "text"),
    [
        ({"vars": []}, TypeError, "vars"),
        ({"vars": ["mean"]}, TypeError, "vars"),
        ({"pool_size": 0}, ValueError, "pool_size"),
        ({"pool_size": 2.5}, TypeError, "pool_size"),
        ({"transitions": 0}, ValueError, "transitions"),
        ({"transitions": True}, TypeError, "transitions"),
        ({"max_calls": 20}, ValueError, "max_calls"),
        ({"adaptation": "paper"}, TypeError, "adaptation"),
        ({"executor": 4}, TypeError, "executor"),
        ({"on_error": "ignore"}, ValueError, "on_error"),
        ({"model": "model"}, TypeError, "model"),
        ({"initial_point": [0.0]}, TypeError, "initial_point"),
        ({"initial_point": {"mean": 0.0}}, ValueError, "initial_point.*positive_log__"),
        ({"initial_point": {"mean": np.nan, "positive_log__": 0}}, ValueError, "finite.*mean"),
        ({"initial_point": {"mean": "one", "positive_log__": 0}}, ValueError, "finite.*mean"),
        ({"compile_kwargs": "JAX"}, TypeError, "compile_kwargs"),
        ({"compile_kwargs": {"mode": "FORTRAN"}}, ValueError, "compile_kwargs.*FORTRAN"),
        ({"rng": -1}, ValueError, "rng"),
        ({"rng": "seed"}, TypeError, "rng"),
    ],
)
def test_bad_arguments_are_named(model, options, kind, text):
    with model, pytest.raises(kind, match=text):
        PAIM(**options)


@pytest.mark.parametrize("name", ["y", "twice"])
def test_only_free_variables_can_be_sampled(model, name):
    with model, pytest.raises(ValueError, match=name):
        PAIM([model[name]])


def test_too_many_dimensions_point_to_nuts():
    with pm.Model(), pytest.raises(ValueError, match=r"at most 1,?000.*NUTS"):
        pm.Normal("x", shape=1001)
        PAIM()
