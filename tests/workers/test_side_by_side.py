"""Code that works in a plain loop, run beside itself: right values, or the cause by name."""

import ctypes
import ctypes.util
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import UNCOMPILED, PythonDensity, assert_moments, sample_with_step
from pytensor.tensor.optimize import root
from solvers import POINTS, healthy, solving, workers_for
from threadpoolctl import threadpool_info

from pymc_paim import PAIM
from pymc_paim._workers import deadlock, graphs, processes, resources, timing

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks")
MANY = np.random.default_rng(0).normal(size=(1500, 1))
NOISE = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def fork(monkeypatch):
    """Earlier tests may have started JAX. These calls need none, and would take seconds each."""
    monkeypatch.delitem(sys.modules, "jax", raising=False)


def through(path):
    def function(x):
        with open(path, "r+b") as file:
            file.write(x.tobytes())
        time.sleep(5e-4)
        return healthy(np.fromfile(path))

    path.touch()
    return function


@pytest.mark.parametrize("threads, level", [(False, 0), (True, 0), (True, -1e9)])
def test_a_shared_scratch_file_is_named(tmp_path, threads, level):
    function = through(tmp_path / "x")
    with (
        ThreadPoolExecutor(2) as pool,
        workers_for(
            solving(lambda x: function(x) + level), pool if threads else None, 2
        ) as workers,
        pytest.raises(RuntimeError, match=r"disturb each other.* at x=\[.*cores=1"),
    ):
        workers.evaluate(MANY)


def test_a_clash_in_one_call_of_ten_is_named_on_many_slots():
    busy, rng = [], np.random.default_rng(0)

    def clashing(x):
        busy.append(None)
        time.sleep(0.003)
        error = 1 + rng.random() if len(busy) > 1 and rng.random() < 0.1 else 0.0
        busy.pop()
        return healthy(x) + error

    with (
        ThreadPoolExecutor(32) as pool,
        workers_for(solving(clashing), pool) as workers,
        pytest.raises(RuntimeError, match="disturb each other"),
    ):
        workers.evaluate(np.tile(MANY, (4, 1)))


def test_a_scratch_file_shared_by_pymcs_chains_is_named(tmp_path):
    model = solving(through(tmp_path / "x"))
    with pytest.raises(Exception, match=r"disturb each other.*cores=1"):
        sample_with_step(model, PAIM(model=model, compile_kwargs=UNCOMPILED), cores=2)


def test_an_error_in_one_of_pymcs_chains_says_that_it_had_company():
    def read(x):
        if x[0] > 1:
            raise EOFError("the file is empty")
        return healthy(x)

    model = solving(read)
    step = PAIM(model=model, compile_kwargs=UNCOMPILED)
    with pytest.raises(Exception, match=r"(?s)the file is empty.*same time.*cores=1"):
        sample_with_step(model, step, cores=2)
    with pytest.raises(EOFError) as alone:
        sample_with_step(model, step)
    assert "cores=1" not in str(alone.value)


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_scratch_file_is_safe_by_default(tmp_path, timeout):
    with workers_for(solving(through(tmp_path / "x")), cores=None, timeout=timeout) as workers:
        np.testing.assert_allclose(workers.evaluate(MANY).log_likelihood, healthy(MANY.T))


@pytest.mark.parametrize(
    "noise",
    [
        lambda x: np.random.normal(),  # noqa: NPY002
        lambda x: NOISE.normal(),
        lambda x, rng=np.random.RandomState(0): rng.normal(),  # noqa: B008
        lambda x, rng=random.Random(0): rng.random(),  # noqa: B008
    ],
)
def test_a_random_likelihood_has_a_stream_of_its_own_in_each_worker(noise):
    with workers_for(solving(noise), cores=2) as workers:
        assert len(set(workers.evaluate(MANY).log_likelihood)) == len(MANY)
        assert not workers.problems


def test_a_solver_that_remembers_its_last_call_is_not_blamed_on_the_workers():
    last = [0.0]

    def function(x):
        last.append(x[0])
        return healthy(x) + 0.1 * (last[-1] - last[-2])

    with workers_for(solving(function), cores=2) as workers:
        workers.evaluate(MANY)
        assert workers._audit.random and not workers.problems


@pytest.mark.parametrize(
    "make", [ThreadPoolExecutor, ProcessPoolExecutor, ThreadPool, multiprocessing.Pool]
)
def test_a_solvers_pool_that_is_in_use_is_made_anew(make):
    with make(1) as pool:
        model = solving(lambda x: healthy(list(pool.map(float, x))))
        assert list(pool.map(float, [1])) == [1]
        with workers_for(model, cores=2, timeout=30) as workers:
            np.testing.assert_allclose(workers.evaluate(POINTS).log_likelihood, healthy(POINTS.T))
        assert list(pool.map(float, [2])) == [2]


def test_a_solvers_pool_works_in_pymcs_chains():
    with ThreadPoolExecutor(1) as pool:
        model = solving(lambda x: pool.submit(healthy, x).result(60))
        pool.submit(int).result()
        result = sample_with_step(model, PAIM(model=model, compile_kwargs=UNCOMPILED), cores=2)
    assert_moments(result.posterior["x"], 0.5, 0.5**0.5)


def test_a_solver_may_end_processes_of_its_own():
    def function(x):
        (process := multiprocessing.Process(target=time.sleep, args=(600,))).start()
        time.sleep(0.02)
        process.terminate()
        process.join()
        return healthy(x)

    with workers_for(solving(function), timeout=60) as workers:
        np.testing.assert_allclose(workers.evaluate(POINTS).log_likelihood, healthy(POINTS.T))


def test_a_running_program_is_not_shared():
    with (
        subprocess.Popen(["cat"], stdin=subprocess.PIPE) as program,
        pytest.raises(TypeError, match=r"subprocess\.Popen that is in use.*cores=1"),
    ):
        workers_for(solving(lambda x: program.stdin.write(x)), cores=2)


def test_python_code_is_found_inside_other_ops():
    op = PythonDensity(healthy)
    wrapped = {
        "scan": lambda x: pytensor.scan(op, x, return_updates=False),
        "blockwise": pt.vectorize(op, "(n)->()"),
        "inner graph": lambda x: pytensor.OpFromGraph([v := pt.dvector()], [op(v)])(x[0]),
        "none": lambda x: pytensor.scan(pt.sum, x, return_updates=False),
    }
    for name, wrap in wrapped.items():
        with pm.Model() as model:
            pm.Potential("fit", wrap(pm.Normal("x", shape=(2, 1))))
        with workers_for(model) as workers:
            assert bool(graphs.opaque_ops(workers.target.density)) == (name != "none"), name


def by_root(x):
    z = pt.vector("z", shape=(1,))
    return pytensor.graph.graph_replace(root(z**3 + z - x**3 - x, z)[0], {z: pt.zeros(1)})[0]


def by_ode(x):
    ode = pm.ode.DifferentialEquation(
        lambda y, t, p: p[0] + 0 * y[0], [0.5, 1.0], n_states=1, n_theta=1
    )
    return ode(y0=[0.0], theta=[x])[1, 0]


@pytest.mark.parametrize("identity", [by_root, by_ode])
def test_threads_do_not_share_a_librarys_solver(identity):
    with pm.Model() as model:
        pm.Potential("fit", identity(pm.Normal("x")))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as threads, workers_for(model, threads, options={}) as workers:
            values = workers.evaluate(MANY[:400])
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_allclose(values.log_likelihood, MANY[:400, 0], atol=1e-5)


def test_every_thread_is_held_to_one_blas_and_openmp_thread():
    if not (name := ctypes.util.find_library("gomp")):
        pytest.skip("needs GNU OpenMP")
    openmp = ctypes.CDLL(name)

    def most_threads(x=None):
        time.sleep(1e-3)  # so that jobs overlap
        return max(library["num_threads"] for library in threadpool_info())

    with (
        ThreadPoolExecutor(3, initializer=openmp.omp_set_num_threads, initargs=(5,)) as threads,
        workers_for(solving(most_threads), threads) as workers,
    ):
        assert set(workers.evaluate(MANY[:30]).log_likelihood) == {1}
        assert set(threads.map(most_threads, range(9))) == {5}


@pytest.mark.parametrize(
    ("seconds", "cores", "said"),
    [
        (60.0, 1, ["about 60 seconds", "in about 17 days", "max_calls=N", "checkpoint=path"]),
        (0.01, 8, ["about 10 ms", "in about 4 minutes", "cores=8 could cut that to about 30 s"]),
        (1e-3, 1, None),
        (1e-5, 8, None),
    ],
)
def test_a_slow_likelihood_brings_one_forecast(monkeypatch, caplog, seconds, cores, said):
    monkeypatch.setattr(processes, "usable_cores", lambda: cores)
    with workers_for(solving(healthy), cores=None) as workers:
        workers.expect(24_000, ["max_calls", "checkpoint"])
        values = workers.target.evaluate(MANY[:1])
        workers._measure(values, seconds)
        workers._measure(values, seconds + 30)  # a call that compiles
        for _ in range(int(min(5 * timing.SECONDS_TO_JUDGE / seconds, 5000)) + 10):
            workers._measure(values, seconds)
    assert len(caplog.messages) == bool(said)
    assert all(text in caplog.text for text in said or [])


def test_a_solvers_thread_pool_keeps_its_initializer():
    local = threading.local()
    with ThreadPoolExecutor(1, initializer=setattr, initargs=(local, "scale", 3)) as pool:
        model = solving(lambda x: x[0] * pool.submit(getattr, local, "scale", 1).result())
        with workers_for(model, cores=2) as workers:
            np.testing.assert_allclose(workers.evaluate(POINTS).log_likelihood, 3 * POINTS[:, 0])


def test_an_initializer_is_found_where_python_3_14_keeps_it():
    with ThreadPoolExecutor(2, "solver") as pool:
        vars(pool).pop("_initializer", None)
        pool._create_worker_context = lambda: SimpleNamespace(initializer=print, initargs=(3,))
        assert resources.pool_arguments(pool) == (2, "solver", print, (3,))


def test_a_pool_whose_settings_have_moved_is_not_rebuilt_without_them():
    with ThreadPoolExecutor(1) as pool:
        for name in "_initializer", "_create_worker_context":
            vars(pool).pop(name, None)
        with pytest.raises(TypeError, match="ThreadPoolExecutor that is in use"):
            workers_for(solving(lambda x: pool.submit(healthy, x).result()), cores=2)


def test_a_simulator_on_threads_gives_the_same_values():
    with pm.Model() as model:
        pm.Simulator(
            "y", lambda rng, x, size: rng.normal(x, 1, size), pm.Normal("x"), observed=np.ones(3)
        )
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads, workers_for(model, threads, options={}) as workers:
            values = workers.evaluate(MANY)
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_equal(vars(values), vars(workers.target.evaluate(MANY)))


@pytest.fixture
def openmp_solver():
    """Runs a region of two of GNU OpenMP's threads in each call, and has done so already."""
    if not (name := ctypes.util.find_library("gomp")):
        pytest.skip("needs GNU OpenMP")
    openmp = ctypes.CDLL(name)

    def solver(x):
        openmp.GOMP_parallel(openmp.omp_get_thread_num, None, 2, 0)
        return healthy(x)

    solver([0.0])
    return solver


def test_a_solver_that_has_run_openmp_works_in_our_forks(openmp_solver):
    with workers_for(solving(openmp_solver), cores=2, timeout=30) as workers:
        np.testing.assert_allclose(workers.evaluate(POINTS).log_likelihood, healthy(POINTS.T))


def test_a_solver_that_has_run_openmp_works_in_pymcs_forks(openmp_solver):
    def solver(x):
        if multiprocessing.parent_process():  # so that a hang ends as a failure
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)
        return openmp_solver(x)

    model = solving(solver)
    step = PAIM(model=model, max_calls=1000, compile_kwargs=UNCOMPILED)
    with pytensor.config.change_flags(**UNCOMPILED):
        result = sample_with_step(model, step, cores=2, draws=400, mp_ctx="fork")
    assert_moments(result.posterior["x"], 0.5, 0.5**0.5)


def missing_its_threads(extra=None):
    """Stands for compiled code whose threads no search can find, and no fork has."""
    home = os.getpid()

    def solver(x, extra=extra):
        if __name__ in sys.modules and os.getpid() != home:  # a fresh process lacks this module
            threading.Event().wait()
        return -0.5 * (x[0] - 1) ** 2

    return solver


@pytest.fixture
def quick_to_be_sure(monkeypatch):
    waiter = subprocess.Popen(["sleep", "60"])
    try:
        Path(f"/proc/{waiter.pid}/syscall").read_text()
    except OSError:
        pytest.skip("the system does not show what a process waits for")
    finally:
        waiter.kill()
        waiter.wait()
    monkeypatch.setattr(deadlock, "SECONDS_TO_BE_SURE", 0.2)


def test_a_fork_that_misses_its_threads_gives_way_to_a_fresh_process(quick_to_be_sure):
    with workers_for(solving(missing_its_threads()), timeout=60) as workers:
        np.testing.assert_allclose(workers.evaluate(POINTS).log_likelihood, healthy(POINTS.T))
    with (
        workers_for(solving(missing_its_threads(threading.Lock())), timeout=60) as workers,
        pytest.raises(TypeError, match=r"cannot be pickled.*waits for ever.*threads.*cores=1"),
    ):
        workers.evaluate(POINTS)


def test_a_chain_that_misses_its_threads_ends(quick_to_be_sure):
    model = solving(missing_its_threads())
    step = PAIM(model=model, compile_kwargs=UNCOMPILED)
    with pytest.raises((EOFError, ConnectionError)):
        sample_with_step(model, step, cores=2, mp_ctx="fork")
