"""Labelled curves and tables from the coefficients of a fitted trend model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from .._checks import check_level
from .._data.results import interval_dataset, results_dataset, unit_power


def curves_of(model: Any, weights: xr.DataArray, level: float) -> xr.Dataset:
    """The curves given by ``weights`` (..., column), with Student's pointwise limits."""
    rows = np.kron(weights.values[..., None, :], model.basis_)  # (..., trial, coefficient)
    variance = [np.vecdot(rows @ covariance, rows) for covariance in model.coef_covariance_]
    coords = {
        **{dim: weights[dim].values for dim in weights.dims[:-1]},
        "trial": model.axes_["trial"].ticks,
        "component": _components(model),
    }
    estimate = xr.DataArray(rows @ model.coef_.T, coords, list(coords))
    se = np.sqrt(np.stack(variance, axis=-1).clip(0))
    return _with_limits(estimate, se, _degrees(model, weights.values, model.basis_), level)


def coefficient_names(columns: list[str], n_basis: int) -> np.ndarray:
    """The names of the formula's columns crossed with the splines."""
    splines = ["", *(f":spline{at + 1}" for at in range(n_basis))]
    names = [
        (column + spline).removeprefix("intercept:") for column in columns for spline in splines
    ]
    return np.array(names, dtype=object)


def coefficient_tests(model: Any, level: float = 0.95) -> xr.Dataset:
    """Wald tests and limits of the fixed effects, over (component, term)."""
    coords = {"component": _components(model), "term": model.coef_names_}
    n_splines = model.basis_.shape[1]
    df = _degrees(model, np.eye(len(model.coef_names_) // n_splines), np.eye(n_splines))
    df = df.reshape(len(model.coef_names_), -1).T
    tests = _with_limits(xr.DataArray(model.coef_, coords, list(coords)), model.coef_se_, df, level)
    z = tests["estimate"] / tests["se"]
    return tests.assign(z=z, p_value=z.copy(data=2 * stats.t.sf(np.abs(z), df)))


def coefficient_table(model: Any) -> pd.DataFrame:
    """Those tests with a row for each component and term."""
    return coefficient_tests(model)[["estimate", "se", "z", "p_value", "df"]].to_dataframe(
        ["component", "term"]
    )


def trend_results(model: Any, level: float) -> xr.Dataset:
    """Everything that ``TrialTrendModel.results`` lists."""
    units, basis = model._data_units, model.basis_
    in_units = {} if units is None else {"units": units}
    squared = {} if units is None else {"units": unit_power(units, 2)}
    curves = model.trajectories(level=level)
    for name in ("estimate", "se", "lower", "upper"):
        curves[name].attrs.update(in_units)
    variables = {
        "trajectory": curves,
        "coefficient": coefficient_tests(model, level).drop_vars("z"),
    }
    others: dict[str, Any] = {
        "noise_variance": ("component", model.noise_variance_.copy(), squared),
        "log_likelihood": ("component", model.log_likelihood_.copy()),
        "aic": ("component", model.aic_.copy()),
    }
    for name in ["subject", "region"] if len(model.regions_) > 1 else ["subject"]:
        variances = np.vecdot(basis @ getattr(model, f"{name}_covariance_"), basis)
        others[f"{name}_variance"] = (("trial", "component"), variances.T, squared)
    kind = "robust" if model._spreads else "model"
    result = results_dataset(model, variables | others, standard_errors=kind)
    trial = model.axes_["trial"].dim
    return result if trial == "trial" else result.rename(trial=trial)


def _degrees(model: Any, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Degrees of freedom (..., trial, component); infinite for the model's standard errors."""
    df = np.full((*weights.shape[:-1], len(basis), len(model.coef_)), np.inf)
    for component, spread in enumerate(model._spreads):
        for cell in np.ndindex(weights.shape[:-1]):
            df[cell][:, component] = spread.degrees_of_freedom(weights[cell], basis)
    return df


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


def _components(model: Any) -> np.ndarray:
    axis = model.axes_["component"]
    return axis.ticks if axis.present else np.arange(1)
