"""Cut the requests that wait into chunks."""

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
        # A small request is a step of some long sequence, which a large one must not hold up.
        self._pieces.sort(key=lambda piece: len(piece.points))

    def take(self, rows: int) -> Piece:
        """Up to this many rows of the first request."""
        piece = self._pieces[0]
        if len(piece.points) <= rows:
            return self._pieces.pop(0)
        self._pieces[0] = Piece(piece.label, piece.start + rows, piece.points[rows:])
        return Piece(piece.label, piece.start, piece.points[:rows])

    def take_from_all(self, rows: int) -> list[Piece]:
        """Up to this many rows, of as many requests of one kind as that takes."""
        pieces, kind = [], self._pieces and wants_gradient(self._pieces[0].points)
        while self._pieces and rows and wants_gradient(self._pieces[0].points) == kind:
            pieces.append(self.take(rows))
            rows -= len(pieces[-1].points)
        return pieces
