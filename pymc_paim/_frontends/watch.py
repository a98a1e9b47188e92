"""Tell the user what can be seen while a run is under way."""

import logging
import math
import time

import numpy as np

from pymc_paim._checks import (
    HARMFUL_NOISE,
    LOCAL_ADVICE,
    REDUCE_NOISE,
    check_chains,
    check_warmup,
    describe,
)
from pymc_paim._engine.run.run import Run
from pymc_paim._engine.tasks import Tally
from pymc_paim._target.target import Target
from pymc_paim._wording import count_of
from pymc_paim._workers.executors import Workers
from pymc_paim._workers.failures import describe_failures

# A long warm-up logs its progress this often, which shows that it is alive without filling the log.
SECONDS_BETWEEN_MESSAGES = 10.0
# A slow run is explained only after this long, because `diagnose` covers one that ends sooner.
SECONDS_OF_SILENCE = 30.0
# After that, the cause of a delay is looked for this often, so that looking costs little.
SECONDS_BETWEEN_LOOKS = 1.0
# Below this acceptance rate, the proposal is taken not to fit the posterior yet.
POOR_ACCEPTANCE = 0.1
# A warm-up is not judged before this many calls, because every proposal fits badly at first.
AMPLE_CALLS = 30_000
# Local moves are going badly if an effective draw takes more calls than this.
MANY_CALLS = 500
# A chain is checked after these numbers of kept draws, so that a problem is reported early.
EARLY_CHECKS = (100, 500)
# Later checks come at this number of draws and at each doubling of it, which keeps them cheap.
FIRST_DOUBLING_CHECK = 1000
# Fewer draws than this say nothing about the fit, so only the warm-up is checked.
FEWEST_CHECKED_DRAWS = 50

WRONG_GRADIENT = (
    "The model's gradient does not agree with differences of its log density, so PAIM does without "
    "it. That costs calls, and biases no draw. Check the gradients of your own Ops."
)

logger = logging.getLogger("pymc")


class Heartbeat:
    """Logs the calls made, while a step takes so long that PyMC's progress bar stands still."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def beat(self, calls: int) -> None:
        if time.monotonic() - self._last > SECONDS_BETWEEN_MESSAGES:
            logger.info(f"PAIM is warming up: {count_of(calls, 'likelihood call')} so far")
            self._last = time.monotonic()


class Concern:
    """Logs once why a run is slow, if it is, after it has been under way for a while.

    A wrong gradient is reported at once.
    """

    def __init__(self) -> None:
        self._due: float | None = None
        self._knows_gradient = False

    def check(self, run: Run, target: Target) -> None:
        if not self._knows_gradient and any(warmup.has_wrong_gradient for warmup in run.warmups):
            self._knows_gradient = True
            logger.warning(WRONG_GRADIENT)
        now = time.monotonic()
        if self._due is None:
            self._due = now + SECONDS_OF_SILENCE
        if now >= self._due:
            if cause := _cause_of_delay(run, target):
                logger.warning(f"PAIM is slow on this model. {cause}")
            self._due = math.inf if cause else now + SECONDS_BETWEEN_LOOKS


def _cause_of_delay(run: Run, target: Target) -> str | None:
    """Why a run needs many calls, and what to do. Slow calls have a message of their own."""
    for warmup in run.warmups:
        if warmup.search and warmup.search.noise > HARMFUL_NOISE:
            return REDUCE_NOISE.format(warmup.search.noise)
        local = warmup.outcome and warmup.outcome.local
        if local and (calls := local.independent_calls + local.local_calls) > MANY_CALLS:
            return (
                f"No proposal fits it, and local moves need about {calls:,.0f} likelihood calls "
                f"for one effective draw, so the draws may be too few to trust. {LOCAL_ADVICE}"
            )
        if warmup.is_local and target.why_no_gradient:
            return (
                f"No proposal fits it in {target.layout.size} dimensions, and local moves must do "
                f"without a gradient, as {target.why_no_gradient}. That takes 80,000 calls a "
                "chain or more. Give the model a gradient, pass an executor, or set max_calls."
            )
        if warmup.is_local or warmup.outcome or warmup.tally.calls < AMPLE_CALLS:
            continue
        if not (warmup.history and warmup.history[-1].acceptance >= POOR_ACCEPTANCE):
            doing = "no proposal fits it yet" if warmup.search else "modes are still being sought"
            return (
                f"After {warmup.tally.calls:,} likelihood calls {doing}. Narrow the priors, "
                "reparameterise so that the posterior is less curved, or set max_calls."
            )
    return None


def is_due(kept: int) -> bool:
    """Whether to check a chain after this many kept draws."""
    multiple, remainder = divmod(kept, FIRST_DOUBLING_CHECK)
    return kept in EARLY_CHECKS or (remainder == 0 and multiple.bit_count() == 1)


def new_problems(
    blocks: list[dict[str, np.ndarray]], tally: Tally, workers: Workers, reported: list[str]
) -> str | None:
    """Describe the chain's problems that are not yet in ``reported``, and add them to that list."""
    stats = {name: np.concatenate([block[name] for block in blocks])[None] for name in blocks[0]}
    has_enough_draws = stats["lp"].size >= FEWEST_CHECKED_DRAWS
    checks = check_chains(stats) if has_enough_draws else check_warmup(stats)
    texts = describe(checks)
    problems = {check.name: texts.get(check.problem or "") for check in checks}
    if "failures" not in reported:
        problems["failures"] = describe_failures(tally, workers.target)
    problems |= {text: text for text in workers.problems}
    new = {name: text for name, text in problems.items() if text and name not in reported}
    reported.extend(new)
    return "\n".join(f"PAIM warning: {text}" for text in new.values()) or None
