"""Tell the user, from inside ``pm.sample``, what one chain can see for itself."""

import logging
import time

import numpy as np

from pymc_paim._checks import check_chains, check_warmup, describe
from pymc_paim._engine.tasks import Tally
from pymc_paim._wording import count_of
from pymc_paim._workers.executors import Workers
from pymc_paim._workers.failures import describe_failures

SECONDS_BETWEEN_MESSAGES = 10.0

logger = logging.getLogger("pymc")


class Heartbeat:
    """Logs the calls made, while a step takes so long that PyMC's progress bar stands still."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def beat(self, calls: int) -> None:
        if time.monotonic() - self._last > SECONDS_BETWEEN_MESSAGES:
            logger.info(f"PAIM is warming up: {count_of(calls, 'likelihood call')} so far")
            self._last = time.monotonic()


def is_due(kept: int) -> bool:
    """Whether to check after this many kept draws."""
    return kept in (100, 500) or (kept % 1000 == 0 and (kept // 1000).bit_count() == 1)


def new_problems(
    blocks: list[dict[str, np.ndarray]], tally: Tally, workers: Workers, reported: list[str]
) -> str | None:
    """The problems in a chain's statistics that are not yet in ``reported``, which they join."""
    stats = {name: np.concatenate([block[name] for block in blocks])[None] for name in blocks[0]}
    # A few draws say nothing about the fit, only about the warm-up.
    checks = check_chains(stats) if stats["lp"].size >= 50 else check_warmup(stats)
    texts = describe(checks)
    problems = {check.name: texts.get(check.problem or "") for check in checks}
    if "failures" not in reported:
        problems["failures"] = describe_failures(tally, workers.target)
    problems |= {text: text for text in workers.problems}
    new = {name: text for name, text in problems.items() if text and name not in reported}
    reported.extend(new)
    return "\n".join(f"PAIM warning: {text}" for text in new.values()) or None
