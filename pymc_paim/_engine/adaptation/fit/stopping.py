"""Decide when to stop refitting a pool. A *rate* here is `Quality.ess_per_transition`."""

from dataclasses import dataclass

import numpy as np

from pymc_paim._engine.kernel.weights import HARMLESS_MASS, Quality
from pymc_paim._engine.tasks import Evaluated

# This rate is good enough to stop at, even in the first two rounds, and needs no maps.
VERY_GOOD = 0.6
# This rate is good enough to stop at later. Past it, a round costs more calls than it saves a
# chain, and further members tend to thin the tails.
GOOD = 0.35
# After this many rounds ever more sticky mass is tolerated, as some targets have no end of it.
PATIENT_ROUNDS = 6
# The tolerated sticky mass then grows by this factor in each round.
IMPATIENCE = 1.3
# With this much mass on sticky points a pool needs new members, and is unfinished without them.
HARMFUL_MASS = 0.02
# With more mass than this on sticky points, the weights say nothing.
LOST = 0.5
# The particles are at rest if their mean log density moved by under this fraction of its spread.
AT_REST = 0.3
# Whether the particles are at rest is judged over this many rounds.
REST_ROUNDS = 5
# The log evidence is stable if a round moves it by less than this, beyond sampling error.
EVIDENCE_GAP = 0.02
# The sampling error allowed in the log evidence is this many standard errors.
EVIDENCE_ERRORS = 3.0
# The fit has stalled if a few rounds raise the mean rate by less than this factor.
STALLED = 1.08
# Rates under this are noisy, so a stall is judged over one more round.
NOISY_RATE = 0.25
# A stalled fit does not stop on a round under this fraction of the best recent rate.
SETBACK = 0.8
# A stalled fit does not stop on a round that raised the rate by this factor, as after a setback.
RECOVERY = 1.5


@dataclass(frozen=True, eq=False)
class Progress:
    """Each round's batch quality, and the particles' mean log density after it."""

    qualities: tuple[Quality, ...] = ()
    levels: tuple[float, ...] = ()
    spread: float = 0.0

    def __len__(self) -> int:
        return len(self.qualities)

    def after(self, quality: Quality, particles: Evaluated) -> "Progress":
        """This record with one more round."""
        heights = particles.log_density
        levels = *self.levels, float(heights.mean())
        return Progress((*self.qualities, quality), levels, float(heights.std()))

    @property
    def is_good(self) -> bool:
        """Whether the rate is high enough. Early on the bar is higher, as few tails were seen."""
        return self.qualities[-1].ess_per_transition >= (GOOD if len(self) > 2 else VERY_GOOD)

    @property
    def is_lost(self) -> bool:
        """Whether the weights have long been useless, though the particles are at rest."""
        recent = self.qualities[-REST_ROUNDS:]
        if len(self) <= PATIENT_ROUNDS + 1 or any(quality.stuck <= LOST for quality in recent):
            return False
        return abs(self.levels[-1] - self.levels[-REST_ROUNDS]) < AT_REST * self.spread

    def is_settled(self, noisy: bool) -> bool:
        """Whether the evidence holds still, and the fit is good or no longer improving.

        ``noisy`` says that the likelihood is a random estimate, whose large weights no fit removes.
        """
        last, rounds = self.qualities[-1], len(self)
        if last.stuck > LOST or rounds < 2:
            return False
        before = self.qualities[-2]
        error = np.hypot(last.standard_error, before.standard_error)
        if abs(last.log_evidence - before.log_evidence) > EVIDENCE_GAP + EVIDENCE_ERRORS * error:
            return False
        if last.stuck > HARMLESS_MASS * IMPATIENCE ** max(0, rounds - PATIENT_ROUNDS) and not noisy:
            return False
        rates = [quality.ess_per_transition for quality in self.qualities]
        window = 2 if rates[-1] > NOISY_RATE or noisy else 3
        stalled = np.mean(rates[-window:]) < STALLED * np.mean(rates[-2 * window : -window] or [0])
        steady = SETBACK * max(rates[-window:]) < rates[-1] < RECOVERY * rates[-2]
        return bool(self.is_good or (stalled and steady))
