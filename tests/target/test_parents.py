"""What the engine is told of a model's graph."""

import numpy as np
import pymc as pm

from pymc_paim._target.target import Target


def space_of(model):
    point = model.initial_point()
    return Target(model, model.value_vars, point, {"mode": "FAST_COMPILE"}, False).space([point])


def test_parents_are_found_by_element_through_indexing():
    with pm.Model() as model:
        top = pm.Normal("top", shape=2)
        scale = pm.HalfNormal("scale")
        shifted = pm.Deterministic("shifted", 2 * top + np.arange(2))
        group = pm.Normal("group", shifted[pm.Data("which", [0, 1, 1])], scale)
        pm.Normal("table", top[:, None] + group[1], shape=(2, 2))
        pm.Normal("total", group.sum() + top.shape[0])
        share = pm.Dirichlet("share", np.ones(3))
        pm.MvNormal("pair", share[:2], np.eye(2))
    space = space_of(model)
    found = [np.flatnonzero(row).tolist() for row in space.parents]
    assert found[:6] == [[], [], [], [0, 2], [1, 2], [1, 2]]
    assert found[6:] == [[0, 4], [0, 4], [1, 4], [1, 4], [3, 4, 5], [], [], [11, 12], [11, 12]]
    assert space.variables[3].tolist() == [[6, 7], [8, 9]]
    assert not space.has_likelihood


def test_an_observed_variable_is_data_to_its_children():
    with pm.Model() as model:
        seen = pm.Normal("seen", pm.Normal("first"), observed=1.0)
        pm.Normal("second", seen)
    space = space_of(model)
    assert space.has_likelihood
    assert not space.parents.any()
