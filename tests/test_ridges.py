"""Thin ridges, from the prior to their draws. No model is compiled."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_mean
from scipy import special, stats
from targets import Toy

GRID = np.arange(-8, 8, 0.001) + 0.0005


def ridge(log_profile, curve, width):
    """Two coordinates lie within ``width`` of a ``curve`` of the first, whose likelihood is given.

    Returns the toy, and the posterior's weights on the grid.
    """

    def log_likelihood(x):
        gaps = (x[:, 1:] - curve(x[:, :1])) / width(x[:, :1])
        return log_profile(x[:, 0]) + (-(gaps**2) / 2 - np.log(width(x[:, :1]))).sum(axis=1)

    sds = np.hypot(3, width(GRID[:, None]))
    others = stats.norm.logpdf(curve(GRID[:, None]), 0, sds).sum(axis=1)
    weights = special.softmax(log_profile(GRID) + others - GRID**2 / 18)
    return Toy(log_likelihood, np.full(3, 3.0)), weights


def bent(t):
    return np.hstack([t + 0.3 * np.sin(2 * t), 2 * np.tanh(t / 2) - t / 2])


@pytest.mark.parametrize("seed", range(2))
def test_a_thin_arm_gets_its_mass(seed):
    """The arm leaves a plump peak, bends, and narrows a hundredfold."""
    toy, weights = ridge(
        lambda t: np.logaddexp(-((t / 0.3) ** 2) / 2, special.log_expit(5 * t) - 4),
        bent,
        lambda t: 1e-4 + 1e-2 * special.expit(-3 * t),
    )
    points = toy.draw(toy.warm_up(seed), 6000).points[None]
    cuts = np.array([0.0, 1.2, 2.5])
    assert_mean(points[..., :1] > cuts, weights @ (GRID[:, None] > cuts), 2000)


@pytest.mark.parametrize("seed", range(2))
def test_the_top_of_a_long_bent_valley_is_reached(seed):
    """A climber stalls far from it, where the valley rises too little for its bend."""
    toy, weights = ridge(lambda t: -((t - 5) ** 2) * 4, bent, lambda t: 1e-4 + 0 * t)
    points = toy.draw(toy.warm_up(seed), 3000).points[None]
    assert_mean(points[..., 0], weights @ GRID, 1000)


def test_a_ridge_leaves_room_in_a_small_pool_for_another_mode():
    def log_likelihood(x):
        peak = -(((x - 2) / 0.2) ** 2).sum(axis=1) / 2 - 1.6
        return np.logaddexp(-((x.sum(axis=1) / 0.01) ** 2) / 2, peak)

    on_ridge = 0.01 * np.sqrt(2 * np.pi) * stats.norm.pdf(0, 0, np.hypot(0.01, np.sqrt(18)))
    on_peak = np.exp(-1.6) * 2 * np.pi * 0.04 * stats.norm.pdf(2, 0, np.hypot(3, 0.2)) ** 2
    toy = Toy(log_likelihood, np.full(2, 3.0))
    space = replace(toy.space, starts=np.array([[0.0, 0.0], [2.0, 2.0]]))
    points = toy.draw(toy.warm_up(0, space, pool_size=2), 3000).points[None]
    assert_mean(points.sum(axis=2) > 1, on_peak / (on_peak + on_ridge))
