"""The chains behind the step method's files in tests/data.

    PYTHONPATH=<a checkout of a release> python tests/old_steps.py

adds that release's files, and replaces none: they stand for the files that users have. This module
uses only public names, so that it runs on any release.
"""

import lzma
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_paim

FOLDER = Path(__file__).parent / "data"
UNCOMPILED = {"mode": "FAST_COMPILE"}
# A whole model's warm-up ends well within this many tuning draws.
TUNE = 60
DRAWS = 300
# How many draws each chain had made, and whether another step samples ``other``. The last stops
# within a block of draws that were made ahead.
STATES = {
    "new": (0, False),
    "warming": (2, False),
    "burning": (TUNE - 5, False),
    "following": (12, True),
    "tuned": (TUNE + 7, False),
}
# The posterior of ``x``: two modes, whose weights are about 0.82 and 0.18.
PRIOR_MEAN, PRIOR_SD, SQUARE, NOISE = 1.5, 2.0, 4.0, 0.5


def log_posterior(x):
    return -(((x - PRIOR_MEAN) / PRIOR_SD) ** 2) / 2 - ((x**2 - SQUARE) / NOISE) ** 2 / 2


def make_model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", PRIOR_MEAN, PRIOR_SD) ** 2, NOISE, observed=SQUARE)
        pm.Normal("other")
    return model


def make_step(model, beside_others):
    variables = [model["x"]] if beside_others else None
    return pymc_paim.PAIM(variables, model=model, compile_kwargs=UNCOMPILED)


def walk(step, point, first, last):
    """The points and statistics of these draws of a chain."""
    path = []
    for index in range(first, last):
        if index == TUNE:
            step.stop_tuning()
        point, [stats] = step.step(point)
        path.append((point, dict(stats)))
    return path


def read(path):
    return lzma.decompress(path.read_bytes())


def saved_state(draws, beside_others):
    """A chain's state, its point, and the draws that followed in the release that saved it."""
    model = make_model()
    step, point = make_step(model, beside_others), model.initial_point()
    step.setup_chain(np.random.default_rng(1), TUNE, DRAWS)
    if draws:
        point = walk(step, point, 0, draws)[-1][0]
    state = step.sampling_state
    following = [point["x"] for point, _ in walk(step, point, draws, draws + 10)]
    # NumPy's arrays in later protocols need a NumPy as new as the one that wrote them.
    return pickle.dumps({"state": state, "point": point, "following": np.array(following)}, 4)


def saved_result():
    """What ``pm.sample`` returned, as netCDF."""
    with make_model() as model, tempfile.TemporaryDirectory() as folder:
        step, path = make_step(model, False), Path(folder) / "result.nc"
        options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        pm.sample(500, tune=TUNE, step=step, **options).to_netcdf(str(path))
        return path.read_bytes()


def write():
    release = "_".join(pymc_paim.__version__.split(".")[:2])
    files = {f"state_{name}.pickle": saved_state(*how) for name, how in STATES.items()}
    for name, content in (files | {"result.nc": saved_result()}).items():
        with (FOLDER / f"step_{release}_{name}.xz").open("xb") as file:
            file.write(lzma.compress(content))


if __name__ == "__main__":
    write()
