"""Share out a cap on likelihood calls between warm-up and draws, by counts and never by time."""

import math

# A warm-up needs at least this many calls.
FEWEST_WARMUP_CALLS = 50
# At least this fraction of any cap is reserved for the draws.
SAMPLING_PART = 0.3
# This larger fraction of a small cap is reserved for the draws, because even a perfect pool needs
# some 600 draws to pass the checks of ESS and R-hat.
SMALL_SAMPLING_PART = 0.55
# The larger fraction reserves at most this many calls, as a good pool needs over twice those 600.
AMPLE_SAMPLING_CALLS = 1500
# A warm-up without a cap is expected to take at least this many calls. Chains share one pool if
# they cannot each afford that, as one whole warm-up is worth more than several cut short.
UNHURRIED_CALLS = 10_000
# A warm-up is expected to take this many calls per dimension, if that is more.
UNHURRIED_CALLS_A_DIMENSION = 1000
# A draw from a fair pool takes about this many transitions.
USUAL_TRANSITIONS = 3
# Burn-in gets at most this fraction of a cap, because a chain starts near the posterior.
BURN_IN_PART = 0.02


def warmup_calls(max_calls: int, reserved: int | None = None) -> int:
    """What the warm-ups may use between them. ``reserved`` is what the draws must have."""
    if reserved is None:
        reserved = min(math.ceil(SMALL_SAMPLING_PART * max_calls), AMPLE_SAMPLING_CALLS)
    return max_calls - max(reserved, math.ceil(SAMPLING_PART * max_calls))


def affords_own_pools(max_calls: int | None, chains: int, dimension: int) -> bool:
    """Whether every chain can have a pool of its own."""
    return max_calls is None or warmup_calls(max_calls) >= expected_calls(chains, dimension, 0)


def expected_calls(pools: int, dimension: int, draws: float) -> int:
    """Roughly what this many warm-ups and draws take without a cap."""
    warmup = max(UNHURRIED_CALLS, UNHURRIED_CALLS_A_DIMENSION * dimension)
    return int(pools * warmup + USUAL_TRANSITIONS * draws)
