"""The time of a model's first call, compiling included, beside nutpie's."""

import math
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from scipy import stats

from benchmarks.cases import TIDY, real, synthetic
from benchmarks.cases.case import Case
from benchmarks.isolated import LIMIT, in_own_process
from benchmarks.report import Job, print_table
from benchmarks.samplers import SAMPLERS
from benchmarks.speed import timed

PAIR = "PAIM", "nutpie"
# The first of these fills the caches for the other cases, and the second fills them for the first.
FILLERS = synthetic.scaled_gaussian_30d, synthetic.banana
# These are also timed with empty caches.
FROM_NOTHING = *FILLERS, real.eight_schools, real.kid_scores
# nutpie cannot run these.
WITHOUT_GRADIENT = synthetic.change_point, real.lynx_hare


def compare(job: Job) -> None:
    """Every call has a new process and caches of its own, and the two samplers take turns."""
    with tempfile.TemporaryDirectory() as folder:

        def both(name: str, build: Callable[[], Case], filler: str | None) -> list[float]:
            seconds = []
            for sampler in PAIR:
                caches = Path(folder, sampler, name if filler is None else f"{name}-later")
                if filler is not None:
                    shutil.copytree(Path(folder, sampler, filler), caches)
                seconds.append(seconds_of_call(build, sampler, caches))
                job.log({"seconds": seconds[-1]}, case=name, sampler=sampler, after=filler)
            return seconds

        first = {build.__name__: build for build in FILLERS} | dict(job.among(FROM_NOTHING))
        _report("empty caches", {name: both(name, build, None) for name, build in first.items()})
        cases = job.among(build for build in TIDY if build not in WITHOUT_GRADIENT)
        usual, other = (build.__name__ for build in FILLERS)
        _report(
            "a new model",
            {name: both(name, build, other if name == usual else usual) for name, build in cases},
        )


def seconds_of_call(build: Callable[[], Case], sampler: str, caches: Path) -> float:
    """Time a call in a new process, which has these caches and adds to them."""
    task = partial(timed, build, partial(SAMPLERS[sampler], 0))
    return in_own_process(task, LIMIT, caches).get("seconds", math.nan)


def _report(title: str, seconds: dict[str, list[float]]) -> None:
    ratios = {name: ours / theirs for name, (ours, theirs) in seconds.items()}
    rows = [[name, *(f"{s:.1f}" for s in seconds[name]), f"{ratios[name]:.2f}"] for name in ratios]
    print_table([title, "PAIM, s", "nutpie, s", "ratio"], rows)
    if ratios:
        print(f"The geometric mean of the ratios is {stats.gmean(list(ratios.values())):.2f}.")
