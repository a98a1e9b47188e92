"""A file of records that grows by atomic steps. docs/checkpoint-format.md describes it.

Each record belongs to a named *stream*, and either extends it or replaces its earlier records. The
*mark* is a random identifier of the writer, which shows if another run has written to the file.
"""

import contextlib
import glob
import json
import os
import re
import struct
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# Every checkpoint file starts with these bytes, which tell it from other files.
MAGIC = b"pymc_paim\0\r\n"
# This format version is written to the header, and files with a higher one are refused.
VERSION = 2
# Magic, version, the writer's mark, and the length and CRC-32 of the committed records.
HEADER = struct.Struct("<12sI16sQI")
# The lengths of a record's JSON text and of its arrays.
SIZES = struct.Struct("<QQ")
# The file is written afresh when replaced records outweigh the rest by this many bytes.
SLACK = 2**20
# Only dtypes of booleans, numbers and text are read, because NumPy evaluates parts of other codes.
DTYPE = re.compile(r"[<>|][biufcU][1-9][0-9]*")
UNREADABLE = "it is damaged (a record cannot be read)"
# What Python raises where data have another structure than the code that reads them expects.
MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    struct.error,
    zlib.error,
)


@contextlib.contextmanager
def refusing(reason: str) -> Iterator[None]:
    """Turn any error that malformed data cause into a ValueError with this reason."""
    try:
        yield
    except MALFORMED as error:
        raise ValueError(reason) from error


@dataclass(frozen=True)
class Record:
    """An encoded value. It extends its stream, or ``replaces`` the stream's earlier records."""

    stream: str
    replaces: bool
    encoded: bytes

    @classmethod
    def of(cls, stream: str, replaces: bool, value: Any) -> "Record":
        arrays = bytearray()

        def describe(array: np.ndarray) -> dict[str, Any]:
            # The order in memory can change how a matrix product rounds.
            order: Any = "F" if np.isfortran(array) else "C"
            layout = {"dtype": array.dtype.str, "shape": array.shape, "order": order}
            offset = len(arrays)
            arrays.extend(array.tobytes(order))
            return {"type": "array", **layout, "offset": offset}

        document = {"stream": stream, "replaces": replaces, "value": value}
        text = json.dumps(document, default=describe, allow_nan=False).encode()
        return cls(stream, replaces, SIZES.pack(len(text), len(arrays)) + text + arrays)

    def decode(self) -> Any:
        """The value. Raises ValueError if the bytes are not those of a record."""
        with refusing(UNREADABLE):
            text, arrays = SIZES.unpack_from(self.encoded)
            data, used = memoryview(self.encoded)[SIZES.size + text :], 0

            # The arrays must fill the data in order, without gaps or overlaps. That detects a wrong
            # shape, and no byte is copied twice, so a small record cannot take up much memory.
            def restore(entry: dict[str, Any]) -> Any:
                nonlocal used
                if entry.get("type") != "array":
                    return entry
                if entry["offset"] != used or not DTYPE.fullmatch(entry["dtype"]):
                    raise ValueError("An array has a wrong offset or type.")
                order = entry["order"]
                array: np.ndarray = np.ndarray(
                    entry["shape"], entry["dtype"], data, used, order=order
                )
                if array.dtype.kind == "U":  # NumPy takes any bytes for text, and fails only later
                    encoding = "utf-32-be" if entry["dtype"][0] == ">" else "utf-32-le"
                    array.tobytes().decode(encoding, "surrogatepass")
                used += array.nbytes
                return array.copy(order)

            document = json.loads(self.encoded[SIZES.size : SIZES.size + text], object_hook=restore)
            if not used == arrays == len(data):
                raise ValueError("The arrays do not fill the record.")
            return document["value"]


class RecordFile:
    """Reads the file at ``path`` if there is one. Nothing is written before `commit`.

    Raises ValueError, with the reason, if the file is not a whole file of this format.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._records: list[Record] = []
        self._mark, self._inherited_mark = uuid.uuid4().bytes, b""
        # The count, length and checksum of the records written, or None if a rewrite is needed.
        self._written: tuple[int, int, int] | None = None
        self.existed, self.version = path.exists(), VERSION
        if self.existed:
            self._read()

    def stream(self, name: str) -> list[Any]:
        """The values of a stream's records, without those that have been replaced."""
        return [record.decode() for record in self._live() if record.stream == name]

    def streams(self) -> dict[str, list[Any]]:
        """Every `stream`, by name."""
        streams = defaultdict(list)
        for record in self._live():
            streams[record.stream].append(record.decode())
        return dict(streams)

    def add(self, records: list[Record]) -> None:
        """Hold records for the next commit. Ctrl-C cannot come between two of them."""
        self._records += records

    def commit(self) -> None:
        """Put all that was added on disk. If this fails or is killed, the file is as it was."""
        written, self._written, live = self._written, None, self._live()
        mark = self._mark_on_disk()
        if mark not in (None, self._mark, self._inherited_mark):
            raise FileExistsError("another program or run has written to it since this run began")
        if written is None or mark != self._mark or written[1] > 2 * _size(live) + SLACK:
            self._records = live
            self._written = self._rewrite()
        else:
            with self.path.open("r+b") as file:
                self._written = self._append(file, *written)

    def _live(self) -> list[Record]:
        starts = {r.stream: index for index, r in enumerate(self._records) if r.replaces}
        return [r for index, r in enumerate(self._records) if index >= starts.get(r.stream, 0)]

    def _append(self, file: Any, count: int, length: int, checksum: int) -> tuple[int, int, int]:
        file.seek(HEADER.size + length)
        for record in self._records[count:]:
            length += file.write(record.encoded)
            checksum = zlib.crc32(record.encoded, checksum)
        # The header must never count bytes that a power cut could still take away.
        _sync(file)
        file.seek(0)
        file.write(HEADER.pack(MAGIC, VERSION, self._mark, length, checksum))
        _sync(file)
        return len(self._records), length, checksum

    def _rewrite(self) -> tuple[int, int, int]:
        for left in self.path.parent.glob(f"{glob.escape(self.path.name)}.{'[0-9a-f]' * 32}.part"):
            with contextlib.suppress(OSError):  # a killed run left it
                left.unlink()
        part = self.path.with_name(f"{self.path.name}.{self._mark.hex()}.part")
        try:
            with part.open("wb") as file:
                with contextlib.suppress(OSError):
                    part.chmod(self.path.stat().st_mode)
                written = self._append(file, 0, 0, zlib.crc32(self._mark))
            part.replace(self.path)
            _sync_folder(self.path.parent)
        finally:
            part.unlink(missing_ok=True)
        return written

    def _mark_on_disk(self) -> bytes | None:
        try:
            with self.path.open("rb") as file:
                return HEADER.unpack(file.read(HEADER.size).ljust(HEADER.size))[2]
        except FileNotFoundError:
            return None

    def _read(self) -> None:
        if not self.path.is_file():
            raise ValueError("it is not a file")
        with self.path.open("rb") as file:
            header = file.read(HEADER.size)
            if not header.startswith(MAGIC):
                raise ValueError("it is not a pymc_paim checkpoint" if header else "it is empty")
            _, version, mark, length, checksum = HEADER.unpack(header.ljust(HEADER.size))
            if not 1 <= version <= VERSION and len(header) == HEADER.size:
                raise ValueError(
                    f"it has format version {version}, so it is damaged or needs a newer pymc_paim"
                )
            if os.fstat(file.fileno()).st_size < HEADER.size + length:
                raise ValueError("it is damaged (its end is missing)")
            body = file.read(length)
        if zlib.crc32(body, zlib.crc32(mark)) != checksum:
            raise ValueError("it is damaged (its checksum is wrong)")
        self._inherited_mark, self.version = mark, version
        with refusing(UNREADABLE):
            self._records = list(_split(body))
        self._records = self._live()


def _split(body: bytes) -> Iterator[Record]:
    start = 0
    while start < len(body):
        text, arrays = SIZES.unpack_from(body, start)
        middle = start + SIZES.size + text
        document, end = json.loads(body[start + SIZES.size : middle]), middle + arrays
        stream, replaces = document["stream"], document["replaces"]
        if end > len(body) or not (isinstance(stream, str) and isinstance(replaces, bool)):
            raise ValueError("A record is cut off, or lacks its stream.")
        yield Record(stream, replaces, body[start:end])
        start = end


def _size(records: list[Record]) -> int:
    return sum(len(record.encoded) for record in records)


def _sync_folder(folder: Path) -> None:
    """Sync a folder where the system allows it, so that a power cut cannot undo a rename."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _sync(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())
