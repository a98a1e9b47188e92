"""`paper.run` against a literal transcription of the published steps, and against known answers."""

import math
from fractions import Fraction
from types import SimpleNamespace

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_paim import PAIMWarning, paper

ROUNDINGS = {
    "ceil": math.ceil,
    "floor": math.floor,
    "nearest": lambda value: math.floor(value + Fraction(1, 2)),
}


def banana(x):
    return -((4 - 10 * x[:, 0] - x[:, 1] ** 2) ** 2) / 32 - (x**2).sum(axis=1) / 50


def normal(x):
    return -0.5 * (x**2).sum(axis=1)


def problem(size=6, d=2, seed=0, **changes):
    """Arguments for `paper.run`, in which every component has a covariance of its own."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(0, 4, (2, size, d, d))
    return {
        "log_density": banana,
        "initial_states": rng.uniform(-15, 15, (size, d)),
        "n_samples": 301,
        "initial_means": rng.uniform(-15, 15, (2, size, d)),
        "initial_cov": roots @ roots.mT + 30 * np.eye(d),
        "rng": seed + 1,
    } | changes


def transcription(
    log_density,
    initial_states,
    n_samples,
    initial_means,
    initial_cov,
    rng,
    t_train=1,
    t_stop=math.inf,
    epsilon=0.4,
    activation="nearest",
):
    """The paper's steps in its notation: one chain at a time, every state kept, block formulas."""
    rng = np.random.default_rng(rng)
    N, d = initial_states.shape

    def log_ratio(point, j):
        log_q = [stats.multivariate_normal.logpdf(point, mu[i, j], C[i, j]) for i in (0, 1)]
        return log_density(point[None])[0] - (np.logaddexp(*log_q) - math.log(2))

    # Step 1
    x, mu, C = initial_states.copy(), initial_means.copy(), initial_cov.copy()
    s = [[mu[1, n].copy()] for n in range(N)]
    A, k, t, theta = list(range(N)), [0] * N, -1, []
    record = SimpleNamespace(samples=theta, iterations=k, chains=[], active=[], mu=[], C=[])
    while True:
        # Step 2
        t, Z = t + 1, []
        record.active.append([n in A for n in range(N)])
        record.mu.append(mu.copy())
        record.C.append(C.copy())
        moves = min(len(A), n_samples - len(theta))
        uniforms, noise = rng.random((moves, 2)), rng.standard_normal((moves, d))
        for j, (coin, u), z in zip(A, uniforms, noise, strict=False):
            i = 0 if coin < 0.5 else 1
            candidate = mu[i, j] + np.linalg.cholesky(C[i, j]) @ z
            if u < math.exp(min(0, log_ratio(candidate, j) - log_ratio(x[j], j))):
                x[j] = candidate
            Z.append(x[j].copy())
            theta.append(x[j].copy())
            record.chains.append(j)
            k[j] += 1
            if len(theta) == n_samples:
                return record
        # Step 3
        if t < t_stop:
            for z in Z:
                s[np.argmin([np.linalg.norm(mu[1, n] - z) for n in range(N)])].append(z)
        # Step 4
        if t_train < t < t_stop:
            A, m = [], [len(states) for states in s]
            for n in range(N):
                mu[0, n], mu[1, n] = np.mean(theta, axis=0), np.mean(s[n], axis=0)
                C[0, n] = np.cov(theta, rowvar=False) + epsilon * np.eye(d)
                if m[n] > 1:
                    C[1, n] = np.cov(s[n], rowvar=False) + epsilon * np.eye(d)
                if ROUNDINGS[activation](Fraction(N * m[n], sum(m))) > 0:
                    A.append(n)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"activation": "ceil"},
        {"activation": "floor"},
        {"t_train": 0, "epsilon": 0.05},
        {"t_train": 5, "t_stop": 12},
        {"t_stop": 0},
        {"size": 25},
        {"size": 1, "t_train": 0},
        {"d": 1, "log_density": normal},
        {"d": 4},
        {"n_samples": 4},
    ],
    ids=lambda changes: "-".join(changes) or "defaults",
)
def test_run_equals_the_transcription(changes):
    arguments = problem(**changes)
    result, expected = paper.run(**arguments), transcription(**arguments)
    assert_allclose(result.samples, expected.samples, atol=1e-9)
    assert_allclose(result.log_densities, arguments["log_density"](result.samples))
    assert_array_equal(result.chains, expected.chains)
    assert_array_equal(result.active, expected.active)
    assert_array_equal(result.iterations, expected.iterations)
    assert_allclose(result.means, expected.mu, atol=1e-9)
    assert_allclose(result.covariances, expected.C, atol=1e-9)


@pytest.mark.parametrize("offset", [0.0, 1e7])
def test_recursive_updates_equal_the_block_formulas(offset):
    arguments = problem(n_samples=5000, log_density=lambda x: banana(x - offset))
    arguments["initial_states"] += offset
    arguments["initial_means"] += offset
    result = paper.run(**arguments)

    steps = np.repeat(np.arange(len(result.active) - 1), result.active[:-1].sum(axis=1))
    seen = result.samples[: len(steps)]
    owners = np.linalg.norm(result.means[steps, 1] - seen[:, None], axis=2).argmin(axis=1)
    assert len(set(owners)) > 2
    for chain in set(owners):
        own = np.vstack([arguments["initial_means"][1, chain], seen[owners == chain]])
        for part, points in enumerate([seen, own]):
            covariance = np.cov(points, rowvar=False) + 0.4 * np.eye(2)
            assert_allclose(result.means[-1, part, chain], points.mean(axis=0), rtol=0, atol=1e-5)
            assert_allclose(result.covariances[-1, part, chain], covariance, rtol=0, atol=1e-5)


def test_a_switched_off_chain_comes_back_and_resumes_from_its_state():
    # Both chains start in the left mode, so the one whose local mean is on the right wins nothing
    # until the large epsilon lets the other chain find the mode there.
    def two_modes(x):
        return np.logaddexp(normal(x + 5), normal(x - 5))

    arguments = {
        "log_density": two_modes,
        "initial_states": np.full((2, 1), -5.0),
        "n_samples": 400,
        "initial_means": np.array([[[-5.0], [-5.0]], [[-5.0], [7.0]]]),
        "initial_cov": np.full((2, 2, 1, 1), 1e-2),
        "epsilon": 25.0,
        "rng": 0,
    }
    result = paper.run(**arguments)
    changes = np.diff(result.active[:, 1].astype(int))
    assert changes[changes != 0][:2].tolist() == [-1, 1]
    assert_allclose(result.samples, transcription(**arguments).samples, atol=1e-9)


@pytest.mark.parametrize("activation", ROUNDINGS)
@pytest.mark.parametrize("n_samples", [1, 49, 50, 1000])
def test_iterations_add_up_and_each_costs_one_evaluation(activation, n_samples):
    sizes = []

    def counting(x):
        sizes.append(len(x))
        return banana(x)

    arguments = problem(50, log_density=counting, n_samples=n_samples, activation=activation)
    result = paper.run(**arguments)
    assert result.samples.shape == (n_samples, 2)
    assert result.iterations.shape == (50,)
    assert result.iterations.sum() == n_samples
    assert sum(sizes) == 50 + n_samples
    assert sizes[1:-1] == result.active[:-1].sum(axis=1).tolist()


def test_the_printed_ceiling_switches_no_chain_off():
    assert paper.run(**problem(50, n_samples=1000, activation="ceil")).active.all()
    assert not paper.run(**problem(50, n_samples=1000)).active.all()


@pytest.mark.parametrize("t_stop", [0, 30, None])
def test_moments_of_a_correlated_gaussian(t_stop):
    mean, covariance = np.array([1.0, -2.0]), np.array([[2.0, 1.2], [1.2, 1.5]])
    precision, rng = np.linalg.inv(covariance), np.random.default_rng(1)
    estimates = []
    for _ in range(40):
        result = paper.run(
            lambda x: -0.5 * ((x - mean) @ precision * (x - mean)).sum(axis=1),
            rng.multivariate_normal(mean, covariance, 8),
            4000,
            initial_means=rng.uniform(-4, 4, (2, 8, 2)),
            initial_cov=9 * np.eye(2),
            t_stop=t_stop,
            rng=rng,
        )
        centred = result.samples[2000:] - mean
        estimates.append([*centred.mean(axis=0), *(centred.T @ centred / 2000 - covariance).flat])
    assert (abs(np.mean(estimates, axis=0)) < 4 * stats.sem(estimates)).all()


def test_a_seed_repeats_a_run_and_inputs_are_left_alone():
    def careless(x):
        values = banana(x)
        x[:] = 0
        return values

    arguments = problem()
    first, second = paper.run(**arguments), paper.run(**arguments | {"log_density": careless})
    assert_array_equal(first.samples, second.samples)
    for name in ["initial_states", "initial_means", "initial_cov"]:
        assert_array_equal(arguments[name], problem()[name])
    second.samples[:] = 0
    assert_array_equal(first.means, second.means)


def test_a_scipy_density_survives_a_step_of_one_point():
    density = stats.multivariate_normal(np.zeros(2)).logpdf
    result = paper.run(**problem(log_density=density, n_samples=7))
    assert_allclose(result.log_densities, density(result.samples))


def test_masked_values_count_as_zero_density():
    arguments = problem(log_density=lambda x: np.ma.log(x[:, 0]) + normal(x))
    arguments["initial_states"][:, 0] = 1
    with pytest.warns(PAIMWarning, match="was NaN"):
        assert (paper.run(**arguments).samples[:, 0] > 0).all()


def test_a_wide_flat_set_of_states_keeps_a_valid_covariance():
    arguments = problem(d=4, log_density=lambda x: normal(x / 1e10), epsilon=1e-12)
    arguments["initial_means"] *= 1e9
    arguments["initial_cov"] *= 1e18
    result = paper.run(**arguments)
    assert np.isfinite(result.samples).all()
    assert np.isfinite(result.covariances).all()


@pytest.mark.parametrize("outside", [-np.inf, np.nan])
def test_chains_leave_zero_density_and_never_return(outside):
    arguments = problem(log_density=lambda x: np.where(x[:, 0] > 0, normal(x), outside), t_stop=0)
    arguments["initial_states"][:, 0] = -1
    with pytest.warns(PAIMWarning) as caught:
        result = paper.run(**arguments)
    messages = " ".join(str(warning.message) for warning in caught)
    inside = result.samples[:, 0] > 0
    assert f"are -inf for {np.sum(~inside):,} sample" in messages
    assert ("was NaN" in messages) == np.isnan(outside)
    assert_array_equal(np.isfinite(result.log_densities), inside)
    for chain in range(6):
        own = inside[result.chains == chain]
        assert own.any()
        assert own[own.argmax() :].all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"t_train": 5, "t_stop": 5}, ValueError, "t_train .* less than t_stop"),
        ({"t_train": -1}, ValueError, "t_train"),
        ({"t_stop": 2.5}, TypeError, "t_stop"),
        ({"t_stop": np.inf}, TypeError, "t_stop .* pass None"),
        ({"rng": "seed"}, TypeError, "rng must be"),
        ({"rng": -1}, ValueError, "rng must be"),
        ({"epsilon": 0}, ValueError, "epsilon"),
        ({"epsilon": np.nan}, ValueError, "epsilon"),
        ({"activation": "round"}, ValueError, "activation"),
        ({"n_samples": 0}, ValueError, "n_samples"),
        ({"initial_states": np.zeros(6)}, ValueError, "initial_states must have shape"),
        ({"initial_states": np.full((6, 2), np.nan)}, ValueError, "initial_states must be finite"),
        ({"initial_states": [[1, 2], [3]]}, ValueError, "initial_states must be an array"),
        ({"initial_means": np.zeros((6, 2))}, ValueError, "initial_means must have shape"),
        ({"initial_cov": np.eye(3)}, ValueError, "initial_cov must broadcast"),
        ({"initial_cov": [[1, 2], [2, 1]]}, ValueError, "initial_cov must be positive definite"),
        ({"initial_cov": [[1, 0.5], [0, 1]]}, ValueError, "initial_cov must be symmetric"),
        ({"initial_cov": 2.0}, ValueError, r"initial_cov .* np.eye"),
        ({"log_density": None}, TypeError, "log_density"),
        ({"log_density": lambda x: x}, ValueError, "log_density must return shape"),
        ({"log_density": lambda x: 0.0}, ValueError, "log_density must return shape"),
        ({"log_density": lambda x: np.full(len(x), np.inf)}, ValueError, r"log_density is \+inf"),
        ({"log_density": lambda x: np.full(len(x), -np.inf)}, ValueError, "at every sample"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        paper.run(**problem(**changes))


def test_arviz_gets_each_chain_by_itself():
    result = paper.run(**problem(20, n_samples=4000))
    idata = result.to_arviz()
    x = idata.posterior["x"]
    draws = x.sizes["draw"]
    assert 1 < x.sizes["chain"] < 20
    assert x.sizes["chain"] * draws == max(k * np.sum(result.iterations >= k) for k in range(4000))
    for chain in x["chain"].values:
        own = result.samples[result.chains == chain][-draws:]
        assert_array_equal(x.sel(chain=chain), own)
        assert_allclose(idata.sample_stats["lp"].sel(chain=chain), banana(own))
    assert_allclose(az.ess(idata)["x"], [az.ess(x.values[..., axis]) for axis in range(2)])
    assert result.to_arviz(draws=2).posterior["x"].shape == (20, 2, 2)
    with pytest.raises(ValueError, match="longest chain"):
        result.to_arviz(draws=4001)
