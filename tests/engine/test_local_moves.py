"""Every local move leaves its target invariant, and walkers' turns do not fool ArviZ."""

from dataclasses import replace
from itertools import permutations

import arviz as az
import numpy as np
import pytest
from helpers import ERRORS, assert_mean
from targets import Toy, gaussian_modes

from pymc_paim._engine.adaptation.fit.members import make_pool
from pymc_paim._engine.adaptation.local.flows import read_hierarchy
from pymc_paim._engine.kernel.chain import Draws
from pymc_paim._engine.kernel.local import kernel as kinds
from pymc_paim._engine.kernel.local.ensemble import Ensemble
from pymc_paim._engine.kernel.local.kernel import Flows, Kernel
from pymc_paim._engine.kernel.local.moves import move
from pymc_paim._engine.kernel.local.symmetry import Symmetry
from pymc_paim._engine.kernel.local_chain import LocalChain
from pymc_paim._engine.kernel.plan import Plan
from pymc_paim._engine.tasks import Tally, counted, run
from pymc_paim._proposals.frame import Frame
from pymc_paim._proposals.mixture import Mixture

WEIGHTS, SDS = np.array([0.7, 0.3]), np.array([0.6, 1.2])
MEANS = np.array([[1.0, -0.5, 0.3], [-1.0, 0.8, 0.0]])
TOY = gaussian_modes(WEIGHTS, MEANS, SDS[:, None, None] * np.eye(3), 5)
# They fit neither mode, so a wrong acceptance ratio cannot hide.
FRAMES = [
    Frame(MEANS[0] + 0.3, np.array([0.4, 0.7, 0.5]), np.full((3, 1), 3**-0.5), np.array([2.0])),
    Frame.diagonal(MEANS[1], np.array([1.5, 0.9, 1.3])),
]
POOL = make_pool(Mixture(np.ones(2), [frame.ellipsoid(8) for frame in FRAMES]))
LOADINGS = np.array([[0.0], [0.5], [-0.4]])
FLOWS = Flows(
    np.array([0]),
    np.array([[1.0, 0.3, 0.0]]),
    np.array([[0.0, 0.8, 0.5]]),
    np.array([0]),
    LOADINGS,
    LOADINGS,
    from_prior=1,
)
STEPS = [np.array([0.8, 0.5]), np.array([0.5]), np.full(3, 1.5), np.array([0.8])]
KERNEL = Kernel(FRAMES, np.ones(3, bool), STEPS, FLOWS, np.array([[kinds.HAMILTONIAN, 3]]))
MOVES = {
    "hamiltonian": (kinds.HAMILTONIAN, 4),
    "crank_nicolson": (kinds.CRANK_NICOLSON, 0),
    "axis": (kinds.AXIS, 0),
    "flow": (kinds.FLOW, 0),
    "jump": (kinds.JUMP, 0),
    "independent": (kinds.INDEPENDENT, 2),
}


def exact_draws(rng, n):
    chosen = rng.choice(2, n, p=WEIGHTS)
    return MEANS[chosen] + SDS[chosen, None] * rng.normal(size=(n, 3))


def assert_invariant(rng, ensemble, moves, evaluate=TOY.evaluate):
    """Walkers that start at exact draws stay so, and are independent of each other."""
    accepted = 0
    for entry in 12 * moves:
        moved = run(move(rng, ensemble, KERNEL, POOL.proposal, *entry), evaluate)
        accepted += moved.accepted.mean()
    assert accepted > 1
    points = ensemble.model_points[None]
    assert_mean(points, WEIGHTS @ MEANS)
    assert_mean(points**2, WEIGHTS @ (MEANS**2 + SDS[:, None] ** 2))
    assert_mean(points[..., 0] * points[..., 1], WEIGHTS @ (MEANS[:, 0] * MEANS[:, 1]))


@pytest.mark.parametrize("name", MOVES)
def test_a_move_leaves_the_target_invariant(name):
    rng = np.random.default_rng(0)
    assert_invariant(rng, Ensemble.at(TOY.evaluate(exact_draws(rng, 10_000))), [MOVES[name]])


def test_a_wrong_gradient_biases_nothing():
    def evaluate(request):
        found = TOY.evaluate(request)
        found.gradient = 0.5 * found.gradient[:, ::-1] + 0.4
        return found

    rng = np.random.default_rng(0)
    ensemble = Ensemble.at(TOY.evaluate(exact_draws(rng, 10_000)))
    assert_invariant(rng, ensemble, [MOVES["hamiltonian"]], evaluate)


@pytest.mark.parametrize("kind", ["plain", "ordered", "rotating"])
def test_a_symmetry_that_does_not_hold_biases_nothing(kind):
    orders = np.array(list(permutations(range(3))))
    elements = np.vstack([np.hstack([orders, orders + 3]), np.hstack([orders + 3, orders])])
    key = np.arange(3 * (kind == "ordered"))
    rotating = np.array([[0], [1]])[: 2 * (kind == "rotating")]
    symmetry = Symmetry(np.empty((0, 3)), elements, key, rotating)
    rng = np.random.default_rng(0)
    ensemble = Ensemble.at(TOY.evaluate(exact_draws(rng, 10_000)))
    points, turns = ensemble.states.points, elements[rng.integers(12, size=10_000)]
    if kind == "ordered":
        order = symmetry.apply(points, turns).argsort(axis=1)
        turns = np.take_along_axis(turns, np.hstack([order, order + 3]), axis=1)
    ensemble.states.points = symmetry.apply(points, turns)
    ensemble.symmetry, ensemble.images = symmetry, turns.argsort(axis=1)
    assert np.array_equal(ensemble.model_points, points)
    moves = [(kinds.RELABEL, 0), MOVES["hamiltonian"], MOVES["independent"]]
    assert_invariant(rng, ensemble, moves)


def test_a_gradient_is_pulled_back_through_a_relabelled_simplex():
    # The third label's coordinate is minus the sum of the others.
    image = np.array([[2, 0, 1, 5, 3, 4]])
    symmetry = Symmetry(-np.ones((1, 2)), image, np.empty(0, int), np.empty((0, 0), int))
    assert symmetry.apply(np.array([[1.0, 2.0]]), image).tolist() == [[-3, 1]]
    assert symmetry.pull_back(np.array([[10.0, 1.0]]), image).tolist() == [[-9, -10]]


def test_a_frame_is_exact_for_a_gaussian_from_points_that_have_not_reached_it():
    rng, units = np.random.default_rng(0), 10.0 ** np.arange(-6, 6, 3)
    precision = np.linalg.inv(0.99 + 0.01 * np.eye(4)) / np.outer(units, units)
    points = units * (0.3 + 3 * rng.normal(size=(400, 4)))
    start = Frame.diagonal(np.zeros(4), np.ones(4))
    frame = start.refitted(points, -points @ precision, np.ones(4, bool))
    factor = frame.ellipsoid(np.inf).factor
    assert np.allclose(factor.T @ precision @ factor, np.eye(4), atol=0.1)
    assert np.allclose(frame.centre / units, 0, atol=0.1)


def test_the_flows_of_a_hierarchy_are_its_non_centred_form():
    def evaluate(points):
        found = Toy(lambda x: x[:, 2], np.ones(4)).evaluate(points)
        mean, log_precision, children = points[:, :1], points[:, 1:2], points[:, 2:]
        terms = log_precision / 2 - np.exp(log_precision) * (children - 2 * mean - 3) ** 2 / 2
        return replace(found, log_prior=terms.sum(axis=1))

    parents = np.zeros((4, 4), bool)
    parents[2:, :2] = True
    space = replace(Toy(None, np.ones(4)).space, parents=parents)
    flows, _ = run(read_hierarchy(space, np.array([0.3, 1, -2, 4]), np.full(4, 0.2)), evaluate)
    assert np.allclose(flows.loadings, [[0, 0], [0, 0], [2, 0], [2, 0]])
    assert np.allclose(flows.rates, [[0, 0, 0, 0], [0, 0, -0.5, -0.5]])
    assert np.allclose(flows.shifts, [[1, 0, 0, 0], [0, 1, 1.5, 1.5]])


NORMAL = Toy(lambda x: np.zeros(len(x)), np.ones(1))


def slow_chain(rng, step):
    """A random walk on a standard normal, whose pool is too far away to help."""
    far = Frame.diagonal(np.full(1, 1e6), np.full(1, 1e-3))
    schedule = np.array([[kinds.AXIS, 0]])
    kernel = Kernel([far], np.ones(1, bool), [*STEPS[:2], np.array([step])], FLOWS, schedule)
    ensemble = Ensemble.at(NORMAL.evaluate(rng.normal(size=(16, 1))))
    return LocalChain(make_pool(Mixture.of(far.ellipsoid(8))), Plan(1, 1), kernel, ensemble, rng)


def slow_draws(rng, step, draws):
    return np.array(
        [run(slow_chain(rng, step).advance(draws), NORMAL.evaluate).points[:, 0] for _ in range(4)]
    )


def test_the_ess_of_walkers_that_take_turns_is_that_of_their_mean():
    rng, count = np.random.default_rng(0), 100
    runs = [slow_draws(rng, 0.9, 1000) for _ in range(count)]
    ess = np.array([az.ess(draws, method="mean") for draws in runs])
    assert ess.mean() < 600  # where an error would change a verdict
    squared_errors = np.array([draws.mean() for draws in runs]) ** 2 * ess
    assert abs(squared_errors.mean() - 1) < ERRORS * np.sqrt(2 / count)


@pytest.mark.parametrize("draws", [1000, 8000])
def test_walkers_that_hardly_move_do_not_pass_for_many_draws(draws):
    found = slow_draws(np.random.default_rng(0), 0.02, draws)
    assert az.ess(found) < 400 or az.rhat(found) > 1.01
    assert az.ess(found) < 10 * 4 * 16


def test_the_draws_do_not_depend_on_the_blocks_and_stay_within_their_cost():
    def draws(blocks):
        rng, tally = np.random.default_rng(0), Tally()
        ensemble = Ensemble.at(TOY.evaluate(exact_draws(rng, 16)))
        chain = LocalChain(POOL, Plan(1, 3), KERNEL, ensemble, rng)
        parts = []
        for n in blocks:
            most = tally.calls + chain.most_calls(n)
            parts.append(run(counted(chain.advance(n), tally), TOY.evaluate))
            assert tally.calls <= most
        assert sum(part.calls.sum() for part in parts) == tally.calls
        return Draws.join(parts).points

    assert np.array_equal(draws([1100]), draws([1, 510, 2, 587]))
