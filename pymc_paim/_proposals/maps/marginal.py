"""This layer applies a monotone spline to each coordinate, to make its skew and tails normal."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_paim._proposals.compiling import inner, kernel
from pymc_paim._proposals.maps.layer import Layer, Misfit, Offers, by_chance

# The knots extend this many standard deviations to each side, and the slope is constant beyond.
REACH = 8.0
# The knots are this many standard deviations apart, and the slope is linear between them.
SPACING = 0.25
KNOTS = np.arange(-REACH, REACH + SPACING / 2, SPACING)
# The log slope is a combination of these functions: odd ones for skew and even ones for tails, each
# in a kind that levels off and one that does not. They fit a log-gamma density almost exactly.
BASIS = np.array(
    [
        np.arcsinh(KNOTS),
        np.log(np.hypot(1, KNOTS)),
        KNOTS - 1.25 * np.arcsinh(KNOTS),
        np.hypot(1, KNOTS) - 1 - 1.5 * np.log(np.hypot(1, KNOTS)),
    ]
)
# The slope rises no further beyond this many standard deviations. A steeper one would cut off a
# tail that the other layers fit badly, and so hide it from later fits.
STEEPENING = 2.0
# The log slope is clipped to plus or minus this, so that the map stays invertible in floating
# point.
LARGEST_LOG_SLOPE = 6.0


@dataclass(frozen=True, eq=False)
class Marginal(Layer):
    """A rising quadratic spline for each coordinate, which keeps ``centre`` where it is.

    Attributes
    ----------
    centre, spread : ndarray, shape (d,)
        The origin and the unit of each coordinate's knots.
    mixed : ndarray of bool, shape (d,)
        The coordinates that it may change.
    coefficients : ndarray, shape (d, len(BASIS))
    fitted : ndarray of bool, shape (d, len(BASIS))
        The coefficients in use.
    limit : float
        Bounds the log of the slope.
    """

    centre: np.ndarray
    spread: np.ndarray
    mixed: np.ndarray
    coefficients: np.ndarray
    fitted: np.ndarray
    limit: float

    @classmethod
    def idle(cls, mixed: np.ndarray, limit: float = LARGEST_LOG_SLOPE) -> "Marginal":
        d, shape = len(mixed), (len(mixed), len(BASIS))
        return cls(np.zeros(d), np.ones(d), mixed, np.zeros(shape), np.zeros(shape, bool), limit)

    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        return apply(self._axes, self.centre, self.spread, *self._tables, x, log_stretch)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        return undo(self._axes, self.centre, self.spread, *self._tables, y)

    def differentiate(
        self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        return self._differentiate(self.fitted, x, slopes, columns)

    @property
    def parameters(self) -> np.ndarray:
        return self.coefficients[self.fitted]

    @property
    def droppable(self) -> np.ndarray:
        return np.ones(self.fitted.sum(), bool)

    @property
    def is_idle(self) -> bool:
        return not len(self._axes)

    def stepped(self, step: np.ndarray) -> Self:
        coefficients = self.coefficients.copy()
        coefficients[self.fitted] += step
        return replace(self, coefficients=coefficients)

    def without(self, dropped: np.ndarray) -> Self:
        fitted = self.fitted.copy()
        fitted[self.fitted] = ~dropped
        return replace(self, coefficients=self.coefficients * fitted, fitted=fitted)

    def centred(self, x: np.ndarray, misfit: Misfit) -> Self:
        used = self.fitted.any(axis=1)
        centre, spread = np.where(used, [self.centre, self.spread], misfit.moments(x))
        return replace(self, centre=centre, spread=spread)

    def offers(self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, misfit: Misfit) -> Offers:
        open_ = ~self.fitted & self.mixed[:, None]
        columns = np.empty((open_.sum(), x.shape[1]))
        self._differentiate(open_, x, slopes, columns)
        significance = misfit.significance(np.ones((1, x.shape[1])), columns)[0]
        return Offers(significance - by_chance(len(significance)), np.argwhere(open_))

    def extended(self, keys: np.ndarray) -> Self:
        fitted = self.fitted.copy()
        fitted[tuple(keys.T)] = True
        fitted[keys[:, 0], :2] = True  # the others are corrections to these
        return replace(self, fitted=fitted)

    def _differentiate(
        self, wanted: np.ndarray, x: np.ndarray, slopes: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        rates = self._tables[0]
        changes = (rates * (np.abs(np.log(rates)) < 0.999 * self.limit))[:, None]
        changes = changes * BASIS[:, self._knots].swapaxes(0, 1)
        tables = rates, np.ascontiguousarray(changes), np.ascontiguousarray(_integrate(changes))
        starts, kinds = np.append(0, wanted.sum(axis=1).cumsum()), wanted.nonzero()[1].copy()
        return differentiate(starts, kinds, self.centre, self.spread, *tables, x, slopes, columns)

    @cached_property
    def _axes(self) -> np.ndarray:
        return np.flatnonzero(self.fitted.any(axis=1))

    @cached_property
    def _knots(self) -> np.ndarray:
        """Whose slope each knot takes, ``(d, knots)``: its own, unless `STEEPENING` caps it."""
        logs, own = self.coefficients @ BASIS, np.arange(len(KNOTS))
        edge = np.clip(own, *np.searchsorted(KNOTS, [-STEEPENING, STEEPENING]))
        return np.where(logs > logs[:, edge], edge, own)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the values at the knots, each ``(d, knots)``."""
        logs = np.take_along_axis(self.coefficients @ BASIS, self._knots, axis=1)
        rates = np.exp(np.clip(logs, -self.limit, self.limit))
        return rates, _integrate(rates)


def _integrate(rates: np.ndarray) -> np.ndarray:
    """Integrate slopes along the last axis, starting from the middle knot."""
    values = SPACING * (np.cumsum(rates, axis=-1) - rates / 2)
    return values - values[..., [len(KNOTS) // 2]].copy()


@inner
def locate(u: float) -> tuple[int, float, float]:
    """The knot before a standardised value, the offset from it, and any excess past the ends."""
    inside = min(u, REACH) if u > -REACH else -REACH
    knot = min(int((inside + REACH) / SPACING), len(KNOTS) - 2)
    return knot, inside + REACH - knot * SPACING, u - inside


@kernel
def apply(
    axes: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    rates: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    log_stretch: np.ndarray,
) -> np.ndarray:
    """`Marginal.forward`."""
    n = x.shape[1]
    y, product = x.copy(), np.ones(n)
    for count, a in enumerate(axes):
        for i in range(n):
            knot, way, past = locate((x[a, i] - centre[a]) / spread[a])
            first = rates[a, knot]
            rate = first + (rates[a, knot + 1] - first) * way / SPACING
            value = values[a, knot] + way * (first + rate) / 2 + past * rate
            y[a, i] = centre[a] + spread[a] * value
            product[i] *= rate
        if count % 64 == 63 or count == len(axes) - 1:  # one logarithm serves many bounded slopes
            for i in range(n):
                log_stretch[i] += math.log(product[i])
                product[i] = 1.0
    return y


@kernel
def undo(
    axes: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    rates: np.ndarray,
    values: np.ndarray,
    y: np.ndarray,
) -> np.ndarray:
    """`Marginal.inverse`."""
    x = y.copy()
    for a in axes:
        table = values[a]
        for i in range(y.shape[1]):
            value = (y[a, i] - centre[a]) / spread[a]
            inside, knot, jump = min(max(value, table[0]), table[-1]), 0, len(KNOTS) // 2
            while jump:  # bisection, for a power of two of intervals
                knot += jump * (table[knot + jump] <= inside)
                jump //= 2
            first, rise = rates[a, knot], inside - table[knot]
            bend = (rates[a, knot + 1] - first) / SPACING
            rate = math.sqrt(max(first * first + 2 * bend * rise, 1e-300))
            u = KNOTS[knot] + 2 * rise / (first + rate) + (value - inside) / rate
            x[a, i] = centre[a] + spread[a] * u
    return x


@kernel
def differentiate(
    starts: np.ndarray,
    all_kinds: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    rates: np.ndarray,
    changes: np.ndarray,
    integrals: np.ndarray,
    x: np.ndarray,
    slopes: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """`Marginal.differentiate`, given how each coefficient changes the two tables.

    The kinds of coefficient that coordinate ``a`` has begin at ``starts[a]`` in ``all_kinds``.
    """
    before = slopes.copy()
    for a in range(len(x)):
        kinds = all_kinds[starts[a] : starts[a + 1]]
        for i in range(x.shape[1] if len(kinds) else 0):
            knot, way, past = locate((x[a, i] - centre[a]) / spread[a])
            bend = (rates[a, knot + 1] - rates[a, knot]) / SPACING
            rate = rates[a, knot] + bend * way
            before[a, i] = slopes[a, i] * rate + (past == 0) * bend / rate / spread[a]
            for row, kind in enumerate(kinds):
                first = changes[a, kind, knot]
                change = first + (changes[a, kind, knot + 1] - first) * way / SPACING
                moved = integrals[a, kind, knot] + way * (first + change) / 2 + past * change
                columns[starts[a] + row, i] = slopes[a, i] * spread[a] * moved + change / rate
    return before
