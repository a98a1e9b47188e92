"""Fit one component to the target's log density, with a transport map where that fits better."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from pymc_paim._proposals.ellipsoid_fit import largest_dof, lower_factor
from pymc_paim._proposals.maps.layer import Bijection
from pymc_paim._proposals.maps.learn import learn
from pymc_paim._proposals.maps.linear import Linear
from pymc_paim._proposals.maps.loss import GUARD_DOF, GUARD_SHARE, Examples
from pymc_paim._proposals.maps.starts import Structure, aligned
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.shapes import Bent, Ellipsoid, Shape

# These degrees of freedom are tried, in units of `largest_dof`. A bent member may exceed that
# limit, because defensive components (Hesterberg 1995) cover its tails.
TAILS = (2.0, 0.5, 0.15)
# A fitted shape has at least this many degrees of freedom.
HEAVIEST = 4.0
# Each degree of freedom needs this many training points, since few points say little about tails.
POINTS_A_DOF = 30
# A member whose map is constructed, and not learnt, has at least this many degrees of freedom.
GIVEN_DOF = 12.0
# The envelope of such a member is estimated from 2 to this power Sobol points.
HULL_POINTS_LOG = 10


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Training points to fit a shape to, and validation points to judge it by."""

    training: Examples
    validation: Examples

    def judge(self, mixture: Mixture) -> tuple[float, float]:
        """The mixture's loss and divergence on the validation points."""
        validation = self.validation
        light = Mixture(mixture.shares, [shape.with_tails(np.inf) for shape in mixture.shapes])
        if not validation.is_guarded:
            values = light.log_density(validation.points)
            return validation.loss(values), validation.divergence(values)
        guard = mixture.widened(1.0, GUARD_DOF).with_total(GUARD_SHARE)
        own, lighter = (
            Mixture.join([part.with_total(1 - GUARD_SHARE), guard]).log_density(validation.points)
            for part in (mixture, light)
        )
        # Tails that are heavy only for safety do not count as misfit: more fitting would keep them.
        return validation.loss(own), min(validation.divergence(own), validation.divergence(lighter))

    def overlap(self, mixture: Mixture) -> tuple[float, float]:
        """The log Bhattacharyya coefficient with the target, up to a constant, and its ESS.

        A loss at a low power can favour a shape that is right far out and poor where the mass is.
        This measure cannot, and no single point can lower it much.
        """
        terms = [
            (part.log_target + mixture.log_density(part.points)) / 2 - part.log_source
            for part in (self.training, self.validation)
        ]
        total, squares = (logsumexp(power * np.concatenate(terms)) for power in (1, 2))
        return float(total), float(np.exp(2 * total - squares))

    def fit(self, start: Transport, envelope: Ellipsoid, rival: float) -> Shape:
        """Learn a shape from ``start``. It is an ellipsoid if only linear layers remain in use."""
        transport, d = learn(start, self.training, self.validation, rival), len(envelope.centre)
        used = [layer for layer in transport.layers if not layer.is_idle]
        shape: Shape = Bent(transport, Ellipsoid(np.zeros(d), np.eye(d), np.inf), envelope)
        tails = np.array(TAILS)
        if len(matrices := [layer.matrix for layer in used if isinstance(layer, Linear)]) == len(
            used
        ):
            factor = lower_factor(np.linalg.multi_dot([np.linalg.inv(m) for m in matrices]))
            shape = Ellipsoid(transport.inverse(np.zeros((1, d)))[0], factor, np.inf)
            tails = np.minimum(tails, 1)
        shapes = [
            shape.with_tails(
                max(HEAVIEST, min(tail * largest_dof(d), len(self.training) / POINTS_A_DOF))
            )
            for tail in tails.tolist()
        ]
        return min(shapes, key=lambda shape: self.judge(Mixture.of(shape))[0])


def envelope_of(near: Ellipsoid, points: np.ndarray, weights: np.ndarray) -> Ellipsoid:
    """An ellipsoid with light tails, moved from ``near`` to ``(n, d)`` weighted points."""
    rows = np.flatnonzero(weights > 0)
    count = weights.sum() ** 2 / (weights @ weights)
    light = replace(near, dof=largest_dof(len(near.centre)))
    return light.refitted(points[rows], weights[rows], count)


def member_through(layer: Bijection, d: int) -> Shape:
    """A member that ``layer`` maps to about a standard normal, with idle layers for later fits."""
    plain = Structure(np.zeros(d, bool), np.zeros((d, d), bool))
    rest = aligned(np.zeros(d), np.eye(d), plain).layers
    transport = Transport([Linear.identity(d), layer, *rest], 2)
    grid = qmc.Sobol(d, scramble=False).random_base2(HULL_POINTS_LOG)[1:]
    points = transport.inverse(ndtri(grid))
    points = points[np.isfinite(points).all(axis=1)]
    centre = points.mean(axis=0)
    hull = Ellipsoid(centre, lower_factor((points - centre).T / np.sqrt(len(points))), GIVEN_DOF)
    return Bent(transport, Ellipsoid(np.zeros(d), np.eye(d), max(GIVEN_DOF, 2 * d)), hull)


def map_of(shape: Shape) -> Transport | None:
    """A bent shape's transport map, with its core folded into the last layer where possible."""
    if shape.transport is None:
        return None
    layers, core = list(shape.transport.layers), shape.core
    last = max(k for k, layer in enumerate(layers) if not layer.is_idle)
    if isinstance(line := layers[last], Linear) and line.mixed.all():
        centre = line.inverse(core.centre[:, None].copy())[:, 0]
        layers[last] = replace(line, centre=centre, matrix=core.whitener @ line.matrix)
    return replace(shape.transport, layers=layers)
