"""Deterministics that need a solver's output cost no second solve."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import UNCOMPILED, sample_directly
from pytensor.compile.ops import wrap_py

from pymc_paim import blackbox
from pymc_paim._target import outputs

TIMES = np.linspace(0, 1, 4)
SHORT = {"max_calls": 3000, "transitions": 2, "compile_kwargs": UNCOMPILED}


def decay(kind, solves):
    """A model, whose solver adds the number of points that it is given to ``solves``."""

    def solve(rate):
        solves.append(rate.size)
        return np.exp(-rate[..., None] * TIMES)

    @wrap_py([pt.dscalar], [pt.dvector, pt.lvector])
    def with_extra(rate):
        return solve(rate), np.arange(1 + (rate > 0.5))

    with pm.Model() as model:
        rate = pm.Gamma("rate", 4, 2) / 2 - 0.25
        if kind == "op":
            path, extra = with_extra(rate)
            pm.Deterministic("steps", extra.sum())
        else:
            path = blackbox(solve, 4, kind == "vectorized")(rate)
        pm.Normal("y", pm.Deterministic("path", path), 0.3, observed=np.exp(-TIMES / 2))
        pm.Deterministic("end", path[-1] + rate)
    return model


def assert_follows_rate(posterior):
    rate = posterior["rate"].values / 2 - 0.25
    np.testing.assert_allclose(posterior["path"], np.exp(-rate[..., None] * TIMES), 1e-12)
    np.testing.assert_allclose(posterior["end"], np.exp(-rate) + rate, 1e-12)
    if "steps" in posterior:
        np.testing.assert_array_equal(posterior["steps"], rate > 0.5)


@pytest.mark.parametrize("kind", ["plain", "vectorized", "op"])
def test_no_second_solve_and_no_other_draws(kind):
    with_them, without = [], []
    result = sample_directly(decay(kind, with_them), 200, **SHORT)
    bare = sample_directly(decay(kind, without), 200, var_names=["rate"], **SHORT)
    assert_follows_rate(result.posterior)
    np.testing.assert_array_equal(result.posterior["rate"], bare.posterior["rate"])
    assert sum(with_them) == sum(without)


def test_outputs_come_back_from_workers(tmp_path):
    def note(count):
        with open(tmp_path / "solves", "a") as file:
            file.write("." * count)

    result = sample_directly(decay("op", SimpleNamespace(append=note)), 200, cores=2, **SHORT)
    assert_follows_rate(result.posterior)
    extra = (tmp_path / "solves").stat().st_size - result.sample_stats["logp_calls"][:, -1].sum()
    assert extra < len(np.unique(result.posterior["rate"])) / 4  # a few points are checked twice


def test_a_run_longer_than_the_memory_of_outputs(monkeypatch):
    monkeypatch.setattr(outputs, "MOST_ROWS", 64)
    solves = []
    result = sample_directly(decay("plain", solves), 300, **SHORT)
    assert_follows_rate(result.posterior)
    # Each chain may start at a point that has been forgotten.
    assert sum(solves) <= result.sample_stats["logp_calls"][:, -1].sum() + 2 + 10


def test_a_resumed_run(tmp_path):
    solves, path = [], tmp_path / "run.paim"
    first = sample_directly(decay("op", []), 100, checkpoint=path, **SHORT)
    result = sample_directly(decay("op", solves), 200, checkpoint=path, **SHORT)
    assert_follows_rate(result.posterior)
    calls = [int(run.sample_stats["logp_calls"][:, -1].sum()) for run in (first, result)]
    assert (
        sum(solves) <= calls[1] - calls[0] + 20
    )  # the checkpoint's probes, and the chains' points
