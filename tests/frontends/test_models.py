"""Models of every kind, against known answers. Independent parts share a model, to save time."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import UNCOMPILED, assert_mean, assert_moments, quadrature, sample_with_step
from pymc.distributions import transforms
from scipy import special, stats

from pymc_paim import PAIM, PAIMWarning

DATA = np.array([0.3, 1.9, -0.4, 1.1, 2.2, 0.8, 1.4, 0.1, 1.0, 1.6, -0.2, 0.9])
N, SQUARES = len(DATA), np.sum((DATA - DATA.mean()) ** 2)


def sample(model, step=None, **options):
    """One chain, because a second pool would double the time and check nothing new."""
    step = step or PAIM(model=model)
    with pytensor.config.change_flags(**UNCOMPILED):  # for PyMC's functions, which run seldom
        return sample_with_step(model, step, **{"chains": 1, "draws": 2000, **options})


def assert_follows(values, distribution):
    assert_moments(values, distribution.mean(), distribution.std())


@pytest.fixture(scope="module")
def shaped():
    with pm.Model(coords={"side": ["left", "top", "right"]}) as model:
        shares = pm.Dirichlet("shares", np.ones(3), dims="side")
        pm.Multinomial("counts", 10, shares, observed=[1, 3, 6])
        pm.Normal("ordered", shape=2, transform=transforms.ordered, initval=[-1, 1])
        pm.ZeroSumNormal("zero_sum", dims="side")
        with pm.Model("inner"):
            pm.Normal("scalar", 3, 2)
            pm.Normal("single", -3, 0.5, shape=(1,))
    return sample(model).posterior


def test_dirichlet(shaped):
    alpha = np.array([2, 4, 7])
    assert_follows(shaped["shares"], stats.beta(alpha, 13 - alpha))


def test_ordered(shaped):
    assert_moments(shaped["ordered"], np.array([-1, 1]) / np.pi**0.5, (1 - 1 / np.pi) ** 0.5)


def test_zero_sum_normal(shaped):
    assert_moments(shaped["zero_sum"], 0.0, (2 / 3) ** 0.5)


def test_shapes_coords_and_nested_names(shaped):
    assert list(shaped["shares"]["side"].values) == ["left", "top", "right"]
    assert shaped["inner::scalar"].shape == (1, 2000)
    assert shaped["inner::single"].shape == (1, 2000, 1)
    assert_moments(shaped["inner::scalar"], 3, 2)
    assert_moments(shaped["inner::single"], -3, 0.5)


@pytest.fixture(scope="module")
def bounded():
    with pm.Model() as model:
        pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.3, shape=2))
        pm.Uniform("below", 0, pm.Uniform("bound", 0, 1))
        pm.VonMises("on_cut", np.pi, 4)
        # This one starts at 0, and its data move it to the far side of the circle.
        pm.VonMises("bearing", pm.VonMises("moved", 0, 1), 5, observed=np.pi)
    return sample(model).posterior


def test_lkj_cholesky_cov(bounded):
    assert_follows(bounded["factor_stds"], stats.lognorm(0.3))
    assert_moments(bounded["factor_corr"][..., 0, 1], 0.0, 0.2**0.5)


def test_a_bound_that_is_a_variable(bounded):
    assert_moments(bounded["below"], 1 / 4, 7**0.5 / 12)


@pytest.mark.parametrize("name", ["on_cut", "moved"])
def test_von_mises_on_the_cut(bounded, name):
    angles = bounded[name].values
    assert np.abs(angles).max() <= np.pi
    assert_mean(np.cos(angles), -special.i1(4) / special.i0(4))
    assert_mean(angles > 0, 0.5)


@pytest.fixture(scope="module")
def incomplete():
    with pm.Model() as model:
        pm.Truncated("truncated", pm.Gamma.dist(3, 1), lower=1, upper=4)
        level = pm.Normal("level", 0, 2)
        pm.Censored("censored", pm.Normal.dist(level), None, 1.0, observed=np.minimum(DATA, 1.0))
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("gappy", pm.Normal("centre"), observed=np.append(DATA, np.nan))
        pm.Normal("noise", 0, tau=pm.Gamma("precision", 0.001, 0.001), observed=DATA)
    return sample(model).posterior


def test_truncated(incomplete):
    assert_moments(incomplete["truncated"], *quadrature(stats.gamma(3).logpdf, 1, 4))


def test_censored(incomplete):
    def log_density(level):
        seen = stats.norm.logpdf(DATA[DATA < 1, None], level).sum(axis=0)
        return (
            stats.norm.logpdf(level, 0, 2) + seen + (DATA >= 1).sum() * stats.norm.logsf(1, level)
        )

    assert_moments(incomplete["level"], *quadrature(log_density, -3, 5))


def test_imputed_values(incomplete):
    assert_moments(incomplete["gappy_unobserved"], DATA.sum() / (N + 1), (1 + 1 / (N + 1)) ** 0.5)


def test_a_very_diffuse_prior(incomplete):
    exact = stats.gamma(0.001 + N / 2, scale=1 / (0.001 + DATA @ DATA / 2))
    assert_follows(incomplete["precision"], exact)


@pytest.fixture(scope="module")
def undrawable():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), pm.HalfFlat("sd"), observed=500 + DATA)
        custom = pm.CustomDist("custom", logp=lambda x: -x - pt.exp(-x))
        pm.Normal("child", custom)
        pm.Potential("constraint", pt.switch(pm.Normal("tail") > stats.norm.ppf(0.99), 0, -np.inf))
    return sample(model, initvals={"tail": 3.0}).posterior


def test_flat_and_half_flat(undrawable):
    scale = (SQUARES / N / (N - 2)) ** 0.5
    assert_follows(undrawable["mean"], stats.t(N - 2, 500 + DATA.mean(), scale))
    assert_follows(undrawable["sd"] ** -2, stats.gamma(N / 2 - 1, scale=2 / SQUARES))


def test_custom_dist_with_only_a_logp(undrawable):
    assert_follows(undrawable["custom"], stats.gumbel_r())
    assert_moments(undrawable["child"] - undrawable["custom"], 0, 1)


def test_a_constraint_that_excludes_most_of_the_prior(undrawable):
    assert_follows(undrawable["tail"], stats.truncnorm(stats.norm.ppf(0.99), np.inf))


def test_scan():
    with pm.Model() as model:
        start = pm.Normal("start")
        path = pytensor.scan(lambda x: 0.8 * x, outputs_info=start, n_steps=N, return_updates=False)
        pm.Normal("y", path, observed=DATA)
    decay = 0.8 ** np.arange(1, N + 1)
    precision = 1 + decay @ decay
    draws = sample(model).posterior["start"]
    assert_moments(draws, decay @ DATA / precision, precision**-0.5)


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"group": ["a", "b"], "row": range(6)}) as model:
        means = pmd.Normal("means", 0, 1, dims="group")
        pmd.HalfNormal("scale", 2)
        data = pmd.as_xtensor(DATA.reshape(6, 2), dims=("row", "group"))
        pmd.Normal("y", means, 1, observed=data, dims=("row", "group"))
        pmd.Normal("z", pmd.Flat("shift"), 1, observed=pmd.as_xtensor(np.array(4.0), dims=()))
        step = PAIM()
    posterior = sample(model, step).posterior
    assert posterior["means"].dims == ("chain", "draw", "group")
    assert_moments(posterior["means"], DATA.reshape(6, 2).sum(axis=0) / 7, 7**-0.5)
    assert_follows(posterior["scale"], stats.halfnorm(scale=2))
    assert_moments(posterior["shift"], 4, 1)
    assert step._workers.target.prior.mask.tolist() == [True, True, True, False]


def test_float32():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=DATA.astype("float32"))
        pm.Poisson("count", pm.Gamma("rate", 2, 1), observed=5)
        posterior = sample(model).posterior
    assert posterior["mean"].dtype == "float32"
    assert_moments(posterior["mean"], DATA.sum() / (N + 1), (N + 1) ** -0.5)
    assert_follows(posterior["rate"], stats.gamma(7, scale=0.5))


def test_bambi():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    x = np.linspace(-1, 1, N)
    normal = bambi.Prior("Normal", mu=0, sigma=1)
    priors = {"Intercept": normal, "x": normal, "sigma": 1.0}
    model = bambi.Model("y ~ x", pandas.DataFrame({"x": x, "y": DATA}), priors=priors)
    model.build()
    step = PAIM(model=model.backend.model)
    posterior = sample(model.backend.model, step).posterior
    assert_moments(posterior["x"], x @ DATA / (1 + x @ x), (1 + x @ x) ** -0.5)


def test_a_step_follows_set_data():
    with pm.Model() as model:
        data = pm.Data("data", np.array([1.0, -1.0]))
        pm.Normal("y", pm.Normal("x", shape=data.shape), observed=data)
        step = PAIM()
    # The last of these changes the number of parameters too.
    for values in [1.0, -1.0], [40.0, 6.0], [2.0, 4.0, 6.0]:
        pm.set_data({"data": values}, model=model)
        draws = sample_with_step(model, step, chains=1).posterior["x"]
        assert_moments(draws, np.array(values) / 2, 0.5**0.5)


@pytest.fixture(scope="module")
def simulated():
    def simulate(rng, mean, size):
        return rng.normal(mean, 1.0, size)

    with pm.Model() as model:
        pm.Simulator("y", simulate, pm.Normal("mean"), epsilon=1.0, observed=np.array([2.0]))
    return model


def test_a_simulator_is_sampled_exactly(simulated):
    step = PAIM(model=simulated, compile_kwargs=UNCOMPILED)
    # The simulator's noise and the kernel each add a variance of 1.
    assert_moments(sample(simulated, step).posterior["mean"], 2 / 3, (2 / 3) ** 0.5)


def test_a_simulators_noise_comes_from_the_chains_seed(simulated):
    steps = [PAIM(model=simulated) for _ in range(2)]
    points = np.random.default_rng(0).normal(0, 1e-9, (500, 1))
    values = [step._workers.evaluate(points).log_likelihood for step in steps]
    np.testing.assert_array_equal(*values)
    assert_mean(values[0][None], -2.5)  # points that all but coincide get independent noise


def test_a_simulator_beside_other_steps_is_called_inexact(simulated):
    with simulated.copy() as model:
        pm.Normal("other")
        with pytest.warns(PAIMWarning, match="Simulator"):
            PAIM([model["mean"]], compile_kwargs=UNCOMPILED)


@pytest.mark.filterwarnings("ignore:total_size not provided")
@pytest.mark.parametrize("total_size", [None, N])
def test_minibatches_are_refused(total_size):
    with pm.Model():
        batch = pm.Minibatch(DATA, batch_size=4)
        pm.Normal("y", pm.Normal("mean"), observed=batch, total_size=total_size)
        with pytest.raises(ValueError, match=r"Minibatch.*biased"):
            PAIM()


def test_a_mode_beyond_the_draws_of_a_heavy_tailed_prior():
    with pm.Model() as model:
        pm.StudentT("y", nu=4, mu=pm.StudentT("x", nu=4), observed=200.0)
    assert_mean(sample_with_step(model).posterior["x"] > 100, 0.5)


def test_rounding_error_in_log_gamma_functions_is_not_taken_for_a_peak():
    counts = np.array([0, 1, 1, 2, 4, 7, 9, 12, 0, 15])
    with pm.Model() as model:
        size = pm.LogNormal("size", 0, 20)
        pm.BetaBinomial("y", alpha=size / 4, beta=3 * size / 4, n=20, observed=counts)

    def log_density(x):
        terms = stats.betabinom.logpmf(counts[:, None], 20, np.exp(x) / 4, 3 * np.exp(x) / 4)
        return terms.sum(axis=0) - x**2 / 800

    draws = np.log(sample_with_step(model).posterior["size"])
    assert_moments(draws, *quadrature(log_density, -6, 12))
