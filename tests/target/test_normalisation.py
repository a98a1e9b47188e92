"""The models whose evidence gets a warning. Each verdict was found by integrating the density."""

import numpy as np
import pymc as pm
import pytest
from helpers import ERRORS, UNCOMPILED, sample_directly
from pymc.distributions import transforms

from pymc_paim import blackbox, log_evidence
from pymc_paim._target.normalisation import is_normalised
from pymc_paim._target.variables import choose_variables

CHAIN = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
LACKING = {
    "car": lambda: pm.CAR("x", np.zeros(3), CHAIN, 0.5, 1.0),
    "observed car": lambda: pm.CAR(
        "y", np.zeros(3), CHAIN, 0.5, pm.HalfNormal("x"), observed=[1, 2, 3]
    ),
    "icar": lambda: pm.ICAR("x", CHAIN),
    "flat start": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2),
    "half flat": lambda: pm.HalfFlat("x"),
    "simulator": lambda: pm.Simulator("y", lambda rng, size: rng.normal(size=size), observed=[0.0]),
    "censored": lambda: pm.Censored("x", pm.Normal.dist(), -1, 1),
    "hurdle": lambda: pm.HurdleGamma("x", psi=0.6, alpha=2, beta=3),
    "log of a normal": lambda: pm.Normal("x", 1, transform=transforms.log),
    "narrower interval": lambda: pm.Uniform("x", default_transform=transforms.Interval(0, 0.9)),
    "wrapped normal": lambda: pm.Normal("x", 0, 3, transform=transforms.circular),
    "simplex": lambda: pm.Beta("x", 2, 2, shape=3, default_transform=transforms.simplex),
    "ordered": lambda: pm.Normal("x", shape=2, transform=transforms.ordered),
}


@pytest.mark.parametrize("name", LACKING)
def test_lacking(name):
    with pm.Model() as model:
        LACKING[name]()
    assert not is_normalised(model)


def test_whole():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", default_transform=transforms.log_exp_m1)
        pm.Dirichlet("shares", [2, 3, 4], default_transform=transforms.Chain([transforms.simplex]))
        pm.Uniform("wider", 0, 1, default_transform=transforms.Interval(-1, 2))
        pm.Uniform("below", 0, scale)
        pm.ZeroSumNormal("effects", shape=3)
        pm.ZeroInflatedPoisson("count", psi=0.5, mu=2)
        pm.Censored("y", pm.Normal.dist(0, scale), -1, 1, observed=1.0)
    assert is_normalised(model)


def test_lkj_is_called_whole_only_where_its_density_integrates_to_one():
    with pm.Model() as model:
        pm.LKJCorr("x", n=2, eta=2)
    density, [value] = model.compile_logp(mode="FAST_COMPILE"), model.value_vars
    grid = np.sinh(np.linspace(-4, 4, 201))
    mass = np.trapezoid([np.exp(density({value.name: np.array([x])})) for x in grid], grid)
    assert is_normalised(model) == (abs(mass - 1) < 0.01)


@pytest.mark.filterwarnings("ignore:The model has an improper prior")
def test_a_circular_transform_after_another_is_refused_and_the_advice_is_right():
    with pm.Model() as model:
        pm.Uniform("x", -np.pi, np.pi, transform=transforms.circular)
    with pytest.raises(ValueError, match=r"x: .*circular.*default_transform="):
        sample_directly(model, compile_kwargs=UNCOMPILED)
    with pm.Model() as model:
        x = pm.Uniform("x", -np.pi, np.pi, default_transform=transforms.circular)
        pm.Normal("y", x, 0.04, observed=2.9)  # past the end of what the chain could reach
    result = sample_directly(model, 300, chains=1, compile_kwargs=UNCOMPILED)
    estimate, error = log_evidence(result)
    assert abs(estimate + np.log(2 * np.pi)) < ERRORS * error < 0.1


@pytest.mark.parametrize(
    ("following", "repeats"),
    [
        (transforms.ordered, True),
        (transforms.log, True),
        (transforms.Interval(0, 4 * np.pi), True),
        (transforms.Interval(-np.pi, np.pi), False),
        (transforms.circular, False),
    ],
)
def test_a_circular_transform_inside_a_chain_is_refused_if_it_repeats(following, repeats):
    with pm.Model() as model:
        pm.VonMises("x", 1, 2, shape=2, transform=following)
    point = {model.value_vars[0].name: np.zeros(2)}
    if repeats:
        with pytest.raises(ValueError, match="x: its circular transform"):
            choose_variables(model, None, point)
    else:
        assert choose_variables(model, None, point) == model.value_vars


def test_the_small_error_of_a_long_run_covers_the_true_evidence():
    box = blackbox(lambda x: (3 * x - np.exp(x)).sum(axis=1), vectorized=True)
    with pm.Model() as model:
        pm.Potential("likelihood", box(pm.Uniform("x", -10, 10, shape=2)))
    result = sample_directly(model, 50_000, share_pool=True)
    estimate, error = log_evidence(result)
    assert abs(estimate - 2 * np.log(2 / 20)) < ERRORS * error < 0.02
