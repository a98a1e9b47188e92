"""Get Matplotlib and the axes to draw on."""

from typing import Any


def pyplot() -> Any:
    import matplotlib.pyplot

    return matplotlib.pyplot


def one_axes(ax: Any) -> Any:
    """The caller's axes, or those of a new figure."""
    plt = pyplot()
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


def ink() -> Any:
    """The style's colour for text, which shows on its background."""
    return pyplot().rcParams["text.color"]


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(pyplot().MaxNLocator("auto", integer=True, min_n_ticks=1))


def place_legend(ax: Any, handles: list[Any], columns: int) -> None:
    """Put the legend under the axes, where it hides neither the plot nor a caller's title."""
    style = {"fontsize": "small", "columnspacing": 1.2, "handlelength": 1.6, "handletextpad": 0.5}
    if ax.figure.get_layout_engine() is None:  # nothing would make room for it there
        ax.legend(handles=handles, loc="best", frameon=True, framealpha=0.7, **style)
        return
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        # Leave room for the tick labels and the axis label, in units of the legend's font size.
        borderaxespad=(14 + _points("xtick.labelsize") + _points("axes.labelsize"))
        / (0.833 * _points("font.size")),
        ncols=columns,
        frameon=False,
        **style,
    )


def _points(setting: str) -> float:
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=pyplot().rcParams[setting]).get_size_in_points()
