"""This layer is an affine map, which shifts, scales and rotates the coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import expm

from pymc_paim._proposals.compiling import kernel
from pymc_paim._proposals.maps.layer import Layer, Misfit, Offers, by_chance

# Up to this dimension all correlations are fitted, and bends are sought off the axes too.
DENSE = 24


@dataclass(frozen=True, eq=False)
class Linear(Layer):
    """``y = matrix @ (x - centre)``. Its parameters are a small change applied to ``y``.

    Attributes
    ----------
    centre : ndarray, shape (d,)
    matrix : ndarray, shape (d, d)
    mixed : ndarray of bool, shape (d,)
        The coordinates that it may change.
    entries : ndarray of int, shape (m, 2)
        The rows and columns of the change that are being fitted.
    last : bool
        Whether a spherical density follows. Then a rotation does nothing, so the change is
        symmetric, and the centre is fitted too.
    """

    centre: np.ndarray
    matrix: np.ndarray
    mixed: np.ndarray
    entries: np.ndarray
    last: bool

    @classmethod
    def identity(cls, d: int) -> "Linear":
        """A placeholder first layer, since `Bent.permuted` needs every map to start with one."""
        return cls(np.zeros(d), np.eye(d), np.ones(d, bool), np.empty((0, 2), np.int64), False)

    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        log_stretch += self._log_determinant
        return multiply(self.matrix, x - self.centre[:, None])

    def inverse(self, y: np.ndarray) -> np.ndarray:
        return multiply(self._inverse, y) + self.centre[:, None]

    def differentiate(
        self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        fill_columns(np.ascontiguousarray(self.entries), self.last, y, slopes, columns)
        if self.last:
            columns[len(self.entries) :] = slopes[self.mixed]
        return self.matrix.T @ slopes

    @property
    def parameters(self) -> np.ndarray:
        return np.zeros(len(self.entries) + self.last * int(self.mixed.sum()))

    def stepped(self, step: np.ndarray) -> Self:
        if not len(step):
            return self
        change, centre = np.zeros(self.matrix.shape), self.centre
        rows, columns = self.entries.T
        change[rows, columns] = step[: len(rows)]
        if self.last:
            change[columns, rows] = step[: len(rows)]
            centre = centre - self._inverse[:, self.mixed] @ step[len(rows) :]
        return replace(self, centre=centre, matrix=np.ascontiguousarray(expm(change) @ self.matrix))

    def centred(self, x: np.ndarray, misfit: Misfit) -> Self:
        """In many dimensions, correlations stay as they are unless the misfit asks for them."""
        diagonal = self.entries[:, 0] == self.entries[:, 1]
        return self if len(x) <= DENSE else replace(self, entries=self.entries[diagonal])

    def offers(self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, misfit: Misfit) -> Offers:
        # An entry cannot be dropped again, so a first layer is fitted whole or not at all.
        open_ = np.tril(np.outer(self.mixed, self.mixed), -1) & self.last
        open_[tuple(self.entries.T)] = False
        significance = misfit.significance(slopes, y)[open_] if open_.any() else np.empty(0)
        return Offers(significance - by_chance(len(significance)), np.argwhere(open_))

    def extended(self, keys: np.ndarray) -> Self:
        return replace(self, entries=np.concatenate([self.entries, keys]))

    @cached_property
    def _log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.ascontiguousarray(np.linalg.inv(self.matrix))


@kernel
def multiply(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``matrix @ x``. Unlike BLAS's, rounding does not depend on a column's place in a batch."""
    d, n = x.shape
    y = np.zeros((d, n))
    for a in range(d):
        total = y[a]
        for b in range(d):
            entry, row = matrix[a, b], x[b]
            if entry != 0:
                for i in range(n):
                    total[i] += entry * row[i]
    return y


@kernel
def fill_columns(
    entries: np.ndarray, symmetric: bool, y: np.ndarray, slopes: np.ndarray, columns: np.ndarray
) -> None:
    """Write the objective's derivatives with respect to these entries of the matrix's change."""
    for row in range(len(entries)):
        a, b = entries[row, 0], entries[row, 1]
        mirrored, stretch = 1.0 * (symmetric and a != b), 1.0 * (a == b)
        for i in range(y.shape[1]):
            columns[row, i] = slopes[a, i] * y[b, i] + mirrored * slopes[b, i] * y[a, i] + stretch
