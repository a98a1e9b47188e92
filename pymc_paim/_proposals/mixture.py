"""Draw from a mixture of shapes, and evaluate its density.

*Shares* are mixture weights, and *parts* are responsibilities: the fractions of the density at a
point that come from each component. A component's *frame* is the coordinates of its core, which its
transport map leads to. It is unrelated to the class `Frame`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_paim._proposals import kernels
from pymc_paim._proposals.ellipsoid_fit import log_constant, lower_factor
from pymc_paim._proposals.fence import Fence
from pymc_paim._proposals.kernels import as_batch
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.screen import Screen
from pymc_paim._proposals.shapes import Ellipsoid, Shape


class Cores(NamedTuple):
    """The ``k`` cores as arrays for the kernels, and the index of each one's transport."""

    centres: np.ndarray
    factors: np.ndarray
    bands: np.ndarray
    whiteners: np.ndarray
    dofs: np.ndarray
    offsets: np.ndarray
    frame_of: np.ndarray


class Envelopes(NamedTuple):
    """The envelopes of ``k`` shapes as arrays, for results and plots."""

    means: np.ndarray
    dofs: np.ndarray
    scale_matrices: np.ndarray


class Assignment(NamedTuple):
    """A mixture's density at ``n`` points, broken down by its ``k`` components.

    Attributes
    ----------
    log_density : ndarray, shape (n,)
    parts : ndarray, shape (k, n)
        The responsibilities.
    distances : ndarray, shape (k, n)
        Squared Mahalanobis distances from each core.
    frames : list of ndarray, shape (n, d)
        The points after each distinct transport.
    """

    log_density: np.ndarray
    parts: np.ndarray
    distances: np.ndarray
    frames: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Mixture:
    """``k`` components in ``d`` dimensions.

    Attributes
    ----------
    shares : ndarray, shape (k,)
        The non-negative mixture weights. Only their ratios matter to the draws and the density.
    shapes : list of Shape
    fence : Fence or None
        Applied to the draws of every component. Indexing or joining mixtures drops it.
    screen : Screen or None
        Thins the draws after the fence. It is fitted to one mixture, so any change drops it.
    """

    shares: np.ndarray
    shapes: list[Shape]
    fence: Fence | None = None
    screen: Screen | None = None

    @classmethod
    def of(cls, shape: Shape) -> "Mixture":
        return cls(np.ones(1), [shape])

    @classmethod
    def single(cls, centre: np.ndarray, factor: np.ndarray, dof: float) -> "Mixture":
        """One ellipsoid, from a ``(d,)`` centre and a ``(d, d)`` factor."""
        return cls.of(Ellipsoid(centre, factor, float(dof)))

    @classmethod
    def ellipsoids(
        cls, shares: np.ndarray, centres: np.ndarray, factors: np.ndarray, dofs: np.ndarray
    ) -> "Mixture":
        """Build ellipsoids from arrays of shapes ``(k,)``, ``(k, d)``, ``(k, d, d)``, ``(k,)``."""
        return cls(shares, list(map(Ellipsoid, centres, factors, map(float, dofs))))

    @classmethod
    def join(cls, mixtures: Sequence["Mixture"]) -> "Mixture":
        """Concatenate the mixtures' components, without rescaling their mixture weights."""
        shapes = [shape for mixture in mixtures for shape in mixture.shapes]
        return cls(np.concatenate([mixture.shares for mixture in mixtures]), shapes)

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, index: np.ndarray | slice | list[int]) -> "Mixture":
        return Mixture(self.shares[index], [self.shapes[k] for k in np.arange(len(self))[index]])

    def with_shares(self, shares: np.ndarray) -> "Mixture":
        return Mixture(shares, self.shapes, self.fence)

    def with_total(self, total: float) -> "Mixture":
        """The same components, with mixture weights that add up to ``total``."""
        return self.with_shares(total * self.probabilities)

    def widened(self, width: float, dof: float = np.inf) -> "Mixture":
        """Make each shape ``width`` times as wide, with at most ``dof`` degrees of freedom."""
        return Mixture(
            self.shares, [shape.widened(width, dof) for shape in self.shapes], self.fence
        )

    def enclosure(self, dof: float) -> Ellipsoid:
        """One ellipsoid with the mean and the spread of the whole mixture."""
        envelopes, roots = [shape.envelope for shape in self.shapes], np.sqrt(self.probabilities)
        centres = np.array([envelope.centre for envelope in envelopes])
        mean = self.probabilities @ centres
        within = [root * envelope.factor for root, envelope in zip(roots, envelopes, strict=True)]
        return Ellipsoid(mean, lower_factor(np.hstack([*within, (centres - mean).T * roots])), dof)

    @property
    def dimension(self) -> int:
        return len(self.shapes[0].core.centre)

    @property
    def is_bent(self) -> np.ndarray:
        """Whether each component has a transport map, shape ``(k,)``."""
        return np.array([shape.transport is not None for shape in self.shapes], bool)

    @property
    def envelopes(self) -> Envelopes:
        """The components' envelopes, as arrays of shapes ``(k, d)``, ``(k,)`` and ``(k, d, d)``."""
        found = [shape.envelope for shape in self.shapes]
        return Envelopes(
            *map(np.array, zip(*[(e.centre, e.dof, e.scale_matrix) for e in found], strict=True))
        )

    @property
    def landmarks(self) -> np.ndarray:
        """A point of high density in each component, shape ``(k, d)``."""
        cores = self._cores
        # A map can leave a hole where the core has its centre, as for a shell.
        steps = self.is_bent[:, None] * cores.factors.sum(axis=2)
        return self._bend(cores.centres + steps, np.arange(len(self)))

    @cached_property
    def probabilities(self) -> np.ndarray:
        return self.shares / self.shares.sum()

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Independent points, shape ``(n, d)``. Two batches equal one of their total size."""
        cores, screened, kept = self._cores, self.screen is not None, []
        arrays = self.probabilities, cores.centres, cores.factors, cores.bands, cores.dofs
        while True:  # draw only the missing number, or the stream would depend on the batch size
            straight, components, uniforms = kernels.draw(rng, n, *arrays, screened)
            points = self._bend(straight, components)
            if not screened:
                return points
            kept.append(points[uniforms < self.chances(points)])
            if not (n := n - len(kept[-1])):
                return np.concatenate(kept)

    def draw_nearby(
        self, rng: np.random.Generator, points: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move ``(n, d)`` points by a kernel that is reversible with respect to this mixture.

        Each point takes a preconditioned Crank-Nicolson step, of size about ``step`` (at most 1),
        under a component chosen by responsibility. Reversibility gives the move the same acceptance
        ratio as an independent draw. Returns the new points and their ``(n,)`` log densities.
        """
        cores, seen = self._cores, self.assign(points)
        frames = np.array(seen.frames)
        arrays = cores.centres, cores.factors, cores.bands, cores.dofs
        stepped = kernels.draw_nearby(
            rng, frames, cores.frame_of, seen.distances, seen.parts, step, *arrays
        )
        moved = self._bend(*stepped)
        if self.screen is not None:
            refused = rng.random(len(points)) * self.chances(points) > self.chances(moved)
            moved[refused] = points[refused]
        return moved, self.log_density(moved)

    def chances(self, points: np.ndarray) -> np.ndarray:
        """The probability that each of ``(n, d)`` points survives the screen, shape ``(n,)``."""
        return self._chances(self.assign(points))

    def frames_of(self, seen: Assignment) -> list[np.ndarray]:
        """The ``(n, d)`` points in the frame of each component."""
        return [seen.frames[index] for index in self._cores.frame_of]

    def _chances(self, seen: Assignment) -> np.ndarray:
        assert self.screen is not None
        return self.screen.chances([s.core for s in self.shapes], self.frames_of(seen), seen.parts)

    def assign(self, points: np.ndarray) -> Assignment:
        """The density and the responsibilities at ``(n, d)`` points, ignoring any screen."""
        if self.fence is None:
            return self._assign(as_batch(points))
        points, log_stretch = self.fence.let_out(as_batch(points))
        seen = self._assign(points)
        seen.log_density[:] += log_stretch
        return seen

    def _assign(self, points: np.ndarray) -> Assignment:
        cores = self._cores
        if self._transports == [None]:
            frames = [points]
            distances = kernels.squared_distances(points, cores.centres, cores.whiteners)
            parts = kernels.log_terms(distances, cores.dofs, cores.offsets, points.shape[1])
            return Assignment(kernels.add_terms(parts), parts, distances, frames)
        frames, (distances, stretches) = [], np.empty((2, len(self), len(points)))
        for index, transport in enumerate(self._transports):
            rows = cores.frame_of == index
            frame, stretches[rows] = (points, 0) if transport is None else transport.forward(points)
            own = cores.centres[rows], cores.whiteners[rows]
            distances[rows] = kernels.squared_distances(frame, *own)
            frames.append(frame)
        parts = kernels.log_terms(distances, cores.dofs, cores.offsets, points.shape[1]) + stretches
        return Assignment(kernels.add_terms(parts), parts, distances, frames)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Normalised log density of ``(n, d)`` points, shape ``(n,)``."""
        result = np.empty(len(points))
        size = kernels.BLOCK * (4 + 128 // len(self))  # keeps the (k, n) work arrays in cache
        for start in range(0, len(points), size):
            rows = slice(start, start + size)
            seen = self.assign(points[rows])
            result[rows] = seen.log_density
            if self.screen is not None:
                result[rows] += np.log(self._chances(seen)) - self.screen.log_survival
        return result

    @cached_property
    def _transports(self) -> list[Transport | None]:
        """The distinct transport maps. Widened copies share their map, and so cost little."""
        return list(dict.fromkeys(shape.transport for shape in self.shapes))

    @cached_property
    def _cores(self) -> Cores:
        cores = [shape.core for shape in self.shapes]
        centres = np.array([core.centre for core in cores], float)
        factors = np.array([core.factor for core in cores], float, order="C")
        dofs = np.array([core.dof for core in cores], float)
        volumes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        with np.errstate(divide="ignore"):
            offsets = np.log(self.probabilities) + log_constant(dofs, self.dimension) - volumes
        frame_of = np.array([self._transports.index(shape.transport) for shape in self.shapes])
        bands = np.array([core.band for core in cores])
        whiteners = np.array([core.whitener for core in cores])
        return Cores(centres, factors, bands, whiteners, dofs, offsets, frame_of)

    def _bend(self, points: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Map ``(n, d)`` points out of their components' frames, in place, and apply the fence."""
        for index, transport in enumerate(self._transports):
            if transport is not None and (rows := self._cores.frame_of[components] == index).any():
                points[rows] = transport.inverse(points[rows])
        return points if self.fence is None else self.fence.draw_in(points)
