"""The recent batches, which count as draws from the sum of their proposals.

That way one poor proposal does no harm: its heavy points are light under the others.
"""

from dataclasses import replace

import numpy as np

from pymc_paim._engine.kernel.batch import Batch
from pymc_paim._engine.kernel.weights import normalise
from pymc_paim._engine.tasks import Evaluated
from pymc_paim._engine.warmup.fit.particles import Path
from pymc_paim._proposals.maps.loss import Examples

# Older batches come from worse proposals, and cost as much to weigh as new ones.
MOST_BATCHES = 6
# One point in this many is kept from the maps, to judge them by.
UNSEEN_ONE_IN = 5
# A point with less than this part of the mean weight is not worth fitting to.
LIGHTEST = 1e-3
# More images than this would slow a fit more than they help it.
MOST_IMAGES = 12_000


class AmisSample:
    """Holds the latest ``batches``, and each one's density at all their points.

    ``symmetries`` are `Modes.symmetries`. A point's images under them cost no calls, and carry its
    weight, so what one mode's member has seen serves all its twins.
    """

    def __init__(self, symmetries: np.ndarray) -> None:
        self.symmetries = symmetries
        self.batches: list[Batch] = []
        self._terms: list[list[np.ndarray]] = []

    def add(self, batch: Batch) -> None:
        if len(self.batches) == MOST_BATCHES:
            self.batches, self._terms = self.batches[1:], [row[1:] for row in self._terms[1:]]
        self.batches = [*self.batches, batch]
        self._terms.append([])

    def weigh(self) -> tuple[Evaluated, np.ndarray]:
        """The useful candidates and their truncated weights, which add up to one."""
        candidates, log_weights = self.log_weights()
        if not (log_weights > -np.inf).any():
            return candidates[:0], np.empty(0)
        weights = normalise(log_weights)
        useful = weights > LIGHTEST / len(weights)
        # The cap leaves a few points even when one has nearly all the weight.
        weights = np.minimum(weights[useful], len(weights) ** -0.5)
        weights /= weights.sum()
        if not len(self.symmetries):
            return candidates[useful], weights
        points, rows, copies = self._images(candidates.points[useful], weights)
        return replace(candidates[useful][rows], points=points), weights[rows] / copies

    def log_weights(self) -> tuple[Evaluated, np.ndarray]:
        """All the candidates, and weights that add up to the evidence."""
        candidates = Evaluated.join([batch.candidates for batch in self.batches])
        return candidates, np.fmax(candidates.log_density - self._log_source(), -np.inf)

    def examples(
        self, path: Path, visited: Evaluated | None = None, beta: float = 1.0
    ) -> tuple[Examples, np.ndarray]:
        """Of the target on a path, and a mask of those to keep unseen.

        They are the candidates, and any states that walkers ``visited`` at a power on that path.
        """
        parts = [batch.candidates for batch in self.batches] + ([visited] if visited else [])
        found = Evaluated.join(parts)
        unseen = np.concatenate([np.arange(len(part)) for part in parts])
        log_target = np.fmax(path.log_density(found), -np.inf)
        if not visited:
            log_source = self._log_source()
        else:
            log_source = np.fmax(replace(path, beta=beta).log_density(found), -np.inf)
            if self.batches:
                terms = [_log_count_density(batch, visited.points) for batch in self.batches]
                others = np.append(self._log_source(), np.logaddexp.reduce(terms))
                log_source = _with_walkers(log_source, others, len(visited))
            # A walker's state is often a candidate or another's state, and must share its fate.
            _, first, copy_of = np.unique(found.points[:, 0], True, True)
            unseen = unseen[first[copy_of]]
        usable = np.flatnonzero(np.isfinite(log_source))
        examples = Examples(found.points, log_target, log_source)[usable]
        unseen = unseen[usable] % UNSEEN_ONE_IN == 0
        if not (len(self.symmetries) and (examples.log_target > -np.inf).any()):
            return examples, unseen
        weights = examples.tempered(len(examples) / 8).weights
        points, rows, copies = self._images(examples.points, weights)
        log_source = examples.log_source[rows] + np.log(copies)
        return Examples(points, examples.log_target[rows], log_source), unseen[rows]

    def _images(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Images in place of ``(n, d)`` points, the row of each, and how many share that row.

        Heavy points get most. All take turns at the symmetries, the identity among them.
        """
        orders = np.vstack([np.arange(points.shape[1]), self.symmetries])
        copies = np.clip(np.ceil(MOST_IMAGES * weights), 1, len(orders)).astype(int)
        rows = np.repeat(np.arange(len(points)), copies)
        chosen = orders[np.arange(len(rows)) % len(orders)]
        return np.take_along_axis(points[rows], chosen, axis=1), rows, copies[rows]

    def _log_source(self) -> np.ndarray:
        """The log of the expected number of candidates a unit of volume, at each candidate."""
        for row, batch in zip(self._terms, self.batches, strict=True):
            others = self.batches[len(row) :]
            row.extend(_log_count_density(other, batch.candidates.points) for other in others)
        terms = np.hstack(self._terms)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))


def _log_count_density(batch: Batch, points: np.ndarray) -> np.ndarray:
    return batch.proposal.log_density(points) + np.log(len(batch.candidates))


def _with_walkers(log_target: np.ndarray, log_source: np.ndarray, count: int) -> np.ndarray:
    """Add the last ``count`` points' source: the target, normalised by bridge sampling."""
    ratios = log_target - log_source + np.log(count)
    finite = ratios[np.isfinite(ratios)]
    low, high = np.quantile(ratios[-count:], 0.01, method="lower") - 30, finite.max() + 30
    for _ in range(30):  # bisect until the walkers' expected share of the points is their own
        log_evidence = (low + high) / 2
        expected = np.sum(1 / (1 + np.exp(log_evidence - finite)))
        low, high = (log_evidence, high) if expected > count else (low, log_evidence)
    return np.logaddexp(log_source, log_target + np.log(count) - log_evidence)
