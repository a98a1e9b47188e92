"""Measure how long calls take, and forecast the run's time for a user whose likelihood is slow."""

import heapq
import math
from collections.abc import Sequence

# A call that takes fewer seconds than this gains nothing from other processes.
SLOW_CALL = 1e-4
# No forecast is made until calls have taken this many seconds in all.
SECONDS_TO_JUDGE = 1.0
# The forecast is shown if the rest of the run will take at least this many seconds.
LONG_RUN = 60.0
# It is shown from this many seconds if cores are idle only because the model runs Python code.
WORTH_MORE_CORES = 3.0
# Each new chunk multiplies the weight of earlier ones by this, so the average follows a change.
DISCOUNT = 0.9
# No call is taken to be quicker than this many seconds, because others divide by its time.
QUICKEST_CALL = 1e-9
# A forecast that was not worth showing is made again when the time has grown by this factor.
PATIENCE = 2
UNITS = {"days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1, "ms": 1e-3}


class Timing:
    """The time that calls have taken, on one worker each.

    Attributes
    ----------
    seconds_a_call : float
        A moving average, which is infinite until a call has been timed.
    recent_calls : float
        The discounted number of calls in that average.
    seconds, calls
        Totals, without one slowest chunk for each worker, which may have included compilation.
    """

    def __init__(self) -> None:
        self.seconds_a_call, self.recent_calls, self._recent_seconds = math.inf, 0.0, 0.0
        self.seconds, self.calls = 0.0, 0
        self._slowest: list[tuple[float, int]] = []
        self._last_call, self._unused, self._step, self._due = 0, list[str](), False, math.inf

    def add(self, calls: int, seconds: float, slots: int) -> None:
        if not calls:
            return
        self._recent_seconds = DISCOUNT * self._recent_seconds + seconds
        self.recent_calls = DISCOUNT * self.recent_calls + calls
        self.seconds_a_call = max(self._recent_seconds / self.recent_calls, QUICKEST_CALL)
        heapq.heappush(self._slowest, (seconds / calls, calls))
        if len(self._slowest) > slots:
            each, calls = heapq.heappop(self._slowest)
            self.seconds, self.calls = self.seconds + each * calls, self.calls + calls

    def expect(self, calls: int, unused: Sequence[str], step: bool) -> None:
        self._last_call, self._unused, self._step = self.calls + calls, list(unused), step
        self._due = max(SECONDS_TO_JUDGE, self.seconds)

    @property
    def is_forecast_due(self) -> bool:
        return self.seconds >= self._due

    def forecast(self, slots: int, cores: int, held_back: bool) -> str | None:
        """What the run will cost and what would help, if that is worth saying.

        ``cores`` is the number of cores that the user could usefully ask for, or else 1.
        ``held_back`` says that they are idle only because the model's code might not allow them.
        """
        self._due, step = PATIENCE * self.seconds, self._step
        each, calls = self.seconds / self.calls, self._last_call - self.calls
        left, idle = calls * each / slots, cores > slots
        if each < SLOW_CALL or left < (WORTH_MORE_CORES if idle and held_back else LONG_RUN):
            return None
        elsewhere = "pymc_paim.sample with " if step else ""
        lines = [
            f"A likelihood call takes {_duration(each)}. {'A chain' if step else 'The run'} is "
            f"likely to make some {float(f'{calls:.2g}'):,.0f} more, in {_duration(left)}."
        ]
        if idle:
            lines.append(
                f"{elsewhere}cores={cores} could cut that to {_duration(calls * each / cores)}, if "
                "calls can run side by side: they must not share scratch files."
            )
        else:
            lines.append("More cores, or an executor on a cluster, would share out the calls.")
        if "max_calls" in self._unused:
            lines.append("max_calls=N plans the run to fit N calls; a few thousand often do.")
        if "checkpoint" in self._unused:
            lines.append(f"{elsewhere}checkpoint=path saves the run as it goes, and resumes it.")
        return "\n- ".join(lines)


def _duration(seconds: float) -> str:
    unit = next((unit for unit, length in UNITS.items() if seconds >= 2 * length), "ms")
    return f"about {float(f'{seconds / UNITS[unit]:.2g}'):,g} {unit}"
