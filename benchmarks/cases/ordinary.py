"""Ordinary models, as users write them, in 14 to 175 dimensions. Each is known by its quantiles.

The seeds of the simulated data must stay, or the reference quantiles no longer hold.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

import pymc_paim
from benchmarks.cases.case import Case, read_quantiles
from benchmarks.cases.real import read


def _case(model: pm.Model, folder: Path, name: str) -> Case:
    return Case(model, {}, quantiles=read_quantiles(folder, name))


def _non_centred(name: str, mean: Any, sd: Any, shape: int | tuple[int, ...]) -> Any:
    return pm.Deterministic(name, mean + sd * pm.Normal(f"{name}_raw", shape=shape))


def seed_germination(folder: Path) -> Case:
    """Crowder's 21 plates, centred, with the vague priors of the BUGS examples."""
    data, _ = read(folder, "seeds_data")
    design = np.column_stack([np.ones(21), data["x1"], data["x2"], data["x1"] * data["x2"]])
    with pm.Model() as model:
        plate = pm.Normal("plate", 0, pm.Gamma("precision", 1e-3, 1e-3) ** -0.5, shape=21)
        log_odds = design @ pm.Normal("b", 0, 1000, shape=4) + plate
        pm.Binomial("germinated", data["N"], logit_p=log_odds, observed=data["n"])
    return _case(model, folder, "seed_germination")


def rats(folder: Path) -> Case:
    """The growth lines of 30 rats, centred, with flat priors on the standard deviations."""
    data, _ = read(folder, "rats_data")
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 100, shape=2), pm.HalfFlat("sd", shape=3)
        line = pm.Normal("line", mean, sd[:2], shape=(30, 2))[data["rat"] - 1]
        pm.Normal("weight", line[:, 0] + line[:, 1] * (data["x"] - 22), sd[2], observed=data["y"])
    return _case(model, folder, "rats")


def radon_model(county: np.ndarray, floor: np.ndarray, log_radon: np.ndarray) -> pm.Model:
    """An intercept and a slope for each county. The arrays have an entry for each house."""
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 10, shape=2), pm.HalfNormal("sd", 1, shape=3)
        line = _non_centred("line", mean, sd[:2], (int(county.max()) + 1, 2))[county]
        pm.Normal("log_radon", line[:, 0] + line[:, 1] * floor, sd[2], observed=log_radon)
    return model


def radon(folder: Path) -> Case:
    """The 919 houses of Minnesota's 85 counties."""
    data, _ = read(folder, "radon_mn")
    model = radon_model(data["county_idx"] - 1, data["floor_measure"], data["log_radon"])
    return _case(model, folder, "radon")


def horseshoe(folder: Path) -> Case:
    """A regression under the regularised horseshoe, in which three of 20 predictors matter."""
    rng = np.random.default_rng(31)
    design = rng.normal(size=(100, 20))
    y = design[:, :3] @ [2.0, -1.0, 0.35] + rng.normal(size=100)
    with pm.Model() as model:
        noise = pm.HalfNormal("noise", 2.5)
        scale = pm.HalfStudentT("overall", 2, 0.02 * noise) * pm.HalfStudentT("local", 2, shape=20)
        slab = pm.InverseGamma("slab", 1, 1)
        b = _non_centred("b", 0, scale * pt.sqrt(slab / (slab + scale**2)), 20)
        pm.Normal("y", design @ b, noise, observed=y)
    return _case(model, folder, "horseshoe")


def five_clusters(folder: Path) -> Case:
    """A mixture of five normals, three of which overlap. Its 120 labellings are sorted out."""
    data, _ = read(folder, "normal_5")
    with pm.Model() as model:
        weight, mean = pm.Dirichlet("weight", np.ones(5)), pm.Normal("mean", 0, 10, shape=5)
        sd = pt.sqrt(pm.InverseGamma("variance", 2, 1, shape=5))
        pm.NormalMixture("y", weight, mean, sd, observed=data["y"])
        pm.Deterministic("sorted_mean", pt.sort(mean))
        pm.Deterministic("sorted_weight", weight[pt.argsort(mean)])
    return _case(model, folder, "five_clusters")


def two_factors(folder: Path) -> Case:
    """Factor analysis of eight columns. The loadings can rotate, so the covariance is checked."""
    rng = np.random.default_rng(32)
    y = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 8)) + 0.6 * rng.normal(size=(200, 8))
    with pm.Model() as model:
        loading, noise = pm.Normal("loading", shape=(8, 2)), pm.HalfNormal("noise", shape=8)
        cov = pm.Deterministic("cov", loading @ loading.T + pt.diag(noise**2))
        pm.MvNormal("y", np.zeros(8), cov, observed=y)
    return _case(model, folder, "two_factors")


def small_network(folder: Path) -> Case:
    """A neural network with five hidden units, whose predictions are checked."""
    rng = np.random.default_rng(33)
    x = rng.uniform(-2, 2, 60)
    y = np.sin(2 * x) + 0.25 * rng.normal(size=60)
    with pm.Model() as model:
        w, offset = pm.Normal("w", 0, 1.5, shape=(3, 5)), pm.Normal("offset")

        def predict(at: np.ndarray) -> Any:
            return pt.tanh(at[:, None] * w[0] + w[1]) @ w[2] + offset

        pm.Normal("y", predict(x), pm.HalfNormal("noise"), observed=y)
        pm.Deterministic("prediction", predict(np.linspace(-3, 3, 7)))
    return _case(model, folder, "small_network")


def ideal_points(folder: Path) -> Case:
    """60 members cast 20 votes. Left and right can swap, and one prior leans to one side."""
    rng = np.random.default_rng(34)
    place = np.r_[1.5, rng.normal(size=59)]
    luck = rng.random((60, 20))
    votes = luck < expit(place[:, None] * rng.normal(0, 2, 20) + rng.normal(size=20))
    with pm.Model() as model:
        x = pm.Normal("place", np.r_[0.4, np.zeros(59)])
        slope, ease = pm.Normal("slope", 0, 2, shape=20), pm.Normal("ease", 0, 2, shape=20)
        pm.Bernoulli("vote", logit_p=x[:, None] * slope + ease, observed=votes)
        pm.Deterministic("side", (x @ place > 0).astype("float64"))
    return _case(model, folder, "ideal_points")


def shared_rhythm(folder: Path) -> Case:
    """25 subjects share one unknown frequency, and each has a level and a phase of its own."""
    rng = np.random.default_rng(35)
    t, wave = rng.uniform(0, 60, (25, 12)), rng.normal(0, 0.8, (25, 2))
    angle = 2 * np.pi * 0.31 * t
    y = rng.normal(5, 1, (25, 1)) + wave[:, :1] * np.cos(angle) + wave[:, 1:] * np.sin(angle)
    y += 0.5 * rng.normal(size=t.shape)
    with pm.Model() as model:
        phase = 2 * np.pi * pm.Uniform("frequency", 0.02, 1.0) * (t - 30)
        level = pm.Normal("level", 5, pm.HalfNormal("level_sd", 2), shape=(25, 1))
        w = pm.Normal("wave", 0, pm.HalfNormal("wave_sd", 2), shape=(25, 2))
        curve = level + w[:, :1] * pt.cos(phase) + w[:, 1:] * pt.sin(phase)
        pm.Normal("y", curve, pm.HalfNormal("noise"), observed=y)
    return _case(model, folder, "shared_rhythm")


def population_kinetics(folder: Path) -> Case:
    """A drug's absorption, elimination and volume in 12 patients, through a black box."""
    t, rng = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), np.random.default_rng(36)

    def level(logs: np.ndarray) -> np.ndarray:
        absorb, clear, volume = np.exp(logs.T[:, :, None])
        return 320 * absorb / volume * (np.exp(-clear * t) - np.exp(-absorb * t)) / (absorb - clear)

    y = level(rng.normal(np.log([1.5, 0.09, 32]), [0.6, 0.2, 0.15], (12, 3)))
    y += 0.7 * rng.normal(size=y.shape)
    with pm.Model() as model:
        typical = pm.Normal("typical", np.log([1, 0.1, 30]), 0.5)
        spread = pm.HalfNormal("spread", 0.5, shape=3)
        patient = pm.Normal("patient", typical, spread, shape=(12, 3))
        curves = pymc_paim.blackbox(level, y.shape)(patient)
        pm.Normal("y", curves, pm.HalfNormal("noise", 2), observed=y)
    return _case(model, folder, "population_kinetics")
