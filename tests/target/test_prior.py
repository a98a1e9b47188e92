"""The draws that start a warm-up."""

import subprocess
import sys

import numpy as np
import pymc as pm
from helpers import ERRORS

from pymc_paim._target.layout import Layout
from pymc_paim._target.prior import find_prior


def test_a_hierarchy_is_drawn_for_all_rows_at_once():
    group, rows = np.array([0, 1, 1]), 100_000
    with pm.Model() as model:
        centre = pm.Flat("centre")
        scale = pm.LogNormal("scale", shape=2)
        pm.Normal("x", centre, scale[group])
    point = model.initial_point()
    layout, others = Layout(model.value_vars, point), Layout([], point)
    prior = find_prior(model, layout, others, layout.flatten(point), np.empty(0))
    # If vectorising broke, the draws would still be right, only far slower.
    assert prior._vectorised

    points = np.zeros((rows, 6))
    points[:, 0] = np.arange(rows)
    draws = prior.draw(np.random.default_rng(1), points, np.empty(0))
    centres, logs, x = np.split(draws, [1, 3], axis=1)
    np.testing.assert_array_equal(centres, points[:, :1])
    normal = np.hstack([logs, (x - centres) / np.exp(logs[:, group])])
    errors = normal.T @ normal / rows - np.eye(5)
    assert (np.abs(normal.mean(axis=0)) < ERRORS / np.sqrt(rows)).all()
    assert (np.abs(errors) < ERRORS * np.sqrt((1 + np.eye(5)) / rows)).all()


def test_named_dimensions_can_be_imported_after_a_run():
    script = """
import numpy as np, pymc as pm
from pymc_paim._target.target import Target
with pm.Model() as model:
    pm.Normal("y", pm.Normal("x"), 1, observed=1.0)
target = Target(model, model.value_vars, model.initial_point(), {}, False, gradients=True)
assert np.isfinite(target.prior_quantiles()).all()
import pymc.dims
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
