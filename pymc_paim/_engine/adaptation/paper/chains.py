"""Make one step of the published algorithm, for both `paper.run` and `PaperAdaptation`.

Shapes: ``N`` chains, ``n`` of which move, in ``d`` dimensions. An axis of length 2 holds the
global component and then the local one. A step handles only a few points, so its arithmetic is
compiled and works on bare arrays: building a `Mixture` for each chain would take far longer.
"""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pymc_paim._engine.arguments import whole_number
from pymc_paim._engine.kernel.accept import accepts
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.tasks import Evaluated, Task
from pymc_paim._proposals.compiling import kernel
from pymc_paim._proposals.kernels import (
    add_terms,
    log_terms,
    squared_distances,
)
from pymc_paim._proposals.mixture import Mixture

# The least value of N m_n / sum(m) that each way of rounding takes above zero.
THRESHOLDS = {"nearest": 0.5, "ceil": 0.0, "floor": 1.0}


def check_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")


@dataclass(frozen=True, kw_only=True)
class PaperSettings:
    """When and how the proposals adapt. `pymc_paim.paper.run` describes the fields."""

    t_train: int = 1
    t_stop: int | None = None
    epsilon: float = 0.4
    activation: str = "nearest"

    def __post_init__(self) -> None:
        whole_number("t_train", self.t_train, 0)
        if isinstance(self.t_stop, float) and self.t_stop == math.inf:  # as the paper writes it
            raise TypeError("t_stop must be a whole number. To never stop adapting, pass None.")
        if self.t_stop is not None:
            whole_number("t_stop", self.t_stop, 0)
            if self.t_train >= self.t_stop > 0:
                raise ValueError(
                    f"t_train ({self.t_train}) must be less than t_stop ({self.t_stop}). "
                    "Use t_stop=0 for no adaptation, or t_stop=None for no end to it."
                )
        check_positive("epsilon", self.epsilon)
        if not isinstance(self.activation, str) or self.activation not in THRESHOLDS:
            raise ValueError(
                f"activation must be 'nearest', 'ceil' or 'floor', not {self.activation!r}."
            )


@dataclass(eq=False)
class Proposals:
    """Every chain's two Gaussians, and the running moments that they are fitted to.

    Attributes
    ----------
    means : ndarray, shape (N, 2, d)
    factors, whiteners : ndarray, shape (N, 2, d, d)
        Lower Cholesky factors of the covariances, and their inverses.
    active : ndarray of bool, shape (N,)
    counts : ndarray of int, shape (N + 1,)
        The sizes of the chains' sets of states. Here and below, the set of all states is last.
    centres : ndarray, shape (N + 1, d)
    scatters : ndarray, shape (N + 1, d, d)
        Sums of outer products about the centres. Only the lower triangles are kept.
    stale : ndarray of bool, shape (N + 1,)
        The sets that have grown since their component was last fitted.
    steps : int
        Finished steps, which is also the index ``t`` of the next one.
    adapted : bool
        Whether the initial global components have given way to a common one.
    """

    means: np.ndarray
    factors: np.ndarray
    whiteners: np.ndarray
    active: np.ndarray
    counts: np.ndarray
    centres: np.ndarray
    scatters: np.ndarray
    stale: np.ndarray
    steps: int = 0
    adapted: bool = False

    @classmethod
    def start(cls, means: np.ndarray, factors: np.ndarray) -> "Proposals":
        """From ``(2, N, d)`` means and factors that broadcast to ``(2, N, d, d)``."""
        _, size, d = means.shape
        factors = np.broadcast_to(factors, (2, size, d, d)).swapaxes(0, 1).astype(float, order="C")
        return cls(
            means=means.swapaxes(0, 1).astype(float, order="C"),
            factors=factors,
            whiteners=invert_each(factors.reshape(-1, d, d)).reshape(factors.shape),
            active=np.ones(size, bool),
            # Each counter starts at one: the initial local mean stands for that first state.
            counts=np.append(np.ones(size, np.int64), 0),
            centres=np.vstack([means[1], np.zeros(d)]),
            scatters=np.zeros((size + 1, d, d)),
            stale=np.zeros(size + 1, bool),
        )

    @classmethod
    def resume(cls, pool: Pool, samples: int, epsilon: float) -> "Proposals":
        """Undo `as_pool`, as if the active chains had shared this many samples equally."""
        size, active = len(pool.members), pool.active
        shared = pool.shared[np.arange(size) % len(pool.shared)]
        cores = [[shape.core for shape in part.shapes] for part in (shared, pool.members)]
        proposals = cls.start(
            np.array([[core.centre for core in part] for part in cores]),
            np.array([[core.factor for core in part] for part in cores]),
        )
        proposals.active, proposals.steps = active.copy(), samples // int(active.sum())
        proposals.adapted = len(pool.shared) == 1
        if proposals.adapted:
            proposals.counts += np.append(active * proposals.steps, samples)
            proposals.centres[-1] = proposals.means[0, 0]
            factors = np.vstack([proposals.factors[:, 1], proposals.factors[:1, 0]])
            spreads = factors @ factors.mT - epsilon * np.eye(factors.shape[1])
            proposals.scatters = np.maximum(proposals.counts - 1, 0)[:, None, None] * spreads
        return proposals

    def learn(self, points: np.ndarray, settings: PaperSettings) -> None:
        """End a step: assign its ``(n, d)`` new states, then adapt (the paper's 3 and 4)."""
        if settings.t_stop is None or self.steps < settings.t_stop:
            moments = self.counts, self.centres, self.scatters, self.stale
            assign(points, self.means, *moments)
            if self.steps > settings.t_train:
                refit(self.means, self.factors, self.whiteners, float(settings.epsilon), *moments)
                switch(self.active, self.counts, THRESHOLDS[settings.activation])
                self.adapted = True
        self.steps += 1

    def as_pool(self) -> Pool:
        """A copy, whose proposal is the average of the active chains' mixtures."""
        halves, dofs = 0.5 * self.active / self.active.sum(), np.full(len(self.active), np.inf)
        shared, members = (
            Mixture.ellipsoids(
                halves, self.means[:, part].copy(), self.factors[:, part].copy(), dofs
            )
            for part in range(2)
        )
        if self.adapted:
            shared = Mixture.of(shared.shapes[0]).with_total(0.5)
        return Pool(members, shared)


@dataclass(eq=False)
class Chains:
    """The ``N`` chains between two steps, with the samples and accepted moves counted so far."""

    proposals: Proposals
    states: Evaluated
    samples: int = 0
    accepted: int = 0

    def step(
        self, rng: np.random.Generator, settings: PaperSettings, most: int
    ) -> Task[np.ndarray]:
        """Move the first ``most`` active chains once (the paper's 2), and learn from them.

        Returns the indices of those chains, shape ``(n,)``. Their samples are in `states`.
        """
        proposals, states = self.proposals, self.states
        moving = proposals.active.nonzero()[0][:most]
        uniforms = rng.random((len(moving), 2))
        noise = rng.standard_normal((len(moving), states.points.shape[1]))
        candidates = yield propose(moving, uniforms, noise, proposals.means, proposals.factors)
        self.accepted += move(
            moving,
            uniforms,
            proposals.means,
            proposals.whiteners,
            states.points,
            states.log_prior,
            states.log_likelihood,
            candidates.points,
            candidates.log_prior,
            candidates.log_likelihood,
        )
        self.samples += len(moving)
        proposals.learn(states.points.take(moving, axis=0), settings)
        return moving


@kernel
def propose(
    moving: np.ndarray,
    uniforms: np.ndarray,
    noise: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
) -> np.ndarray:
    """One candidate for each moving chain, ``(n, d)``. ``uniforms[:, 0]`` pick the components."""
    points = np.empty_like(noise)
    for i, chain in enumerate(moving):
        part = 0 if uniforms[i, 0] < 0.5 else 1
        for a in range(noise.shape[1]):
            points[i, a] = means[chain, part, a]
            for b in range(a + 1):
                points[i, a] += factors[chain, part, a, b] * noise[i, b]
    return points


@kernel
def move(
    moving: np.ndarray,
    uniforms: np.ndarray,
    means: np.ndarray,
    whiteners: np.ndarray,
    points: np.ndarray,
    log_prior: np.ndarray,
    log_likelihood: np.ndarray,
    new_points: np.ndarray,
    new_log_prior: np.ndarray,
    new_log_likelihood: np.ndarray,
) -> int:
    """Accept candidates in place, by ``uniforms[:, 1]``, and return how many."""
    d, accepted = points.shape[1], 0
    pair, offsets, dofs = np.empty((2, d)), np.empty(2), np.full(2, np.inf)
    for i, chain in enumerate(moving):
        # The halves and the powers of 2 pi cancel in the ratio.
        offsets[:] = 0.0
        for a in range(d):
            pair[0, a], pair[1, a] = points[chain, a], new_points[i, a]
            for part in range(2):
                offsets[part] += math.log(whiteners[chain, part, a, a])
        # The state is weighed afresh, because its chain's proposal may have changed.
        distances = squared_distances(pair, means[chain], whiteners[chain])
        log_proposal = add_terms(log_terms(distances, dofs, offsets, d))
        current = log_prior[chain] + log_likelihood[chain]
        if current > -np.inf:
            current -= log_proposal[0]
        candidate = new_log_prior[i] + new_log_likelihood[i] - log_proposal[1]
        if accepts(current, candidate, uniforms[i, 1]):
            for a in range(d):
                points[chain, a] = new_points[i, a]
            log_prior[chain], log_likelihood[chain] = new_log_prior[i], new_log_likelihood[i]
            accepted += 1
    return accepted


@kernel
def assign(
    points: np.ndarray,
    means: np.ndarray,
    counts: np.ndarray,
    centres: np.ndarray,
    scatters: np.ndarray,
    stale: np.ndarray,
) -> None:
    """Add each point to the set of the nearest local mean, active or not, and to the set of all."""
    size, d = len(means), points.shape[1]
    gap = np.empty(d)
    for i in range(len(points)):
        nearest, least = 0, np.inf
        for chain in range(size):
            distance = 0.0
            for a in range(d):
                distance += (points[i, a] - means[chain, 1, a]) ** 2
            if distance < least:
                nearest, least = chain, distance
        for row in (nearest, size):
            # Welford's recursion, which stays accurate far from the origin.
            counts[row] += 1
            stale[row] = True
            for a in range(d):
                gap[a] = points[i, a] - centres[row, a]
                centres[row, a] += gap[a] / counts[row]
                for b in range(a + 1):
                    scatters[row, a, b] += gap[a] * gap[b] * (1 - 1 / counts[row])


@kernel
def refit(
    means: np.ndarray,
    factors: np.ndarray,
    whiteners: np.ndarray,
    epsilon: float,
    counts: np.ndarray,
    centres: np.ndarray,
    scatters: np.ndarray,
    stale: np.ndarray,
) -> None:
    """Fit the components whose sets have grown. A set of one leaves its component as it began."""
    size, _, d = means.shape
    rows = stale.nonzero()[0]
    fitted = np.zeros((len(rows), d, d))
    for i, row in enumerate(rows):
        factorise(scatters[row], counts[row] - 1, epsilon, fitted[i])
        stale[row] = False
    inverses = invert_each(fitted)
    for i, row in enumerate(rows):
        first, last, part = (0, size, 0) if row == size else (row, row + 1, 1)
        for chain in range(first, last):
            for a in range(d):
                means[chain, part, a] = centres[row, a]
                for b in range(a + 1):
                    factors[chain, part, a, b] = fitted[i, a, b]
                    whiteners[chain, part, a, b] = inverses[i, a, b]


@kernel
def factorise(scatter: np.ndarray, divisor: int, epsilon: float, factor: np.ndarray) -> None:
    """Write the Cholesky factor of ``scatter / divisor + epsilon I`` into ``factor``."""
    for a in range(len(scatter)):
        for b in range(a + 1):
            entry = rest = scatter[a, b] / divisor
            for c in range(b):
                rest -= factor[a, c] * factor[b, c]
            if b < a:
                factor[a, b] = rest / factor[b, b]
            else:
                # Rounding can swamp epsilon in a wide, flat set, and would leave no square root.
                factor[a, a] = math.sqrt(max(rest, 1e-14 * entry) + epsilon)


@kernel
def invert_each(factors: np.ndarray) -> np.ndarray:
    """Invert lower triangular matrices ``(k, d, d)``, in a form that compiled code can call."""
    count, d = factors.shape[:2]
    result = np.zeros((count, d, d))
    for k in range(count):
        for a in range(d):
            result[k, a, a] = 1.0
            for c in range(a):
                for b in range(c + 1):
                    result[k, a, b] -= factors[k, a, c] * result[k, c, b]
            for b in range(a + 1):
                result[k, a, b] /= factors[k, a, a]
    return result


@kernel
def switch(active: np.ndarray, counts: np.ndarray, threshold: float) -> None:
    """Switch each chain on or off. The largest set is at least the average, so one stays on."""
    size = len(active)
    total = counts[:size].sum()
    for chain in range(size):
        active[chain] = size * counts[chain] >= threshold * total
