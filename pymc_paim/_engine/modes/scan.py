"""Scan the likelihood along one coordinate, over its whole prior, with the others fixed.

A weak signal shows only when the rest of the model already fits, so draws from the whole prior
cannot find it. A scan can, and its adaptive grid costs little where the likelihood is smooth.

A *hill* is a local maximum on the scanned line, and an axis with many hills is *rugged*. A *lead*
is a point that a scan suggests as the start of a climb.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks
from scipy.special import ndtri

from pymc_paim._engine.optimise.bulk import Bulk
from pymc_paim._engine.optimise.noise import SILENCE, Noise
from pymc_paim._engine.tasks import Evaluated, Task

# A scan begins with this many points, one in each of as many equally probable parts of the prior.
FIRST_POINTS = 24
# The grid is refined where the likelihood changes direction at over this fraction of nearby points.
# Independent values turn at two thirds of the points, and a resolved wave at under half.
UNRESOLVED = 0.45
# The fraction of turning points is taken over a window of this many neighbours.
WINDOW = 12
# A gap is also split if it is this many times as wide as the median gap near it.
HOLE = 2.5
# On a line with many turns, a wary scan leaves no gap wider than this fraction of the prior.
WIDEST_GAP = 1 / 200
# A change of the log likelihood smaller than this makes no hill, even if there is no noise.
RIPPLE = 0.01
# A hill must exceed this fraction of its depth below the top, as solver error grows with misfit.
RIPPLE_PART = 1e-3
# This replaces `RIPPLE_PART` for a random estimate, whose error can be as large as the misfit.
RANDOM_RIPPLE_PART = 0.5
# The log likelihood counts as level where it changes by less than this.
LEVEL = 0.5
# A line's origin is on a plateau if more than this fraction of its points are level with it.
PLATEAU_PART = 0.25
# A plateau's edge is the lowest point of the line that is less than this far below the plateau.
EDGE_DROP = 5.0
# An axis is rugged if a scan finds more than this many hills, which a few modes would not explain.
MOST_HILLS = 12
# For each lead that is wanted, this many maxima or minima are located more precisely.
SHORTLIST = 6
# A maximum or minimum is located by halving the spacing round it this many times.
HALVINGS = 2
# The background is a running median over this many points, which is some fifteen hills.
BACKGROUND = 61
# `adjust` tries this many values of each coordinate.
VALUES = 6
# `adjust` combines changes to at most this many coordinates.
MOST_CHANGES = 3
# A line that was cut short still needs this fraction of `MOST_HILLS` to count as rugged.
LEAST_SEEN = 1 / 3
# A first point lies at random in this part of its cell, so that no two nearly coincide.
FIRST_JITTER = (0.2, 0.8)
# A later point lies at random in this part of its gap, and so nearly halves it.
LATER_JITTER = (0.4, 0.6)


@dataclass(eq=False)
class Leads:
    """Points to climb from, which differ from a peak along some axes.

    Attributes
    ----------
    points : Evaluated
    widths : ndarray, shape (n, d)
        About a standard deviation on those axes, and zero on the others.
    """

    points: Evaluated
    widths: np.ndarray

    @classmethod
    def highest_first(cls, parts: list["Leads"]) -> "Leads":
        points = Evaluated.join([part.points for part in parts])
        joined = cls(points, np.concatenate([part.widths for part in parts]))
        return joined[np.argsort(-points.log_density, kind="stable")]

    def __getitem__(self, rows: np.ndarray | slice) -> "Leads":
        return Leads(self.points[rows], self.widths[rows])


@dataclass(eq=False)
class Line:
    """The likelihood along one axis.

    Attributes
    ----------
    axis : int
    tried : Evaluated
        In order along the axis.
    origin : int
        The row of the point that the line was drawn through.
    hills : ndarray of int
        The rows of the local maxima, the highest first, without the origin's own.
    unresolved : float
        The fraction of the prior in which there are more hills than the points could show.
    noise : Noise
    """

    axis: int
    tried: Evaluated
    origin: int
    hills: np.ndarray
    unresolved: float
    noise: Noise

    @property
    def is_rugged(self) -> bool:
        # A line that was cut short shows only a few of its hills.
        return len(self.hills) > MOST_HILLS * max(1 - self.unresolved, LEAST_SEEN)

    @property
    def is_level(self) -> bool:
        return bool(np.ptp(self.tried.log_likelihood) < LEVEL + self.noise.margin)

    @cached_property
    def background(self) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the usual log likelihood near it, and the spread round that."""
        values = self.tried.log_likelihood
        values = np.maximum(values, values[values > -np.inf].min())
        usual = median_filter(values, min(BACKGROUND, len(values)))
        spread = median_filter(np.abs(values - usual), min(2 * BACKGROUND + 1, len(values)))
        # A median follows a steady slope exactly, and would make its end look like a rare hill.
        padded = np.pad(usual, BACKGROUND // 2, mode="edge")
        rise = np.abs(padded[BACKGROUND - 1 :] - padded[: len(usual)])
        return usual, np.maximum(np.maximum(spread / ndtri(0.75), rise / 2), RIPPLE)

    @property
    def edge(self) -> float:
        """The coordinate at the edge of the origin's plateau, or at the origin if it has none."""
        drops = self.tried.log_likelihood[self.origin] - self.tried.log_likelihood
        level = np.abs(drops) < LEVEL + self.noise.margin
        on_plateau = level.mean() > PLATEAU_PART and not self.is_level
        row = np.where(drops < EDGE_DROP, drops, -np.inf).argmax() if on_plateau else self.origin
        return float(self.tried.points[row, self.axis])


def scan(
    rng: np.random.Generator,
    base: np.ndarray,
    axis: int,
    bulk: Bulk,
    most: int,
    wary: bool = True,
    noise: Noise = SILENCE,
) -> Task[Line]:
    """Scan one axis through a ``(d,)`` point as finely as it needs, in up to ``most`` calls.

    A ``wary`` scan takes more points to be sure that a few hills are not many.
    """
    levels = (np.arange(FIRST_POINTS) + rng.uniform(*FIRST_JITTER, FIRST_POINTS)) / FIRST_POINTS
    tried = yield _along(base, axis, np.sort(np.append(bulk.at(axis, levels), base[axis])))
    ends = bulk.at(axis, np.array([0.0, 1.0]))
    while len(gaps := _unresolved(tried, axis, noise, bulk, wary)) and len(tried) < most:
        gaps, places = rng.permutation(gaps)[: most - len(tried)], tried.points[:, axis]
        # Avoid the midpoints, as a regular grid could alias with a periodic likelihood.
        between = places[gaps] + rng.uniform(*LATER_JITTER, len(gaps)) * np.diff(places)[gaps]
        tried = Evaluated.join([tried, (yield _along(base, axis, np.append(between, ends)))])
        tried, ends = tried[np.argsort(tried.points[:, axis], kind="stable")], ends[:0]

    places, values = tried.points[:, axis], tried.log_likelihood
    origin, hills = int(np.searchsorted(places, base[axis])), _hills(values, noise)
    hills = hills[hills != _uphill(values, origin, hills, max(RIPPLE, noise.margin))]
    unresolved = float(np.diff(bulk.levels(axis, places))[gaps].sum())
    hills = hills[np.argsort(-values[hills], kind="stable")]
    return Line(axis, tried, origin, hills, unresolved, noise)


def follow(rng: np.random.Generator, line: Line, bulk: Bulk, count: int) -> Task[Leads]:
    """Up to ``count`` leads from a line."""
    tried, axis = line.tried, line.axis
    spacings, widths = np.gradient(tried.points[:, axis]), np.zeros_like(tried.points)
    widths[:, axis] = spacings / 2
    if not line.is_rugged:
        return Leads(tried[line.hills[:count]], widths[line.hills[:count]])

    # A deep trough is as telling as a high hill: the data have a feature there, of the opposite
    # sign or phase to the one that is held. Both are judged against the ripples round them.
    usual, ripples = line.background
    parts = np.log(np.gradient(bulk.levels(axis, tried.points[:, axis])) + 1e-12)

    def score(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """About the log mass of the peak that each extreme hints at."""
        gains = ((values - usual[rows]) / ripples[rows]) ** 2 / 2
        return np.where(values > -np.inf, gains + parts[rows], -np.inf)

    rows = (
        find_peaks(np.pad(np.nan_to_num(np.abs(tried.log_likelihood - usual), posinf=0), 1))[0] - 1
    )
    rows = rows[np.argsort(-score(tried.log_likelihood[rows], rows), kind="stable")]
    rows = np.union1d(rows[: SHORTLIST * count], line.hills[:count])
    signs = np.where(tried.log_likelihood[rows] < usual[rows], -1, 1)
    closer = yield from _locate(tried[rows], axis, spacings[rows], signs)
    likeliest = np.argsort(-score(closer.log_likelihood, rows), kind="stable")[: 3 * count // 2]
    highest = np.argsort(-closer.log_likelihood, kind="stable")[: (count + 1) // 2]
    kept = np.append(likeliest, np.setdiff1d(highest, likeliest))
    adjusted = yield from adjust(rng, closer[kept], np.arange(len(bulk.scale)) != axis, bulk)
    # Half of the leads are chosen by their score, and half by their adjusted likelihood.
    ranks = np.where(np.arange(len(kept)) < count // 2, np.inf, adjusted.log_likelihood)
    best = np.argsort(-ranks, kind="stable")[:count]
    return Leads(adjusted[best], widths[rows[kept[best]]])


def redraw(
    rng: np.random.Generator, base: np.ndarray, block: list[int], bulk: Bulk, n: int, count: int
) -> Task[Leads]:
    """The ``count`` best of ``n`` points that have a block of ``base`` drawn from its prior."""
    points, widths = np.tile(base, (n, 1)), np.zeros((min(n, count), len(base)))
    for axis in block:
        points[:, axis] = bulk.spread_over(rng, axis, n)
    widths[:, block] = bulk.scale[block] / n ** (1 / len(block))
    tried = yield points
    best = tried[np.argsort(-tried.log_likelihood, kind="stable")[:count]]
    return Leads((yield from adjust(rng, best, widths[0] == 0, bulk)), widths)


def adjust(
    rng: np.random.Generator, starts: Evaluated, movable: np.ndarray, bulk: Bulk
) -> Task[Evaluated]:
    """Improve points by trying each coordinate of a ``(d,)`` mask at a few values of its prior.

    This can reverse a phase, or lift an amplitude off a plateau, which a gradient step cannot.
    """
    axes, (n, d) = np.flatnonzero(movable), starts.points.shape
    if not len(axes) or not n:
        return starts
    points = np.tile(starts.points[:, None, None], (1, len(axes), VALUES, 1))
    for k, axis in enumerate(axes.tolist()):
        points[:, k, :, axis] = bulk.at(axis, (np.arange(VALUES) + rng.random((n, 1))) / VALUES)
    heights = (yield points.reshape(-1, d)).log_likelihood.reshape(points.shape[:3])
    rows, changed, versions = np.arange(n), starts.points.copy(), []
    for k in np.argsort(-heights.max(axis=2), axis=1, kind="stable").T[:MOST_CHANGES]:
        changed[rows, axes[k]] = points[rows, k, heights[rows, k].argmax(axis=1), axes[k]]
        versions.append(changed.copy())
    tried = Evaluated.join([starts, (yield np.concatenate(versions))])
    return tried[rows + n * tried.log_likelihood.reshape(-1, n).argmax(axis=0)]


def _along(base: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    points = np.tile(base, (len(places), 1))
    points[:, axis] = places
    return points


def _ripples(depths: np.ndarray, noise: Noise) -> np.ndarray:
    """The largest changes that do not count as hills, at ``(n,)`` depths below a line's top."""
    part = RANDOM_RIPPLE_PART if noise.is_random else RIPPLE_PART
    return np.maximum(max(RIPPLE, noise.margin), part * depths)


def _unresolved(tried: Evaluated, axis: int, noise: Noise, bulk: Bulk, wary: bool) -> np.ndarray:
    """The gaps between neighbours on a line that need another point."""
    values, gaps = tried.log_likelihood, np.diff(bulk.levels(axis, tried.points[:, axis]))
    changes = np.diff(values)
    smallest = _ripples(values.max() - values[1:], noise)
    signs = np.where(np.abs(changes) > smallest, np.sign(changes), 0)
    turns = np.pad(signs[1:] * signs[:-1] < 0, (1, 0), mode="edge").astype(float)
    # A few points can look smooth by chance, which would leave a hole among close ones.
    holes = gaps > HOLE * median_filter(gaps, 2 * WINDOW + 1)
    if wary:  # the more turns a line has shown, the less its smooth stretches are believed
        holes |= gaps > max(WIDEST_GAP, 1 / (2 * turns.sum() ** 2 + 1))
    return np.flatnonzero((uniform_filter1d(turns, WINDOW) > UNRESOLVED) | holes)


def _hills(values: np.ndarray, noise: Noise) -> np.ndarray:
    """The local maxima on a line, its ends included."""
    lowest = -np.finfo(float).max / 4
    padded = np.pad(np.maximum(values, lowest), 1, constant_values=lowest)
    smallest = _ripples(padded.max() - padded, noise)
    return find_peaks(padded, prominence=smallest)[0] - 1


def _uphill(values: np.ndarray, start: int, hills: np.ndarray, ripple: float) -> int:
    """The hill that a point on a line belongs to, or -1."""
    for hill in sorted(hills.tolist(), key=lambda hill: abs(hill - start))[:2]:
        if values[min(start, hill) : max(start, hill) + 1].min() >= values[start] - ripple:
            return int(hill)
    return -1


def _locate(
    extremes: Evaluated, axis: int, spacings: np.ndarray, signs: np.ndarray
) -> Task[Evaluated]:
    """Move maxima (sign 1) and minima (sign -1) closer to their tops, by halving steps."""
    n = len(extremes)
    for halving in range(1, HALVINGS + 1):
        points = np.tile(extremes.points, (2, 1))
        points[:, axis] += np.concatenate([spacings, -spacings]) / 2**halving
        tried = Evaluated.join([extremes, (yield points)])
        values = tried.log_likelihood.reshape(3, n)
        scores = np.where(values > -np.inf, signs * values, -np.inf)
        extremes = tried[np.arange(n) + n * scores.argmax(axis=0)]
    return extremes
