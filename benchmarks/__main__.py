"""Run the benchmarks and print their tables. docs/benchmarks.md gives the methods.

Time nothing while other work is running. Each run is also shown on the standard error stream.
"""

import argparse
import logging
import platform
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import (
    ablation,
    budgets,
    calibration,
    calls,
    first_call,
    growth,
    hard,
    honesty,
    inverse,
    ordinary,
    recorded,
    speed,
    vectorized,
)
from benchmarks.cases import available
from benchmarks.mechanisms import MECHANISMS
from benchmarks.report import Job
from benchmarks.samplers import SAMPLERS

PARTS: dict[str, Callable[[Job], None]] = {
    "speed": speed.compare,
    "compile": first_call.compare,
    "ordinary": ordinary.compare,
    "shapes": hard.shapes,
    "needles": hard.needles,
    "inverse": inverse.compare,
    "target": calls.to_target,
    "budgets": budgets.compare,
    "verdicts": honesty.verdicts,
    "calibration": lambda job: calibration.calibrate(),
    "basins": lambda job: honesty.basins(),
    "growth": growth.growth,
    "hierarchy": growth.hierarchy,
    "memory": lambda job: growth.memory(),
    "vectorized": lambda job: vectorized.compare(),
    "ablation": ablation.compare,
    "record": recorded.record,
}
# These take hours, so they run only if they are named.
ON_REQUEST = "ablation", "record"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all but the last two")
    add("--data", type=Path, help="the folder of data; cases that need it are otherwise left out")
    add("--cases", nargs="+", help="only these")
    samplers = dict.fromkeys([*SAMPLERS, *inverse.SAMPLERS])
    add("--samplers", nargs="+", choices=list(samplers), help="only these")
    add(
        "--mechanisms",
        nargs="+",
        help=f"ablate only these, or a+b together: {', '.join(MECHANISMS)}",
    )
    add(
        "--limit",
        type=float,
        help="seconds for one run of speed, ordinary, inverse or hierarchy",
    )
    add("--seeds", type=int, help="runs of a case: 3, but 5 for verdicts and 2 for hierarchy")
    add("--output", type=Path, default=Path("build/benchmarks"), help="for plots and JSON lines")
    args = parser.parse_args()

    if args.data and not args.data.is_dir():
        parser.error(f"{args.data} is not a folder")
    if any(number is not None and number <= 0 for number in (args.seeds, args.limit)):
        parser.error("--seeds and --limit must be above zero")
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(unknown)}. The parts are {', '.join(PARTS)}")
    if unknown := set("+".join(args.mechanisms or MECHANISMS).split("+")) - set(MECHANISMS):
        parser.error(f"no mechanism is called {', '.join(unknown)}")
    cases = available(args.data)
    if unknown := set(args.cases or []) - set(cases):
        parser.error(
            f"unknown, or in need of --data: {', '.join(unknown)}. The cases are {', '.join(cases)}"
        )
    cases = {name: cases[name] for name in args.cases or cases}
    args.output.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    threadpool_limits(1)

    print(f"Python {platform.python_version()}, PyMC {version('pymc')}, {platform.machine()}")
    if not args.data:
        print("Without --data, the cases that need it are left out.")
    for part in args.parts or [part for part in PARTS if part not in ON_REQUEST]:
        print(f"\n## {part}", flush=True)
        (args.output / f"{part}.jsonl").unlink(missing_ok=True)
        began = time.perf_counter()
        choices = args.samplers, args.seeds, args.limit, args.mechanisms
        PARTS[part](Job(part, cases, args.output, *choices))
        print(f"\n({part} took {time.perf_counter() - began:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
