"""From data to one contrast for each channel, or None where a channel cannot be tested."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from .._data import Data, check_memory, take_census
from .._messages import UnobservedWarning, warn
from .._numerics.comparison.design import FLAT, Fit
from .._numerics.comparison.distance import Distance, StudentisedDistance
from .._numerics.comparison.spread import fit_with_spread
from .._numerics.hybrid.mean_tests import (
    fill_repeats,
    spline_coefficients,
    within_subject_deviations,
)
from .._numerics.hybrid.parametric_null import GaussianContrast, mean_covariance
from .._numerics.hybrid.product_model import ProductModel
from .._numerics.hybrid.products import ProductBasis
from ._comparison import Comparison
from ._hybrid_input import Window


def group_values(
    data: Data, window: Window, codes: np.ndarray, interaction: bool, smooth: bool
) -> np.ndarray:
    """Each row's deviation from the mean of all, as (row, channel, coefficient or point).

    For an ``interaction``, the row's own mean over its repeats is taken off too.
    """
    _check_size(data, window, smooth, data.n_subjects**2)
    census = take_census(data, codes)
    common = _common_cells(window.cut(census.count), 0)
    mean = np.where(common, window.cut(census.pooled().mean), np.nan)
    values = data.stack_blocks(partial(_deviations, window, mean, interaction, smooth))
    if interaction:
        _require_repeats(data, values)
    values = fill_repeats(values) if smooth else values
    return values.swapaxes(1, 2).reshape(len(values), window.shape[1], -1)


def repeat_values(data: Data, window: Window, smooth: bool) -> np.ndarray:
    """Each repeat's deviation from its row, as (row × repeat, channel, coefficient or point)."""
    _check_size(data, window, smooth, 0)
    values = data.stack_blocks(partial(_deviations, window, 0.0, True, smooth))
    _require_repeats(data, values)
    return values.reshape(-1, *values.shape[2:])


def distances(
    comparison: Comparison, values: np.ndarray, studentise: bool, match_spread: bool
) -> list[Distance | None]:
    """From (observation, channel, coefficient). A subject who lacks a channel is left out of it."""
    design, contrasts = comparison.design, list[Distance | None]()
    fits: dict[bytes, Fit | None] = {}
    for channel in comparison.average(values).swapaxes(0, 1):
        seen = ~np.isnan(channel[:, 0])
        if seen.tobytes() not in fits:
            fits[seen.tobytes()] = design.fit(seen)
        if (fit := fits[seen.tobytes()]) is None:
            contrasts.append(None)
        elif studentise and design.is_permutable:
            fit = fit_with_spread(design, fit, channel) if match_spread else fit
            contrasts.append(StudentisedDistance.of(fit, channel))
        else:
            contrasts.append(Distance.of(fit, channel))
    return contrasts


def _require_repeats(data: Data, deviations: np.ndarray) -> None:
    if np.isnan(deviations).all():
        raise ValueError(
            f"No subject is seen twice along '{data.axes['repeat'].dim}', at the same point, so "
            "the repeats cannot be compared within subjects. Use group_test for separate subjects."
        )


def _common_cells(count: np.ndarray, compared: int) -> np.ndarray:
    """Where all the means along an axis of (group, repeat, channel, trial, point) have data."""
    common, seen = (count > 0).all(compared, keepdims=True), count.any(compared, keepdims=True)
    if common.sum() < seen.sum():
        warn(
            f"{seen.sum() - common.sum():,} of {seen.sum():,} points were not observed in every "
            f"{('group', 'repeat')[compared]}. The test leaves them out.",
            UnobservedWarning,
        )
    return np.asarray(common)


def _deviations(
    window: Window, mean: np.ndarray | float, within: bool, smooth: bool, block: np.ndarray
) -> np.ndarray:
    """(row, repeat, channel, coefficient or point)."""
    values = window.cut(block)
    deviations = within_subject_deviations(values - mean) if within else values - mean
    deviations = _without_rounding(deviations, values)
    if smooth:
        return spline_coefficients(deviations, window.frames)
    return deviations.reshape(*deviations.shape[:3], -1)


def _without_rounding(deviations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A test is blind to scale, so a flat channel must be exactly flat."""
    deviations[np.abs(deviations) <= FLAT * np.abs(values)] = 0.0
    return deviations


def _check_size(data: Data, window: Window, smooth: bool, per_channel: int) -> None:
    n_repeats, n_channels = window.shape[:2]
    trials, points = (frame.shape[0 if smooth else 1] for frame in window.frames)
    size = data.n_subjects * n_repeats * trials * points
    check_memory(
        8 * (n_channels + 3) * (3 * size + smooth * per_channel),
        f"Testing {n_channels} channel(s) of {data.n_subjects:,} subjects",
        "Test fewer channels at a time, or a narrower band, or lower n_basis.",
    )


def parametric_contrasts(
    data: Data, window: Window, codes: np.ndarray, models: Sequence[ProductModel]
) -> list[GaussianContrast | None]:
    """Compare the means of the groups that have these models or, given one model, its repeats."""
    n_repeats, n_channels = window.shape[:2]
    splines = ProductBasis.complete(window.frames)
    check_memory(
        8 * 3 * len(models) * n_channels * (n_repeats * len(splines)) ** 2,
        "The parametric bootstrap",
        "Lower n_basis, or use the default method.",
    )
    census = take_census(data, codes)
    count, mean = window.cut(census.count), window.cut(census.mean)
    compared = 0 if len(models) > 1 else 1
    common = _common_cells(count, compared)
    shares = common / count.clip(1)
    covariances = data.sum_blocks(partial(_covariances, window, models, shares, splines), codes)

    deviations = _without_rounding(mean - mean.mean(axis=compared, keepdims=True), mean)
    coefficients = splines.project(np.where(common, deviations, 0.0))
    testable = (common & (count > 1).all(axis=compared, keepdims=True)).any(axis=(0, 1, 3, 4))
    return [
        GaussianContrast.of(
            coefficients[:, :, channel].reshape(count.shape[compared], -1),
            block_diag(*covariances[:, channel]),
        )
        if testable[channel]
        else None
        for channel in range(n_channels)
    ]


def _covariances(
    window: Window,
    models: Sequence[ProductModel],
    shares: np.ndarray,
    splines: ProductBasis,
    block: np.ndarray,
    codes: np.ndarray,
) -> np.ndarray:
    """(group, channel, repeat × spline, repeat × spline)."""
    seen = ~np.isnan(window.cut(block))
    size = window.shape[0] * len(splines)
    result = np.zeros((len(models), window.shape[1], size, size))
    for group in np.unique(codes):
        for channel, weights in enumerate(np.moveaxis(seen[codes == group] * shares[group], 2, 0)):
            result[group, channel] = mean_covariance(
                models[group], channel, weights, splines, window.points
            )
    return result
