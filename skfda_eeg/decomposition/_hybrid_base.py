"""What the two hybrid estimators share: their parameters, fit and uses of the fitted model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import ScoreTransformer
from .._checks import check_count, check_flag, check_n_components, check_number
from .._data import Axes, Data, Layout, encode_groups, read_input, read_scores
from .._data.margins import cell_shape, margin_grids
from .._numerics.hybrid.marginals import MARGINS
from .._numerics.hybrid.product_model import ProductModel
from .._numerics.hybrid.products import ProductBasis
from .._numerics.threads import single_thread
from ._hybrid_fit import HybridFit, ProductLevel, fit_hybrid


class HybridModel(ScoreTransformer, ABC):
    """A mean, products of marginal components at one or two levels, and white noise."""

    layout: ClassVar[Layout]
    axes_: Axes
    levels_: dict[str, ProductLevel]
    groups_: dict[Any, Self]
    n_components: float
    product_variance: float
    by_group: bool
    n_basis: int | None
    n_trial_basis: int | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = bool(self.by_group)
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the mean, the marginal components and the variances of their products.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, ...)
            With the axes that the class describes; NaN where not observed. It may be lazy.
        y : array-like of shape (subject,), optional
            The groups, used only with ``by_group=True``.

        Returns
        -------
        self
        """
        self.check_parameters()
        data = self._read_training(X, self.layout, min_subjects=2)
        labels, codes = [], None
        if self.by_group:
            found, codes = encode_groups(y, data.rows, min_size=2)
            labels = found.tolist()
        grids = margin_grids(data.axes, self.n_basis, self.n_trial_basis)
        with single_thread():
            pooled, *groups = fit_hybrid(
                data, grids, self.n_components, self.product_variance, labels, codes
            )

        if hasattr(self, "groups_"):
            del self.groups_
        self._store(pooled, pooled.mean.mean(axis=(0, 1)))
        if groups:
            overall = np.mean([group.mean for group in groups], axis=(0, 1, 2))
            self.groups_ = {
                label: copy(self).set_params(by_group=False)._store(group, overall)
                for label, group in zip(labels, groups, strict=True)
            }
        return self

    def _store(self, fit: HybridFit, overall: np.ndarray) -> Self:
        ordered = [axis.size for axis in self.axes_.present if axis.role in MARGINS[1:]]
        self.mean_ = fit.mean.reshape(self.axes_.shape)
        self.overall_mean_ = overall.reshape(ordered)
        self.shifts_ = self.mean_ - self.overall_mean_
        self.levels_ = dict(zip(("between", "within"), fit.levels, strict=False))
        self.explained_variance_ = fit.levels[0].variances
        self.explained_variance_ratio_ = fit.levels[0].variance_ratio
        self.n_components_ = len(self.explained_variance_)
        self.noise_variance_ = fit.noise_variance
        self.white_noise_variance_ = fit.white_noise_variance
        self.log_likelihood_path_ = fit.log_likelihood_path
        self._store_own(fit)
        return self

    @abstractmethod
    def _store_own(self, fit: HybridFit) -> None:
        """Set the attributes that only this estimator has."""

    def transform(self, X: Any) -> np.ndarray:
        """Predict each subject's scores from whatever was observed of that subject.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, ...)

        Returns
        -------
        ndarray of shape (subject, n_components)
            Best linear predictions, in order of decreasing variance.
        """
        data, scores = self._by_block(X, ProductModel.scores)
        return data.stack_blocks(scores)[0]

    def inverse_transform(self, scores: Any) -> np.ndarray:
        """Add to the mean the subject-level deviations that scores describe.

        Parameters
        ----------
        scores : array-like of shape (subject, n_components)

        Returns
        -------
        ndarray of shape (subject, ...)
        """
        model = self.product_model()
        scores = read_scores(scores, self.n_components_)
        fitted = model.mean + model.levels[0].expand(scores)[:, None]
        return fitted.reshape(len(scores), *self.axes_.shape)

    def reconstruct(self, X: Any) -> Any:
        """Denoise ``X`` and fill its gaps, with the mean and the deviations of every level.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, ...)

        Returns
        -------
        ndarray or DataArray
            Shaped and labelled like ``X``, and lazy if that is.
        """
        data, fitted = self._by_block(X, ProductModel.reconstruct)
        shape = data.axes.full_shape
        return data.wrap(data.apply(lambda block: fitted(block).reshape(-1, *shape), shape))

    def score(self, X: Any, y: Any = None) -> float:
        """Average the subjects' Gaussian log-likelihoods; higher is better.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, ...)
        y : ignored

        Returns
        -------
        float
        """
        data, log_likelihoods = self._by_block(X, ProductModel.log_likelihoods)
        return float(data.stack_blocks(log_likelihoods).mean())

    def check_parameters(self) -> None:
        """Raise for a parameter that no data could make valid."""
        check_n_components(self.n_components)
        check_flag("by_group", self.by_group)
        check_number("product_variance", self.product_variance, 0, 1, closed="right")
        for name in ("n_basis", "n_trial_basis"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 4)

    def product_model(self) -> ProductModel:
        """Return the fitted mean, products and variances as plain arrays, for resampling.

        Returns
        -------
        ProductModel
            With ``mean`` over (repeat, channel, trial, curve), a basis of products for each of
            the ``levels``, their ``variances`` and the ``noise_variance``.
        """
        check_is_fitted(self, "levels_")
        levels = []
        for level in self.levels_.values():
            index = np.zeros((len(level.variances), len(MARGINS)), int)
            index[:, [MARGINS.index(role) for role in level.marginals]] = level.component_index
            found = {role: basis.components for role, basis in level.marginals.items()}
            levels.append(
                ProductBasis(tuple(found.get(r, np.ones((1, 1))) for r in MARGINS), index)
            )
        return ProductModel(
            self.mean_.reshape(cell_shape(self.axes_)),
            tuple(levels),
            np.concatenate([level.variances for level in self.levels_.values()]),
            self.noise_variance_,
        )

    def _by_block(self, X: Any, method: Callable[..., Any]) -> tuple[Data, Callable[..., Any]]:
        data = read_input(self, X, self.layout, training=False)
        return data, partial(method, self.product_model())
