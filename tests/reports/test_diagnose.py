"""`diagnose` and `log_evidence`: right on good runs, and loud on bad ones."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import ERRORS, sample_directly, sample_with_step
from scipy import stats

from pymc_paim import PAIM, PAIMWarning, diagnose, log_evidence
from pymc_paim._compat import build_result, get_group, pareto_k
from pymc_paim._target.normalisation import is_normalised

NAME = "mean<b>"
Y = np.array([0.3, 1.9, -0.4, 1.1])
EVIDENCE = stats.multivariate_normal(np.zeros(4), np.eye(4) + 4).logpdf(Y)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal(NAME, 0, 2), 1, observed=Y)
    return model


@pytest.fixture(scope="module")
def result(model):
    return sample_with_step(model, chains=4)


def altered(result, group="sample_stats", **changes):
    """A copy in which functions have changed some arrays in place."""
    groups = {n: get_group(result, n).copy(deep=True) for n in ("posterior", "sample_stats")}
    for name, change in changes.items():
        change(groups[group][name].values)
    return build_result(groups)


def assert_right_and_trusted(result):
    estimate, error = log_evidence(result)
    assert abs(estimate - EVIDENCE) < ERRORS * error < 0.05
    assert diagnose(result).ok
    assert diagnose(result).problems == []


@pytest.mark.filterwarnings("error::pymc_paim.PAIMWarning")
def test_good_runs_of_both_front_ends_also_after_netcdf(model, result, tmp_path):
    for index, run in enumerate([result, sample_with_step(model, cores=2), sample_directly(model)]):
        assert_right_and_trusted(run)
        run.to_netcdf(path := str(tmp_path / f"{index}.nc"))
        assert log_evidence(az.from_netcdf(path)) == log_evidence(run)
        assert repr(diagnose(az.from_netcdf(path))) == repr(diagnose(run))


def test_standard_error_of_the_evidence_matches_its_scatter(model):
    result = sample_directly(model, 250 * 200, chains=1, share_pool=True)
    stats = get_group(result, "sample_stats")
    blocks = [stats.isel(draw=slice(start, start + 250)) for start in range(0, 250 * 200, 250)]
    found = np.array([log_evidence(build_result({"sample_stats": block})) for block in blocks])
    errors = (found[:, 0] - EVIDENCE) / found[:, 1]
    assert abs(errors.mean()) < ERRORS / np.sqrt(200)
    assert abs(errors.std() - 1) < ERRORS / np.sqrt(400)


def test_pareto_k_is_the_tail_shape():
    log_weights = 0.8 * np.random.default_rng(0).exponential(size=100_000)
    # The estimate uses the largest 3 sqrt(n) weights.
    assert abs(pareto_k(log_weights) - 0.8) < ERRORS * 1.8 / np.sqrt(3 * np.sqrt(100_000))


def heavy_tail(values):
    values[:] = 1.2 * np.random.default_rng(0).exponential(size=values.shape)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"log_weight": heavy_tail}, "Pareto k"),
        ({"log_weight": lambda v: v[0, 5:6].fill(10)}, "importance ESS"),
        ({"log_weight": lambda v: np.subtract(v[1], 0.2, out=v[1])}, "disagree"),
        ({"independent_acceptance": lambda v: v[2].fill(0.005)}, "acceptance rate"),
        ({"moved": lambda v: v[1, 300:400].fill(False)}, "100 draws in a row"),
        ({"warmup_settled": lambda v: v[3].fill(False)}, "warm-up stopped unfinished"),
        ({"failed_calls": lambda v: np.add(v, np.arange(v.shape[1]), out=v)}, "NaN or raised"),
    ],
)
def test_each_fault_in_the_statistics_is_named(result, changes, words):
    clean = altered(result, moved=lambda v: v.fill(True))
    diagnosis = diagnose(altered(clean, **changes))
    assert not diagnosis.ok
    assert not diagnosis
    assert any(words in problem for problem in diagnosis.problems)
    assert "PROBLEM" in repr(diagnosis)


@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda v: np.add(v[0], 1, out=v[0]), "R-hat is"), (lambda v: v.sort(axis=1), "bulk ESS is")],
)
def test_poor_mixing_is_named_and_names_stay_text(result, change, words):
    diagnosis = diagnose(altered(result, "posterior", **{NAME: change}))
    assert any(words in problem and NAME in problem for problem in diagnosis.problems)
    assert NAME not in diagnosis._repr_html_()
    assert "mean&lt;b&gt;" in diagnosis._repr_html_()


def fill(value):
    return lambda values: values.fill(value)


def stuck(result, **changes):
    """A result that fails several checks of the fit."""
    return altered(result, independent_acceptance=fill(0.005), moved=fill(False), **changes)


def test_the_table_says_how_large_the_search_was(result):
    small = altered(result, search_calls=fill(1234), search_climbs=fill(1), search_limited=fill(1))
    assert "1,234 calls, 1 climb, 1 mode, cut short by max_calls" in repr(diagnose(small))
    assert diagnose(small).ok
    assert "cut short" not in repr(diagnose(result))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"search_unfinished": lambda v: v[2].fill(True)}, "further modes.*pool_size"),
        ({"search_unfinished": fill(1), "search_limited": fill(1)}, "further modes.*max_calls"),
        ({"search_constant": fill(True)}, "one value.*initvals"),
    ],
)
def test_a_doubtful_search_is_a_problem_though_all_chains_agree(result, changes, words):
    [problem] = diagnose(altered(result, **changes)).problems
    assert re.search(words, problem)


@pytest.mark.parametrize(
    ("field", "words"),
    [("rugged", "narrow peaks"), ("funnel", "non-centred"), ("limited", "Raise max_calls")],
)
def test_advice_fits_the_cause_and_comes_once(result, field, words):
    problems = diagnose(stuck(result, **{f"search_{field}": fill(1)})).problems
    assert len(problems) == 2
    assert " ".join(problems).count(words) == 1
    assert words not in " ".join(diagnose(stuck(result)).problems)


def test_a_result_without_the_record_of_a_search_is_diagnosed(result):
    stats = get_group(stuck(result), "sample_stats")
    stats = stats.drop_vars([name for name in stats.data_vars if name.startswith("search_")])
    old = build_result({"posterior": get_group(result, "posterior"), "sample_stats": stats})
    assert "search for modes" not in repr(diagnose(old))
    assert len(diagnose(old).problems) == 2
    joined = {
        name: xr.concat(
            [get_group(result, name).isel(chain=[0]), get_group(old, name).isel(chain=[1])],
            "chain",
            data_vars="all",
        )
        for name in ("posterior", "sample_stats")
    }
    assert "1 mode" in repr(diagnose(build_result(joined)))


def test_chains_of_one_pool_are_not_called_pools_that_disagree(model):
    result = sample_directly(model, share_pool=True)
    groups = {
        n: get_group(result, n).copy(deep=True) for n in ("posterior", "sample_stats", "pool")
    }
    groups["sample_stats"]["log_weight"].values[0] -= 0.2
    [problem] = diagnose(build_result(groups)).problems
    assert "share a proposal" in problem
    assert "pools" not in problem


def test_chains_that_differ_for_a_missed_mode_are_not_told_to_draw_more(result):
    apart = altered(result, "posterior", **{NAME: lambda v: np.add(v[0], 1, out=v[0])})
    assert "Take more draws" in " ".join(diagnose(apart).problems)
    problems = diagnose(altered(apart, log_weight=lambda v: np.add(v[0], 1, out=v[0]))).problems
    assert any("R-hat" in problem for problem in problems)
    assert "Take more draws" not in " ".join(problems)


def test_a_pool_that_missed_a_mode_does_not_lower_the_evidence(result):
    short = altered(result, log_weight=lambda v: np.subtract(v[:3], 0.5, out=v[:3]))
    with pytest.warns(PAIMWarning, match="disagree"):
        estimate, error = log_evidence(short)
    assert abs(estimate - EVIDENCE) < ERRORS * error < 0.05


@pytest.mark.parametrize(
    ("errors", "added"), [([0.1, 0.1, 0.1, 0.1], 0.1), ([0.1, 0.2, 0.2, 0], np.hypot(0.025, 0.1))]
)
def test_a_screens_error_averages_out_only_among_screens(result, errors, added):
    def screened(values):
        values[:] = np.array(errors)[:, None]

    error = log_evidence(altered(result, screen_error=screened)).standard_error
    assert error == pytest.approx(np.hypot(log_evidence(result).standard_error, added))


def test_problems_are_put_down_to_noise_that_explains_them(result):
    def stuck(values):
        values[:, 100:500] = False

    for noise in 0.1, 2.0:
        changed = altered(result, moved=stuck, search_noise=lambda v, noise=noise: v.fill(noise))
        [problem] = diagnose(changed).problems
        assert ("noise with a standard deviation of about 2.0" in problem) == (noise == 2)
        assert ("Reparameterise" in problem) == (noise < 2)


def test_a_starved_warm_up_is_flagged(model):
    with pytest.warns(PAIMWarning):
        result = sample_directly(model, max_calls=100)
    assert not diagnose(result).ok


def test_evidence_says_when_it_means_nothing():
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "transitions": 1}
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Normal("b")
        pm.Normal("y", a + b, observed=1.0)
        with pytest.warns(PAIMWarning, match="improper prior"):
            estimate, error = log_evidence(sample_directly(model, 300, chains=1, **options))
        assert abs(estimate) < ERRORS * error
        steps = [PAIM([a], **options), pm.Metropolis([b], compile_kwargs={"mode": "FAST_COMPILE"})]
    partial = sample_with_step(model, steps, chains=1, tune=0, draws=20)
    with pytest.warns(PAIMWarning, match="only some"):
        assert np.isnan(log_evidence(partial)).all()
    assert "Pareto" not in repr(diagnose(partial))


@pytest.mark.parametrize("report", [diagnose, log_evidence])
def test_other_results_are_refused(report, result):
    for other in build_result({"posterior": get_group(result, "posterior")}), None, "trace.nc":
        with pytest.raises(ValueError, match="not a result of PAIM"):
            report(other)


def simulate(rng, mean, size=None):
    return rng.normal(mean, 1, size=size)


@pytest.mark.parametrize(
    ("build", "normalised"),
    [
        (lambda: pm.HalfNormal("x"), True),
        (lambda: pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered), False),
        (lambda: pm.Mixture("x", [0.5, 0.5], [pm.Flat.dist(), pm.Normal.dist()]), False),
        (lambda: pm.ICAR("x", W=1 - np.eye(3, dtype=int)), False),
        (lambda: pm.Simulator("y", simulate, pm.Normal("x"), observed=Y), False),
    ],
    ids=["plain", "ordered", "nested flat", "icar", "simulator"],
)
def test_densities_without_their_constant_are_recognised(build, normalised):
    with pm.Model() as model:
        build()
    assert is_normalised(model) == normalised


def test_evidence_warns_of_pools_that_disagreed_before_they_merged(model):
    result = sample_directly(model)
    groups = {name: get_group(result, name).copy(deep=True) for name in ("sample_stats", "pool")}
    groups["pool"]["log_evidence"].values[0] -= 0.5
    with pytest.warns(PAIMWarning, match="before they merged"):
        assert log_evidence(build_result(groups)) == log_evidence(result)


def test_a_stay_far_out_is_named_and_a_heavy_tail_is_not(result):
    def stay(values):
        values[:2, 400:420] = values.mean() + 15 * values.std()

    def cauchy(values):
        values[:] = np.random.default_rng(0).standard_cauchy(values.shape)
        values[0, 400:410] = np.abs(values).max() * 2

    [problem] = diagnose(altered(result, "posterior", **{NAME: stay})).problems
    assert f"far out in a tail of {NAME}" in problem
    assert diagnose(altered(result, "posterior", **{NAME: cauchy})).ok


def test_pareto_k_of_too_few_draws_is_not_shown_as_a_number(model):
    rows = repr(diagnose(sample_directly(model, 20))).splitlines()
    assert "not available" in next(row for row in rows if row.startswith("Pareto k"))
