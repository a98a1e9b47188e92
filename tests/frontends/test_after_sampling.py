"""No fault in what follows the sampling costs a run its draws."""

import sys

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from blackbox import make_model, run
from helpers import UNCOMPILED, sample_with_step

from pymc_paim import PAIM, PAIMWarning, _sampling, blackbox, diagnose
from pymc_paim._compat import get_group
from pymc_paim._frontends import direct, driver, posterior, results, step
from pymc_paim._wording import count_of


@pytest.fixture(scope="module")
def expected():
    return run().posterior["x"]


def fail(*given, **named):
    raise MemoryError("no room")


def test_deterministics_of_every_type_are_exact_and_can_be_judged():
    with make_model() as model:
        x = model["x"]
        pm.Deterministic("phasor", pt.exp(1j * x))
        pm.Deterministic("single", (1j * x[0]).astype("complex64"))
        pm.Deterministic("long", (x > 0).astype("int64") - (2**62 + 3))
        pm.Deterministic("unsigned", (x > 0).astype("uint64") + np.uint64(2**63 + 1))
        pm.Deterministic("flag", x > 0)
        pm.Deterministic("empty", x[:0])
    result = run(model=model, target_ess=400, max_calls=8000)
    draws, x = result.posterior, result.posterior["x"].values
    np.testing.assert_allclose(draws["phasor"], np.exp(1j * x))
    np.testing.assert_array_equal(draws["single"], (1j * x[..., 0]).astype("complex64"))
    np.testing.assert_array_equal(draws["long"], (x > 0) - np.int64(2**62 + 3))
    np.testing.assert_array_equal(draws["unsigned"], (x > 0) + np.uint64(2**63 + 1))
    np.testing.assert_array_equal(draws["flag"], x > 0)
    assert diagnose(result).ok


def test_variables_that_cannot_be_stored_as_they_are(expected):
    with make_model() as model:
        x = model["x"]
        model.add_coords({"pair": ["a", "b"], "triple": [1, 2, 3]})
        pm.Deterministic("right", 2 * x, dims="pair")
        pm.Deterministic("wrong", 3 * x, dims="triple")
        pm.Deterministic("draw", 4 * x[0])
        pm.Deterministic("chain", 5 * x[0])
        pm.Deterministic("chain_", 6 * x[0])
        pm.Deterministic("thin", pytensor.sparse.csr_from_dense(pt.diag(x)))
    with pytest.warns(PAIMWarning) as caught:
        draws = run(model=model).posterior
    text = " ".join(str(one.message) for one in caught)
    assert all(words in text for words in ["wrong is stored without", "draw_", "thin is left out"])
    assert list(draws["pair"].values) == ["a", "b"]
    for name, factor in ("x", 1), ("right", 2), ("wrong", 3):
        np.testing.assert_array_equal(draws[name], factor * expected)
    for name, factor in ("draw_", 4), ("chain__", 5), ("chain_", 6):
        np.testing.assert_array_equal(draws[name], factor * expected[..., 0])


def test_a_deterministic_that_calls_exit_loses_no_draws(expected):
    with make_model() as model:
        pm.Deterministic("report", blackbox(lambda x: sys.exit("no licence"))(model["x"]))
    with pytest.warns(PAIMWarning, match="deterministics are left out.*no licence"):
        np.testing.assert_array_equal(run(model=model).posterior["x"], expected)


def test_a_check_that_fails_costs_the_step_no_draws(monkeypatch, caplog):
    monkeypatch.setattr(step, "new_problems", fail)
    model = make_model()
    method = PAIM(model=model, max_calls=2000, compile_kwargs=UNCOMPILED)
    result = sample_with_step(model, method, draws=20, chains=1, compile_kwargs=UNCOMPILED)
    assert result.posterior.sizes["draw"] == 20
    assert "could not be checked" in caplog.text and "no room" in caplog.text


def test_one_draw_is_named_in_the_singular():
    assert [count_of(n, "draw") for n in (0, 1, 2000)] == ["0 draws", "1 draw", "2,000 draws"]


@pytest.mark.parametrize(
    ("owner", "name", "said"),
    [
        (results, "pool_group", "no pool group"),
        (results, "statistics", "no sample_stats group"),
        (results, "find_constants", "no constant_data group"),
        (results, "coords_and_dims_for_inferencedata", "without its dims"),
        (posterior.Posterior, "__call__", "deterministics are left out"),
        (driver.Driver, "close", "not be shown or saved"),
        (direct, "_smallest_ess", "could not be judged"),
        (_sampling, "diagnose", "not been checked"),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_paim.PAIMWarning")
def test_a_part_that_fails_is_named_and_the_draws_are_kept(
    monkeypatch, expected, owner, name, said
):
    options = {"target_ess": 1} if owner is direct else {}
    monkeypatch.setattr(owner, name, fail)
    with pytest.warns(PAIMWarning, match=f"{said}.*no room"):
        result = run(compute_convergence_checks=True, **options)
    np.testing.assert_array_equal(get_group(result, "posterior")["x"], expected)
