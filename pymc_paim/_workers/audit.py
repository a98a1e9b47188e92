"""Check that likelihood calls made in parallel give the same values when repeated alone."""

from collections.abc import Callable

import numpy as np

from pymc_paim._engine.tasks import CRASHED, SKIPPED, Evaluate, Evaluated

# The first check is due after this many calls.
FIRST_CHECK = 32
# Another check is due whenever the number of calls has grown by this factor.
GROWTH = 3
# A check repeats this fraction of the calls made so far.
SHARE = 1 / 32
# A check repeats at least this many points alone.
FEWEST_POINTS = 2
# A check aims to repeat at most this many points.
MOST_POINTS = 32
# One chunk gives at most this many of them, so that a large check covers several.
MOST_FROM_A_CHUNK = 16
# A check of slow calls keeps to about this many seconds, because all other work waits meanwhile.
SECONDS = 1.0
# A solver that starts from its last solution may differ by this much, which harms no draw.
ABSOLUTE_TOLERANCE = 0.01
# A value may also differ by this fraction of its depth below the highest log density so far, since
# a poor fit magnifies errors.
DEPTH_TOLERANCE = 1e-4
# This relative tolerance allows for rounding, the only way in which a log density's size matters.
ROUNDING = 1e-12
# Repeats made alone must agree this many times more closely, or slight noise would go unnoticed.
STRICTER = 100.0
# The audit raises an error only after this many points have differed in parallel, because a
# likelihood with rare noise can look disturbed by chance.
PROOF = 4
# A point counts towards that proof only if its value repeats this many times when it is alone.
REPEATS = 8
# After one such point, this many further calls are checked.
CALLS_ON_SUSPICION = 2000

DISTURBED = (
    "Likelihood calls disturb each other when they run side by side: the log density at {where} "
    "was {among:.6g} beside other calls, and is {alone:.6g} alone. They may share a scratch file, "
    "a program or a global variable. Pass cores=1 and no executor, or give each call files of its "
    "own, and do not resume from a checkpoint of this run."
)


class Audit:
    """Samples the calls that ran in parallel with others, and repeats them alone.

    Its own calls are not counted, and it changes no value, so the draws do not depend on it.

    Attributes
    ----------
    random : bool
        Whether a point gave different values even alone, after which nothing more can be checked.
    doubt : str or None
        Set if a point differed side by side, but too few did to be sure.
    """

    def __init__(self) -> None:
        self.random = False
        self.doubt: str | None = None
        self._calls, self._due, self._wanted, self._strikes = 0, FIRST_CHECK, 0, 0
        self._sample: list[Evaluated] = []
        self._highest = -np.inf

    @property
    def has_sample(self) -> bool:
        return bool(self._sample)

    @property
    def is_full(self) -> bool:
        """Whether to send no more work until `check` has run."""
        return sum(map(len, self._sample)) >= max(1, min(self._wanted, MOST_POINTS))

    def note(self, values: Evaluated, seconds_a_call: float, slots: int = 1) -> None:
        """Take in values that were computed beside others, on one of this many slots."""
        self._calls += int(np.count_nonzero(values.status))
        self._highest = float(np.fmax.reduce(values.log_density, initial=self._highest))
        if not self._wanted and self._calls >= self._due:
            size = min(SHARE * self._calls, SECONDS * slots / seconds_a_call, MOST_POINTS)
            self._wanted, self._due = max(FEWEST_POINTS, int(size)), GROWTH * self._calls
        if self._wanted and not (self.random or self.is_full):
            # Pick rows regardless of their values, or a noisy likelihood would look disturbed.
            rows = np.flatnonzero((values.status != SKIPPED) & (values.status < CRASHED))
            count = min(len(rows), self._wanted - sum(map(len, self._sample)), MOST_FROM_A_CHUNK)
            if count:
                self._sample.append(values[rows[np.linspace(0, len(rows) - 1, count).astype(int)]])

    def discard(self) -> None:
        """Forget the sample, since the target may change."""
        self._sample = []

    def check(
        self,
        evaluate_alone: Evaluate,
        describe: Callable[[np.ndarray], str],
        evaluate_together: Evaluate | None = None,
    ) -> None:
        """Repeat the sample's points, and raise if the calls disturb each other.

        A call made alone leaves the other workers idle. So where the sample can first be repeated
        side by side, only the points that then differ, and a few others, are repeated alone.
        """
        among, self._sample = Evaluated.join(self._sample), []
        self._wanted = max(0, self._wanted - len(among))
        if evaluate_together and len(among) > FEWEST_POINTS:
            again = evaluate_together(among.points)
            odd = np.flatnonzero(self._differ(among, again))[:PROOF]
            among = Evaluated.join([among[np.union1d(odd, np.arange(FEWEST_POINTS))], again[odd]])
        alone = evaluate_alone(among.points)
        for row in np.flatnonzero(self._differ(among, alone)).tolist():
            for repeat in range(REPEATS):
                # Call another point first, to expose a solver that remembers its last call.
                rows = [(row + repeat + 1) % len(among), row]
                if self._differ(alone[rows], evaluate_alone(among.points[rows]), STRICTER).any():
                    self.random, self.doubt = True, None
                    return
            message = DISTURBED.format(
                where=describe(among.points[row]),
                among=among.log_density[row],
                alone=alone.log_density[row],
            )
            self._strikes += 1
            if self._strikes == PROOF:
                raise RuntimeError(message)
            self.doubt, self._wanted = self.doubt or message, CALLS_ON_SUSPICION

    def _differ(self, one: Evaluated, other: Evaluated, stricter: float = 1.0) -> np.ndarray:
        higher = np.maximum(one.log_density, other.log_density)
        with np.errstate(invalid="ignore"):
            depth = np.nan_to_num(np.maximum(self._highest - higher, 0), posinf=0)
        tolerance = (ABSOLUTE_TOLERANCE + DEPTH_TOLERANCE * depth) / stricter
        same = np.isclose(one.log_density, other.log_density, ROUNDING, tolerance)
        return ~same & (one.status < CRASHED) & (other.status < CRASHED)
