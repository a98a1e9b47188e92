"""Local cores, executors and Dask: the same draws, and readable errors."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import forkserver
from pathlib import Path

import cloudpickle
import dask
import loky
import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import pytest
from blackbox import DATA, BlackBox, assert_same, calls_of, make_model, noted, run
from distributed import Client, LocalCluster
from helpers import sample_with_step
from pytensor.compile.ops import wrap_py
from solvers import (
    LIMIT,
    POINTS,
    assert_cut_off,
    cut_off,
    is_alive,
    segfault,
    solving,
    spin,
    workers_for,
)

import pymc_paim
from pymc_paim import PAIM
from pymc_paim._engine.tasks import CRASHED, TIMED_OUT
from pymc_paim._workers import calling, executors, processes, remote
from pymc_paim._workers.replies import Values

PLAIN = {"mode": "FAST_COMPILE"}


@pytest.fixture(scope="module")
def expected():
    return run()


@pytest.fixture(scope="module")
def context():
    """Workers that inherit no model, and share one import of PyMC, which takes seconds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pymc_paim", "distributed"])
    forkserver.ensure_running()
    return context


@pytest.fixture(scope="module")
def pool(context):
    with ProcessPoolExecutor(2, context) as executor:
        yield executor


@pytest.fixture(scope="module")
def client(context):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # The scheduler serves HTTP even without a dashboard, by default on a fixed port.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": context.get_start_method()}),
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.fixture(params=["pool", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


def test_workers_load_the_model_once_and_give_the_same_draws(executor, expected, tmp_path):
    op = BlackBox(folder=tmp_path)
    assert_same(run(op, executor=executor), expected)
    loads = noted(tmp_path, "loaded")
    assert op.calls == 0
    assert sorted(loads) == sorted(set(noted(tmp_path, "called")))
    assert 1 <= len(loads) <= 2


def test_a_dask_worker_killed_in_mid_batch_changes_nothing(client, expected, tmp_path):
    assert_same(
        run(BlackBox(trouble="die once", at=300, folder=tmp_path), executor=client), expected
    )
    assert (tmp_path / "died").exists()
    client.wait_for_workers(2)
    assert not any(client.run(lambda: len(remote.installed)).values())


@pytest.mark.parametrize(
    ("trouble", "kind", "text"),
    [
        (ZeroDivisionError("solver broke"), ZeroDivisionError, "solver broke"),
        ("stubborn", RuntimeError, "Stubborn: code 7: no convergence"),
    ],
)
def test_a_workers_exception_names_the_point(executor, trouble, kind, text):
    with pytest.raises(kind, match=rf"(?s){text}.* at x=\[") as caught:
        run(BlackBox(trouble=trouble, at=20), executor=executor)
    assert "in misbehave" in caught.value.__cause__.__notes__[-1]


def test_an_op_that_cannot_be_pickled_is_explained(executor):
    op = BlackBox()
    op.lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be pickled.*lock"):
        run(op, executor=executor)


def test_an_op_that_a_worker_cannot_load_is_explained(executor, tmp_path):
    with pytest.raises(RuntimeError, match="could not load the model: FileNotFoundError"):
        run(BlackBox(folder=tmp_path / "only here"), executor=executor)


def test_the_step_sends_new_data_and_other_steps_values(pool):
    with pm.Model():
        x, shift = pm.Normal("x", shape=2), pm.Normal("shift")
        pm.Potential("fit", BlackBox()(x + shift, pm.Data("data", np.zeros(2))))
        options = {"compile_kwargs": PLAIN, "transitions": 2}
        steps = [PAIM([x], executor=executor, **options) for executor in (None, pool)]
        pm.set_data({"data": np.array([5.0, 6.0])})
    draws = []
    for step in steps:
        step._start_chain(np.random.default_rng(1), None)
        points = [{"x": np.zeros(2), "shift": np.array(value)} for value in (0.0, 3.0, -3.0) * 5]
        draws.append([step.step(point)[0]["x"] for point in points])
    np.testing.assert_array_equal(*draws)
    assert np.ptp(draws[0]) > 1


def test_the_step_uses_an_executor_in_pm_sample(client, tmp_path):
    model, results = make_model(BlackBox(folder=tmp_path)), []
    for executor in client, None:
        step = PAIM(model=model, executor=executor, compile_kwargs=PLAIN)
        results.append(sample_with_step(model, step, draws=50))
    np.testing.assert_array_equal(*(result.posterior["x"] for result in results))
    loads = [process for process in noted(tmp_path, "loaded") if process != os.getpid()]
    assert len(loads) == len(set(loads)) > 0  # not again for the second chain


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_the_step_says_what_to_change_in_pymcs_workers(pool):
    model = make_model()
    step = PAIM(model=model, executor=pool, compile_kwargs=PLAIN)
    with pytest.raises(Exception, match=r"pm\.sample\(cores=1\)"):
        sample_with_step(model, step, draws=5, cores=2, mp_ctx="fork")
    # This is how a step reaches a worker that is spawned.
    with pytest.raises(ValueError, match=r"pm\.sample\(cores=1\)"):
        cloudpickle.loads(cloudpickle.dumps(step)).step({"x": np.zeros(2)})


@pytest.mark.parametrize("compile_kwargs", [PLAIN, None], ids=["python", "default"])
def test_threads_do_not_disturb_each_other(compile_kwargs):
    op = BlackBox(seconds=1e-5)  # sleeping lets another thread in, half way through the graph
    with ThreadPoolExecutor(4) as threads:
        result = run(op, executor=threads, compile_kwargs=compile_kwargs)
    assert calls_of(result) <= op.calls <= 1.05 * calls_of(result)  # a few are checked alone
    assert_same(result, run(op, compile_kwargs=compile_kwargs))
    assert not remote.installed


@pytest.mark.parametrize(("slots", "points", "most_jobs"), [(32, 1000, 312), (128, 10_000, 1302)])
def test_a_batch_fills_every_slot_without_ending_in_tiny_jobs(slots, points, most_jobs):
    jobs = []

    class Manual(Executor):
        _max_workers = slots

        def submit(self, function, key, parcel, points, *others):
            jobs.append((Future(), len(points)))
            return jobs[-1][0]

    with workers_for(make_model(lambda x, data: x.sum()), Manual()) as workers:
        workers._timing.add(100, 5.0, slots)
        workers.submit(0, np.zeros((points, 2)))
        workers._supply()
        assert len(jobs) >= slots
        for future, n in jobs:  # they finish in turn, and the list grows meanwhile
            future.set_result(Values(np.ones((n, 3)), 0.05 * n))
            workers.collect()
    assert sum(n for _, n in jobs) == points
    assert len(jobs) <= most_jobs  # a scheduler can handle only a few hundred a second


def test_a_worker_that_lacks_the_model_asks_for_it(expected):
    class Forgetful(Executor):
        """One worker, which is replaced after its fifth job."""

        _max_workers, jobs, parcels = 1, 0, 0

        def submit(self, function, key, parcel, *arguments):
            self.jobs, self.parcels = self.jobs + 1, self.parcels + (parcel is not None)
            if self.jobs == 6:
                del remote._visiting[key]
            future = Future()
            future.set_result(function(key, parcel, *arguments))
            return future

    executor = Forgetful()
    assert_same(run(executor=executor), expected)
    assert 2 <= executor.parcels <= 3 < executor.jobs / 5


@pytest.mark.filterwarnings("ignore:A worker stopped")
@pytest.mark.parametrize("timeout", [None, 60])
def test_an_executor_may_replace_its_workers(context, timeout):
    with (
        loky.ProcessPoolExecutor(1, context=context, timeout=0.05) as pool,
        workers_for(solving(lambda x: x[0] + os.getpid()), pool, timeout=timeout) as workers,
    ):
        ids = set()
        for _ in range(2):
            values = workers.evaluate(POINTS).log_likelihood - POINTS[:, 0]
            assert all(value.is_integer() for value in values)
            ids |= set(values)
            while pool._processes:  # it lets idle ones go
                time.sleep(0.05)
    assert len(ids) > 1


@pytest.mark.parametrize("fork", [True, False])
def test_cores_give_the_same_draws_and_end_with_the_run(expected, tmp_path, monkeypatch, fork):
    if fork and processes.why_not_fork():
        pytest.skip("this process cannot fork safely")
    monkeypatch.setattr(processes, "SYSTEM_FORKS", fork)
    assert_same(run(BlackBox(folder=tmp_path), cores=2), expected)
    others = set(noted(tmp_path, "called"))
    assert others and not any(map(psutil.pid_exists, others))


def test_fresh_processes_give_the_values_of_a_graph_without_python_code(monkeypatch):
    monkeypatch.setattr(processes, "SYSTEM_FORKS", False)
    monkeypatch.setattr(executors, "SHORTEST_CHUNK", 0.0)  # or these calls would stay here
    model = make_model(lambda x, data: -0.5 * ((data - x) ** 2).sum())
    points = np.random.default_rng(0).normal(size=(300, 2))
    with workers_for(model, cores=2) as workers:
        np.testing.assert_equal(
            vars(workers.evaluate(points)), vars(workers.target.evaluate(points))
        )


def test_closing_does_not_wait_for_a_call_that_was_about_to_start(monkeypatch, tmp_path):
    monkeypatch.setattr(processes, "SYSTEM_FORKS", False)
    monkeypatch.setattr(remote, "installed", {})
    with workers_for(make_model(BlackBox(folder=tmp_path, seconds=5)), cores=2) as workers:
        with calling.compiler:  # the jobs need this lock to start their processes
            workers.submit(0, np.zeros((2, 2)))
            assert not workers.collect()
            (closer := threading.Thread(target=workers.close)).start()
            while remote.installed:
                time.sleep(0.01)
        closer.join()
    assert not noted(tmp_path, "called")


@pytest.mark.parametrize(
    ("python", "cores", "slow_call", "slots"),
    [(False, None, 0.0, 2), (False, None, 60.0, 1), (False, 1, 0.0, 1), (True, None, 0.0, 1)],
)
def test_cores_are_used_unasked_only_for_a_slow_graph_without_python_code(
    monkeypatch, python, cores, slow_call, slots
):
    monkeypatch.setattr(processes, "usable_cores", lambda: 2)
    monkeypatch.setattr(executors, "SLOW_CALL", slow_call)
    monkeypatch.setattr(executors, "SECONDS_TO_FORK", 0.0)
    monkeypatch.setattr(executors, "SECONDS_TO_SPAWN", 0.0)
    model = make_model(None if python else lambda x, data: -0.5 * ((data - x) ** 2).sum())
    points = np.random.default_rng(0).normal(size=(300, 2))
    with workers_for(model, cores=cores) as workers:
        values = workers.evaluate(points)
        assert workers.slots == slots
    np.testing.assert_allclose(values.log_likelihood, -0.5 * ((DATA - points) ** 2).sum(1))


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_crash_on_an_executor_names_its_point(context, timeout):
    with (
        ProcessPoolExecutor(1, context) as pool,
        workers_for(solving(cut_off(segfault)), pool, timeout=timeout) as workers,
        pytest.raises(RuntimeError, match=r"process died \(SIGSEGV\).* at x=\[3\.5\]"),
    ):
        workers.evaluate(POINTS)


def test_a_crash_on_an_executor_can_be_rejected(executor):
    with workers_for(solving(cut_off(segfault)), executor, reject=True) as workers:
        assert_cut_off(workers.evaluate(POINTS), CRASHED)


def test_a_timeout_is_enforced_on_an_executor(executor):
    with workers_for(solving(cut_off(spin)), executor, timeout=LIMIT, reject=True) as workers:
        workers.evaluate(np.zeros((40, 1)))
        assert_cut_off(workers.evaluate(POINTS), TIMED_OUT)


@pytest.mark.parametrize("module", ["__main__", __name__])
def test_a_decorated_function_reaches_fresh_processes(pool, monkeypatch, module):
    def doubled(x):
        return np.asarray(2 * x[0])

    doubled.__module__ = module
    op = wrap_py([pt.dvector], [pt.dscalar])(doubled)
    monkeypatch.setattr(sys.modules["__main__"], "doubled", op, raising=False)
    with pm.Model() as model:
        pm.Potential("fit", op(pm.Normal("x", shape=1)))
    with workers_for(model, pool) as workers:
        np.testing.assert_array_equal(workers.evaluate(POINTS).log_likelihood, 2 * POINTS[:, 0])


def test_each_of_an_executors_workers_has_a_random_stream_of_its_own(executor):
    rng = np.random.default_rng(0)
    model = solving(lambda x: time.sleep(0.002) or rng.normal())
    with workers_for(model, executor) as workers:
        assert len(set(workers.evaluate(np.zeros((300, 1))).log_likelihood)) == 300


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_script_needs_no_guard_and_leaves_no_orphans(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"from blackbox import *\nrun(BlackBox(folder={str(tmp_path)!r}, seconds=600), cores=2)"
    )
    folders = *Path(__file__).parents[:2], Path(pymc_paim.__file__).parents[1]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    with subprocess.Popen([sys.executable, script], env=environment) as parent:
        try:
            while len(noted(tmp_path, "called")) < 2:
                assert parent.poll() is None
                time.sleep(0.1)
            workers = [psutil.Process(process) for process in noted(tmp_path, "called")]
        finally:
            parent.send_signal(signal.SIGKILL)
    for _ in range(600):
        if not any(map(is_alive, workers)):
            return
        time.sleep(0.1)
    pytest.fail("the workers outlived their parent")


def test_what_is_not_an_executor_is_refused(client):
    with pytest.raises(TypeError, match=r"concurrent\.futures\.Executor"):
        run(executor=4)
    with pytest.raises(TypeError, match=r"Pass Client\(cluster\)"):
        run(executor=client.cluster)
    with Client(client.cluster, set_as_default=False) as closed:
        pass
    with pytest.raises(RuntimeError, match="not connected"):
        run(executor=closed)
