"""Calls that crash their process or never return."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numba.core.entrypoints
import numpy as np
import psutil
import pymc as pm
import pytest
from blackbox import BlackBox, assert_same, make_model, noted, run
from helpers import UNCOMPILED, assert_moments, sample_directly, sample_with_step
from solvers import (
    EDGE,
    LIMIT,
    POINTS,
    assert_cut_off,
    cut_off,
    healthy,
    is_alive,
    quietly,
    segfault,
    solving,
    spin,
    workers_for,
)

from pymc_paim import PAIM, PAIMWarning, blackbox
from pymc_paim._engine.tasks import COMPUTED, CRASHED, TIMED_OUT
from pymc_paim._storage.fingerprint import probe
from pymc_paim._workers import failures, guard, processes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and sends signals")
DEATHS = {
    "SIGSEGV": segfault,
    "SIGABRT": lambda: quietly() or os.abort(),
    "exit code 0": lambda: ctypes.CDLL(None).exit(0),  # a Fortran STOP
    "exit code 3": lambda: os._exit(3),
    "exit code 4": lambda: sys.exit(4),
}


@pytest.fixture(autouse=True)
def fork(monkeypatch):
    """Earlier tests may have started JAX. These calls need none, and would take seconds each."""
    monkeypatch.delitem(sys.modules, "jax", raising=False)


@pytest.mark.parametrize("how", DEATHS)
def test_a_crash_names_its_point(how):
    with (
        workers_for(solving(cut_off(DEATHS[how])), cores=2) as workers,
        pytest.raises(RuntimeError, match=rf"died \({how}\).* at x=\[3\.5\].*on_error"),
    ):
        workers.evaluate(POINTS[:6])


def test_an_interrupt_in_a_worker_is_no_crash():
    with pytest.raises(KeyboardInterrupt):
        run(BlackBox(trouble=KeyboardInterrupt(), at=20), cores=2, on_error="reject")


def test_a_hang_that_holds_the_gil_names_its_point():
    with workers_for(solving(cut_off(spin)), timeout=LIMIT) as workers:
        with pytest.raises(TimeoutError, match=r"x=\[3\.5\] ran past timeout=0\.5"):
            workers.evaluate(POINTS)
        assert (workers.evaluate(POINTS[:3]).status == COMPUTED).all()


@pytest.mark.parametrize(("trouble", "status"), [(segfault, CRASHED), (spin, TIMED_OUT)])
def test_only_the_lost_calls_are_rejected_and_none_is_made_twice(tmp_path, trouble, status):
    op = BlackBox(folder=tmp_path)

    def function(x):
        value = cut_off(trouble)(x)
        op.note("returned")
        return value

    with workers_for(solving(function), timeout=LIMIT, reject=True) as workers:
        assert_cut_off(workers.evaluate(POINTS), status)
    assert len(noted(tmp_path, "returned")) == 6


@pytest.mark.parametrize(("trouble", "status"), [(segfault, CRASHED), (spin, TIMED_OUT)])
def test_a_batch_arrives_whole_and_is_cut_only_to_find_a_lost_point(tmp_path, trouble, status):
    def function(x):
        with open(tmp_path / "sizes", "a") as file:
            file.write(f"{len(x)}\n")
        return trouble() if x.max() > EDGE else healthy(x.T)

    with pm.Model() as model:
        pm.Potential("fit", blackbox(function, vectorized=True)(pm.Normal("x", shape=1)))
    points = np.linspace(-2, 2, 200)[:, None]
    with workers_for(model, timeout=LIMIT, reject=True) as workers:
        workers.evaluate(points)
        assert noted(tmp_path, "sizes") == [200]
        points[77] = 3.5
        assert_cut_off(workers.evaluate(points), status)
    assert len(noted(tmp_path, "sizes")) < 40


def test_a_fresh_process_is_replaced_too(monkeypatch):
    monkeypatch.setattr(processes, "SYSTEM_FORKS", False)
    with workers_for(solving(cut_off(spin)), timeout=LIMIT, reject=True) as workers:
        assert_cut_off(workers.evaluate(POINTS[:5]), TIMED_OUT)


def test_the_limit_is_for_a_call_and_not_for_a_chunk():
    with workers_for(solving(lambda x: time.sleep(0.01) or 0.0), timeout=LIMIT) as workers:
        assert (workers.evaluate(np.zeros((100, 1))).status == COMPUTED).all()


def test_setting_up_and_compiling_do_not_count():
    class Slow(numba.core.event.Listener):
        def on_start(self, event):
            time.sleep(2 * LIMIT)

        def on_end(self, event):
            pass

    numba.core.entrypoints.init_all()
    tables, compiled = [], numba.njit(lambda x: -x)

    def function(x):
        if not tables:
            tables.append(time.sleep(2 * LIMIT))
        with numba.core.event.install_listener("numba:compile", Slow()):
            return compiled(1.0) if x[0] > EDGE else 0.0

    with workers_for(solving(function), timeout=LIMIT) as workers:
        assert workers.evaluate(POINTS).log_likelihood.sum() == -2


def test_a_slow_point_is_not_let_off_for_coming_first():
    model = solving(cut_off(lambda: time.sleep(2 * LIMIT) or 0.0))
    with workers_for(model, timeout=LIMIT, reject=True) as workers:
        assert_cut_off(workers.evaluate(POINTS[3:5]), TIMED_OUT)


@pytest.mark.parametrize(("trouble", "own_session"), [(spin, True), (segfault, False)])
def test_a_solvers_programs_end_with_its_call(tmp_path, trouble, own_session):
    def start():
        program = subprocess.Popen(["sleep", "600"], start_new_session=own_session)
        (tmp_path / "program").write_text(str(program.pid))
        trouble()

    with workers_for(solving(cut_off(start)), timeout=LIMIT, reject=True) as workers:
        workers.evaluate(POINTS[:5])
        [program] = noted(tmp_path, "program")
        for _ in range(600):
            if not (psutil.pid_exists(program) and is_alive(psutil.Process(program))):
                return
            time.sleep(0.1)
    pytest.fail("the program outlived its call")


def test_a_run_in_which_no_call_returns_gives_up(monkeypatch):
    monkeypatch.setattr(failures, "MOST_LOSSES_AT_FIRST", 5)
    monkeypatch.setattr(guard, "SECONDS_TO_SET_UP", 0.01)
    with pytest.raises(RuntimeError, match=r"No likelihood call has returned.*longer timeout"):
        run(BlackBox(seconds=600), timeout=0.01, on_error="reject")


def test_a_death_that_is_no_fault_of_the_point_changes_no_draw():
    assert_same(run(BlackBox(trouble="die", at=700), cores=2, on_error="reject"), run())


def test_a_slot_that_is_killed_is_replaced():
    with workers_for(solving(healthy), cores=2) as workers:
        expected = workers.evaluate(POINTS)
        os.kill(next(iter(workers._backend.executor._processes)), signal.SIGKILL)
        np.testing.assert_equal(vars(workers.evaluate(POINTS)), vars(expected))


def test_a_run_stopped_by_a_crash_resumes_and_reports_its_rejections(tmp_path):
    # About one call in 250 falls in this band, so even the shortest run below meets it.
    model = solving(lambda x: segfault() if 1.5 < x[0] < 1.52 else healthy(x))
    options = {"cores": 2, "compile_kwargs": UNCOMPILED, "transitions": 2, "max_calls": 6000}
    report = r"crashed its process at \d+ of .* x=\[1\.5"
    with pytest.warns(PAIMWarning, match=report):
        expected = sample_directly(model, 300, on_error="reject", **options)
    with pytest.raises(RuntimeError, match="died"):
        sample_directly(model, 300, checkpoint=tmp_path / "run", **options)
    for draws in 100, 300:
        with pytest.warns(PAIMWarning, match=report) as caught:
            result = sample_directly(
                model, draws, checkpoint=tmp_path / "run", on_error="reject", **options
            )
    assert_same(result, expected)
    crashes = int(result.sample_stats["failed_calls"][:, -1].sum())
    assert any(f"crashed its process at {crashes} of" in str(one.message) for one in caught)


def test_a_saved_point_that_times_out_is_not_taken_for_a_changed_model():
    with workers_for(solving(healthy)) as workers:
        saved = workers.evaluate(POINTS[:5])
    with workers_for(solving(cut_off(spin)), timeout=LIMIT, reject=True) as workers:
        assert probe(saved, workers.target, workers.evaluate) is None
        assert "past the timeout" in probe(saved[[3]], workers.target, workers.evaluate)


@pytest.mark.parametrize("cores", [1, 2])
def test_the_step_survives_crashes_and_hangs(caplog, tmp_path, cores):
    def trouble():
        try:
            (tmp_path / "hung").touch(exist_ok=False)
        except FileExistsError:
            segfault()
        spin()

    # A band too narrow to change the moments, since each call in it costs a process.
    model = solving(lambda x: trouble() if 2 < x[0] < 2.03 else healthy(x))
    step = PAIM(model=model, timeout=LIMIT, on_error="reject", compile_kwargs=UNCOMPILED)
    result = sample_with_step(model, step, cores=cores, draws=300)
    assert_moments(result.posterior["x"], 0.5, 0.5**0.5)
    assert "crashed its process at" in caplog.text and "ran past the timeout at" in caplog.text


@pytest.mark.parametrize("timeout", [0, -1, np.nan, np.inf, True, "10", [1.0]])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises((TypeError, ValueError), match=r"timeout must be .*seconds"):
        run(timeout=timeout)


def test_a_timeout_on_threads_is_refused():
    with ThreadPoolExecutor(1) as threads, pytest.raises(ValueError, match="cannot be enforced"):
        PAIM(model=make_model(), executor=threads, timeout=1, compile_kwargs=UNCOMPILED)


def test_pymcs_parallel_chains_survive_a_crash_without_a_timeout(caplog):
    model = solving(lambda x: segfault() if 2 < x[0] < 2.03 else healthy(x))
    step = PAIM(model=model, on_error="reject", max_calls=2000, compile_kwargs=UNCOMPILED)
    result = sample_with_step(model, step, cores=2, draws=400)
    assert_moments(result.posterior["x"], 0.5, 0.5**0.5)
    assert "crashed its process at" in caplog.text
