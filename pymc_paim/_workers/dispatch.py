"""Send chunks of points to a backend, track their futures, and gather the replies."""

import contextlib
import os
import queue
from multiprocessing.util import Finalize
from typing import Any

import numpy as np

from pymc_paim._workers.backends import Backend
from pymc_paim._workers.chunks import Piece
from pymc_paim._workers.replies import Reply


class Dispatch:
    """Tracks the chunks sent to a backend, and closes it when this object or its process ends.

    Attributes
    ----------
    running : dict from future to Piece
    """

    def __init__(self, backend: Backend) -> None:
        self.backend, self.home = backend, os.getpid()
        self.running: dict[Any, Piece] = {}
        self._done: Any = queue.SimpleQueue()
        # Nothing tells a step method that its last chain has ended. In a fork this does nothing.
        self.close = Finalize(self, backend.close, exitpriority=30)

    @property
    def rows(self) -> int:
        return sum(len(piece.points) for piece in self.running.values())

    def send(self, pieces: list[Piece], fixed: np.ndarray, again: bool = False) -> None:
        # Record the pieces before sending them, so that none is lost if the executor breaks now.
        self.running |= {piece: piece for piece in pieces}
        futures = self.backend.submit([piece.points for piece in pieces], fixed, again)
        for future, piece in zip(futures, pieces, strict=True):
            self.running[future] = self.running.pop(piece)
            future.add_done_callback(self._done.put)

    def wait(self, seconds: float) -> list[Any]:
        """The futures that are done, as soon as there is one or the time is up."""
        finished = []
        with contextlib.suppress(queue.Empty):
            finished.append(self._done.get(timeout=seconds))
            while True:
                finished.append(self._done.get_nowait())
        return [future for future in finished if future in self.running]

    def receive(self, futures: list[Any], fixed: np.ndarray) -> list[tuple[Piece, Reply]]:
        """The replies of finished futures. A job whose worker lacked the model is sent again."""
        replies = self.backend.results(futures) if futures else []
        pairs = [(self.running.pop(f), reply) for f, reply in zip(futures, replies, strict=True)]
        if returned := [piece for piece, reply in pairs if reply is None]:
            self.send(returned, fixed, again=True)
        return [(piece, reply) for piece, reply in pairs if reply is not None]

    def abandon(self) -> list[Piece]:
        """Stop waiting for the chunks under way, and return them."""
        running, self.running = self.running, {}
        if futures := [future for future, piece in running.items() if future is not piece]:
            self.backend.cancel(futures)
        return list(running.values())
