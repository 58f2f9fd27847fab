"""From data to one contrast for each channel, or None where a channel cannot be tested."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from .._data import Data, check_memory, take_census
from .._messages import warn
from .._numerics.hybrid.mean_tests import (
    GroupContrast,
    RepeatContrast,
    spline_coefficients,
    within_subject_deviations,
)
from .._numerics.hybrid.parametric_null import GaussianContrast, mean_covariance
from .._numerics.hybrid.product_model import ProductModel
from .._numerics.hybrid.products import ProductBasis
from ._hybrid_input import Window

_FLAT = 1e-13  # deviations this small, beside the values themselves, are rounding error


def group_contrasts(
    data: Data, window: Window, codes: np.ndarray, studentise: bool
) -> list[GroupContrast | None]:
    """Compare the groups through each subject's deviation from the mean of all."""
    _check_size(data, window, data.n_subjects**2)
    census = take_census(data, codes)
    common = _common_cells(window.cut(census.count), 0)
    mean = np.where(common, window.cut(census.pooled().mean), np.nan)
    coefficients = data.stack_blocks(partial(_about_mean, window, mean))
    contrasts = [
        GroupContrast.of(channel, codes, studentise) for channel in _by_channel(coefficients)
    ]
    return [
        each if np.bincount(each.codes, minlength=codes.max() + 1).min() > 1 else None
        for each in contrasts
    ]


def repeat_contrasts(data: Data, window: Window) -> list[RepeatContrast | None]:
    """Compare the repeats through each subject's deviations from its own mean."""
    _check_size(data, window, 0)
    coefficients = data.stack_blocks(partial(_about_own_mean, window))
    contrasts = [RepeatContrast.of(channel) for channel in _by_channel(coefficients)]
    if not any(len(each.rows) for each in contrasts):
        raise ValueError(
            f"No subject is seen twice along '{data.axes['repeat'].dim}', at the same point, so "
            "the repeats cannot be compared within subjects. Use group_test for separate subjects."
        )
    return [each if len(each.rows) > 1 else None for each in contrasts]


def _common_cells(count: np.ndarray, compared: int) -> np.ndarray:
    """Where all the means along an axis of (group, repeat, channel, trial, point) have data."""
    common, seen = (count > 0).all(compared, keepdims=True), count.any(compared, keepdims=True)
    if common.sum() < seen.sum():
        warn(
            f"{seen.sum() - common.sum():,} of {seen.sum():,} points were not observed in every "
            f"{('group', 'repeat')[compared]}. The test leaves them out."
        )
    return np.asarray(common)


def _by_channel(coefficients: np.ndarray) -> np.ndarray:
    return np.moveaxis(coefficients, 2, 0)


def _about_mean(window: Window, mean: np.ndarray, block: np.ndarray) -> np.ndarray:
    values = window.cut(block)
    return spline_coefficients(_without_rounding(values - mean, values), window.frames)


def _about_own_mean(window: Window, block: np.ndarray) -> np.ndarray:
    values = window.cut(block)
    deviations = _without_rounding(within_subject_deviations(values), values)
    return spline_coefficients(deviations, window.frames)


def _without_rounding(deviations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A test is blind to scale, so a flat channel must be exactly flat."""
    deviations[np.abs(deviations) <= _FLAT * np.abs(values)] = 0.0
    return deviations


def _check_size(data: Data, window: Window, per_channel: int) -> None:
    n_repeats, n_channels = window.shape[:2]
    size = data.n_subjects * n_repeats * len(window.frames[0]) * len(window.frames[1])
    check_memory(
        8 * (n_channels + 3) * (2 * size + per_channel),
        f"Testing {n_channels} channel(s) of {data.n_subjects:,} subjects",
        "Test fewer channels at a time, or lower n_basis.",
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
        for channel, weights in enumerate(_by_channel(seen[codes == group] * shares[group])):
            result[group, channel] = mean_covariance(
                models[group], channel, weights, splines, window.points
            )
    return result
