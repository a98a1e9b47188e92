"""A Python function in a model: its batches, its failures and its travels."""

import importlib
import math
import pickle
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import QUIET, UNCOMPILED, assert_moments, sample_directly, sample_with_step
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_paim import PAIM, blackbox
from pymc_paim._engine.tasks import COMPUTED, RAISED
from pymc_paim._target import staged
from pymc_paim._target.target import Target

POINTS = np.random.default_rng(0).normal(size=(50, 2))
SHORT = {"max_calls": 3000, "transitions": 2, "compile_kwargs": UNCOMPILED}
both_kinds = pytest.mark.parametrize("vectorized", [False, True])


def target_of(potential, mode="FAST_COMPILE", reject=False):
    with pm.Model() as model:
        pm.Potential("fit", potential(pm.Normal("x", shape=2)))
    return Target(model, model.value_vars, {"x": np.zeros(2)}, {"mode": mode}, reject)


def measured(function, vectorized):
    """For a function that doubles its argument, the posterior is 0.4 +- sqrt(0.2)."""
    with pm.Model() as model:
        pm.Normal("y", blackbox(function, vectorized=vectorized)(pm.Normal("x")), observed=1.0)
    return model


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_one_feeds_another_with_data_constants_and_whole_batches(mode):
    seen = []

    def first(x, data, half, count):
        seen.append([(a.shape, a.dtype.name) for a in (x, data, half, count)])
        x *= half[:, None]  # arguments are the function's to overwrite
        data += count[:, None]
        return x[:, :, None] * data[:, None, :]

    def potential(x):
        table = blackbox(first, (2, 3), True)(x, pm.Data("data", [1.0, 2.0, 4.0]) + 1, 0.1, 200)
        return blackbox(lambda t, x: t[1].sum() + x[0])(2 * table, x) + table[0, 0]

    target = target_of(potential, mode)
    target.evaluate(POINTS[:1])
    expected = 0.2 * POINTS[:, 1] * 610 + POINTS[:, 0] * (1 + 20.2)
    np.testing.assert_allclose(target.evaluate(POINTS).log_likelihood, expected)
    kinds = [((50, 2), "float64"), ((50, 3), "float64"), ((50,), "float64"), ((50,), "int64")]
    assert seen[1:] == [kinds]
    pm.set_data({"data": [-201.0] * 3}, model=target.model)
    np.testing.assert_allclose(target.evaluate(POINTS).log_likelihood, POINTS[:, 0])


@both_kinds
def test_arguments_whose_shape_depends_on_the_point(vectorized):
    total = blackbox(lambda x: x.sum(axis=-1), vectorized=vectorized)
    values = target_of(lambda x: total(x[x > 0])).evaluate(POINTS).log_likelihood
    np.testing.assert_allclose(values, np.maximum(POINTS, 0).sum(axis=1))


def test_no_call_is_made_twice_for_a_point():
    calls = []

    @wrap_py([pt.TensorType("float64", (2,))], [pt.dvector])
    def before(x):
        calls.append("before")
        return x + 1

    after = blackbox(lambda x: calls.append("after") or x[0])

    def potential(x):
        y = before(x)
        pm.Normal("seen", after(y / 2), observed=0.0)
        return after(y / 2) + y[1]

    values = target_of(potential).evaluate(POINTS).log_likelihood
    half = (POINTS[:, 0] + 1) / 2
    np.testing.assert_allclose(values, half + POINTS[:, 1] + 1 + stats.norm.logpdf(half))
    assert calls.count("before") == calls.count("after") == len(POINTS)


def test_a_guard_still_guards():
    root = blackbox(math.sqrt)
    target = target_of(lambda x: pytensor.ifelse(x[0] > 0, root(x[0]), np.float64(-5)))
    expected = np.where(POINTS[:, 0] > 0, np.abs(POINTS[:, 0]) ** 0.5, -5)
    np.testing.assert_allclose(target.evaluate(POINTS).log_likelihood, expected)


def test_batches_are_bounded_by_the_data_that_they_repeat(monkeypatch):
    monkeypatch.setattr(staged, "MOST_NUMBERS", 10_000)
    sizes = []
    box = blackbox(lambda x, data: sizes.append(len(x)) or x[:, 0], vectorized=True)
    values = target_of(lambda x: box(x, np.ones(1000))).evaluate(POINTS).log_likelihood
    assert sizes == [10] * 5
    np.testing.assert_array_equal(values, POINTS[:, 0])


def test_jax_compiles_for_few_sizes():
    jax, sizes = pytest.importorskip("jax"), []
    box = blackbox(jax.jit(lambda x: sizes.append(len(x)) or x[:, 0]), vectorized=True)
    target = target_of(box)
    for size in range(1, 20):
        values = target.evaluate(POINTS[:size]).log_likelihood
        np.testing.assert_allclose(values, POINTS[:size, 0], 1e-6)
    assert sizes == [1, 2, 4, 8, 16, 32]


@both_kinds
def test_an_exception_belongs_to_its_own_point(vectorized):
    def solve(x):
        if (x[..., 0] > 1).any():
            raise RuntimeError("diverged")
        return x[..., 1]

    later = blackbox(lambda value: value + 1 / np.isfinite(value).item())
    box, bad = blackbox(solve, vectorized=vectorized), POINTS[:, 0] > 1
    result = target_of(lambda x: later(box(x)), reject=True).evaluate(POINTS)
    np.testing.assert_array_equal(result.status, np.where(bad, RAISED, COMPUTED))
    np.testing.assert_array_equal(result.log_likelihood, np.where(bad, -np.inf, POINTS[:, 1] + 1))
    with pytest.raises(RuntimeError, match=rf"(?s)diverged.*x=\[ ?{str(POINTS[bad][0, 0])[:6]}"):
        target_of(box).evaluate(POINTS)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: x, {}, r"returned shape \(2,\), but was declared with shape=\(\)"),
        (lambda x: 1.0, {"shape": 2}, r"returned shape \(\), but was declared with shape=\(2,\)"),
        (lambda x: x.sum(), {"vectorized": True}, r"a batch of 50 needs \(50,\)"),
        (lambda x: None, {}, "must return real numbers.*None"),
        (lambda x: 1j, {}, "must return real numbers.*complex"),
        (lambda x: (1.0, x), {}, "in one array.*tuple"),
        (lambda x: [x[:, 0].item()], {"vectorized": True}, "on one point but not on several"),
    ],
)
def test_a_wrong_result_is_named_and_never_rejected(function, options, message):
    with pytest.raises(ValueError, match=message):
        target_of(lambda x: blackbox(function, **options)(x).sum(), reject=True).evaluate(POINTS)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: blackbox(3), "takes a function"),
        (lambda: blackbox(abs, (None,)), "shape must be"),
        (lambda: blackbox(abs, -1), "negative"),
        (lambda: blackbox(abs, 2, "yes"), "True or False"),
        (lambda: blackbox(abs)("text"), "functools.partial"),
        (lambda: blackbox(abs)(x=1.0), "by position"),
    ],
)
def test_wrong_arguments(misuse, message):
    with pytest.raises((TypeError, ValueError), match=message):
        misuse()


def test_it_pickles_by_value(tmp_path, monkeypatch):
    (tmp_path / "own_solver.py").write_text("SCALE = 3\ndef solve(x):\n    return SCALE * x\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        boxes = [blackbox(importlib.import_module("own_solver").solve), blackbox(lambda x: 3 * x)]
        pickled = pickle.dumps(boxes)
    del sys.modules["own_solver"]
    assert [box(2.0).eval(**UNCOMPILED) for box in pickle.loads(pickled)] == [6, 6]


def test_batches_change_no_draw_in_either_front_end_or_on_workers():
    sizes = []
    plain = measured(lambda x: 2 * x, False)
    batched = measured(lambda x: sizes.append(len(x)) or 2 * x, True)
    expected = sample_directly(plain, 400, **SHORT).posterior["x"]
    assert_moments(expected, 0.4, 0.2**0.5)
    for cores in 1, 2:
        draws = sample_directly(batched, 400, cores=cores, **SHORT).posterior["x"]
        np.testing.assert_array_equal(draws, expected)
    assert max(sizes) > 100
    sizes.clear()
    with pytensor.config.change_flags(**UNCOMPILED):
        results = [
            sample_with_step(m, PAIM(model=m), chains=1, draws=200) for m in (plain, batched)
        ]
    np.testing.assert_array_equal(*(result.posterior["x"] for result in results))
    assert max(sizes) > 100


@both_kinds
def test_the_rest_of_pymc_can_use_it(vectorized):
    model = measured(lambda x: 2 * x, vectorized)
    with model, pytensor.config.change_flags(**UNCOMPILED):
        result = sample_with_step(model, pm.Slice(), chains=1, draws=1000)
        assert_moments(result.posterior["x"], 0.4, 0.2**0.5)
        rng = np.random.default_rng(1)
        after = pm.sample_posterior_predictive(result, random_seed=rng, progressbar=False)
        assert_moments(after.posterior_predictive["y"], 0.8, 1.8**0.5)
        prior = pm.sample_prior_predictive(random_seed=rng)
        assert_moments(prior.prior_predictive["y"], 0, 5**0.5)


def test_pymc_chooses_a_step_without_gradients_and_without_a_warning():
    with measured(lambda x: 2 * x, True), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        result = pm.sample(500, tune=100, chains=1, random_seed=1, **QUIET)
    assert_moments(result.posterior["x"], 0.4, 0.2**0.5)
