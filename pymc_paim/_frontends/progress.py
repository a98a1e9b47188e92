"""The progress bars of `sample`, and the step method's columns in those of ``pm.sample``."""

import time
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

from pymc_paim._compat import FittedColumns
from pymc_paim._engine.run.run import Run
from pymc_paim._wording import count_of

# The bars are redrawn no more often than this, so that drawing does not slow a cheap model.
SECONDS_BETWEEN_UPDATES = 0.25
# Beside PyMC's own columns, all of the step's fit in a terminal of this width.
WIDE_TERMINAL = 105


def step_columns() -> list[TextColumn]:
    """The step's columns. A narrow terminal gets a shorter heading and no count of members."""
    wide = Console().width >= WIDE_TERMINAL
    texts = {
        "Calls": "{task.fields[paim_calls]}",
        "Acceptance" if wide else "Accept": "{task.fields[paim_acceptance]:.2f}",
    }
    if wide:
        texts["Active members"] = "{task.fields[paim_members]}"
    return FittedColumns(TextColumn(text, table_column=Column(top)) for top, text in texts.items())


def step_fields(calls: int, acceptance: float, members: int) -> dict[str, Any]:
    """The values for `step_columns`. Large counts of calls are abbreviated to fit."""
    shown = f"{calls:,}" if calls < 10**5 else f"{calls // 1000}k"
    return {"paim_calls": shown, "paim_acceptance": acceptance, "paim_members": members}


class Bars:
    """One bar for the warm-up and one for the draws. They start no thread, so a fork is safe."""

    def __init__(self, run: Run) -> None:
        self._run, self._due, self._display = run, 0.0, None
        self._progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(bar_width=20),
            TextColumn("{task.fields[done]}"),
            TextColumn("{task.fields[calls]}", justify="right"),
            TimeElapsedColumn(),
            console=Console(),
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._warmup = self._progress.add_task("Warm-up", done="", calls="")
        self._sampling = self._progress.add_task("Sampling", start=False, done="", calls="")

    def update(self, wanted: int, pending: int, last: bool = False) -> None:
        """Redraw if it is time to. ``pending`` is the calls so far of unfinished batches."""
        if time.monotonic() < self._due and not last:
            return
        run, progress = self._run, self._progress
        pools, ready = len(run.warmups), len(run.outcomes)
        length, sampled = min(run.length, wanted), run.sampling.calls
        progress.update(
            self._warmup,
            total=pools,
            completed=ready,
            done=f"{ready}/{count_of(pools, 'pool')}",
            calls=count_of(run.tally.calls - sampled + (0 if run.chains else pending), "call"),
        )
        if run.chains:
            progress.start_task(self._sampling)
            sampled += pending
        done, calls = f"{length:,}/{count_of(wanted, 'draw')}", count_of(sampled, "call")
        progress.update(self._sampling, total=wanted, completed=length, done=done, calls=calls)
        if progress.console.is_jupyter:
            self._show_in_notebook(progress.make_tasks_table(progress.tasks))
        elif last:
            progress.start()
            progress.stop()
        else:
            progress.start()
            progress.refresh()
        self._due = time.monotonic() + SECONDS_BETWEEN_UPDATES

    def _show_in_notebook(self, table: Any) -> None:
        # Rich's own live display would need ipywidgets.
        from IPython.display import display

        if self._display is None:
            self._display = display(table, display_id=True)
        else:
            self._display.update(table)
