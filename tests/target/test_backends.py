"""PyTensor's back ends, the two loops round them, and memory."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from helpers import UNCOMPILED, assert_moments, sample_with_step
from scipy import stats

from pymc_paim import PAIM

DATA = np.array([0.3, 1.9, -0.4, 1.1])


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("y", 0, tau=pm.Gamma("precision", 2, 1), observed=pm.Data("data", DATA))
    return model


@pytest.mark.parametrize("mode", ["CVM", "NUMBA", "JAX"])
def test_back_ends(model, mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    step = PAIM(model=model, compile_kwargs={"mode": mode})
    exact = stats.gamma(4, scale=1 / (1 + DATA @ DATA / 2))
    draws = sample_with_step(model, step, chains=1).posterior["precision"]
    assert_moments(draws, exact.mean(), exact.std())


def test_the_compiled_loop_and_the_python_loop_agree(model):
    target = PAIM(model=model, compile_kwargs={"mode": "NUMBA"})._workers.target
    functions = target.density.functions
    assert all(function.is_reentrant for function in functions)
    points = np.append(np.random.default_rng(0).normal(0, 3, 300), [-1e4, 1e4])[:, None]
    compiled = target.evaluate(points)
    for function in functions:
        function._loop = None
    np.testing.assert_equal(vars(target.evaluate(points)), vars(compiled))
    logp = model.compile_logp(**UNCOMPILED)
    expected = [logp({"precision_log__": point}) for point in points[:300, 0]]
    np.testing.assert_allclose(compiled.log_density[:300], expected)


def test_memory_with_a_million_observations():
    x = np.random.default_rng(0).normal(size=1_000_000)
    with pm.Model():
        slope = pm.Normal("slope")
        # The data pass through this prior too, which is drawn from in batches.
        pm.Normal("summary", abs(slope * x).mean())
        pm.Normal("y", slope * x, observed=x)
        step = PAIM()
    target = step._workers.target
    space = target.space([step._initial_point])
    tracemalloc.start()
    try:
        points = space.draw_prior(np.random.default_rng(0), np.zeros((100, 2)))
        values = target.evaluate(points)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    squares = (1 - points[:, 0]) ** 2 * (x @ x)
    np.testing.assert_allclose(values.log_likelihood, -(squares + len(x) * np.log(2 * np.pi)) / 2)
    assert peak < 40 * x.nbytes  # one array of candidates by data would be 100 times
