"""Cut queued *requests* (batches of points) into *chunks*, each of which is one worker's job."""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.tasks import wants_gradient


@dataclass(eq=False)
class Piece:
    """Consecutive rows of the request called ``label``, from row ``start``."""

    label: int
    start: int
    points: np.ndarray


class Backlog:
    """The points that have not been sent yet. Its length is their number."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []

    def __len__(self) -> int:
        return sum(len(piece.points) for piece in self._pieces)

    def add(self, label: int, points: np.ndarray) -> None:
        self._pieces.append(Piece(label, 0, points))
        # Small requests go first: each is a step of a long sequence, which must not be held up.
        self._pieces.sort(key=lambda piece: len(piece.points))

    def take(self, rows: int) -> Piece:
        """Remove and return up to ``rows`` rows of the first request."""
        piece = self._pieces[0]
        if len(piece.points) <= rows:
            return self._pieces.pop(0)
        self._pieces[0] = Piece(piece.label, piece.start + rows, piece.points[rows:])
        return Piece(piece.label, piece.start, piece.points[:rows])

    def take_from_all(self, rows: int) -> list[Piece]:
        """Remove up to ``rows`` rows from leading requests, all with or all without gradients."""
        pieces, kind = [], self._pieces and wants_gradient(self._pieces[0].points)
        while self._pieces and rows and wants_gradient(self._pieces[0].points) == kind:
            pieces.append(self.take(rows))
            rows -= len(pieces[-1].points)
        return pieces
