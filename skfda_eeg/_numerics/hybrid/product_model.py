"""A fitted hybrid model, applied to blocks of (subject, repeat, channel, trial, curve)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..eigen import RANK_TOLERANCE, count_components
from ..variance_components import Statistics, best_predictions, log_likelihoods
from .products import ProductBasis, product_statistics


@dataclass(frozen=True, eq=False)
class ProductModel:
    """A mean, a basis of products for each of one or two levels, and white noise."""

    mean: np.ndarray  # (repeat, channel, trial, curve)
    levels: tuple[ProductBasis, ...]
    variances: np.ndarray  # of the first level's products, then of the second's
    noise_variance: float

    def residuals(self, block: np.ndarray) -> np.ndarray:
        """Deviations from the mean. The block may lack axes of length 1."""
        return block.reshape(len(block), *self.mean.shape) - self.mean

    def statistics(self, block: np.ndarray) -> Statistics:
        """All that scores and likelihoods need from these subjects."""
        return product_statistics(self.residuals(block), self.levels)

    def scores(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Best linear predictions: (subject, product) and (subject, repeat, product)."""
        return best_predictions(self.statistics(block), self.variances, self.noise_variance)

    def log_likelihoods(self, block: np.ndarray) -> np.ndarray:
        """Each subject's Gaussian log-likelihood."""
        return log_likelihoods(self.statistics(block), self.variances, self.noise_variance)

    def reconstruct(self, block: np.ndarray) -> np.ndarray:
        """The mean plus the predicted deviations of every level."""
        between, within = self.scores(block)
        fitted = self.mean + self.levels[0].expand(between)[:, None]
        return fitted + self.levels[1].expand(within) if len(self.levels) > 1 else fitted


def split_levels(values: np.ndarray, levels: Sequence[ProductBasis]) -> list[np.ndarray]:
    """Cut the last axis, which runs over the products of all levels, into each level's part."""
    return np.split(values, np.cumsum([len(level) for level in levels])[:-1], axis=-1)


def leading_products(variances: np.ndarray, fraction: float) -> np.ndarray:
    """Positions of the products that reach a fraction of the variance, largest first.

    Those without variance are left out, but one product is always kept.
    """
    order = np.argsort(-variances, kind="stable")
    positive = np.count_nonzero(variances > RANK_TOLERANCE * variances.max())
    return order[: max(1, min(positive, count_components(variances[order], float(fraction))))]
