"""A fitted multi-dimensional FPCA as a labelled Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from .._data.results import labelled, results_dataset, unit_power


def multidim_results(model: Any, units: str | None) -> xr.Dataset:
    """Everything that ``MultiDimFPCA.results`` lists."""
    channel, trial, curve = model.axes_.members
    levels, level = list(model.levels_.values()), ("level", list(model.levels_))
    count = max(len(each.variances) for each in levels)

    def by_component(values: list[np.ndarray], *axes: Any) -> xr.DataArray:
        padded = np.full((len(levels), count, *values[0].shape[1:]), np.nan)
        for row, own in zip(padded, values, strict=True):
            row[: len(own)] = own
        return labelled(padded, level, "component", *axes)

    first, second = ([each.component_index[:, stage] for each in levels] for stage in (0, 1))
    of_first = list(zip(levels, first, strict=True))
    variables = {
        "mean": labelled(model.mean_, channel, trial, curve, units=units),
        "noise_variance": labelled(model.noise_variance_, trial, units=unit_power(units, 2)),
        "icc": model.icc_,
        "icc_by_trial": labelled(model.icc_by_trial_, trial),
        "total_variance": labelled([each.total_variance for each in levels], level, trial),
        "bandwidth": labelled([each.bandwidth for each in levels], level, units="trials"),
        "variance": by_component([each.variances for each in levels]),
        "first_stage_index": by_component(first),
        "second_stage_index": by_component(second),
        "first_stage": by_component([each.first_stage[k] for each, k in of_first], trial, curve),
        "first_stage_variance": by_component(
            [each.first_stage_variances[k] for each, k in of_first], trial
        ),
        "second_stage": by_component([each.over_trials for each in levels], trial),
    }
    return results_dataset(model, variables)
