"""Turn flat points into the variables that a user wants stored."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.sparse.type import SparseTensorType

from pymc_paim._storage.digests import graph_digest
from pymc_paim._target.batch import widen
from pymc_paim._target.calls import find_calls
from pymc_paim._target.errors import PointError, own_text
from pymc_paim._target.layout import as_tensor
from pymc_paim._target.packing import Packing, as_doubles, from_doubles
from pymc_paim._target.target import Target
from pymc_paim._workers import interrupts

# Draws are computed about this many numbers at a time, to keep the work arrays small.
CHUNK_NUMBERS = 250_000


class Posterior:
    """Computes the variables that a result stores, once for each draw.

    A *solver* is a user's own Op, such as a `blackbox`. This class makes the target keep the solver
    outputs that the variables need. That changes the density, so the instance must be made before
    the density is compiled or sent to workers.

    Parameters
    ----------
    target : Target
    names : sequence of str or None
        By default the free variables and the deterministics.

    Attributes
    ----------
    messages : list of str
        One for each variable that was left out because it could not be computed.
    """

    def __init__(self, target: Target, names: Sequence[str] | None) -> None:
        model = target.model
        known = [variable.name for variable in [*model.free_RVs, *model.deterministics]]
        if isinstance(names, str) or (names is not None and not len(names)):
            raise TypeError(f"var_names must be a list of one or more names, not {names!r}.")
        if unknown := [name for name in names or [] if name not in known]:
            raise ValueError(f"var_names has {unknown}, but the model has only {known}.")
        self._target = target
        self.messages: list[str] = []
        names = [name for name in known if names is None or name in names]
        graphs = model.replace_rvs_by_values([model.named_vars[name] for name in names])
        self._names = names
        # A variable without a transform is part of the point already.
        self._graphs: dict[str, Any] = {}
        for name, graph in list(zip(names, graphs, strict=True)):
            if isinstance(graph.type, SparseTensorType) or not hasattr(graph.type, "dtype"):
                self.messages.append(f"{name} is left out of the result: it is no dense array.")
                self._names.remove(name)
            elif not (graph in model.value_vars and graph.name == name):
                self._graphs[name] = as_tensor(graph)
        self._given = target.keep_outputs(list(self._graphs.values()))
        self._function: Any = None
        self._shapes: dict[str, tuple[int, ...]] = {}
        # By the index of their first draw, values of shape (chains, draws, ...).
        self._blocks: dict[int, dict[str, np.ndarray]] = {}
        self.key = self._key()

    @property
    def reuses_outputs(self) -> bool:
        """Whether any variable needs a solver's outputs. If none does, `add` does nothing."""
        return self._given is not None

    def __call__(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """From ``(chains, draws, d)`` points to arrays of shape ``(chains, draws, ...)``.

        Every call must pass a prefix of the same chains, because earlier results are reused.
        """
        length, done, parts = points.shape[1], 0, []
        while self._graphs and done < length:
            stop = min([length, *(start for start in self._blocks if start > done)])
            parts.append(self._blocks.pop(done, {}) or self._compute(points[:, done:stop]))
            done += next((values.shape[1] for values in parts[-1].values()), 0)
        self._blocks[0] = {name: _join([part[name] for part in parts]) for name in self._graphs}
        if not (names := self._names):  # all have been left out
            return self.free(points)
        values = self._target.layout.unflatten(points, set(names) - set(self._graphs))
        values |= {name: column[:, :length] for name, column in self._blocks[0].items()}
        return {name: values[name] for name in names}

    def free(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Compute only the free variables, whichever variables were asked for."""
        return Posterior(self._target, [rv.name for rv in self._target.model.free_RVs])(points)

    def add(self, start: int, points: np.ndarray) -> dict[str, np.ndarray]:
        """Compute the variables for ``(chains, n, d)`` new draws, while solver outputs are cached.

        ``start`` is the index of the first draw. Returns the values to save for `restore`, if any.
        """
        if not self.reuses_outputs:
            return {}
        try:
            self._blocks[start] = self._compute(points)
        except (Exception, SystemExit):  # it will fail again after the run, and be reported then
            return {}
        # A chain may stay at its last point for many blocks, so renew that point's cache entry.
        table, missing = self._target.outputs.recall(points[:, -1])
        self._target.outputs.add(*(np.delete(x, missing, axis=0) for x in (points[:, -1], table)))
        return self._blocks[start] if self.key else {}

    def restore(self, key: str, start: int, values: dict[str, np.ndarray]) -> None:
        """Reuse values that `add` returned in an earlier run, unless the variables have changed."""
        if key and key == self.key and values.keys() == self._graphs.keys():
            self._blocks[start] = values
            self._shapes = {name: array.shape[2:] for name, array in values.items()}

    def _key(self) -> str:
        """A digest of the variables' graphs, by which `restore` recognises them.

        It is empty if they call user code that the likelihood does not, because a resumed run could
        not detect a change in that code.
        """
        if self._given is None:
            return ""
        graphs, given = list(self._graphs.values()), set(self._given.variables)
        calls = find_calls(graphs, {*given, *self._target.model.value_vars}, lazy=True)
        return "" if calls else graph_digest(graphs, self._target.model.value_vars)

    def _compute(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Compute the variables. One that fails is left out, so that the run is not lost."""
        flat = points.reshape(-1, points.shape[-1])
        # A deterministic can be as slow as the likelihood, so a repeated point is skipped.
        new = np.append(True, (flat[1:] != flat[:-1]).any(axis=1))
        distinct, done = flat[new], 0
        values: dict[str, np.ndarray] = {}
        while self._graphs and done < len(distinct):
            # The first chunk is a single point, which shows how large the variables are.
            width = flat.shape[1] + self._function.width if done and self._function else np.inf
            width = max(width, self._target.density.likelihood.width)
            chunk = slice(done, done + 1 + int(CHUNK_NUMBERS / width))
            try:
                found = self._evaluate(distinct[chunk])
            except Exception as error:
                interrupts.check()
                self._find_failing(distinct[chunk], error)
                continue
            interrupts.check()
            for name, part in found.items():
                if name not in values:
                    shape, dtype = part.shape[1:], self._graphs[name].dtype
                    values[name] = np.empty((len(distinct), *shape), dtype)
                values[name][chunk] = part
            done = chunk.stop
        places = (np.cumsum(new) - 1).reshape(points.shape[:2])
        return {name: values.pop(name)[places] for name in self._graphs}

    def _evaluate(self, points: np.ndarray) -> dict[str, np.ndarray]:
        graphs = {name: as_doubles(graph) for name, graph in self._graphs.items()}
        dtypes = {name: graph.dtype for name, graph in self._graphs.items()}
        packing = Packing(list(graphs.values()))
        if self._function is None:
            self._function = self._target.function(packing, self._given)
        found: dict[str, np.ndarray] = {}
        for indices, arrays in packing.unpack(self._run(self._function, self._rows(points))):
            for name, graph in graphs.items():
                array = from_doubles(arrays[graph], dtypes[name])
                shape = array.shape[1:]
                if shape == self._shapes.setdefault(name, shape):
                    empty = np.empty((len(points), *shape), array.dtype)
                    found.setdefault(name, empty)[indices] = array
                elif name in self._graphs:
                    reason = f"Its shape was {self._shapes[name]}, and became {shape}."
                    self._leave_out(name, points[indices[0]], reason)
        return {name: found[name] for name in self._graphs}

    def _rows(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([points, self._outputs(points)]) if self.reuses_outputs else points

    def _outputs(self, points: np.ndarray) -> np.ndarray:
        """The cached solver outputs. Missing ones, as after a resume, are computed again."""
        table, missing = self._target.outputs.recall(points)
        if len(missing):
            again = self._run(self._target.density.likelihood, points[missing])
            self._target.outputs.add(points[missing], again)
            table = widen(table, again.shape[1])
            table[missing, : again.shape[1]] = again
        return table

    def _run(self, function: Any, rows: np.ndarray) -> np.ndarray:
        def fail(row: int, error: Exception) -> None:
            raise PointError(rows[row, : self._target.layout.size], error)

        return function(rows, self._target.fixed, fail)

    def _find_failing(self, points: np.ndarray, failure: Exception) -> None:
        """Evaluate each variable separately where ``points`` failed, and drop those that raise."""
        target, before = self._target, dict(self._graphs)
        point, cause = points[0], failure
        if isinstance(failure, PointError) and failure.cause is not None:
            point, cause = failure.point, failure.cause

        def in_python(graph: Any) -> None:
            target.values_at(point, [graph])

        def compiled(graph: Any) -> None:
            function = target.function(Packing([as_doubles(graph)]), self._given)
            self._run(function, self._rows(point[None]))

        # Python comes first because compiling is slow, but the fault may lie in the back end.
        for evaluate in in_python, compiled:
            for name, graph in before.items():
                try:
                    evaluate(graph)
                except Exception as error:
                    interrupts.check()
                    self._leave_out(name, point, _reason(error))
            if len(self._graphs) < len(before):
                return
        # The failure cannot be reproduced, so any of the deterministics may have caused it.
        suspects = [d.name for d in target.model.deterministics if d.name in before]
        if not suspects:
            raise cause
        for name in suspects:
            self._leave_out(name, point, f"It or another deterministic raised {_reason(cause)}")

    def _leave_out(self, name: str, point: np.ndarray, reason: str) -> None:
        if self._target.model[name] in self._target.model.free_RVs:
            raise RuntimeError(f"{name} could not be computed from its draws. {reason}")
        self.messages.append(
            f"{name} is left out of the result, because it failed or changed its shape at "
            f"{self._target.describe(point)}. {reason}"
        )
        self._names.remove(name)
        self._function, self.key = None, ""
        del self._graphs[name]


def _reason(error: Exception) -> str:
    error = error.cause or error if isinstance(error, PointError) else error
    return f"{type(error).__name__}: {own_text(error)}"


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.hstack(parts)
