"""Resume an unfinished warm-up, whose state lies in the local variables of its stages.

A warm-up depends only on how it started and on the values that it was sent. A *journal* records
those values, and sending them again brings the warm-up back to where it was.
"""

import copy
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_paim._engine.tasks import Evaluated, Task, points_of
from pymc_paim._engine.warmup.state import Outcome, Warmup


@dataclass(frozen=True, eq=False)
class Answer:
    """The reply to one request for ``n`` points.

    Attributes
    ----------
    digest : int
        A checksum of the points, which a replay draws again.
    values : Evaluated or None
        The densities, with points of shape ``(n, 0)``. None if a replay computes them again.
    """

    digest: int
    values: Evaluated | None

    @classmethod
    def of(cls, evaluated: Evaluated, gradients: bool = True) -> "Answer":
        """Record a reply. Unless ``gradients`` is set, a reply with gradients is not stored."""
        nothing, kept = np.empty((len(evaluated), 0)), gradients or evaluated.gradient is None
        return cls(_digest(evaluated.points), _with_points(evaluated, nothing) if kept else None)


@dataclass(eq=False)
class Journal:
    """A warm-up before its first request, and the answers that it has had since."""

    start: Warmup
    answers: list[Answer] = field(default_factory=list)

    @classmethod
    def before(cls, warmup: Warmup) -> "Journal":
        return cls(copy.deepcopy(warmup))

    def follow(
        self,
        begin: Callable[[Warmup], Task[Outcome]],
        publish: Callable[[Warmup], None],
        gradients: bool = True,
    ) -> Task[bool]:
        """Replay the answers, and then go on to the end, noting the new ones.

        ``publish`` is handed the warm-up once it has caught up. Returns False, having published
        nothing, if it asks for other points than it did: on another machine, or in another release.
        ``gradients`` says whether gradients are recorded too, which takes ``d`` times the memory.
        """
        warmup = copy.deepcopy(self.start)
        task = begin(warmup)
        evaluated: Any = None
        for answer in self.answers:
            points = _next_request(task, evaluated)
            if points is None or _digest(points) != answer.digest:
                return False
            known = answer.values
            evaluated = (yield points) if known is None else _with_points(known, points)
        points = _next_request(task, evaluated)
        publish(warmup)
        while points is not None:
            evaluated = yield points
            self.answers.append(Answer.of(evaluated, gradients))
            points = _next_request(task, evaluated)
        return True


def _next_request(task: Task[Outcome], evaluated: Evaluated) -> np.ndarray | None:
    try:
        return task.send(evaluated)
    except StopIteration:
        return None


def _digest(points: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(points, "<f8").ravel().data)


def _with_points(values: Evaluated, points: np.ndarray) -> Evaluated:
    """A copy, because the stages write into what they are sent."""
    columns = values.log_prior, values.log_likelihood, values.status
    return Evaluated(
        np.array(points_of(points), order="C"),
        *(column.copy() for column in columns),
        gradient=None if values.gradient is None else values.gradient.copy(),
    )
