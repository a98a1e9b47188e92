"""Learn a map from evaluated points, and judge it on points that the fit has not seen."""

from dataclasses import replace
from typing import cast

import numpy as np

from pymc_paim._proposals.maps.descent import Trial
from pymc_paim._proposals.maps.layer import Layer
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.maps.transport import Transport

# A map has at most one parameter for this many points, and at most this many.
POINTS_A_PARAMETER, MOST_PARAMETERS = 3.0, 900
# The most passes of adding and dropping parameters. Large maps get fewer at a time: their
# parameters times their passes stay under the second number.
MOST_PASSES, PARAMETER_PASSES = 6, 1200
# A pass must gain this part of the divergence, and this much, for another to follow.
USEFUL_PART, USEFUL_GAIN = 0.05, 0.005
# The unseen examples are few, so cutting the others' divergence to this part earns one more pass.
CLEAR_GAIN = 0.8


def learn(
    start: Transport, training: Examples, validation: Examples, rival: float = np.inf
) -> Transport:
    """The map on the way from ``start`` that does best on the unseen examples.

    It gives up once it is gaining too slowly to get under the divergence of a ``rival``.
    """
    fixed = start.layers[: start.fixed]
    if fixed:
        training, validation = (
            examples.through(Transport(fixed)) for examples in (training, validation)
        )
    layers = cast(list[Layer], start.layers[start.fixed :])
    trial = Trial(layers, training).eased(training).descended(4)
    most = min(MOST_PARAMETERS, len(training) / POINTS_A_PARAMETER)
    if trial.size > most / 2:
        trial = trial.pruned().descended(2)
    best, idle = Trial(trial.layers, validation), 0
    for left in reversed(range(max(1, min(MOST_PASSES, PARAMETER_PASSES // trial.size)))):
        if trial.divergence < USEFUL_GAIN or trial.size > most:
            break
        trial = trial.eased(training)
        best = Trial(
            best.layers,
            replace(validation, power=trial.examples.power, anchor=trial.examples.anchor),
        )
        grown = trial.extended(
            int(min(4 * training.points.shape[1] + 8, (most - trial.size) / 2 + 1))
        )
        if grown is trial:
            break
        previous, trial = trial.divergence, grown.descended(5).pruned().descended(1)
        tested, before = Trial(trial.layers, best.examples), best
        best = tested if tested.loss < best.loss else best
        useful = before.loss - best.loss > max(USEFUL_GAIN, USEFUL_PART * best.divergence)
        idle, rate = 0 if useful else idle + 1, min(trial.divergence / previous, 1)
        # Gains tend to speed up as the wrong terms go, hence twice the passes that are left.
        if idle > (rate < CLEAR_GAIN) or trial.divergence * rate ** (2 * left) > rival:
            break
    return Transport([*fixed, *best.layers], start.fixed)
