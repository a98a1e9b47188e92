"""What a blackbox is given or returns keeps its meaning, or the loss is named."""

import pickle
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
import xarray as xr
from helpers import UNCOMPILED
from test_blackbox import POINTS, both_kinds, target_of

from pymc_paim import PAIMWarning, blackbox

READINGS = np.ma.masked_equal([1.0, -9.0, 2.0], -9.0)
SERIES = pd.Series([1.0, 2.0], ["a", "b"])


class Quantity(np.ndarray):
    """Has a unit in the way of astropy's."""

    def __new__(cls, value, unit):
        made = np.asarray(value, float).view(cls)
        made.unit = unit
        return made

    def to(self, unit):
        return np.asarray(self) * {"km / m": 1000}[self.unit]


class Metres(float):
    units = "metre"


@both_kinds
@pytest.mark.parametrize("data", [READINGS, [READINGS], [1.0, np.ma.masked, 2.0]])
def test_an_argument_keeps_its_mask(data, vectorized):
    def total(x, data):
        data *= 2  # which must not reach the next call
        return x[..., 0] * data.reshape(*x.shape[:-1], -1).sum(axis=-1)

    box = blackbox(total, vectorized=vectorized)
    density = pickle.loads(pickle.dumps(target_of(lambda x: box(x, data)).density))
    np.testing.assert_allclose(density(POINTS, np.empty(0)).log_likelihood, 6 * POINTS[:, 0])
    assert box([1.0], data).eval(**UNCOMPILED) == 6


def test_calls_that_differ_only_in_their_masks_are_not_merged():
    box, other = blackbox(lambda x, data: x[0] * data.sum()), np.ma.masked_equal(READINGS.data, 1)
    values = target_of(lambda x: box(x, READINGS) + box(x, other)).evaluate(POINTS)
    np.testing.assert_allclose(values.log_likelihood, (3 - 7) * POINTS[:, 0])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_matrix_stays_a_matrix_and_a_complex_number_complex():
    box = blackbox(lambda m, z: (m * m)[0, 0] + z.imag)
    assert box(np.matrix([[1.0, 2], [3, 4]]), 2j).eval(**UNCOMPILED) == 9


@pytest.mark.parametrize(
    ("argument", "named"),
    [
        (Quantity([1, 2], "km"), "unit km"),
        ([[Metres(1)]], "unit metre"),
        ([pt.dscalar(), Metres(1)], "unit metre"),
        ([pt.dvector(), READINGS], "MaskedArray"),
        (scipy.sparse.eye_array(2), "sparse"),
        (pytensor.sparse.csr_matrix("design"), "a sparse variable"),
        (np.array(["2020-01-01"], "M8[D]"), "dates"),
        (pd.Series(pd.to_timedelta([1], "s")), "durations"),
        (np.zeros(2, [("a", float)]), "named fields"),
        ({"a": READINGS}, "dict"),
        ([SERIES, SERIES[::-1]], "labels in different orders"),
    ],
)
def test_an_argument_is_refused_by_name(argument, named):
    with pytest.raises(TypeError, match=named):
        blackbox(np.sum)(argument)


def test_a_keyword_that_pytensor_would_swallow_is_refused():
    with pytest.raises(TypeError, match="keyword name"):
        blackbox(lambda x, name="first": x)(1.0, name="second")
    assert blackbox(abs)(1.0, name="size").name == "size"


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (Quantity([1, 2], "km / m"), [1000, 2000]),
        ([Quantity(1, "km / m"), 2], [1000, 2]),
        (READINGS[:2], [1, np.nan]),
        (dask.array.from_array(READINGS[:2]), [1, np.nan]),
        ([[1, 2], READINGS[:2]], [[1, 2], [1, np.nan]]),
        (pd.Series([1, 2]), [1, 2]),
        (xr.DataArray(3.0), 3),
    ],
)
def test_a_result_keeps_its_meaning(result, expected):
    with warnings.catch_warnings(action="error", category=PAIMWarning):
        value = blackbox(lambda x: result, np.shape(expected))(0.0).eval(**UNCOMPILED)
    np.testing.assert_array_equal(value, expected)


@pytest.mark.parametrize(
    ("result", "named"),
    [
        (Quantity(1, "km"), "unit km"),
        (Metres(1), "unit metre"),
        ([Metres(1)], "unit metre"),
        (np.timedelta64(1, "s"), "durations"),
        (scipy.sparse.eye_array(2), "sparse"),
    ],
)
def test_a_result_is_refused_by_name_and_never_rejected(result, named):
    with pytest.raises(ValueError, match=named):
        target_of(blackbox(lambda x: result), reject=True).evaluate(POINTS)


@pytest.mark.parametrize("labelled", [SERIES, SERIES.to_frame(), xr.DataArray(SERIES)])
def test_labels_that_are_dropped_are_named(labelled):
    with pytest.warns(PAIMWarning, match=f"is given a {type(labelled).__name__}.*labels"):
        assert blackbox(np.sum)(labelled).eval(**UNCOMPILED) == 3
    with pytest.warns(PAIMWarning, match=f"returns a {type(labelled).__name__}.*labels"):
        assert blackbox(lambda x: labelled, labelled.shape)(0.0).sum().eval(**UNCOMPILED) == 3


@pytest.mark.parametrize(
    "argument",
    [
        pd.Series([1.0, 2.0]),  # whose variance, say, is not that of an array
        pd.Index([1.0, 2.0]),
        pd.array([1.0, 2.0], dtype="Float64"),
        np.poly1d([1.0, 2.0]),
        xr.DataArray(3.0, attrs={"units": "km"}),
    ],
)
def test_an_argument_with_arithmetic_of_its_own_is_named(argument):
    with pytest.warns(PAIMWarning, match=f"is given a {type(argument).__name__}"):
        assert blackbox(np.sum)(argument).eval(**UNCOMPILED) == 3


@pytest.mark.parametrize("argument", [range(3), np.float32(3), dask.array.arange(3), [1, 2.0]])
def test_plain_numbers_bring_no_warning(argument):
    with warnings.catch_warnings(action="error", category=PAIMWarning):
        assert blackbox(np.sum)(argument).eval(**UNCOMPILED) == 3


def test_a_unit_among_the_attributes_of_a_result_is_named():
    with pytest.warns(PAIMWarning, match="returns a DataArray.*units"):
        blackbox(lambda x: xr.DataArray(3.0, attrs={"units": "km"}))(0.0).eval(**UNCOMPILED)


@both_kinds
def test_a_subclass_keeps_its_attributes_on_the_way_in_and_is_named_on_the_way_out(vectorized):
    class Scaled(np.ndarray):
        scale = 1

    data = np.array(2.0).view(Scaled)
    data.scale = 10
    box = blackbox(lambda x, y: x[..., 0] * np.asarray(y) * y.scale, vectorized=vectorized)
    density = pickle.loads(pickle.dumps(target_of(lambda x: box(x, data)).density))
    np.testing.assert_allclose(density(POINTS, np.empty(0)).log_likelihood, 20 * POINTS[:, 0])
    with pytest.warns(PAIMWarning, match="returns a Scaled"):
        blackbox(lambda x: data)(0.0).eval(**UNCOMPILED)
