"""The digest of a model's density: it follows the model, and nothing else."""

import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from blackbox import BlackBox, make_model, run

from pymc_paim._storage.digests import graph_digest


def digest(build, setting):
    with pm.Model() as model:
        build(setting)
    return graph_digest(model.logp(sum=False), model.value_vars)


def cut(bound):
    return lambda x: pt.where(x > bound, -np.inf, -(x**2))


def in_scan(bound):
    steps = {"outputs_info": pm.Normal("x"), "n_steps": 3, "return_updates": False}
    pm.Normal("y", pytensor.scan(lambda x: pt.minimum(x, bound), **steps), observed=np.ones(3))


CHANGES = {
    "logp": lambda bound: pm.CustomDist("x", logp=cut(bound)),
    "dist": lambda bound: pm.CustomDist(
        "x", dist=lambda size: pm.Uniform.dist(0, bound, size=size)
    ),
    "mixture": lambda bound: pm.Mixture(
        "x", [0.5, 0.5], [pm.CustomDist.dist(logp=cut(bound)), pm.Normal.dist()]
    ),
    "scan": in_scan,
    "wiring": lambda bound: pm.Potential("y", -[pm.Normal("a"), pm.Normal("b")][bound > 5]),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_within_an_inner_graph_shows(name):
    first, again, changed = (digest(CHANGES[name], bound) for bound in (100.0, 100.0, 2.0))
    assert first == again != changed


SCRIPT = """
import numpy as np, pymc as pm, pymc.dims as pmd, pytensor.tensor as pt
from pymc_paim._storage.digests import graph_digest
with pm.Model(coords={"a": range(2), "b": range(3), "c": range(2)}) as model:
    x = pmd.Normal("x", dims=("a", "b"))
    data = pmd.as_xtensor(np.arange(12.0).reshape(2, 3, 2), dims=("a", "b", "c"))
    mean = x.dot(data) + (x * data).sum(("a", "b")) + x.dot(data, dim=...) + x.mean()
    pmd.Normal("y", mean, pmd.HalfNormal("s"), observed=pmd.as_xtensor(np.ones(2), dims=("c",)))
    factor = pm.LKJCholeskyCov("f", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))[0]
    z = pm.MvNormal("z", chol=factor, shape=(3, 2))
    pm.Potential("p", pt.einsum("ij,kj,ik->", z, z, np.eye(3)))
    pm.AR("r", [pm.Beta("rho", 2, 2)], init_dist=pm.Normal.dist(), observed=np.ones(4))
    pm.Truncated("t", pm.Gamma.dist(2, 1), 1, 3)
print(graph_digest(model.logp(sum=False), model.value_vars))
"""


def test_the_hash_seed_plays_no_part():
    found = [
        subprocess.check_output(
            [sys.executable, "-c", SCRIPT], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "02"
    ]
    assert found[0] == found[1]


@pytest.mark.parametrize("constant", [0.0, -1e10])
def test_a_constant_in_the_likelihood_hides_no_change(tmp_path, constant):
    def resume(sd):
        with make_model(BlackBox(sd)) as model:
            pm.Potential("constant", pt.constant(constant, dtype="float64"))
        return run(model=model, checkpoint=tmp_path / "run").posterior["x"]

    np.testing.assert_array_equal(resume(1.0), resume(1.0))
    with pytest.raises(ValueError, match="the model has changed"):
        resume(1.01)
