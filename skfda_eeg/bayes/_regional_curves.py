"""The response of the regional regression: its reading, its units and its statistics."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._base import Estimator
from .._data import Axes, Data, Layout, read_input, take_census
from .._messages import list_some, warn
from .._numerics.region.statistics import RegionStatistics, region_statistics

_LAYOUT = Layout(("channel", "curve"), (("curve",), ("channel", "curve")))


class CurveReader(Estimator):
    """Passes ``y`` through the input gate, and remembers its axes apart from those of ``X``."""

    axes_: Axes

    def __init__(self, grid: Any = None) -> None:
        self.grid = grid

    def fit(self, y: Any, table: pd.DataFrame) -> Data:
        """Read the training curves, and record their axes."""
        return self.read(y, table, reset=True)

    def read(self, y: Any, table: pd.DataFrame, reset: bool = False) -> Data:
        """Check the curves, and that they belong to the rows of the covariates."""
        if y is None:
            raise ValueError("This requires y to be passed, but the target y is None.")
        y = y if hasattr(y, "ndim") else np.asarray(y)
        if reset:
            self.is_scalar_ = y.ndim == 1
        if y.ndim == 1:
            y = np.asarray(y)[:, None]
        try:
            data = (
                self._read_training(y, _LAYOUT, min_subjects=2)
                if reset
                else read_input(self, y, _LAYOUT, training=False)
            )
        except ValueError as error:
            error.args = (re.sub(r"\bX\b", "y", str(error)),)
            raise
        if data.n_subjects != len(table):
            raise ValueError(
                f"X and y have inconsistent numbers of samples: covariates for {len(table)} "
                f"subjects, and curves for {data.n_subjects}."
            )
        if isinstance(y, xr.DataArray) and not pd.api.types.is_numeric_dtype(table.index):
            _check_same_order(list(table.index), list(data.subjects.ticks))
        return data


def _check_same_order(rows: list[Any], subjects: list[Any]) -> None:
    if rows != subjects and set(rows) == set(subjects):
        raise ValueError(
            "X and y name the same subjects in different orders, and rows are paired by "
            "position. Reorder X with X.loc[labels of y]."
        )


def measure_regions(data: Data, centre: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each region's mean, or zero unless ``centre``, and its root mean square about that.

    A flat region takes the others' root mean square.
    """
    census = take_census(data)
    count, mean, scatter = census.count[0], np.nan_to_num(census.mean[0]), census.scatter[0]
    axis, totals = data.axes["channel"], count.sum(axis=1)
    if not totals.all():
        raise ValueError(
            f"No subject was observed at {axis.describe(totals.argmin())}. Leave it out of y."
        )
    offset = (count * mean).sum(axis=1) / totals * centre
    spread = np.sqrt((scatter + count * (mean - offset[:, None]) ** 2).sum(axis=1) / totals)
    varies = spread > 1e-13 * np.abs(offset)
    if not varies.all():
        where = list_some([axis.describe(j) for j in np.flatnonzero(~varies)])
        warn(
            f"y is constant{f' at {where}' * axis.present}, so its variances reflect the prior "
            "alone. Mark a dead channel with NaN."
        )
    spread[~varies] = spread[varies].mean() if varies.any() else np.abs(offset).max() or 1.0
    return offset, spread


def reduce_curves(
    data: Data, splines: np.ndarray, offset: np.ndarray, scale: np.ndarray
) -> RegionStatistics:
    """The statistics of ``(y − offset) / scale``, which are given by region."""

    def of_block(block: np.ndarray) -> RegionStatistics:
        return region_statistics((block - offset[:, None]) / scale[:, None], splines)

    return RegionStatistics(*data.stack_blocks(of_block))
