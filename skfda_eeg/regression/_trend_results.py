"""A fitted trend model as a labelled Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from .._data.results import results_dataset, unit_power


def trend_results(
    model: Any, curves: xr.Dataset, tests: xr.Dataset, units: str | None
) -> xr.Dataset:
    """Put the variances and the measures of fit beside the mean curves and the coefficients."""
    in_units = {} if units is None else {"units": units}
    squared = {} if units is None else {"units": unit_power(units, 2)}
    for name in ("estimate", "se", "lower", "upper"):
        curves[name].attrs.update(in_units)
    variables: dict[str, Any] = {
        "trajectory": curves,
        "coefficient": tests.drop_vars("z"),
        "noise_variance": ("component", model.noise_variance_.copy(), squared),
        "log_likelihood": ("component", model.log_likelihood_.copy()),
        "aic": ("component", model.aic_.copy()),
    }
    for name in ["subject", "region"] if len(model.regions_) > 1 else ["subject"]:
        variances = np.vecdot(model.basis_ @ getattr(model, f"{name}_covariance_"), model.basis_)
        variables[f"{name}_variance"] = (("trial", "component"), variances.T, squared)
    result, trial = results_dataset(model, variables), model.axes_["trial"].dim
    return result if trial == "trial" else result.rename(trial=trial)
