"""Carry a chain's ``pool`` group through ``pm.sample``, which stores only statistics of draws.

The group is packed into bytes, which the kept draws carry in a few statistics of one number each.
docs/plots.md defines the format.

No simpler route reaches the result. PyMC drops warnings from it, and neither a step's attributes
nor its ``sampling_state`` come back from a chain's process. PyMC's ``ZarrTrace`` refuses a
statistic that is an object. A text statistic breaks arithmetic on the whole of ``sample_stats``.
An array is stored for every draw, and multiplies the rows of the result's tables.
"""

import math
import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_paim._storage.records import Record, refusing

# The columns are few, because each costs PyMC time at every draw.
COLUMNS = tuple(f"pool_record_{index}" for index in range(8))
# Each statistic is a fraction whose digits in base 256 are bytes. A double holds six exactly.
PLACES = 256.0 ** -np.arange(1, 7)
BYTES_A_DRAW = len(COLUMNS) * len(PLACES)
# The header holds the length of the packed group, and the draws from one stored point to the next.
HEADER = struct.Struct("<QQ")
# The packed pool group may take up the statistics of this fraction of a chain's draws.
GROUP_PART = 3 / 4
# The draws after the packed group store at most this many of the chain's points.
MOST_POINTS = 500
# The lowest level of zlib is several times as quick, and doubles hardly shrink at any level.
COMPRESSION_LEVEL = 1


def room(draws: int) -> int:
    """The bytes that a packed group may take up."""
    return int(GROUP_PART * draws) * BYTES_A_DRAW - HEADER.size


@dataclass(eq=False)
class PoolRecord:
    """The bytes that are still to be sent.

    Attributes
    ----------
    waiting : bytearray
        The packed group, and later one point at a time, padded to fill whole draws.
    stride : int
        The draws from one point to the next.
    """

    waiting: bytearray
    stride: int

    @classmethod
    def of(cls, groups: Iterable[xr.Dataset], draws: int) -> "PoolRecord":
        """Pack the first group that fits in this many draws, or the last if none does."""
        for group in groups:
            variables = {str(name): [v.dims, v.values] for name, v in group.variables.items()}
            encoded = Record.of("pool", True, [variables, group.attrs]).encoded
            packed = zlib.compress(encoded, COMPRESSION_LEVEL)
            if len(packed) <= room(draws):
                break
        taken = _draws_for(HEADER.size + len(packed))
        spaced = math.ceil((draws - taken) / MOST_POINTS)
        stride = max(_draws_for(8 * group.sizes["coordinate"]), spaced)
        content = HEADER.pack(len(packed), stride) + packed
        return cls(bytearray(content.ljust(taken * BYTES_A_DRAW, b"\0")), stride)

    @classmethod
    def without_group(cls, dimension: int) -> "PoolRecord":
        """A record for a chain whose group is lost. `unpack` refuses the draws that carry it."""
        return cls(bytearray(BYTES_A_DRAW), _draws_for(8 * dimension))

    def rows(self, points: np.ndarray) -> np.ndarray:
        """The statistics ``(n, columns)`` of the next draws, which have shape ``(n, d)``."""
        for point in points[len(self.waiting) // BYTES_A_DRAW :: self.stride].astype("<f8"):
            self.waiting += point.tobytes().ljust(self.stride * BYTES_A_DRAW, b"\0")
        size = len(points) * BYTES_A_DRAW
        digits = np.frombuffer(self.waiting[:size], np.uint8).reshape(-1, len(COLUMNS), len(PLACES))
        del self.waiting[:size]
        return digits @ PLACES


def unpack(table: np.ndarray) -> xr.Dataset:
    """The group in one chain's ``(draws, columns)``. Raises ValueError if it is not whole."""
    # A value that is not a fraction, such as the NaN of a missing draw, carries no bytes.
    fractions = np.where((table > 0) & (table < 1), table, 0)
    content = (fractions[..., None] // PLACES % 256).astype(np.uint8).tobytes()
    with refusing("a part of the group is missing or damaged"):
        length, stride = HEADER.unpack_from(content)
        encoded = zlib.decompress(content[HEADER.size : HEADER.size + length])
        variables, attrs = Record("pool", True, encoded).decode()
        if any(len(set(dims)) < len(dims) for dims, _ in variables.values()):
            raise ValueError("A variable repeats a dimension.")  # xarray would only warn
        group = xr.Dataset({name: tuple(entry) for name, entry in variables.items()}, attrs=attrs)
        d, first = group.sizes["coordinate"], _draws_for(HEADER.size + length) * BYTES_A_DRAW
        if stride < _draws_for(8 * d):
            raise ValueError("The points overlap.")
        starts = range(first, len(content) - 8 * d + 1, stride * BYTES_A_DRAW)
        points = np.reshape([np.frombuffer(content, "<f8", d, start) for start in starts], (-1, d))
        return group.drop_vars("points").assign(points=(("point", "coordinate"), points))


def _draws_for(size: int) -> int:
    return math.ceil(size / BYTES_A_DRAW)
