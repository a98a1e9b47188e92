"""Define how the engine asks for densities.

The engine never calls a model. A *task* is a generator that yields a batch of points and is sent
their `Evaluated` record. Whoever runs it chooses where the work is done, and can join the batches
of many tasks into one. A *call* is one evaluation of the likelihood.

A request has shape ``(n, d)``. To ask for the gradient too, a task yields `with_gradient` of it.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

# What happened to the likelihood at a point. All but SKIPPED count as calls.
SKIPPED, COMPUTED, NOT_A_NUMBER, RAISED, CRASHED, TIMED_OUT = range(6)


def with_gradient(points: np.ndarray) -> np.ndarray:
    """A request for the density and its gradient at ``(n, d)`` points.

    It has shape ``(n, 1, d)``, so that it stays what it is when it is cut, joined or pickled.
    """
    return points[:, None]


def wants_gradient(request: np.ndarray) -> bool:
    """Whether a request was made by `with_gradient`."""
    return request.ndim == 3


def points_of(request: np.ndarray) -> np.ndarray:
    """The ``(n, d)`` points of either kind of request."""
    return request[:, 0] if wants_gradient(request) else request


@dataclass(eq=False)
class Evaluated:
    """Points with their densities, which are finite or ``-inf``.

    Attributes
    ----------
    points : ndarray, shape (n, d)
    log_prior : ndarray, shape (n,)
        The part of the density that `Space.draw_prior` draws from.
    log_likelihood : ndarray, shape (n,)
        All the rest.
    status : ndarray of int8, shape (n,)
    gradient : ndarray, shape (n, d), or None
        The gradient of the log density, if it was asked for. It is NaN where the density is zero.
    """

    points: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    status: np.ndarray
    gradient: np.ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def skipped(cls, request: np.ndarray) -> "Evaluated":
        """The answer to a request whose points count as impossible and cost no call."""
        points, n = points_of(request), len(request)
        columns = np.full(n, -np.inf), np.full(n, -np.inf), np.zeros(n, np.int8)
        gradient = np.full(points.shape, np.nan) if wants_gradient(request) else None
        return cls(points, *columns, gradient=gradient)

    @classmethod
    def join(cls, parts: Sequence["Evaluated"]) -> "Evaluated":
        """Concatenate records. The result has a gradient only if all of them have one."""
        names = ["points", "log_prior", "log_likelihood", "status"]
        names += ["gradient"] * all(part.gradient is not None for part in parts)
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray | slice | list[int]) -> "Evaluated":
        return Evaluated(
            self.points[rows],
            self.log_prior[rows],
            self.log_likelihood[rows],
            self.status[rows],
            gradient=None if self.gradient is None else self.gradient[rows],
        )

    def __setitem__(self, rows: np.ndarray | slice, other: "Evaluated") -> None:
        self.points[rows], self.status[rows] = other.points, other.status
        self.log_prior[rows], self.log_likelihood[rows] = other.log_prior, other.log_likelihood
        if self.gradient is not None:
            self.gradient[rows] = np.nan if other.gradient is None else other.gradient

    @property
    def log_density(self) -> np.ndarray:
        return self.log_prior + self.log_likelihood


Result = TypeVar("Result")
Task = Generator[np.ndarray, Evaluated, Result]
Evaluate = Callable[[np.ndarray], Evaluated]


@dataclass
class Tally:
    """Likelihood calls so far, how many of them failed, and the first point that failed.

    A call with its gradient counts as one of the ``calls``, and as one of the ``gradients``.
    """

    calls: int = 0
    not_a_number: int = 0
    raised: int = 0
    example: np.ndarray | None = None
    crashed: int = 0
    timed_out: int = 0
    gradients: int = 0

    @classmethod
    def total(cls, parts: Sequence["Tally"]) -> "Tally":
        """The sum of several tallies, with the first example among them."""
        names = [field.name for field in fields(cls) if field.name != "example"]
        counts = {name: sum(getattr(part, name) for part in parts) for name in names}
        example = next((part.example for part in parts if part.example is not None), None)
        return cls(example=example, **counts)

    @property
    def failures(self) -> int:
        return self.not_a_number + self.raised + self.crashed + self.timed_out

    def add(self, evaluated: Evaluated) -> None:
        counts = np.bincount(evaluated.status, minlength=TIMED_OUT + 1).tolist()
        self.calls += len(evaluated) - counts[SKIPPED]
        if evaluated.gradient is not None:
            self.gradients += len(evaluated) - counts[SKIPPED]
        self.not_a_number += counts[NOT_A_NUMBER]
        self.raised += counts[RAISED]
        self.crashed += counts[CRASHED]
        self.timed_out += counts[TIMED_OUT]
        if self.example is None and any(counts[NOT_A_NUMBER:]):
            self.example = evaluated.points[np.argmax(evaluated.status > COMPUTED)].copy()


def run(task: Task[Result], evaluate: Evaluate) -> Result:
    """Answer a task's requests until it returns."""
    answer: Any = None
    while True:
        try:
            # The engine treats overflow as rejection. The model keeps the user's own settings.
            with np.errstate(all="ignore"):
                points = task.send(answer)
        except StopIteration as stop:
            return stop.value
        answer = evaluate(points)


def together(tasks: Sequence[Task[Result]]) -> Task[list[Result]]:
    """One task that runs several side by side, with their batches joined."""
    results: list[Any] = [None] * len(tasks)
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    requests: dict[int, np.ndarray] = {}
    while True:
        for index, answer in answers.items():
            try:
                requests[index] = tasks[index].send(answer)
            except StopIteration as stop:
                results[index] = stop.value
        if not requests:
            return results
        # A batch has gradients for all its points or for none, so the other kind waits its turn.
        kind = wants_gradient(next(iter(requests.values())))
        sent = {i: requests.pop(i) for i in list(requests) if wants_gradient(requests[i]) == kind}
        evaluated = yield np.concatenate(list(sent.values()))
        answers, start = {}, 0
        for index, points in sent.items():
            answers[index] = evaluated[start : start + len(points)]
            start += len(points)


def counted(task: Task[Result], tally: Tally, limit: int | None = None) -> Task[Result]:
    """Count a task's calls. Points that would pass ``limit`` are skipped, not evaluated."""

    def ask(points: np.ndarray) -> Task[Evaluated]:
        room = len(points) if limit is None else max(0, limit - tally.calls)
        answer = yield points[:room]
        tally.add(answer)
        if room < len(points):
            return Evaluated.join([answer, Evaluated.skipped(points[room:])])
        return answer

    return translated(task, ask)


def translated(task: Task[Result], ask: Callable[[np.ndarray], Task[Evaluated]]) -> Task[Result]:
    """The same task, with each of its requests answered by another task."""
    answer: Any = None
    while True:
        try:
            points = task.send(answer)
        except StopIteration as stop:
            return stop.value
        answer = yield from ask(points)


def spawn(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Independent generators. Unlike ``rng.spawn``, this depends on saved state alone."""
    return [np.random.default_rng(seed) for seed in rng.integers(2**63, size=(count, 2))]
