"""One proposal of every kind, in three dimensions, made by hand rather than fitted."""

from dataclasses import replace

import numpy as np

from pymc_paim._proposals.fence import Fence
from pymc_paim._proposals.maps.circular import Circular
from pymc_paim._proposals.maps.latent import LatentGaussian
from pymc_paim._proposals.maps.linear import Linear
from pymc_paim._proposals.maps.starts import Structure, aligned
from pymc_paim._proposals.maps.terms import KINDS, ODDS, SCALE, SHIFT
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.maps.truncated import Bounds, Truncated
from pymc_paim._proposals.maps.tube import Tube
from pymc_paim._proposals.mixture import Mixture
from pymc_paim._proposals.screen import Polynomial, Screen
from pymc_paim._proposals.shapes import Bent, Ellipsoid

CENTRE = np.array([0.3, -0.2, 0.1])
FACTOR = np.array([[1.0, 0, 0], [0.4, 0.8, 0], [-0.3, 0.2, 1.1]])
ELLIPSOID = Ellipsoid(CENTRE, FACTOR, 7.0)
FIRST, SHIFTS, SCALES, MARGINAL, LAST, RADIAL = range(6)


def factor(coordinate, kind=0):
    return 1 + KINDS * coordinate + kind


OFFERS = {
    "turned": {FIRST: [(0, 1), (2, 0)], SHIFTS: [(1, SHIFT, factor(0, 1), 0, 0)]},
    "banana": {SHIFTS: [(0, SHIFT, factor(2, 1), 0, 0), (1, SHIFT, factor(2), factor(0, 2), 0)]},
    "funnel": {SCALES: [(0, SCALE, factor(1), 0, 0), (2, SCALE, factor(1, 3), 0, 0)]},
    "skewed": {MARGINAL: [(0, 2), (1, 3)]},
    "shell": {RADIAL: [(0, 0)]},
    "indicators": {SCALES: [(1, ODDS, factor(0), 0, 0), (2, SCALE, factor(1), factor(0), 0)]},
}


def transport(name):
    """A map with this kind of bend, and all its parameters away from zero."""
    binary = np.array([True, True, False]) & (name == "indicators")
    layers = aligned(CENTRE, FACTOR, Structure(binary, np.zeros((3, 3), bool))).layers
    for index, keys in OFFERS[name].items():
        layers[index] = layers[index].extended(np.array(keys))
    if name == "shell":  # now that it is not idle, its spline takes offers
        layers[RADIAL] = layers[RADIAL].extended(np.array([(0, 0)])).stepped(np.array([0.5, 0, 0]))
    rng = np.random.default_rng(0)
    signs = [rng.choice([-1, 1], len(layer.parameters)) for layer in layers]
    return Transport([layer.stepped(0.2 * s) for layer, s in zip(layers, signs, strict=True)])


def shape(name):
    if name == "ellipsoid":
        return ELLIPSOID
    same = Linear.identity(3)
    if name == "truncated":
        bounds = Bounds(np.array([0, -np.inf, 0]), np.array([1, np.inf, np.inf]))
        slopes = np.array([[0, 0.3, -0.4], [0, 0, 0.5], [0, 0, 0]])
        normals = np.array([0.7, 0.2, 0.8]), np.array([0.4, 1.0, 1.2]), slopes
        cut = Truncated(bounds, np.array([2, 1, 0]), np.array([0.5, 0, 1]), *normals)
        return Bent(Transport([same, cut]), Ellipsoid(CENTRE / 3, FACTOR / 2, 30.0), ELLIPSOID)
    if name == "hierarchy":
        prior = np.array([[-0.5, 0.2, 1]]), np.array([[0.6]]), np.array([1.5]), np.array([0.3])
        likelihood = np.array([[0.4], [0]]), np.array([[2, 0.5], [0.5, 1]]), np.array([-1, 0.5])
        latent = LatentGaussian(CENTRE, np.array([1]), *prior, *likelihood)
        return Bent(Transport([same, latent]), Ellipsoid(CENTRE, FACTOR / 2, 30.0), ELLIPSOID)
    if name == "tube":
        places = np.linspace(-3, 3, 7)
        sections = np.column_stack([places**2 / 4, places, places / 5, 0 * places, np.cos(places)])
        tube = Tube.through(1, places, sections, -np.abs(places))
        return Bent(Transport([same, tube]), Ellipsoid(CENTRE / 3, FACTOR / 2, 30.0), ELLIPSOID)
    if name == "angles":
        turn = Circular(
            np.array([0, 2]), np.array([1, 1]), np.array([-1.0, 0]), np.array([0.3, 0.8])
        )
        return Bent(Transport([same, turn], 2), Ellipsoid(CENTRE, FACTOR / 2, 30.0), ELLIPSOID)
    return Bent(transport(name), Ellipsoid(CENTRE / 3, FACTOR, 9.0), ELLIPSOID)


def wrong_screen(mixture):
    """Prefers one side and one radius, for no reason that any target gives."""
    polynomial = Polynomial(np.array([[0, 0, 0, 1], [0, 0, 2, 4]]), np.array([-1.5, 1.0]), 8.0)
    screened = replace(mixture, screen=Screen([polynomial], 0.5, 0.4))
    survival = screened.chances(mixture.draw(np.random.default_rng(0), 400_000)).mean()
    return replace(mixture, screen=replace(screened.screen, log_survival=float(np.log(survival))))


def proposal(name):
    if name in SHAPES:
        return Mixture.of(shape(name))
    several = Mixture(np.array([3.0, 2, 1]), [shape("banana"), ELLIPSOID, shape("funnel")])
    if name == "fenced":
        return replace(several, fence=Fence(np.array([-1, -np.inf, -2]), np.array([2, np.inf, 1])))
    return wrong_screen(several) if name == "screened" else several


SHAPES = ["ellipsoid", "angles", "hierarchy", "tube", "truncated", *OFFERS]
PROPOSALS = [*SHAPES, "several", "fenced", "screened"]
