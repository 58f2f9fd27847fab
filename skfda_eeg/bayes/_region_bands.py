"""Draws of regional curves as labelled bands, at one level or several."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._checks import check_band
from .._data.results import interval_dataset, labelled
from .._numerics.bands import band_limits

Levels = float | Sequence[float]


def labelled_bands(
    curves: Iterable[np.ndarray],
    coords: dict[str, Any],
    level: Levels,
    kind: str,
    units: str | None = None,
) -> xr.Dataset:
    """Bands along the last axis of each array of draws. In order, they fill the ``coords``."""
    levels: list[Any] = np.ravel(level).tolist() or [level]
    for each in levels:
        check_band(each, kind, "parametric")
    means, limits, shape = [], [], tuple(map(len, coords.values()))
    for draws in curves:
        means.append(draws.mean(axis=0))
        limits.append([band_limits(draws, each, kind == "simultaneous", True) for each in levels])
    estimate = labelled(np.reshape(means, shape), *coords.items(), units=units)
    bands = [
        interval_dataset(estimate, lower, upper, each, kind).assign_coords(level=each)
        for each, (lower, upper) in zip(
            levels, np.moveaxis(np.array(limits), 0, 2).reshape(-1, 2, *shape), strict=True
        )
    ]
    if not np.ndim(level):
        return bands[0]
    # The levels differ, so they are left to the coordinate.
    stacked = xr.concat(bands, "level", combine_attrs="drop_conflicts")
    return stacked.assign(estimate=estimate)
