"""A fitted adaptive model, and what it says of new curves."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .covariates import CovariateBasis, expand
from .curves import Standardiser
from .model import AdaptiveFit
from .prior import Sample


@dataclass(frozen=True, eq=False)
class AdaptiveModel:
    """The fits of one or more outcomes, which act on standardised curves.

    Methods take a (row, channel, point) block and its (row, covariate) values.
    """

    bases: tuple[CovariateBasis, ...]
    standardiser: Standardiser
    training: Sample
    fits: tuple[AdaptiveFit, ...]
    coef: np.ndarray  # (outcome, covariate function, channel, point)
    own_effects: np.ndarray  # (outcome, covariate function), led by the intercept

    @classmethod
    def of(
        cls,
        bases: tuple[CovariateBasis, ...],
        standardiser: Standardiser,
        training: Sample,
        fits: list[AdaptiveFit],
    ) -> Self:
        """Work out the posterior means of the coefficients."""
        coef, own = zip(*(fit.coefficients(training) for fit in fits), strict=True)
        return cls(bases, standardiser, training, tuple(fits), np.stack(coef), np.stack(own))

    def sample(self, block: np.ndarray, covariates: np.ndarray) -> Sample:
        """The rows as the model sees them."""
        functions = expand(self.bases, covariates)
        return Sample(self.standardiser(block, functions), functions, self.training.terms)

    def centred(self, block: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """X − η in the units of the data, with gaps filled."""
        return self.sample(block, covariates).curves * self.standardiser.scale

    def channel_terms(
        self, block: np.ndarray, covariates: np.ndarray, absolute: bool
    ) -> np.ndarray:
        """Each channel's term of the predictor, or its magnitude: (row, outcome, channel)."""
        rows = self.sample(block, covariates)
        products = (rows.curves * np.tensordot(rows.functions, coef, 1) for coef in self.coef)
        return np.stack([(np.abs(p) if absolute else p).sum(axis=-1) for p in products], axis=1)

    def means(self, rows: Sample) -> np.ndarray:
        """The posterior mean of the linear predictor: (row, outcome)."""
        by_function = np.tensordot(rows.curves, self.coef, ((1, 2), (2, 3))) + self.own_effects
        return np.einsum("iok,ik->io", by_function, rows.functions)

    def moments(self, block: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Its posterior mean and variance, along the last axis of (row, outcome, 2)."""
        rows = self.sample(block, covariates)
        variances = [fit.predictor_variance(self.training, rows) for fit in self.fits]
        return np.stack([self.means(rows), np.column_stack(variances)], axis=-1)
