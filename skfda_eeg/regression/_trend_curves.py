"""What the fixed effects of a fitted trend model say: mean curves, contrasts and tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator
from .._checks import check_level
from .._data.results import interval_dataset
from .._messages import SkewWarning, warn
from .._numerics.trends.robust import Spread
from ._trend_contrasts import contrast_weights, level_grid, levels_of
from ._trend_design import TrendDesign
from ._trend_results import trend_results


class MeanCurves(Estimator):
    """The methods of ``TrialTrendModel`` that need no data."""

    basis_: np.ndarray
    coef_: np.ndarray
    coef_se_: np.ndarray
    coef_covariance_: np.ndarray
    coef_names_: np.ndarray
    _design: TrendDesign
    _spreads: tuple[Spread, ...] = ()  # by component; none with the model's standard errors
    _skewed: Sequence[int] = ()  # positions of components

    def trajectories(
        self, at: Mapping[str, float] | None = None, *, level: float = 0.95
    ) -> xr.Dataset:
        """Give the mean curve of every combination of the factors' levels.

        Parameters
        ----------
        at : mapping, optional
            Values for numeric covariates, which are otherwise at their means.
        level : float, default=0.95

        Returns
        -------
        curves : Dataset over (factor, ..., trial, component)
            ``estimate``, ``se``, the pointwise limits ``lower`` and ``upper``, and their degrees
            of freedom ``df``.
        """
        check_is_fitted(self, "coef_")
        if self._skewed:
            warn(
                f"The scores of component(s) {self._skewed} are strongly skewed, as those of raw "
                "power are, so the limits of their mean curves cover too little. Model the "
                "logarithm of power: MorletTFT(log=True).",
                SkewWarning,
            )
        factors, weights = level_grid(self._design, at or {})
        return self._curves(xr.DataArray(weights, factors, (*factors, "column")), level)

    def contrast(
        self,
        contrast: Mapping[Any, float],
        level: float = 0.95,
        *,
        where: Mapping[str, Any] | None = None,
        by: str | None = None,
    ) -> xr.Dataset:
        """Estimate a weighted sum of mean curves, with pointwise intervals.

        Parameters
        ----------
        contrast : mapping
            Cells to weights, as in ``{("ASD", "expected"): 1, ("ASD", "unexpected"): -1}``. A
            cell is a level or a tuple of levels; write ``"visit=2"`` or ``"age=5"`` where a
            bare value would be unclear. What a cell leaves open is averaged, with equal weight
            on each group, repeat and channel, and with numeric covariates at their means.
        level : float, default=0.95
        where : mapping, optional
            Confine every cell, as in ``{"section": "posterior"}`` or ``{"region": [...]}``.
        by : str, optional
            Give the contrast within each level of this factor.

        Returns
        -------
        curves : Dataset over ([by], trial, component)
            ``estimate``, ``se``, ``lower``, ``upper`` and the degrees of freedom ``df``.

        See Also
        --------
        skfda_eeg.inference.bootstrap_contrast : A band that holds over all trials at once.
        """
        weights = self.contrast_weights(contrast, where=where, by=by)
        return self._curves(weights, level)

    def contrast_weights(
        self,
        contrast: Mapping[Any, float],
        *,
        where: Mapping[str, Any] | None = None,
        by: str | None = None,
    ) -> xr.DataArray:
        """Express a contrast as weights on the formula's columns.

        Parameters
        ----------
        contrast, where, by
            As in :meth:`contrast`.

        Returns
        -------
        weights : DataArray of shape ([by], column)
            The contrast is ``np.kron(weights, basis_) @ coef_[component]``.
        """
        check_is_fitted(self, "coef_")
        design, where = self._design, where or {}
        coords = {"column": design.column_names()}
        if by is None:
            return xr.DataArray(contrast_weights(design, contrast, where), coords, "column")
        levels = levels_of(design, by)
        weights = [contrast_weights(design, contrast, where, {by: level}) for level in levels]
        return xr.DataArray(weights, {by: levels, **coords}, (by, "column"))

    def summary(self) -> pd.DataFrame:
        """Tabulate the fixed effects.

        Returns
        -------
        table : DataFrame
            A row for each component and term: ``estimate``, ``se``, their ratio ``z``, and its
            two-sided ``p_value`` under Student's distribution with ``df`` degrees of freedom.
        """
        check_is_fitted(self, "coef_")
        tests = self._coefficient_tests(0.95)[["estimate", "se", "z", "p_value", "df"]]
        return tests.to_dataframe(["component", "term"])

    def results(self, *, at: Mapping[str, float] | None = None, level: float = 0.95) -> xr.Dataset:
        """Gather what was fitted, under the labels of ``X``.

        Parameters
        ----------
        at : mapping, optional
            As in :meth:`trajectories`.
        level : float, default=0.95
            Of the pointwise limits.

        Returns
        -------
        results : Dataset
            ``trajectory`` and ``coefficient``, each with its ``_se``, ``_df``, ``_lower`` and
            ``_upper``; ``coefficient_p_value``; the ``subject_variance`` and ``region_variance``
            at each trial; and each component's ``noise_variance``, ``log_likelihood`` and ``aic``.
        """
        curves = self.trajectories(at, level=level)
        result = trend_results(self, curves, self._coefficient_tests(level), self._data_units)
        return result.assign_attrs(standard_errors="robust" if self._spreads else "model")

    def _curves(self, weights: xr.DataArray, level: float) -> xr.Dataset:
        """The curves given by ``weights`` (..., column), with Student's pointwise limits."""
        rows = np.kron(weights.values[..., None, :], self.basis_)  # (..., trial, coefficient)
        variance = [np.vecdot(rows @ covariance, rows) for covariance in self.coef_covariance_]
        coords = {
            **{dim: weights[dim].values for dim in weights.dims[:-1]},
            "trial": self.axes_["trial"].ticks,
            "component": self._components,
        }
        estimate = xr.DataArray(rows @ self.coef_.T, coords, list(coords))
        se = np.sqrt(np.stack(variance, axis=-1).clip(0))
        return _with_limits(estimate, se, self._degrees(weights.values, self.basis_), level)

    def _coefficient_tests(self, level: float) -> xr.Dataset:
        """Wald tests and limits of the fixed effects, over (component, term)."""
        coords = {"component": self._components, "term": self.coef_names_}
        df = self._degrees(np.eye(len(self._design.columns)), np.eye(self.basis_.shape[1]))
        df = df.reshape(len(self.coef_names_), -1).T
        estimate = xr.DataArray(self.coef_, coords, list(coords))
        tests = _with_limits(estimate, self.coef_se_, df, level)
        z = tests["estimate"] / tests["se"]
        return tests.assign(z=z, p_value=z.copy(data=2 * stats.t.sf(np.abs(z), df)))

    def _degrees(self, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Degrees of freedom (..., trial, component); infinite for the model's standard errors."""
        df = np.full((*weights.shape[:-1], len(basis), len(self.coef_)), np.inf)
        for component, spread in enumerate(self._spreads):
            for cell in np.ndindex(weights.shape[:-1]):
                df[cell][:, component] = spread.degrees_of_freedom(weights[cell], basis)
        return df

    @property
    def _components(self) -> np.ndarray:
        axis = self.axes_["component"]
        return axis.ticks if axis.present else np.arange(1)


def _with_limits(
    estimate: xr.DataArray, se: np.ndarray, df: np.ndarray, level: float
) -> xr.Dataset:
    check_level(level)
    centre, half = estimate.values, stats.t.ppf(0.5 + level / 2, df) * se
    others = {"se": (estimate.dims, se.copy()), "df": (estimate.dims, df)}
    result = interval_dataset(
        estimate.copy(), centre - half, centre + half, level, "pointwise", **others
    )
    return result[["estimate", "se", "lower", "upper", "df"]]
