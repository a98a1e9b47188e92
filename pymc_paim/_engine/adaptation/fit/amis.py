"""Weigh recent batches by adaptive multiple importance sampling (AMIS).

All the points count as draws from the mixture of the batches' proposals, which is called their
*source* (Cornuet, Marin, Mira and Robert 2012). One poor proposal then does no harm, because a
point with a large weight under it has a small weight under the mixture.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_paim._engine.adaptation.fit.particles import Path
from pymc_paim._engine.adaptation.fit.training import BROAD_PART
from pymc_paim._engine.kernel.batch import Batch
from pymc_paim._engine.kernel.weights import normalise
from pymc_paim._engine.tasks import Evaluated
from pymc_paim._proposals.maps.loss import Examples

# Only this many batches are kept: older ones come from worse proposals and cost as much to weigh.
MOST_BATCHES = 6
# One point in this many is a validation point, on which maps are judged and not trained.
VALIDATION_ONE_IN = 5
# A point with less than this fraction of the mean weight is left out of a fit.
LIGHTEST = 1e-3
# Points get about this many symmetric images in all, as more would slow a fit for little gain.
MOST_IMAGES = 12_000
# The bridge's log evidence is sought up to this far outside the log weights, to be sure of it.
BRACKET = 30
# This many bisections narrow that range a billion times.
BISECTIONS = 30


class AmisSample:
    """The latest ``batches``, and the density of each one's proposal at all their points.

    ``symmetries`` are `Modes.symmetries`. A point's images under them cost no calls and share its
    weight, so the points seen in one mode also serve its symmetric copies.
    """

    def __init__(self, symmetries: np.ndarray, batches: Sequence[Batch] = ()) -> None:
        self.symmetries, self.batches = symmetries, list(batches)
        self._terms: list[list[np.ndarray]] = [[] for _ in batches]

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
        """Points for fitting a map to the density of ``path``, and a mask of the validation points.

        They are the candidates, and any states that particles ``visited`` at ``beta`` on that path.
        """
        parts = [batch.candidates for batch in self.batches] + ([visited] if visited else [])
        found = Evaluated.join(parts)
        is_validation = np.concatenate([np.arange(len(part)) for part in parts])
        log_target = np.fmax(path.log_density(found), -np.inf)
        if not visited:
            log_source = self._log_source()
        else:
            log_source = np.fmax(replace(path, beta=beta).log_density(found), -np.inf)
            if self.batches:
                terms = [_log_count_density(batch, visited.points) for batch in self.batches]
                others = np.append(self._log_source(), np.logaddexp.reduce(terms))
                log_source = _with_particles(log_source, others, len(visited))
            # A state often repeats a candidate or another state. Copies go in the same set.
            _, first, copy_of = np.unique(found.points[:, 0], True, True)
            is_validation = is_validation[first[copy_of]]
        usable = np.flatnonzero(np.isfinite(log_source))
        examples = Examples(found.points, log_target, log_source)[usable]
        is_validation = is_validation[usable] % VALIDATION_ONE_IN == 0
        if not (len(self.symmetries) and (examples.log_target > -np.inf).any()):
            return examples, is_validation
        weights = examples.tempered(BROAD_PART * len(examples)).weights
        points, rows, copies = self._images(examples.points, weights)
        log_source = examples.log_source[rows] + np.log(copies)
        return Examples(points, examples.log_target[rows], log_source), is_validation[rows]

    def _images(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Replace ``(n, d)`` points by images. Also returns each one's row and that row's count.

        Heavier points get more images. The images cycle through the symmetries and the identity.
        """
        orders = np.vstack([np.arange(points.shape[1]), self.symmetries])
        copies = np.clip(np.ceil(MOST_IMAGES * weights), 1, len(orders)).astype(int)
        rows = np.repeat(np.arange(len(points)), copies)
        chosen = orders[np.arange(len(rows)) % len(orders)]
        return np.take_along_axis(points[rows], chosen, axis=1), rows, copies[rows]

    def _log_source(self) -> np.ndarray:
        """The log of the expected number of candidates per unit volume, at each candidate."""
        for row, batch in zip(self._terms, self.batches, strict=True):
            others = self.batches[len(row) :]
            row.extend(_log_count_density(other, batch.candidates.points) for other in others)
        terms = np.hstack(self._terms)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))


def _log_count_density(batch: Batch, points: np.ndarray) -> np.ndarray:
    return batch.proposal.log_density(points) + np.log(len(batch.candidates))


def _with_particles(log_target: np.ndarray, log_source: np.ndarray, count: int) -> np.ndarray:
    """Add the last ``count`` points' source, which is the target normalised by bridge sampling."""
    ratios = log_target - log_source + np.log(count)
    finite = ratios[np.isfinite(ratios)]
    lowest = np.quantile(ratios[-count:], 0.01, method="lower")
    low, high = lowest - BRACKET, finite.max() + BRACKET
    # Bisect until the expected number of particles' states is ``count``.
    for _ in range(BISECTIONS):
        log_evidence = (low + high) / 2
        expected = np.sum(1 / (1 + np.exp(log_evidence - finite)))
        low, high = (log_evidence, high) if expected > count else (low, log_evidence)
    return np.logaddexp(log_source, log_target + np.log(count) - log_evidence)
