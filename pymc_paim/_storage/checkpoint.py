"""Save a run as it goes, and resume it.

A *lane* is a part of the run that asks for batches of points: one pool's warm-up, or all the
chains. An unfinished warm-up is saved as its *journal*, the answers that it has had so far, from
which it is replayed. The chains are saved as their state after some block of draws.

*Loose* values are evaluations that neither of these includes yet. They are saved with their points,
by which a resumed lane looks them up. *Probes* are a few saved points that a resumed run evaluates
again, to detect a change in the model.
"""

import contextlib
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_paim._engine.kernel.chain import Draws
from pymc_paim._engine.run.replay import Answer, Journal
from pymc_paim._engine.run.run import Run
from pymc_paim._engine.tasks import CRASHED, Evaluated, wants_gradient
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._storage.fingerprint import PROBES, choose_probes, difference, probe
from pymc_paim._storage.migration import upgrade
from pymc_paim._storage.records import MALFORMED, VERSION, Record, RecordFile
from pymc_paim._storage.schema import from_stored, to_stored
from pymc_paim._warning import PAIMWarning
from pymc_paim._workers.executors import Workers

# The lane of the chains. A pool's lane is its index.
CHAINS = -1
# Saves are at least this far apart, which loses little to a crash and keeps the disk quiet.
SECONDS_BETWEEN_SAVES = 2.0
# After encoding a state or writing, wait this many times as long as it took, to bound the overhead.
PATIENCE = 50
# A value is saved only if its call took this long per stored number. Cheaper ones are recomputed.
SECONDS_A_NUMBER = 5e-6
# Besides its point, a value stores this many numbers: log prior, log likelihood and status.
NUMBERS_A_VALUE = 3
# Initial points count as unchanged within this relative error, which allows for rounding.
START_TOLERANCE = 1e-6
# What the records of the engine's streams hold, by the first word of the stream's name.
STREAM_TYPES = {
    "pool": Warmup,
    "journal": Journal | list[Answer] | None,
    "chains": Run,
    "draws": list[Draws],
    "loose": Evaluated | None,
    "probes": Evaluated,
}


class Checkpoint:
    """The file at ``path``, read if it exists. Nothing is written before `begin` accepts it.

    ``timed`` says that calls have a time limit. A repeated call may then end differently, so every
    value is saved.
    """

    def __init__(self, path: Any, timed: bool = False) -> None:
        self._name, self._timed, self._release = str(path), timed, "an unknown release"
        try:
            self._file = RecordFile(Path(path).expanduser().resolve())
        except ValueError as error:
            raise self._refusal(str(error)) from None
        self._identity: dict[str, Any] | None = None
        self._recallable: dict[int, dict[bool, tuple[Evaluated, dict[bytes, int]]]] = {}
        self._recalled: dict[int, int] = {}
        self._unsaved: dict[int, list[Evaluated]] = defaultdict(list)
        # For each pool: the journal in the file, how many of its answers are in the file, and how
        # many it had when the pool's state was last saved.
        self._journals: dict[int, Journal | None] = {}
        self._answers: dict[int, int] = {}
        self._answers_in_state: dict[int, int] = {}
        self._deterministics: list[Record] = []
        self._probes: Evaluated | None = None
        self._length, self._changed, self._failing = 0, False, False
        self._state_due: dict[int, float] = defaultdict(float)
        self._write_due = time.monotonic() + SECONDS_BETWEEN_SAVES
        if self._file.existed:
            with self._reading():
                self._read()

    @property
    def pools(self) -> int | None:
        """The number of pools in the saved run, or None if there is no saved run."""
        return None if self._identity is None else len(self._run.warmups)

    @property
    def entropy(self) -> list[int] | None:
        """The entropy that seeded the saved run, or None if there is no saved run."""
        return None if self._identity is None else self._identity["entropy"]

    def begin(
        self,
        fresh: Run,
        workers: Workers,
        fingerprint: dict[str, Any],
        entropy: list[int],
        starts: np.ndarray,
    ) -> Run:
        """Return the saved run, or start a file for ``fresh`` if there is none.

        Raises ValueError if the saved run has another model, other data or other settings.
        """
        self._workers = workers
        identity = {"fingerprint": fingerprint, "entropy": entropy, "starts": starts}
        self._file.add([Record.of("run", True, identity)])
        if self._identity is None:
            self._run = fresh
            self.restarted()
            try:
                self._file.commit()
            except OSError as error:
                message = f"The checkpoint {self._name} cannot be written: {_cause(error)}."
                raise OSError(error.errno, message) from error
            return fresh
        saved, target = self._identity, workers.target
        versions = saved["fingerprint"]["versions"]
        with self._reading():
            reason = difference(saved["fingerprint"], fingerprint)
        if reason:
            raise self._refusal(reason)
        # This must follow the comparison, which shows that the number of chains is the same.
        self._run.draws = self._run.draws or fresh.draws
        was, now = self._run.max_calls, fresh.max_calls
        if (now or math.inf) < (was or math.inf):
            raise self._refusal(f"max_calls was {was}, and is now {now}, but can only be raised")
        # Other versions may make other simulations from a seed, and choose other initial points.
        upgraded = versions != fingerprint["versions"]
        reason = probe(self._probes, target, workers.evaluate) if self._probes else None
        if reason and upgraded and target.density.likelihood.generators:
            message = (
                f"The checkpoint {self._name} was saved by {versions}, and the simulator now gives "
                "other values. An upgrade can cause that, so the run goes on. If you changed the "
                "model, its draws will be wrong: start a new run."
            )
            warnings.warn(message, PAIMWarning, stacklevel=4)
        elif reason:
            raise self._refusal(reason)
        same = saved["starts"].shape == starts.shape and np.allclose(
            saved["starts"], starts, START_TOLERANCE, 0
        )
        if not (same or upgraded):
            raise self._refusal("the settings have changed (initvals or initial_point)")
        if fresh.max_calls != self._run.max_calls:
            self._run.raise_cap(fresh.max_calls)
            self._add_state(CHAINS)
        return self._run

    def recall(self, lane: int, points: np.ndarray) -> tuple[Evaluated, np.ndarray] | None:
        """The loose values saved for these points and the rows that have none, or else None."""
        if wants_gradient(points) not in self._recallable.get(lane, {}):
            return None
        table, index = self._recallable[lane][wants_gradient(points)]
        rows = np.array([index.get(point.tobytes(), -1) for point in points])
        known = rows >= 0
        self._recalled[lane] = self._recalled.get(lane, 0) + int(known.sum())
        if not known.any():
            return None
        answer = Evaluated.skipped(points.copy())
        answer[known] = table[rows[known]]
        return answer, np.flatnonzero(~known)

    def note(self, lane: int, values: Evaluated) -> None:
        """Hold new values of an unfinished batch for the next write, if they are worth saving."""
        if self._is_worth_saving(values):
            self._unsaved[lane].append(Evaluated.join([values]))  # a copy: the engine reuses them
        if self._probes is None or len(self._probes) < PROBES:
            self._keep_probes(values)

    def answered(self, lane: int) -> None:
        """Note that a lane's batch is complete. A warm-up's values are now in its journal."""
        if lane != CHAINS and (unsaved := self._unsaved.pop(lane, None)):
            self._keep_probes(Evaluated.join(unsaved))

    def reached(self, lane: int, last: bool = False) -> None:
        """Record a lane's state if that is due: after a warm-up, or between two blocks of draws."""
        if lane == CHAINS and self._run.length == self._length > 0:
            return
        # A new state discards the loose values, so wait until a block has found none that it needs.
        recalling = lane in self._recallable and self._recalled.pop(lane, None) != 0
        if last or (not recalling and time.monotonic() > self._state_due[lane]):
            self._add_state(lane)

    def keep_deterministics(self, key: str, start: int, values: dict[str, np.ndarray]) -> None:
        """Hold the deterministics of a block of draws, to be saved together with those draws."""
        entry = {"key": key, "start": start, "values": list(values.items())}
        self._deterministics.append(Record.of("deterministics", False, entry))

    def deterministics(self) -> list[tuple[str, int, dict[str, np.ndarray]]]:
        """The arguments of `keep_deterministics`, for the saved draws."""
        entries = filter(None, self._file.stream("deterministics"))
        return [(entry["key"], entry["start"], dict(entry["values"])) for entry in entries]

    def restarted(self) -> None:
        """Discard the saved draws, because the run has gone back to its warm-ups."""
        self._length = 0
        self._file.add([_record(name, True, []) for name in ("draws", "deterministics")])
        for lane in [*range(len(self._run.warmups)), CHAINS]:
            self._add_state(lane)

    def tick(self) -> None:
        """Write if it is time to."""
        if time.monotonic() > self._write_due:
            self.write()

    def write(self, last: bool = False) -> None:
        """Write all that is new. If that fails, warn and let the run go on."""
        began = time.monotonic()
        for lane, journal in enumerate(self._run.journals):
            behind = journal is not None and len(journal.answers) > self._answers_in_state[lane]
            due = behind and (last or began > self._state_due[lane])
            if due or journal is not self._journals[lane]:
                self._add_state(lane)
            else:
                self._file.add(self._journal_records(lane))
        for lane in list(self._unsaved):
            for values in _group_by_gradient(self._unsaved.pop(lane)).values():
                self._keep_probes(values)
                self._file.add([_record(_loose_stream(lane), False, values)])
            self._changed = True
        if not self._changed:
            return
        try:
            self._file.commit()
            self._changed = self._failing = False
        except OSError as error:
            if not self._failing:
                self._failing = True
                message = (
                    f"The checkpoint {self._name} could not be saved: {_cause(error)}. The file "
                    "is as it was. The run goes on, and keeps trying to save."
                )
                warnings.warn(message, PAIMWarning, stacklevel=2)
        now = time.monotonic()
        self._write_due = now + max(SECONDS_BETWEEN_SAVES, PATIENCE * (now - began))

    def _is_worth_saving(self, values: Evaluated | None) -> bool:
        if values is None:
            return False
        workers, numbers = self._workers, NUMBERS_A_VALUE + values.points.shape[1]
        numbers += 0 if values.gradient is None else values.gradient.shape[1]
        slow = workers.seconds_a_call > SECONDS_A_NUMBER * numbers * workers.slots
        return slow or self._timed or bool((values.status >= CRASHED).any())

    def _add_state(self, lane: int) -> None:
        began = time.monotonic()
        self._file.add(self._chain_records() if lane == CHAINS else self._warmup_records(lane))
        self._changed, now = True, time.monotonic()
        wait = PATIENCE * (now - began) * (1 if lane == CHAINS else len(self._run.warmups))
        self._state_due[lane] = now + max(SECONDS_BETWEEN_SAVES / 2, wait)

    def _chain_records(self) -> list[Record]:
        run = self._run
        records = [_record("chains", True, replace(run, warmups=[], journals=[], draws=[]))]
        if run.length > self._length:
            new = [Draws.join(_after(blocks, self._length)) for blocks in run.draws]
            records += [
                _record("draws", False, new),
                *self._deterministics,
                self._discard_loose(CHAINS),
            ]
            self._deterministics = []
            for values in _group_by_gradient(self._unsaved.pop(CHAINS, [])).values():
                self._keep_probes(values)
        self._length = run.length
        return records

    def _warmup_records(self, lane: int) -> list[Record]:
        warmup = self._run.warmups[lane]
        records = [_record(f"pool {lane}", True, warmup), *self._journal_records(lane)]
        self._answers_in_state[lane] = self._answers[lane]
        if warmup.outcome is not None:
            self._keep_probes(warmup.outcome.batches[-1].candidates)
        return records

    def _journal_records(self, lane: int) -> list[Record]:
        """Records for the part of a pool's journal that is not in the file yet."""
        journal, name, records = self._run.journals[lane], f"journal {lane}", []
        if lane not in self._journals or journal is not self._journals[lane]:
            start = None if journal is None else Journal(journal.start)
            records += [_record(name, True, start), self._discard_loose(lane)]
            self._journals[lane], self._answers[lane] = journal, 0
        if journal is not None and (new := journal.answers[self._answers[lane] :]):
            new = [a if self._is_worth_saving(a.values) else Answer(a.digest, None) for a in new]
            records += [_record(name, False, new), self._discard_loose(lane)]
            self._answers[lane], self._changed = len(journal.answers), True
        return records

    def _discard_loose(self, lane: int) -> Record:
        self._recallable.pop(lane, None)
        return _record(_loose_stream(lane), True, None)

    def _keep_probes(self, values: Evaluated) -> None:
        if values.gradient is not None:  # the gradient's function rounds the density differently
            return
        self._probes = choose_probes(self._probes, values)
        self._file.add([_record("probes", True, self._probes)])

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Refuse a file whose checksum is right, but whose values are not those of a run."""
        try:
            yield
        except MALFORMED as error:
            raise self._refusal(
                "it is damaged, or holds data that this release does not know (it was saved by "
                f"{self._release})"
            ) from error

    def _read(self) -> None:
        streams = self._file.streams()
        self._release = streams["run"][0]["fingerprint"]["versions"]
        if self._file.version < VERSION:
            streams = upgrade(streams)
            for name, values in streams.items():
                self._file.add([Record.of(name, not i, v) for i, v in enumerate(values)])
        identity = streams.pop("run")[0]
        self._identity = identity | {
            "entropy": np.array(identity["entropy"], np.uint64).reshape(2).tolist(),
            "starts": np.array(identity["starts"], float),
        }
        if streams.pop("deterministics", None):
            self.deterministics()  # so that a fault in them is found before the run goes on
        self._restore(
            {
                name: [from_stored(value, STREAM_TYPES[name.split()[0]]) for value in values]
                for name, values in streams.items()
            }
        )

    def _restore(self, streams: dict[str, list[Any]]) -> None:
        (run,) = streams["chains"]
        pools = range(sum(name.startswith("pool ") for name in streams))
        for lane in pools:
            journal, *parts = streams[f"journal {lane}"]
            answers = [answer for part in parts for answer in part]
            run.warmups.append(streams[f"pool {lane}"][0])
            run.journals.append(journal and Journal(journal.start, answers))
            self._journals[lane] = run.journals[lane]
            self._answers[lane] = self._answers_in_state[lane] = len(answers)
        for lane in [*pools, CHAINS]:
            if loose := [part for part in streams.get(_loose_stream(lane), []) if part]:
                self._recallable[lane] = {
                    kind: (table, {point.tobytes(): row for row, point in enumerate(table.points)})
                    for kind, table in _group_by_gradient(loose).items()
                }
        blocks = [block for block in streams.get("draws", []) if block]
        run.draws = [list(own) for own in zip(*blocks, strict=True)]
        self._run, self._length = run, run.length if blocks else 0
        self._probes = next(iter(streams.get("probes", [])), None)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Cannot resume from the checkpoint {self._name}: {reason}. It has been left as it is. "
            "To start a new run, give another path or delete the file."
        )


def _record(stream: str, replaces: bool, value: Any) -> Record:
    return Record.of(stream, replaces, to_stored(value))


def _group_by_gradient(parts: list[Evaluated]) -> dict[bool, Evaluated]:
    """The values joined into one table for those with a gradient, and one for those without."""
    kinds: dict[bool, list[Evaluated]] = defaultdict(list)
    for part in parts:
        kinds[part.gradient is not None].append(part)
    return {kind: Evaluated.join(own) for kind, own in kinds.items()}


def _loose_stream(lane: int) -> str:
    return "loose chains" if lane == CHAINS else f"loose {lane}"


def _after(blocks: list[Draws], length: int) -> list[Draws]:
    """The blocks that follow the first ``length`` draws."""
    ends = np.cumsum([len(block) for block in blocks])
    return blocks[np.searchsorted(ends, length, side="right") :]


def _cause(error: OSError) -> str:
    return error.strerror or str(error)
