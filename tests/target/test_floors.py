"""Finite numbers that stand for "impossible"."""

import numpy as np
import pymc as pm
import pytest
from helpers import UNCOMPILED

from pymc_paim import blackbox
from pymc_paim._engine.space import TargetError
from pymc_paim._engine.tasks import COMPUTED, SKIPPED
from pymc_paim._target.floors import without_floors
from pymc_paim._target.target import Target


def test_floors_are_told_from_honest_values():
    floors = [-1e300, -1e30, -1e20 - 37.2, -9.99e99, -0.5 * 1e100, sum([-1e30] * 137), -1e16]
    floors += [np.nan_to_num(-np.inf), np.nan_to_num(np.float32(-np.inf)), np.float32(-1e30)]
    assert (without_floors(np.array(floors, float)) == -np.inf).all()
    honest = np.append(-np.exp(np.linspace(1, 680, 1000)), [-1e10, 0, 1e20, np.nan, -np.inf])
    np.testing.assert_array_equal(without_floors(honest), honest)


@pytest.mark.parametrize(("slope", "is_floor"), [(0.0, True), (1.0, False)])
def test_a_floor_under_other_terms_is_told_from_a_constant_added_to_them(slope, is_floor):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("fit", blackbox(lambda x: -1e10 + slope * x)(x))
        pm.Potential("constant", pm.math.constant(-1e9))
        pm.Normal("y", x, observed=1.0)
    point = {"x": np.array(0.5)}
    space = Target(model, model.value_vars, point, UNCOMPILED, False).space([point])
    assert space.has_level_term(np.array([[0.0], [2.0]]), -5e8) == is_floor


def test_a_floor_in_a_prior_saves_the_call_and_a_ceiling_is_an_error():
    with pm.Model() as model:
        x = pm.CustomDist("x", logp=lambda x: pm.math.switch(x < 0, -1e30, -x))
        pm.Potential("fit", blackbox(lambda x: [0, -1e300, np.nan_to_num(np.inf)][int(x)])(x))
    target = Target(model, model.value_vars, {"x": np.array(0.5)}, UNCOMPILED, False)
    result = target.evaluate(np.array([[-1.0], [0.5], [1.5]]))
    assert result.log_density.tolist() == [-np.inf, -0.5, -np.inf]
    assert result.status.tolist() == [SKIPPED, COMPUTED, COMPUTED]
    with pytest.raises(TargetError, match=r"\+inf at x=2.5"):
        target.evaluate(np.array([[2.5]]))
