"""Every difference between PyMC 5.28 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import inspect
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

_PYMC = tuple(int(part) for part in version("pymc").split(".")[:2])
HAS_DATA_TREE = _PYMC >= (6, 0)
# Numerical integration shows that the LKJ density is unnormalised in PyMC 5.28, and right in 6.5.
LKJ_IS_NORMALISED = _PYMC >= (6, 5)


class Lengths(NamedTuple):
    """The tuning and the kept draws that PyMC will ask a chain for."""

    tune: int
    draws: int


class ChainStart:
    """A mixin that lets both PyMC 5 and PyMC 6 start a step method's chain."""

    def _start_chain(self, rng: Any, lengths: Lengths | None) -> None:
        raise NotImplementedError

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a new chain (PyMC 6)."""
        self._start_chain(rng, Lengths(int(tune), int(draws)))

    def set_rng(self, rng: Any) -> None:
        """Start a new chain (PyMC 5)."""
        self._start_chain(rng, _lengths_of_caller())


def _lengths_of_caller() -> Lengths | None:
    """PyMC 5 does not tell a step the lengths, so they are read from the loop that starts it."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("pymc.sampling."):
            names = frame.f_locals
            if frame.f_code.co_name == "_start_loop":
                return Lengths(int(names["self"]._tune), int(names["self"]._draws))
            # From Python 3.13 ``f_locals`` is a proxy, whose keys do not support set operations.
            if "tune" in names and "draws" in names:
                tune = int(names["tune"] or 0)
                return Lengths(tune, int(names["draws"]) - tune)
    return None


class FittedColumns(list[Any]):
    """A step's progress bar columns, which make every column as wide as its content needs.

    PyMC 5 and 6 divide a narrow terminal by fixed ratios, which cuts off even their own headings.
    They build the list of columns with ``+=``, and that is a step's only access to the others.
    """

    def __radd__(self, before: list[Any]) -> "FittedColumns":
        return FittedColumns().__iadd__([*before, *self])

    def __iadd__(self, after: Any) -> "FittedColumns":  # type: ignore[misc]
        for column in after:
            layout = column.get_table_column()
            layout.ratio, layout.no_wrap = None, True
            self.append(column)
        return self


def build_result(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups in the container that ``pm.sample`` returns."""
    if HAS_DATA_TREE:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The group .* is not defined")
        result = arviz.InferenceData()
        result.add_groups(dict(groups))
    return result


def get_group(result: Any, name: str) -> xr.Dataset | None:
    """A result's group as a plain dataset, or None if there is none."""
    if isinstance(result, xr.DataTree):
        return result[name].to_dataset() if name in result.children else None
    group = getattr(result, name, None)
    return group if isinstance(group, xr.Dataset) else None


def to_dataset(values: dict[str, Any], *, per_draw: bool, **labels: Any) -> xr.Dataset:
    """Label arrays with ``coords`` and ``dims`` as PyMC does."""
    import pymc

    if HAS_DATA_TREE:
        from arviz_base import dict_to_dataset

        leading = ["chain", "draw"] if per_draw else []
        return dict_to_dataset(values, inference_library=pymc, sample_dims=leading, **labels)
    from arviz.data.base import dict_to_dataset as old_dict_to_dataset

    return old_dict_to_dataset(
        values, library=pymc, default_dims=None if per_draw else [], **labels
    )


def pareto_k(log_weights: np.ndarray) -> float:
    """ArviZ's estimate of the tail shape of independent importance weights."""
    if HAS_DATA_TREE:
        from arviz_stats.base import array_stats

        # ArviZ 1 expects log likelihoods here, and changes their sign.
        return float(array_stats.psislw(-log_weights, r_eff=1.0)[1])
    import arviz

    return float(arviz.psislw(log_weights.copy(), reff=1.0)[1])
