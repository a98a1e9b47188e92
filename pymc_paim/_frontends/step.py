"""The PyMC step method."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, Literal

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator

from pymc_paim._compat import ChainStart, Lengths
from pymc_paim._engine.arguments import optional_number
from pymc_paim._engine.run.budget import FEWEST_WARMUP_CALLS, expected_calls
from pymc_paim._engine.run.settings import Settings
from pymc_paim._engine.warmup.state import Adaptation
from pymc_paim._frontends.pool_group import shrinking_groups
from pymc_paim._frontends.progress import step_columns, step_fields
from pymc_paim._frontends.setup import ModelSetup, check_gradients, initial_point_of, make_generator
from pymc_paim._frontends.statistics import DTYPES, SEARCH_DTYPES
from pymc_paim._frontends.stepper import USUAL_LENGTHS, Stepper
from pymc_paim._frontends.watch import Concern, is_due, new_problems
from pymc_paim._storage.pool_record import COLUMNS, PoolRecord, room
from pymc_paim._storage.schema import from_stored, to_stored
from pymc_paim._storage.step_state import upgrade_progress
from pymc_paim._target.target import Point, factors_of
from pymc_paim._target.variables import choose_variables
from pymc_paim._warning import PAIMWarning
from pymc_paim._workers import interrupts
from pymc_paim._workers.executors import Workers
from pymc_paim._workers.opening import check_executor

SIMULATOR_BESIDE_OTHERS = (
    "A pm.Simulator is sampled exactly only when PAIM takes all the variables: PyMC's other steps "
    "simulate again at the current point, which changes the posterior."
)
# The warm-up takes as long as it needs whatever ``tune`` is, so more tuning would only cost calls.
DEFAULT_TUNE = 100


@dataclass(kw_only=True)
class PAIMState(StepMethodState):
    """What ``sampling_state`` holds."""

    tune: bool
    _progress: dict[str, Any]


@dataclass(eq=False)
class Output:
    """A chain's draws on their way to PyMC.

    Attributes
    ----------
    lengths : Lengths or None
        The draws that PyMC will ask for, if it has said so.
    points, stats, position
        A block of draws made in advance, their statistics, and the index of the next to hand over.
    kept : list of dict
        The statistics of the blocks made since tuning ended, for the chain's own checks.
    checked : int
        How many of those the latest check saw.
    kept_steps : int
        The draws handed over since tuning ended.
    acceptance : float
        The sum of the kept draws' acceptance rates.
    reported : list of str
        The problems that the user has been told of.
    record : PoolRecord or None
        The record for the plots, once tuning has ended.
    """

    lengths: Lengths | None = None
    points: dict[str, np.ndarray] = field(default_factory=dict)
    stats: list[tuple[Any, ...]] = field(default_factory=list)
    position: int = 0
    kept: list[dict[str, np.ndarray]] = field(default_factory=list)
    checked: int = 0
    kept_steps: int = 0
    acceptance: float = 0.0
    reported: list[str] = field(default_factory=list)
    record: PoolRecord | None = None


class Statistics(dict[str, Any]):
    """A draw's statistics, as a dictionary from which ``model_logp`` cannot be popped.

    In a compound step PyMC pops it from all steps but the last, and would then store zeros for it.
    """

    # For the progress bar: the mean over the kept draws so far, or this draw's during tuning.
    shown_rate = 0.0

    def pop(self, name: str, *default: Any) -> Any:
        return self[name] if name == "model_logp" else super().pop(name, *default)


class PAIM(ChainStart, BlockedStep):
    """Parallel Adaptive Independent Metropolis: a step method that needs no gradients.

    Each chain fits a pool of proposals during warm-up, which takes as long as it needs whatever
    ``tune`` is. The kept draws are one Metropolis-Hastings chain that proposes from the frozen
    pool. Where the pool fits badly, they come in turn from several walkers, which are chains that
    also make local moves. The method is from Martino, Elvira, Luengo and Louzada, "Parallel
    Metropolis chains with cooperative adaptation".

    Parameters
    ----------
    vars : list of model variables, optional
        By default all continuous variables, and the integer ones too if they hold at most 10
        values in all. At most 1,000 dimensions.
    pool_size : int, optional
        The most members (adapted proposals) that one warm-up fits: 128 for the default adaptation.
        Above that, the search for modes grows in proportion.
    adaptation : PaperAdaptation, optional
        The rule that fits the pool. The default does not depend on the parameters' units.
    transitions : int, optional
        Metropolis-Hastings transitions in one draw. By default, as many as make the draws nearly
        independent, up to a cap.
    gradients : bool, optional
        By default the model's gradient is used if it has one and the pool alone fits badly, so a
        model that the pool fits never waits for it to compile. False never uses it. True always
        does, unless ``max_calls`` leaves a warm-up too few calls, and names the Op that has none.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Evaluates each batch of candidates. Needs ``pm.sample(cores=1)``.
    on_error : {"raise", "reject"}
        What to do when a call raises an exception, overruns ``timeout`` or kills its worker
        process. A crash can be survived only outside this process: with ``timeout``, several cores
        or an executor.
    max_calls : int, optional
        A hard cap on each chain's likelihood calls, warm-up included. The warm-up and the
        transitions are planned so that all of ``pm.sample``'s draws fit, and a cap that is too low
        for them is refused. Calls that other steps or PyMC itself make are not counted.
    timeout : float, optional
        Seconds that one likelihood call may take, compilation aside. Calls then run in a child
        process, which is replaced if one overruns or crashes; ``on_error`` says what follows. It is
        the one way in which the clock can change the draws. A thread pool cannot enforce it.
    model : pymc.Model, optional
        By default the model whose context is open.
    initial_point : dict, optional
        Values of the model's value variables, by name. It seeds every pool, as does the point at
        which PyMC starts the chain.
    compile_kwargs : dict, optional
        Passed to PyTensor, for instance ``{"mode": "NUMBA"}``.
    rng : int or numpy.random.Generator, optional
        Used when you call `step` yourself. ``pm.sample`` seeds each chain from ``random_seed``.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=PAIM())
    """

    name = "paim"
    _state_class = PAIMState
    _stepper: Stepper | None
    _output: Output

    def __new__(cls, *args: Any, **kwargs: Any) -> "PAIM":
        # The base class would keep the arguments for pickling, and an executor cannot be pickled.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __getstate__(self) -> dict[str, Any]:
        # A running warm-up is a generator and cannot be pickled, so the copy replays it.
        return vars(self) | {"_stepper": None, "_concern": Concern(), "_progress": self._progress}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._concern = Concern()
        self.__dict__.update({name: value for name, value in state.items() if name != "_progress"})
        self._progress = state["_progress"]

    def __init__(
        self,
        vars: Any = None,
        *,
        pool_size: int | None = None,
        adaptation: Adaptation | None = None,
        transitions: int | None = None,
        gradients: bool | None = None,
        executor: Any = None,
        on_error: Literal["raise", "reject"] = "raise",
        max_calls: int | None = None,
        timeout: float | None = None,
        model: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        self._settings = Settings.check(pool_size, adaptation, transitions)
        self._setup = ModelSetup.check(model, on_error, compile_kwargs, gradients)
        check_gradients(self._setup, self._settings)
        self._max_calls = optional_number("max_calls", max_calls, FEWEST_WARMUP_CALLS + 1)
        check_executor(executor)
        self._concern = Concern()
        self._start_chain(make_generator("rng", rng), None)
        self._initial_point = initial_point_of(self._setup.model, initial_point)
        self.vars = choose_variables(self._setup.model, vars, self._initial_point)
        self._workers = Workers(
            self._setup.target(self.vars, self._initial_point), executor, timeout=timeout
        )
        self._workers.prepare()

        target = self._workers.target
        self._names = {name: name for name in DTYPES | SEARCH_DTYPES} | {"lp": "model_logp"}
        if target.is_whole:
            self.default_tune_steps = DEFAULT_TUNE
        else:
            # PyMC renames NUTS's statistic to acceptance_rate, and would overwrite ours with it.
            self._names["acceptance_rate"] = "mean_tree_accept"
            if target.density.likelihood.generators:
                warnings.warn(SIMULATOR_BESIDE_OTHERS, PAIMWarning, stacklevel=2)
        dtypes = {self._names[name]: dtype for name, dtype in (DTYPES | SEARCH_DTYPES).items()}
        dtypes |= dict.fromkeys(COLUMNS, np.float64)
        shapes: dict[str, Any] = {name: (dtype, []) for name, dtype in dtypes.items()}
        self.stats_dtypes_shapes = shapes | {"warning": (SamplerWarning, None)}
        self.stats_dtypes = [dtypes | {"warning": SamplerWarning}]

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw. Returns the new point and a list of one dictionary of statistics."""
        if self._stepper is None:
            with interrupts.delivered():
                self._stepper = self._begin(point)
        stepped, output = self._stepper.stepped, self._output
        if output.position == len(output.stats) or not (self.tune or stepped.frozen):
            with interrupts.delivered():
                self._refill(self._stepper, point)
        values = {name: block[output.position, ...] for name, block in output.points.items()}
        stats = Statistics(
            zip(self.stats_dtypes_shapes, output.stats[output.position], strict=True)
        )
        output.position += 1
        stats.shown_rate = stats[self._names["acceptance_rate"]]
        if stepped.frozen:
            kept = output.kept_steps = output.kept_steps + 1
            output.acceptance += stats.shown_rate
            stats.shown_rate = output.acceptance / kept
            if last := output.lengths is not None and kept == output.lengths.draws:
                self._workers.pause()  # so that no idle process outlives ``pm.sample``
            if (kept == 1 or is_due(kept) or last) and len(output.kept) > output.checked:
                tally, output.checked = stepped.run.tally, len(output.kept)
                try:
                    text = new_problems(output.kept, tally, self._workers, output.reported)
                except Exception as error:  # a failing check must not end the chain
                    text = f"PAIM warning: The chain could not be checked, because of {error!r}."
                if text:
                    stats["warning"] = SamplerWarning(WarningType.CONVERGENCE, text, "warn")
            if last:  # free the memory, because PyMC copies a reused step's state for every chain
                output.kept, output.checked, output.stats, output.position = [], 0, [], 0
        return {**point, **values}, [stats]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """PAIM can sample any variable, but PyMC never picks it unasked."""
        return Competence.COMPATIBLE

    def _start_chain(self, rng: Any, lengths: Lengths | None) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.tune, self._stepper, self._output = True, None, Output(lengths)

    def _begin(self, point: Point) -> Stepper:
        target = self._workers.target
        if target.factors != factors_of(target.model):
            raise ValueError("The model has changed since this PAIM step was made. Make a new one.")
        if not (target.layout.fits(point) and target.others.fits(point)):  # after pm.set_data
            self._initial_point = {name: np.copy(value) for name, value in point.items()}
            self.vars = choose_variables(self._setup.model, self.vars, point)
            self._workers.target = target = self._setup.target(self.vars, point)
        self._workers.prepare()
        lengths = self._output.lengths
        stepper = Stepper(self._workers, self._settings, lengths, self._concern)
        stepper.begin(self.rng, target.space([point, self._initial_point]).starts, self._max_calls)
        calls = expected_calls(1, target.layout.size, (lengths or USUAL_LENGTHS).draws)
        unused = ["max_calls", "checkpoint"] if self._max_calls is None else ["checkpoint"]
        self._workers.expect(min(calls, self._max_calls or calls), unused, step=True)
        return stepper

    def _refill(self, stepper: Stepper, point: Point) -> None:
        """Fetch the next block of draws, and lay it out as PyMC takes it."""
        output, target = self._output, self._workers.target
        points, stats = stepper.next_block(point, self.tune)
        carried = np.zeros((len(COLUMNS), len(stats["lp"])))
        if points is not None and stepper.stepped.frozen:
            output.kept.append(stats)
            output.record = output.record or self._pack(stepper)
            carried = output.record.rows(points).T
        output.points = {} if points is None else target.layout.unflatten(points)
        # In the order of `stats_dtypes_shapes`, which ends with the warning.
        columns = [*(stats[name].tolist() for name in self._names), *carried.tolist()]
        output.stats, output.position = list(zip(*columns, repeat(None), strict=False)), 0

    def _pack(self, stepper: Stepper) -> PoolRecord:
        """Pack the warm-up's history into the record for the plots, and free the original."""
        run, draws = stepper.stepped.run, (self._output.lengths or USUAL_LENGTHS).draws
        record = PoolRecord.of(shrinking_groups(run, self._workers.target, room(draws)), draws)
        run.warmups[0].history, run.outcomes[0].batches = [], []
        return record

    @property
    def _progress(self) -> dict[str, Any]:
        stepped = None if self._stepper is None else to_stored(self._stepper.stepped)
        record = self._output.record
        output = vars(self._output) | {"record": record and vars(record)}
        return {"standing": stepped, "names": list(self._names), **output}

    @_progress.setter
    def _progress(self, saved: dict[str, Any]) -> None:
        saved = upgrade_progress(saved, list(self._names))
        stepped, record = saved.pop("standing"), saved.pop("record")
        self._output, self._stepper = Output(**saved, record=record and PoolRecord(**record)), None
        if stepped is not None:
            lengths = self._output.lengths
            self._stepper = Stepper(self._workers, self._settings, lengths, self._concern)
            self._stepper.stepped = from_stored(stepped)

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        fields = step_fields(calls=0, acceptance=0.0, members=0)
        return step_columns(), {name: [value] * n_chains for name, value in fields.items()}

    def _make_progressbar_update_functions(self) -> tuple[Callable[[Any], dict[str, Any]]]:
        def update(stats: Any) -> dict[str, Any]:
            return step_fields(stats["logp_calls"], stats.shown_rate, stats["active_members"])

        # PyMC stores each draw with compiled code, which must be protected from Ctrl-C too. It
        # keeps this function alive for just that time, with or without a bar, wherever chains run.
        interrupts.protect_while_alive(update)
        return (update,)
