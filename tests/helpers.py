"""Sampling shortcuts, and comparisons with known answers in Monte Carlo standard errors."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import seed_shift
from pytensor.graph import Op

import pymc_paim

# An interpreter that a test starts does not read conftest.py.
seed_shift.follow_environment()

# A right sampler passes one comparison at this many standard errors all but once in 100,000 times.
ERRORS = 4.5
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
UNCOMPILED = {"mode": "FAST_COMPILE"}


class PythonDensity(Op):
    """Applies ``function`` to a vector, and keeps what it was called with in ``seen``.

    A test can replace the function, so that one compiled model serves for many densities.
    """

    def __init__(self, function):
        self.itypes, self.otypes = [pt.dvector], [pt.dscalar]
        self.function, self.seen = function, []

    def perform(self, node, inputs, outputs):
        self.seen.append(inputs[0].copy())
        outputs[0][0] = np.asarray(self.function(inputs[0]), float)


def sample_with_step(model, step=None, **options):
    """``pm.sample`` with PAIM: two seeded chains on one core unless told otherwise."""
    with model:
        options = {"chains": 2, "tune": 50, "random_seed": 1, **QUIET, **options}
        return pm.sample(step=step or pymc_paim.PAIM(), **options)


def sample_directly(model, draws=1000, **options):
    """``pymc_paim.sample``: two seeded chains on one core unless told otherwise."""
    return pymc_paim.sample(
        draws, model=model, **{"chains": 2, "random_seed": 1, **QUIET, **options}
    )


def assert_mean(values, expected, least_ess=200):
    """Check the mean of ``(chains, draws, ...)`` values.

    The ESS must be large too, or a stuck chain would pass on its wide standard error.
    """
    values = np.asarray(values, float)
    expected = np.broadcast_to(expected, values.shape[2:])
    for index in np.ndindex(values.shape[2:]):
        column = values[(..., *index)]
        ess = float(az.ess(column, method="mean"))
        assert ess >= least_ess, f"ESS {ess:.0f} at {index}"
        errors = (column.mean() - expected[index]) / (column.std() / np.sqrt(ess))
        assert abs(errors) < ERRORS, (
            f"mean {column.mean():.5g} is {errors:.1f} errors from {expected[index]:.5g} at {index}"
        )


def assert_moments(values, mean, sd, least_ess=200):
    """Check the mean and the variance of ``(chains, draws, ...)`` values."""
    values = np.asarray(values, float)
    assert_mean(values, mean, least_ess)
    assert_mean(((values - mean) / sd) ** 2, 1.0, least_ess)


def quadrature(log_density, low, high):
    """The mean and standard deviation of an unnormalised density on an interval."""
    edges = np.linspace(low, high, 20_001)
    grid = (edges[1:] + edges[:-1]) / 2
    heights = log_density(grid)
    weights = np.exp(heights - heights.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5
