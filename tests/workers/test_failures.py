"""Likelihoods in Python: how they are called, and what the user is told when they fail."""

import math
import signal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import PythonDensity, assert_mean, assert_moments, sample_with_step
from pymc.sampling.parallel import ParallelSamplingError
from scipy import stats

from pymc_paim import PAIM, PaperAdaptation
from pymc_paim._target.target import Target


def healthy(x):
    return -0.5 * (x[0] - 1) ** 2


@pytest.fixture(scope="module")
def op():
    return PythonDensity(healthy)


@pytest.fixture(scope="module")
def model(op):
    """The prior is uniform on (-3, 3), and has no transform to keep candidates inside."""
    with pm.Model() as model:
        pm.Potential("fit", op(pm.Uniform("x", -3, 3, shape=1, default_transform=None)))
    return model


@pytest.fixture(scope="module")
def steps(model):
    return {choice: PAIM(model=model, on_error=choice) for choice in ("raise", "reject")}


@pytest.fixture
def run(model, op, steps):
    def run(function, on_error="raise", **options):
        op.function, op.seen = function, []
        return sample_with_step(model, steps[on_error], **{"chains": 1, **options})

    return run


def above(limit, trouble):
    """A healthy density that, past a limit, returns or raises ``trouble``."""

    def function(x):
        if x[0] <= limit:
            return healthy(x)
        if isinstance(trouble, BaseException):
            raise trouble
        return trouble

    return function


def assert_cut_at(result, limit):
    exact = stats.truncnorm(-4, limit - 1, loc=1)
    assert_moments(result.posterior["x"], exact.mean(), exact.std())


def warnings_in(caplog, text=""):
    return [line for line in caplog.text.splitlines() if "PAIM warning" in line and text in line]


def test_one_call_for_each_candidate_and_none_where_the_prior_is_zero(run, op):
    result = run(healthy, chains=2)
    assert_cut_at(result, 3)
    seen = np.concatenate(op.seen)
    seen = seen[seen != 0]  # PyMC may check the initial point, and each pool starts from it
    assert np.abs(seen).max() <= 3
    assert len(seen) + 2 == result.sample_stats["logp_calls"][:, -1].sum()
    for chain in result.posterior["x"].values:
        assert np.isin(seen, chain).sum() == len(np.unique(chain))


@pytest.mark.parametrize("cores", [1, 2])
def test_nan_is_rejected_counted_and_reported_once_a_chain(run, op, caplog, cores):
    result = run(above(2.8, np.nan), chains=2, cores=cores)
    assert_cut_at(result, 2.8)
    reports = warnings_in(caplog, "gave NaN")
    assert len(reports) == 2 and all("x=[2." in report for report in reports)
    if cores == 1:
        failures = (np.concatenate(op.seen) > 2.8).sum()
        assert result.sample_stats["failed_calls"][:, -1].sum() == failures


def test_plus_infinity_is_an_error_that_names_the_point(run):
    with pytest.raises(ValueError, match=r"\+inf at x=\[2\."):
        run(above(2, np.inf), "reject")


@pytest.mark.parametrize("cores", [1, 2])
def test_an_exception_names_the_point(run, cores):
    kind = ArithmeticError if cores == 1 else ParallelSamplingError
    with pytest.raises(kind, match=r"(?s)too stiff.*x=\[2\..*on_error"):
        run(above(2, ArithmeticError("too stiff")), chains=2, cores=cores)


def test_an_exception_that_cannot_be_pickled_leaves_a_worker(run):
    pytest.importorskip("dask.multiprocessing")  # from now on, causes are pickled too

    class LocalError(Exception):
        pass

    with pytest.raises(LocalError):
        run(above(2, LocalError("too stiff")))
    with pytest.raises(ParallelSamplingError, match=r"(?s)too stiff.*LocalError at x=\[2\."):
        run(above(2, LocalError("too stiff")), chains=2, cores=2, mp_ctx="fork")


@pytest.mark.parametrize(
    ("error", "on_error"), [(KeyError("k"), "reject"), (np.linalg.LinAlgError(), "raise")]
)
def test_exceptions_that_are_rejections(run, caplog, error, on_error):
    assert_cut_at(run(above(2, error), on_error), 2)
    assert len(warnings_in(caplog, "raised an exception")) == 1


@pytest.mark.parametrize("on_error", ["raise", "reject"])
def test_ctrl_c_ends_a_warm_up_at_once_and_leaves_the_step_usable(run, op, on_error):
    def interrupted(x):
        if len(op.seen) == 300:
            signal.raise_signal(signal.SIGINT)
        return healthy(x)

    with pytest.raises(ValueError, match="Not enough samples"):
        run(interrupted, on_error, tune=0)
    assert len(op.seen) == 300
    assert_cut_at(run(healthy, on_error), 3)


@pytest.mark.parametrize("value", [-np.inf, np.nan])
def test_no_finite_starting_point(model, op, steps, value):
    op.function, op.seen = lambda x: value, []
    steps["raise"].setup_chain(np.random.default_rng(0), 0, 1)
    steps["raise"].stop_tuning()
    with pytest.raises(ValueError, match="no starting point") as caught:
        steps["raise"].step(model.initial_point())
    assert ("gave NaN" in str(caught.value)) == np.isnan(value)
    assert len(op.seen) < 20_000


def test_initvals_point_at_a_mode_too_narrow_to_find(run):
    def spiked(x):
        spike = -0.5 * ((x[0] + 2) / 1e-7) ** 2 + np.log(1e7)
        return np.logaddexp(spike, -0.5 * ((x[0] - 1) / 0.3) ** 2 - np.log(0.3))

    assert_mean(run(spiked, initvals={"x": [-2 + 1e-7]}).posterior["x"] < -1.9, 0.5)


@pytest.mark.parametrize(("cores", "draws"), [(1, 120), (2, 600)])
def test_a_poor_fit_is_reported_unasked(model, op, caplog, cores, draws):
    op.function = lambda x: -0.5 * (x[0] / 1e-3) ** 2
    # The published rule cannot make a component narrower than its epsilon allows.
    step = PAIM(model=model, adaptation=PaperAdaptation(), transitions=1)
    sample_with_step(model, step, cores=cores, draws=draws)
    assert len(warnings_in(caplog, "acceptance rate")) + len(warnings_in(caplog, "stuck")) >= 2


def flat_alone():
    pm.Flat("culprit")


def half_flat_alone():
    pm.HalfFlat("culprit")


def intercept_beside_every_level():
    effects, level = pm.Flat("culprit", shape=4), np.arange(12) % 3
    pm.Normal("y", effects[3] + effects[level], pm.HalfNormal("sd"), observed=np.sin(range(12)))


def separated_classes():
    pm.Bernoulli("y", logit_p=pm.Flat("culprit") * np.array([-1.0, 2.0]), observed=[0, 1])


def potential_that_outgrows_the_prior():
    pm.Potential("growth", pm.Normal("culprit") ** 2)


def scale_of_identical_data():
    pm.Normal("y", 1.0, pm.HalfNormal("culprit"), observed=np.ones(3))


@pytest.mark.parametrize(
    "build",
    [
        flat_alone,
        half_flat_alone,
        intercept_beside_every_level,
        separated_classes,
        potential_that_outgrows_the_prior,
        scale_of_identical_data,
    ],
)
def test_a_posterior_that_cannot_be_normalised(build):
    with pm.Model():
        build()
        step = PAIM(max_calls=50_000)
        with pytest.raises(ValueError, match=r"cannot be normalised.*culprit"):
            pm.sample(step=step, tune=0, chains=1, random_seed=1, progressbar=False)


def test_a_long_ridge_that_ends_is_not_called_improper():
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        pm.Potential("ridge", -0.5 * (a + b) ** 2 - 0.5 * (a / 1e4) ** 2)
    assert_moments(sample_with_step(model, chains=1).posterior["a"], 0, 1e4)


def test_a_matrix_that_is_not_positive_definite_is_a_rejection():
    with pm.Model() as model:
        r = pm.Normal("r", 0, 2)
        factor = pt.linalg.cholesky(pt.stack([[1.0, r], [r, 1.0]]))
        pm.Potential("fit", 2 * pt.log(factor[1, 1]) + r**2 / 8)
    # What is left is the density 1 - r^2.
    assert_moments(sample_with_step(model, chains=1).posterior["r"], 0, 0.2**0.5)


def test_nan_from_a_prior_is_counted_too(caplog):
    with pm.Model() as model:
        pm.Normal("b", pt.sqrt(pm.Normal("a", 1, 1)))
    result = sample_with_step(model, chains=1)
    assert len(warnings_in(caplog, "gave NaN at")) == 1
    exact = stats.truncnorm(-1, np.inf, loc=1)
    assert_moments(result.posterior["a"], exact.mean(), exact.std())


def test_pythons_own_arithmetic_errors_far_out_are_rejections():
    op = PythonDensity(lambda x: -10 * math.log(x[0]) - 20 / float(x[0]))
    with pm.Model() as model:
        pm.Potential("fit", op(pm.HalfFlat("scale", shape=1)))
    posterior = sample_with_step(model).posterior
    point = model.initial_point()
    far_out = Target(model, model.value_vars, point, {}, False).evaluate(np.array([[-800.0]]))
    assert (op.seen[-1][0], far_out.log_density[0]) == (0.0, -np.inf)
    assert_moments(1 / posterior["scale"], 9 / 20, 3 / 20)


def test_a_large_value_in_the_users_units_is_not_far_out():
    def fussy(x):
        if x[0] > 50:
            raise ValueError("too large")
        return 0.0

    with pm.Model() as model:
        x = pm.Normal("x", [50, 80], transform=pm.distributions.transforms.ordered)
        pm.Potential("fit", PythonDensity(fussy)(x))
    with pytest.raises(ValueError, match="too large"):
        sample_with_step(model, PAIM(model=model, compile_kwargs={"mode": "FAST_COMPILE"}))
