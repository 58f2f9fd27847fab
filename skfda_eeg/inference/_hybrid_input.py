"""Reading data for a test as the hybrid model given as its template would."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data import Data, read_input
from .._data.margins import cell_shape, margin_grids
from .._numerics.hybrid.marginals import MarginGrid
from .._numerics.hybrid.mean_tests import spline_frame
from .._numerics.quadrature import band_weights, in_band
from ..decomposition import HybridPCA, MultilevelHybridPCA

# Each coefficient brings its noise into a test, and means change slowly over trials.
_TRIAL_SPLINES = 10


@dataclass(frozen=True, eq=False)
class Window:
    """The part of each subject's data that is tested, and its splines."""

    shape: tuple[int, ...]  # (repeat, channel, trial, curve)
    points: np.ndarray  # a mask along the curve
    frames: list[np.ndarray]  # (spline, trial) and (spline, point)

    def cut(self, block: np.ndarray) -> np.ndarray:
        """Return (…, repeat, channel, trial, point) from a block of either estimator's layout."""
        cells = block.reshape(len(block), *self.shape)
        return cells if self.points.all() else cells[..., self.points]


def read_window(model: HybridPCA | MultilevelHybridPCA, X: Any, band: Any) -> tuple[Data, Window]:
    """Check ``X`` and the band."""
    model.check_parameters()
    data = read_input(model, X, model.layout, training=True, min_subjects=2)
    _, trial, curve = margin_grids(data.axes, model.n_basis, model.n_trial_basis)
    points = np.ones(len(curve.weights), bool)
    if band is not None:
        grid = data.axes["curve"].grid
        low, high = _checked_band(band, data)
        points = in_band(grid, low, high)
        curve = MarginGrid(band_weights(grid, low, high)[points], grid[points], model.n_basis)
    if trial.n_basis is None and data.axes["curve"].present:
        trial = replace(trial, n_basis=_TRIAL_SPLINES)
    return data, Window(cell_shape(data.axes), points, [spline_frame(trial), spline_frame(curve)])


def _checked_band(band: Any, data: Data) -> tuple[float, float]:
    axis = data.axes["curve"]
    if not axis.present:
        raise ValueError("band selects along the curve, but X has no time or frequency axis.")
    if np.shape(band) != (2,) or not band[0] <= band[1]:
        raise ValueError(f"band must be (low, high) with low <= high, such as (8, 12); got {band}.")
    low, high = float(band[0]), float(band[1])
    grid = axis.grid
    # A band may overhang by less than a step, as it misses no point that the grid could have had.
    first, last = np.diff(grid)[[0, -1]] * (1 - 1e-6) if len(grid) > 1 else (0.0, 0.0)
    if low < grid[0] - first or high > grid[-1] + last:
        hint = "" if axis.labels is not None else " X has no coordinate there; set grid= if needed."
        raise ValueError(
            f"The band ({low:g}, {high:g}) reaches outside the '{axis.dim}' grid, which runs from "
            f"{grid[0]:g} to {grid[-1]:g}. Choose a band within it.{hint}"
        )
    return low, high
