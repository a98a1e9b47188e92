"""Draw starting points from the prior, without waiting for a compiler."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes
from pytensor.compile import Mode
from pytensor.graph import clone_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.link.vm import VMLinker
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType

from pymc_paim._target.kinds import is_flat, orderings
from pymc_paim._target.layout import Layout, as_tensor, is_integer, lowering_tags

# The rows of a vectorised draw times the size of its data stay under this, to bound the memory.
MOST_ELEMENTS = 10_000_000
# A vectorised graph is tried on this many rows, so that one bad draw does not rule it out.
VECTORISED_TRIAL_ROWS = 8
# This many draws test whether variables can be drawn. They are few, as the test may be repeated.
TRIAL_DRAWS = 32
# This many of them must be finite. It is few, because a wide prior often overflows.
FEWEST_FINITE_DRAWS = 4
# A vectorised draw runs only a few times, so rewriting it would take longer than it saves.
UNREWRITTEN = Mode(VMLinker(use_cloop=False, c_thunks=False), "merge")


class Prior:
    """Draws some of a layout's variables, given the values of all the others.

    The draws only start the warm-up, so they need not be exact.

    Parameters
    ----------
    model : pymc.Model
    layout, others : Layout
        The sampler's variables, and the model's other ones.
    drawn : sequence of value variables
        Those of ``layout`` to draw.
    """

    def __init__(self, model: Any, layout: Layout, others: Layout, drawn: Sequence[Any]) -> None:
        self.drawn = list(drawn)
        self.mask = layout.spread([variable in drawn for variable in layout.variables]).astype(bool)
        self._integer = layout.integer & self.mask
        self._inputs = pt.dvector(shape=(layout.size,)), pt.dvector(shape=(others.size,))
        self._output: Any = None
        self._function: Any = None
        # Decided once, so that a copy in another process makes the same draws.
        self._vectorised: bool | None = None
        if drawn:
            own, fixed = self._inputs
            values = layout.unflatten_graph(own) | others.unflatten_graph(fixed)
            self._output = _draw_graph(model, self.drawn, values)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_function": None}

    def draw(self, rng: np.random.Generator, points: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The ``(n, d)`` points with the drawn coordinates replaced. NaN where a draw fails."""
        if not self.drawn:
            return points
        points = points.copy()
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if self._function is None:
                self._function = self._compile(points, fixed)
            points[:, self.mask] = self._function(rng, points, fixed)
        points[:, self._integer] += rng.uniform(-0.5, 0.5, (len(points), self._integer.sum()))
        return points

    def _compile(self, points: np.ndarray, fixed: np.ndarray) -> Callable[..., np.ndarray]:
        width = int(self.mask.sum())
        if self._vectorised:
            return self._compile_vectorised(width)
        if self._vectorised is None:
            self._vectorised = False
            with suppress(Exception):  # PyTensor has many ways to say that it cannot vectorise
                function = self._compile_vectorised(width)
                rows = np.repeat(points[:1], VECTORISED_TRIAL_ROWS, axis=0)
                trial = function(np.random.default_rng(0), rows, fixed)
                if np.isfinite(trial).any():
                    self._vectorised = True
                    return function
        batch = pt.dmatrix()
        output = clone_replace(
            self._output, {self._inputs[0]: pt.specify_shape(batch[0], len(self.mask))}
        )
        return _in_chunks([batch, self._inputs[1]], output[None], width, vectorised=False)

    def _compile_vectorised(self, width: int) -> Callable[..., np.ndarray]:
        batch, output = _vectorise(self._inputs[0], self._output)
        return _in_chunks([batch, self._inputs[1]], output, width, vectorised=True)


def find_prior(
    model: Any, layout: Layout, others: Layout, start: np.ndarray, fixed: np.ndarray
) -> Prior:
    """The prior of as many of the layout's variables as turn out to give usable draws."""

    def attempt(variables: list[Any]) -> Prior | None:
        # An undrawn integer takes arbitrary values at first, so it is unsafe as a parent or index.
        loose = {
            model.values_to_rvs[v] for v in layout.variables if is_integer(v) and v not in variables
        }
        if not loose.isdisjoint(ancestors([model.values_to_rvs[v] for v in variables])):
            return None
        try:
            prior = Prior(model, layout, others, variables)
            trial = prior.draw(np.random.default_rng(0), np.tile(start, (TRIAL_DRAWS, 1)), fixed)
        except Exception:  # a distribution without a random method, among others
            return None
        return prior if np.isfinite(trial).all(axis=1).sum() >= FEWEST_FINITE_DRAWS else None

    hopeful = [
        variable for variable in layout.variables if not is_flat(model.values_to_rvs[variable])
    ]
    if prior := attempt(hopeful):
        return prior
    prior = Prior(model, layout, others, [])
    for variable in hopeful:  # parents come before their children
        prior = attempt([*prior.drawn, variable]) or prior
    return prior


def _draw_graph(model: Any, drawn: list[Any], values: dict[Any, Any]) -> Any:
    """One flat vector of transformed draws, with generators of its own."""
    rvs = [model.values_to_rvs[variable] for variable in drawn]
    outputs = []
    for rv in rvs:
        value, transform = rv, model.rvs_to_transforms[rv]
        for ordering in orderings(transform):
            value = pt.sort(value, axis=-1)[..., :: 1 if ordering.ascending else -1]
        value = value if transform is None else transform.forward(value, *rv.owner.inputs)
        outputs.append(as_tensor(value).astype("float64").ravel())
    given = {rv: value for rv, value in model.rvs_to_values.items() if rv not in rvs}
    [output] = replace_rvs_by_values(
        [pt.concatenate(outputs)], rvs_to_values=given, rvs_to_transforms=model.rvs_to_transforms
    )
    fresh = {old: pytensor.shared(np.random.default_rng(0)) for old in find_rng_nodes([output])}
    output = clone_replace(output, values | fresh, rebuild_strict=False)
    if any(hasattr(variable.type, "dims") for variable in ancestors([output])):
        output = rewrite_graph(output, include=lowering_tags())
    return output


def _is_random(variable: Any) -> bool:
    return bool(variable.owner) and any(
        isinstance(i.type, RandomType) for i in variable.owner.inputs
    )


def _vectorise(point: Any, output: Any) -> tuple[Any, Any]:
    """A matrix input, and the graph that makes one draw for each of its rows."""
    batch = pt.dmatrix(shape=(None, *point.type.shape))
    replacements = {point: batch}
    for variable in ancestors([output]):
        if _is_random(variable) and not isinstance(variable.type, RandomType):
            parents = list(ancestors(variable.owner.inputs))
            if point not in parents and not any(map(_is_random, parents)):
                replacements[variable] = change_dist_size(variable, batch.shape[0], expand=True)
    output = vectorize_graph(output, replacements)
    if any(_is_random(v) and isinstance(v.owner.op, Blockwise) for v in ancestors([output])):
        raise NotImplementedError("a random operation has no vectorised form")
    return batch, output


def _most_rows(output: Any) -> int:
    roots = [v for v in ancestors([output]) if v.owner is None]
    arrays = [
        v.get_value(borrow=True) if hasattr(v, "get_value") else getattr(v, "data", 0)
        for v in roots
    ]
    return max(1, MOST_ELEMENTS // max(getattr(array, "size", 1) + 1 for array in arrays))


def _in_chunks(
    inputs: list[Any], output: Any, width: int, vectorised: bool
) -> Callable[..., np.ndarray]:
    """Compile a graph from a matrix to a matrix, to be run on one row at a time if need be."""
    generators = find_rng_nodes([output])
    mode = UNREWRITTEN if vectorised else "FAST_COMPILE"
    # A distribution with an inner graph would otherwise wait seconds for the C compiler.
    with pytensor.config.change_flags(cxx=""):
        function = compile_graph(inputs, output, mode=mode, on_unused_input="ignore")

    def draw(rng: np.random.Generator, points: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        for generator in generators:
            generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
        values = np.full((len(points), width), np.nan)
        rows = _most_rows(output) if vectorised else 1  # pm.set_data can change it

        def fill(start: int, stop: int) -> None:
            try:
                values[start:stop] = function(points[start:stop], fixed)
            except Exception:  # bisect to isolate the bad rows; the density reports real faults
                if stop - start > 1:
                    fill(start, (start + stop) // 2)
                    fill((start + stop) // 2, stop)

        # Inner graphs are compiled on first use, in the default mode.
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            for start in range(0, len(points), rows):
                fill(start, min(start + rows, len(points)))
        return values

    return draw
