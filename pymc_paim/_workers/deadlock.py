"""Detect a forked process that is deadlocked, waiting for threads that only its parent has.

Any compiled library may keep threads, and there is no way to find them before the fork. But Linux
shows afterwards when no thread of a process can ever wake.
"""

import logging
import os
import threading
import time
from functools import cache
from pathlib import Path

# The flag of a futex that no other process can wake.
PRIVATE = 128
# A process must be found stuck at every look for this long, since a look is not instantaneous.
SECONDS_TO_BE_SURE = 2.0
# A chain looks at itself this often, which gives several looks in that time.
SECONDS_BETWEEN_LOOKS = 0.5
LOST_THREADS = (
    "in a fork the likelihood waits for ever, probably for threads that it had started before, as "
    "those of OpenMP or of a pool in compiled code"
)

logger = logging.getLogger("pymc")
_imported_in = os.getpid()


class Lookout:
    """Watches a process for a deadlock, allowing for our one watcher thread, which never blocks."""

    def __init__(self, process: int) -> None:
        self._process, self._last_awake = process, time.monotonic()

    def sees_deadlock(self) -> bool:
        try:
            threads = Path(f"/proc/{self._process}/task").iterdir()
            stuck = {int(thread.name): _waits_for_ever(thread) for thread in threads}
        except (OSError, ValueError, IndexError):  # it has ended, or the system does not tell
            stuck = {}
        if not stuck.get(self._process) or list(stuck.values()).count(False) > 1:
            self._last_awake = time.monotonic()
        return time.monotonic() - self._last_awake > SECONDS_TO_BE_SURE


def watch_this_chain() -> None:
    """If ``pm.sample`` forked this chain, log a deadlock and exit: a stuck thread cannot raise."""
    if os.getpid() != _imported_in:
        _start_watching(os.getpid())


@cache
def _start_watching(process: int) -> None:
    def watch() -> None:
        lookout = Lookout(process)
        while not lookout.sees_deadlock():
            time.sleep(SECONDS_BETWEEN_LOOKS)
        logger.error(
            f'PAIM has ended a chain, because {LOST_THREADS}. Pass mp_ctx="spawn" or cores=1 to '
            "pm.sample."
        )
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _waits_for_ever(thread: Path) -> bool:
    """Whether a thread waits, with no time limit, for another thread of its process."""
    if "futex" not in (thread / "wchan").read_text():
        return False
    _, _, operation, _, limit = (thread / "syscall").read_text().split()[:5]
    return bool(int(operation, 16) & PRIVATE) and not int(limit, 16)
