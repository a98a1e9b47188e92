"""Synthetic models whose posterior is known, exactly or by quadrature."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from benchmarks.cases.case import Case, moments, shares


def gaussian_modes(weights: object, means: np.ndarray, covs: np.ndarray, half_width: float) -> Case:
    """Well-separated Gaussian modes, far inside a uniform box."""
    w, dim = np.asarray(weights, float), means.shape[1]
    whiten = np.linalg.inv(np.linalg.cholesky(covs))
    constant = np.log(w) - 0.5 * np.linalg.slogdet(2 * np.pi * covs)[1]
    with pm.Model() as model:
        x = pm.Uniform("x", -half_width, half_width, shape=dim)
        z = (whiten * (x - means)[:, None, :]).sum(-1)
        per_mode = constant - 0.5 * (z**2).sum(-1)
        pm.Potential("likelihood", pt.logsumexp(per_mode))
        pm.Deterministic("mode", pt.eq(pt.argmax(per_mode), np.arange(len(w))).astype("float64"))
    mean = w @ means
    variance = w @ (np.diagonal(covs, axis1=1, axis2=2) + means**2) - mean**2
    truth = {"x": {"mean": mean, "sd": np.sqrt(variance)}, "mode": shares(w)}
    return Case(model, truth, -dim * np.log(2 * half_width))


def random_covariances(seed: int, count: int, dim: int, low: float, high: float) -> np.ndarray:
    """Randomly rotated covariances whose principal sds run from low to high."""
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(count, dim, dim)))[0]
    return (rotation * np.geomspace(low, high, dim) ** 2) @ rotation.transpose(0, 2, 1)


# One mode


def banana() -> Case:
    """The target of Martino et al., with the constants as the paper prints them."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 5, shape=2)
        pm.Potential("ridge", -((4 - 10 * x[0] - x[1] ** 2) ** 2) / 32)
    truth = {"x": {"mean": [-1.09556, 0.0], "sd": np.sqrt([3.47872, 15.02572])}}
    return Case(model, truth, 2.372729 - np.log(2 * np.pi * 25))


def scaled_gaussian_30d() -> Case:
    """Correlated, with scales from 1e-3 to 1e3, under priors 30 times wider."""
    scale = np.geomspace(1e-3, 1e3, 30)
    correlation = 0.9 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    centre = 10 * np.random.default_rng(1).normal(size=30)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation))
    with pm.Model() as model:
        x = pm.Normal("x", 0, 30 * scale)
        pm.Potential("likelihood", -0.5 * ((whiten @ (x / scale - centre)) ** 2).sum())
    precision = whiten.T @ whiten
    cov = np.linalg.inv(precision + np.eye(30) / 900)
    return Case(
        model,
        {"x": {"mean": scale * (cov @ precision @ centre), "sd": scale * np.sqrt(np.diag(cov))}},
    )


def funnel_10d() -> Case:
    """Neal's funnel."""
    with pm.Model() as model:
        v = pm.Flat("v")
        x = pm.Flat("x", shape=9)
        pm.Potential("density", -(v**2) / 18 - 4.5 * v - 0.5 * (x**2).sum() * pt.exp(-v))
    return Case(model, {"v": {"mean": 0.0, "sd": 3.0}})


# Several modes


def five_modes_2d() -> Case:
    means = np.array([[-20, -20], [0, 25], [22, 12], [-18, 14], [24, -22]], float)
    return gaussian_modes(
        [0.4, 0.25, 0.2, 0.1, 0.05], means, random_covariances(2, 5, 2, 0.3, 1.0), 40
    )


def two_modes_4d() -> Case:
    """The shape of the SMC example in PyMC's gallery."""
    return gaussian_modes(
        [0.1, 0.9], np.outer([0.5, -0.5], np.ones(4)), np.stack([0.01 * np.eye(4)] * 2), 2
    )


def three_modes_10d() -> Case:
    means = np.random.default_rng(3).uniform(-6, 6, (3, 10))
    return gaussian_modes([0.6, 0.3, 0.1], means, random_covariances(4, 3, 10, 0.2, 0.6), 10)


def narrow_beside_wide_5d() -> Case:
    """The narrow mode holds 40% of the mass in a thousandth of the wide one's volume."""
    covs = np.stack([0.2**2 * np.eye(5), 0.8**2 * np.eye(5)])
    return gaussian_modes(
        [0.4, 0.6], np.array([[4, -3, 2, 0, -4], [-2, 3, -3, 1, 2]], float), covs, 8
    )


def label_switching() -> Case:
    """A three-component mixture with exchangeable means: six modes of equal mass."""
    rng = np.random.default_rng(5)
    y = np.repeat([-5.0, 0.0, 6.0], 30) + rng.normal(size=90)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10, shape=3)
        sigma = pm.HalfNormal("sigma", 2)
        pm.NormalMixture("y", w=np.ones(3) / 3, mu=mu, sigma=sigma, observed=y)
        code = 4 * (mu[0] < mu[1]) + 2 * (mu[0] < mu[2]) + 1 * (mu[1] < mu[2])
        pm.Deterministic("order", pt.eq(code, np.array([0, 1, 3, 4, 6, 7])).astype("float64"))
    return Case(model, {"order": shares(np.full(6, 1 / 6))})


def weighted_mixture() -> Case:
    """Four components with Dirichlet weights. Their 24 labellings are equally likely, but PyMC's
    transform of the weights hides that symmetry."""
    rng = np.random.default_rng(0)
    y = np.repeat([-6.0, -2.0, 2.0, 6.0], [20, 30, 40, 25]) + rng.normal(0, 0.6, 115)
    with pm.Model() as model:
        mu, weights = pm.Normal("mu", 0, 5, shape=4), pm.Dirichlet("weights", np.ones(4))
        pm.NormalMixture("y", weights, mu, pm.HalfNormal("sigma", 2), observed=y)
        orders = np.array(list(itertools.permutations(range(4))))
        pm.Deterministic("order", pt.eq(pt.argsort(mu), orders).all(axis=1).astype("float64"))
    return Case(model, {"order": shares(np.full(24, 1 / 24))})


def skewed(dimension: int) -> Case:
    """Independent Poisson rates with few counts each: far from Gaussian in every coordinate."""
    counts = np.arange(dimension) % 4
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=dimension), observed=counts)
    return Case(model, {"rate": {"mean": (2 + counts) / 2, "sd": np.sqrt(2 + counts) / 2}})


def skewed_rates_100d() -> Case:
    return skewed(100)


def aliased_frequency() -> Case:
    """A sinusoid observed almost once a day, so that several frequencies fit."""
    rng = np.random.default_rng(6)
    t = np.arange(20) + rng.normal(0, 0.03, 20)
    y = np.sin(2 * np.pi * 0.31 * t + 0.7) + rng.normal(0, 0.4, 20)
    edges = np.array([0, 0.5, 1, 2])
    with pm.Model() as model:
        f = pm.Uniform("f", 0, 2)
        a = pm.Normal("a", 0, 1, shape=2)
        pm.Normal(
            "y",
            a[0] * pt.sin(2 * np.pi * f * t) + a[1] * pt.cos(2 * np.pi * f * t),
            0.4,
            observed=y,
        )
        pm.Deterministic("band", ((edges[:-1] <= f) & (f < edges[1:])).astype("float64"))
    grid = (np.arange(20_000) + 0.5) / 10_000  # the amplitudes integrate out in closed form
    phase = 2 * np.pi * np.outer(grid, t)
    basis = np.stack([np.sin(phase), np.cos(phase)], -1)
    cov = basis @ basis.transpose(0, 2, 1) + 0.16 * np.eye(20)
    log_p = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + np.linalg.inv(cov) @ y @ y)
    p = special.softmax(log_p)
    truth = {"f": moments(grid, p), "band": shares(np.histogram(grid, edges, weights=p)[0])}
    return Case(model, truth, special.logsumexp(log_p) - np.log(len(grid)))


# Discrete and continuous together


def change_point() -> Case:
    rng = np.random.default_rng(7)
    y = rng.poisson(np.where(np.arange(80) < 35, 3.0, 1.5))
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 1, 79)
        rate = pm.Exponential("rate", 1, shape=2)
        pm.Poisson("y", pt.where(np.arange(80) < switch, rate[0], rate[1]), observed=y)
    at = np.arange(1, 80)
    early = np.cumsum(y)[:-1]
    alpha, beta = 1 + np.stack([early, y.sum() - early]), 1 + np.stack([at, 80 - at])
    p = special.softmax((special.gammaln(alpha) - alpha * np.log(beta)).sum(0))
    mean = alpha / beta @ p
    sd = np.sqrt(alpha * (alpha + 1) / beta**2 @ p - mean**2)
    return Case(model, {"switch": moments(at, p), "rate": {"mean": mean, "sd": sd}})
