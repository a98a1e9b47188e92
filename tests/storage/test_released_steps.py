"""What released versions of the step method saved still opens.

If a test fails, convert the old data on reading, as docs/checkpoint-format.md says. Never replace
the files.
"""

import copy
import hashlib
import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from helpers import ERRORS, assert_moments, quadrature
from old_steps import (
    DRAWS,
    FOLDER,
    NOISE,
    PRIOR_SD,
    STATES,
    TUNE,
    log_posterior,
    make_model,
    make_step,
    read,
    walk,
)
from scipy import integrate

import pymc_paim

RELEASES = ["0_1", "0_2"]
MEAN, SD = quadrature(log_posterior, -5, 5)


@pytest.fixture(scope="module")
def steps():
    """For the whole model, and for a part of it."""
    return [make_step(make_model(), beside_others) for beside_others in (False, True)]


def saved_by(release, name):
    return pickle.loads(read(FOLDER / f"step_{release}_state_{name}.pickle.xz"))


def test_the_files_are_those_that_the_releases_wrote():
    content = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("step_0_[12]_*")))
    assert hashlib.sha256(content).hexdigest()[:16] == "61904f8173c59a10"


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", STATES)
def test_a_chain_goes_on_from_a_released_state(steps, release, name):
    saved, (made, beside_others) = saved_by(release, name), STATES[name]
    step, first_kept = steps[beside_others], max(0, TUNE - made)
    step.sampling_state = saved["state"]
    step.sampling_state = step.sampling_state  # it can be saved again, in the present form
    points, stats = zip(*walk(step, saved["point"], made, TUNE + DRAWS), strict=True)
    values = np.array([point["x"] for point in points])
    assert_moments(values[None, first_kept:], MEAN, SD, least_ess=100)
    assert all(list(row) == list(step.stats_dtypes_shapes) for row in stats)
    assert all(row["whole_model"] != beside_others for row in stats)
    if name == "tuned":  # these were made ahead
        np.testing.assert_array_equal(values[:10], saved["following"])


@pytest.mark.parametrize("release", RELEASES)
def test_a_chain_keeps_its_point_and_its_pool(release):
    """New candidates are all far lower than the saved points, so the chain stays at the last."""
    with make_model() as model:
        pm.Potential("lowered", -1e6 + 0 * model["x"])
    step = make_step(model, beside_others=False)
    for name in "burning", "tuned":
        saved, made = saved_by(release, name), STATES[name][0]
        step.sampling_state = saved["state"]
        points, stats = zip(*walk(step, saved["point"], made, TUNE + DRAWS), strict=True)
        progress = saved["state"]._progress
        assert points[-1]["x"] == progress.get("output", progress)["points"]["x"][-1]
        assert stats[-1]["active_members"] == stats[0]["active_members"]
        # A new warm-up would about double the calls.
        assert stats[-1]["logp_calls"] < 1.5 * stats[0]["logp_calls"]


def test_values_of_a_request_that_is_not_made_again_are_dropped(steps):
    """Another machine or release asks for other points than those that the saved values are of."""
    step, start = steps[False], make_model().initial_point()
    step.setup_chain(np.random.default_rng(1), TUNE, 10)
    walk(step, start, 0, 1)
    lacking = step.sampling_state
    assert lacking._progress["standing"]["partial"]
    foreign = copy.deepcopy(lacking)
    lacking._progress["standing"]["partial"].clear()
    foreign._progress["standing"]["partial"][0]["points"] += 1
    paths = []
    for state in lacking, foreign:
        step.sampling_state = state
        paths.append(walk(step, start, 1, 3))
    np.testing.assert_equal(*paths)


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_result_is_diagnosed_weighed_and_drawn(release, tmp_path):
    path = tmp_path / "result.nc"
    path.write_bytes(read(FOLDER / f"step_{release}_result.nc.xz"))
    result = az.from_netcdf(str(path))
    assert pymc_paim.diagnose(result).ok
    mass = integrate.quad(lambda x: np.exp(log_posterior(x)), -5, 5, points=[-2, 2])[0]
    estimate, error = pymc_paim.log_evidence(result)
    assert abs(estimate - np.log(mass / (2 * np.pi * PRIOR_SD * NOISE))) < ERRORS * error
    if release != "0_1":  # which kept no record of the pools
        plt.switch_backend("agg")
        assert pymc_paim.plot_pool(result).lines
        pymc_paim.plot_warmup(result)
        plt.close("all")
