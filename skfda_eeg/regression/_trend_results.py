"""Labelled curves and tables from the coefficients of a fitted trend model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from .._checks import check_level


def curves_of(model: Any, weights: xr.DataArray) -> xr.Dataset:
    """The curves, with standard errors, given by ``weights`` (..., column)."""
    rows = weights.values[..., None, :, None] * model.basis_[:, None, :]
    rows = rows.reshape(*rows.shape[:-2], -1)  # (..., trial, coefficient)
    variance = [np.vecdot(rows @ covariance, rows) for covariance in model.coef_covariance_]
    dims = (*weights.dims[:-1], "trial", "component")
    coords = {
        **{dim: weights[dim].values for dim in weights.dims[:-1]},
        "trial": model.axes_["trial"].ticks,
        "component": _components(model),
    }
    return xr.Dataset(
        {
            "estimate": (dims, rows @ model.coef_.T),
            "se": (dims, np.sqrt(np.stack(variance, axis=-1))),
        },
        coords,
    )


def with_interval(curves: xr.Dataset, level: float) -> xr.Dataset:
    """Add normal pointwise limits."""
    check_level(level)
    half = ndtri(0.5 + level / 2) * curves["se"]
    limits = {"lower": curves["estimate"] - half, "upper": curves["estimate"] + half}
    return curves.assign(limits).assign_attrs(level=level)


def coefficient_names(columns: list[str], n_basis: int) -> np.ndarray:
    """The names of the formula's columns crossed with the splines."""
    splines = ["", *(f":spline{at + 1}" for at in range(n_basis))]
    names = [
        (column + spline).removeprefix("intercept:") for column in columns for spline in splines
    ]
    return np.array(names, dtype=object)


def coefficient_table(model: Any) -> pd.DataFrame:
    """Wald tests of the fixed effects, by component and term."""
    estimate, se = model.coef_.ravel(), model.coef_se_.ravel()
    z = estimate / se
    return pd.DataFrame(
        {"estimate": estimate, "se": se, "z": z, "p_value": 2 * ndtr(-np.abs(z))},
        pd.MultiIndex.from_product(
            [_components(model), model.coef_names_], names=["component", "term"]
        ),
    )


def _components(model: Any) -> np.ndarray:
    axis = model.axes_["component"]
    return axis.ticks if axis.present else np.arange(1)
