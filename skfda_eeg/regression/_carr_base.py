"""CARR-GFLM's mean surface and intervals, for its classifier and its regressor."""

import copy
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.utils.validation import has_fit_parameter

from .._checks import check_choice, is_count, require
from .._numerics.gflm.mean_surface import MeanSurface, spline_surface, tabulated_surface
from .._numerics.gflm.posterior import conditional_spread, full_spread
from ._gflm import FunctionalLinearModel, Study

_SPREADS = {"full": full_spread, "conditional": conditional_spread}


class CovariateAdjustedModel(FunctionalLinearModel):
    """A model whose mean and coefficient function both vary smoothly with a covariate."""

    n_covariate_basis: int
    n_mean_basis: tuple[int, int]
    neighbours: Any
    mean_model: Any

    def coef_function(
        self,
        values: Any = None,
        level: float | None = 0.95,
        interval: str = "full",
        *,
        at: Any = None,
    ) -> xr.Dataset:
        """The coefficient function β, with pointwise Bayesian intervals.

        Parameters
        ----------
        values, at : array-like, optional
            Values of the covariate, under either name; by default five across its training range.
        level : float or None, default=0.95
            None gives the estimate alone, which is much quicker.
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
        margin = partial(self._coef_margin, _SPREADS[interval])
        return self._coef_function(self._slices(values, at), level, margin)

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

    def _mean_surface(self, study: Study) -> MeanSurface:
        sizes, template = self.n_mean_basis, self.mean_model
        are_counts = np.shape(sizes) == (2,) and all(is_count(n) and n > 0 for n in sizes)
        require(are_counts, "n_mean_basis", "two counts, for the covariate and the curve", sizes)
        require(
            template is None or (hasattr(template, "fit") and hasattr(template, "predict")),
            "mean_model",
            "a pyGAM model, such as LinearGAM(te(0, 1)), or a scikit-learn regressor",
            template,
        )
        cells = study.cell_means(study.covariate)
        if template is None:
            return spline_surface(*cells, sizes)
        return tabulated_surface(*cells, partial(_regress, template))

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
