"""Plot a pool at the end of warm-up, and animate how it got there."""

from typing import Any

import numpy as np

from pymc_paim._reports.plots.canvas import one_axes
from pymc_paim._reports.plots.history import check_pool, read_record
from pymc_paim._reports.plots.scene import DRAWS, FINAL, INITIAL, OFF, Scene, add_legend, show


def plot_pool(
    result: Any,
    *,
    x: str | int | None = None,
    y: str | int | None = None,
    pool: int | None = None,
    ax: Any = None,
) -> Any:
    """Plot the draws with the outlines that hold 90% of each of the proposal's components.

    Marks show the means of the members, which are the pool's adapted proposals: at the start, at
    the end, and for those that are switched off. A member with less than a tenth of the largest
    mixture weight has a faint outline. Dotted outlines are the defensive components, which guard
    the tails.

    Outlines are mapped to each variable's own scale, which bends them. Where a transform does not
    act on each coordinate alone, the axis shows the transformed coordinate and its label says so.

    Parameters
    ----------
    result : xarray.DataTree, arviz.InferenceData or paper.Result
        What ``pm.sample(step=PAIM())``, `sample` or `paper.run` returned.
    x, y : str or int, optional
        A coordinate's label, such as ``"sigma"`` or ``"effect[north]"``, or its position. By
        default the first two. A model with one coordinate gets intervals in place of ellipses.
    pool : int, optional
        Show this pool as its warm-up left it. The default shows the proposal that made the kept
        draws (the merged pool of `sample`, or the pools of all the chains of ``pm.sample``), with
        the initial and the switched-off means of all the pools. Only the default shows defensive
        components, or outlines in more than 32 dimensions. A result of ``pm.sample`` stores the
        outlines in its draws' statistics, so it has none if the draws are too few.
    ax : matplotlib.axes.Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = read_record(result)
    scene = Scene(record, x, y)
    pools = range(record.pools) if pool is None else [check_pool(record, pool)]
    histories = [record.frames(index) for index in pools]
    firsts, lasts = ([scene.layers(h[end].components) for h in histories] for end in (0, -1))
    finals = [scene.layers(final) for final in record.finals()] if pool is None else lasts
    layers = {name: np.concatenate([final[name] for final in finals]) for name in finals[0]} | {
        DRAWS: scene.draws,
        INITIAL: np.concatenate([first[name] for first in firsts for name in (FINAL, OFF)]),
        OFF: np.concatenate([last[OFF] for last in lasts]),
    }
    ax = one_axes(ax)
    lines = scene.start(ax)
    add_legend(ax, lines, show(ax, lines, layers, scene.view(layers)))
    return ax


def animate_pool(
    result: Any,
    *,
    x: str | int | None = None,
    y: str | int | None = None,
    pool: int = 0,
    ax: Any = None,
) -> Any:
    """Animate one pool's adaptation, in at most 40 frames.

    The view closes in as the pool does. Behind the pool are the kept draws or, for `paper.run`, the
    samples so far.

    Parameters
    ----------
    result : xarray.DataTree, arviz.InferenceData or paper.Result
        What ``pm.sample(step=PAIM())``, `sample` or `paper.run` returned.
    x, y : str or int, optional
        As for `plot_pool`.
    pool : int
    ax : matplotlib.axes.Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        It plays when it is the last value of a notebook cell. To write a GIF, call its
        ``save("pool.gif", writer="pillow")``.
    """
    record = read_record(result)
    scene, frames = Scene(record, x, y), record.frames(check_pool(record, pool))
    frame_layers = [scene.layers(f.components) | {DRAWS: scene.draws[: f.points]} for f in frames]
    views = scene.zoom(frame_layers)

    ax = one_axes(ax)
    from pymc_paim._reports.plots.player import Player  # imports Matplotlib

    lines = scene.start(ax)
    seen = [show(ax, lines, layers, view) for layers, view in zip(frame_layers, views, strict=True)]
    add_legend(ax, lines, [name for names in seen for name in names])
    backing = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "alpha": 0.8}
    caption = ax.text(0.02, 0.98, "", transform=ax.transAxes, va="top", bbox=backing, zorder=5)

    def draw(index: int) -> None:
        show(ax, lines, frame_layers[index], views[index])
        caption.set_text(frames[index].caption)

    return Player(ax.figure.figure, draw, len(frames))
