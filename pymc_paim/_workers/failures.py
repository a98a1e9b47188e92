"""Report the likelihood calls that failed."""

from collections.abc import Sequence

import numpy as np

from pymc_paim._engine.tasks import CRASHED, Tally
from pymc_paim._target.errors import error_for_user
from pymc_paim._target.target import Target
from pymc_paim._wording import count_of
from pymc_paim._workers.guard import Guard
from pymc_paim._workers.replies import Failure, Loss

# A run gives up if this many first calls all crash or time out, since each such loss is costly.
MOST_LOSSES_AT_FIRST = 50
# The longest that a call may take when it is repeated only to find a crash.
SECONDS_TO_REPEAT = 10.0
# A message lists at most this many points, to stay readable.
POINTS_SHOWN = 4
REJECT = 'To count such points as rejections, pass on_error="reject".'
SIDE_BY_SIDE = "Other calls ran at the same time. If they share files or programs, pass cores=1."


def describe_failures(tally: Tally, target: Target) -> str | None:
    """A report of the likelihood calls that failed, if any did."""
    if tally.example is None:
        return None
    kinds = {
        "gave NaN": tally.not_a_number,
        "raised an exception": tally.raised,
        "crashed its process": tally.crashed,
        "ran past the timeout": tally.timed_out,
    }
    counts = " and ".join(f"{kind} at {count:,}" for kind, count in kinds.items() if count)
    rejected = "which were rejected. The first was" if tally.failures > 1 else "and so rejected"
    return (
        f"The likelihood {counts} of {count_of(tally.calls, 'point')}, {rejected} "
        f"{target.describe(tally.example)}. This does no harm if the posterior has no mass there."
    )


def check_start(tally: Tally, target: Target) -> None:
    """Raise if a run has made many calls, and not one of them has returned."""
    if tally.calls == tally.crashed + tally.timed_out >= MOST_LOSSES_AT_FIRST:
        assert tally.example is not None
        raise RuntimeError(
            f"No likelihood call has returned: {tally.crashed:,} crashed their process and "
            f"{tally.timed_out:,} ran past the timeout, the first at "
            f"{target.describe(tally.example)}. Allow a longer timeout, or pass initvals at which "
            "the likelihood works."
        )


def explain(reply: Failure | Loss, target: Target, timeout: float | None, alone: bool) -> Exception:
    """The exception for a worker's reply. ``alone`` is False if other calls may have caused it."""
    error: Exception
    cause = None if isinstance(reply, Loss) else reply.rebuild()
    if isinstance(reply, Loss) and reply.status == CRASHED:
        error = _crash(reply, target, REJECT)
    elif isinstance(reply, Loss):
        where = target.describe(reply.point)
        error = TimeoutError(
            f"The likelihood call at {where} ran past timeout={timeout:g} s. {REJECT}"
        )
    elif reply.point is None:
        alone = True
        error = RuntimeError(
            f"A worker could not load the model: {reply.summary}\nWorkers need the same "
            "packages as this process, and every module of yours that the model uses."
        )
    else:
        error = error_for_user(cause, target.describe(reply.point))
    if not alone:
        mention_company(error)
    error.__cause__ = cause
    return error


def _crash(loss: Loss, target: Target, remedy: str) -> Exception:
    where = target.describe(loss.point)
    return RuntimeError(
        f"A worker process died ({loss.how}) in the likelihood call at {where}. {remedy}"
    )


def mention_company(error: Exception) -> None:
    """Add to an error's message that other calls may have caused it."""
    if len(error.args) == 1:
        error.args = (f"{error.args[0]}\n{SIDE_BY_SIDE}",)


def explain_breakdown(chunks: Sequence[np.ndarray], target: Target, repeat: bool) -> Exception:
    """The exception for an executor that has lost a worker, and with it these chunks of points.

    With ``repeat``, the calls are made again in a child process, to see which of them crashes.
    """
    remedy = (
        "An executor cannot replace a worker. With cores in its place, or with a timeout, calls "
        'run in processes that can be replaced, and on_error="reject" goes on after a crash.'
    )
    if repeat and chunks:
        guard = Guard(target.density, SECONDS_TO_REPEAT, reject=False)
        reply = guard.evaluate(np.concatenate(chunks), target.fixed)
        guard.close()
        if isinstance(reply, Loss) and reply.status == CRASHED:
            return _crash(reply, target, remedy)
    points = [point for chunk in chunks for point in chunk]
    shown = "".join(f"\n  {target.describe(point)}" for point in points[:POINTS_SHOWN])
    return RuntimeError(
        "A worker process died. The likelihood may have crashed it or used up its memory, or a "
        f'script may lack the `if __name__ == "__main__":` that its executor needs. {remedy} '
        f"It had {count_of(len(points), 'point')} under way{', such as:' if points else '.'}{shown}"
    )
