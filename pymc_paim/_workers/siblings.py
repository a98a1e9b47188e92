"""Use file locks to coordinate *siblings*: chains that ``pm.sample`` runs in other processes."""

import contextlib
import os
import sys
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

if sys.platform != "win32":
    import fcntl

# These two bytes of the file form a readers-writer lock. ROOM is held during calls, and a process
# that waits for it holds DOOR, so that no other can overtake it.
DOOR, ROOM = range(2)


class Siblings:
    """The copies of a step in other processes, which share a temporary lock file.

    Attributes
    ----------
    can_lock : bool
        False on a system or a disk without locks, where `turn` does nothing.
    """

    def __init__(self) -> None:
        self._path = Path(tempfile.gettempdir()) / f"pymc_paim-{uuid.uuid4().hex}"
        self._maker, self.can_lock = os.getpid(), sys.platform != "win32"
        self._file: IO[bytes] | None = None
        self._spoken = False
        weakref.finalize(self, _remove, self._path, self._maker)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": None}

    @property
    def exist(self) -> bool:
        return os.getpid() != self._maker

    def first_to_speak(self) -> bool:
        """True only once among all the siblings, so that each chain does not repeat a message."""
        spoken, self._spoken = self._spoken, True
        if self.exist and not spoken:
            with contextlib.suppress(OSError), self._path.open("ab") as file:
                file.write(b".")
                file.flush()
                return file.tell() == 1
        return not spoken

    @contextlib.contextmanager
    def turn(self, alone: bool) -> Iterator[None]:
        """Hold the lock for likelihood calls: shared, or with ``alone`` exclusive."""
        self._lock("LOCK_EX", DOOR)
        try:
            self._lock("LOCK_EX" if alone else "LOCK_SH", ROOM)
            self._lock("LOCK_UN", DOOR)
            yield
        finally:
            self._lock("LOCK_UN", DOOR, 2)

    def _lock(self, operation: str, byte: int, length: int = 1) -> None:
        if self.can_lock and self.exist:
            try:
                self._file = self._file or self._path.open("a+b")
                fcntl.lockf(self._file, getattr(fcntl, operation), length, byte)
            except OSError:
                self.can_lock = False


def _remove(path: Path, maker: int) -> None:
    if os.getpid() == maker:
        with contextlib.suppress(OSError):
            path.unlink()
