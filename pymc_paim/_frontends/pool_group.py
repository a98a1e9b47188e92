"""The ``pool`` group of a result: the final proposal, and each pool's warm-up.

A *pool* is the set of adapted proposals, its *members*, that make up the proposal mixture. A
*state* is one component in one round of warm-up. A component is *bent* if it has a transport map.

Users keep results in files, so this is a stored format, which docs/plots.md defines. Variables may
be added. Any other change needs a new version, and the reports must go on reading the old ones.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_paim._engine.kernel.outcome import Outcome
from pymc_paim._engine.kernel.weights import Quality
from pymc_paim._engine.pool import Snapshot
from pymc_paim._engine.run.run import Run
from pymc_paim._frontends.coordinates import describe_coordinates
from pymc_paim._proposals.shapes import Shape
from pymc_paim._storage.records import Record
from pymc_paim._storage.schema import to_stored
from pymc_paim._target.target import Target

FORMAT_VERSION = 1
# The past states of the components hold at most this many numbers, which is a megabyte.
MOST_STATE_NUMBERS = 125_000
# At least this many draws are kept for scatter plots, if the run has that many.
FEWEST_POINTS = 500
# At most this many draws are kept for scatter plots.
MOST_POINTS = 2000
# Within those bounds the kept draws hold this many numbers, so more dimensions mean fewer draws.
POINT_NUMBERS = 20_000
# Above this dimension the prior's quantiles are not stored, as they would take too much room.
MOST_QUANTILE_DIMENSIONS = 50
# Matrices are symmetric and many states repeat, so a number compresses to about this many bytes.
PACKED_BYTES_PER_NUMBER = 3
# That is only an estimate, so the states' allowance is divided by each of these until a group fits.
SHRINK_FACTORS = (1, 2, 6)

MATRIX = ("coordinate", "other_coordinate")


def pool_group(
    run: Run, target: Target, points: np.ndarray, state_numbers: int = MOST_STATE_NUMBERS
) -> xr.Dataset:
    """Build the group in the transformed space, from draws of shape ``(chains, draws, d)``."""
    pool, d = run.chains[0].pool, points.shape[-1]
    final, flat = pool.proposal, points.reshape(-1, d)
    kept = _evenly_spaced(len(flat), int(np.clip(POINT_NUMBERS // d, FEWEST_POINTS, MOST_POINTS)))
    evidences, errors = zip(*map(_evidence, run.outcomes), strict=True)
    histories = [warmup.history for warmup in run.warmups]
    described = describe_coordinates(target)
    envelopes = final.envelopes
    labels = described.pop("label")
    bent: dict[bytes, Shape] = {}
    variables = {
        **_index_bent_shapes("component", final.shapes, bent),
        **{name: ("coordinate", values) for name, values in described.items()},
        "points": (("point", "coordinate"), flat[kept]),
        "is_global": ("component", np.arange(len(final)) >= pool.active.sum()),
        "share": ("component", final.probabilities),
        "mean": (("component", "coordinate"), envelopes.means),
        "scale_matrix": (("component", *MATRIX), envelopes.scale_matrices),
        "dof": ("component", envelopes.dofs),
        "log_evidence": ("warmup", list(evidences)),
        "log_evidence_error": ("warmup", list(errors)),
        **_rounds(histories),
        **_states(histories, d, state_numbers, bent),
    }
    if target.is_whole and d <= MOST_QUANTILE_DIMENSIONS:
        variables["prior_quantiles"] = (("coordinate", "level"), target.prior_quantiles())
    if bent:
        variables["bent_record"] = ("byte", np.frombuffer(_encode(list(bent.values())), np.int8))
    return xr.Dataset(variables, dict.fromkeys(MATRIX, labels), {"format_version": FORMAT_VERSION})


def shrinking_groups(run: Run, target: Target, room: int) -> Iterator[xr.Dataset]:
    """Yield smaller and smaller groups without draws, for a caller with only ``room`` bytes."""
    no_points = np.empty((1, 0, target.layout.size))
    most = min(room // PACKED_BYTES_PER_NUMBER, MOST_STATE_NUMBERS)
    # A matrix with more numbers than there are bytes cannot fit, so it is not worth compressing.
    if target.layout.size**2 <= room:
        for numbers in [*(most // factor for factor in SHRINK_FACTORS), 0]:
            yield pool_group(run, target, no_points, numbers)
    group = pool_group(run, target, no_points, 0)
    yield group.drop_vars(["scale_matrix", "component_bent", "bent_record"], errors="ignore")


def _evidence(outcome: Outcome) -> tuple[float, float]:
    """A warm-up's log evidence and its standard error, or NaN if the pool needs local moves."""
    quality = Quality.of(outcome.batches[-1].log_weights)
    return (np.nan, np.nan) if outcome.local else (quality.log_evidence, quality.standard_error)


def _rounds(histories: list[list[Snapshot]]) -> dict[str, Any]:
    """The statistics and mixture weights of every warm-up round, padded with NaN."""
    names = "calls", "power", "acceptance", "log_evidence"
    shape = len(histories), max(map(len, histories))
    members = max(len(shot.shares) - 1 for history in histories for shot in history)
    table, shares = np.full((len(names), *shape), np.nan), np.full((*shape, members), np.nan, "f4")
    for warmup, history in enumerate(histories):
        for index, shot in enumerate(history):
            table[:, warmup, index] = [getattr(shot, name) for name in names]
            shares[warmup, index, : len(shot.shares) - 1] = shot.shares[1:]
    return {
        **{f"history_{name}": (("warmup", "round"), table[row]) for row, name in enumerate(names)},
        "history_share": (("warmup", "round", "member"), shares),
    }


def _states(
    histories: list[list[Snapshot]], d: int, most: int, bent: dict[bytes, Shape]
) -> dict[str, Any]:
    """The components of as many evenly spaced rounds as fit in ``most`` numbers, one row each.

    The first and the last round are always included.
    """
    matrices = histories[0][0].scale_matrices is not None
    ends = sum(len(history[end].shares) for history in histories for end in (0, -1))
    matrices &= ends * (d * d + d + 4) <= most
    numbers = {
        shot: len(shot.shares) * (matrices * d * d + d + 4)
        + (len(_encode(shot.bent)) // 8 if matrices and shot.bent else 0)
        for history in histories
        for shot in history
    }
    for count in range(max(2, *map(len, histories)), 1, -1):
        chosen = [
            (warmup, index, history[index])
            for warmup, history in enumerate(histories)
            for index in _evenly_spaced(len(history), count)
        ]
        if sum(numbers[shot] for _, _, shot in chosen) <= most:
            break
    warmups, rounds, shots = zip(*chosen, strict=True)
    sizes = [len(shot.shares) for shot in shots]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(shot, name) for shot in shots])

    states = {
        "state_warmup": ("state", np.repeat(warmups, sizes)),
        "state_round": ("state", np.repeat(rounds, sizes)),
        "state_member": ("state", np.concatenate([np.arange(size) - 1 for size in sizes])),
        "state_mean": (("state", "coordinate"), joined("means")),
        "state_dof": ("state", joined("dofs")),
    }
    if matrices:
        states["state_scale_matrix"] = (("state", *MATRIX), joined("scale_matrices"))
        shapes = [shape for shot in shots for shape in shot.bent or [None] * len(shot.shares)]
        states |= _index_bent_shapes("state", shapes, bent)
    return states


def _index_bent_shapes(
    dimension: str, shapes: Sequence[Shape | None], bent: dict[bytes, Shape]
) -> dict[str, Any]:
    """Add the bent shapes to ``bent``, and return each shape's index there, or -1 if it has none.

    The result is empty if no shape is bent.
    """
    positions = np.full(len(shapes), -1)
    for row, shape in enumerate(shapes):
        if shape is not None and shape.transport is not None:
            # Shapes are compared by content, because a resumed run holds copies of them.
            bent.setdefault(key := _encode([shape]), shape)
            positions[row] = list(bent).index(key)
    return {f"{dimension}_bent": (dimension, positions)} if (positions >= 0).any() else {}


def _encode(shapes: Sequence[Shape | None]) -> bytes:
    return Record.of("bent", True, list(map(to_stored, shapes))).encoded


def _evenly_spaced(length: int, most: int) -> np.ndarray:
    """At most ``most`` evenly spaced indices into a sequence of this length."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)
