"""The ``pool`` group of a result: the final proposal, and each pool's warm-up.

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
# The numbers that the past states of the components may take up: a megabyte.
MOST_STATE_NUMBERS = 125_000
# At least this many draws are kept for scatter plots, if the run has that many.
FEWEST_POINTS = 500
# At most this many draws are kept for scatter plots.
MOST_POINTS = 2000
# Within those bounds the kept draws hold this many numbers, so more dimensions mean fewer draws.
POINT_NUMBERS = 20_000
# Above this dimension the quantiles of the prior would crowd out the rest, and are not kept.
MOST_DESCRIBED = 50

MATRIX = ("coordinate", "other_coordinate")


def pool_group(
    run: Run, target: Target, points: np.ndarray, state_numbers: int = MOST_STATE_NUMBERS
) -> xr.Dataset:
    """Everything is in the transformed space. ``points`` are the draws, ``(chains, draws, d)``."""
    pool, d = run.chains[0].pool, points.shape[-1]
    final, flat = pool.proposal, points.reshape(-1, d)
    kept = _spread(len(flat), int(np.clip(POINT_NUMBERS // d, FEWEST_POINTS, MOST_POINTS)))
    evidences, errors = zip(*map(_evidence, run.outcomes), strict=True)
    histories = [warmup.history for warmup in run.warmups]
    described = describe_coordinates(target)
    envelopes = final.envelopes
    labels = described.pop("label")
    bent: dict[bytes, Shape] = {}
    variables = {
        **_positions("component", final.shapes, bent),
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
    if target.is_whole and d <= MOST_DESCRIBED:
        variables["prior_quantiles"] = (("coordinate", "level"), target.prior_quantiles())
    if bent:
        variables["bent_record"] = ("byte", np.frombuffer(_encode(list(bent.values())), np.int8))
    return xr.Dataset(variables, dict.fromkeys(MATRIX, labels), {"format_version": FORMAT_VERSION})


def shrinking_groups(run: Run, target: Target, room: int) -> Iterator[xr.Dataset]:
    """Ever smaller groups without points, for a caller that has only ``room`` bytes for one."""
    no_points = np.empty((1, 0, target.layout.size))
    # Matrices are symmetric and many states repeat, so a packed number may take under three bytes.
    most = min(room // 3, MOST_STATE_NUMBERS)
    # To pack a matrix that has more numbers than there are bytes would only waste time.
    if target.layout.size**2 <= room:
        for numbers in most, most // 2, most // 6, 0:
            yield pool_group(run, target, no_points, numbers)
    group = pool_group(run, target, no_points, 0)
    yield group.drop_vars(["scale_matrix", "component_bent", "bent_record"], errors="ignore")


def _evidence(outcome: Outcome) -> tuple[float, float]:
    """A warm-up's estimate and its standard error. A pool that needs local moves has none."""
    quality = Quality.of(outcome.batches[-1].log_weights)
    return (np.nan, np.nan) if outcome.local else (quality.log_evidence, quality.standard_error)


def _rounds(histories: list[list[Snapshot]]) -> dict[str, Any]:
    """What is kept of every round, padded with NaN."""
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
    """A row for each component in each of as many rounds as fit, the first and last among them."""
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
            for index in _spread(len(history), count)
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
        states |= _positions("state", shapes, bent)
    return states


def _positions(
    dimension: str, shapes: Sequence[Shape | None], bent: dict[bytes, Shape]
) -> dict[str, Any]:
    """Add the bent ones among these shapes to ``bent``, and say where each is there, if any are."""
    positions = np.full(len(shapes), -1)
    for row, shape in enumerate(shapes):
        if shape is not None and shape.transport is not None:
            # By content, so that a resumed run, which holds copies, gives the same result.
            bent.setdefault(key := _encode([shape]), shape)
            positions[row] = list(bent).index(key)
    return {f"{dimension}_bent": (dimension, positions)} if (positions >= 0).any() else {}


def _encode(shapes: Sequence[Shape | None]) -> bytes:
    return Record.of("bent", True, list(map(to_stored, shapes))).encoded


def _spread(length: int, most: int) -> np.ndarray:
    """At most this many evenly spaced positions."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)
