"""Measure how far a fitted density is from the target, by their values at the same points.

Fitting by likelihood ignores the target's values, and needs importance weights that are already
good. Here each density weighs the points by its ratio to their source, raised to a power, and the
loss is the Kullback-Leibler divergence between the two sets of weights. It is zero for an exact fit
wherever the points lie. At a power of 1 it estimates the divergence of the densities, and at a
small power it is half the variance of their log ratio.

The *anchor* is a small maximum-likelihood term in the loss. The *guard* is a heavy-tailed defensive
component (Hesterberg 1995) that is mixed into the fit, so that one outlier cannot spoil it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_paim._proposals.ellipsoid_fit import log_constant
from pymc_paim._proposals.maps.layer import Misfit
from pymc_paim._proposals.maps.transport import Transport

# The anchor has this weight. It penalises mass put where no point lies, which the divergence
# misses.
ANCHOR = 0.03
# Stands for a log density of minus infinity, so that differences stay finite.
LOWEST = -1e30
# The guard has this mixture weight, and stands in for the heavy tails that a pool also has.
GUARD_SHARE = 0.02
# The guard is a Student-t with this many degrees of freedom.
GUARD_DOF = 6.0
# The guard is used from this power up, since at lower powers a fit must match far points too.
GUARDED_POWER = 0.6
# Tempering goes no lower than this log of the power, at which any weights are nearly equal.
LOWEST_LOG_POWER = -40.0
# This many bisections find the power to within 1%.
BISECTIONS = 12


@dataclass(frozen=True, eq=False)
class Examples:
    """``n`` evaluated points.

    Attributes
    ----------
    points : ndarray, shape (n, d)
    log_target : ndarray, shape (n,)
        Up to a constant. It may be ``-inf``.
    log_source : ndarray, shape (n,)
        The log density that the points were drawn from, up to a constant.
    power : float
    anchor : float
        The weight of the plain likelihood in the loss.
    """

    points: np.ndarray
    log_target: np.ndarray
    log_source: np.ndarray
    power: float = 1.0
    anchor: float = ANCHOR

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray) -> "Examples":
        return Examples(self.points[rows], self.log_target[rows], self.log_source[rows], self.power)

    def through(self, transport: Transport) -> "Examples":
        """The same examples, with their points and densities pushed through a map."""
        points, log_stretch = transport.forward(self.points)
        logs = self.log_target - log_stretch, self.log_source - log_stretch
        return Examples(points, *logs, self.power)[np.isfinite(log_stretch)]

    def tempered(self, count: float) -> "Examples":
        """A copy with the highest power, up to 1, whose weights have an ESS of ``count``."""
        low, high = LOWEST_LOG_POWER, 0.0
        trial = Examples(self.points, self.log_target, self.log_source)
        for _ in range(BISECTIONS * (trial.count < count)):
            middle = (low + high) / 2
            trial = Examples(self.points, self.log_target, self.log_source, float(np.exp(middle)))
            low, high = (middle, high) if trial.count >= count else (low, middle)
        return trial

    @cached_property
    def weights(self) -> np.ndarray:
        """The target's tempered importance weights, shape ``(n,)``, adding up to one."""
        return np.exp(self._log_weights)

    @property
    def count(self) -> float:
        """The effective sample size of the weights."""
        return float(1 / (self.weights @ self.weights))

    @property
    def is_guarded(self) -> bool:
        """Whether the guard is mixed into the fitted density."""
        return self.power >= GUARDED_POWER

    def behind(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reference log density at ``(d, n)`` images, and its gradient divided by ``-z``."""
        d, squares = len(z), np.einsum("ai,ai->i", z, z)
        constants = log_constant(np.array([np.inf, GUARD_DOF]), d)
        light = constants[0] - squares / 2
        if not self.is_guarded:
            return light, np.ones(1)
        heavy = constants[1] - (GUARD_DOF + d) / 2 * np.log1p(squares / GUARD_DOF)
        heavy += np.log(GUARD_SHARE)
        total = np.logaddexp(light + np.log1p(-GUARD_SHARE), heavy)
        return total, 1 + np.exp(heavy - total) * ((GUARD_DOF + d) / (GUARD_DOF + squares) - 1)

    def divergence(self, log_density: np.ndarray) -> float:
        """The divergence from the target of a fit that has these ``(n,)`` log densities."""
        gaps = self._log_weights - self._weigh(log_density)
        return float(self.weights @ gaps) / self.power**2

    def loss(self, log_density: np.ndarray) -> float:
        """The divergence with its anchor. Only differences mean anything."""
        likelihood = float(self.weights @ np.fmax(log_density, LOWEST))
        return self.divergence(log_density) - self.anchor * likelihood

    def misfit(self, log_density: np.ndarray) -> Misfit:
        """The weights and pulls that make a Gauss-Newton step least squares on the log ratio."""
        own = self._weigh(log_density)
        gaps, excess = self._log_weights - own, self.weights - np.exp(own)
        level = np.abs(gaps) < 1e-6
        pulls = excess / self.power + self.anchor * self.weights
        return Misfit(np.where(level, self.weights, excess / (gaps + level)), pulls)

    @cached_property
    def _log_weights(self) -> np.ndarray:
        return self._weigh(self.log_target)

    def _weigh(self, log_density: np.ndarray) -> np.ndarray:
        logs = np.fmax(self.power * (log_density - self.log_source), LOWEST)
        logs -= logs.max()
        return logs - np.log(np.exp(logs).sum())
