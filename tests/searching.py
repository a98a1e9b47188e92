"""Run the search for modes alone, on NumPy likelihoods."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pymc_paim._engine.modes.stages import find_modes
from pymc_paim._engine.optimise.bulk import KNOTS, Bulk
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import COMPUTED, Evaluated, counted, run
from pymc_paim._engine.warmup.state import Warmup


@dataclass
class Landscape:
    """A likelihood of ``(n, d)`` values under standard normal priors.

    With ``boxed`` the priors are uniform between 0 and 1, and the coordinates are logits.
    """

    log_likelihood: object
    d: int
    boxed: bool = False
    batches: list = field(default_factory=list)

    def values(self, points):
        return special.expit(points) if self.boxed else points

    def evaluate(self, points):
        self.batches.append(points.copy())
        with np.errstate(all="ignore"):
            normal = -(points**2 + np.log(2 * np.pi)) / 2
            terms = 2 * special.log_expit(points) - points if self.boxed else normal
            found = self.log_likelihood(self.values(points)) + np.zeros(len(points))
        found[~(found > -1e300)] = -np.inf
        return Evaluated(points, terms.sum(axis=1), found, np.full(len(points), COMPUTED, np.int8))

    def draw_prior(self, rng, points):
        return rng.logistic(size=points.shape) if self.boxed else rng.normal(size=points.shape)

    @property
    def space(self):
        none, boxed = np.zeros(self.d, bool), np.full(self.d, self.boxed)
        names, starts = [f"x[{i}]" for i in range(self.d)], np.zeros((1, self.d))
        return Space(names, starts, self.draw_prior, none, none, boxed=boxed, logarithmic=boxed)

    @property
    def bulk(self):
        draws = self.draw_prior(np.random.default_rng(0), np.empty((2000, self.d)))
        quantiles = np.quantile(draws, KNOTS, axis=0)
        return Bulk(np.zeros(self.d), draws.std(axis=0), quantiles, np.zeros(self.d, bool))

    @property
    def calls(self):
        return sum(map(len, self.batches))

    def run(self, task):
        return run(task, self.evaluate)

    def search(self, seed=0, budget=None, pool_size=None, **changes):
        """The findings, with ``changes`` made to the space."""
        self.batches = []
        warmup = Warmup(np.random.default_rng(seed), pool_size, budget)
        task = warmup.archive.watching(find_modes(warmup, replace(self.space, **changes)))
        return self.run(counted(task, warmup.tally, budget))


def log_mass(findings):
    """The log evidence, were all modes Gaussian."""
    return special.logsumexp(findings.modes.log_masses)


def heaviest(findings):
    return findings.modes.centres[findings.modes.log_masses.argmax()]


def bumps(means, sds):
    """A likelihood that is an even mixture of round normal densities."""
    means, sds = np.asarray(means, float), np.broadcast_to(sds, len(means))
    constants = -np.log(len(means)) - means.shape[1] * np.log(np.sqrt(2 * np.pi) * sds)

    def log_likelihood(x):
        squares = (((x[:, None] - means) / sds[:, None]) ** 2).sum(axis=2)
        return special.logsumexp(constants - squares / 2, axis=1)

    return log_likelihood
