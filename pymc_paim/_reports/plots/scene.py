"""Draw a pool over its draws, in two chosen coordinates."""

from collections.abc import Sequence
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np

from pymc_paim._proposals.shapes import ANGLES
from pymc_paim._reports.plots.canvas import ink, place_legend, whole_ticks
from pymc_paim._reports.plots.geometry import MASS, Components, Coordinate
from pymc_paim._reports.plots.history import Record

# The legend's labels, which also name the layers of a plot.
DRAWS = "draws"
INITIAL = "initial means"
OFF = "switched off"
FINAL = "active means"
LOCAL = f"local, {MASS:.0%}"
MINOR = "local, small share"
GLOBAL = f"global, {MASS:.0%}"
DEFENSIVE = f"defensive, {MASS:.0%}"

# Members under this fraction of the largest mixture weight seldom propose, so they are drawn faint.
MINOR_SHARE = 0.1
# The view is widened by this part on each side, so that no mark is cut by the frame.
MARGIN = 0.04
# Beyond this many outlines the lines get thinner, or they would hide the draws.
CROWD = 20
# On an exponential axis an animation's view grows by at most this many spans of draws and means.
EXPONENTIAL_REACH = 10
# An error message suggests at most this many coordinates, to stay readable.
MOST_SUGGESTIONS = 12

Layers = dict[str, np.ndarray]  # from a label in the legend to (n, 2) places in the plot


class Scene:
    """Turns a record's points and components into places in a plot.

    With one coordinate in all, the vertical axis only keeps the components apart.
    """

    def __init__(self, record: Record, x: Any, y: Any) -> None:
        self._pair = _choose([coordinate.label for coordinate in record.coordinates], x, y)
        self._coordinates: list[Coordinate] = [record.coordinates[index] for index in self._pair]
        columns = [c.show_draws(record.points[:, index]) for c, index in self._axes()]
        self.draws = _places(columns, np.linspace(0, 1, len(record.points)))

    def _axes(self) -> list[tuple[Coordinate, int]]:
        return list(zip(self._coordinates, self._pair, strict=True))

    def layers(self, components: Components) -> Layers:
        local, active = ~components.is_global, components.shares > 0
        minor = components.shares < MINOR_SHARE * components.shares[local].max(initial=0)
        defensive = components.is_defensive
        # The global component has the top row, whichever place it has among the components.
        heights = np.where(local, _rows(local, 0, 0.8), 0.95)
        heights[defensive] = _rows(defensive, 0.8, 0.92)[defensive]
        means = _places([c.show(components.means[:, index]) for c, index in self._axes()], heights)
        curves = list(map(self._curve, components.outlines(self._pair), heights))

        def joined(chosen: np.ndarray) -> np.ndarray:
            return np.concatenate([np.empty((0, 2)), *compress(curves, chosen)])

        return {
            OFF: means[local & ~active],
            FINAL: means[local & active],
            LOCAL: joined(local & active & ~minor),
            MINOR: joined(local & active & minor),
            GLOBAL: joined(~local & ~defensive),
            DEFENSIVE: joined(defensive),
        }

    def _curve(self, outline: np.ndarray, height: np.ndarray) -> np.ndarray:
        """An outline in plot coordinates, ending in NaN so that one line can hold many curves."""
        outline = np.pad(outline, [(0, 1), (0, 0)], constant_values=np.nan)
        columns = [c.show_curves(outline[:, i]) for i, c in enumerate(self._coordinates)]
        return _places(columns, height)

    def view(self, layers: Layers) -> np.ndarray:
        """The corners ``(2, 2)`` of a box around the draws, and the outlines and marks near them.

        Distant ones are left out, because a heavy-tailed outline or a start in a wide prior could
        shrink the draws to a dot.
        """
        low, high = box([self.draws, layers[FINAL]])
        for names, reach in ([LOCAL], 0.5), ([INITIAL, OFF], 0.25), ([GLOBAL], 0.25):
            places = np.concatenate([layers[name] for name in names if name in layers])
            room = reach * np.where(high > low, high - low, np.inf)
            near = ((low - room <= places) & (places <= high + room)).all(axis=1)
            # Stray pieces of the global outline would take room and tell nothing.
            if names != [GLOBAL] or (near | np.isnan(places).any(axis=1)).all():
                low, high = box([np.array([low, high]), places[near]])
        return np.array([low, high])

    def zoom(self, frame_layers: list[Layers]) -> list[np.ndarray]:
        """A view for each frame. Each holds all the later ones, so the picture only zooms in."""
        views = [self.view(frame_layers[-1])]
        low, high = box([views[0], *(layers[FINAL] for layers in frame_layers)])
        # A wide outline of a logarithm can reach 1e30, which would leave nothing else to see.
        limited = [coordinate.exponential for coordinate in self._coordinates]
        room = np.where([*limited, False][:2], EXPONENTIAL_REACH * (high - low), np.inf)
        for layers in frame_layers[-2::-1]:
            wanted = box([views[0], layers[FINAL], layers[LOCAL]])
            views.insert(0, wanted.clip(low - room, high + room))
        return views

    def start(self, ax: Any) -> dict[str, Any]:
        """Label the axes, and add an empty line for each layer."""
        for axis, coordinate in zip((ax.xaxis, ax.yaxis), self._coordinates, strict=False):
            axis.set_label_text(coordinate.title, parse_math=False, usetex=False)
            if coordinate.mapping == "integer":
                whole_ticks(axis)
        if len(self._pair) == 1:
            ax.set_yticks([])
        dots = {"linestyle": "none", "markersize": 6}
        styles: dict[str, dict[str, Any]] = {
            DRAWS: dots | {"marker": "o", "color": "C0", "markersize": 3, "alpha": 0.5, "mew": 0},
            FINAL: dots | {"marker": "+", "color": ink(), "zorder": 4},
            LOCAL: {"color": "C1", "zorder": 3},
            MINOR: {"color": "C1", "alpha": 0.35, "zorder": 3},
            GLOBAL: {"color": ink(), "linewidth": 1, "linestyle": "--", "alpha": 0.6},
            DEFENSIVE: {"color": "C2", "linewidth": 1, "linestyle": ":"},
            INITIAL: dots | {"marker": "o", "color": ink(), "fillstyle": "none", "alpha": 0.6},
            OFF: dots | {"marker": "x", "color": "0.55"},
        }
        return {name: ax.plot([], [], label=name, **style)[0] for name, style in styles.items()}


def show(ax: Any, lines: dict[str, Any], layers: Layers, view: np.ndarray) -> list[str]:
    """Fill the lines and set the limits. Returns the names of the layers that are in view."""
    low, high = view
    margin = np.where(high > low, MARGIN * (high - low), 0.5 + MARGIN * np.abs(high))
    low, high = low - margin, high + margin
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    for name, places in layers.items():
        lines[name].set_data(*places.T)
    thinning = np.clip(CROWD * len(ANGLES) / max(len(layers[LOCAL]), 1), 0.25, 1)
    lines[LOCAL].set_linewidth(1.2 * thinning)
    lines[MINOR].set_linewidth(0.8 * thinning**0.5)
    return [name for name, p in layers.items() if ((low <= p) & (p <= high)).all(axis=1).any()]


def add_legend(ax: Any, lines: dict[str, Any], names: Sequence[str]) -> None:
    shown = [line for name, line in lines.items() if name in names]
    place_legend(ax, shown, 2 if len(shown) == 4 else 3)


def box(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The lower and upper corner of several ``(n, 2)`` arrays."""
    places = np.concatenate(parts)
    return np.array([np.nanmin(places, axis=0), np.nanmax(places, axis=0)])


def _rows(chosen: np.ndarray, low: float, high: float) -> np.ndarray:
    """Heights ``(k,)`` that spread the chosen components evenly between two levels."""
    return low + (high - low) * (chosen.cumsum() - 0.5) / max(chosen.sum(), 1)


def _places(columns: list[np.ndarray], heights: np.ndarray) -> np.ndarray:
    second = columns[1] if len(columns) > 1 else np.broadcast_to(heights, columns[0].shape)
    return np.stack([columns[0], second], axis=-1)


def _choose(labels: list[str], x: Any, y: Any) -> tuple[int, ...]:
    """The positions of the coordinates to show. One that is not given is the first that is free."""
    given = [None if key is None else _find(labels, key) for key in (x, y)]
    if given[0] is not None and given[0] == given[1]:
        raise ValueError(f"x and y must differ, but both are {labels[given[0]]!r}.")
    free = (index for index in range(len(labels)) if index not in given)
    chosen = [next(free, None) if index is None else index for index in given]
    return tuple(index for index in chosen if index is not None)


def _find(labels: list[str], key: Any) -> int:
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < len(labels):
            raise ValueError(f"There is no coordinate {key}: they are 0 to {len(labels) - 1}.")
        return int(key)
    if not isinstance(key, str):
        raise TypeError(f"x and y must each be a label or a position, not {key!r}.")
    if key in labels:
        return labels.index(key)
    options = [label for label in labels if label.startswith(key.split("[")[0] + "[")] or labels
    listed = ", ".join(map(repr, options[:MOST_SUGGESTIONS]))
    listed += ", ..." * (len(options) > MOST_SUGGESTIONS)
    raise ValueError(
        f"{key!r} is not a coordinate. Choose one element of a free variable, such as {listed}."
    )
