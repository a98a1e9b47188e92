"""A bent member keeps its shape in checkpoints and in saved results, and the plots draw it."""

from dataclasses import dataclass

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from blackbox import assert_same
from helpers import UNCOMPILED, assert_mean, sample_directly, sample_with_step
from matplotlib.path import Path

from pymc_paim import PAIM, plot_pool
from pymc_paim._engine.kernel.batch import draw_batch
from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.warmup.state import Adaptation
from pymc_paim._proposals.maps.terms import SHIFT
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.maps.triangular import Triangular
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Bent, Ellipsoid
from pymc_paim._storage.schema import from_stored, to_stored

WIDTH = 0.3


def banana():
    """The posterior of `model`, exactly."""
    square, none = np.array([[1, SHIFT, 2, 0, 0]]), np.zeros((2, 2), bool)
    layer = Triangular(np.zeros(2), np.ones(2), none[0], False, none, square, np.array([2.0]))
    core, hull = (Ellipsoid(np.zeros(2), np.diag([1, sd]), np.inf) for sd in (WIDTH, 1.45))
    return Bent(Transport([layer]), core, hull)


@dataclass(frozen=True)
class Knowing(Adaptation):
    def _warm_up(self, warmup, space):
        shape = banana()
        pool = Pool(Mixture.of(shape), Mixture.of(shape.hull.widened(2, 3)).with_total(0.03))
        batch = yield from draw_batch(warmup.rng, pool.proposal, 100)
        warmup.record(pool, 1)
        return Outcome(pool, batch.candidates[[batch.log_weights.argmax()]], [batch], True)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") ** 2 - 1, WIDTH)
    return model


OPTIONS = {"adaptation": Knowing(), "compile_kwargs": UNCOMPILED}


@pytest.mark.parametrize("direct", [True, False])
def test_a_saved_result_gives_the_true_outline(model, direct, tmp_path):
    plt.switch_backend("agg")
    if direct:
        result = sample_directly(model, 2000, chains=1, **OPTIONS)
    else:
        result = sample_with_step(model, PAIM(model=model, **OPTIONS), draws=2000, chains=1)
    result.to_netcdf(str(tmp_path / "result.nc"))
    loaded = az.from_netcdf(str(tmp_path / "result.nc"))
    draws = np.column_stack([result.posterior[name][0] for name in "xy"])
    for pool in None, 0:
        (line,) = (a for a in plot_pool(loaded, pool=pool).lines if a.get_label() == "local, 90%")
        outline = Path(line.get_xydata()[:-1])
        assert_mean([outline.contains_points(draws)], 0.9)
        assert not outline.contains_point((0, 1))  # which the envelope does
    plt.close("all")


def test_a_checkpoint_goes_on_with_the_same_bent_pool(model, tmp_path):
    sample_directly(model, 20, checkpoint=tmp_path / "run.paim", **OPTIONS)
    resumed = sample_directly(model, 60, checkpoint=tmp_path / "run.paim", **OPTIONS)
    assert_same(resumed, sample_directly(model, 60, **OPTIONS))


def test_shapes_that_share_a_map_still_do_when_read():
    shape = banana()
    one, wider, again = from_stored(to_stored([shape, shape.widened(2), shape]))
    assert one is again and one.transport is wider.transport and one.core is not wider.core
