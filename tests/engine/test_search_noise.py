"""Noise in a log likelihood, and a constant added to it, hide no mode and cost little."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_moments
from searching import Landscape, bumps
from targets import Toy

from pymc_paim._engine.adaptation.local.scores import is_gradient_right
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._engine.optimise.noise import measure_noise
from pymc_paim._engine.tasks import run


def hashed(points):
    """Noise with a standard deviation of 1 that is the same at each call."""
    return np.sqrt(12) * (np.array([zlib.crc32(row.tobytes()) for row in points]) / 2**32 - 0.5)


# Each takes points and their log likelihoods, and has the given standard deviation.
BLEMISHES = {
    "slight": (lambda x, y: y + 0.01 * hashed(x), 0.01),
    "tolerance": (lambda x, y: y + 0.1 * hashed(x), 0.1),
    "piecewise": (lambda x, y: y + 0.3 * hashed(np.floor(2000 * x)), 0.3),
    "ripple": (lambda x, y: y + 0.1 * np.sqrt(2) * np.sin(3e4 * x[:, 0]), 0.1),
    "float32": (lambda x, y: (y - 1e6).astype("f4").astype(float), 0.0625 / np.sqrt(12)),
    "low": (lambda x, y: y - 1e9, 0),
    "high": (lambda x, y: y + 1e9, 0),
    "very low": (lambda x, y: y - 1e14, 0.015625 / np.sqrt(12)),
}


@pytest.mark.parametrize("d", [2, 8])
@pytest.mark.parametrize("name", BLEMISHES)
def test_both_modes_are_found_at_about_the_usual_cost(name, d):
    smooth, (blemish, _) = bumps([[0.3] * d, [0.7] * d], [0.05, 0.02]), BLEMISHES[name]
    landscape = Landscape(lambda x: blemish(x, smooth(x)), d, boxed=True)
    findings = landscape.search()
    centres = landscape.values(findings.modes.centres[findings.modes.matter])
    for centre, sd in (0.3, 0.05), (0.7, 0.02):
        assert (np.abs(centres - centre).max(axis=1) < 2 * sd).any()
    assert not (findings.record.constant or findings.record.rugged or findings.record.noisy)
    assert findings.record.calls < 2 * Landscape(smooth, d, boxed=True).search().record.calls


@pytest.mark.parametrize("sd", [0.02, 0.1, 0.4])
@pytest.mark.parametrize("side", [-1, 1])
def test_noise_round_one_mode_alone_hides_neither(side, sd):
    smooth = bumps([[0.3] * 8, [0.7] * 8], [0.05, 0.02])

    def log_likelihood(x):
        return smooth(x) + sd * hashed(x) * (side * (x.mean(axis=1) - 0.5) > 0)

    landscape = Landscape(log_likelihood, 8, boxed=True)
    modes = landscape.search().modes
    centres = landscape.values(modes.centres[modes.matter])
    for centre, width in (0.3, 0.05), (0.7, 0.02):
        assert (np.abs(centres - centre).max(axis=1) < 2 * width).any()


def noise_of(log_likelihood, point, width):
    landscape, point = Landscape(log_likelihood, 3), np.full(3, point)
    height = landscape.evaluate(point[None]).log_density[0]
    return landscape.run(measure_noise(point, height, np.full(3, width), np.ones(3)))


@pytest.mark.parametrize("name", BLEMISHES)
def test_the_noise_is_measured_whatever_its_kind(name):
    smooth, (blemish, sd) = bumps([[0.3] * 3], 0.05), BLEMISHES[name]
    centres = np.linspace(0.29, 0.31, 9)
    found = [noise_of(lambda x: blemish(x, smooth(x)), centre, 0.02).sd for centre in centres]
    # One estimate is good to a quarter, so this is 4.5 standard errors of their median.
    assert np.median(found) == pytest.approx(sd, rel=0.47)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda x: -30 * np.abs(x).sum(axis=1),
        lambda x: np.where(x[:, 0] > 0, -50 * (x**2).sum(axis=1), -np.inf),
        lambda x: 5.0 * (x[:, 0] > 0) - 50 * (x**2).sum(axis=1),
        lambda x: (30 * x - np.exp(30 * x)).sum(axis=1),
        lambda x: 8 * np.cos(3000 * x).sum(axis=1),
    ],
    ids=["kink", "wall", "step", "steep", "hills"],
)
def test_shape_is_not_noise(log_likelihood):
    assert noise_of(log_likelihood, 1e-9, 0.1).sd == 0


@pytest.mark.parametrize(("d", "declared"), [(1, False), (4, False), (1, True)])
def test_a_random_estimate_is_recognised_and_sampled_cheaply(d, declared):
    rng = np.random.default_rng(0)
    toy = Toy(lambda x: rng.normal(-2, 2, len(x)) - 50 * ((x - 1) ** 2).sum(axis=1), np.ones(d))
    warmup = toy.warm_up(1, replace(toy.space, noisy=declared))
    assert warmup.search.noisy
    assert warmup.search.noise == pytest.approx(2, abs=4.5 * 0.5)
    assert warmup.outcome.settled
    assert warmup.tally.calls + 1000 * Plan.choose(warmup.outcome, None).most_transitions < 75_000
    assert_moments(toy.draw(warmup, 10_000).points[None], 100 / 101, 101**-0.5)


@pytest.mark.parametrize(("factor", "expected"), [(1, True), (-1, False), (2, False)])
def test_noise_is_not_taken_for_a_wrong_gradient(factor, expected):
    toy, rng = Toy(lambda x: -50 * (x**2).sum(axis=1), np.ones(14)), np.random.default_rng(0)

    def evaluate(request):
        found = toy.evaluate(request)
        found.log_likelihood += 0.05 * hashed(found.points)
        return found if found.gradient is None else replace(found, gradient=factor * found.gradient)

    task = is_gradient_right(rng, rng.normal(0, 0.1, (32, 14)), np.full(14, 0.1), noise=0.05)
    assert run(task, evaluate) == expected
