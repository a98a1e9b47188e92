"""Compiled code that is kept on disk changes no result."""

import os
import subprocess
import sys
import warnings

import numba
import numpy as np
import pymc as pm
import pytest

from pymc_paim._proposals.compiling import kernel
from pymc_paim._target.target import Target

# Prints a long sum, whose rounding follows the machine code, and whether it came from the cache.
SCRIPT = """
import sys, numpy as np, pymc as pm
from pymc_paim._target.target import Target
with pm.Model() as model:
    x, noise = np.random.default_rng(0).normal([[66], [0]], [[4], [19000]], (2, 1000))
    b = pm.Flat("b", shape=3)
    pm.Normal("y", b[0] + b[1] * x, pm.math.exp(b[2]), observed=1200 * x + noise)
target = Target(model, model.value_vars, {"b": np.zeros(3)}, {"mode": "NUMBA"}, False)
points = np.random.default_rng(0).normal(size=(100, 3))
print(target.density.likelihood(points, target.fixed, print).tobytes().hex())
print(sum(target.density.likelihood._loop.stats.cache_hits.values()))
"""
# The same for operations too large to be inlined, which PyMC has compiled before the loop is.
AFTER_PYMC = """
import numpy as np, pymc as pm
from pymc_paim._target.target import Target
with pm.Model() as model:
    b, data = pm.Flat("b", shape=3), np.random.default_rng(0).normal(size=1000)
    pm.NormalMixture("y", w=[0.3, 0.7], mu=b[:2], sigma=pm.math.exp(b[2]), observed=data)
model.compile_logp(mode="NUMBA")({"b": np.zeros(3)})
target = Target(model, model.value_vars, {"b": np.zeros(3)}, {"mode": "NUMBA"}, False)
points = np.random.default_rng(0).normal(size=(500, 3))
print(target.density.likelihood(points, target.fixed, print).tobytes().hex())
print(sum(target.density.likelihood._loop.stats.cache_hits.values()))
"""
# The same for the package's own loops.
KERNELS = """
import numpy as np
from pymc_paim._proposals import kernels
from pymc_paim._proposals.mixture import Mixture
rng = np.random.default_rng(0)
factors = np.tril(rng.normal(size=(3, 40, 40)), -1) / 9 + np.eye(40)
mixture = Mixture.ellipsoids(np.ones(3), np.zeros((3, 40)), factors, np.array([3, 9, np.inf]))
points = mixture.draw(rng, 200)
print(np.append(points, mixture.log_density(points)).tobytes().hex())
print(sum(kernels.draw.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("script", [SCRIPT, AFTER_PYMC, KERNELS], ids=["model", "pymc", "kernels"])
def test_the_run_that_compiles_gives_the_bits_of_later_runs(tmp_path, script):
    settings = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}",
        "NUMBA_CACHE_DIR": str(tmp_path / "kernels"),
    }
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=settings).split()
        for _ in range(2)
    )
    assert (first[1], second[1]) == (b"0", b"1")
    assert first[0] == second[0]


def test_large_constants_cause_no_warning_and_loops_have_names_of_their_own():
    data = np.linspace(0, 1, 200_000)
    with pm.Model() as model:
        pm.Potential("fit", (pm.Normal("x") * data).max())
    target = Target(model, model.value_vars, {"x": np.array(0.0)}, {"mode": "NUMBA"}, False)
    with warnings.catch_warnings(action="error", category=numba.NumbaWarning):
        assert target.evaluate(np.array([[3.0]])).log_likelihood == 3
    assert target.density.likelihood._loop.__name__ != target.density.priors[0]._loop.__name__


def test_a_function_compiles_where_it_cannot_be_cached():
    # Numba finds no folder for a function without a file, as for one in a read-only install.
    assert kernel(eval("lambda x: x + 1"))(1) == 2
