"""This layer changes the distance from the origin, to fit shells and jointly heavy tails."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_paim._proposals.maps.layer import Layer, Misfit, Offers
from pymc_paim._proposals.maps.marginal import Marginal

# The log of the radius's power stays above this, or some candidates would land absurdly far out.
SMALLEST_LOG_POWER = -0.7
# The spline's log slope is clipped to plus or minus this, which also keeps candidates in range.
LARGEST_LOG_SLOPE = 1.0


@dataclass(frozen=True, eq=False)
class Radial(Layer):
    """Takes the log of the radius through a spline, and stretches it about the spline's centre.

    Attributes
    ----------
    profile : Marginal
        The one-dimensional spline of the log radius.
    log_power : ndarray, shape (1,), or (0,) while the layer is idle
        The log of the stretch.
    """

    profile: Marginal
    log_power: np.ndarray

    @classmethod
    def idle(cls) -> "Radial":
        return cls(Marginal.idle(np.ones(1, bool), LARGEST_LOG_SLOPE), np.empty(0))

    def forward(self, x: np.ndarray, log_stretch: np.ndarray) -> np.ndarray:
        before = log_radii(x)
        change = self._stretch(self.profile.forward(before, log_stretch), self._power) - before
        log_stretch += len(x) * change[0] + self.log_power.sum()
        return x * np.exp(change)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        after = log_radii(y)
        return y * np.exp(self.profile.inverse(self._stretch(after, 1 / self._power)) - after)

    def differentiate(
        self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        before, after, outward = log_radii(x), log_radii(y), self._outward(y, slopes)
        columns[:1] = outward * (after - self.profile.centre) + 1
        inward = self.profile.differentiate(before, after, self._power * outward, columns[1:])
        return slopes * np.exp(after - before) + (inward - outward) * np.exp(-2 * before) * x

    @property
    def parameters(self) -> np.ndarray:
        return np.append(self.log_power, self.profile.parameters)

    @property
    def droppable(self) -> np.ndarray:
        return np.append(np.full(len(self.log_power), self.profile.is_idle), self.profile.droppable)

    @property
    def is_idle(self) -> bool:
        return not len(self.log_power)

    @property
    def is_last_resort(self) -> bool:
        """True while idle: the layer can absorb part of any misfit, and so hide better terms."""
        return self.is_idle

    def stepped(self, step: np.ndarray) -> Self:
        log_power = np.maximum(self.log_power + step[:1], SMALLEST_LOG_POWER)
        return replace(self, profile=self.profile.stepped(step[1:]), log_power=log_power)

    def without(self, dropped: np.ndarray) -> Self:
        log_power = self.log_power[~dropped[:1]]
        return replace(self, profile=self.profile.without(dropped[1:]), log_power=log_power)

    def centred(self, x: np.ndarray, misfit: Misfit) -> Self:
        profile = self.profile.centred(log_radii(x), misfit)
        if not self.is_idle:  # the stretch depends on the centre
            profile = replace(profile, centre=self.profile.centre)
        return replace(self, profile=profile)

    def offers(self, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, misfit: Misfit) -> Offers:
        before, outward = log_radii(x), self._outward(y, slopes)
        if not self.is_idle:
            return self.profile.offers(before, before, self._power * outward, misfit)
        column = outward * (before - self.profile.centre) + 1
        return Offers(misfit.significance(column, np.ones_like(column))[0], np.zeros((1, 2), int))

    def extended(self, keys: np.ndarray) -> Self:
        if self.is_idle and len(keys):
            return replace(self, log_power=np.zeros(1))
        return replace(self, profile=self.profile.extended(keys))

    @property
    def _power(self) -> float:
        return math.exp(self.log_power.sum())

    def _stretch(self, log_radius: np.ndarray, power: float) -> np.ndarray:
        return self.profile.centre + power * (log_radius - self.profile.centre)

    @staticmethod
    def _outward(y: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The objective's derivative with respect to the output's log radius, shape ``(1, n)``."""
        return (slopes * y).sum(axis=0, keepdims=True) + len(y)


def log_radii(x: np.ndarray) -> np.ndarray:
    """The log distances of ``(d, n)`` points from the origin, shape ``(1, n)``."""
    # Python's sum adds row by row. NumPy's would round otherwise in a batch of one point.
    return np.log(sum(x * x, np.full((1, x.shape[1]), np.finfo(float).tiny))) / 2
