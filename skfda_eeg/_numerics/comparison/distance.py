"""The distance between mean curves, from the spline coefficients of one channel."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, helmert

from .design import Fit, Shuffle

_helmert = cache(helmert)


@dataclass(frozen=True, eq=False)
class Distance:
    """Σ ∫ (a level's mean − the average of the levels' means)², which is Σ ‖w'Y‖² over rows w."""

    fit: Fit
    weights: np.ndarray  # (level − 1, cell)
    residuals: np.ndarray  # (cell, coefficient)

    @classmethod
    def of(cls, fit: Fit, coefficients: np.ndarray) -> Self:
        """From (cell, coefficient)."""
        weights = _helmert(len(fit.weights)) @ fit.weights[:, 0]
        return cls(fit, weights, fit.residuals(coefficients))

    @property
    def distance(self) -> float:
        """The root of that sum."""
        return float(np.linalg.norm(self.weights @ self.residuals))

    @property
    def observed(self) -> float:
        """The statistic of the data as they are."""
        return float(self._statistics(self.weights[:, None])[0])

    def resample(self, shuffle: Shuffle) -> np.ndarray:
        """The statistic of each resample."""
        moved, nuisance = shuffle.move(self.fit, self.weights), self.fit.nuisance
        rows = moved.reshape(-1, len(nuisance))
        # Like the true weights, the moved ones must be blind to the confounders.
        rows -= np.dot(rows @ nuisance, nuisance.T)
        return self._statistics(rows.reshape(moved.shape))

    def _statistics(self, weights: np.ndarray) -> np.ndarray:
        """From weights (level − 1, resample, cell), whose length does not matter."""
        return _squares(weights @ self.residuals) / (_squares(weights) + np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class StudentisedDistance(Distance):
    """An unbiased squared distance over its standard error, for one cell a person.

    With C = Σ ww' and K the people's inner products, ``hollow``, it is Σ C K / √(Σ C² K²). No
    person's product with itself enters, so its mean is zero whatever each group's covariance is.
    """

    diagonal: np.ndarray  # (cell,): what ``hollow`` took out
    squares: np.ndarray  # (cell, cell): K², entry by entry

    @classmethod
    def of(cls, fit: Fit, coefficients: np.ndarray) -> Self:
        """From (cell, coefficient)."""
        plain = Distance.of(fit, coefficients)
        products, diagonal = hollow(plain.residuals @ plain.residuals.T, fit.nuisance)
        return cls(fit, plain.weights, plain.residuals, diagonal, products**2)

    def _statistics(self, weights: np.ndarray) -> np.ndarray:
        total = _squares(weights @ self.residuals)
        unbiased, variance = total, np.zeros(len(total))
        for first, second in combinations_with_replacement(range(len(weights)), 2):
            pairs = weights[first] * weights[second]
            term = np.einsum("bi,bi->b", pairs @ self.squares, pairs)
            variance += term if first == second else 2 * term
            if first == second:
                unbiased = unbiased - pairs @ self.diagonal
        # If one person alone varies, both parts are rounding error.
        return unbiased / (np.sqrt(variance) + 1e-6 * total + np.finfo(float).tiny)


def hollow(gram: np.ndarray, nuisance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """K − M diag(d) M with a zero diagonal, and d, where M projects the ``nuisance`` out.

    Residuals are correlated by the fit that made them, and this removes the correlation along
    with each person's own variance d. With a mean alone as nuisance it is U-centring.
    """
    identity = np.eye(len(gram))
    outside = identity - nuisance @ nuisance.T
    # The ridge serves a person whom a confounder singles out, and who has no residual.
    system = cho_factor(outside**2 + 1e-12 * identity, overwrite_a=True, check_finite=False)
    diagonal = cho_solve(system, np.diag(gram), check_finite=False)
    scaled = outside * diagonal
    return gram - scaled + (scaled @ nuisance) @ nuisance.T, diagonal


def _squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("abi,abi->b", values, values)
