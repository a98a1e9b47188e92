"""Learn a transport map from training points, and stop early by its loss on validation points."""

from dataclasses import replace
from typing import cast

import numpy as np

from pymc_paim._proposals.maps.descent import Trial
from pymc_paim._proposals.maps.layer import Layer
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.maps.transport import Transport

# A map stops growing when it has one parameter for this many training points.
POINTS_A_PARAMETER = 3.0
# A map stops growing at this many parameters, however many points there are.
MOST_PARAMETERS = 900
# One fit makes at most this many passes of adding and pruning parameters.
MOST_PASSES = 6
# Large maps get fewer passes, so that parameters times passes stays within this number.
PARAMETER_PASSES = 1200
# A pass is useful only if it lowers the validation loss by this fraction of the divergence.
USEFUL_PART = 0.05
# A useful pass also lowers that loss by this amount, and a smaller divergence ends the fit.
USEFUL_GAIN = 0.005
# Validation points are few, so cutting the training divergence to this fraction earns another pass.
CLEAR_GAIN = 0.8
# A start takes this many steps of descent, enough for its misfit to show what it lacks.
FIRST_STEPS = 4
# New terms get this many steps of descent to prove themselves before they are pruned.
GROWN_STEPS = 5


def learn(
    start: Transport, training: Examples, validation: Examples, rival: float = np.inf
) -> Transport:
    """Grow a map from ``start``, and return the version with the lowest validation loss.

    Learning stops once it improves too slowly to get under ``rival``, a competing fit's divergence.
    """
    fixed = start.layers[: start.fixed]
    if fixed:
        training, validation = (
            examples.through(Transport(fixed)) for examples in (training, validation)
        )
    layers = cast(list[Layer], start.layers[start.fixed :])
    trial = Trial(layers, training).eased(training).descended(FIRST_STEPS)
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
        previous, trial = trial.divergence, grown.descended(GROWN_STEPS).pruned().descended(1)
        tested, before = Trial(trial.layers, best.examples), best
        best = tested if tested.loss < best.loss else best
        useful = before.loss - best.loss > max(USEFUL_GAIN, USEFUL_PART * best.divergence)
        idle, rate = 0 if useful else idle + 1, min(trial.divergence / previous, 1)
        # Gains tend to speed up as wrong terms are pruned, so project twice the remaining passes.
        if idle > (rate < CLEAR_GAIN) or trial.divergence * rate ** (2 * left) > rival:
            break
    return Transport([*fixed, *best.layers], start.fixed)
