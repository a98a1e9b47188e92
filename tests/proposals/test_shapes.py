"""The same checks for every kind of proposal, and for every shape of a member."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import specimens
from helpers import ERRORS
from matplotlib.path import Path
from scipy import special, stats
from specimens import PROPOSALS, SHAPES
from targets import Toy

from pymc_paim._engine.kernel.chain import Chain
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import run, spawn
from pymc_paim._proposals.maps.terms import SCALE
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Bent, Ellipsoid
from pymc_paim._storage.schema import from_stored, to_stored

proposal = cache(specimens.proposal)
WIDE = stats.multivariate_t(np.zeros(3), 2 * np.eye(3), df=1)


def features(points):
    """Bounded functions ``(n, 7)`` that see place, spread and dependence."""
    squashed = np.tanh(points)
    return np.column_stack([squashed, squashed**2, squashed.prod(axis=1)])


def errors(first, second):
    """Between the column means of two sets of independent rows, in standard errors."""
    gap = first.mean(axis=0) - second.mean(axis=0)
    return np.abs(gap) / np.hypot(stats.sem(first), stats.sem(second))


@cache
def bridged(name, drawn_from=None):
    """Points and weights from SciPy's Cauchy, and then from the proposal.

    Each is weighted by the other's part of the two densities' sum, as in bridge sampling (Meng and
    Wong 1996). So the weighted means agree, and unlike importance weights these are bounded.
    """
    rng = np.random.default_rng(0)
    sides, source = [], proposal(drawn_from or name)
    for points, sign in (WIDE.rvs(400_000, rng), 1), (source.draw(rng, 100_000), -1):
        with np.errstate(all="ignore"):
            log_ratio = proposal(name).log_density(points) - WIDE.logpdf(points)
        sides.append((points, special.expit(sign * log_ratio)[:, None]))
    return sides


@pytest.mark.parametrize("name", PROPOSALS)
def test_density_is_normalised(name):
    (_, first), (_, second) = bridged(name)
    assert errors(first, second) < ERRORS < errors(1.05 * first, second)


@pytest.mark.parametrize("name", PROPOSALS)
def test_draws_follow_the_density(name):
    sides = [features(points) * weights for points, weights in bridged(name)]
    assert errors(*sides).max() < ERRORS


def test_the_draws_of_another_shape_do_not():
    sides = [features(points) * weights for points, weights in bridged("banana", "funnel")]
    assert errors(*sides).max() > ERRORS


@pytest.mark.parametrize("name", PROPOSALS)
def test_nothing_depends_on_the_batches(name):
    rng, mixture = np.random.default_rng(2), proposal(name)
    whole = mixture.draw(np.random.default_rng(2), 300)
    np.testing.assert_array_equal(np.vstack([mixture.draw(rng, n) for n in (1, 0, 36, 263)]), whole)
    singly = np.concatenate([mixture.log_density(point[None]) for point in whole])
    np.testing.assert_array_equal(singly, mixture.log_density(whole))


@pytest.mark.parametrize("name", PROPOSALS)
def test_local_steps_leave_it_invariant(name):
    rng, mixture = np.random.default_rng(3), proposal(name)
    points = first = mixture.draw(rng, 20_000)
    for _ in range(4):
        points, log_density = mixture.draw_nearby(rng, points, 0.5)
    assert (points != first).any(axis=1).mean() > 0.9
    np.testing.assert_allclose(log_density, mixture.log_density(points))
    assert errors(features(points), features(mixture.draw(rng, 20_000))).max() < ERRORS


@pytest.mark.parametrize("name", PROPOSALS)
def test_chain_leaves_a_known_target_invariant(name):
    """One draw from each of many exact ones, of a target that no proposal here resembles."""
    rng, toy, count = np.random.default_rng(4), Toy(lambda x: x[:, 0], np.full(3, 0.7)), 1000
    exact = 0.7 * rng.normal(size=(count + 50_000, 3)) + [0.49, 0, 0]
    pool = Pool(proposal(name), proposal(name)[:0])
    vars(pool)["proposal"] = proposal(name)
    starts, streams = toy.evaluate(exact[:count]), spawn(rng, 3)
    chains = (Chain(pool, Plan(4, 1, 0.5), starts[[row]], streams) for row in range(count))
    ends = np.vstack([run(chain.advance(1), toy.evaluate).points for chain in chains])
    assert (ends != starts.points).mean() > 0.4
    assert errors(features(ends), features(exact[count:])).max() < ERRORS
    assert errors(features(proposal(name).draw(rng, count)), features(exact)).max() > ERRORS


@pytest.mark.parametrize("name", SHAPES)
def test_widening_spreads_the_draws_and_thickens_the_tails(name):
    own, rng = specimens.shape(name), np.random.default_rng(5)
    wide = own.widened(2.0, 4.0)
    white = own.core.whiten(own.straighten(Mixture.of(wide).draw(rng, 5000)))
    assert stats.kstest((white**2).sum(axis=1) / 4 / 3, stats.f(3, 4).cdf).pvalue > 1e-5
    np.testing.assert_allclose(wide.envelope.widths, 2 * own.envelope.widths)


@pytest.mark.parametrize("name", SHAPES)
def test_refitting_finds_a_moved_core(name):
    own, rng, n = specimens.shape(name), np.random.default_rng(6), 20_000
    centre = own.core.centre + 0.3
    points = own.bend(centre + 0.8 * rng.normal(size=(n, 3)))
    fitted = own.with_tails(1e6).refitted(points, np.full(n, 1 / n), n).core
    assert np.abs(fitted.centre - centre).max() < ERRORS * 0.8 / np.sqrt(n)
    assert np.abs(fitted.widths - 0.8).max() < ERRORS * 0.8 / np.sqrt(2 * n)


@pytest.mark.parametrize("name", SHAPES)
def test_outline_holds_its_mass(name):
    own, n = specimens.shape(name), 2000
    points = Mixture.of(own).draw(np.random.default_rng(7), n)[:, [0, 2]]
    curve = own.outline((0, 2), 0.9)
    pieces = np.split(curve, np.flatnonzero(np.isnan(curve[:, 0])))
    crossings = sum(Path(p[np.isfinite(p[:, 0])]).contains_points(points) for p in pieces)
    assert abs((crossings % 2).mean() - 0.9) < ERRORS * np.sqrt(0.09 / n)


def test_outline_stays_sharp_when_a_map_throws_its_tail_far_away():
    layers = specimens.transport("funnel").layers
    # The log scale of the first coordinate rises with the fifth power of the second.
    terms = np.array(
        [(0, SCALE, specimens.factor(1, 1), specimens.factor(1, 1), specimens.factor(1))]
    )
    steep = replace(layers[specimens.SCALES], terms=terms, coefficients=np.array([0.5]))
    ball = Ellipsoid(np.zeros(3), np.eye(3), np.inf)
    own = Bent(Transport([steep]), ball, ball)
    assert np.abs(Mixture.of(own).draw(np.random.default_rng(7), 2000)).max() > 1e6
    assert np.nanmax(np.abs(own.outline((0, 2), 0.9))) < 4


@pytest.mark.parametrize("name", SHAPES)
def test_a_permuted_shape_has_the_same_density_at_permuted_points(name):
    own, order = specimens.shape(name), np.array([2, 0, 1])
    points = Mixture.of(own).draw(np.random.default_rng(8), 100)
    moved = Mixture.of(own.permuted(order)).log_density(points[:, order])
    np.testing.assert_allclose(moved, Mixture.of(own).log_density(points))


@pytest.mark.parametrize("name", PROPOSALS)
def test_it_comes_back_from_storage_with_the_same_density(name):
    points = proposal(name).draw(np.random.default_rng(0), 100)
    loaded = from_stored(to_stored(proposal(name)))
    np.testing.assert_array_equal(loaded.log_density(points), proposal(name).log_density(points))
