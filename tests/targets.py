"""NumPy targets with known answers, for testing the engine without compiling a model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_paim._engine.adaptation.default import DefaultAdaptation
from pymc_paim._engine.kernel.chain import Chain
from pymc_paim._engine.kernel.local_chain import LocalChain
from pymc_paim._engine.kernel.plan import AUTOCORRELATION, Plan
from pymc_paim._engine.run.merge import merge
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import COMPUTED, Evaluated, run
from pymc_paim._engine.warmup.state import Warmup


@dataclass
class Toy:
    """A likelihood of ``(n, d)`` points under independent normal priors with mean zero."""

    log_likelihood: object
    prior_sd: np.ndarray

    def evaluate(self, request):
        """A gradient comes from central differences, and counts as one call."""
        found = Evaluated.skipped(request)
        rows = np.flatnonzero(~np.isnan(found.points).any(axis=1))
        points, d = found.points[rows], request.shape[-1]
        found[rows] = self._evaluate(points)
        if found.gradient is not None:
            moves = 1e-6 * np.diag(self.prior_sd) * np.array([1, -1])[:, None, None]
            sides = self._evaluate((points[:, None, None] + moves).reshape(-1, d)).log_density
            with np.errstate(invalid="ignore"):
                rises = sides.reshape(-1, 2, d)[:, 0] - sides.reshape(-1, 2, d)[:, 1]
            found.gradient[rows] = rises / (2e-6 * self.prior_sd)
        return found

    def _evaluate(self, points):
        with np.errstate(all="ignore"):
            terms = -0.5 * (points / self.prior_sd) ** 2 - np.log(
                self.prior_sd * np.sqrt(2 * np.pi)
            )
            values = np.nan_to_num(self.log_likelihood(points), nan=-np.inf, neginf=-np.inf)
        return Evaluated(points, terms.sum(axis=1), values, np.full(len(points), COMPUTED, np.int8))

    @property
    def space(self):
        d = len(self.prior_sd)

        def draw_prior(rng, points):
            return self.prior_sd * rng.normal(size=points.shape)

        names, none = [f"x{i}" for i in range(d)], np.zeros(d, bool)
        return Space(names, np.zeros((1, d)), draw_prior, none, none)

    def warm_up(self, seed, space=None, **options):
        warmup = Warmup(np.random.default_rng(seed), **options)
        run(DefaultAdaptation().complete(warmup, space or self.space), self.evaluate)
        return warmup

    def draw(self, warmup, count):
        outcome = warmup.outcome
        if outcome.local is not None:
            chain = LocalChain.start(warmup.rng, outcome, None, AUTOCORRELATION)
        else:
            plan = Plan.choose(outcome, None)
            chain = Chain.start(warmup.rng, outcome.pool, plan, outcome.walkers)
        return run(chain.advance(count), self.evaluate)

    def sample(self, chains=2, draws=1500):
        """Points ``(chains, draws, d)``, each chain from a pool of its own."""
        return np.stack([self.draw(self.warm_up(seed), draws).points for seed in range(chains)])

    def sample_merged(self, draws, space=None):
        """Points ``(1, draws, d)`` from four merged pools, as in ``pymc_paim.sample``.

        This is for modes with small basins, which any one search may miss.
        """
        warmups = [self.warm_up(seed, space) for seed in range(4)]
        outcomes = [warmup.outcome for warmup in warmups]
        merged = run(merge(warmups[0].rng, outcomes, 1000), self.evaluate)
        return self.draw(replace(warmups[0], outcome=merged), draws).points[None]


def gaussian_modes(weights, means, factors, prior_sd):
    """A toy whose posterior is exactly this Gaussian mixture, and whose evidence is 1."""
    means, factors = np.asarray(means, float), np.asarray(factors, float)
    prior_sd = np.broadcast_to(prior_sd, means.shape[1]).astype(float)
    whiteners = np.linalg.inv(factors)
    constants = np.log(weights) - np.linalg.slogdet(factors)[1] + np.log(prior_sd).sum()

    def log_likelihood(points):
        white = np.einsum("kab,nkb->nka", whiteners, points[:, None] - means)
        mixture = special.logsumexp(constants - 0.5 * (white**2).sum(axis=2), axis=1)
        return mixture + 0.5 * ((points / prior_sd) ** 2).sum(axis=1)

    return Toy(log_likelihood, prior_sd)


def nearest(points, means):
    """Indicators ``(..., k)`` of the mean that each point is closest to."""
    distances = ((points[..., None, :] - means) ** 2).sum(axis=-1)
    return distances.argmin(axis=-1)[..., None] == np.arange(len(means))


def banana():
    """The paper's target. Its moments come from quadrature."""
    toy = Toy(lambda x: -((4 - 10 * x[:, 0] - x[:, 1] ** 2) ** 2) / 32, np.full(2, 5.0))
    return toy, np.array([-1.09556, 0.0]), np.sqrt([3.47872, 15.02572])
