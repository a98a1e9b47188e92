"""The *archive* holds the evaluated points that a warm-up remembers."""

from collections import deque

import numpy as np

from pymc_paim._engine.tasks import Evaluated, Result, Task, translated

# The recent points hold at most this many coordinates, which take 16 MB.
MOST_NUMBERS = 2_000_000
# A checkpoint saves this many of the latest coordinates, which is all unless calls are cheap.
STORED_NUMBERS = 100_000
# This many points of the highest density are kept, however old they are.
HIGHEST = 256
# A full archive's recent points are cut back to this fraction of its size.
KEPT_PART = 0.75


class Archive:
    """The latest points of positive density, up to a bound, and the highest of the older ones."""

    def __init__(self, known: Evaluated | None = None) -> None:
        self._recent: deque[Evaluated] = deque()
        self._older: list[Evaluated] = []
        self._numbers = 0
        if known is not None:
            self.add(known)

    def __len__(self) -> int:
        return sum(map(len, [*self._older, *self._recent]))

    def add(self, evaluated: Evaluated) -> None:
        """Take a copy of the points that have positive density."""
        self._recent.append(evaluated[evaluated.log_density > -np.inf])
        self._numbers += self._recent[-1].points.size
        if self._numbers > MOST_NUMBERS and len(self._recent) > 1:
            # Many go at once, or every small batch would pay for a sort.
            while self._numbers > KEPT_PART * MOST_NUMBERS and len(self._recent) > 1:
                self._numbers -= self._recent[0].points.size
                self._older.append(self._recent.popleft())
            older = Evaluated.join(self._older)
            self._older = [older[np.argsort(-older.log_density, kind="stable")[:HIGHEST]]]

    def recall(self) -> Evaluated:
        """All that is held, the most recent last. Something must have been added."""
        return Evaluated.join([*self._older, *self._recent])

    def stored(self) -> Evaluated | None:
        """The part that a checkpoint holds: the highest points, and the latest. None if empty."""
        if not len(self):
            return None
        known = self.recall()
        latest = max(HIGHEST, STORED_NUMBERS // known.points.shape[1])
        older = np.argsort(-known.log_density[:-latest], kind="stable")[:HIGHEST]
        return Evaluated.join([known[np.sort(older)], known[-latest:]])

    def watching(self, task: Task[Result]) -> Task[Result]:
        """The same task, with every answer that has no gradient added to the archive."""

        def ask(points: np.ndarray) -> Task[Evaluated]:
            answer = yield points
            if answer.gradient is None:
                self.add(answer)
            return answer

        return translated(task, ask)
