"""Define the interface of a *layer*, which is one invertible step of a transport map.

Layers hold ``n`` points as ``(d, n)`` arrays, so that their loops vectorise over the points. The
*objective* at a point is the log density of a standard normal pulled back through the whole map,
and *slopes* are its derivatives. An *offer* is a parameter that a layer could add. A layer is
*idle* while it is the identity, and ``log_stretch`` is a log Jacobian determinant.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Misfit:
    """How the target and the present fit weigh ``n`` points.

    Attributes
    ----------
    weights : ndarray, shape (n,)
        Between the target's and the fit's normalised weights, adding up to about one.
    pulls : ndarray, shape (n,)
        Minus the derivative of the loss with respect to each point's objective.
    """

    weights: np.ndarray
    pulls: np.ndarray

    def significance(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Squared t statistics ``(a, b)`` of new parameters, against their being zero.

        The objective's derivative for each is a row of ``(a, n)`` times a row of ``(b, n)``.
        """
        left, right = left.astype("f4"), right.astype("f4", copy=False)
        slopes = (left * self.pulls.astype("f4")) @ right.T
        variances = (left**2 * self._noise) @ (right**2).T
        return np.nan_to_num(slopes**2 / variances, nan=0.0, posinf=0.0)

    @cached_property
    def _noise(self) -> np.ndarray:
        """The variance of each pull, smoothed so that a few large pulls do not hide the rest."""
        squares = self.pulls**2
        return np.sqrt(squares * self.weights * squares.sum() / self.weights.sum()).astype("f4")

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and standard deviations of the rows of ``(d, n)`` values."""
        weights = self.weights / self.weights.sum()
        means = values @ weights
        spreads = np.sqrt((values - means[:, None]) ** 2 @ weights)
        return means, np.maximum(spreads, 1e-12 * np.abs(means) + 1e-150)


class Offers(NamedTuple):
    """``m`` parameters that a layer could add: their ``(m,)`` significance and ``(m, ...)`` keys.

    Significance is a squared t statistic, minus what the best useless offer would reach by chance.
    """

    significance: np.ndarray
    keys: np.ndarray


def by_chance(count: int) -> float:
    """About the largest of this many squared standard normals."""
    return 2 * float(np.log1p(count / 4))


class Bijection(ABC):
    """An invertible step of a transport map, for points that are the columns of ``(d, n)``."""

    @abstractmethod
    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        """Map towards the normal, and add the log Jacobian determinant to ``(n,)`` log_stretch."""

    @abstractmethod
    def inverse(self, y: np.ndarray) -> np.ndarray:
        """Undo `forward`."""

    @property
    def is_idle(self) -> bool:
        """Whether it leaves every point where it is."""
        return False


class Layer(Bijection):
    """A step with ``p`` parameters that are being fitted, and more on offer."""

    @abstractmethod
    def differentiate(
        self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Backpropagate the objective's slopes from the output ``y`` to the input ``x``.

        The derivatives with respect to the parameters are written to ``(p, n)`` columns.
        """

    @property
    @abstractmethod
    def parameters(self) -> np.ndarray:
        """The ``(p,)`` values. Zero means no effect or, if it is not droppable, no change."""

    @property
    def droppable(self) -> np.ndarray:
        """Which parameters `without` can remove, shape ``(p,)``."""
        return np.zeros(len(self.parameters), bool)

    @property
    def is_last_resort(self) -> bool:
        """Whether its offers count only if no other layer has a better one."""
        return False

    @abstractmethod
    def stepped(self, step: np.ndarray) -> Self:
        """A copy with a ``(p,)`` step added to the parameters."""

    def without(self, dropped: np.ndarray) -> Self:
        """A copy without the parameters in a ``(p,)`` mask."""
        return self

    def centred(self, x: np.ndarray, misfit: Misfit) -> Self:
        """The same map, with its unused coordinates standardised for these inputs."""
        return self

    @abstractmethod
    def offers(self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, misfit: Misfit) -> Offers:
        """The new parameters that might lower the loss."""

    @abstractmethod
    def extended(self, keys: np.ndarray) -> Self:
        """The same map, with these offers added as parameters of value zero where possible."""
