"""The test of weak separability: are the scores of different products uncorrelated?

Scores are projections on one level's products. A resample reverses each marginal component at
random, alike in all rows of a person. That leaves no correlation between products, and keeps
heavy tails and any other dependence between their sizes. Every set of scores is then turned to
its own marginal components, as the data were.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..variance_components import Statistics, fit_variances
from .products import ProductBasis

_MARGIN_AXES = (2, 3, 4)  # of scores (set, row, k, l, m)
_TINY = np.finfo(float).tiny


def marginal_frames(cores: np.ndarray, signs: np.ndarray) -> list[np.ndarray]:
    """Each margin's eigenvectors (set, old, new), for the covariance Σ sign × row row'."""
    frames, signed = [], cores * signs[:, None, None, None]
    for axis in _MARGIN_AXES:
        shape = len(cores), cores.shape[axis], -1
        left, right = (np.moveaxis(each, axis, 1).reshape(shape) for each in (cores, signed))
        frames.append(np.linalg.eigh(left @ right.swapaxes(1, 2))[1])
    return frames


def rotate(cores: np.ndarray, frames: Sequence[np.ndarray]) -> np.ndarray:
    """Express scores (set, row, k, l, m) in each set's frames."""
    for frame in frames:  # each turn brings the next margin to the front
        moved = np.moveaxis(cores, 2, -1)
        cores = (moved.reshape(len(cores), -1, frame.shape[-1]) @ frame).reshape(moved.shape)
    return cores


def excesses(cores: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The excess of covariances and that of correlations, as (set, 2).

    The first finds one correlated pair of large products. The second finds many slight ones among
    the small products, as real spectra have. Each is nearly blind to what the other finds.
    """
    cores = rotate(cores, marginal_frames(cores, signs))
    sizes = (cores**2).sum(axis=1, keepdims=True)
    largest = sizes.max(axis=_MARGIN_AXES, keepdims=True) + _TINY
    units = np.broadcast_to(largest, sizes.shape), sizes + 1e-12 * largest
    return np.column_stack([_excess(cores, signs, unit**-0.5) for unit in units])


def larger_excess(both: np.ndarray) -> np.ndarray:
    """For each of the data and their resamples (set, 2), the more unusual of its two excesses.

    Their cube roots are nearly Gaussian, like that of a χ², and are standardised over all sets.
    """
    roots = np.cbrt(both)
    return ((roots - roots.mean(axis=0)) / (roots.std(axis=0) + _TINY)).max(axis=1)


def _excess(cores: np.ndarray, signs: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The squared covariances of different scaled products, over what chance would give them.

    Turning components k and k' of a margin by a small angle adds to the covariance of products
    (k, l) and (k', l) that angle times the difference of their variances. The components are
    estimates, so whatever such a turn could explain is left out of both sums.
    """
    variances = (cores**2 * signs[:, None, None, None]).sum(axis=1, keepdims=True)
    cores = cores * scale

    scores = cores.reshape(*cores.shape[:2], -1)
    squares = scores**2
    if scores.shape[1] < scores.shape[2]:
        found = (scores @ scores.swapaxes(1, 2)) ** 2 @ signs @ signs
    else:
        found = (((scores.swapaxes(1, 2) * signs) @ scores) ** 2).sum(axis=(1, 2))
    found -= ((signs @ squares) ** 2).sum(axis=1)
    chance = (squares.sum(axis=2) ** 2).sum(axis=1) - (squares**2).sum(axis=(1, 2))

    for axis in (axis for axis in _MARGIN_AXES if cores.shape[axis] > 1):
        values, spread, unit = (_by_margin(each, axis) for each in (cores, variances, scale))
        turn = (spread.swapaxes(2, 3) - spread) * unit.swapaxes(2, 3) * unit  # (set, rest, k, k')
        turn /= np.sqrt((turn**2).sum(axis=1, keepdims=True) + _TINY)
        covariances = (values.swapaxes(2, 3) * signs) @ values
        found -= ((covariances * turn).sum(axis=1) ** 2).sum(axis=(1, 2))
        chance -= (values.swapaxes(2, 3) ** 2 @ values**2 * turn**2).sum(axis=(1, 2, 3))
    return found / np.maximum(chance, 1e-12)


def _by_margin(cores: np.ndarray, axis: int) -> np.ndarray:
    """Rearrange (set, row, k, l, m) as (set, the other two margins, row, this margin)."""
    moved = np.moveaxis(cores, (1, axis), (-2, -1))
    return moved.reshape(len(cores), -1, *moved.shape[-2:])


@dataclass(frozen=True, eq=False)
class Gaps:
    """How the scores of recordings with the same gaps are predicted from what was observed."""

    where: np.ndarray  # (subject, repeat)
    prediction: np.ndarray  # (product, product): projections @ this are the predicted scores
    response: np.ndarray  # (product, product): true scores @ this are the predictions' mean
    noise_root: np.ndarray  # (product, product): white noise @ this is their error about it
    spread: np.ndarray  # (product,), the scores' standard deviations

    @classmethod
    def of(cls, where: np.ndarray, gram: np.ndarray, variances: np.ndarray, noise: float) -> "Gaps":
        """For scores that include the noise which a whole recording would give them."""
        # Given those scores s, the projections have mean G s and covariance noise × (G − G²).
        values, vectors = np.linalg.eigh(gram)
        root = (vectors * np.sqrt(noise * (values - values**2).clip(0))).T
        shared = gram * (variances + noise)
        prediction = np.linalg.pinv(shared @ gram + root.T @ root, 1e-12, hermitian=True) @ shared
        spread = np.sqrt(variances + noise)
        return cls(where, prediction, gram @ prediction, root @ prediction, spread)

    def predicted(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw what would be predicted of recordings that have these true scores."""
        return scores @ self.response + rng.standard_normal(scores.shape) @ self.noise_root

    def error(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Draw the error of a prediction. Added to one, it gives a draw of the true scores."""
        scores = self.spread * rng.standard_normal(shape)
        return scores - self.predicted(scores, rng)


@dataclass(frozen=True, eq=False)
class SeparabilityNull:
    """One level's scores, and how to resample them."""

    level: str  # "only", "between" or "within"
    scores: np.ndarray  # (subject, repeat, product)
    seen: np.ndarray  # (subject, repeat)
    gaps: list[Gaps]
    counts: tuple[int, ...]  # of components along each margin
    people: np.ndarray  # (subject,), codes

    @classmethod
    def of(
        cls, level: str, basis: ProductBasis, statistics: Statistics, people: np.ndarray
    ) -> "SeparabilityNull":
        """From the statistics of a complete, orthonormal basis."""
        pattern, scores = statistics.pattern, statistics.projections.copy()
        gaps = []
        if pattern.max() > 1:
            fit = fit_variances(statistics.by_repeat(), tolerance=1e-3)
            for kind in np.unique(pattern[pattern > 1]):
                gram = statistics.grams[kind]
                gaps.append(Gaps.of(pattern == kind, gram, fit.variances, fit.noise_variance))
                scores[pattern == kind] @= gaps[-1].prediction
        return cls(level, scores, pattern > 0, gaps, tuple(map(len, basis.margins)), people)

    @property
    def observed(self) -> np.ndarray:
        """The two statistics of the data."""
        return excesses(*self._rows(self.scores[None]))[0]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The statistics of ``count`` data sets with uncorrelated scores, and the same gaps."""
        scores = np.repeat(self.scores[None], count, axis=0)
        for gaps in self.gaps:
            scores[:, gaps.where] += gaps.error(scores[:, gaps.where].shape, rng)
        scores = self._reverse(scores, rng)
        for gaps in self.gaps:
            scores[:, gaps.where] = gaps.predicted(scores[:, gaps.where], rng)
        return excesses(*self._rows(scores))

    def _reverse(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Give each person's marginal components random signs."""
        count, n_repeats = len(scores), scores.shape[2]
        frames = marginal_frames(*self._rows(scores if self.gaps else scores[:1]))
        cores = rotate(scores.reshape(count, -1, *self.counts), frames)
        for axis, size in enumerate(self.counts):
            shape = [size if at == axis else 1 for at in range(len(self.counts))]
            signs = rng.choice([-1.0, 1.0], (count, self.people.max() + 1, *shape))
            cores = cores * signs[:, np.repeat(self.people, n_repeats)]
        return rotate(cores, [frame.swapaxes(1, 2) for frame in frames]).reshape(scores.shape)

    def _rows(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows (set, row, k, l, m) and signs, for which Σ sign × row row' is the covariance."""
        seen = self.seen[..., None]
        rows = seen * (scores - scores.sum(axis=1, keepdims=True) / seen.sum(axis=0).clip(1))
        signs = np.ones(self.seen.shape)
        if self.level != "only":
            count = seen.sum(axis=1, keepdims=True)
            mean = rows.sum(axis=2, keepdims=True) / count.clip(1)
            rows = seen * (rows - mean)
        if self.level == "between":  # the subject's mean, less what the repeats add to it
            added = rows / np.sqrt((count * (count - 1)).clip(1))
            rows = np.concatenate([mean * (count > 1), added], axis=2)
            signs = np.column_stack([np.ones(len(signs)), -signs])
        return rows.reshape(len(rows), -1, *self.counts), signs.ravel()


def is_testable(basis: ProductBasis) -> bool:
    """Whether products can be correlated: that takes two margins with several components."""
    return sum(len(margin) > 1 for margin in basis.margins) > 1
