"""Look for a mode beyond the prior's draws, which data make if they contradict a heavy tail."""

import numpy as np

from pymc_paim._engine.modes.climbing import climb_from
from pymc_paim._engine.modes.search import IDLE_PART, Search
from pymc_paim._engine.tasks import Task

# The search steps out to these distances from a peak, in units of the prior's spread.
LEAPS = 2.0 ** np.arange(2, 15)
# A prior's tails are judged from this many draws.
TAIL_DRAWS = 4000
# A prior has heavy tails if a draw lies this many spreads from its centre. No normal draw does,
# whereas about a dozen do from a Student-t with four degrees of freedom.
FAR_DRAW = 5.5


def leave_prior(search: Search) -> Task[Search]:
    """Climb from points far along heavy-tailed axes, if the likelihood is higher there."""
    if not search.affords(search.climb_calls, IDLE_PART):
        return search.curtailed(IDLE_PART)
    peak, heavy = search.peaks.best.centre, _has_heavy_tails(search)
    if not heavy.any():
        return search
    axes = np.diag(search.bulk.scale)[heavy]
    moves = np.concatenate([axes, -axes])
    best, going = (yield peak[None])[[0] * len(moves)], np.arange(len(moves))
    # Only a rising likelihood leads further out, so a usual model is not called at wild values.
    for leap in LEAPS:
        tried = yield peak + leap * moves[going]
        rising = tried.log_likelihood > best.log_likelihood[going] + search.noise.margin
        going = going[rising]
        best[going] = tried[rising]
        if not len(going):
            break
    return (yield from climb_from(search, best[(best.points != peak).any(axis=1)]))


def _has_heavy_tails(search: Search) -> np.ndarray:
    """Whether each coordinate's prior has heavy tails, shape ``(d,)``."""
    bulk, space, seen = search.bulk, search.space, search.bulk.quantiles
    if (lacking := TAIL_DRAWS - len(search.scattered.found)) > 0:  # these draws cost no calls
        drawn = space.draw_prior(search.rng, np.tile(search.peaks.best.centre, (lacking, 1)))
        seen = np.vstack([seen, drawn])
    heavy = (np.abs(seen - bulk.centre) > FAR_DRAW * bulk.scale).any(axis=0)
    heavy &= ~space.undrawn & ~space.integer
    return heavy if space.logarithmic is None else heavy & ~space.logarithmic
