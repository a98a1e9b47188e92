"""Hold the *walkers*: Markov chains that make local moves side by side."""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.kernel.local.symmetry import Symmetry
from pymc_paim._engine.tasks import Evaluated, Task, with_gradient


@dataclass(eq=False)
class Ensemble:
    """The states of ``w`` walkers.

    Attributes
    ----------
    states : Evaluated
        The points are those that the frames see. A gradient is NaN until it is asked for.
    symmetry : Symmetry or None
    images : ndarray of int, shape (w, m)
        The signed permutations that take the points to the model's. Without a symmetry ``m`` is 0.
    """

    states: Evaluated
    symmetry: Symmetry | None
    images: np.ndarray

    @classmethod
    def at(cls, states: Evaluated) -> "Ensemble":
        """Walkers at copies of some points of the model."""
        own = states[np.arange(len(states))]
        own.gradient = np.full(own.points.shape, np.nan)
        return cls(own, None, np.empty((len(own), 0), int))

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: np.ndarray) -> "Ensemble":
        return Ensemble(self.states[rows], self.symmetry, self.images[rows])

    @property
    def model_points(self) -> np.ndarray:
        """Where the walkers stand in the model's coordinates, shape ``(w, d)``."""
        if self.symmetry is None:
            return self.states.points.copy()
        return self.symmetry.apply(self.states.points, self.images)

    def evaluate(
        self, points: np.ndarray, gradient: bool = False, images: np.ndarray | None = None
    ) -> Task[Evaluated]:
        """The density at ``(n, d)`` points under some images, by default the walkers' own.

        A point that is NaN is impossible, and costs no call.
        """
        images, symmetry = self.images if images is None else images, self.symmetry
        request = points if symmetry is None else symmetry.apply(points, images)
        found = yield with_gradient(request) if gradient else request
        slopes = found.gradient
        if symmetry is not None and slopes is not None:
            slopes = symmetry.pull_back(slopes, images)
        columns = found.log_prior, found.log_likelihood, found.status
        return Evaluated(points, *columns, gradient=slopes)

    def gradients(self) -> Task[np.ndarray]:
        """The ``(w, d)`` gradients where the walkers stand, evaluated if they are not known."""
        known = self.states.gradient
        assert known is not None
        if len(rows := np.flatnonzero(np.isnan(known[:, 0]))):
            found = yield from self.evaluate(self.states.points[rows], True, self.images[rows])
            known[rows] = found.gradient
        return known

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which of ``(n, d)`` points a walker may stand at."""
        if self.symmetry is None or not len(self.symmetry.key):
            return np.ones(len(points), bool)
        return self.symmetry.is_ordered(points)

    def accept(
        self, rng: np.random.Generator, candidates: Evaluated, correction: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """One Metropolis-Hastings step for each walker.

        ``correction`` is the log acceptance ratio less that of the densities. Returns which walkers
        moved, and the chance that each had, both of shape ``(w,)``.
        """
        log_ratios = candidates.log_density - self.states.log_density + correction
        chances = np.exp(np.minimum(log_ratios, 0))
        chances[np.isnan(chances) | ~self.allows(candidates.points)] = 0
        moved = rng.random(len(chances)) < chances
        if moved.any():
            self.states[moved] = candidates[moved]
        return moved, chances
