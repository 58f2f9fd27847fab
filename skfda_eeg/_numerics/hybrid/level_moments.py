"""Variances and scores of two levels that do not rest on the joint Gaussian model.

In real EEG both levels have nearly the same components, and what those leave out is not white.
The joint likelihood then explains the remainder by the small differences between the two bases,
with large scores of opposite signs, and the variances add up to more than the data's. Here each
basis is taken alone: along each of its products, what the repeats share is between subjects, and
what they do not is within. So the variances cannot exceed the data's.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..variance_components import Statistics, best_predictions
from .products import ProductBasis

_RIDGE = 1e-9  # for products that the gaps hide altogether


@dataclass(frozen=True, eq=False)
class PairSums:
    """Sums over pairs of repeats, of their projections u and v on the cells that both have."""

    shared: np.ndarray  # Σ u v, with expectation mixing @ between
    unshared: np.ndarray  # Σ (u − v)² / 2, with expectation mixing @ within + noise × noise_gain
    noise_gain: np.ndarray
    mixing: np.ndarray  # (product, product): Σ gram², which is diagonal without gaps

    def variances(self, white_noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The between-subject and the within-subject variance along each product."""
        ridge = _RIDGE * self.mixing.max() * np.eye(len(self.mixing))
        sums = np.column_stack([self.shared, self.unshared - white_noise * self.noise_gain])
        between, within = np.linalg.solve(self.mixing + ridge, sums).clip(0).T
        return between, within


def pair_sums(residuals: np.ndarray, basis: ProductBasis, weights: np.ndarray) -> PairSums:
    """Sum over (subject, repeat, *cells). The basis is orthonormal under the cells' ``weights``."""
    seen, cells = ~np.isnan(residuals), tuple(range(1, weights.ndim + 1))
    weighted = np.where(seen, residuals, 0.0) * weights
    # Each repeat counts once, however many pairs it is in.
    shares = 1 / (seen.reshape(*seen.shape[:2], -1).any(axis=2).sum(axis=1) - 1).clip(1)
    shared, unshared = np.zeros((2, len(basis)))
    coverage, n_whole = np.zeros(weights.shape), 0.0
    masks: dict[bytes, tuple[np.ndarray, float]] = {}
    for pair in combinations(range(residuals.shape[1]), 2):
        common = seen[:, pair[0]] & seen[:, pair[1]]
        u, v = (basis.project(weighted[:, repeat] * common) for repeat in pair)
        shared += shares @ (u * v)
        unshared += shares @ (u - v) ** 2 / 2
        coverage += np.tensordot(shares, common, 1)
        whole = common.all(axis=cells)
        n_whole += shares @ whole
        for row in np.flatnonzero(common.any(axis=cells) & ~whole):
            key = np.packbits(common[row]).tobytes()
            masks[key] = common[row], shares[row] + masks.get(key, (None, 0.0))[1]

    mixing = n_whole * np.eye(len(basis))
    for mask, count in masks.values():
        mixing += count * basis.gram(basis, (mask * weights)[None])[0] ** 2
    squares = replace(basis, margins=tuple(margin**2 for margin in basis.margins))
    return PairSums(shared, unshared, squares.project(coverage * weights**2), mixing)


def separate_scores(
    statistics: Statistics, variances: np.ndarray, others: np.ndarray, noise: float, depth: int
) -> np.ndarray:
    """One level's scores, from a model in which both levels vary along that level's products.

    Without gaps a between-subject score is the mean projection of the subject's repeats, shrunk
    by its reliability. ``others`` holds the other level's variance along each product.
    """
    columns = np.split(np.arange(len(variances)), [statistics.n_between])[depth]
    twice = replace(statistics.of_components(np.tile(columns, 2)), n_between=len(columns))
    own, other = variances[columns], others[columns]
    return best_predictions(twice, np.r_[other, own] if depth else np.r_[own, other], noise)[depth]
