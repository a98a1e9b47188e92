"""Fit the map of a hierarchy to finite differences of its prior and its likelihood."""

import numpy as np

from pymc_paim._engine.adaptation.local.scores import Differences
from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import Flows
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._proposals.maps.latent import LatentGaussian, stretches
from pymc_paim._proposals.maps.transport import Transport

# The regressions need this many points for each dimension.
FEWEST_POINTS = 1.5
# A scale multiplies a coordinate by a power of 1 or 1/2, so a smaller estimate than this is noise.
SMALLEST_POWER = 0.25
# An estimated power under this many standard errors is noise too.
CLEAR_ERRORS = 4.0
# A power this near to a multiple of 1/2 is taken to be that, since a thin ridge needs it exact.
ROUNDED = 0.1
# A scale counts only if its powers leave under this fraction of the variance of its slope.
MOST_UNEXPLAINED = 0.1
# The log likelihood's curvature is taken to be at least this, in units of the posterior's.
LEAST_CURVATURE = 1e-4
# The usual step along a log scale, whose standard deviation is seldom far from this.
SCALE_STEP = 0.5


def fit_latent_gaussian(space: Space, hierarchy: Flows, seen: Differences) -> LatentGaussian | None:
    """The map, or None if the model has no scales, has integers, or the points are too few."""
    points, (n, d) = seen.points, seen.points.shape
    if space.integer.any() or space.parents is None or n < FEWEST_POINTS * d:
        return None
    leaves = np.flatnonzero(~space.parents.any(axis=0))
    prior_rates = np.zeros((d, d))
    prior_rates[:, hierarchy.hubs] = hierarchy.rates.T
    likelihood_rates = _powers(space, seen, leaves)
    is_scale = prior_rates[leaves].any(axis=0) | likelihood_rates.any(axis=0)
    if not is_scale.any() or is_scale.all():
        return None
    scales, latent = np.flatnonzero(is_scale), np.flatnonzero(~is_scale)
    leaves = leaves[~is_scale[leaves]]
    prior_rates, likelihood_rates = prior_rates[leaves][:, scales], likelihood_rates[:, scales]
    origin = np.where(likelihood_rates.any(axis=1) & ~is_scale, 0.0, points.mean(axis=0))
    offsets, residuals = points - origin, np.eye(d)[leaves]
    residuals[:, hierarchy.parents] -= hierarchy.loadings[leaves]

    # A forward difference of a parabola is its slope half a span on.
    weights = stretches(offsets[:, scales], -2 * prior_rates)
    gaps = offsets @ residuals.T
    curvatures, slopes = _lines(gaps + seen.spans[:, leaves] / 2, seen.prior[:, leaves] / weights)
    explained = (weights * (slopes - curvatures * gaps)) @ residuals
    explained -= seen.spans / 2 * ((weights * curvatures) @ residuals**2)

    # The priors of the parents are fitted along with the likelihood.
    factors = stretches(offsets[:, scales], likelihood_rates[latent])
    rest = (seen.prior + seen.likelihood - explained)[:, latent] / factors
    try:
        matrix, vector = _quadratic(
            factors * offsets[:, latent], rest, factors * seen.spans[:, latent]
        )
    except np.linalg.LinAlgError:
        return None
    prior = residuals, prior_rates, curvatures, slopes
    return LatentGaussian(origin, scales, *prior, likelihood_rates[latent], matrix, vector)


def better_map(
    new: LatentGaussian | None, old: LatentGaussian | None, points: np.ndarray
) -> LatentGaussian | None:
    """The new map, unless it is missing or the old one fits ``(n, d)`` draws better."""
    if new is None or old is None or not np.array_equal(new.scales, old.scales):
        return new or old

    def log_density(layer: LatentGaussian) -> float:
        white, log_stretch = Transport([layer]).forward(points)
        return np.mean(log_stretch - (white**2).sum(axis=1) / 2)

    return old if log_density(old) > log_density(new) else new


def explore_scales(
    rng: np.random.Generator, ensemble: Ensemble, layer: LatentGaussian, n: int
) -> Task[np.ndarray]:
    """Move one scale at a time, with all else following the map. Returns ``(n, w, d)`` points.

    Until there is a map, walkers can hardly move along a funnel, and so have not seen its length.
    """
    transport, visited = Transport([layer]), []
    for scale in np.resize(layer.scales, n):
        white, log_stretch = transport.forward(ensemble.states.points)
        white[:, scale] += SCALE_STEP * rng.normal(size=len(white)) * rng.lognormal(size=len(white))
        points = transport.inverse(white)
        correction = log_stretch - transport.forward(points)[1]
        ensemble.accept(rng, (yield from ensemble.evaluate(points)), correction)
        visited.append(ensemble.states.points.copy())
    return np.array(visited)


def _powers(space: Space, seen: Differences, leaves: np.ndarray) -> np.ndarray:
    """The power ``(d, d)`` of the column's scale by which the likelihood multiplies the row.

    If it depends on ``exp(s) * z`` alone, its slope along ``s`` is ``z`` times that along ``z``.
    """
    powers, n = np.zeros((space.dimension, space.dimension)), len(seen.points)
    if space.logarithmic is None:
        return powers
    others = leaves[~space.logarithmic[leaves]]
    slopes = seen.likelihood - seen.likelihood.mean(axis=0)
    products = (seen.points * seen.likelihood)[:, others]
    products -= products.mean(axis=0)
    inverse = np.linalg.pinv(products)
    for scale in np.flatnonzero(space.logarithmic):
        fitted = inverse @ slopes[:, scale]
        left = slopes[:, scale] - products @ fitted
        errors = np.linalg.norm(inverse, axis=1) * np.sqrt(left @ left / (n - len(others)))
        clear = np.abs(fitted) > np.maximum(SMALLEST_POWER, CLEAR_ERRORS * errors)
        if clear.any() and left.var() < MOST_UNEXPLAINED * slopes[:, scale].var():
            power = np.median(fitted[clear])
            rounded = np.round(2 * power) / 2
            powers[others[clear], scale] = rounded if abs(power - rounded) < ROUNDED else power
    return powers


def _lines(places: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curvature and the slope at zero of each of ``q`` concave parabolas, from ``(n, q)``."""
    offsets = places - places.mean(axis=0)
    curvatures = -(offsets * slopes).sum(axis=0) / (offsets**2).sum(axis=0)
    curvatures = np.maximum(np.nan_to_num(curvatures), 0)
    return curvatures, (slopes + curvatures * places).mean(axis=0)


def _quadratic(
    places: np.ndarray, slopes: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ``(m, m)`` curvature and ``(m,)`` slope at zero, from ``(n, m)`` forward differences."""
    centre = places.mean(axis=0)
    white, root = np.linalg.qr((places - centre) / np.sqrt(len(places)))
    curvature = np.zeros(root.shape)
    for _ in range(2):  # the first fit shows how far the curvature biases a forward difference
        unbiased = slopes + spans / 2 * np.diagonal(curvature)
        fitted = -white.T @ unbiased @ root.T / np.sqrt(len(places))
        values, vectors = np.linalg.eigh((fitted + fitted.T) / 2)
        half = np.linalg.solve(root, vectors * np.sqrt(np.maximum(values, LEAST_CURVATURE)))
        curvature = half @ half.T
    if not np.isfinite(curvature).all():
        raise np.linalg.LinAlgError("The points do not span the space.")
    return curvature, unbiased.mean(axis=0) + curvature @ centre
