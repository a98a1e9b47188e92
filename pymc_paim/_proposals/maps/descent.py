"""Fit a transport map by damped Gauss-Newton steps, adding and pruning parameters as it goes.

A `Trial` pairs the layers with the points that they are scored on. To *ease* the loss is to lower
its power, or to raise its anchor, until descent can make progress from a poor fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import ssyrk

from pymc_paim._proposals.maps.layer import Layer, Misfit
from pymc_paim._proposals.maps.loss import ANCHOR, Examples

# Points under this fraction of the mean weight count in the loss, but not in its derivatives.
LIGHTEST = 0.02
# Easing lowers the power until the middle 80% of the tempered log ratios span at most this range.
EASY_RANGE = 2.0
# Easing divides the power by at most this factor.
MOST_EASING = 10.0
# The Levenberg-Marquardt damping starts at this value.
FIRST_DAMPING = 1e-2
# The damping stays above this, below which single precision could not tell directions apart.
LEAST_DAMPING = 2e-5
# Descent gives up when the damping exceeds this.
MOST_DAMPING = 1e3
# Parameters are of order 1, so a longer step than this is beyond any linear model of the loss.
LONGEST_STEP = 3.0
# This damping keeps the steps that make up for a dropped parameter where the loss is quadratic.
PRUNING_DAMPING = 2e-3
# Descent stops when a step lowers the loss by less than this fraction of the divergence.
SMALL_PART = 0.05
# Descent also stops when a step lowers the loss by less than this amount.
SMALL_GAIN = 1e-3
# An offer normally needs at least this significance to be accepted.
SIGNIFICANT = 4.0
# An offer also needs this fraction of the significance of the best offer of any layer.
PART_OF_BEST = 0.03
# An offer also needs this fraction of the significance of the best offer of its own layer.
PART_OF_LAYERS_BEST = 0.12
# Above this divergence the map evidently lacks something, so insignificant offers are tried too.
UNEXPLAINED = 0.1
# In that case the threshold is lowered to admit this many of the best offers.
ALWAYS_TRIED = 8
# A parameter is pruned unless it lowers the loss by this many times what noise alone would.
TIMES_NOISE = 4.0
# A parameter must lower the loss by this amount on top of that, or it is pruned.
LEAST_USEFUL = 1e-4
# The damping rises by this factor after a failed step, and falls by it after a good one.
DAMPING_FACTOR = 8


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The loss's ``(p,)`` negative gradient, ``(p, p)`` curvature and ``(p,)`` gradient noise."""

    pull: np.ndarray
    curvature: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class Trial:
    """A map's layers, with their loss and its derivatives on some examples."""

    layers: list[Layer]
    examples: Examples

    @cached_property
    def loss(self) -> float:
        return self.examples.loss(self._pass[1])

    @cached_property
    def divergence(self) -> float:
        return self.examples.divergence(self._pass[1])

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self._parameters)

    def eased(self, examples: Examples) -> "Trial":
        """A trial on these examples, with the loss eased to suit the present fit.

        If the points follow the target, a poor fit shows mainly in the likelihood, so the anchor is
        raised. Otherwise the power is lowered until the loss is nearly quadratic.
        """
        here = self if self.examples is examples else Trial(self.layers, examples)
        if examples.is_guarded:
            return here.on(replace(examples, anchor=float(np.clip(here.divergence, ANCHOR, 1))))
        rows = np.flatnonzero(examples.weights > LIGHTEST / len(examples))
        ratios, weights = (examples.log_target - here._pass[1])[rows], examples.weights[rows]
        low, high = np.quantile(ratios, [0.1, 0.9], weights=weights, method="inverted_cdf")
        easing = np.clip(np.nan_to_num(examples.power * (high - low) / EASY_RANGE), 1, MOST_EASING)
        return here.on(replace(examples, power=examples.power / float(easing)))

    def on(self, examples: Examples) -> "Trial":
        """A trial on the same points with other weights, reusing the forward pass if it can."""
        trial = Trial(self.layers, examples)
        if examples.is_guarded == self.examples.is_guarded:
            vars(trial)["_pass"] = self._pass
        return trial

    def descended(self, steps: int) -> "Trial":
        """The trial after up to ``steps`` damped Gauss-Newton steps."""
        trial, damping = self, FIRST_DAMPING
        for _ in range(steps):
            found = trial._derivatives
            while True:
                step = trial._solve(damping, found.pull)
                better = trial._stepped(step)
                if (gain := trial.loss - better.loss) > 0:
                    break
                damping *= DAMPING_FACTOR
                if damping > MOST_DAMPING or not found.pull @ step > SMALL_GAIN:
                    return trial
            trial, damping = better, max(damping / DAMPING_FACTOR, LEAST_DAMPING)
            if gain < max(SMALL_GAIN, SMALL_PART * trial.divergence):
                break
        return trial

    def extended(self, most: int) -> "Trial":
        """The trial with up to ``most`` offers accepted, or this same trial if none qualifies."""
        inputs, misfit = self._focus
        layers = [layer.centred(x, misfit) for layer, x in zip(self.layers, inputs, strict=False)]
        slopes = self._backward()[1]
        offers = [
            layer.offers(inputs[k], inputs[k + 1], slopes[k], misfit)
            for k, layer in enumerate(layers)
        ]
        ranked = -np.sort(-np.concatenate([offer.significance for offer in offers]))[:most]
        if not len(ranked):
            return self
        bar = max(SIGNIFICANT, PART_OF_BEST * ranked[0], ranked[-1])
        if (
            self.divergence > UNEXPLAINED
        ):  # something is missing, though few points may not prove it
            bar = min(bar, ranked[:ALWAYS_TRIED][-1])
        if ranked[0] < bar:
            return self
        for k, (significance, keys) in enumerate(offers):
            order = np.argsort(-significance, kind="stable")
            top = significance.max(initial=0)
            own = max(bar, PART_OF_LAYERS_BEST * top) if top > SIGNIFICANT else bar
            own = max(own, ranked[0]) if layers[k].is_last_resort else own
            layers[k] = layers[k].extended(keys[order[significance[order] >= own]])
        return Trial(layers, self.examples)

    def pruned(self) -> "Trial":
        """Drop one parameter after another, each time letting the rest make up for it."""
        found, values = self._derivatives, self._parameters
        covariance = self._solve(PRUNING_DAMPING, np.eye(len(values)))
        bars = LEAST_USEFUL + TIMES_NOISE * found.noise / np.diagonal(found.curvature) / 2
        open_ = np.concatenate([layer.droppable for layer in self.layers])
        dropped, moved = np.zeros(len(values), bool), values.copy()
        variances, taken = np.diagonal(covariance).copy(), np.empty((open_.sum(), len(values)))
        stages, cost = [], 0.0
        for count in range(open_.sum()):
            uses = np.where(open_ & ~dropped, moved**2 / (2 * variances * bars + 1e-300), np.inf)
            if not uses[worst := uses.argmin()] < 1:
                break
            column = covariance[worst] - taken[:count, worst] @ taken[:count]
            moved -= column * moved[worst] / column[worst]
            taken[count] = column / np.sqrt(column[worst])
            variances, dropped[worst] = np.abs(variances - taken[count] ** 2), True
            cost += uses[worst] * bars[worst]
            stages.append((moved - values, dropped.copy(), cost))
        while stages:  # drop fewer if the loss turns out far from quadratic
            step, dropped, cost = stages[-1]
            parts = zip(self._stepped(step).layers, self._split(dropped), strict=True)
            trial = Trial([layer.without(part) for layer, part in parts], self.examples)
            if trial.loss - self.loss < 2 * cost + SMALL_GAIN + self.divergence / 2:
                return trial
            del stages[2 * len(stages) // 3 :]
        return self

    @cached_property
    def _pass(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each layer's ``(d, n)`` input and the last one's output, and the ``(n,)`` objective."""
        stages, objective = [self.examples.points.T.copy()], np.zeros(len(self.examples))
        for layer in self.layers:
            stages.append(stages[-1] if layer.is_idle else layer.forward(stages[-1], objective))
        return stages, objective + self.examples.behind(stages[-1])[0]

    @cached_property
    def _focus(self) -> tuple[list[np.ndarray], Misfit]:
        """The layers' inputs and output, and the misfit, at the points of non-negligible weight."""
        stages, objective = self._pass
        misfit, weights = self.examples.misfit(objective), self.examples.weights
        heavy = (misfit.weights + weights > LIGHTEST / len(weights)) & np.isfinite(objective)
        rows = np.flatnonzero(heavy)
        kept = Misfit(misfit.weights[rows], misfit.pulls[rows])
        return [stage.take(rows, axis=1) for stage in stages], kept

    def _backward(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The objective's ``(p, n)`` derivatives, and its gradient at each layer's output."""
        stages = self._focus[0]
        columns, slopes = (
            np.empty((self.size, stages[0].shape[1])),
            [-stages[-1] * self.examples.behind(stages[-1])[1]],
        )
        for k, part in reversed(list(enumerate(self._split(columns)))):
            layer, after = self.layers[k], slopes[-1]
            idle = layer.is_idle or not (k or len(part))
            slopes.append(after if idle else layer.differentiate(*stages[k : k + 2], after, part))
        return columns, slopes[-2::-1]

    @cached_property
    def _derivatives(self) -> Derivatives:
        misfit, anchor = self._focus[1], self.examples.anchor
        columns = self._backward()[0]
        pull, mean = (columns @ np.array([misfit.pulls, misfit.weights]).T).T
        roots = np.sqrt((1 + anchor) * misfit.weights)
        single = np.multiply(columns, roots, dtype="f4", casting="same_kind")
        # A map can overflow at every point, and BLAS prints a complaint about an empty matrix.
        upper = ssyrk(1.0, single.T, trans=1).astype(float) if single.size else single @ single.T
        curvature = upper + np.triu(upper, 1).T - np.outer(mean, mean) / misfit.weights.sum()
        noise = np.square(single, out=single) @ ((misfit.pulls / roots) ** 2).astype("f4")
        # As if each coefficient had a standard normal prior.
        ridge = min(2 * self.divergence, 1.0) / self.examples.count + 1e-9
        curvature[np.diag_indices(self.size)] += ridge
        return Derivatives(pull - ridge * self._parameters, curvature, noise)

    def _solve(self, damping: float, right: np.ndarray) -> np.ndarray:
        curvature = self._derivatives.curvature
        while damping < MOST_DAMPING:
            try:
                damped = curvature + damping * np.diag(np.diagonal(curvature))
                return cho_solve(cho_factor(damped, overwrite_a=True), right)
            except np.linalg.LinAlgError:
                damping *= DAMPING_FACTOR
            except ValueError:  # an overflow
                break
        return np.zeros(right.shape)

    @cached_property
    def _parameters(self) -> np.ndarray:
        return np.concatenate([layer.parameters for layer in self.layers])

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.cumsum([len(layer.parameters) for layer in self.layers])[:-1])

    def _stepped(self, step: np.ndarray) -> "Trial":
        step = step / max(1.0, np.abs(step).max() / LONGEST_STEP)
        parts = zip(self.layers, self._split(step), strict=True)
        return Trial([layer.stepped(part) for layer, part in parts], self.examples)
