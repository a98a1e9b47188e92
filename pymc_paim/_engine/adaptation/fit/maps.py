"""Fit a transport map to each mode, and keep it if it does better on the validation points.

A member is *bent* if it is a Student-t pushed through a transport map (Parno and Marzouk 2018), and
otherwise it is an *ellipsoid*. A *start* is an initial map from which a fit begins, and several
kinds compete. The *divergence* is the misfit that `TrainingSet.judge` reports. The *aim* is the
divergence under which a mode is left alone.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_paim._engine.adaptation.fit.divide import NEGLIGIBLE, divide
from pymc_paim._engine.adaptation.fit.members import place
from pymc_paim._engine.adaptation.fit.training import BROAD_PART, training_set_for
from pymc_paim._proposals.bent_fit import TrainingSet, envelope_of, map_of
from pymc_paim._proposals.maps import starts
from pymc_paim._proposals.maps.linear import DENSE
from pymc_paim._proposals.maps.loss import Examples
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.mixture import Assignment, Mixture
from pymc_paim._proposals.shapes import Ellipsoid, Shape

# Two members belong to one mode if they share this fraction of the smaller one's mass.
OVERLAP = 0.03
# No maps are fitted if there are more modes than this, as each takes about a second to learn.
MOST_MODES = 12
# A mode needs this fraction of the mass to get a map, or to count towards `MOST_MODES`.
SMALLEST_MASS = 0.01
# A member with this much mass may get a map of its own if its mode as a whole gets none.
HEAVY = 0.07
# A member is kept beside its mode's new shape if that misses this fraction of the member's mass.
NEEDED_PART = 0.25
# A new shape misses a point if its log density there is this far below that of the old members.
OUT_OF_REACH = 2.0
# Two modes are twins if a symmetry brings their centres this near, in standard deviations.
TWIN_GAP = 0.5
# Pieces of one mode lie this near in each coordinate that is not an angle, in standard deviations.
PIECE_GAP = 2.5
# A round has gained if it leaves less than this fraction of the divergence.
CLEAR_GAIN = 0.75
# Before the pool settles, a start that leaves under this fraction of the divergence is the last.
DECISIVE_GAIN = 0.03
# Above this dimension a warm-up has too few points for a map's parameters.
MOST_DIMENSIONS = 200
# A new shape may lose at most this much log overlap with the target, beyond sampling error.
LOST_OVERLAP = 0.05
# The overlap is checked only if it is estimated from more effective points than this.
FEWEST_FOR_OVERLAP = 10
# A new shape must lower the loss by at least this much.
MARGIN = 0.005
# A new shape must lower the loss by this fraction of the divergence on top of `MARGIN`.
MARGIN_PART = 0.03
# A divergence under this is not worth more work.
AIM = 0.03
# Each dimension adds this much to `AIM`.
AIM_A_DIMENSION = 0.001
# Before the pool settles, or where calls are cheap, the aim is this many times higher.
ROUGH = 3.0
# Under this many times the aim a fit is close, and no other start is tried.
CLOSE = 2.0
# The warm-up goes on until the fit is close or new starts have been tried in this many rounds,
# because a map with one bend the wrong way round can look good and lack a tail.
ATTEMPTS = 2
# After `ATTEMPTS` rounds, a map with a divergence under this is trained on without new starts.
TOLERABLE = 0.5
# A kind of start that ends with this many times a tolerable map's divergence is not tried again.
BEATEN = 4.0
# A fit uses at most this many points plus `POINTS_A_DIMENSION` per dimension, because its time
# grows with their number while its gain levels off.
POINTS = 1500
# Each dimension adds this many points to `POINTS`.
POINTS_A_DIMENSION = 100
# Where calls are cheap, a fit uses only this fraction of those points.
HASTY_PART = 0.5


@dataclass(eq=False)
class MapFitter:
    """Fits maps round after round, and skips ever more rounds as that stops helping.

    Attributes
    ----------
    structure : Structure
    symmetries : ndarray of int, shape (s, d)
        `Modes.symmetries`.
    pool_size : int
    thrifty : bool
        `Warmup.thrifty`.
    divergence : float
        The mean over the modes, after the latest round.
    """

    structure: starts.Structure
    symmetries: np.ndarray
    pool_size: int
    thrifty: bool
    divergence: float = np.inf
    _learnt: list[tuple[Ellipsoid, Shape]] = field(default_factory=list, init=False)
    _beaten: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set), init=False)
    _has_learnt: bool = field(default=False, init=False)
    _arrived: bool = field(default=False, init=False)
    _attempts: int = field(default=0, init=False)
    _failures: float = field(default=0, init=False)
    _rest: int = field(default=0, init=False)

    @property
    def aim(self) -> float:
        """A mode with a smaller divergence than this is left alone."""
        roughness = 1.0 if self._arrived and self.thrifty else ROUGH
        return roughness * (AIM + AIM_A_DIMENSION * len(self.structure.binary))

    @property
    def is_hopeful(self) -> bool:
        """Whether the last fit was not close, and new starts may yet bring it there."""
        return CLOSE * self.aim < self.divergence < np.inf and self._attempts < ATTEMPTS

    @property
    def is_untried(self) -> bool:
        """Whether a map was learnt before the pool began to settle, and no new start since."""
        return self._has_learnt and not self._attempts

    def arrive(self) -> None:
        """Note that the target is now the posterior, and that the points show its tails."""
        self._arrived = True
        self._beaten.clear()
        self.wake()

    def wake(self) -> None:
        """Try new starts in the next round, whatever became of the last ones."""
        self._failures = self._rest = 0

    def bend(
        self, members: Mixture, examples: Examples, validation: np.ndarray
    ) -> tuple[Mixture, bool]:
        """Fit maps to some points, among which ``validation`` masks the validation points.

        Returns the members, with some replaced and others switched off, and whether that cut the
        divergence so far that new members are not called for.
        """
        gained, self._learnt = False, []
        if members.dimension > MOST_DIMENSIONS or not (examples.log_target > -np.inf).any():
            return members, gained
        tempered = examples.tempered(BROAD_PART * len(examples))
        if not self.structure.binary.any() and CLOSE * self.aim < self.divergence < np.inf:
            undivided, members = members, divide(members, tempered, self.pool_size)
            if members is not undivided:
                self._beaten.clear()
                self.wake()
        on = np.flatnonzero(members.shares > 0)
        active, fresh, self._rest = members[on], self._rest <= 0, self._rest - 1
        # While the target moves, or the pool is far from it, bent members must keep learning.
        if not (fresh or (active.is_bent.any() and not self._arrived)):
            return members, gained
        seen = active.assign(examples.points)
        masses = seen.parts @ tempered.weights
        size = int((POINTS + POINTS_A_DIMENSION * members.dimension) * (self.thrifty or HASTY_PART))
        scores, renewed = [], False
        for mode in _modes(active, seen.parts, tempered.weights, self.structure.periodic):
            whole = fresh or len(mode) == 1
            if whole and (training_set := training_set_for(examples, validation, seen, mode, size)):
                beaten = self._beaten[on[mode[active.shares[mode].argmax()]]]
                shape, before, after, new = self._fit(active[mode], training_set, fresh, beaten)
                scores.append((masses[mode].sum(), before, after))
                if shape is not None:
                    spare = mode[
                        ~_still_needed(seen, mode, shape, examples.points, tempered.weights)
                    ]
                    members, renewed = _replaced(members, on[spare], shape), renewed or new
                    continue
            # If the mode as a whole finds no better shape, its heavy members bend one by one.
            for one in mode[masses[mode] > HEAVY, None] if len(mode) > 1 else []:
                straight = not active.is_bent[one[0]]
                wanted = not straight or (fresh and self.thrifty)
                training_set = (
                    training_set_for(examples, validation, seen, one, size) if wanted else None
                )
                if training_set and (
                    shape := self._fit(active[one], training_set, straight, set())[0]
                ):
                    members = _replaced(members, on[one], shape)
        if scores:
            table = np.array(scores)
            before, self.divergence = np.average(table[:, 1:], axis=0, weights=table[:, 0]).tolist()
            gained = self.divergence < CLEAR_GAIN * before
        self._attempts += fresh and self._arrived
        if fresh and self.divergence > CLOSE * self.aim:
            useful = gained and (renewed or self._arrived)
            self._failures = max(0, self._failures + (-0.5 if useful else 1))
            self._rest = 0 if self._arrived and self.is_hopeful else int(2**self._failures) - 1
        return members, gained

    def _fit(
        self, group: Mixture, training_set: TrainingSet, fresh: bool, beaten: set[str]
    ) -> tuple[Shape | None, float, float, bool]:
        """A better shape or None, the divergence before and after, and whether a new start won.

        Kinds of start in ``beaten`` are skipped, and kinds that lose clearly are added to it.
        """
        loss, before = training_set.judge(group)
        best, after, new = None, before, False
        if before <= self.aim:
            return best, before, after, new
        loss -= MARGIN + MARGIN_PART * before
        near, (overlap, count) = group.enclosure(np.inf), training_set.overlap(group)
        least = (
            overlap - LOST_OVERLAP - 2 / np.sqrt(count) if count > FEWEST_FOR_OVERLAP else -np.inf
        )
        envelope = envelope_of(near, training_set.training.points, training_set.training.weights)

        def rivals() -> Iterator[tuple[Shape, str | None]]:
            """Yield each competing shape, with its kind of start if it comes from a new one."""
            if (twin := self._twin(envelope)) is not None:
                yield twin, None
                return
            if (warm := map_of(group.shapes[group.shares.argmax()])) is not None:
                yield training_set.fit(warm, envelope, after), None
            for kind, make in self._starts(training_set, [near, envelope]).items() if fresh else []:
                if kind not in beaten and (start := _made(make)) is not None:
                    yield training_set.fit(start, envelope, CLEAR_GAIN * after), kind

        reached = {}
        for shape, kind in rivals():
            found, reached[kind] = training_set.judge(Mixture.of(shape))
            exact = training_set.validation.is_guarded and reached[kind] < CLOSE * self.aim
            if found < loss and (exact or training_set.overlap(Mixture.of(shape))[0] > least):
                best, loss, after, new = shape, found, reached[kind], kind is not None
                self._has_learnt = True
            # Angles and hierarchies have a start of their own, which no other will beat.
            decided = self._attempts >= ATTEMPTS or bool(shape.transport and shape.transport.fixed)
            enough = max(CLOSE * self.aim, DECISIVE_GAIN * before * (not self._arrived))
            if after < enough or (decided and kind is None and after < TOLERABLE):
                break
        if after < TOLERABLE:
            beaten.update(kind for kind in reached if kind and reached[kind] > BEATEN * after)
        self._learnt.append((envelope, best or group.shapes[group.shares.argmax()]))
        return best, before, after, new

    def _twin(self, envelope: Ellipsoid) -> Shape | None:
        """The image of this round's shape for another mode, if this one is that mode's image."""
        for other, shape in self._learnt if len(self.symmetries) else []:
            gaps = (envelope.whiten(other.centre[self.symmetries]) ** 2).mean(axis=1)
            if gaps.min() < TWIN_GAP**2:
                return shape.permuted(self.symmetries[gaps.argmin()])
        return None

    def _starts(
        self, training_set: TrainingSet, ellipsoids: list[Ellipsoid]
    ) -> dict[str, Callable[[], Transport | None]]:
        """How to make each kind of new start, in the order in which they are tried."""
        # The weights alone give a noisy shape in many dimensions, where the old may be better.
        first = min(ellipsoids, key=lambda e: training_set.judge(Mixture.of(e))[0])
        seen, structure = training_set.training, self.structure
        makers: dict[str, Callable[[], Transport | None]] = {
            "unwound": partial(starts.unwound, seen, structure),
            "uncentred": partial(starts.uncentred, seen, structure),
            "hierarchical": partial(starts.hierarchical, seen, structure),
            "aligned": partial(starts.aligned, first.centre, first.factor, structure),
        }
        if 1 < len(first.centre) <= DENSE and not structure.binary.any():
            makers["steered"] = partial(starts.steered, seen)
            makers["turned"] = partial(starts.turned, first.centre, first.factor, seen)
        return makers


def _made(make: Callable[[], Transport | None]) -> Transport | None:
    """A start, or None if the points have collapsed too far to give one, as in a funnel's neck."""
    try:
        return make()
    except np.linalg.LinAlgError:
        return None


def _modes(
    active: Mixture, parts: np.ndarray, weights: np.ndarray, periodic: np.ndarray
) -> list[np.ndarray]:
    """The members of each heavy mode, from ``(k, n)`` responsibilities for weighted points."""
    masses, shared = parts @ weights, (parts * weights) @ parts.T
    joined = shared > OVERLAP * np.minimum.outer(masses, masses)
    if len(periodic):  # the bounds of angles cut a mode into pieces that agree in all else
        envelopes = [shape.envelope for shape in active.shapes]
        centres, widths = (
            np.delete([getattr(e, name) for e in envelopes], periodic, axis=1)
            for name in ("centre", "widths")
        )
        gaps = np.abs(centres[:, None] - centres) / np.hypot(widths[:, None], widths)
        joined |= (gaps < PIECE_GAP).all(axis=2)
    labels = connected_components(joined)[1]
    heavy = np.flatnonzero(np.bincount(labels, masses) > SMALLEST_MASS)
    return [np.flatnonzero(labels == label) for label in heavy] if len(heavy) <= MOST_MODES else []


def _still_needed(
    seen: Assignment, mode: np.ndarray, shape: Shape, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Which of a mode's members, the largest aside, cover mass that its new shape misses."""
    if len(mode) == 1:
        return np.zeros(1, bool)
    rows = np.flatnonzero((seen.parts[mode].sum(axis=0) * weights) > NEGLIGIBLE / len(weights))
    won = seen.parts[mode][:, rows] * weights[rows]
    masses = won.sum(axis=1)
    taken = Mixture.of(shape).log_density(points[rows]) + np.log(masses.sum())
    needed = won @ (seen.log_density[rows] - taken > OUT_OF_REACH) > NEEDED_PART * masses
    return needed & (np.arange(len(mode)) != masses.argmax())


def _replaced(members: Mixture, group: np.ndarray, shape: Shape) -> Mixture:
    """Give the group's largest member the shape and the whole group's mixture weight."""
    shares = members.shares.copy()
    heir, total = group[[shares[group].argmax()]], shares[group].sum()
    shares[group] = 0
    return place(members.with_shares(shares), Mixture.of(shape).with_total(total), heir)
