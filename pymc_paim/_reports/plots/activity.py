"""Plot when each member of a pool, that is each adapted proposal, was switched on."""

from typing import Any

import numpy as np

from pymc_paim._reports.plots.canvas import one_axes, place_legend, whole_ticks
from pymc_paim._reports.plots.history import check_pool, read_record


def plot_activity(result: Any, *, pool: int = 0, ax: Any = None) -> Any:
    """Plot a row for each member of a pool, coloured while the member was active.

    Parameters
    ----------
    result : xarray.DataTree, arviz.InferenceData or paper.Result
        What ``pm.sample(step=PAIM())``, `sample` or `paper.run` returned.
    pool : int
        Each chain warms up a pool of its own, unless the chains of `sample` shared one.
    ax : matplotlib.axes.Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = read_record(result)
    activity = record.activity(check_pool(record, pool))
    ax, handles = one_axes(ax), []
    for state, label, colour, alpha in (1, "active", "C0", 1), (0, "switched off", "0.55", 0.25):
        # One bar for each unbroken stretch, since a run can have many thousands of steps.
        edges = np.diff(np.equal(activity.T, state).astype(int), prepend=0, append=0)
        (members, starts), (_, stops) = np.nonzero(edges > 0), np.nonzero(edges < 0)
        if len(members):
            style = {"color": colour, "alpha": alpha, "linewidth": 0, "label": label}
            handles.append(ax.barh(members, stops - starts, 0.7, starts - 0.5, **style))
    times, size = activity.shape
    ax.set(xlabel=record.time, ylabel="member", xlim=(-0.5, times - 0.5), ylim=(-0.6, size - 0.4))
    whole_ticks(ax.xaxis)
    whole_ticks(ax.yaxis)
    place_legend(ax, handles, 2)
    return ax
