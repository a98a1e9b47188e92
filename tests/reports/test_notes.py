"""What `diagnose` says about the parameters that the data do not identify."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import sample_directly, sample_with_step

from pymc_paim import diagnose

EXPECTED = [
    "Taken alone, <idle> is about as its prior has it.",
    "The data bound each of trace and debt only from above. How low it goes depends on the prior.",
    "The data bound rate only from below. How high it goes depends on the prior.",
    "A blend of a and b is known at least 10 times as well as each of them alone.",
]


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Gamma("<idle>", 2, 1)
        pm.Normal("y", pm.Normal("a") + pm.Normal("b"), 0.01, observed=0.0)
        # Well known, though it lies in a corner of its prior.
        pm.Normal("z", pm.HalfNormal("small", 10), 0.05, observed=0.4)
        pm.Normal("none", 10 ** pm.Uniform("trace", -5, 5), 1, observed=0.0)
        pm.Normal("done", pt.exp(-(10 ** pm.Uniform("rate", -5, 5))), 0.1, observed=0.0)
        debt = pm.TruncatedNormal("debt", 0, 1, upper=0)
        pm.Normal("owed", pt.exp(4 * debt), 0.03, observed=0.0)
    return model


@pytest.fixture(scope="module")
def result(model):
    return sample_directly(model)


def test_each_kind_of_weak_parameter_is_named(result):
    assert diagnose(result).notes == EXPECTED


def test_a_result_of_the_step_has_the_same_notes(model):
    assert diagnose(sample_with_step(model, chains=2)).notes == EXPECTED


def test_notes_are_shown_as_text_and_do_not_change_the_verdict(result):
    found, bare = diagnose(result), result.copy()
    assert "alone, <idle> is" in repr(found) and "alone, &lt;idle&gt; is" in found._repr_html_()
    del bare["pool"]
    assert not diagnose(bare).notes and diagnose(bare).problems == found.problems


def test_a_model_that_the_data_identify_has_no_notes():
    with pm.Model() as model:
        pm.Normal("z", pm.Bernoulli("on", 0.95), 0.1, observed=1.0)
        pm.Normal("y", pm.Flat("mean"), pm.HalfNormal("sd", 5), observed=np.linspace(-1, 1, 30))
    assert not diagnose(sample_directly(model)).notes
