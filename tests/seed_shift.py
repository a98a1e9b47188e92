"""Shift every seed of the tests: ``./run tests --seed-shift 3``.

Another processor rounds differently, which acts like a new seed, so tests must pass at any shift.
Whole-number seeds reach NumPy through ``default_rng``, also those given as ``random_seed`` to
``pm.sample`` and ``pymc_paim.sample``, so that one function is replaced. Elsewhere, as in SciPy or
``pm.sample_prior_predictive``, a test passes a generator that it has made with ``default_rng``.
"""

import os

import numpy as np

# Holds the shift, so that an interpreter which a test starts can follow it.
VARIABLE = "PYMC_PAIM_SEED_SHIFT"
# Larger seeds are digests that the package makes, also in workers, which are not shifted.
LARGEST_SEED = 2**32
unshifted_rng = np.random.default_rng


def shifted_rng(seed=None):
    if type(seed) is int and 0 <= seed <= LARGEST_SEED:
        # A sum would only swap the streams of a test that uses several seeds in a row.
        seed = [seed, int(os.environ[VARIABLE])]
    return unshifted_rng(seed)


def follow_environment():
    """Shift the seeds of this process, if the environment asks for that."""
    if int(os.environ.get(VARIABLE, 0)):
        np.random.default_rng = shifted_rng
