"""Choose the *blend*: how many moves of each kind make up one *sweep* of the walkers."""

from dataclasses import dataclass
from itertools import cycle, islice
from typing import TypeVar

import numpy as np
from scipy import fft

from pymc_paim._engine.adaptation.local.window import Sweep, Window
from pymc_paim._engine.kernel.local import kernel as kinds
from pymc_paim._engine.kernel.local.hamiltonian import STEP_JITTER
from pymc_paim._engine.kernel.local.kernel import Kernel, most_calls
from pymc_paim._proposals.frame import Frame

# Trajectories last this long on average, in standard deviations of the widest direction: a quarter
# of a turn, after which a Gaussian has forgotten where it was.
QUARTER_TURN = np.pi / 2
# Trajectory lengths cycle through these multiples of the mean, since any one could resonate.
LENGTHS = 1.0, 0.45, 1.35, 0.75, 1.55, 0.3, 1.15, 0.6
# Trajectories have at least this many steps on average, as one step alone is a random walk.
FEWEST_LEAPFROGS = 1.5
# Trajectories have at most this many steps on average.
MOST_LEAPFROGS = 96
# Trajectories are shortened if more than this part of them end where a walker may not go.
MOST_LOST = 0.3
# Without a gradient, a sweep has this many calls per dimension.
CALLS_A_DIMENSION = 0.7
# Without a gradient, a sweep has at least this many calls.
FEWEST_CALLS = 6
# Those calls are capped at this many for each independent candidate that it takes to accept one.
CALLS_A_CANDIDATE = 2.0
# Steps along the axes and Crank-Nicolson steps each get at least this fraction of those calls.
LEAST_PART = 0.25
# A sweep has as many independent candidates as it takes to accept this many, if they cost no more
# than its other moves.
WANTED_ACCEPTED = 2.0
# Independent candidates pay if this many are accepted in one autocorrelation time.
FEWEST_ACCEPTED = 4.0
# Above this dimension, a member's dense matrix makes a candidate slower than a leapfrog step.
DENSE_DIMENSIONS = 150
# A sweep has this many candidates if they do not pay or are untried, as the pool may yet improve.
TRIAL_CANDIDATES = 2
# Flows take turns, and may have this part as many calls as the main move.
FLOW_PART = 0.6
# A flow that stretches gets this many times the turns of one that shifts, as scales mix slowest.
STRETCH_TURNS = 4

Item = TypeVar("Item")
# This many power iterations find the widest direction well enough.
POWER_ITERATIONS = 8


@dataclass(frozen=True)
class Blend:
    """What has been measured of the moves, and so how often each is made.

    Attributes
    ----------
    gradient : bool
        Whether the main move is Hamiltonian, or else Crank-Nicolson.
    duration : float
        The mean time of a trajectory.
    axis_part : float
        Without a gradient, the part of the calls that goes to steps along the axes.
    acceptance : float
        The acceptance rate of independent candidates, or NaN until some have been tried.
    time : float
        The autocorrelation time, in sweeps.
    """

    gradient: bool
    duration: float = QUARTER_TURN
    axis_part: float = 1 - LEAST_PART
    acceptance: float = np.nan
    time: float = 10.0

    @property
    def main(self) -> int:
        """The kind of move that every sweep has."""
        return kinds.HAMILTONIAN if self.gradient else kinds.CRANK_NICOLSON

    def after(self, window: Window, widest: float) -> "Blend":
        """The blend after a window. ``widest`` is its largest standard deviation in the frame."""
        duration, part = QUARTER_TURN * widest, self.axis_part
        if (lost := window.blocked + window.refused) > 0:
            last = min(self.duration, MOST_LEAPFROGS * _usual_step(window.kernel))
            duration = min(duration, last * max(MOST_LOST / lost, 1 / 2))
        if not self.gradient:
            along_axes, across = window.speeds[kinds.AXIS], window.speeds[kinds.CRANK_NICOLSON]
            part = np.clip(along_axes / (along_axes + across), LEAST_PART, 1 - LEAST_PART)
        acceptance = np.mean(window.acceptance.get(kinds.INDEPENDENT, self.acceptance))
        time = autocorrelation_time(window.points)
        return Blend(self.gradient, duration, float(part), float(acceptance), time)

    def pays(self, kernel: Kernel, candidates: float) -> bool:
        """Whether so many independent candidates in a sweep are worth what they cost."""
        price = max(1, self.gradient * len(kernel.smooth) / DENSE_DIMENSIONS) ** 2
        return candidates * self.acceptance * max(self.time + 1, 2) >= FEWEST_ACCEPTED * price

    def sweeps(self, kernel: Kernel, count: int, symmetric: bool, jumping: bool) -> list[Sweep]:
        """The moves of ``count`` sweeps. Only if ``jumping`` may walkers go to other frames."""
        axes, flows = _axes(kernel, self.gradient), _flows(kernel)
        tries = 1 / np.maximum(self.acceptance, 1e-9)
        if self.gradient:
            calls = float(
                np.clip(self.duration / _usual_step(kernel), FEWEST_LEAPFROGS, MOST_LEAPFROGS)
            )
            along_axes = len(axes)
        else:
            calls = np.fmin(CALLS_A_DIMENSION * len(kernel.smooth), CALLS_A_CANDIDATE * tries)
            calls = max(FEWEST_CALLS, calls)
            along_axes = int(np.clip(self.axis_part * calls, 1, calls - 1))
        along_flows = min(len(flows), int(np.ceil(FLOW_PART * calls)))
        candidates = np.minimum(calls + along_axes, WANTED_ACCEPTED * tries)
        if not self.pays(kernel, candidates):
            candidates = TRIAL_CANDIDATES

        sweeps, next_axes, next_flows = [], cycle(axes), cycle(flows)
        for index in range(count):
            sweep = [(kinds.RELABEL, 0)] * symmetric
            if jumping:
                sweep += [(kinds.INDEPENDENT, int(np.ceil(candidates)))]
                sweep += [(kinds.JUMP, 0)] * (len(kernel.frames) > 1)
            sweep += _interleaved(
                [(kinds.AXIS, axis) for axis in islice(next_axes, along_axes)],
                [(kinds.FLOW, flow) for flow in islice(next_flows, along_flows)],
                [] if self.gradient else [(self.main, 0)] * (int(calls) - along_axes),
            )
            if self.gradient:  # it comes last, and leaves its gradient for the fit
                sweep += [(self.main, max(1, round(calls * LENGTHS[index % len(LENGTHS)])))]
            sweeps.append(sweep)
        return sweeps


def _usual_step(kernel: Kernel) -> float:
    return float(np.median(kernel.steps[kinds.HAMILTONIAN]) / (1 + STEP_JITTER))


def _axes(kernel: Kernel, gradient: bool) -> list[int]:
    """The axes that walkers step along in turn. Without a gradient, half the turns are scales'."""
    if gradient:
        return np.flatnonzero(~kernel.smooth).tolist()
    flows, d = kernel.flows, len(kernel.smooth)
    scales = flows.hubs[flows.stretches].tolist()
    return _interleaved(list(range(d)), list(islice(cycle(scales), d)))


def _flows(kernel: Kernel) -> list[int]:
    """The flows that walkers follow in turn."""
    every, stretches = np.arange(len(kernel.flows.hubs)), kernel.flows.stretches
    return _interleaved(every[~stretches].tolist(), STRETCH_TURNS * every[stretches].tolist())


def _interleaved(*lists: list[Item]) -> list[Item]:
    """All the items, with those of each list spread evenly. A move gains little from its repeat."""
    places = [((i + 0.5) / len(items), item) for items in lists for i, item in enumerate(items)]
    return [item for _, item in sorted(places, key=lambda place: place[0])]


def cost(sweeps: list[Sweep]) -> int:
    """The most calls that these sweeps can cost one walker."""
    return sum(most_calls(*entry) for sweep in sweeps for entry in sweep)


def widest(frame: Frame, points: np.ndarray) -> float:
    """The largest standard deviation of ``(n, d)`` points in a frame's white coordinates.

    The direction is found from one half and measured on the other, or noise would inflate it.
    """
    white = frame.whiten(points)
    first, second = np.array_split(white - white.mean(axis=0), 2)
    direction = first[np.abs(first).sum(axis=1).argmax()]
    for _ in range(POWER_ITERATIONS):
        direction = first @ direction @ first
        direction /= max(np.linalg.norm(direction), 1e-300)
    along_axes = (points.std(axis=0) / frame.widths).max()
    return float(max(1.0, along_axes, np.sqrt(np.mean((second @ direction) ** 2))))


def autocorrelation_time(points: np.ndarray) -> float:
    """The sweeps for an effective draw of the slowest coordinate of ``(n, w, d)`` points.

    Distances from the median count too, and so do walkers that differ (Vehtari and others 2021).
    """
    n = len(points)
    series = np.concatenate([points, np.abs(points - np.median(points, axis=(0, 1)))], axis=2)
    series = series - series.mean(axis=(0, 1))
    spectrum = (np.abs(fft.rfft(series, 2 * n, axis=0)) ** 2).sum(axis=1)
    sums = fft.irfft(spectrum, axis=0)[: n - n % 2]
    correlations = sums / np.maximum(sums[0], 1e-300) * (n / (n - np.arange(len(sums))))[:, None]
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2])
    return float(max(0.5, (2 * np.maximum(pairs, 0).sum(axis=0) - 1).max()))
