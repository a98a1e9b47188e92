"""Read what the plots need from each kind of result."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from pymc_paim._proposals.shapes import Shape
from pymc_paim._reports.plots.geometry import Components, Coordinate
from pymc_paim._reports.reading import read_groups
from pymc_paim._storage import records
from pymc_paim._storage.schema import from_stored
from pymc_paim._wording import count_of
from pymc_paim.paper import Result

# This is the latest format version of the ``pool`` group that the plots can read.
NEWEST_FORMAT = 1
# More frames than this would make an animation slow to draw and large to store.
MOST_FRAMES = 40
# More points than this would only hide one another in a scatter plot.
MOST_PAPER_POINTS = 20_000
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Frame:
    """A pool at one moment, with the number of the record's points that go with it."""

    components: Components
    caption: str
    points: int


class StoredRecord:
    """The ``pool`` group of a result of `sample`, or one for each chain of ``pm.sample``.

    Attributes
    ----------
    coordinates : list of Coordinate
    points : ndarray, shape (n, d)
    pools : int
    time : str
        The name of the first axis of `activity`.
    """

    time = "warm-up round"

    def __init__(self, groups: list[xr.Dataset]) -> None:
        group = groups[0]
        version = group.attrs.get("format_version")
        if version is None:
            raise ValueError("The result's pool group has no format_version, so it is not PAIM's.")
        if version > NEWEST_FORMAT:
            raise ValueError(
                f"The result's pool group has format version {version}, and this pymc_paim reads "
                f"up to {NEWEST_FORMAT}. Upgrade pymc_paim."
            )
        self._groups = groups
        self._shapes: dict[int, list[Shape]] = {}
        self._warmups = [(one, index) for one in groups for index in range(one.sizes["warmup"])]
        self.points = np.concatenate([one["points"].values for one in groups])
        self.pools = len(self._warmups)
        names = "coordinate", "transform", "mapping", "lower", "upper"
        columns = (group[name].values.tolist() for name in names)
        self.coordinates = [Coordinate(*row) for row in zip(*columns, strict=True)]

    def finals(self) -> list[Components]:
        """The proposals behind the kept draws: the merged one, or each chain's own."""
        return [self._final(group) for group in self._groups]

    def rounds(self, pool: int, name: str) -> np.ndarray:
        """The statistic ``name`` for every warm-up round of a pool, padded with NaN."""
        group, index = self._warmups[pool]
        return group[f"history_{name}"].values[index]

    def activity(self, pool: int) -> np.ndarray:
        """Shape ``(rounds, members)``: 1 for on, 0 for off and NaN where there is no member."""
        shares = self.rounds(pool, "share")
        exists = ~np.isnan(shares)
        return np.sign(shares[exists.any(axis=1)][:, exists.any(axis=0)])

    def frames(self, pool: int) -> list[Frame]:
        """Frames for the first warm-up round, the last, and evenly spaced ones between."""
        group, own = self._warmups[pool]
        rounds = np.unique(group["state_round"].values[group["state_warmup"].values == own])
        chosen = np.linspace(0, len(rounds) - 1, min(len(rounds), MOST_FRAMES)).round().astype(int)
        return [self._frame(pool, index) for index in rounds[chosen]]

    def _final(self, group: xr.Dataset) -> Components:
        is_global = group["is_global"].values.astype(bool)
        shares, means, dofs = (group[name].values for name in ("share", "mean", "dof"))
        matrices = group["scale_matrix"].values if "scale_matrix" in group else None
        bent = self._bent(group, "component", slice(None))
        return Components(is_global, shares, means, matrices, dofs, bent)

    def _bent(self, group: xr.Dataset, dimension: str, rows: Any) -> dict[int, Shape]:
        if f"{dimension}_bent" not in group:
            return {}
        if id(group) not in self._shapes:
            encoded = group["bent_record"].values.astype(np.int8).tobytes()
            self._shapes[id(group)] = list(
                map(from_stored, records.Record("bent", True, encoded).decode())
            )
        positions = enumerate(group[f"{dimension}_bent"].values[rows].tolist())
        return {row: self._shapes[id(group)][at] for row, at in positions if at >= 0}

    def _frame(self, pool: int, index: int) -> Frame:
        group, own = self._warmups[pool]
        rows = (group["state_warmup"].values == own) & (group["state_round"].values == index)
        members, matrices = group["state_member"].values[rows], group.get("state_scale_matrix")
        components = Components(
            is_global=members < 0,
            shares=np.where(members < 0, 1, self.rounds(pool, "share")[index, members]),
            means=group["state_mean"].values[rows],
            scale_matrices=None if matrices is None else matrices.values[rows],
            dofs=group["state_dof"].values[rows],
            bent=self._bent(group, "state", rows),
        )
        calls, power = (self.rounds(pool, name)[index] for name in ("calls", "power"))
        caption = f"round {index}: {count_of(calls, 'call')}, power {power:.2g}"
        return Frame(components, caption, len(self.points))


class PaperRecord:
    """A result of `paper.run`, with the interface of `StoredRecord`."""

    time, pools = "step", 1

    def __init__(self, result: Result) -> None:
        self._result = result
        # The chains take turns, so a fixed stride could skip some. The golden ratio has no period.
        size = len(result.samples)
        self._rows = np.flatnonzero(np.arange(size) * GOLDEN_RATIO % 1 < MOST_PAPER_POINTS / size)
        self.points = result.samples[self._rows]
        self.coordinates = [Coordinate(f"x[{index}]") for index in range(self.points.shape[1])]

    def finals(self) -> list[Components]:
        return [self._frame(len(self._result.active) - 1).components]

    def activity(self, pool: int) -> np.ndarray:
        return self._result.active.astype(float)

    def frames(self, pool: int) -> list[Frame]:
        # The frames are spaced geometrically, because the pool changes fastest in its first steps.
        steps = len(self._result.active)
        chosen = np.geomspace(1, steps, MOST_FRAMES).round().astype(int) - 1
        return [self._frame(step) for step in np.unique(chosen).tolist()]

    def _frame(self, step: int) -> Frame:
        result = self._result
        active, means, matrices = result.active[step], result.means[step], result.covariances[step]
        # Once the chains have adapted they all have the same global component, so show it once.
        same = (means[0] == means[0, 0]).all() and (matrices[0] == matrices[0, 0]).all()
        shared = [0] if same else np.flatnonzero(active).tolist()
        is_global = np.arange(len(shared) + len(active)) < len(shared)
        components = Components(
            is_global,
            shares=np.concatenate([np.ones(len(shared)), active]),
            means=np.concatenate([means[0, shared], means[1]]),
            scale_matrices=np.concatenate([matrices[0, shared], matrices[1]]),
            dofs=np.full(len(is_global), np.inf),
        )
        samples = min(int(result.active[: step + 1].sum()), len(result.samples))
        points = int(self._rows.searchsorted(samples))
        return Frame(components, f"step {step}: {count_of(samples, 'sample')}", points)


Record = StoredRecord | PaperRecord


def read_record(result: Any) -> Record:
    if isinstance(result, Result):
        return PaperRecord(result)
    return StoredRecord(read_groups(result))


def check_pool(record: Record, pool: Any) -> int:
    if isinstance(pool, bool) or not isinstance(pool, Integral):
        raise TypeError(f"pool must be a whole number, not {pool!r}.")
    if not 0 <= int(pool) < record.pools:
        raise ValueError(f"pool is {pool}, but the result's pools are 0 to {record.pools - 1}.")
    return int(pool)
