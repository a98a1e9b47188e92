"""The layers of a map, and what learning makes of them."""

import ctypes

import numpy as np
import pytest
import specimens
from scipy import special, stats

from pymc_paim._proposals.bent_fit import TrainingSet
from pymc_paim._proposals.maps.descent import Trial
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.maps.slices import STEPS, sliced
from pymc_paim._proposals.maps.starts import Structure, aligned, hierarchical, turned
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Bent, Ellipsoid

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def unknown(d):
    return Structure(np.zeros(d, bool), np.zeros((d, d), bool))


@pytest.mark.parametrize("name", specimens.OFFERS)
def test_inverse_and_jacobian(name):
    transport, step = specimens.transport(name), 1e-6
    images = 1.5 * np.random.default_rng(0).normal(size=(200, 3))
    points = transport.inverse(images)
    back, log_stretch = transport.forward(points)
    np.testing.assert_allclose(back, images, atol=1e-7)
    columns = [(transport.inverse(images + step * axis) - points) / step for axis in np.eye(3)]
    measured = -np.linalg.slogdet(np.stack(columns, axis=2))[1]
    np.testing.assert_allclose(log_stretch, measured, atol=2e-3)


@pytest.mark.parametrize("name", specimens.OFFERS)
def test_derivatives_match_differences(name):
    transport, step = specimens.transport(name), 1e-7
    points = transport.inverse(np.random.default_rng(0).normal(size=(50, 3)))
    # The guard ties a binary coordinate to the rest a little, which the derivatives ignore.
    examples = Examples(points, np.zeros(50), np.zeros(50), 0.5 if name == "indicators" else 1.0)
    trial = Trial(transport.layers, examples)
    changes = [trial._stepped(step * axis)._pass[1] - trial._pass[1] for axis in np.eye(trial.size)]
    np.testing.assert_allclose(trial._backward()[0], np.array(changes) / step, atol=1e-3)


def test_a_map_that_overflows_at_every_point_takes_no_step_and_prints_nothing(capfd):
    points = 1e200 * np.random.default_rng(0).normal(size=(50, 3))
    transport = aligned(np.zeros(3), np.eye(3), unknown(3))
    trial = Trial(transport.layers, Examples(points, np.zeros(50), np.zeros(50)))
    assert not trial._solve(1.0, np.ones(trial.size)).any()
    ctypes.CDLL(None).fflush(None)  # BLAS writes through the buffer of the C library
    assert capfd.readouterr() == ("", "")


def test_the_loss_is_zero_for_the_target_alone_wherever_the_points_lie():
    points = np.random.default_rng(0).uniform(-1, 3, (100_000, 1))
    target = stats.norm.logpdf(points[:, 0], 1, 0.4)
    examples = Examples(points, target + 7, np.zeros(len(points)))
    assert examples.divergence(target) == pytest.approx(0, abs=1e-12)
    assert examples.tempered(90_000).divergence(target) == pytest.approx(0, abs=1e-9)
    shifted = stats.norm.logpdf(points[:, 0], 1.2, 0.4)  # by half a standard deviation
    assert examples.divergence(shifted) == pytest.approx(1 / 8, abs=4.5 * 0.5 / examples.count**0.5)


def bananas(rng, n):
    """Exact draws ``(n, 6)`` of three bananas, and their log density."""
    a, noise = rng.normal(size=(2, n, 3))
    return np.hstack([a, a**2 + 0.3 * noise]), -(a**2 + noise**2).sum(axis=1) / 2


def learnt(points, log_density, start):
    """A shape from exact draws, and its divergence on those that it has not seen."""
    examples, unseen = Examples(points, log_density, log_density), np.arange(len(points)) % 5 == 0
    training_set = TrainingSet(examples[~unseen], examples[unseen])
    near = Ellipsoid(points.mean(axis=0), np.linalg.cholesky(np.cov(points.T)), np.inf)
    shape = training_set.fit(start(near, training_set.training), near, np.inf)
    return shape, training_set.validation.divergence(
        Mixture.of(shape).log_density(training_set.validation.points)
    )


def least_divergence(draw, start):
    """Of the shapes learnt from five samples. ``draw`` makes one from a generator.

    Up to three fits in ten stop at a local optimum. A warm-up fits again to later points.
    """
    rng = np.random.default_rng(0)
    return min(learnt(*draw(rng), start)[1] for _ in range(5))


def along_axes(near, seen):
    return aligned(near.centre, near.factor, unknown(len(near.centre)))


@pytest.mark.parametrize("change", ["none", "units", "order", "rotation"])
def test_bananas_are_learnt_whatever_the_coordinates(change):
    def draw(rng):
        points, log_density = bananas(rng, 3000)
        matrix = {
            "none": np.eye(6),
            "units": np.diag(10.0 ** np.arange(-9, 9, 3)),
            "order": np.eye(6)[::-1],
            "rotation": np.linalg.qr(rng.normal(size=(6, 6)))[0],
        }[change]
        return (points + 5) @ matrix, log_density

    # An ellipsoid's divergence is 4.7. The heavier tails that a shape is given cost about 0.01.
    if change == "rotation":
        off_axes = lambda near, seen: turned(near.centre, near.factor, seen)  # noqa: E731
        assert least_divergence(draw, off_axes) < 0.05
    else:
        assert learnt(*draw(np.random.default_rng(0)), along_axes)[1] < 0.05


def test_a_gaussian_keeps_its_ellipsoid():
    white = np.random.default_rng(0).normal(size=(2000, 3))
    points = specimens.CENTRE + white @ specimens.FACTOR.T
    shape = learnt(points, -(white**2).sum(axis=1) / 2, along_axes)[0]
    assert isinstance(shape, Ellipsoid)
    # The values pin it down far better than the 2% that these points' moments would.
    np.testing.assert_allclose(shape.centre, specimens.CENTRE, atol=0.005)


def test_a_hierarchy_is_found_without_the_models_graph():
    rng = np.random.default_rng(0)
    top, noise = rng.normal(size=(3000, 2)), rng.normal(size=(3000, 10))
    points = np.hstack([top[:, :1] + np.exp(top[:, 1:] - 1) * noise, top])
    log_density = -((top**2).sum(axis=1) + (noise**2).sum(axis=1)) / 2 - 10 * top[:, 1]
    shape, divergence = learnt(points, log_density, lambda _, seen: hierarchical(seen, unknown(12)))
    assert isinstance(shape, Bent)
    assert divergence < 0.05


def test_skewed_coordinates_are_learnt():
    points = np.log(np.random.default_rng(0).gamma([1.0, 2, 1, 3], size=(3000, 4)))
    log_density = stats.loggamma.logpdf(points, [1.0, 2, 1, 3]).sum(axis=1)
    assert learnt(points, log_density, along_axes)[1] < 0.02


def test_a_shell_is_learnt():
    def draw(rng):
        directions, log_radii = rng.normal(size=(3000, 5)), 0.02 * rng.normal(size=3000)
        points = directions * (np.exp(log_radii) / np.linalg.norm(directions, axis=1))[:, None]
        return points, stats.norm.logpdf(log_radii, 0, 0.02) - 5 * log_radii

    assert least_divergence(draw, along_axes) < 0.05


def test_indicators_switch_their_parameters():
    rng = np.random.default_rng(0)
    first = rng.random(3000) < 0.3
    chance = special.expit(1 - 3 * first)
    second = rng.random(3000) < chance
    centre, sd = np.where(second, 2.0, 0.0), np.where(second, 0.1, 1.0)
    x = rng.normal(centre, sd)
    points = np.column_stack([first, second, x]) + rng.uniform(-0.5, 0.5, (3000, 3)) * [1, 1, 0]
    log_density = stats.bernoulli.logpmf([first, second], [np.full(3000, 0.3), chance]).sum(axis=0)
    structure = Structure(np.array([True, True, False]), np.zeros((3, 3), bool))
    start = lambda near, _: aligned(near.centre, near.factor, structure)  # noqa: E731
    assert learnt(points, log_density + stats.norm.logpdf(x, centre, sd), start)[1] < 0.05


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_slices_give_a_skewed_or_a_correlated_peak(correlation):
    precision, widths = np.array([[1, correlation], [correlation, 1]]), np.array([0.7, 0.5])

    def log_target(x):
        if correlation:
            return stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(x / widths)
        return (widths**-2 * (x - np.exp(x))).sum(axis=-1)

    steps = STEPS[:, None] * np.diag(widths)[:, None]
    drops = log_target(np.zeros(2)) - log_target(steps)
    transport = sliced(np.zeros(2), widths, drops, precision, unknown(2))
    member = Mixture.of(Bent(transport, Ellipsoid(np.zeros(2), np.eye(2), np.inf), None))
    points = member.draw(np.random.default_rng(0), 2000)
    assert np.std(log_target(points) - member.log_density(points)) < 0.05
