"""What the command line asks of a part, and where its results go."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import Cases
from benchmarks.cases.case import Case

Result = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One part to run. The fields after ``output`` are None unless the user gave them."""

    part: str
    cases: Cases
    output: Path
    samplers: Sequence[str] | None
    seed_count: int | None
    limit: float | None
    mechanisms: Sequence[str] | None = None

    def seeds(self, usual: int = 3) -> range:
        return range(self.seed_count or usual)

    def among(self, builders: Iterable[Callable[..., Case]]) -> Iterator[tuple[str, Any]]:
        """Of these builders, those that are to run: each by its name, with its data bound."""
        names = (build.__name__ for build in builders)
        return ((name, self.cases[name]) for name in names if name in self.cases)

    def log(self, result: Result, **labels: Any) -> Result:
        """Add a run to the part's file of JSON lines, and show it as a sign of progress."""
        result = labels | result
        line = json.dumps(
            {key: round(v, 4) if isinstance(v, float) else v for key, v in result.items()},
            default=lambda number: number.item(),
        )
        with (self.output / f"{self.part}.jsonl").open("a") as file:
            print(line, file=file)
        print(line, file=sys.stderr, flush=True)
        return result


def median(results: Sequence[Result], key: str) -> float:
    return float(np.median([result[key] for result in results]))


def count(results: Sequence[Result], key: str) -> str:
    """A run that gave no answer counts against the sampler."""
    return f"{sum(result.get(key, False) for result in results)} of {len(results)}"


def worst_evidence(results: Sequence[Result]) -> str:
    errors = [abs(result["evidence_error"]) for result in results if "evidence_error" in result]
    return f"{max(errors):.3f}" if errors else ""


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, row by row as the rows are computed."""
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)
