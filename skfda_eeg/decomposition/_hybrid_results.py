"""A fitted hybrid model as a labelled Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from .._data import Axes
from .._data.results import labelled, results_dataset, unit_power
from ._hybrid_fit import ProductLevel


def hybrid_results(model: Any, units: str | None) -> xr.Dataset:
    """What ``results`` returns."""
    axes, squared = model.axes_, unit_power(units, 2)
    ordered = [axis for axis in axes.present if axis.role in ("trial", "curve")]
    variables = {
        "mean": labelled(model.mean_, *axes.present, units=units),
        "overall_mean": labelled(model.overall_mean_, *ordered, units=units),
        "shifts": labelled(model.shifts_, *axes.present, units=units),
    }
    if hasattr(model, "groups_"):
        means = [group.mean_ for group in model.groups_.values()]
        labels = ("group", list(model.groups_))
        variables["group_mean"] = labelled(means, labels, *axes.present, units=units)
    for name in ("noise_variance", "white_noise_variance", "trial_to_trial_variance"):
        if hasattr(model, f"{name}_"):
            variables[name] = labelled(getattr(model, f"{name}_"), units=squared)

    has_levels = len(model.levels_) > 1
    by_component = {
        f"{name}_" * has_levels + key: values
        for name, level in model.levels_.items()
        for key, values in _level_variables(level, axes).items()
    }
    # One dimension for all counts keeps `to_dataframe`, which crosses dimensions, small.
    longest = np.arange(max(values.sizes["component"] for values in by_component.values()))
    variables |= {key: values.reindex(component=longest) for key, values in by_component.items()}
    if has_levels:
        variables |= {"icc": labelled(model.icc_), "moment_icc": labelled(model.moment_icc_)}
    if has_levels and hasattr(model, "groups_"):
        variables["group_icc"] = labelled([group.icc_ for group in model.groups_.values()], labels)
    return results_dataset(
        model, variables, variance_method=getattr(model, "variance_method_", None)
    )


def _level_variables(level: ProductLevel, axes: Axes) -> dict[str, xr.DataArray]:
    variables = {
        "variance": labelled(level.variances, "component"),
        "variance_ratio": labelled(level.variance_ratio, "component"),
    }
    for index, (role, basis) in zip(level.component_index.T, level.marginals.items(), strict=True):
        dim = axes[role].dim
        variables |= {
            f"{dim}_index": labelled(index, "component"),
            f"{dim}_components": labelled(basis.components, "component", axes[role]),
            f"{dim}_variance": labelled(basis.variances, "component"),
            f"{dim}_variance_ratio": labelled(level.marginal_variance_ratio[role], "component"),
        }
    return variables
