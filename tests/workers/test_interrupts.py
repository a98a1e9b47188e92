"""Ctrl-C at the worst moments."""

import contextlib
import gc
import signal

import numba
import numpy as np
import pytest
from blackbox import BlackBox, assert_same, calls_of, make_model, run
from helpers import UNCOMPILED, sample_with_step
from numba.core import serialize

from pymc_paim import PAIM, PAIMWarning
from pymc_paim._frontends import driver, results
from pymc_paim._workers import interrupts

make_arrays = numba.njit(lambda: (np.zeros(1), np.zeros(2)))


def press():
    signal.raise_signal(signal.SIGINT)


def in_compiled_code():
    """Where a press during compiled code is noticed: in the helper that builds its result."""

    class Memo(dict):
        def __getitem__(self, key):
            press()
            return super().__getitem__(key)

    make_arrays()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(serialize, "_unpickled_memo", Memo(serialize._unpickled_memo))
        make_arrays()


def swallowed():
    with contextlib.suppress(KeyboardInterrupt):
        press()


def turned_into_an_error():
    try:
        press()
    except KeyboardInterrupt:
        raise RuntimeError("the solver failed") from None


MOMENTS = pytest.mark.parametrize("moment", [in_compiled_code, swallowed, turned_into_an_error])


def pressing(moment, at):
    op = BlackBox(at=at)
    op.misbehave = moment
    return op


@pytest.fixture(scope="module")
def whole():
    return run()


@MOMENTS
@pytest.mark.parametrize("on_error", ["raise", "reject"])
def test_sample_returns_the_draws_so_far_or_raises(monkeypatch, whole, moment, on_error):
    monkeypatch.setattr(driver, "BLOCK_CALLS", 40)
    with pytest.warns(PAIMWarning, match="interrupted after"):
        part = run(pressing(moment, calls_of(whole) - 300), on_error=on_error)
    assert 0 < part.posterior.sizes["draw"] < 200
    assert_same(part, whole, draws=part.posterior.sizes["draw"])
    with pytest.raises(KeyboardInterrupt):
        run(pressing(moment, 100), on_error=on_error)


@MOMENTS
def test_the_step_keeps_the_draws_so_far(moment):
    model = make_model(pressing(moment, 2500))
    step = PAIM(model=model, max_calls=4000, transitions=2, compile_kwargs=UNCOMPILED)
    result = sample_with_step(model, step, chains=1, draws=1500)
    assert 0 < result.posterior.sizes["draw"] < 1500


def test_pymcs_own_compiled_code_is_covered_for_as_long_as_it_samples(monkeypatch):
    gc.collect()
    monkeypatch.setattr(interrupts, "_state", interrupts.State())  # other tests' steps may live on

    def callback(trace, draw):
        if draw.draw_idx == 69:
            in_compiled_code()

    model = make_model()
    step = PAIM(model=model, max_calls=2000, compile_kwargs=UNCOMPILED)
    result = sample_with_step(model, step, chains=1, draws=100, callback=callback)
    assert result.posterior.sizes["draw"] == 20
    gc.collect()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_press_after_the_sampling_loses_nothing(monkeypatch, whole):
    pool_group = results.pool_group
    monkeypatch.setattr(results, "pool_group", lambda *given: press() or pool_group(*given))
    assert_same(run(), whole)


def test_a_users_own_handler_is_left_alone(whole):
    presses = []
    before = signal.signal(signal.SIGINT, lambda *given: presses.append(given))
    try:
        assert_same(run(pressing(press, 100)), whole)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(presses) == 1
