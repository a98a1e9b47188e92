"""When to stop refitting a pool. Rates are `Quality.ess_per_transition`."""

from dataclasses import dataclass, field

import numpy as np

from pymc_paim._engine.kernel.weights import HARMLESS_MASS, Quality
from pymc_paim._engine.tasks import Evaluated

# Rates good enough to stop at, at once or after a few rounds. Past these, a round costs more calls
# than it saves a chain, and further members tend to thin the tails.
VERY_GOOD, GOOD = 0.6, 0.35
# Some targets have no end of sticky parts. So after some rounds, the mass that counts as harmless
# grows by a factor with each.
PATIENT_ROUNDS, IMPATIENCE = 6, 1.3
# With more mass than this on sticky points, the weights say nothing.
LOST = 0.5
# The walkers are at rest if their mean height moved by this part of its spread in so many rounds.
AT_REST, REST_ROUNDS = 0.3, 5
# The evidence holds still if it moves by less than this plus so many standard errors.
EVIDENCE_GAP, EVIDENCE_ERRORS = 0.02, 3.0
# The fit has stalled if a few rounds raise the rate by less than this factor. Poor rates are noisy,
# so under the second number it takes one round more to tell.
STALLED, NOISY_RATE = 1.08, 0.25
# It does not stop on a round under this part of the best recent rate, or on one that is
# recovering from such a round by this factor.
SETBACK, RECOVERY = 0.8, 1.5


@dataclass(eq=False)
class Progress:
    """Each round's batch quality, and the walkers' mean log density after it."""

    qualities: list[Quality] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    spread: float = 0.0

    def __len__(self) -> int:
        return len(self.qualities)

    def add(self, quality: Quality, particles: Evaluated) -> None:
        self.qualities.append(quality)
        self.levels.append(float(particles.log_density.mean()))
        self.spread = float(particles.log_density.std())

    @property
    def is_good(self) -> bool:
        """One refit is trusted only if it came close to the limit: one scout sees too little."""
        return self.qualities[-1].ess_per_transition >= (GOOD if len(self) > 2 else VERY_GOOD)

    @property
    def is_lost(self) -> bool:
        """Whether the weights have long said nothing, though the walkers are at rest."""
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
