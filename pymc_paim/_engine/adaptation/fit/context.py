"""Define what the stages of a fit share, and the *draft* that each hands to the next."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from pymc_paim._engine.adaptation.fit.amis import AmisSample
from pymc_paim._engine.adaptation.fit.maps import MapFitter
from pymc_paim._engine.adaptation.fit.members import make_pool
from pymc_paim._engine.adaptation.fit.particles import POSTERIOR, Particles
from pymc_paim._engine.kernel.batch import Batch, draw_batch
from pymc_paim._engine.kernel.weights import Quality, resample
from pymc_paim._engine.pool import Pool
from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Task
from pymc_paim._engine.warmup.findings import Findings
from pymc_paim._engine.warmup.patience import Patience
from pymc_paim._engine.warmup.state import Warmup
from pymc_paim._proposals.maps.starts import Structure
from pymc_paim._proposals.mixture import Mixture

# A fit has at least this many particles, if the budget allows.
PARTICLES = 500
# A fit has this many particles per dimension, if that is more than `PARTICLES`.
PARTICLES_A_DIMENSION = 10
# A batch has at least this many candidates, if the budget allows.
BATCH = 1000
# A batch has this many candidates per dimension, if that is more than `BATCH`.
BATCH_A_DIMENSION = 60
# The particles are few enough that the rest of the budget pays for this many sweeps.
SWEEPS_IN_BUDGET = 30
# A batch is small enough that the rest of the budget pays for this many batches.
BATCHES_IN_BUDGET = 6
# There are never fewer particles, or candidates in a batch, than this.
FEWEST_POINTS = 8
# Log weights are spread as far as from their median to this quantile. Low ones harm no chain.
HIGH_QUANTILE = 0.95
# Log weights that spread by no more than this many times the noise show no misfit worth mending.
NOISE_EXCESS = 1.5


@dataclass(frozen=True, eq=False)
class Fit:
    """The sample sizes of a fit, and its memory of the batches and maps that it has tried.

    Attributes
    ----------
    warmup : Warmup
    space : Space
    map_fitter : MapFitter
    amis : AmisSample
    particles, batch : int
        The number of particles, and of candidates in the first batches.
    acceptances : list of float
        The acceptance rate of each pool that has been tried on the posterior.
    """

    warmup: Warmup
    space: Space
    map_fitter: MapFitter
    amis: AmisSample
    particles: int
    batch: int
    acceptances: list[float] = field(default_factory=list)

    @classmethod
    def start(cls, warmup: Warmup, space: Space, findings: Findings | None) -> "Fit":
        """Set up a fit from the findings of a search or, without any, from the archive."""
        seen = warmup.archive.recall() if findings is None else findings.reference.sample
        d, left, values = space.dimension, warmup.calls_left, np.floor(seen.points + 0.5)
        binary = space.integer & (values.min(axis=0) == 0) & (values.max(axis=0) == 1)
        parents = np.zeros((d, d), bool) if space.parents is None else space.parents
        structure = Structure(binary, parents)
        symmetries = np.empty((0, d), int)
        if findings is not None:
            symmetries = findings.modes.symmetries
            periodic = np.flatnonzero(findings.modes.periodic)
            structure = replace(structure, periodic=periodic).with_prior(seen.points)
        particles = min(
            warmup.effort * max(PARTICLES, PARTICLES_A_DIMENSION * d), left / SWEEPS_IN_BUDGET
        )
        batch = min(max(BATCH, BATCH_A_DIMENSION * d), left / BATCHES_IN_BUDGET)
        return cls(
            warmup,
            space,
            MapFitter(structure, symmetries, warmup.most_members, warmup.thrifty),
            AmisSample(symmetries),
            int(max(FEWEST_POINTS, particles)),
            int(max(FEWEST_POINTS, batch)),
        )

    @property
    def patience(self) -> Patience:
        return Patience(self.warmup, self.space)

    def record(self, pool: Pool, quality: Quality) -> None:
        """Note how a pool did on the posterior. That can end the fit: see `Patience`."""
        self.warmup.record(pool, 1.0, quality.acceptance, quality.log_evidence)
        self.acceptances.append(quality.acceptance)
        self.patience.review_fit(pool, self.acceptances)

    def closer(self, members: Mixture, moved: Mixture) -> Mixture:
        """``moved``, or the old shapes with the new mixture weights if those fit better.

        A fit to weighted points is noisy, and can spoil a shape that came from exact curvature.
        """
        examples = self.amis.examples(POSTERIOR)[0]
        rivals = moved, members.with_shares(moved.shares)
        values = (rival[rival.shares > 0].log_density(examples.points) for rival in rivals)
        return rivals[int(np.argmin(list(map(examples.divergence, values))))]

    def is_at_noise(self, batch: Batch) -> bool:
        """Whether the likelihood's noise explains the spread of a batch's larger weights."""
        search = self.warmup.search
        if not (self.space.noisy and search):
            return False
        middle, high = np.quantile(batch.log_weights, [0.5, HIGH_QUANTILE], method="lower")
        return bool(high - middle < NOISE_EXCESS * search.noise * ndtri(HIGH_QUANTILE))

    def draw(self, proposal: Mixture, size: int) -> Task[Batch]:
        """Evaluate and remember this many candidates, or as many as the budget allows."""
        size = int(max(1, min(size, self.warmup.calls_left)))
        batch = yield from draw_batch(self.warmup.rng, proposal, size)
        self.amis.add(batch)
        return batch

    def resampled(self) -> Particles | None:
        """Particles drawn from the recent candidates, or None if those are all impossible."""
        sample, weights = self.amis.weigh()
        if not len(sample):
            return None
        return Particles(sample[resample(self.warmup.rng, weights, self.particles)])


@dataclass(frozen=True, eq=False)
class Draft:
    """A pool that roughly fits the posterior, and is ready to be settled.

    Attributes
    ----------
    fit : Fit
    pool : Pool
    particles : Particles
    defensive : Mixture or None
        Components that no refit moves, for regions that are too light to keep a member.
    trial : Quality or None
        How the latest batch of candidates did, if the pool has been tried on one.
    """

    fit: Fit
    pool: Pool
    particles: Particles
    defensive: Mixture | None = None
    trial: Quality | None = None

    def with_members(self, members: Mixture) -> "Draft":
        """This draft with a new pool, made of these members and the defensive components."""
        return replace(self, pool=make_pool(members, self.pool.bulk, self.defensive))
