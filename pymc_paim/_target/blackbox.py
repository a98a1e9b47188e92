"""A Python function as an operation in a model."""

import inspect
import pickle
import reprlib
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from numbers import Integral
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.sparse.type import SparseTensorType

from pymc_paim._target.batch import OnError
from pymc_paim._target.errors import ResultError
from pymc_paim._target.layout import as_tensor
from pymc_paim._target.meaning import (
    BARE,
    MeaningError,
    are_misaligned,
    describe,
    is_positional,
    numbers_of,
    with_attributes,
)
from pymc_paim._warning import PAIMWarning

DOUBLE = np.dtype("float64")
BIND = "Bind anything else to the function first, as with functools.partial."


def blackbox(
    function: Callable[..., Any], shape: int | Sequence[int] = (), vectorized: bool = False
) -> Callable[..., Any]:
    """Put a Python function into a model. It needs no gradient.

    Parameters
    ----------
    function : callable
        Takes a NumPy array for each argument, which it may overwrite, and returns real numbers.
        Where it has no answer it should return NaN or raise. Masked arrays and other subclasses
        reach it as they are, and a masked result counts as NaN. Units are refused unless they
        cancel, and the labels of pandas and xarray are dropped with a warning.
    shape : int or tuple of int
        The shape of its result at one point. By default a single number.
    vectorized : bool
        Whether it takes many points at once. Every argument, constants and data too, then has a
        leading axis over the points, and so has the result. Rows must not affect each other. PAIM
        passes whole batches, and the rest of PyMC batches of one.

    Returns
    -------
    callable
        Takes the model's variables, numbers or arrays, by position, and returns a ``float64``
        tensor of the given shape. It can be pickled even if the function is a lambda or a closure.

    Examples
    --------
    >>> times = np.linspace(0, 2, 20)
    >>> solve = pymc_paim.blackbox(lambda rate, start: start * np.exp(-rate * times), shape=20)
    >>> with pm.Model():
    ...     level = solve(pm.LogNormal("rate"), pm.Normal("start"))
    """
    if not callable(function):
        raise TypeError(f"blackbox takes a function, not {reprlib.repr(function)}.")
    lengths = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(n, Integral) and not isinstance(n, bool) for n in lengths):
        raise TypeError(f"shape must be a whole number or a tuple of them, not {shape!r}.")
    if any(n < 0 for n in lengths):  # type: ignore[operator]
        raise ValueError(f"shape must have no negative length, but is {shape!r}.")
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"vectorized must be True or False, not {vectorized!r}.")
    return Blackbox(function, tuple(map(int, lengths)), bool(vectorized))  # type: ignore[arg-type]


class Blackbox(Op):
    """The operation that `blackbox` returns. PyTensor calls `perform`, and PAIM `run`.

    A graph holds only plain arrays. Arguments that are subclasses, such as masked arrays, are kept
    by position in ``originals``, and the function gets copies of those.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int, ...],
        vectorized: bool,
        originals: dict[int, np.ndarray] | None = None,
    ) -> None:
        self.function, self.shape, self.vectorized = function, shape, vectorized
        self.originals = originals or {}
        self._uses_jax = self._has_warned = False
        _register_with_numba()

    def __str__(self) -> str:
        return f"blackbox({getattr(self.function, '__name__', type(self.function).__name__)})"

    __repr__ = __str__

    def __reduce__(self) -> tuple[Any, ...]:
        # These need cloudpickle, because an array subclass may have been defined in a script.
        originals = cloudpickle.dumps(
            [(*item, _attributes(item[1])) for item in self.originals.items()]
        )
        return _load, (_dump(self.function), self.shape, self.vectorized, originals)

    def __deepcopy__(self, memo: Any) -> "Blackbox":
        return self

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        # PyTensor would swallow keywords such as ``name``, so let `make_node` refuse them.
        with suppress(ValueError):  # a compiled function need not have a signature
            if named and named.keys() & inspect.signature(self.function).parameters.keys():
                self.make_node(*arguments, **named)
        return super().__call__(*arguments, **named)

    def make_node(self, *arguments: Any, **named: Any) -> Apply:
        if named:
            raise TypeError(
                f"{self} takes its arguments by position, but got the keyword "
                f"{', '.join(named)}. {BIND}"
            )
        if self.vectorized and not arguments:
            raise TypeError(f"{self} is vectorized, so it needs at least one argument.")
        labelled: list[Any] = []
        try:
            converted = [_as_input(argument, labelled) for argument in arguments]
        except MeaningError as error:
            raise TypeError(
                f"{self} takes the model's variables, numbers and arrays, not {error}. {BIND}"
            ) from None
        if len(labelled) > 1 and are_misaligned(labelled):
            raise TypeError(
                f"{self} passes arrays without their labels, and its arguments have the same "
                f"labels in different orders. Align them, or pass their .values. {BIND}"
            )
        self._warn_of_labels(labelled, "is given")
        inputs = [variable for variable, _ in converted]
        originals = {place: kept for place, (_, kept) in enumerate(converted) if kept is not None}
        if self.vectorized and any(isinstance(kept, np.matrix) for kept in originals.values()):
            raise TypeError(f"{self} is vectorized, and a matrix can have no third axis. {BIND}")
        op = Blackbox(self.function, self.shape, self.vectorized, originals) if originals else self
        return Apply(op, inputs, [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        lead = (1,) * self.vectorized
        result = self._call(*(np.array(x).reshape(lead + np.shape(x)) for x in inputs))
        output_storage[0][0] = self._checked(result, lead).reshape(self.shape)

    def run(self, columns: list[np.ndarray], results: np.ndarray, on_error: OnError) -> None:
        """Fill the ``(n, *shape)`` results, from an ``(n, ...)`` array for each argument."""
        if self.vectorized:
            self._run_together(columns, results, range(len(results)), on_error)
            return
        function, shape = self._call if self.originals else self.function, self.shape
        for row, arguments in enumerate(zip(*map(_rows, columns), strict=True)):
            try:
                result = function(*arguments)
                if type(result) is np.ndarray:
                    plain = result.shape == shape and result.dtype is DOUBLE
                else:
                    plain = not shape and type(result) in (float, np.float64)
                results[row] = result if plain else self._checked(result, ())
            except Exception as error:
                on_error(row, error)

    def _call(self, *arguments: np.ndarray) -> Any:
        given = list(arguments)
        for place, original in self.originals.items():
            rows = np.zeros(len(given[place]), int) if self.vectorized else None
            copy = original.copy() if rows is None else original[None][rows]
            given[place] = with_attributes(copy, _attributes(original))
        return self.function(*given)

    def _run_together(
        self, columns: list[np.ndarray], results: np.ndarray, rows: range, on_error: OnError
    ) -> bool:
        """Fill these rows, and return whether all succeeded. Bisection finds those that raise."""
        error = self._attempt(columns, results, rows)
        if error is None:
            return True
        if len(rows) == 1 or isinstance(error, ResultError):
            on_error(rows[0], error)
            return False
        halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        fine = [self._run_together(columns, results, half, on_error) for half in halves]
        # Blame vectorisation only if a pair fails twice while each of its points works alone. A
        # larger batch may only have been too large, and a single failure may have been chance.
        suspect = all(fine) and len(rows) == 2 and not isinstance(error, MemoryError)
        if suspect and self._attempt(columns, results, rows) is not None:
            misuse = ResultError(
                f"{self} works on one point but not on several, so it cannot have "
                f"vectorized=True. {type(error).__name__}: {error}"
            )
            misuse.__cause__ = error
            on_error(rows[0], misuse)
        return all(fine)

    def _attempt(
        self, columns: list[np.ndarray], results: np.ndarray, rows: range
    ) -> Exception | None:
        # JAX compiles anew for each batch size, so batches are padded to a power of two.
        size = 1 << (len(rows) - 1).bit_length() if self._uses_jax else len(rows)
        taken = np.minimum(rows.start + np.arange(size), rows[-1])
        try:
            result = self._call(*(np.ascontiguousarray(column[taken]) for column in columns))
            results[rows.start : rows.stop] = self._checked(result, (size,))[: len(rows)]
        except Exception as error:
            return error
        self._uses_jax = type(result).__module__.startswith("jax")
        return None

    def _checked(self, result: Any, lead: tuple[int, ...]) -> np.ndarray:
        """A copy of the result as doubles. ``lead`` is the shape of the batch, if there is one."""
        labelled: list[Any] = []
        try:
            array = numbers_of(result, labelled)
            if array.dtype.kind == "c":
                raise MeaningError(f"complex ones: {describe(result)}")
            if len(labelled) > 1 and are_misaligned(labelled):
                raise MeaningError("parts that have the same labels in different orders")
        except MeaningError as error:
            raise ResultError(
                f"{self} must return real numbers, in one array, but returned {error}."
            ) from None
        if not self._has_warned:
            lost = [value for value in labelled if not is_positional(value)]
            self._has_warned = self._warn_of_labels(lost, "returns")
        if array.shape != lead + self.shape:
            batch = f" and vectorized=True, so a batch of {lead[0]} needs" if lead else ""
            raise ResultError(
                f"{self} returned shape {array.shape}, but was declared with shape={self.shape}"
                f"{batch and f'{batch} {lead + self.shape}'}. Where it has no answer it should "
                "raise, or return NaN in that shape."
            )
        return np.ma.filled(array.astype(DOUBLE, order="C"), np.nan)

    def _warn_of_labels(self, labelled: list[Any], verb: str) -> bool:
        """Warn that the labels of these values are dropped. Returns whether there were any."""
        kinds = sorted({type(value).__name__ for value in labelled})
        if kinds:
            warnings.warn(
                f"{self} {verb} a {' and a '.join(kinds)}, of which it keeps only the numbers, in "
                "their present order: no index or other labels, no units or other attributes, and "
                "none of its own arithmetic, such as skipping NaN. If that is right, convert it "
                "with np.asarray. Otherwise work with it inside the function, to which "
                "functools.partial can bind data.",
                PAIMWarning,
                stacklevel=5,
            )
        return bool(kinds)


def _as_input(argument: Any, labelled: list[Any]) -> tuple[Any, np.ndarray | None]:
    """An argument as a tensor, and the array to pass instead if the tensor loses information."""
    try:
        if isinstance(argument, Variable):
            if isinstance(argument.type, SparseTensorType):
                raise MeaningError("a sparse variable")
            return as_tensor(argument), None
        if _has_variable(argument):
            parts, kept = zip(*(_as_input(part, labelled) for part in argument), strict=True)
            if lost := [type(part).__name__ for part in kept if part is not None]:
                raise MeaningError(f"a list that joins variables and a {lost[0]}")
            return pt.stack(parts), None
        array = numbers_of(argument, labelled)
        # Left to itself, PyTensor would make 0.5 a float32 and 100 an int8.
        constant = pt.constant(np.asarray(array), dtype=array.dtype)
    except (TypeError, ValueError, NotImplementedError):
        raise MeaningError(describe(argument)) from None
    if isinstance(argument, np.ndarray) and type(argument) not in BARE:
        labelled[:] = [value for value in labelled if value is not argument]
        return constant, with_attributes(argument.copy(), _attributes(argument))
    if lost := _subclasses_in(argument):
        raise MeaningError(f"a list that holds a {lost[0]}")
    return constant, array if np.ma.isMaskedArray(array) else None


def _attributes(array: np.ndarray) -> dict[str, Any]:
    return getattr(array, "__dict__", {})


def _subclasses_in(items: Any) -> list[str]:
    """The kinds of array in nested lists that stacking would reduce to plain ones."""
    if isinstance(items, list | tuple):
        return [name for item in items for name in _subclasses_in(item)]
    is_special = isinstance(items, np.ndarray) and not np.ma.isMaskedArray(items)
    return [type(items).__name__] if is_special and type(items) not in BARE else []


def _has_variable(items: Any) -> bool:
    if isinstance(items, list | tuple):
        return any(map(_has_variable, items))
    return isinstance(items, Variable)


def _rows(column: np.ndarray) -> Iterable[np.ndarray]:
    """A fresh array for each row. Copies are made lazily, because data are only broadcast."""
    if column.ndim == 1:
        return map(np.asarray, column)
    return map(np.ndarray.copy, column)


def _dump(function: Callable[..., Any]) -> list[bytes]:
    """Pickles to try in turn. The second serves a worker that lacks the user's own module."""
    pickles = [cloudpickle.dumps(function)]
    name = getattr(getattr(function, "func", function), "__module__", "")
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    installed = "-packages" in path or path.startswith(sysconfig.get_path("stdlib"))
    if path and not installed and name not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(sys.modules[name])
        try:
            with suppress(Exception):  # it uses an open file or a loaded library, say
                pickles.append(cloudpickle.dumps(function))
        finally:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return list(dict.fromkeys(pickles))


def _load(
    pickles: list[bytes], shape: tuple[int, ...], vectorized: bool, originals: bytes = b""
) -> Blackbox:
    try:
        function = pickle.loads(pickles[0])
    except (ImportError, AttributeError):
        function = pickle.loads(pickles[-1])
    kept = {}
    for place, array, attributes in pickle.loads(originals) if originals else []:
        _attributes(array).update(attributes)  # NumPy's pickle holds none
        kept[place] = array
    return Blackbox(function, shape, vectorized, kept)


@cache
def _register_with_numba() -> None:
    """Spare users of other samplers the warning that a Python function runs in Python."""
    with suppress(ImportError):
        from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

        @numba_funcify.register(Blackbox)
        def convert(op: Blackbox, node: Apply, **options: Any) -> Any:
            with warnings.catch_warnings(action="ignore"):
                return generate_fallback_impl(op, node, **options)
