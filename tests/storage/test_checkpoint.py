"""A resumed run equals an unbroken one, and no file is lost or misread."""

import contextlib
import dataclasses
import errno
import hashlib
import os
import re
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import old_checkpoints
import pymc as pm
import pytest
from blackbox import BlackBox, assert_same, calls_of, make_model, run
from helpers import assert_moments
from old_checkpoints import FOLDER

from pymc_paim import PAIMWarning, PaperAdaptation
from pymc_paim._engine import tasks
from pymc_paim._engine.run.run import Run
from pymc_paim._engine.run.settings import Settings
from pymc_paim._engine.space import Space
from pymc_paim._engine.warmup.state import Adaptation
from pymc_paim._frontends import driver
from pymc_paim._storage import checkpoint, fingerprint, records, schema
from pymc_paim._storage.records import Record, RecordFile
from pymc_paim._storage.schema import from_stored, to_stored
from pymc_paim._workers import executors

# A chunk that is broken off is lost. With `eager` it has one point, and the probes come on top.
REPEATED = fingerprint.PROBES + 1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.paim"


@pytest.fixture
def eager(monkeypatch):
    """Keep every state and every evaluation, in chunks of one point and blocks of a few draws."""
    monkeypatch.setattr(checkpoint, "SECONDS_A_NUMBER", 0)
    monkeypatch.setattr(checkpoint.Checkpoint, "tick", lambda self: None)
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoint, "PATIENCE", 0)
    monkeypatch.setattr(executors, "LONGEST_CHUNK", 0)
    monkeypatch.setattr(driver, "BLOCK_CALLS", 120)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The bytes of a finished run's file."""
    path = tmp_path_factory.mktemp("finished") / "run.paim"
    run(checkpoint=path)
    return path.read_bytes()


@pytest.fixture(scope="module")
def expected():
    return run()


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, OverflowError])
def test_a_run_that_keeps_breaking_repeats_almost_nothing(path, expected, eager, trouble):
    total, spent = calls_of(expected), 0
    stops = [5, total // 5, total // 3, total // 3, total // 10]
    for at in stops:
        op = BlackBox(trouble=trouble("stop"), at=at)
        with pytest.raises(trouble):
            run(op, checkpoint=path)
        spent += op.calls
    assert RecordFile(path).stream("draws")  # the last break came after the warm-up
    op = BlackBox()
    assert_same(run(op, checkpoint=path), expected)
    assert total <= spent + op.calls <= total + len(stops) * REPEATED
    assert os.listdir(path.parent) == [path.name]


def test_the_journal_serves_blocks_of_another_size(path, expected, eager, monkeypatch):
    monkeypatch.setattr(driver, "BLOCK_CALLS", 10**6)
    monkeypatch.setattr(driver, "BLOCK_SECONDS", 10**6)
    with pytest.raises(KeyboardInterrupt):
        run(BlackBox(trouble=KeyboardInterrupt(), at=calls_of(expected) - 100), checkpoint=path)
    monkeypatch.setattr(driver, "BLOCK_CALLS", 28)
    op = BlackBox()
    assert_same(run(op, checkpoint=path), expected)
    assert op.calls <= 100 + REPEATED


@pytest.mark.parametrize("cheap", [False, True])
def test_only_slow_values_are_stored_and_either_way_the_replay_is_exact(
    path, expected, eager, monkeypatch, cheap
):
    monkeypatch.setattr(checkpoint, "SECONDS_A_NUMBER", 1e9 * cheap)
    with pytest.raises(KeyboardInterrupt):
        run(BlackBox(trouble=KeyboardInterrupt(), at=calls_of(expected) // 4), checkpoint=path)
    file = RecordFile(path)
    answers = [a for n in range(2) for part in file.stream(f"journal {n}")[1:] for a in part]
    assert answers and all((answer["values"] is None) == cheap for answer in answers)
    op = BlackBox()
    assert_same(run(op, checkpoint=path), expected)
    assert (op.calls + calls_of(expected) // 4 > calls_of(expected) + REPEATED) == cheap


@pytest.mark.parametrize("rule", [None, PaperAdaptation(n_samples=1500)], ids=["default", "paper"])
def test_a_release_that_asks_for_other_points_goes_on_from_the_saved_ones(
    path, eager, monkeypatch, rule
):
    options = {"checkpoint": path, "adaptation": rule, "max_calls": 8000, "draws": 500}
    with pytest.raises(KeyboardInterrupt):
        run(BlackBox(trouble=KeyboardInterrupt(), at=1500), **options)
    pools = [RecordFile(path).stream(f"pool {pool}")[0] for pool in range(2)]
    spent = sum(pool["tally"]["calls"] for pool in pools)
    complete = Adaptation.complete

    def otherwise(self, warmup, space):
        warmup.rng.random()
        return complete(self, warmup, space)

    monkeypatch.setattr(Adaptation, "complete", otherwise)
    first, second = BlackBox(trouble=KeyboardInterrupt(), at=200), BlackBox()
    with pytest.raises(KeyboardInterrupt):
        run(first, **options)
    result = run(second, **options)
    assert spent > 500
    assert 0 <= spent + first.calls + second.calls - calls_of(result) <= 2 * REPEATED
    assert_history_goes_on(pools, result)
    assert_moments(result.posterior["x"], [0.8, -0.4], np.sqrt(0.8))


def assert_history_goes_on(pools, result):
    for pool, calls in zip(pools, result["pool"]["history_calls"].values, strict=True):
        assert [shot["calls"] for shot in pool["history"]] == list(calls[: len(pool["history"])])


KILLED = """
import os, signal, sys
from blackbox import *
from pymc_paim._storage import checkpoint
from pymc_paim._frontends import driver
from pymc_paim._storage import records
from pymc_paim._workers import executors

checkpoint.SECONDS_BETWEEN_SAVES = checkpoint.PATIENCE = checkpoint.SECONDS_A_NUMBER = 0
executors.Workers._most_rows, driver.BLOCK_CALLS, records.SLACK = 100, 200, 0
run()  # the children inherit what this compiles
sync = records._sync
for life in range(200):
    if not os.fork():
        # Die before and after the flush of the records, and of the header, in turn.
        steps = iter(range(8 + life % 8))
        def dying_sync(file):
            for act in lambda: None, lambda: sync(file):
                act()
                if next(steps, None) is None:
                    os.kill(os.getpid(), signal.SIGKILL)
        records._sync = dying_sync
        run(checkpoint=sys.argv[1])
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.wait()[1])
    if status != -signal.SIGKILL:
        print(life)
        sys.exit(status)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_sigkill_in_the_middle_of_saving_loses_nothing(path, expected):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-c", KILLED, path]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    assert int(done.stdout) >= 8
    op = BlackBox()
    assert_same(run(op, checkpoint=path), expected)  # also: the fingerprint suits another process
    assert op.calls <= fingerprint.PROBES
    assert os.listdir(path.parent) == [path.name]


def curved(points):
    x, y = points.T
    return -0.5 * (x / 3) ** 2 - 0.5 * (y - x**2 / 2) ** 2


def stepped(points):
    return -np.floor(np.abs(points).sum(axis=1))


@pytest.mark.parametrize(
    ("density", "rule"), [(curved, None), (stepped, None), (curved, PaperAdaptation(n_samples=500))]
)
def test_a_state_that_was_saved_goes_on_as_one_that_was_not(density, rule):
    settings, space = Settings.check(None, rule, None), Space.without_prior(np.zeros((1, 2)))

    def evaluate(points):
        n = len(points)
        return tasks.Evaluated(points, np.zeros(n), density(points), np.ones(n, np.int8))

    def finish(between):
        state = Run.start(np.random.default_rng(1), settings, 2, 2, None)
        for pool in range(2):
            for requests in 1, 3, 9, 27, 10**6:
                task, answer = state.warm_up(pool, settings, space), None
                with np.errstate(all="ignore"), contextlib.suppress(StopIteration):
                    for _ in range(requests + 1):
                        answer = evaluate(task.send(answer))
                state = between(state)
        tasks.run(state.start_chains(settings), evaluate)
        for _ in range(3):
            state = between(state)
            tasks.run(state.sample(20), evaluate)
        return state.points(60), state.tally.calls

    unbroken = Run.start(np.random.default_rng(1), settings, 2, 2, None)
    for pool in range(2):
        tasks.run(unbroken.warm_up(pool, settings, space), evaluate)
    tasks.run(unbroken.start_chains(settings), evaluate)
    tasks.run(unbroken.sample(60), evaluate)
    saved = finish(lambda state: from_stored(Record.of("", True, to_stored(state)).decode()))
    np.testing.assert_equal(saved, (unbroken.points(60), unbroken.tally.calls))


def test_a_higher_cap_adds_draws_to_those_of_a_settled_pool(path):
    options = {"checkpoint": path, "share_pool": None, "draws": 3000}
    with pytest.warns(PAIMWarning, match="higher max_calls. The same checkpoint"):
        first = run(max_calls=8000, **options)
    assert first.sample_stats["warmup_settled"].all()
    op = BlackBox()
    with pytest.warns(PAIMWarning, match="reached max_calls"):
        assert_same(run(op, max_calls=8000, **options), first)
    assert op.calls <= fingerprint.PROBES
    op = BlackBox()
    longer = run(op, max_calls=None, **options)
    assert longer.posterior.sizes["draw"] == 3000 and longer["pool"].sizes["warmup"] == 1
    assert_same(first, longer, draws=first.posterior.sizes["draw"])
    assert op.calls <= calls_of(longer) - calls_of(first) + fingerprint.PROBES


@pytest.mark.parametrize("rule", [None, PaperAdaptation(n_samples=1000)], ids=["default", "paper"])
@pytest.mark.parametrize("broken", [False, True])
def test_a_higher_cap_goes_on_with_a_warm_up_that_was_cut_short(path, eager, rule, broken):
    options = {"checkpoint": path, "adaptation": rule, "draws": 500}
    before = BlackBox(trouble=KeyboardInterrupt(), at=20 * broken)
    with pytest.raises(KeyboardInterrupt) if broken else pytest.warns(PAIMWarning, match="reached"):
        assert not run(before, max_calls=100, **options).sample_stats["warmup_settled"].any()
    op = BlackBox()
    result = run(op, max_calls=12_000, **options)
    assert result.sample_stats["warmup_settled"].all()
    assert 0 <= before.calls + op.calls - calls_of(result) <= REPEATED
    assert_moments(result.posterior["x"], [0.8, -0.4], np.sqrt(0.8))
    assert_same(run(max_calls=12_000, **options), result)


def test_the_folder_is_synced_after_the_rename(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file), path.exists())))
    RecordFile(path).commit()
    assert os.path.samestat(synced[-1][0], path.parent.stat()) and synced[-1][1]


def test_without_a_seed_the_same_call_resumes(path):
    first = run(draws=50, checkpoint=path, random_seed=None)
    assert_same(first, run(draws=80, checkpoint=path, random_seed=None), draws=50)
    other = run(draws=50, checkpoint=path.with_name("other"), random_seed=None)
    assert not np.array_equal(first.posterior["x"], other.posterior["x"])


def test_more_draws_extend_a_run_and_fewer_leave_it_alone(path, finished, expected):
    path.write_bytes(finished)
    assert_same(run(draws=30, checkpoint=path), expected, draws=30)
    assert path.read_bytes() == finished
    op, longer = BlackBox(), run(draws=250)
    assert_same(run(op, draws=250, checkpoint=path), longer)
    assert op.calls == calls_of(longer) - calls_of(expected) + fingerprint.PROBES


def test_a_higher_target_ess_extends_a_run(path):
    short = run(draws=20, target_ess=100, checkpoint=path)
    long = run(draws=20, target_ess=250, checkpoint=path)
    assert long.posterior.sizes["draw"] > short.posterior.sizes["draw"] > 20
    assert_same(long, run(draws=20, target_ess=250))
    assert_same(run(draws=20, target_ess=100, checkpoint=path), short)


def test_a_run_may_go_on_with_errors_rejected_but_not_go_back(path, expected):
    with pytest.raises(OverflowError):
        run(BlackBox(trouble=OverflowError(), at=500), checkpoint=path)
    assert_same(run(checkpoint=path, on_error="reject"), expected)
    with pytest.raises(ValueError, match="on_error was reject"):
        run(checkpoint=path)


def with_a_far_wall():
    """No probe lies near the wall, so only the graph shows it."""
    with make_model() as model:
        pm.Potential("wall", pm.math.switch(model["x"][0] > 1e3, -np.inf, 0.0))
    return model


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda: {"model": make_model(name="z")}, r"variables were x: float64\[2\], and are now z"),
        (lambda: {"model": make_model(data=(1.0, -0.5 + 1e-13))}, r"data have changed \(data\)"),
        (lambda: {"model": make_model(prior_sd=2.5)}, "model has changed .a prior"),
        (lambda: {"model": with_a_far_wall()}, "model has changed"),
        (lambda: {"op": BlackBox(sd=1.00001)}, r"log density at x=\[.* was .* and is now"),
        (lambda: {"chains": 3}, "chains was 2, and is now 3"),
        (lambda: {"random_seed": 2}, "random_seed"),
        (lambda: {"random_seed": None}, "random_seed"),
        (lambda: {"max_calls": 3000}, "max_calls was 4000"),
        (lambda: {"share_pool": True}, "share_pool"),
        (lambda: {"target_ess": 50}, "target_ess"),
        (lambda: {"pool_size": 5}, "pool_size"),
        (lambda: {"adaptation": PaperAdaptation()}, "adaptation"),
        (lambda: {"initvals": {"x": np.ones(2)}}, "initvals"),
    ],
)
def test_another_run_is_refused(path, finished, change, reason):
    path.write_bytes(finished)
    with pytest.raises(ValueError, match=reason):
        run(checkpoint=path, **change())
    assert path.read_bytes() == finished


def test_changed_observations_are_refused(path):
    def observing(values):
        with make_model() as model:
            pm.Normal("y", model["x"], observed=values)
        return model

    run(model=observing([1.0, 2.0]), draws=5, checkpoint=path)
    run(model=observing([1.0, 2.0]), draws=6, checkpoint=path)
    with pytest.raises(ValueError, match=r"data have changed \(y\)"):
        run(model=observing([1.0, 2.1]), draws=6, checkpoint=path)


@pytest.mark.parametrize("package", [pm, fingerprint], ids=["pymc", "pymc_paim"])
def test_after_an_upgrade_the_probes_decide(path, finished, expected, monkeypatch, package):
    path.write_bytes(finished)
    monkeypatch.setattr(package, "__version__", "99")
    monkeypatch.setattr(pm.Model, "initial_point", lambda *_, **__: {"x": np.ones(2)})
    monkeypatch.setattr(fingerprint, "graph_digest", lambda *graph: "built another way")
    with pytest.raises(ValueError, match="log density at"):
        run(model=make_model(prior_sd=2.001), checkpoint=path)
    assert_same(run(BlackBox(sd=1 + 1e-13), checkpoint=path), expected)


def test_a_likelihood_with_noise_of_its_own_can_resume(path, finished, expected):
    class Noisy(BlackBox):
        def perform(self, node, inputs, outputs):
            self.sd += 0.01
            super().perform(node, inputs, outputs)

    path.write_bytes(finished)
    assert_same(run(Noisy(), checkpoint=path), expected)


def flip(content, place):
    return content[:place] + bytes([content[place] ^ 2]) + content[place + 1 :]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda content: b"", "it is empty"),
        (lambda content: b"a,b\n1,2\n", "not a pymc_paim checkpoint"),
        (lambda content: content[:20], "damaged"),
        (lambda content: content[:-1], "damaged"),
        (lambda content: flip(content, len(content) // 2), "damaged"),
        (lambda content: flip(content, 20), "damaged"),
        (lambda content: flip(content, 39), "damaged"),
        (lambda content: flip(content, 12), "format version 0"),
    ],
)
def test_a_damaged_or_unrelated_file_is_refused(path, finished, spoil, reason):
    path.write_bytes(spoil(finished))
    with pytest.raises(ValueError, match=reason):
        run(checkpoint=path)
    assert path.read_bytes() == spoil(finished)


def test_a_bad_path_fails_before_any_call(tmp_path):
    op = BlackBox()
    with pytest.raises(FileNotFoundError, match="cannot be written"):
        run(op, checkpoint=tmp_path / "missing" / "run.paim")
    with pytest.raises(ValueError, match="not a file"):
        run(op, checkpoint=tmp_path)
    with pytest.raises(TypeError, match="checkpoint must be"):
        run(op, checkpoint=True)
    assert op.calls == 0


@pytest.mark.parametrize("frees", [False, True])
def test_a_full_disk_keeps_the_file_and_the_run(path, expected, monkeypatch, frees):
    op, sync, third = BlackBox(), records._sync, calls_of(expected) // 3

    def filling(file):
        if op.calls > third and not (frees and op.calls > 2 * third):
            file.truncate(max(0, file.tell() - 10))
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(file)

    with monkeypatch.context() as patch, pytest.warns(PAIMWarning, match="No space") as caught:
        for name in "SECONDS_BETWEEN_SAVES", "PATIENCE", "SECONDS_A_NUMBER":
            patch.setattr(checkpoint, name, 0)
        patch.setattr(executors.Workers, "_most_rows", 100)
        patch.setattr(records, "_sync", filling)
        assert_same(run(op, checkpoint=path), expected)
    assert len(caught) == 1 and os.listdir(path.parent) == [path.name]
    op = BlackBox()
    assert_same(run(op, checkpoint=path), expected)
    assert op.calls <= fingerprint.PROBES + (0 if frees else calls_of(expected) - third + 100)


def test_a_run_stops_writing_to_a_file_that_another_has_taken(path):
    first = RecordFile(path)
    first.add([Record.of("a", True, 1)])
    first.commit()
    second = RecordFile(path)
    second.add([Record.of("a", False, 2)])
    second.commit()
    first.add([Record.of("a", False, 3)])
    with pytest.raises(FileExistsError):
        first.commit()
    assert RecordFile(path).stream("a") == [1, 2]


def test_the_file_is_appended_to_and_does_not_grow_without_end(path, monkeypatch):
    monkeypatch.setattr(records, "SLACK", 0)
    file, sizes = RecordFile(path), []
    for count in range(20):
        file.add([Record.of("state", True, np.full(1000, count)), Record.of("log", False, count)])
        file.commit()
        sizes.append(path.stat().st_size)
    assert 16_000 < max(sizes) < 32_000
    assert RecordFile(path).stream("log") == list(range(20))


def test_every_class_in_the_engines_state_has_a_stored_name_of_its_own():
    tables = schema.RUN_TYPES, schema.SHAPE_TYPES, schema.STEP_TYPES
    classes = [kind for table in tables for kind in table.values()]
    assert len(set(classes)) == len(set().union(*tables)) == len(classes)
    hints = [hint for kind in classes for hint in typing.get_type_hints(kind).values()]
    for hint in hints:
        hints.extend(typing.get_args(hint))
        assert hint in classes or not dataclasses.is_dataclass(hint)
    with pytest.raises(TypeError, match="Tally is not a type"):
        to_stored(dataclasses.make_dataclass("Tally", ["calls"])(1))


def test_the_format_page_lists_every_field_of_a_run():
    page = (Path(__file__).parents[2] / "docs" / "checkpoint-format.md").read_text()
    for name, kind in schema.RUN_TYPES.items():
        (row,) = re.findall(rf"^\| `{name}` \|(.*)", page, re.MULTILINE)
        if name != "SearchRecord":  # the page of diagnostics has its fields
            assert all(f"`{field.name}`" in row for field in dataclasses.fields(kind)), name


def test_data_from_a_later_release_are_refused(path, finished):
    path.write_bytes(finished)
    file = RecordFile(path)
    file.add([Record.of("chains", True, file.stream("chains")[0] | {"new_field": 1})])
    file.commit()
    content = path.read_bytes()
    with pytest.raises(ValueError, match=r"does not know .it was saved by pymc_paim \d"):
        run(checkpoint=path)
    assert path.read_bytes() == content


# The last tests hold the promise that files open in every later release. If one fails, convert
# the old data on reading, as docs/checkpoint-format.md says. Never replace the files.


def test_the_files_of_version_1_are_those_that_it_wrote():
    content = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("version_1_*")))
    assert hashlib.sha256(content).hexdigest()[:16] == "88edfc3c905e3413"


@pytest.mark.parametrize("name", sorted(p.stem for p in FOLDER.glob("*_finished.paim")))
def test_a_finished_file_of_any_version_gives_its_whole_result_and_more(path, name):
    shutil.copy(FOLDER / f"{name}.paim", path)
    rule = name.split("_")[2]
    op = BlackBox()
    numbers = old_checkpoints.numbers_of(old_checkpoints.resume(path, rule, op))
    assert op.calls <= fingerprint.PROBES
    with np.load(FOLDER / name.replace("finished", "result.npz")) as saved:
        for key, values in saved.items():
            if values.dtype.kind == "f" and not key.startswith("posterior"):
                np.testing.assert_allclose(numbers[key], values, 1e-6, 1e-12, err_msg=key)
            else:
                np.testing.assert_array_equal(numbers[key], values, err_msg=key)
    longer = old_checkpoints.resume(path, rule, op, draws=600).posterior["x"]
    np.testing.assert_array_equal(longer[:, : old_checkpoints.DRAWS], numbers["posterior.x"])
    assert_moments(longer, [0.8, -0.4], np.sqrt(0.8))


@pytest.mark.parametrize("name", sorted(p.stem for p in FOLDER.glob("*_stage_*")))
def test_an_unfinished_file_of_any_version_goes_on_from_what_it_holds(path, name):
    shutil.copy(FOLDER / f"{name}.paim", path)
    pools = [RecordFile(path).stream(f"pool {pool}")[0] for pool in range(2)]
    op = BlackBox()
    result = old_checkpoints.resume(path, name.split("_")[2], op, draws=600)
    assert_history_goes_on(pools, result)
    # Another machine or release draws other points, and then repeats the rounds under way.
    assert op.calls <= calls_of(result) - sum(p["tally"]["calls"] for p in pools) + REPEATED
    assert_moments(result.posterior["x"], [0.8, -0.4], np.sqrt(0.8))


def test_a_simulator_that_differs_after_an_upgrade_resumes_with_a_warning(path, monkeypatch):
    def resume(noise):
        with pm.Model() as model:
            pm.Simulator(
                "y", lambda rng, x, size: rng.normal(x, noise, size), pm.Normal("x"), observed=[1.0]
            )
        options = {"max_calls": 2000, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        return run(None, 20, model, checkpoint=path, **options)

    first = resume(1.0)
    with pytest.raises(ValueError, match="log density at"):
        resume(2.0)
    monkeypatch.setattr(pm, "__version__", "99")
    with pytest.warns(PAIMWarning, match="simulator now gives other values"):
        assert_same(resume(2.0), first)
