"""How each pool's warm-up went."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_paim._compat import get_group
from pymc_paim._reports.plots.canvas import place_legend, pyplot
from pymc_paim._reports.plots.history import StoredRecord
from pymc_paim._reports.reading import read_groups, read_statistics
from pymc_paim.paper import Result

# A legend of more pools than this would take over two rows, and is left out.
MOST_NAMED_POOLS = 8
# If any inverse temperature is below this, the axis is logarithmic, or it would look like zero.
SMALL_POWER = 0.01
# The axis of the log evidence spans at least this range, so that noise does not look like a gap.
EVIDENCE_SPAN = 0.4
# The axis ignores log evidences further than this outside the range of the pools' last estimates.
EVIDENCE_REACH = 5.0
# The axis also spans this fraction of the values' size, or rounding could leave it no height.
EVIDENCE_RESOLUTION = 1e-9
# Without a record of the pools, the kept draws are summarised at this many doubling lengths.
SUMMARY_LENGTHS = 5


class WarmupHistory(NamedTuple):
    """One pool's measurements, each of shape ``(n,)``. NaN stands for "not measured"."""

    calls: np.ndarray
    power: np.ndarray
    acceptance: np.ndarray
    log_evidence: np.ndarray


def plot_warmup(result: Any, *, ax: Any = None) -> np.ndarray:
    """Plot each pool's inverse temperature, acceptance rate and log evidence against its calls.

    The inverse temperature is 0 at the prior and 1 at the posterior.
    In a good run the acceptance rates level off, and all the pools end at the same evidence.

    Parameters
    ----------
    result : xarray.DataTree or arviz.InferenceData
        What ``pm.sample(step=PAIM())`` or `sample` returned.
    ax : sequence of three matplotlib.axes.Axes, optional

    Returns
    -------
    ndarray of matplotlib.axes.Axes, shape (3,)
    """
    histories = _read_histories(result)
    axes = _three_axes(ax)
    labels = "power on\nlikelihood", "acceptance", "log evidence"
    for panel, name, label in zip(axes, WarmupHistory._fields[1:], labels, strict=True):
        for index, history in enumerate(histories):
            values = getattr(history, name)
            known = np.isfinite(values)
            style = {"color": f"C{index}", "label": f"pool {index}", "markersize": 3, "lw": 1.2}
            panel.plot(history.calls[known], values[known], marker="o", **style)
        panel.set_ylabel(label)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.set_xlim(0, 1.03 * max(np.nanmax(history.calls) for history in histories))
        panel.xaxis.set_major_formatter(pyplot().matplotlib.ticker.EngFormatter(sep=""))
        # A caller's panels may stand side by side.
        if ax is not None or panel is axes[-1]:
            panel.set_xlabel("likelihood calls")
    _scale_powers(axes[0], np.concatenate([history.power for history in histories]))
    axes[1].set_ylim(-0.05, 1.05)
    _scale_evidence(axes[2], histories)
    if 1 < len(histories) <= MOST_NAMED_POOLS:
        place_legend(axes[2], list(axes[2].lines[-len(histories) :]), 4)
    return axes


def _scale_evidence(panel: Any, histories: list[WarmupHistory]) -> None:
    """Set limits in which noise looks small, and a poor first estimate hides no disagreement."""
    known = [history.log_evidence[np.isfinite(history.log_evidence)] for history in histories]
    if not (lasts := [values[-1] for values in known if len(values)]):
        return
    values = np.concatenate(known)
    low, high = min(lasts) - EVIDENCE_REACH, max(lasts) + EVIDENCE_REACH
    values = values[(low <= values) & (values <= high)]
    middle, half = (values.min() + values.max()) / 2, max(np.ptp(values), EVIDENCE_SPAN) / 2
    half = max(half, EVIDENCE_RESOLUTION * abs(middle))
    panel.set_ylim(middle - 1.1 * half, middle + 1.1 * half)


def _scale_powers(panel: Any, powers: np.ndarray) -> None:
    smallest = powers[powers > 0].min(initial=1)
    if np.isnan(powers).all():
        note = "not recorded"
        panel.text(0.5, 0.5, note, transform=panel.transAxes, ha="center", va="center")
        panel.set_yticks([])
    elif smallest < SMALL_POWER:
        decades = int(np.ceil(-np.log10(smallest)))
        panel.set_yscale("symlog", linthresh=10.0**-decades, linscale=decades / 3)
        panel.set_yticks([0, 10.0**-decades, 10.0 ** -(decades // 2), 1])
        panel.set_ylim(-0.2 * 10.0**-decades, 10 ** (0.07 * decades))
    else:
        panel.set_ylim(-0.05, 1.05)


def _three_axes(ax: Any) -> np.ndarray:
    plt = pyplot()
    if ax is None:
        width, height = plt.rcParams["figure.figsize"]
        size = width, max(height, 5.5)
        return plt.subplots(3, sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != 3 or not all(isinstance(panel, plt.Axes) for panel in axes):
        raise TypeError("ax must be three Matplotlib Axes, such as those of plt.subplots(3).")
    return axes


def _read_histories(result: Any) -> list[WarmupHistory]:
    if isinstance(result, Result):
        raise ValueError(
            "paper.run has no warm-up apart from its samples: see plot_activity and animate_pool, "
            "or use pymc_paim.sample(adaptation=PaperAdaptation())."
        )
    try:
        record = StoredRecord(read_groups(result))
    except ValueError:
        tuning = get_group(result, "warmup_sample_stats")
        if tuning is None or "log_weight" not in tuning or get_group(result, "pool") is not None:
            raise
        return _read_tuning(read_statistics(result)[0], tuning)
    tables = [
        [record.rounds(pool, name) for name in WarmupHistory._fields]
        for pool in range(record.pools)
    ]
    return [WarmupHistory(*rows) for rows in tables]


def _read_tuning(kept: dict[str, np.ndarray], tuning: xr.Dataset) -> list[WarmupHistory]:
    """Rebuild the warm-ups from tuning and kept draws, for a result without a record of pools."""
    if not kept["whole_model"].all():
        raise ValueError(
            "PAIM sampled only some of the variables, so its target kept changing, and the result "
            "has no record of its pools."
        )
    histories = []
    for chain, log_weights in enumerate(kept["log_weight"]):
        own = tuning.isel(chain=chain)
        # A tuning draw without a weight is a warm-up round. A rate of zero means "not measured".
        rounds = np.isnan(own["log_weight"].values)
        rates = own["acceptance_rate"].values[rounds]
        # Doubling the number of draws keeps the marks apart, and skips the noisy first estimates.
        counts = np.unique(np.maximum(len(log_weights) // 2 ** np.arange(SUMMARY_LENGTHS), 1))
        evidence = np.logaddexp.accumulate(log_weights)[counts - 1] - np.log(counts)
        accepted = kept["independent_acceptance"][chain].cumsum()[counts - 1] / counts
        calls = np.append(own["logp_calls"].values[rounds], kept["logp_calls"][chain, counts - 1])
        histories.append(
            WarmupHistory(
                calls,
                power=np.full(len(calls), np.nan),
                acceptance=np.append(np.where(rates > 0, rates, np.nan), accepted),
                log_evidence=np.append(np.full(len(rates), np.nan), evidence),
            )
        )
    return histories
