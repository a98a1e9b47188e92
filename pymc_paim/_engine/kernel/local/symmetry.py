"""Apply signed permutations of the coordinates that leave the posterior the same or nearly so.

A walker stands at a point near the frames, and carries an *image*: the signed permutation that
takes its point to the model's. The density is always evaluated there, and the image changes only by
Metropolis moves. So one set of frames serves every copy of a mode, and the draws are exact even if
the symmetry is not (compare Fruehwirth-Schnatter 2001, the random permutation sampler).

An image acts on the *doubled* point: the ``d`` coordinates, then the ``t`` last ones of simplices,
and then the negatives of them all. It is an array of indices into that, of length ``2 (d + t)``.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A group of signed permutations, known through some of its elements.

    Attributes
    ----------
    tied : ndarray, shape (t, d)
        Gives the last coordinate of each simplex from a point.
    elements : ndarray of int, shape (s, 2 (d + t))
        They generate the group, and the inverse of each is among them as often as itself.
    key : ndarray of int, shape (k,)
        Coordinates of the doubled point, one for each exchangeable label, which walkers keep in
        rising order. That leaves out no point of the model, as an image can undo any order.
    rotating : ndarray of int, shape (k, m)
        Rows of coordinates that can be rotated into each other, as the loadings of ``k`` factors
        can. Rotations move a walker's point, and not its image.
    """

    tied: np.ndarray
    elements: np.ndarray
    key: np.ndarray
    rotating: np.ndarray

    def double(self, points: np.ndarray) -> np.ndarray:
        """From ``(..., d)`` points to ``(..., 2 (d + t))``."""
        whole = np.concatenate([points, points @ self.tied.T], axis=-1)
        return np.concatenate([whole, -whole], axis=-1)

    def apply(self, points: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Each of ``(n, d)`` points under its own image."""
        return self.double(points)[np.arange(len(points))[:, None], images[:, : points.shape[1]]]

    def pull_back(self, gradients: np.ndarray, images: np.ndarray) -> np.ndarray:
        """From ``(n, d)`` gradients at the images of some points to those at the points."""
        (n, d), doubled = gradients.shape, np.zeros(images.shape)
        doubled[np.arange(n)[:, None], images[:, :d]] = gradients
        half = images.shape[1] // 2
        whole = doubled[:, :half] - doubled[:, half:]
        return whole[:, :d] + whole[:, d:] @ self.tied

    def rotate(self, points: np.ndarray, pair: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """``(n, d)`` points, with a pair of the rotating rows turned by ``(n,)`` angles."""
        (first, second), turned = self.rotating[pair], points.copy()
        plane = (points[:, first] + 1j * points[:, second]) * np.exp(1j * angles)[:, None]
        turned[:, first], turned[:, second] = plane.real, plane.imag
        return turned

    def is_ordered(self, points: np.ndarray) -> np.ndarray:
        """Which of ``(n, d)`` points have their key in rising order."""
        return (np.diff(self.double(points)[:, self.key], axis=1) >= 0).all(axis=1)
