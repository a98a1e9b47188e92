"""A PyMC model, as the engine sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_paim._engine.space import Space
from pymc_paim._engine.tasks import Evaluated, wants_gradient
from pymc_paim._target.batch import BatchFunction
from pymc_paim._target.calls import find_calls, first_equal, reached
from pymc_paim._target.density import Density
from pymc_paim._target.errors import PointError, can_travel, error_for_user
from pymc_paim._target.floors import LevelTerms
from pymc_paim._target.gradient import NoGradient, gradient_graphs
from pymc_paim._target.kinds import is_boxed, is_circular, transform_name
from pymc_paim._target.layout import Layout, as_tensor, is_integer
from pymc_paim._target.normalisation import is_normalised
from pymc_paim._target.outputs import Outputs
from pymc_paim._target.packing import Packing, can_pack
from pymc_paim._target.parents import find_parents
from pymc_paim._target.prior import find_prior
from pymc_paim._target.rounding import guard_rounding
from pymc_paim._target.staged import batch_function

# A result keeps the prior's quantiles at these levels, for the notes of `diagnose`.
PRIOR_LEVELS = np.linspace(0, 1, 21)
# They come from this many draws, which puts about 50 between each two levels.
PRIOR_DRAWS = 1000
# Integer variables are kept within this size, so that a double holds each value plus a half.
LARGEST_INTEGER = 2**51
# A message abbreviates an array with more values than this, to stay readable.
MOST_SHOWN_VALUES = 30

Point = Mapping[str, np.ndarray]


class Target:
    """The density of some of a model's variables, in the transformed space, given the others.

    Parameters
    ----------
    model : pymc.Model
    variables : sequence of value variables
    point : mapping from the names of all value variables to arrays
        Gives the shapes, and the centre of the one period that each circular variable is kept in.
    compile_kwargs : mapping
    reject_errors : bool
    gradients : bool or None
        Whether the gradient is required, forbidden, or built if the engine asks for it.

    Attributes
    ----------
    layout, others : Layout
    factors : list
        The variables and potentials that the density was built from.
    terms : list of symbolic scalars
        What each of them adds to the log density.
    density : Density
    outputs : Outputs
        Empty unless `keep_outputs` has found something to keep.
    is_normalised : bool
    fixed : ndarray
        The present flat values of the other variables.
    why_no_gradient : str or None
        The reason, once it is known that the gradient cannot be used.
    """

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        point: Point,
        compile_kwargs: Mapping[str, Any],
        reject_errors: bool,
        gradients: bool | None = None,
    ) -> None:
        self.model, self._compile_kwargs = model, compile_kwargs
        self.factors = factors_of(model)
        self.layout = Layout(variables, point)
        self.others = Layout([v for v in model.value_vars if v not in variables], point)
        self.fixed = self.others.flatten(point)
        self._start = start = self.layout.flatten(point)
        self.prior = find_prior(model, self.layout, self.others, start, self.fixed)

        rvs = [model.values_to_rvs[variable] for variable in variables]
        self.is_normalised = is_normalised(model)
        self._parents = find_parents(model, self.layout)
        names = [transform_name(model, rv) for rv in rvs]
        others = [factor for factor in self.factors if factor not in rvs]
        self._has_likelihood = not set(rvs).isdisjoint(ancestors(others))
        self._boxed = self.layout.spread([is_boxed(model, rv) for rv in rvs]).astype(bool)
        circular = [is_circular(model.rvs_to_transforms[rv]) for rv in rvs]
        self._circular = self.layout.spread(circular).astype(bool)
        logs = [name in ("log", "logodds", "interval") for name in names]
        self._logarithmic = self.layout.spread(logs).astype(bool)
        lower, upper = (
            self.layout.spread(ends) for ends in zip(*map(_range, variables), strict=True)
        )
        # PyMC's circular transform repeats for ever, so only one period of it is kept.
        lower = np.where(self._circular, start - np.pi, lower)
        upper = np.where(self._circular, start + np.pi, upper)
        unitless = self._logarithmic | self.layout.spread([name == "simplex" for name in names])
        sums = [as_tensor(term).sum() for term in model.logp(self.factors, sum=False)]
        self.terms = guard_rounding(sums, model.value_vars)
        priors, self._likelihood = self._split_density(rvs)
        likelihood, self.outputs = self.function(Packing([self._likelihood])), Outputs()
        self.density = Density(priors, likelihood, lower, upper, unitless, reject_errors)
        self._simplices = [index for index, name in enumerate(names) if name == "simplex"]
        self.why_no_gradient = "gradients=False forbids it" if gradients is False else None
        self._insists_on_gradient = bool(gradients)
        if gradients and not self.find_gradient():
            raise ValueError(
                f"gradients=True, but the model has no gradient: {self.why_no_gradient}. Leave "
                "the argument out, and PAIM does without."
            )

    @property
    def is_whole(self) -> bool:
        """Whether no variable is left to other steps."""
        return not self.others.variables

    def prior_quantiles(self) -> np.ndarray:
        """The quantiles at `PRIOR_LEVELS`, ``(d, 21)``. NaN where the prior cannot be drawn."""
        # They describe the model and not a run, so the seed is fixed.
        starts = np.tile(self._start, (PRIOR_DRAWS, 1))
        points = self._draw_prior(np.random.default_rng(0), starts, self.fixed)
        points = points[np.isfinite(points).all(axis=1)]
        quantiles = np.full((self.layout.size, len(PRIOR_LEVELS)), np.nan, np.float32)
        # A variable with an undrawn parent was drawn given one value of it, not from its marginal.
        known = self.prior.mask & ~self._parents[:, ~self.prior.mask].any(axis=1)
        if len(points):
            with np.errstate(over="ignore"):
                quantiles[known] = np.quantile(points[:, known], PRIOR_LEVELS, axis=0).T
        return quantiles

    def function(self, packing: Packing, given: Packing | None = None) -> BatchFunction:
        """Turn packed graphs of the model's value variables into a function of flat points.

        With ``given``, each input row is a point followed by the values of those tensors, which are
        then read and not computed.
        """
        size, output = self.layout.size, packing.pack_graph()
        own = pt.dvector(shape=(None if given else size,))
        fixed = pt.dvector(shape=(self.others.size,))
        point = pt.specify_shape(own[:size], size) if given else own
        values = self.layout.unflatten_graph(point) | self.others.unflatten_graph(fixed)
        values |= given.unpack_graph(own[size:]) if given else {}
        output = clone_replace(output, values, rebuild_strict=False)
        return batch_function(
            (own, fixed), output, packing.width, self._compile_kwargs, self.model.check_bounds
        )

    def find_gradient(self) -> bool:
        """Build and compile the gradient if that has not been tried. Returns whether it exists."""
        if self.density.gradient is None and self.why_no_gradient is None:
            rvs = {self.model.values_to_rvs[variable] for variable in self.layout.variables}
            pairs = zip(self.factors, self.terms, strict=True)
            prior = sum(term for factor, term in pairs if factor in rvs)
            try:
                graphs = gradient_graphs(prior, self._likelihood, self.layout)
                gradient = self.function(Packing(graphs))
                gradient.compile()
                self.density = replace(self.density, gradient=gradient)
            except NoGradient as error:
                self.why_no_gradient = str(error)
            except Exception as error:  # the run does not need the gradient, so it goes on
                self.why_no_gradient = f"it could not be compiled ({type(error).__name__}: {error})"
        return self.density.gradient is not None

    def prepare_for(self, request: np.ndarray) -> None:
        """Find the gradient if a request wants it: a resumed run may not have looked for it."""
        if wants_gradient(request) and not self.find_gradient():
            raise ValueError(
                f"The run that is being resumed used the gradient, but {self.why_no_gradient}."
            )

    def keep_outputs(self, graphs: Sequence[Any]) -> Packing | None:
        """Make the likelihood cache in `outputs` the results of user Ops that these graphs need.

        Returns the layout of the cached rows in terms of the graphs' own variables, or None if the
        graphs share no call with the likelihood.
        """
        inputs = set(self.model.value_vars)
        wanted = find_calls(graphs, inputs, lazy=True)
        made = find_calls([self._likelihood], inputs) if wanted else []
        first = first_equal([*made, *wanted] if made else [])
        sources = {
            output: source
            for node in wanted
            if first.get(node) in made
            for output, source in zip(node.outputs, first[node].outputs, strict=True)
            if can_pack(output)
        }
        if not (needed := reached(graphs, sources)):
            return None
        kept = [output.type.filter_variable(sources[output]) for output in needed]
        likelihood = self.function(Packing([self._likelihood, *kept]))
        self.density = replace(self.density, likelihood=likelihood)
        self.outputs = Outputs(likelihood.width)
        return Packing([pt.dscalar(), *needed])

    def space(self, points: Sequence[Point]) -> Space:
        """What the engine needs to know, given initial points of the model."""
        starts = self.wrap(np.array([self.layout.flatten(point) for point in points]))
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        noisy = bool(self.density.likelihood.generators)
        draw = partial(self._draw_prior, fixed=self.fixed)
        return Space(
            self.layout.names,
            starts,
            draw,
            ~self.prior.mask,
            self.layout.integer,
            noisy,
            self._boxed,
            self._logarithmic,
            self._parents,
            self.layout.indices,
            has_likelihood=self._has_likelihood,
            has_level_term=LevelTerms(self._undrawn_terms(), self.layout.variables, self.values_at),
            simplices=self._simplices,
            find_gradient=self.find_gradient,
            insists_on_local_moves=self._insists_on_gradient,
            conditional=not self.is_whole,
        )

    def locate(self, point: Point, held: np.ndarray) -> np.ndarray:
        """The flat ``(d,)`` form of a point. What rounding removed is restored from ``held``.

        ``held`` is the chain's own flat point, whose integer coordinates have fractional parts.
        """
        given = self.layout.flatten(point)
        if np.array_equal(given, self.layout.flatten(self.layout.unflatten(held))):
            return held
        # An integer's place within its unit interval is independent of all else, so it can stay.
        return self.wrap((given + self.layout.integer * (held - np.floor(held + 0.5)))[None])[0]

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Bring the circular coordinates of ``(n, d)`` points into the one period that is kept."""
        if self._circular.any():
            lower, points = self.density.lower[self._circular], points.copy()
            points[:, self._circular] = lower + (points[:, self._circular] - lower) % (2 * np.pi)
        return points

    def evaluate(self, points: np.ndarray) -> Evaluated:
        """Evaluate ``(n, d)`` points in this process."""
        try:
            solved = self.density(points, self.fixed)
            self.outputs.add(solved.points, solved.outputs)
            return solved.plain()
        except PointError as caught:
            error = caught
        # Raise outside the handler, because with tblib an exception is pickled with its context.
        cause = error.cause if can_travel(error.cause) else None
        raise error_for_user(error.cause, self.describe(error.point)) from cause

    def describe(self, point: np.ndarray) -> str:
        """A flat point as the values of the model's free variables, by name."""
        rvs = self.model.free_RVs
        values = self.values_at(point, self.model.replace_rvs_by_values(rvs))
        shown = [np.array2string(v, separator=", ", threshold=MOST_SHOWN_VALUES) for v in values]
        return ", ".join(f"{rv.name}={text}" for rv, text in zip(rvs, shown, strict=True))

    def values_at(self, point: np.ndarray, graphs: Sequence[Any]) -> list[np.ndarray]:
        """Graphs of the model's value variables at one flat point, without a compiler."""
        function = self.model.compile_fn(
            [as_tensor(graph) for graph in graphs],
            inputs=self.model.value_vars,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
        with np.errstate(all="ignore"):
            return function(self.layout.unflatten(point) | self.others.unflatten(self.fixed))

    def _undrawn_terms(self) -> list[Any]:
        """The terms that the engine counts as likelihood."""
        drawn = {self.model.values_to_rvs[variable] for variable in self.prior.drawn}
        return [term for f, term in zip(self.factors, self.terms, strict=True) if f not in drawn]

    def _draw_prior(
        self, rng: np.random.Generator, points: np.ndarray, fixed: np.ndarray
    ) -> np.ndarray:
        return self.wrap(self.prior.draw(rng, points, fixed))

    def _split_density(self, rvs: list[Any]) -> tuple[list[BatchFunction], Any]:
        """The stages of the prior, and the likelihood's graph.

        A term that depends on an integer variable comes in a later stage than that variable's own
        term, so that a value out of range never reaches an indexing operation.
        """
        model, factors = self.model, self.factors
        terms = dict(zip(factors, self.terms, strict=True))
        stages: dict[Any, int] = {}
        for rv in rvs:  # parents come before their children
            guards = [v for v in ancestors(rv.owner.inputs) if v in stages and is_integer(v)]
            stages[rv] = max((stages[guard] + 1 for guard in guards), default=0)
        drawn = {model.values_to_rvs[variable] for variable in self.prior.drawn}

        def total(chosen: list[Any]) -> Any:
            return sum((terms[factor] for factor in chosen), pt.constant(0.0, dtype="float64"))

        priors = []
        for stage in sorted(set(stages.values())):
            here = [rv for rv in rvs if stages[rv] == stage]
            parts = [total([rv for rv in here if (rv in drawn) == kind]) for kind in (True, False)]
            priors.append(self.function(Packing(parts)))
        return priors, total([factor for factor in factors if factor not in stages])


def factors_of(model: Any) -> list[Any]:
    """The variables and potentials that each add a term to a model's log density."""
    # PyMC 5's sample_posterior_predictive lists the observed variables a second time.
    return list(dict.fromkeys([*model.free_RVs, *model.observed_RVs, *model.potentials]))


def _range(variable: Any) -> tuple[float, float]:
    """The doubles that convert to a variable's type without overflow."""
    if variable.dtype == "bool":
        return -0.5, 1.5
    if is_integer(variable):
        limits = np.iinfo(variable.dtype)
        return max(limits.min, -LARGEST_INTEGER) - 0.5, min(limits.max, LARGEST_INTEGER) + 0.5
    largest = float(np.finfo(variable.dtype).max)
    return -largest, largest
