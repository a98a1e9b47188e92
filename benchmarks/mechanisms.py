"""The mechanisms of the default warm-up, and how to switch each of them off."""

import contextlib
import inspect
import pkgutil
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np


@dataclass(frozen=True)
class Mechanism:
    """A function of the warm-up, and what stands in for it when it is switched off.

    Attributes
    ----------
    place : str
        The module that calls it, within ``pymc_paim._engine``, a colon, and its name there.
    idle : callable
        Takes the same arguments, and returns what the function does when it has no effect.
    """

    place: str
    idle: Callable[..., Any] = lambda *arguments: None

    @contextlib.contextmanager
    def switched_off(self) -> Iterator[None]:
        def as_task(*arguments: Any) -> Generator[Any, Any, Any]:
            yield from ()
            return self.idle(*arguments)

        is_task = inspect.isgeneratorfunction(self._function)
        with self._replaced_by(as_task if is_task else self.idle):
            yield

    @contextlib.contextmanager
    def watched(self, on_effect: Callable[[], None]) -> Iterator[None]:
        """Leave it on, and report when it asks for points or returns more than `idle` would."""
        function = self._function

        def plain(*arguments: Any) -> Any:
            result = function(*arguments)
            if result is None or result is not self.idle(*arguments):
                on_effect()
            return result

        def task(*arguments: Any) -> Generator[Any, Any, Any]:
            running, answer = function(*arguments), None
            while True:
                try:
                    points = running.send(answer)
                except StopIteration as stop:
                    return stop.value
                on_effect()
                answer = yield points

        with self._replaced_by(task if inspect.isgeneratorfunction(function) else plain):
            yield

    @property
    def _function(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"pymc_paim._engine.{self.place}")

    def _replaced_by(self, function: Callable[..., Any]) -> Any:
        return mock.patch(f"pymc_paim._engine.{self.place}".replace(":", "."), function)


def _first(*arguments: Any) -> Any:
    return arguments[0]


def _second(*arguments: Any) -> Any:
    return arguments[1]


def _empty(*arguments: Any) -> list[Any]:
    return []


def _no_axes(_: Any, per_axis: np.ndarray, *arguments: Any) -> np.ndarray:
    return np.zeros(len(per_axis), bool)


MECHANISMS = {
    "sign_changes": Mechanism("modes.stages:change_signs", _first),
    "survey": Mechanism("modes.multistart:Multistart.strays", _second),
    "hops": Mechanism("modes.hopping:_are_optima_poor", lambda search: False),
    "nonsmooth_axes": Mechanism("modes.climbing:find_nonsmooth", _no_axes),
    "beyond_prior": Mechanism("modes.stages:leave_prior", _first),
    "seams": Mechanism("modes.seams:find_periodic", _no_axes),
    "swaps": Mechanism("modes.swaps:verify", _empty),
    "near_swaps": Mechanism("modes.images:Images._climb_near_images", _second),
    "scans": Mechanism("modes.needles:Needles.find", _second),
    "fresh_starts": Mechanism("modes.rounds:_refit_at", lambda search, base, *_: base.centre),
    "profiles": Mechanism("modes.ridges:_whole_profiles", lambda search: (search, [])),
    "untransformed": Mechanism("modes.ridges:fit_untransformed", _empty),
    "approach": Mechanism("adaptation.fit.drafts:approach"),
    "halos": Mechanism("adaptation.fit.approach:_with_halos", lambda pool, scale: pool.proposal),
    "slicing": Mechanism("adaptation.fit.approach:skew", _second),
    "narrowing": Mechanism("adaptation.fit.approach:_narrowed", _first),
    "plateaus": Mechanism("adaptation.fit.drafts:find_plateaus"),
    "rejoining": Mechanism("adaptation.fit.drafts:_rejoin", _first),
    "maps": Mechanism(
        "adaptation.fit.maps:MapFitter.bend", lambda _, members, *rest: (members, False)
    ),
    "dividing": Mechanism("adaptation.fit.maps:divide", _first),
    "scouts": Mechanism("adaptation.fit.settle:scout", _second),
    "splits": Mechanism("adaptation.fit.growth:_split_worst", _first),
    "births": Mechanism("adaptation.fit.growth:_newborn"),
    "angle_maps": Mechanism("adaptation.fit.maps:starts.unwound"),
    "uncentred_maps": Mechanism("adaptation.fit.maps:starts.uncentred"),
    "funnel_maps": Mechanism("adaptation.fit.maps:starts.hierarchical"),
    "turned_maps": Mechanism("adaptation.fit.maps:starts.turned"),
    "hub_maps": Mechanism("adaptation.fit.maps:starts.steered"),
    "fence": Mechanism("adaptation.fit.drafts:_bulk"),
    "pool_test": Mechanism("adaptation.fit.stages:audit", _second),
    "walker_hops": Mechanism("adaptation.local.descent:hop", _second),
    "walker_symmetries": Mechanism("adaptation.local.start:find_symmetry"),
    "latent_map": Mechanism("adaptation.local.stages:fit_latent_gaussian"),
}


def parse_group(group: str) -> list[Mechanism]:
    """The mechanisms of a name, or of several names joined by ``+``."""
    return [MECHANISMS[name] for name in group.split("+")]
