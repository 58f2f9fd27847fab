"""A fitted hybrid model, applied to blocks of (subject, repeat, channel, trial, curve)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..eigen import RANK_TOLERANCE, count_components
from ..variance_components import Statistics, best_predictions, log_likelihoods
from .level_moments import separate_scores
from .lost_channels import ChannelPredictor
from .products import ProductBasis, product_statistics


@dataclass(frozen=True, eq=False)
class ProductModel:
    """A mean, a basis of products for each of one or two levels, and white noise."""

    mean: np.ndarray  # (repeat, channel, trial, curve)
    levels: tuple[ProductBasis, ...]
    variances: np.ndarray  # of the first level's products, then of the second's
    noise_variance: float
    # The other level's variance along each product, if scores come from each basis alone.
    other_variances: np.ndarray | None = None
    channels: ChannelPredictor | None = None

    def residuals(self, block: np.ndarray) -> np.ndarray:
        """Deviations from the mean. The block may lack axes of length 1."""
        return block.reshape(len(block), *self.mean.shape) - self.mean

    def statistics(self, block: np.ndarray) -> Statistics:
        """All that scores and likelihoods need from these subjects."""
        return product_statistics(self.residuals(block), self.levels)

    def scores(self, block: np.ndarray, depth: int = 0) -> np.ndarray:
        """One level's predicted scores: (subject, product), or (subject, repeat, product)."""
        statistics, noise = self.statistics(block), self.noise_variance
        if self.other_variances is None:
            return best_predictions(statistics, self.variances, noise)[depth]
        return separate_scores(statistics, self.variances, self.other_variances, noise, depth)

    def log_likelihoods(self, block: np.ndarray) -> np.ndarray:
        """Each subject's Gaussian log-likelihood."""
        return log_likelihoods(self.statistics(block), self.variances, self.noise_variance)

    def deviations(self, block: np.ndarray) -> np.ndarray:
        """What the products of every level predict of the residuals."""
        statistics, noise = self.statistics(block), self.noise_variance
        if self.other_variances is None:
            between, within = best_predictions(statistics, self.variances, noise)
        else:  # the second level describes what the first leaves
            between = separate_scores(statistics, self.variances, self.other_variances, noise, 0)
            left = self.residuals(block) - self.levels[0].expand(between)[:, None]
            repeats = product_statistics(left, self.levels[1:]).by_repeat()
            within = best_predictions(repeats, self.variances[len(self.levels[0]) :], noise)[0]
            within = within.reshape(*left.shape[:2], -1)
        fitted = self.levels[0].expand(between)[:, None]
        return fitted + self.levels[1].expand(within) if len(self.levels) > 1 else fitted

    def reconstruct(self, block: np.ndarray) -> np.ndarray:
        """The mean plus those deviations, and a better prediction of any lost channel."""
        fitted = self.deviations(block)
        if self.channels is not None:
            fitted = self.channels.improve(self.residuals(block), fitted)
        return self.mean + fitted

    def squares(self, block: np.ndarray) -> np.ndarray:
        """The sums of squared residuals, with and without the products' predictions."""
        residuals = self.residuals(block)
        return np.array([np.nansum(e**2) for e in (residuals - self.deviations(block), residuals)])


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
