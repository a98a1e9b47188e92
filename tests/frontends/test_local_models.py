"""Local moves and the gradient on PyMC models, through both front ends."""

import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import ERRORS, assert_mean, assert_moments, sample_directly, sample_with_step
from pytensor.graph import Op
from scipy import special, stats

import pymc_paim
from pymc_paim import PAIM, PAIMWarning, PaperAdaptation, diagnose, log_evidence
from pymc_paim._checks import check_chains
from pymc_paim._engine.warmup.patience import Patience
from pymc_paim._frontends import watch
from pymc_paim._reports.reading import read_statistics
from pymc_paim._storage import checkpoint
from pymc_paim._target import target
from pymc_paim._workers.executors import Workers

GROUPS = 20
# A fixed spread, which the noise alone nearly explains, so the posterior reaches far down the neck.
Y = 1 + 1.2 * stats.norm.ppf((np.arange(GROUPS) + 0.5) / GROUPS)
SMALL = {"max_calls": 60_000}


@pytest.fixture(scope="module")
def hierarchy():
    """Centred, with a flat prior on the groups' sd. Its joint density is infinite in the neck."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 100), pm.HalfFlat("tau"), shape=GROUPS)
        pm.Normal("y", theta, 1, observed=Y)
    return model


def assert_hierarchy_is_right(idata):
    taus = np.arange(0.0005, 6, 0.001)
    heights = -(GROUPS - 1) / 2 * np.log1p(taus**2) - GROUPS * Y.var() / (1 + taus**2) / 2
    weights, cuts = special.softmax(heights), np.array([0.1, 0.4, 1.2])
    assert_mean(idata.posterior["tau"].values[..., None] < cuts, weights @ (taus[:, None] < cuts))
    assert_moments(idata.posterior["mu"], Y.mean(), np.sqrt(weights @ (1 + taus**2) / GROUPS))


@pytest.fixture(scope="module")
def result(hierarchy):
    return sample_with_step(hierarchy, chains=4)


@pytest.fixture(scope="module")
def expected(hierarchy):
    return sample_directly(hierarchy, 600, **SMALL)


def assert_same_draws(first, second):
    for name in "tau", "theta":
        assert np.array_equal(first.posterior[name], second.posterior[name])
    for name in "logp_calls", "gradient_calls":
        assert np.array_equal(first.sample_stats[name], second.sample_stats[name])


def test_a_centred_hierarchy_is_right_and_trusted(result):
    assert_hierarchy_is_right(result)
    assert diagnose(result).ok, diagnose(result)
    calls, gradients = (result.sample_stats[n][:, -1] for n in ("logp_calls", "gradient_calls"))
    assert ((gradients > 0) & (gradients < calls)).all()


def test_a_map_that_fits_closely_is_not_given_up_for_dearer_local_moves():
    counts = np.arange(20) % 4
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=20), observed=counts)
    idata = sample_directly(model, 1000, chains=2)
    assert_moments(idata.posterior["rate"], (2 + counts) / 2, np.sqrt(2 + counts) / 2)
    assert (idata.sample_stats["logp_calls"][:, -1] < 20_000).all()  # local moves take 30,000


def test_a_hierarchy_without_its_gradient(hierarchy):
    idata = sample_directly(hierarchy, 1500, gradients=False)
    assert_hierarchy_is_right(idata)
    assert not idata.sample_stats["gradient_calls"].any()


@pytest.mark.parametrize("centred", [True, False])
def test_walkers_without_a_gradient_mix_well_in_either_form(centred, monkeypatch):
    """One set of groups is far apart, and the other reaches down the neck. No form suits both."""
    y = np.outer([3.0, 0.12], stats.norm.ppf((np.arange(15) + 0.5) / 15))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 100, shape=(2, 1)), pm.HalfNormal("tau", 5, shape=(2, 1))
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=y.shape)
        else:
            theta = mu + tau * pm.Normal("raw", shape=y.shape)
        pm.Normal("y", theta, 0.1, observed=y)
    monkeypatch.setattr(Patience, "before_search", Patience._give_up)
    idata = sample_directly(model, 2000, chains=1, gradients=False)

    taus = np.arange(0.0001, 10, 0.0002)
    for row, cuts in enumerate([np.array([2.5, 3, 4]), np.array([0.02, 0.06, 0.12])]):
        variances = taus**2 + 0.01
        weights = special.softmax(
            -7 * np.log(variances) - 15 * y[row].var() / variances / 2 - taus**2 / 50
        )
        below = idata.posterior["tau"].values[:, :, row] < cuts
        assert_mean(below, weights @ (taus[:, None] < cuts), 500)


def test_the_checks_fit_the_kernel(result):
    (found,) = read_statistics(result)
    names = [check.name for check in check_chains(found)]
    assert "local moves" in names and "Pareto k" not in names
    diverging = found | {"divergent_trajectories": found["trajectories"] // 2 + 1}
    assert any("diverged" in (check.problem or "") for check in check_chains(diverging))


def test_walkers_that_each_stay_in_a_mode_are_flagged_though_the_chains_agree(result):
    stuck = result.copy()
    stuck.posterior["side"] = result.sample_stats["walker"] % 2
    assert any("side lies between walkers" in text for text in diagnose(stuck).problems)


def test_one_walker_that_stays_apart_is_flagged(result):
    stuck = result.copy()
    stuck.posterior["apart"] = result.posterior["mu"] + 3 * (result.sample_stats["walker"] == 0)
    assert any("apart lies between walkers" in text for text in diagnose(stuck).problems)


def test_more_modes_than_the_walkers_can_weigh_are_flagged():
    centres = np.random.default_rng(0).choice([-1.0, 1.0], (12, 130))  # all of one weight
    with pm.Model() as model:
        x = pm.Normal("x", shape=130)
        pm.Potential("modes", pt.logsumexp(-(((x - centres) / 0.3) ** 2).sum(axis=1) / 2))
    idata = sample_directly(model, 500, chains=2)
    assert not diagnose(idata).ok
    # So many dimensions get no search, and the record must not pass for that of an empty one.
    assert (idata.sample_stats["search_calls"] > 0).all()


def test_a_chain_that_moves_locally_beside_others_gets_both_kinds_of_check(result):
    mixed = result.copy()
    mixed.sample_stats["walkers"] = result.sample_stats["walkers"].where(lambda w: w.chain < 2, 0)
    local, both = ({check.name for check in diagnose(idata)._checks} for idata in (result, mixed))
    assert local < both


def test_a_neck_without_a_bottom_is_flagged():
    with pm.Model() as model:
        theta = pm.Normal("theta", 1, pt.exp(pm.Flat("log_tau")), shape=GROUPS)
        pm.Normal("y", theta, 1.5, observed=Y)
    idata = sample_directly(model, 100, chains=1, gradients=False, max_calls=100_000)
    assert any("posterior is proper" in text for text in diagnose(idata).problems)


def test_there_is_no_evidence_from_a_pool_that_walkers_have_left(result):
    poor = result.copy()
    poor.sample_stats["independent_acceptance"] = 0 * poor.sample_stats["independent_acceptance"]
    with pytest.warns(PAIMWarning, match="no estimate of the evidence"):
        assert np.isnan(log_evidence(poor).estimate)


@pytest.mark.filterwarnings("ignore:There is no estimate")
def test_a_pool_that_misses_the_neck_gives_no_evidence_that_is_too_low():
    y, taus = 1.2 * stats.norm.ppf((np.arange(12) + 0.5) / 12), np.arange(0.0005, 10, 0.001)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", 0, pm.HalfNormal("tau", 2), shape=12), 1, observed=y)
    heights = stats.norm.logpdf(y[:, None], 0, np.hypot(1, taus)).sum(axis=0)
    truth = special.logsumexp(heights, b=0.001 * stats.halfnorm.pdf(taus, 0, 2))
    estimate, error = log_evidence(sample_directly(model, 4000, chains=4))
    assert np.isnan(estimate) or abs(estimate - truth) < ERRORS * error


def test_local_results_can_be_plotted(result, expected):
    for idata in result, expected:
        assert pymc_paim.plot_pool(idata) is not None
        assert pymc_paim.plot_warmup(idata) is not None


def test_the_cap_holds_and_every_call_is_counted(hierarchy, expected, monkeypatch):
    made, evaluate = [], target.Target.evaluate

    def counting(self, request):
        found = evaluate(self, request)
        made.append(np.count_nonzero(found.status))
        return found

    monkeypatch.setattr(target.Target, "evaluate", counting)
    idata = sample_directly(hierarchy, 600, **SMALL)
    assert idata.sample_stats["walkers"].all() and idata.posterior.sizes["draw"] == 600
    assert sum(made) == idata.sample_stats["logp_calls"][:, -1].sum() <= SMALL["max_calls"]
    made.clear()
    with hierarchy:
        idata = sample_with_step(hierarchy, PAIM(max_calls=30_000), chains=1, draws=333)
    assert idata.sample_stats["walkers"].all()
    assert sum(made) == idata.sample_stats["logp_calls"][0, -1] <= 30_000


def test_workers_get_the_gradient_and_change_no_draw(hierarchy):
    def run(**options):
        # The cap leaves twice the calls that local moves need, wherever the search ends.
        options |= {"chains": 1, "max_calls": 25_000, "gradients": True}
        return sample_directly(hierarchy, 100, **options)

    alone = run()
    assert alone.sample_stats["gradient_calls"].any()
    with ThreadPoolExecutor(2) as threads:
        for options in {"executor": threads}, {"cores": 2}, {"timeout": 60}:
            assert_same_draws(run(**options), alone)


@pytest.mark.parametrize("slow", [False, True])
def test_a_run_that_is_killed_in_each_stage_resumes(
    hierarchy, expected, tmp_path, monkeypatch, slow
):
    monkeypatch.setattr(checkpoint, "SECONDS_A_NUMBER", 0 if slow else 1)
    made, collect = [0], Workers.collect

    def collect_until_killed(self):
        finished = collect(self)
        made[0] += sum(np.count_nonzero(values.status) for _, values in finished)
        if made[0] > stop:
            raise KeyboardInterrupt
        return finished

    monkeypatch.setattr(Workers, "collect", collect_until_killed)
    total = int(expected.sample_stats["logp_calls"][:, -1].sum())
    for part in 0.35, 0.55, 0.9:
        made[0], stop = made[0] * slow, part * total
        with pytest.raises(KeyboardInterrupt):
            sample_directly(hierarchy, 600, checkpoint=tmp_path / "run", **SMALL)
    made[0], stop = made[0] * slow, np.inf
    assert_same_draws(
        sample_directly(hierarchy, 600, checkpoint=tmp_path / "run", **SMALL), expected
    )
    assert not slow or made[0] < 1.1 * total


def test_a_sampling_state_goes_on_in_a_new_step(hierarchy):
    def draws(step, count):
        return [step.step(point)[0]["theta"] for _ in range(count)]

    point = hierarchy.initial_point()
    first, second = (PAIM(model=hierarchy, max_calls=30_000, rng=1) for _ in range(2))
    draws(first, 12)  # part of the way through the warm-up of local moves
    for tuning in True, False:
        second.sampling_state = pickle.loads(pickle.dumps(first.sampling_state))
        first.tune = second.tune = False
        count = 300 if tuning else 400
        assert np.array_equal(draws(first, count), draws(second, count))


def test_a_run_that_goes_badly_says_why(hierarchy, monkeypatch, caplog):
    monkeypatch.setattr(watch, "SECONDS_OF_SILENCE", 0)
    monkeypatch.setattr(watch, "SECONDS_BETWEEN_LOOKS", 0)
    with caplog.at_level(logging.WARNING, "pymc"):
        sample_directly(hierarchy, 100, chains=1, gradients=False, **SMALL)
    assert caplog.text.count("PAIM is slow") == 1
    assert "gradients=False forbids it" in caplog.text


def test_local_moves_beside_another_step():
    """Twelve labels go to PyMC's Gibbs step, and each chooses the mean of a group."""
    y = np.linspace(-2, 2, 12)
    with pm.Model() as model:
        label = pm.Bernoulli("label", 0.5, shape=12)
        # The prior keeps tau from zero, where no Gibbs step could change a label.
        theta = pm.Normal("theta", 2 * label - 1, pm.LogNormal("tau", 0, 0.3), shape=12)
        pm.Normal("y", theta, 0.5, observed=y)
        step = PAIM(transitions=6, gradients=True)
        idata = sample_with_step(model, step, chains=1, tune=50, draws=2000)
    assert idata.sample_stats["gradient_calls"][0, -1] > idata.sample_stats["gradient_calls"][0, 0]
    taus = np.arange(0.0005, 5, 0.001)[:, None]
    sides = [stats.norm.logpdf(y, mean, np.hypot(taus, 0.5)) for mean in (-1, 1)]
    prior = stats.lognorm.logpdf(taus[:, 0], 0.3)
    weights = special.softmax(np.logaddexp(*sides).sum(axis=1) + prior)
    assert_mean(idata.posterior["tau"], weights @ taus[:, 0], 100)
    assert_mean(
        idata.posterior["label"][..., 6], weights @ special.expit(sides[1] - sides[0])[:, 6], 100
    )


@pytest.fixture(scope="module")
def tidy():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=14), 1, observed=np.ones(14))
    return model


def test_a_tidy_model_never_builds_its_gradient(tidy, monkeypatch):
    monkeypatch.setattr(target, "gradient_graphs", lambda *_: pytest.fail("it was built"))
    assert_moments(sample_directly(tidy).posterior["x"], 0.5, np.sqrt(0.5))


def test_a_gradient_that_is_asked_for_is_used_and_the_evidence_holds(tidy):
    idata = sample_directly(tidy, gradients=True)
    assert idata.sample_stats["trajectories"].sum() > 0
    assert_moments(idata.posterior["x"], 0.5, np.sqrt(0.5))
    estimate, error = log_evidence(idata)
    assert abs(estimate - 14 * stats.norm.logpdf(1, 0, np.sqrt(2))) < ERRORS * error < 0.2
    idata.sample_stats["independent_acceptance"].values[:] = 0.2
    with pytest.warns(PAIMWarning, match="no estimate of the evidence"):
        assert np.isnan(log_evidence(idata).estimate)


class Solver(Op):
    itypes, otypes = [pt.dvector], [pt.dvector]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0].copy()


class Broken(Solver):
    def perform(self, node, inputs, outputs):
        raise RuntimeError("the adjoint has failed")


class BrokenAdjoint(Solver):
    def grad(self, inputs, output_gradients):
        return [Broken()(output_gradients[0])]


def solved_by(op):
    with pm.Model() as model:
        pm.Normal("y", op(pm.Normal("x", shape=2)), 1, observed=np.ones(2))
    return model


def test_insisting_on_a_gradient_names_the_op_that_has_none():
    with pytest.raises(ValueError, match="the Op Solver has none"):
        PAIM(model=solved_by(Solver()), gradients=True)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_gradient_that_raises_is_done_without(caplog):
    idata = sample_directly(solved_by(BrokenAdjoint()), chains=1, gradients=True, **SMALL)
    assert "gradient does not agree" in caplog.text
    assert_moments(idata.posterior["x"], 0.5, np.sqrt(0.5))


def test_bad_requests_for_a_gradient_are_refused(tidy):
    with pytest.raises(TypeError, match="gradients must be None, True or False"):
        pymc_paim.sample(model=tidy, gradients="yes")
    with pytest.raises(ValueError, match="needs the default adaptation"):
        PAIM(model=tidy, gradients=True, adaptation=PaperAdaptation())
