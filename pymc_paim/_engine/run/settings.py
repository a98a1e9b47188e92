"""Hold and check the user's settings that affect a run's draws."""

from dataclasses import dataclass
from typing import Any

from pymc_paim._engine.adaptation.default import DefaultAdaptation
from pymc_paim._engine.arguments import optional_number
from pymc_paim._engine.warmup.state import Adaptation


@dataclass(frozen=True)
class Settings:
    """The arguments that reach the engine from either front end.

    ``thrifty`` is `Warmup.thrifty` for a run without a cap on calls. ``saved`` says that the run
    has a checkpoint.
    """

    pool_size: int | None
    adaptation: Adaptation
    transitions: int | None
    thrifty: bool = False
    saved: bool = False

    @classmethod
    def check(cls, pool_size: Any, adaptation: Any, transitions: Any) -> "Settings":
        if adaptation is not None and not isinstance(adaptation, Adaptation):
            raise TypeError(f"adaptation must be None or PaperAdaptation(...), not {adaptation!r}.")
        return cls(
            optional_number("pool_size", pool_size),
            adaptation or DefaultAdaptation(),
            optional_number("transitions", transitions),
        )
