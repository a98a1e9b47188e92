"""The plots, read back from their artists, and the stored pool group behind them."""

import base64
import io
import warnings
from types import SimpleNamespace

import arviz as az
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from helpers import ERRORS, sample_directly, sample_with_step
from matplotlib.path import Path
from PIL import Image
from scipy import stats

import pymc_paim
from pymc_paim import animate_pool, paper, plot_activity, plot_pool, plot_warmup
from pymc_paim._compat import build_result, get_group
from pymc_paim._engine.pool import Snapshot
from pymc_paim._frontends import pool_group
from pymc_paim._reports.plots.geometry import Components, Coordinate
from pymc_paim._storage.pool_record import COLUMNS, PoolRecord, unpack

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pymc_paim._reports.plots.geometry")

EVERY_PLOT = plot_pool, plot_activity, plot_warmup, animate_pool
# Text that Matplotlib would fail to parse as mathematics.
PLACES = ["$a^$", "north_east"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    """The log of ``scale`` is normal, so the 90% region of the posterior is known."""
    with pm.Model() as model:
        pm.LogNormal("scale", 1, 0.5)
        pm.Normal("shift", -3, 2)
    return model


@pytest.fixture(scope="module")
def result(model):
    return sample_directly(model)


@pytest.fixture(scope="module")
def stepped(model):
    return sample_with_step(model, draws=400, discard_tuned_samples=False)


@pytest.fixture(scope="module")
def published():
    def banana(x):
        return -((4 - 10 * x[:, 0] - x[:, 1] ** 2) ** 2) / 32 - (x**2).sum(axis=1) / 50

    rng = np.random.default_rng(0)
    states, means = rng.uniform(-15, 15, (30, 2)), rng.uniform(-15, 15, (2, 30, 2))
    return paper.run(banana, states, 600, initial_means=means, initial_cov=100 * np.eye(2), rng=rng)


def sample_briefly(model):
    """A result of the right form, for tests that do not look at the fit."""
    with warnings.catch_warnings(action="ignore", category=pymc_paim.PAIMWarning):
        options = {"max_calls": 150, "transitions": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        return sample_directly(model, 20, chains=1, **options)


@pytest.fixture(scope="module")
def transformed():
    with pm.Model(coords={"place": PLACES, "part": ["a", "b", "c"]}) as model:
        pm.Beta("share", 2, 2, dims="place")
        pm.Uniform("box", [1, 10], 20 + pm.Data("extra", 5.0), shape=2)
        pm.TruncatedNormal("below", 0, 1, upper=-0.5)
        pm.Pareto("above", 3, 2)
        pm.HalfNormal("soft", default_transform=pm.distributions.transforms.log_exp_m1)
        pm.VonMises("angle", 3, 2)
        pm.DiscreteUniform("count", 0, 5)
        pm.Uniform("nested", 0, pm.Exponential("limit", 1))
        pm.Dirichlet("weights", np.full(3, 2.0), dims="part")
    return sample_briefly(model)


def layer(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def curves(ax, label):
    """The closed curves of a layer, each of which ends in a gap."""
    places = layer(ax, label)
    return [part[:-1] for part in np.split(places, np.flatnonzero(np.isnan(places[:, 0])) + 1)[:-1]]


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def with_pool(result, pool):
    return build_result({"posterior": get_group(result, "posterior"), "pool": pool})


@pytest.mark.parametrize("dof", [3.0, np.inf])
@pytest.mark.parametrize("pair", [(2, 0), (1,)])
def test_outlines_hold_90_percent(dof, pair):
    mean, matrix = np.array([1, -2, 30.0]), np.array([[1, 0.2, -8], [0.2, 0.5, 0], [-8, 0, 100]])
    one = Components(np.array([False]), np.ones(1), mean[None], matrix[None], np.array([dof]))
    outline, n = one.outlines(pair)[0], 20_000
    points = stats.multivariate_t(mean, matrix, dof).rvs(n, np.random.default_rng(0))[:, pair]
    if len(pair) == 2:
        inside = Path(outline).contains_points(points)
    else:
        inside = (outline.min() < points) & (points < outline.max())
    assert abs(inside.mean() - 0.9) < ERRORS * np.sqrt(0.09 / n)


def test_pool_shows_draws_and_ellipses_on_the_variables_own_scale(result):
    ax, pool = plot_pool(result), get_group(result, "pool")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("scale", "shift")
    draws = np.stack([result.posterior[name].values.ravel() for name in ("scale", "shift")], 1)
    np.testing.assert_allclose(layer(ax, "draws"), draws)

    local = pool.isel(component=~pool["is_global"].values)
    major = np.flatnonzero(local["share"] >= 0.1 * local["share"].max())
    assert len(curves(ax, "local, small share")) == local.sizes["component"] - len(major)
    for index, outline in zip(major, curves(ax, "local, 90%"), strict=True):
        mean, matrix, dof = (local[name].values[index] for name in ("mean", "scale_matrix", "dof"))
        np.testing.assert_allclose(layer(ax, "active means")[index], [np.exp(mean[0]), mean[1]])
        points = stats.multivariate_t(mean, matrix, dof).rvs(5000, np.random.default_rng(0))
        points[:, 0] = np.exp(points[:, 0])
        assert abs(Path(outline).contains_points(points).mean() - 0.9) < ERRORS * 0.3 / 5000**0.5
    assert ax.get_xlim()[0] < draws[:, 0].min() < draws[:, 0].max() < ax.get_xlim()[1]


def test_small_shares_are_faint_and_a_far_global_outline_takes_no_room(result):
    pool = get_group(result, "pool").isel(component=[0, 0, -1]).copy(deep=True)
    pool["share"].values[:] = 0.9, 0.05, 0.05
    pool["mean"].values[:] = [1, -3], [1, -2], [1, -3]
    pool["dof"].values[:] = np.inf
    # The global outline passes near the draws, but is far too tall.
    pool["scale_matrix"].values[:] = np.diag([0.01, 0.1]), np.diag([0.01, 0.1]), np.diag([0.1, 1e3])
    ax = plot_pool(with_pool(result, pool))
    (strong,), (faint,) = curves(ax, "local, 90%"), curves(ax, "local, small share")
    assert (strong[:, 1].mean(), faint[:, 1].mean()) == pytest.approx((-3, -2), abs=0.01)
    assert np.ptp(ax.get_ylim()) < 1.1 * np.ptp(layer(ax, "draws")[:, 1])


@pytest.mark.parametrize("coordinates", [[0, 1], [1]])
@pytest.mark.parametrize(("dof", "defensive"), [(3.0, 2), (np.inf, 0)])
def test_defensive_components_are_told_from_global_ones(result, coordinates, dof, defensive):
    kept = dict.fromkeys(["coordinate", "other_coordinate"], coordinates)
    pool = get_group(result, "pool").isel(component=[0, -1, -1, -1], **kept).copy(deep=True)
    pool["dof"].values[1:] = dof
    pool["mean"].values[1:, -1] = -3, -2, -4
    pool["scale_matrix"].values[1:] = 0.1 * np.eye(len(coordinates))
    ax = plot_pool(with_pool(result, pool), x="shift")
    centres = [
        [(curve[:, 0].min() + curve[:, 0].max()) / 2 for curve in curves(ax, label)]
        for label in ("global, 90%", "defensive, 90%")
    ]
    assert len(centres[1]) == defensive
    assert centres[0] + centres[1] == pytest.approx([-3, -2, -4], abs=0.01)
    assert ("defensive, 90%" in legend(ax)) == bool(defensive)
    if defensive and len(coordinates) == 1:
        rows = [curve[0, 1] for curve in curves(ax, "global, 90%") + curves(ax, "defensive, 90%")]
        assert len(set(rows)) == 3


def test_a_crowd_of_outlines_is_drawn_thinner(result):
    def width(members):
        pool = get_group(result, "pool").isel(component=[0] * members + [-1])
        lines = plot_pool(with_pool(result, pool)).lines
        return next(line.get_linewidth() for line in lines if line.get_label() == "local, 90%")

    assert width(80) < width(5) / 3


def test_coordinates_are_chosen_by_label_or_position(result):
    usual = layer(plot_pool(result), "draws")
    for options in {"x": "shift"}, {"x": 1, "y": 0}, {"y": "scale"}:
        np.testing.assert_array_equal(layer(plot_pool(result, **options), "draws"), usual[:, ::-1])


@pytest.mark.parametrize(
    ("label", "name", "index"),
    [("share[$a^$]", "share", 0), ("share[north_east]", "share", 1), ("box[1]", "box", 1)]
    + [(name, name, 0) for name in ("below", "above", "soft", "angle", "count", "limit")],
)
def test_each_transform_is_undone(transformed, label, name, index):
    ax = plot_pool(transformed, x=label)
    expected = transformed.posterior[name].values.reshape(20, -1)[:, index]
    np.testing.assert_allclose(layer(ax, "draws")[:, 0], expected)
    assert ax.get_xlabel() == label


def test_labels_stay_text(transformed):
    ax = plot_pool(transformed, x="share[$a^$]")
    ax.figure.canvas.draw()
    assert not ax.xaxis.label.get_parse_math()


def test_an_axis_says_when_it_shows_a_transformed_coordinate(transformed):
    ax = plot_pool(transformed, x="nested", y="weights[1]")
    assert ax.get_xlabel() == "nested (interval-transformed)"
    assert ax.get_ylabel() == "weights[1] (simplex-transformed)"
    stored = get_group(transformed, "pool")["points"].sel(coordinate=["nested", "weights[1]"])
    np.testing.assert_array_equal(layer(ax, "draws"), stored)


def test_variables_with_named_dimensions():
    with pm.Model(coords={"place": PLACES}) as model:
        pmd.HalfNormal("size", dims="place")
        pmd.Uniform("box", pmd.as_xtensor(np.array([1.0, 5.0]), dims=("place",)), 9, dims="place")
    result = sample_briefly(model)
    ax = plot_pool(result, x="size[north_east]", y="box[north_east]")
    expected = [result.posterior[name].values[0, :, 1] for name in ("size", "box")]
    np.testing.assert_allclose(layer(ax, "draws").T, expected)


def test_an_outline_does_not_cross_the_plot_where_an_angle_wraps():
    angle = Coordinate("angle", "circular", "circular", 0.0, 2 * np.pi)
    shown = angle.show_curves(np.linspace(2.5, 7, 100)[None])
    assert np.nanmax(np.abs(np.diff(shown))) < 0.1
    assert np.nanmin(shown) < -3 < 3 < np.nanmax(shown)
    assert np.isnan(shown[0, -1])


def test_one_coordinate_gets_intervals():
    with pm.Model() as model:
        pm.HalfNormal("sigma")
    ax = plot_pool(sample_briefly(model))
    assert (ax.get_xlabel(), len(ax.get_yticks())) == ("sigma", 0)
    intervals = curves(ax, "local, 90%") + curves(ax, "local, small share")
    intervals.sort(key=lambda interval: interval[0, 1])
    for mean, interval in zip(layer(ax, "active means"), intervals, strict=True):
        assert 0 < interval[:, 0].min() < mean[0] < interval[:, 0].max()
        assert (interval[:, 1] == mean[1]).all()
    assert layer(ax, "initial means")[:, 1].max() < np.nanmin(layer(ax, "global, 90%")[:, 1])


def test_pool_of_the_published_algorithm(published):
    ax, active = plot_pool(published), published.active[-1]
    assert 0 < active.sum() < len(active)
    np.testing.assert_array_equal(layer(ax, "draws"), published.samples)
    np.testing.assert_array_equal(layer(ax, "initial means"), published.means[0, 1])
    np.testing.assert_array_equal(layer(ax, "active means"), published.means[-1, 1, active])
    np.testing.assert_array_equal(layer(ax, "switched off"), published.means[-1, 1, ~active])
    assert (len(curves(ax, "local, 90%")), len(curves(ax, "global, 90%"))) == (active.sum(), 1)
    assert {"draws", "initial means", "active means", "switched off"} <= legend(ax)


def test_thinning_a_long_run_keeps_every_chain():
    # Each chain stays in a mode of its own.
    modes = np.array([[-50.0, 0], [50, 0]])
    start = {"initial_means": [modes, modes], "initial_cov": np.eye(2), "t_stop": 0, "rng": 0}
    long = paper.run(lambda x: -((abs(x) - modes[1]) ** 2).sum(1), modes, 20_002, **start)
    assert np.mean(layer(plot_pool(long), "draws")[:, 0] > 0) == pytest.approx(0.5, abs=0.01)


def painted(ax, shape):
    """What the bars say of each moment and member: 1 for on, 0 for off and NaN for nothing."""
    cells = np.full(shape, np.nan)
    for bars in ax.containers:
        for bar in bars:
            start, member = round(bar.get_x() + 0.5), round(bar.get_center()[1])
            cells[start : start + round(bar.get_width()), member] = bars.get_label() == "active"
    return cells


def test_activity(published, result):
    cells = painted(plot_activity(published), published.active.shape)
    np.testing.assert_array_equal(cells, published.active)
    shares = get_group(result, "pool")["history_share"].values[1]
    cells = painted(plot_activity(result, pool=1), shares.shape)
    np.testing.assert_array_equal(cells, np.sign(shares))


def test_warmup_ends_at_the_posterior_and_its_evidence(result):
    power, acceptance, evidence = plot_warmup(result)
    pool = get_group(result, "pool")
    assert legend(evidence) == {"pool 0", "pool 1"}
    for index in range(2):
        label = f"pool {index}"
        last_call = np.nanmax(pool["history_calls"].values[index])
        assert layer(power, label)[[0, -1], 1].tolist() == [0, 1]
        rates = pool["history_acceptance"].values[index]
        np.testing.assert_array_equal(layer(acceptance, label)[:, 1], rates[~np.isnan(rates)])
        calls, estimate = layer(evidence, label)[-1]
        assert calls == last_call
        # There are no data, so the evidence is 1.
        assert abs(estimate) < ERRORS * pool["log_evidence_error"].values[index]


def test_evidence_panel_neither_magnifies_noise_nor_hides_disagreement(result):
    pool = get_group(result, "pool").copy(deep=True)
    table = pool["history_log_evidence"].values
    table[np.isfinite(table)] *= 1e-3
    assert np.ptp(plot_warmup(with_pool(result, pool))[2].get_ylim()) > 0.3
    table[0] += 1
    table[1, 0] = -1e4
    low, high = plot_warmup(with_pool(result, pool))[2].get_ylim()
    assert -1 < low < 0 < 1 < high < 2


def without_record(stepped, *names):
    """As an earlier release made it."""
    groups = {name: get_group(stepped, name) for name in ("posterior", "sample_stats", *names)}
    return build_result({k: v.drop_vars(COLUMNS, errors="ignore") for k, v in groups.items()})


def test_warmup_of_pm_sample_without_a_record(stepped):
    power, _, evidence = plot_warmup(without_record(stepped, "warmup_sample_stats"))
    assert "not recorded" in power.texts[0].get_text()
    for chain in range(2):
        weights = np.exp(stepped.sample_stats["log_weight"].values[chain])
        calls = stepped.sample_stats["logp_calls"].values[chain, -1]
        last = layer(evidence, f"pool {chain}")[-1]
        np.testing.assert_allclose(last, [calls, np.log(weights.mean())])


def test_animation_runs_from_the_first_round_to_the_last(result, tmp_path):
    _, ax = plt.subplots(figsize=(3, 2))
    animate_pool(result, pool=1, ax=ax).save(tmp_path / "pool.gif", writer="pillow", dpi=60)
    rounds = np.isfinite(get_group(result, "pool")["history_calls"].values[1]).sum()
    with Image.open(tmp_path / "pool.gif") as gif:
        assert gif.n_frames == min(rounds, 40)
    assert ax.texts[0].get_text().startswith(f"round {rounds - 1}:")
    still = plot_pool(result, pool=1)
    np.testing.assert_array_equal(layer(ax, "local, 90%"), layer(still, "local, 90%"))


def test_animation_follows_a_wide_start_but_not_its_exponential(result):
    pool = get_group(result, "pool").copy(deep=True)
    pool["state_scale_matrix"].values[pool["state_round"].values == 0] = np.diag([1e3, 1e6])
    pool["state_mean"].values[:] = 1, -3
    _, ax = plt.subplots()
    animation = animate_pool(with_pool(result, pool), ax=ax)
    ax.figure.canvas.draw()  # starts the animation at its first frame
    animation.pause()
    assert ax.texts[0].get_text().startswith("round 0:")
    assert np.ptp(ax.get_xlim()) < 100 * np.ptp(layer(ax, "draws")[:, 0])
    assert np.ptp(ax.get_ylim()) > 2000


def test_animation_shows_itself_in_a_notebook():
    start = {"initial_means": np.ones((2, 2, 2)), "initial_cov": np.eye(2), "rng": 0}
    short = paper.run(lambda x: -(x**2).sum(1), np.eye(2), 6, t_stop=0, **start)
    html = animate_pool(short)._repr_html_()
    with Image.open(io.BytesIO(base64.b64decode(html.split("base64,")[1][:-2]))) as gif:
        assert gif.n_frames == 3
    assert not plt.get_fignums()


def test_plots_use_the_given_axes_and_the_style_in_force(result):
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["#123456", "#654321"])}):
        before = dict(plt.rcParams)
        figure, axes = plt.subplots(5)
        assert plot_pool(result, ax=axes[0]) is axes[0]
        assert plot_activity(result, ax=axes[1]) is axes[1]
        assert list(plot_warmup(result, ax=axes[2:])) == list(axes[2:])
        colours = axes[0].lines[0].get_color(), axes[1].patches[0].get_facecolor()
        colours += (axes[2].lines[0].get_color(),)
        assert {matplotlib.colors.to_hex(colour) for colour in colours} == {"#123456"}
        assert dict(plt.rcParams) == before
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("style", ["default", {"axes.labelsize": 18, "xtick.labelsize": 16}])
def test_legend_is_in_the_figure_and_clear_of_title_and_label(published, layout, style):
    with plt.style.context(style):
        figure, ax = plt.subplots(layout=layout)
        plot_pool(published, ax=ax).set_title("A title")
        figure.draw_without_rendering()
        box = ax.get_legend().get_window_extent()
        assert figure.bbox.count_contains(box.corners()) == 4
        assert not box.count_overlaps([t.get_window_extent() for t in (ax.title, ax.xaxis.label)])


def test_a_saved_result_gives_the_same_plot(transformed, tmp_path):
    transformed.to_netcdf(str(tmp_path / "result.nc"), engine="h5netcdf")
    loaded = az.from_netcdf(str(tmp_path / "result.nc"), engine="h5netcdf")
    options = {"x": "share[$a^$]", "y": "below", "pool": 0}
    pairs = zip(*(plot_pool(r, **options).lines for r in (transformed, loaded)), strict=True)
    for before, after in pairs:
        np.testing.assert_array_equal(before.get_xydata(), after.get_xydata())


def test_a_pool_group_of_version_1_stays_readable(result):
    """Written out from docs/plots.md, and not by the package."""
    vector, matrix = ("coordinate",), ("coordinate", "other_coordinate")
    variables = {
        "transform": (vector, ["log", "none"]),
        "mapping": (vector, ["interval", "identity"]),
        "lower": (vector, [0, -np.inf]),
        "upper": (vector, [np.inf, np.inf]),
        "points": (("point", *vector), [[0.0, 1.0], [1.0, 2.0]]),
        "is_global": ("component", [False, True]),
        "share": ("component", [0.9, 0.1]),
        "mean": (("component", *vector), [[0.0, 2.0], [0.5, 1.5]]),
        "scale_matrix": (("component", *matrix), [np.eye(2)] * 2),
        "dof": ("component", [np.inf, 3.0]),
        "log_evidence": ("warmup", [-1.0]),
        "log_evidence_error": ("warmup", [0.1]),
        "history_calls": (("warmup", "round"), [[100.0]]),
        "history_power": (("warmup", "round"), [[1.0]]),
        "history_acceptance": (("warmup", "round"), [[0.5]]),
        "history_log_evidence": (("warmup", "round"), [[-1.0]]),
        "history_share": (("warmup", "round", "member"), [[[0.9, 0.0]]]),
        "state_warmup": ("state", [0, 0, 0]),
        "state_round": ("state", [0, 0, 0]),
        "state_member": ("state", [-1, 0, 1]),
        "state_mean": (("state", *vector), [[0.5, 1.5], [0.0, 2.0], [0.0, 7.0]]),
        "state_dof": ("state", [3.0, np.inf, np.inf]),
    }
    old = xr.Dataset(variables, dict.fromkeys(matrix, np.array(["a", "b"])), {"format_version": 1})
    for pool in None, 0:
        ax = plot_pool(with_pool(result, old), pool=pool)
        assert layer(ax, "active means").tolist() == [[1, 2]]
        assert layer(ax, "switched off").tolist() == [[1, 7]]
        # Without state_scale_matrix only the final proposal has ellipses.
        assert ("local, 90%" in legend(ax)) == (pool is None)
    assert layer(plot_warmup(with_pool(result, old))[1], "pool 0").tolist() == [[100, 0.5]]
    written = get_group(result, "pool")
    assert all(written[name].dims == old[name].dims for name in variables)


@pytest.mark.parametrize(("d", "matrices"), [(5, True), (30, False)])
def test_a_long_history_is_thinned_but_keeps_its_ends(d, matrices):
    shapes = np.ones(50), np.zeros((50, d)), np.ones(50), np.zeros((50, d, d))
    histories = [[Snapshot(0, 1, 1, 0, *shapes)] * rounds for rounds in (300, 80)]
    states = xr.Dataset(pool_group._states(histories, d, 125_000, {}))
    assert 500_000 < states.nbytes <= 1_000_000
    assert ("state_scale_matrix" in states) == matrices
    for warmup, history in enumerate(histories):
        rounds = states["state_round"].values[states["state_warmup"].values == warmup]
        assert (rounds.min(), rounds.max()) == (0, len(history) - 1)


def test_a_result_without_what_a_plot_needs_is_told_how_to_get_it(stepped, published, result):
    for plot in EVERY_PLOT:
        with pytest.raises(ValueError, match="no record of the pools"):
            plot(without_record(stepped))
    for part in slice(100, None), slice(None, None, 2), slice(3):
        with pytest.raises(ValueError, match="not sliced"):
            plot_pool(stepped.isel(draw=part))
    with pytest.raises(ValueError, match="see plot_activity"):
        plot_warmup(published)
    newer = with_pool(result, get_group(result, "pool").assign_attrs(format_version=2))
    for plot in EVERY_PLOT:
        with pytest.raises(ValueError, match="Upgrade"):
            plot(newer)
        for wrong in result.posterior, SimpleNamespace():
            with pytest.raises(TypeError, match="Expected all"):
                plot(wrong)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"x": "share"}, ValueError, r"such as 'share\[\$a"),
        ({"x": "nothing"}, ValueError, "not a coordinate"),
        ({"y": 99}, ValueError, "no coordinate 99"),
        ({"x": 0, "y": "share[$a^$]"}, ValueError, "must differ"),
        ({"x": 1.0}, TypeError, "label or a position"),
        ({"pool": 1}, ValueError, "pools are 0 to 0"),
        ({"pool": "0"}, TypeError, "whole number"),
        ({"ax": []}, TypeError, "one Matplotlib Axes"),
    ],
)
def test_bad_arguments(transformed, options, error, message):
    for plot in plot_pool, animate_pool:
        with pytest.raises(error, match=message):
            plot(transformed, **options)
    assert not plt.get_fignums()


def test_warmup_needs_three_axes(result):
    with pytest.raises(TypeError, match="three Matplotlib Axes"):
        plot_warmup(result, ax=plt.gca())


@pytest.mark.parametrize("cores", [1, 2])
def test_every_plot_works_on_a_saved_result_of_pm_sample(model, cores, tmp_path):
    sample_with_step(model, draws=150, cores=cores).to_netcdf(str(tmp_path / "result.nc"))
    loaded = az.from_netcdf(str(tmp_path / "result.nc"))
    ax = plot_pool(loaded)
    posterior, statistics = loaded.posterior, loaded.sample_stats
    draws = np.column_stack([posterior[name].values.ravel() for name in ("scale", "shift")])
    shown = layer(ax, "draws")
    assert len(shown) >= len(draws) / 4
    assert np.isclose(shown[:, None], draws).all(axis=2).any(axis=1).all()
    np.testing.assert_allclose(shown[-1], draws[-1])
    assert len(layer(ax, "active means")) == statistics["active_members"][:, -1].sum()
    assert plot_activity(loaded, pool=1).patches
    power, _, evidence = plot_warmup(loaded)
    for chain in range(2):
        calls, last = layer(power, f"pool {chain}")[-1]
        assert last == 1 and 0 < statistics["logp_calls"][chain, 0] - calls < 100
        assert abs(layer(evidence, f"pool {chain}")[-1, 1]) < 0.1
    _, ax = plt.subplots(figsize=(3, 2))
    animate_pool(loaded, pool=1, ax=ax).save(tmp_path / "pool.gif", writer="pillow", dpi=30)
    assert ax.texts[0].get_text().endswith("power 1")


def test_the_record_leaves_the_statistics_a_table_of_numbers(stepped):
    statistics = get_group(stepped, "sample_stats")
    assert statistics.to_dataarray().shape == (len(statistics), 2, 400)
    assert statistics.mean().keys() == statistics.keys()
    assert len(statistics.to_dataframe()) == 800
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # some are constant
        # ArviZ 1 takes no quantiles of flags, which NUTS has too.
        assert len(az.summary(statistics.astype(float))) == len(statistics)
        assert az.ess(statistics)["lp"] == az.ess(statistics["lp"].values)


@pytest.mark.parametrize(("draws", "d", "stride"), [(100, 2, 1), (100, 13, 3), (5000, 2, 10)])
def test_a_record_holds_the_first_group_that_fits_and_then_draws(draws, d, stride):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(draws, d))
    large, small, smaller = (
        xr.Dataset(
            {"noise": ("row", rng.random(size)), "points": (("point", "coordinate"), points[:0])}
        )
        for size in (30_000, 200, 10)
    )
    record = PoolRecord.of([large, small, smaller], draws)
    taken = len(record.waiting) // 48
    blocks = np.split(points, [3, 50, 51, 52, 80])
    arrived = unpack(np.vstack([record.rows(block) for block in blocks]))
    xr.testing.assert_identical(arrived["noise"], small["noise"])
    whole = draws - (8 * d - 1) // 48  # a later point would be cut off
    np.testing.assert_array_equal(arrived["points"], points[taken:whole:stride])


def test_few_draws_carry_a_record_without_outlines():
    with pm.Model() as model:
        pm.Normal("x", np.arange(25.0))
    ax = plot_pool(sample_with_step(model, draws=100, chains=1), x=3, y=20)
    assert "local, 90%" not in legend(ax)
    np.testing.assert_allclose(layer(ax, "active means").mean(axis=0), [3, 20], atol=0.5)
