"""A cut or altered file opens as a whole state or gets a clear error, in bounded time and memory.

Each test tries a hundred or so seeded changes. To fuzz for longer:

    DAMAGE_TRIALS=5000 ./run tests tests/storage/test_damage.py --seed-shift 1
"""

import contextlib
import json
import os
import tracemalloc
import zlib

import numpy as np
import pytest
import xarray as xr
from old_checkpoints import FOLDER

from pymc_paim._storage import pool_record
from pymc_paim._storage.checkpoint import Checkpoint
from pymc_paim._storage.pool_record import BYTES_A_DRAW, PoolRecord, unpack
from pymc_paim._storage.records import HEADER, MAGIC, SIZES, VERSION, Record, RecordFile
from pymc_paim._storage.schema import to_stored

pytestmark = pytest.mark.filterwarnings("error")

TRIALS = int(os.environ.get("DAMAGE_TRIALS", 100))
# Reading may take this many bytes of memory for each that it is given, and a megabyte besides.
# Work that grows without bound fills memory too, and a clock would make the tests unreliable.
BYTES_A_BYTE = 50
# What a changed value of the JSON may become.
ODD_VALUES = [None, True, -1, 0, 1, 0.5, 10**9, 2**64, "", "x", "<i1", "|O", [], [[]], [10**9], {}]
# Between them these hold both versions, and a run at every stage.
FILES = ["1_default_stage_1", "1_default_stage_2", "2_default_stage_points", "2_default_finished"]


@contextlib.contextmanager
def bounded_memory(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < BYTES_A_BYTE * size + 2**20
    finally:
        tracemalloc.stop()


def with_changed_bytes(rng, content):
    """Cut off, or with a stretch replaced, dropped or put in. Headers get half of the changes."""
    start = rng.integers(min(len(content), 64) if rng.random() < 0.5 else len(content))
    size = rng.choice([1, 1, 2, 8, 100])
    new = [rng.bytes(size), b"\xff" * size, bytes(size), b""][rng.integers(4)]
    rest = [content[start + size :], content[start + size :], content[start:], b""]
    return content[:start] + new + rest[rng.integers(4)]


def with_changed_value(rng, encoded):
    """A well-formed record, in whose JSON one value is dropped, odd, or a copy of another."""
    end = SIZES.size + SIZES.unpack_from(encoded)[0]
    document = json.loads(encoded[SIZES.size : end])
    places = [(document, key) for key in document]
    for holder, key in places:
        if isinstance(value := holder[key], dict | list):
            keys = value if isinstance(value, dict) else range(len(value))
            places.extend((value, inner) for inner in keys)
    # The outer values come first. They are few, but each has code of its own that reads it.
    (holder, key), (other, other_key) = (places[int(len(places) * u**2)] for u in rng.random(2))
    values = [ODD_VALUES[rng.integers(len(ODD_VALUES))], json.loads(json.dumps(other[other_key]))]
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = values[rng.random() < 0.3]
    text = json.dumps(document).encode()
    return SIZES.pack(len(text), len(encoded) - end) + text + encoded[end:]


def with_changed_record(rng, encoded):
    return (with_changed_bytes if rng.random() < 0.25 else with_changed_value)(rng, encoded)


def sealed(body, version=VERSION):
    """A file of these records, with the right length and checksum."""
    mark = bytes(16)
    return HEADER.pack(MAGIC, version, mark, len(body), zlib.crc32(mark + body)) + body


def opened(path, content):
    """The checkpoint, or None if it is refused in so many words and left alone."""
    path.write_bytes(content)
    with bounded_memory(len(content)):
        try:
            return Checkpoint(path)
        except ValueError as error:
            assert str(error).startswith(f"Cannot resume from the checkpoint {path}: it ")
    assert path.read_bytes() == content
    return None


def test_a_changed_file_holds_one_of_its_saved_states_or_is_refused(tmp_path):
    rng, path, saves = np.random.default_rng(0), tmp_path / "run.paim", []
    file = RecordFile(path)
    for count in range(4):
        file.add([Record.of("state", True, rng.random(20)), Record.of("log", False, count)])
        file.commit()
        saves.append((path.read_bytes(), file.streams()))
    for _ in range(2 * TRIALS):
        # An earlier save followed by later records is what a save that was broken off leaves.
        saved, streams = saves[rng.integers(len(saves))]
        path.write_bytes(content := with_changed_bytes(rng, saved + saves[-1][0][len(saved) :]))
        with bounded_memory(len(content)):
            try:
                np.testing.assert_equal(RecordFile(path).streams(), streams)
            except ValueError as error:
                assert str(error).startswith("it ") and not content.startswith(saved)


@pytest.mark.parametrize("name", FILES)
def test_a_changed_checkpoint_with_a_right_checksum_opens_or_is_refused(tmp_path, name):
    rng, file = np.random.default_rng(0), RecordFile(FOLDER / f"version_{name}.paim")
    for _ in range(TRIALS):
        records = [record.encoded for record in file._records]
        index, other = rng.integers(len(records), size=2)
        if rng.random() < 0.1:
            records[index] = records[other] if rng.random() < 0.5 else b""
        else:
            records[index] = with_changed_record(rng, records[index])
        checkpoint = opened(tmp_path / "run.paim", sealed(b"".join(records), file.version))
        if checkpoint is not None:
            np.random.default_rng(checkpoint.entropy)
            to_stored(checkpoint._run)  # it holds only what a run can


def record_of(value, data=b""):
    text = f'{{"stream": "run", "replaces": true, "value": {value}}}'.encode()
    return SIZES.pack(len(text), len(data)) + text + data


def array_of(shape, dtype="<f8"):
    return json.dumps({"type": "array", "dtype": dtype, "shape": shape, "order": "C", "offset": 0})


@pytest.mark.parametrize(
    "body",
    [
        record_of(f"[{', '.join([array_of([10_000])] * 1000)}]", bytes(80_000)),
        record_of(array_of(["x", 10**9])),
        record_of(array_of([10**9], "<U0")),
        record_of(array_of([1], "|O"), bytes(8)),
        record_of("[" * 100_000 + "]" * 100_000),
    ],
    ids=["shared bytes", "text as a size", "items of no size", "pointers", "deep"],
)
def test_a_small_record_cannot_ask_for_much(tmp_path, body):
    assert opened(tmp_path / "run.paim", sealed(body)) is None


def test_bytes_that_are_no_text_are_refused():
    with pytest.raises(ValueError, match="damaged"):
        Record("run", True, record_of(array_of([1], "<U1"), b"\xff" * 4)).decode()


@pytest.fixture(scope="module")
def carried():
    """The statistics that carry a group and then points, and what they unpack to."""
    rng = np.random.default_rng(0)
    points, coordinates = rng.normal(size=(60, 7)), {"coordinate": list("abcdefg")}
    variables = {"mean": ("coordinate", points[0]), "points": (("point", "coordinate"), points[:0])}
    table = PoolRecord.of([xr.Dataset(variables, coordinates, {"a": 1})], 60).rows(points)
    return table, unpack(table)


def unpacked(table):
    """The group, or None if it is refused in so many words."""
    with bounded_memory(table.nbytes):
        try:
            return unpack(table)
        except ValueError as error:
            assert str(error) == "a part of the group is missing or damaged"
    return None


def test_changed_statistics_give_the_same_group_or_are_refused(carried):
    (table, whole), rng = carried, np.random.default_rng(0)
    for length in range(len(table)):
        if (group := unpacked(table[:length])) is not None:
            xr.testing.assert_identical(group, whole.isel(point=slice(group.sizes["point"])))
    for _ in range(TRIALS):
        changed = table[:: rng.choice([1, 1, 1, 2, -1])].copy()
        odd = [rng.random(), 0, -1, 1e300, np.inf, np.nan]
        changed.flat[int(changed.size * rng.random() ** 3)] = rng.choice(odd)
        if (group := unpacked(changed)) is not None:  # the points alone have no checksum
            xr.testing.assert_identical(group.drop_vars("points"), whole.drop_vars("points"))


def test_a_changed_group_with_a_right_checksum_opens_or_is_refused(carried):
    (_, whole), rng = carried, np.random.default_rng(0)
    variables = {name: [one.dims, one.values] for name, one in whole.variables.items()}
    encoded = Record.of("pool", True, [variables, whole.attrs]).encoded
    for _ in range(TRIALS):
        packed = zlib.compress(with_changed_record(rng, encoded))
        stride = [2, 2, 2, 0, 1, 2**64 - 1][rng.integers(6)]
        content = pool_record.HEADER.pack(len(packed), stride) + packed
        record = PoolRecord(bytearray(content.ljust(100 * BYTES_A_DRAW, b"\0")), 1)
        if (group := unpacked(record.rows(np.empty((100, 0))))) is not None:
            assert group["points"].dims == ("point", "coordinate")
