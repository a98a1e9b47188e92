"""The published algorithm, on a plain NumPy log density.

L. Martino, V. Elvira, D. Luengo and F. Louzada, "Parallel Metropolis chains with cooperative
adaptation".
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_paim._engine import tasks
from pymc_paim._engine.adaptation.paper.chains import Chains, PaperSettings, Proposals
from pymc_paim._engine.arguments import whole_number
from pymc_paim._engine.space import TargetError
from pymc_paim._version import __version__
from pymc_paim._warning import PAIMWarning
from pymc_paim._wording import count_of

__all__ = ["Result", "run"]

# A covariance may be asymmetric by this much, in units of correlation, to allow for rounding.
SYMMETRY_TOLERANCE = 1e-6
# A Cholesky pivot under this fraction of its standard deviation is only rounding error.
SMALLEST_PIVOT = 1e-7


class Result:
    """What `run` returns: ``L`` samples from ``N`` chains in ``d`` dimensions.

    Attributes
    ----------
    samples : ndarray, shape (L, d)
        In the order in which they were generated, burn-in included. Neighbours come from
        different chains, so this is not one Markov chain.
    log_densities : ndarray, shape (L,)
    chains : ndarray of int, shape (L,)
        The chain behind each sample.
    iterations : ndarray of int, shape (N,)
        How many samples each chain generated. They add up to ``L``.
    active : ndarray of bool, shape (steps, N)
        The chains that were switched on in each step. The last step ends at sample ``L``, which
        can be before all of them have moved.
    """

    def __init__(
        self,
        samples: np.ndarray,
        log_densities: np.ndarray,
        chains: np.ndarray,
        active: np.ndarray,
        start: tuple[np.ndarray, np.ndarray],
        settings: PaperSettings,
    ) -> None:
        self.samples = samples
        self.log_densities = log_densities
        self.chains = chains
        self.iterations = np.bincount(chains, minlength=active.shape[1])
        self.active = active
        # The history can be far larger than the samples, which determine it, so it is rebuilt on
        # request. The copy keeps it right if the caller changes `samples` in place.
        self._steps = samples.copy(), active.sum(axis=1).cumsum()[:-1]
        self._start, self._settings = start, settings

    def __repr__(self) -> str:
        (n, d), (steps, size) = self.samples.shape, self.active.shape
        return (
            f"<paper.Result: {count_of(n, 'sample')} in {count_of(d, 'dimension')}, "
            f"{count_of(size, 'chain')}, {count_of(steps, 'step')}>"
        )

    @cached_property
    def means(self) -> np.ndarray:
        """The means in force in each step, global then local, shape ``(steps, 2, N, d)``.

        Computed on first use.
        """
        return self._replay(lambda proposals: proposals.means)

    @cached_property
    def covariances(self) -> np.ndarray:
        """The covariances that go with `means`, shape ``(steps, 2, N, d, d)``.

        Computed on first use.
        """
        return self._replay(lambda proposals: proposals.factors @ proposals.factors.mT)

    def to_arviz(self, draws: int | None = None) -> Any:
        """Convert for ArviZ, with each of the paper's chains as a chain of its own.

        ArviZ needs chains of equal length, so short chains and early samples are left out. The
        chains adapt together, which makes R-hat a weaker check than for independent runs.

        Parameters
        ----------
        draws : int, optional
            Keep this many last samples from each chain that has enough. None takes the number that
            keeps the most samples in all.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            The type that ``pm.sample`` returns, with ``posterior["x"]`` and ``sample_stats["lp"]``.
            The ``chain`` coordinate holds the chains' original indices.
        """
        import xarray

        from pymc_paim._compat import build_result

        lengths = np.sort(self.iterations)[::-1]
        if draws is None:
            draws = int(lengths[np.argmax(lengths * np.arange(1, len(lengths) + 1))])
        whole_number("draws", draws, 1)
        if draws > lengths[0]:
            raise ValueError(f"draws is {draws}, but the longest chain has only {lengths[0]}.")
        kept = np.flatnonzero(self.iterations >= draws)
        rows = np.array([np.flatnonzero(self.chains == chain)[-draws:] for chain in kept])
        coords = {"chain": kept, "draw": np.arange(draws)}
        attrs = {"inference_library": "pymc_paim", "inference_library_version": __version__}
        posterior = xarray.Dataset(
            {"x": (("chain", "draw", "x_dim_0"), self.samples[rows])},
            coords | {"x_dim_0": np.arange(self.samples.shape[1])},
            attrs,
        )
        stats = xarray.Dataset({"lp": (("chain", "draw"), self.log_densities[rows])}, coords, attrs)
        return build_result({"posterior": posterior, "sample_stats": stats})

    def _replay(self, read: Callable[[Proposals], np.ndarray]) -> np.ndarray:
        proposals, steps = Proposals.start(*self._start), np.split(*self._steps)
        history = np.empty((len(steps), *read(proposals).swapaxes(0, 1).shape))
        for step, points in enumerate(steps):
            history[step] = read(proposals).swapaxes(0, 1)
            proposals.learn(points, self._settings)
        return history


def run(
    log_density: Callable[[np.ndarray], ArrayLike],
    initial_states: ArrayLike,
    n_samples: int,
    *,
    initial_means: ArrayLike,
    initial_cov: ArrayLike,
    t_train: int = 1,
    t_stop: int | None = None,
    epsilon: float = 0.4,
    activation: str = "nearest",
    rng: np.random.Generator | int | None = None,
) -> Result:
    """Run Parallel Adaptive Independent Metropolis by the paper's rule.

    By default it rounds equation 7 differently from the printed text: see ``activation``.

    Parameters
    ----------
    log_density : callable
        From ``(n, d)`` points to ``(n,)`` log densities, up to a constant. It is called once for
        the initial states and once in each step. NaN counts as ``-inf``, with a warning.
    initial_states : array_like, shape (N, d)
        One for each chain. A chain that starts at zero density stays there until it draws a
        candidate of positive density, and a warning counts the samples that this affects.
    n_samples : int
        The paper's ``L``: the samples from all the chains together.
    initial_means : array_like, shape (2, N, d)
        The means of the global components, then of the local ones.
    initial_cov : array_like
        Positive definite ``(d, d)`` matrices that broadcast to ``(2, N, d, d)``.
    t_train : int, default 1
        The proposals adapt after each step ``t`` with ``t_train < t < t_stop``, counting from 0.
    t_stop : int, optional
        None never stops adapting. 0 never starts, which gives independent parallel chains.
    epsilon : float, default 0.4
        Added to the diagonal of every fitted covariance.
    activation : {"nearest", "ceil", "floor"}, default "nearest"
        A chain runs if its count of states, divided by the average count, rounds to more than 0.
        The paper prints "ceil", which never switches a chain off; "nearest" matches its Figure 2.
    rng : Generator or int, optional
        The source of randomness, or a seed for it.

    Returns
    -------
    Result

    Raises
    ------
    ValueError
        If an argument is invalid, or no sample has positive density.
    """
    if not callable(log_density):
        raise TypeError(f"log_density must be a function, not {type(log_density).__name__}.")
    whole_number("n_samples", n_samples, 1)
    settings = PaperSettings(t_train=t_train, t_stop=t_stop, epsilon=epsilon, activation=activation)
    states = _finite_array("initial_states", initial_states)
    if states.ndim != 2 or states.size == 0:
        raise ValueError(f"initial_states must have shape (N, d), not {states.shape}.")
    means = _finite_array("initial_means", initial_means)
    if means.shape != (2, *states.shape):
        raise ValueError(
            f"initial_means must have shape (2, N, d), which initial_states makes "
            f"{(2, *states.shape)}, not {means.shape}."
        )
    start = means, _initial_factors(initial_cov, *states.shape)

    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a Generator or a seed of 0 or more, not {rng!r}.") from None

    density = _Density(log_density)
    task = _sample(generator, states, int(n_samples), start, settings)
    result = tasks.run(task, density)

    impossible = np.count_nonzero(result.log_densities == -np.inf)
    if impossible == n_samples:
        raise TargetError(
            "log_density was -inf or NaN at every sample. "
            "Move initial_states or initial_means to where it is finite."
        )
    if density.not_a_number:
        points = count_of(density.not_a_number, "point")
        message = f"log_density was NaN at {points}, which counted as -inf."
        warnings.warn(message, PAIMWarning, stacklevel=2)
    if impossible:
        message = (
            f"The log_densities are -inf for {count_of(int(impossible), 'sample')}, where a "
            "chain had not yet left initial_states of zero density."
        )
        warnings.warn(message, PAIMWarning, stacklevel=2)
    return result


def _sample(
    rng: np.random.Generator,
    initial_states: np.ndarray,
    n_samples: int,
    start: tuple[np.ndarray, np.ndarray],
    settings: PaperSettings,
) -> tasks.Task[Result]:
    states = yield initial_states
    chains = Chains(Proposals.start(*start), states)
    samples, log_densities = np.empty((n_samples, initial_states.shape[1])), np.empty(n_samples)
    origins, active = np.empty(n_samples, np.int64), []
    while (first := chains.samples) < n_samples:
        active.append(chains.proposals.active.copy())
        moving = yield from chains.step(rng, settings, n_samples - first)
        rows = slice(first, chains.samples)
        samples[rows], origins[rows] = states.points.take(moving, axis=0), moving
        log_densities[rows] = states.log_likelihood[moving]
    return Result(samples, log_densities, origins, np.array(active), start, settings)


class _Density:
    """The caller's function, with its answers checked."""

    def __init__(self, function: Callable[[np.ndarray], ArrayLike]) -> None:
        self.function, self.not_a_number = function, 0

    def __call__(self, points: np.ndarray) -> tasks.Evaluated:
        n = len(points)
        # Copies both ways, since a function may write to its input or reuse its output.
        answer = self.function(points.copy())
        if isinstance(answer, np.ma.MaskedArray):  # what lies under a mask is arbitrary
            answer = np.ma.filled(answer.astype(float), np.nan)
        # A step can have one point, for which SciPy's densities return a scalar.
        values = np.array(answer, dtype=float, ndmin=int(n == 1))
        if values.shape != (n,):
            raise ValueError(
                f"log_density must return shape {(n,)} for points of shape {points.shape}, "
                f"not {values.shape}."
            )
        status = np.empty(n, np.int8)
        status.fill(tasks.COMPUTED)
        if not values[values.argmax()] < np.inf:  # argmax finds NaN too, and is the fastest check
            if (infinite := values == np.inf).any():
                raise TargetError(f"log_density is +inf at {points[infinite][0]}.")
            failed = np.isnan(values)
            values[failed], status[failed] = -np.inf, tasks.NOT_A_NUMBER
            self.not_a_number += int(failed.sum())
        return tasks.Evaluated(points, np.zeros(n), values, status)


def _finite_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite.")
    return array


def _initial_factors(initial_cov: ArrayLike, size: int, d: int) -> np.ndarray:
    """Cholesky factors that broadcast to ``(2, N, d, d)``."""
    matrices, shape = _finite_array("initial_cov", initial_cov), (2, size, d, d)
    try:
        np.broadcast_to(matrices, shape)
    except ValueError:
        raise ValueError(
            f"initial_cov must broadcast to (2, N, d, d), here {shape}, "
            f"but has shape {matrices.shape}."
        ) from None
    hint = " For a variance v in every coordinate, pass v * np.eye(d)." * (matrices.ndim < 2)
    matrices = np.broadcast_to(matrices, (*matrices.shape[:-2], d, d))
    spreads = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    asymmetry = abs(matrices - matrices.mT)
    if (asymmetry > SYMMETRY_TOLERANCE * spreads[..., None] * spreads[..., None, :]).any():
        raise ValueError(f"initial_cov must be symmetric and positive definite.{hint}")
    # A constant matrix is singular, but rounding can let it through the factorisation.
    try:
        factors = np.linalg.cholesky(matrices)
        if (np.diagonal(factors, axis1=-2, axis2=-1) > SMALLEST_PIVOT * spreads).all():
            return factors
    except np.linalg.LinAlgError:
        pass
    raise ValueError(f"initial_cov must be positive definite.{hint}")
