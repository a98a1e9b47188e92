"""Integer variables: which PAIM takes, and that it samples them exactly and safely."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import UNCOMPILED, PythonDensity, assert_mean, assert_moments, sample_with_step
from scipy import stats

from pymc_paim import PAIM

CENTRES, CHANCES = np.array([-4.0, 0.0, 3.0]), np.array([0.5, 0.2, 0.3])


@pytest.mark.parametrize(
    ("size", "named", "taken"),
    [(10, False, ["x", "k"]), (11, False, ["x"]), (11, True, ["k"])],
)
def test_few_or_named_integers_are_taken(size, named, taken):
    with pm.Model():
        pm.Normal("x")
        k = pm.Bernoulli("k", 0.5, shape=size)
        step = PAIM([k] if named else None, compile_kwargs=UNCOMPILED)
    assert [variable.name for variable in step.vars] == taken


def test_many_integers_alone_must_be_named():
    with pm.Model(), pytest.raises(ValueError, match="name them in vars"):
        pm.Bernoulli("k", 0.5, shape=11)
        PAIM()


def test_integers_alone():
    with pm.Model() as model:
        pm.Binomial("seen", pm.Poisson("total", 30), 0.5, observed=12)
        pm.Bernoulli("flags", [0.05, 0.6])
        pm.DiscreteUniform("signed", -2, 1)
    posterior = sample_with_step(model, chains=1, draws=3000).posterior
    assert posterior["total"].dtype.kind == "i"
    assert_moments(posterior["total"], 12 + 15, 15**0.5)
    assert_mean(posterior["flags"], [0.05, 0.6])
    assert_mean(posterior["signed"].values[..., None] == np.arange(-2, 2), 0.25)


@pytest.mark.parametrize("drawable", [True, False])
def test_an_index_is_exact_and_never_out_of_range(drawable):
    lookup = PythonDensity(lambda k: CENTRES[int(k[0])])

    def logp(k):
        return pt.switch((k >= 0) & (k < 3), pt.log(CHANCES)[pt.clip(k, 0, 2)], -np.inf)

    with pm.Model() as model:
        k = (
            pm.Categorical("k", CHANCES)
            if drawable
            else pm.CustomDist("k", logp=logp, dtype="int64")
        )
        x = pm.Normal("x", lookup(pt.stack([k]).astype("float64")))
        pm.Normal("y", x + pt.constant(CENTRES)[k], 6, observed=1.0)
    posterior = sample_with_step(model, chains=1, draws=2000).posterior
    assert set(np.concatenate(lookup.seen)) == {0, 1, 2}
    exact = CHANCES * stats.norm.pdf(1.0, 2 * CENTRES, 37**0.5)
    assert_mean(posterior["k"].values[..., None] == np.arange(3), exact / exact.sum())


def test_integers_beside_other_steps():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 4, 2)
        count = pm.Poisson("count", rate)
        steps = [PAIM([count]), pm.Slice([rate])]
    posterior = sample_with_step(model, steps, tune=200, chains=1, draws=2500).posterior
    assert_mean(
        posterior["count"].values[..., None] == np.arange(4), stats.nbinom(4, 2 / 3).pmf(range(4))
    )
    assert_mean((posterior["count"] - 2) * (posterior["rate"] - 2), 1.0)
