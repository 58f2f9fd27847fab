"""CARR-GFLM's basis, mean surface and intervals, for its classifier and its regressor."""

import copy
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.utils.validation import has_fit_parameter

from .._checks import check_choice, check_count
from .._data import Data
from .._numerics.gflm.mean_surface import MeanSurface, spline_surface, tabulated_surface
from .._numerics.gflm.posterior import conditional_spread, full_spread
from .._numerics.gflm.tensor_basis import TensorBasis, carr_basis
from ._gflm import FunctionalLinearModel
from ._gflm_input import read_adjacency

_SPREADS = {"full": full_spread, "conditional": conditional_spread}


class CovariateAdjustedModel(FunctionalLinearModel):
    """A model whose mean and coefficient function both vary smoothly with a covariate."""

    n_covariate_basis: int
    n_mean_basis: tuple[int, int]
    neighbours: Any
    mean_model: Any

    def coef_function(
        self, values: Any = None, level: float = 0.95, interval: str = "full"
    ) -> xr.Dataset:
        """The coefficient function β, with pointwise Bayesian intervals.

        Parameters
        ----------
        values : array-like, optional
            Values of the covariate; by default five across its training range.
        level : float, default=0.95
        interval : {"full", "conditional"}, default="full"
            ``"conditional"`` is the paper's interval, which is too narrow: it takes the smoothing
            parameters as known, and β as zero in the directions that the SVD drops. ``"full"``
            allows for both.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` over (covariate, channel, curve), led by
            ``class`` when there are more than two. A model without a covariate lacks that axis.
        """
        check_choice("interval", interval, list(_SPREADS))
        return self._coef_function(values, level, _SPREADS[interval])

    def predict_interval(self, X: Any, level: float = 0.95, interval: str = "full") -> xr.Dataset:
        """Each subject's expected outcome, with an interval formed on the scale of the link.

        A classifier gives the probability of ``classes_[1]`` or, with more classes, of each
        against the rest, before ``predict_proba`` scales them to add up to 1. The interval leaves
        out the outcome's own noise. ``level`` and ``interval`` are as in ``coef_function``.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` over the subjects.
        """
        check_choice("interval", interval, list(_SPREADS))
        return self._predict_interval(X, level, _SPREADS[interval])

    def _basis(self, covariate: np.ndarray, weights: np.ndarray) -> TensorBasis:
        check_count("n_covariate_basis", self.n_covariate_basis)
        channel = self.axes_["channel"]
        return carr_basis(
            covariate,
            weights,
            channel.size,
            self.axes_["curve"].grid,
            (self.n_covariate_basis, self.n_basis),
            self.penalty_order,
            read_adjacency(self.neighbours, channel),
        )

    def _mean(self, data: Data, covariate: np.ndarray, weights: np.ndarray) -> MeanSurface:
        sizes = self.n_mean_basis
        if np.shape(sizes) != (2,) or not all(isinstance(n, Integral) and n > 0 for n in sizes):
            raise ValueError(
                f"n_mean_basis must be two counts, for the covariate and the curve; got {sizes!r}."
            )
        if self.mean_model is None:
            return spline_surface(*self._cell_means(data, covariate, weights), sizes)
        if not (hasattr(self.mean_model, "fit") and hasattr(self.mean_model, "predict")):
            raise TypeError(
                "mean_model must be a pyGAM model, such as LinearGAM(te(0, 1)), or a scikit-learn "
                f"regressor; got {self.mean_model!r}."
            )
        regress = partial(_regress, self.mean_model)
        return tabulated_surface(*self._cell_means(data, covariate, weights), regress)

    def __sklearn_clone__(self) -> Self:
        # pyGAM's models have get_params, but cannot be rebuilt from it.
        bare = copy.copy(self)
        bare.mean_model = None
        twin = FunctionalLinearModel.__sklearn_clone__(bare)
        twin.mean_model = copy.deepcopy(self.mean_model)
        return twin


def _regress(
    template: Any, points: np.ndarray, values: np.ndarray, weights: np.ndarray, new: np.ndarray
) -> np.ndarray:
    model = copy.deepcopy(template)
    keyword = "weights" if has_fit_parameter(model, "weights") else "sample_weight"
    model.fit(points, values, **{keyword: weights})
    return model.predict(new)
