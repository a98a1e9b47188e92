"""Properties of the mixture's density, draws and fit."""

import numpy as np
import pytest
from helpers import ERRORS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_paim._proposals.kernels import add_terms
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.mixture_fit import refit

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)
seeds = st.integers(0, 2**32)


@st.composite
def mixtures(draw, dofs=(3.0, 7.5, 40.0, np.inf)):
    d, k = draw(st.integers(1, 6)), draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(seeds))
    factors = np.tril(rng.normal(size=(k, d, d)), -1) / 2 + np.eye(d) * rng.uniform(
        0.3, 2, (k, d, 1)
    )
    chosen = [draw(st.sampled_from(dofs)) for _ in range(k)]
    return Mixture.ellipsoids(
        rng.uniform(0.2, 1, k), rng.normal(0, 3, (k, d)), factors, np.array(chosen)
    )


def cores(mixture, name):
    return np.array([getattr(shape, name) for shape in mixture.shapes])


def changed(mixture, shares=None, means=None, factors=None):
    old = mixture.shares, cores(mixture, "centre"), cores(mixture, "factor")
    new = [b if a is None else a for a, b in zip((shares, means, factors), old, strict=True)]
    return Mixture.ellipsoids(*new, cores(mixture, "dof"))


def in_units(mixture, units, origin=0.0):
    return changed(
        mixture,
        means=cores(mixture, "centre") * units + origin,
        factors=units[:, None] * cores(mixture, "factor"),
    )


def assert_follows(points, mixture, rng):
    """Along a random direction, each decile must hold its share of the points."""
    direction = rng.normal(size=mixture.dimension)
    widths = np.linalg.norm(direction @ cores(mixture, "factor"), axis=1)
    white = ((points @ direction)[:, None] - cores(mixture, "centre") @ direction) / widths
    levels = stats.t.cdf(white, cores(mixture, "dof")) @ mixture.probabilities
    parts = np.histogram(levels, np.linspace(0, 1, 11))[0] / len(points)
    assert np.abs(parts - 0.1).max() < ERRORS * np.sqrt(0.09 / len(points))


@seeded
@given(mixtures(), seeds)
def test_density_is_scipys(mixture, seed):
    points = np.random.default_rng(seed).normal(0, 6, (70, mixture.dimension))
    terms = [
        stats.multivariate_t(mean, matrix, dof).logpdf(points)
        for mean, matrix, dof in zip(
            cores(mixture, "centre"),
            mixture.envelopes.scale_matrices,
            cores(mixture, "dof"),
            strict=True,
        )
    ]
    expected = special.logsumexp(terms, b=mixture.probabilities[:, None], axis=0)
    np.testing.assert_allclose(mixture.log_density(points), expected, rtol=1e-8, atol=1e-8)


@seeded
@given(mixtures(), seeds)
def test_density_does_not_depend_on_units(mixture, seed):
    rng = np.random.default_rng(seed)
    points, units = mixture.draw(rng, 50), 10 ** rng.uniform(-12, 12, mixture.dimension)
    scaled = in_units(mixture, units).log_density(points * units) + np.log(units).sum()
    np.testing.assert_allclose(scaled, mixture.log_density(points), rtol=1e-9, atol=1e-9)


@seeded
@given(mixtures(), seeds)
def test_draws_follow_the_density(mixture, seed):
    rng = np.random.default_rng(seed)
    assert_follows(mixture.draw(rng, 8000), mixture, rng)


@seeded
@given(mixtures(), seeds, st.integers(0, 100))
def test_draws_do_not_depend_on_the_batch_size(mixture, seed, cut):
    rng = np.random.default_rng(seed)
    parts = np.concatenate([mixture.draw(rng, cut), mixture.draw(rng, 100 - cut)])
    np.testing.assert_array_equal(parts, mixture.draw(np.random.default_rng(seed), 100))


@seeded
@given(mixtures(), seeds, st.floats(0.05, 1))
def test_local_steps_leave_the_mixture_invariant(mixture, seed, step):
    rng = np.random.default_rng(seed)
    points = mixture.draw(rng, 5000)
    for _ in range(5):
        before, (points, log_density) = points, mixture.draw_nearby(rng, points, step)
    assert (points != before).all()
    np.testing.assert_allclose(log_density, mixture.log_density(points))
    assert_follows(points, mixture, rng)


def test_a_member_that_is_off_is_never_drawn():
    means = np.array([[0.0], [1e6], [0.0], [1e6]])
    mixture = Mixture.ellipsoids(
        np.array([1.0, 0, 2, 0]), means, np.ones((4, 1, 1)), np.full(4, np.inf)
    )
    assert mixture.draw(np.random.default_rng(0), 100_000).max() < 10


@seeded
@given(mixtures(dofs=(5.0, 12.0)), seeds)
def test_fit_does_not_depend_on_units(truth, seed):
    rng = np.random.default_rng(seed)
    points, weights = truth.draw(rng, 400), rng.dirichlet(np.full(400, 3))
    start = changed(truth, means=cores(truth, "centre") + 0.5, factors=1.5 * cores(truth, "factor"))
    units = 10 ** rng.uniform(-9, 9, truth.dimension)
    plain = refit(start, points, weights, 3)
    moved = refit(in_units(start, units, 100 * units), (points + 100) * units, weights, 3)
    moved = in_units(moved, 1 / units, -100)
    np.testing.assert_allclose(moved.shares, plain.shares, atol=1e-6)
    for name in "centre", "factor", "dof":
        np.testing.assert_allclose(cores(moved, name), cores(plain, name), atol=1e-6)


@seeded
@given(mixtures(dofs=(12.0,)), seeds)
def test_fit_finds_separate_components_from_weighted_points(truth, seed):
    rng, n = np.random.default_rng(seed), 20_000
    truth = changed(truth, means=cores(truth, "centre") + 300 * np.arange(len(truth))[:, None])
    start = changed(truth, shares=np.ones(len(truth)), means=cores(truth, "centre") + 0.1)
    start = changed(start, factors=1.2 * cores(truth, "factor"))
    points = start.draw(rng, n)
    weights = special.softmax(truth.log_density(points) - start.log_density(points))
    fitted, count = refit(start, points, weights, 10), 1 / (weights @ weights)

    share = truth.probabilities
    assert (np.abs(fitted.shares - share) <= ERRORS * np.sqrt(share / count)).all()
    # Each component's points are worth about its share of the ESS. A t(12) has variance 1.2.
    errors = np.sqrt(1.2 / (count * share))[:, None]
    shifts = np.einsum(
        "kab,kb->ka", cores(truth, "whitener"), cores(fitted, "centre") - cores(truth, "centre")
    )
    assert (np.abs(shifts) < ERRORS * errors).all()
    # The fit picks its own degrees of freedom, so compare shapes apart from their size.
    ratios = cores(truth, "whitener") @ cores(fitted, "factor")
    ratios /= np.exp((cores(fitted, "log_volume") - cores(truth, "log_volume")) / truth.dimension)[
        :, None, None
    ]
    assert (np.abs(ratios - np.eye(truth.dimension)) < ERRORS * errors[:, :, None]).all()


@seeded
@given(mixtures(dofs=(np.inf,)))
def test_enclosing_component_has_the_mixtures_moments(mixture):
    shares, whole = mixture.probabilities, mixture.enclosure(3.0)
    offsets = cores(mixture, "centre") - shares @ cores(mixture, "centre")
    spread = (
        np.tensordot(shares, mixture.envelopes.scale_matrices, 1) + (offsets.T * shares) @ offsets
    )
    np.testing.assert_allclose(whole.centre, shares @ cores(mixture, "centre"))
    np.testing.assert_allclose(whole.scale_matrix, spread, atol=1e-9)


@pytest.mark.parametrize("kind", ["one point", "collapsed", "fewer than dimensions", "on a line"])
def test_degenerate_points_leave_a_usable_fit(kind):
    rng, d = np.random.default_rng(0), 8
    points = {
        "one point": rng.normal(size=(1, d)),
        "collapsed": np.full((50, d), 0.3),
        "fewer than dimensions": rng.normal(size=(4, d)),
        "on a line": np.outer(rng.normal(size=200), np.ones(d)),
    }[kind]
    mixture = Mixture.join([Mixture.single(np.full(d, at), np.eye(d), 5.0) for at in (0.0, 50.0)])
    for _ in range(5):
        mixture = refit(mixture, points, np.full(len(points), 1 / len(points)), 4)
    assert np.isfinite(mixture.log_density(points)).all()
    drawn = mixture.draw(rng, 100)
    assert np.isfinite(mixture.log_density(drawn)).all()
    assert np.linalg.matrix_rank(drawn - drawn.mean(axis=0)) == d


def test_a_density_does_not_depend_on_its_place_in_a_batch():
    rng = np.random.default_rng(0)
    factors = np.tril(rng.normal(size=(5, 7, 7)), -1) + np.eye(7)
    mixture = Mixture.ellipsoids(
        np.ones(5), rng.normal(size=(5, 7)), factors, np.array([3, 5, 9, 40, np.inf])
    )
    points = mixture.draw(rng, 1001)
    singly = np.concatenate([mixture.log_density(point[None]) for point in points])
    np.testing.assert_array_equal(mixture.log_density(points), singly)


def test_terms_of_any_size_add_up_and_nan_counts_as_zero():
    terms = np.random.default_rng(0).normal(size=(4, 300)) * np.geomspace(1e-3, 1e5, 300)
    terms[0, ::3], terms[1, ::5] = np.nan, -np.inf
    known = np.where(np.isnan(terms), -np.inf, terms)
    np.testing.assert_allclose(add_terms(terms), np.logaddexp.reduce(known), rtol=1e-14)
    np.testing.assert_allclose(terms.sum(axis=0), 1, rtol=1e-14)
    assert add_terms(np.array([[np.nan], [-np.inf]])) == -np.inf
