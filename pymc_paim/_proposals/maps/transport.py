"""Compose invertible layers into a transport map (Parno and Marzouk 2018)."""

from dataclasses import dataclass

import numpy as np

from pymc_paim._proposals.maps.layer import Bijection

# Points go through all the layers in blocks of about this many numbers, which stay in cache.
BLOCK_NUMBERS = 16_384
# A coordinate beyond this would overflow the density, so it is made infinite and thus rejected.
LARGEST = 1e120


@dataclass(frozen=True, eq=False)
class Transport:
    """An invertible map from a posterior's space to one where it is about standard normal.

    Attributes
    ----------
    layers : list of Bijection
    fixed : int
        The number of leading layers that learning leaves as they are. The others are `Layer`s.
    """

    layers: list[Bijection]
    fixed: int = 0

    def forward(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images of ``(n, d)`` points, and the ``(n,)`` log determinants of the Jacobian."""
        images, log_stretch = np.empty(points.shape), np.zeros(len(points))
        for rows in _blocks(points):
            x = points[rows].T.copy()
            for layer in self.layers:
                x = x if layer.is_idle else layer.forward(x, log_stretch[rows])
            images[rows] = x.T
        return images, log_stretch

    def inverse(self, images: np.ndarray) -> np.ndarray:
        """The points that have these ``(n, d)`` images."""
        points = np.empty(images.shape)
        for rows in _blocks(images):
            y = images[rows].T.copy()
            for layer in self.layers[::-1]:
                y = y if layer.is_idle else layer.inverse(y)
            points[rows] = y.T
        points[np.abs(points) > LARGEST] = np.inf
        return points


def _blocks(points: np.ndarray) -> list[slice]:
    size = max(256, BLOCK_NUMBERS // points.shape[1])
    return [slice(start, start + size) for start in range(0, len(points), size)]
