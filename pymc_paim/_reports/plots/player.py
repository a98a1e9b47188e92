"""An animation that shows itself in a notebook. Importing this module imports Matplotlib."""

import base64
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.animation import FuncAnimation

# The whole animation lasts at most this many milliseconds.
DURATION = 8000
# One frame is shown for at most this many milliseconds.
LONGEST_FRAME = 800


class Player(FuncAnimation):
    def __init__(self, figure: Any, draw: Callable[[int], Any], frames: int) -> None:
        self._figure = figure
        super().__init__(figure, draw, frames, interval=min(DURATION // frames, LONGEST_FRAME))

    def _repr_html_(self) -> str:
        """A GIF, which needs neither scripts nor ffmpeg, unless the user has chosen a format."""
        if plt.rcParams["animation.html"] == "none":
            with TemporaryDirectory() as folder:
                path = Path(folder) / "pool.gif"
                self.save(path, writer="pillow", dpi=80)
                data = base64.b64encode(path.read_bytes()).decode()
            html = f'<img alt="The pool as it adapts" src="data:image/gif;base64,{data}">'
        else:
            html = super()._repr_html_()  # type: ignore[misc]
        # Otherwise the notebook would show a still copy as well.
        plt.close(self._figure)
        return html
