"""The mean and the marginal components of data over (repeat, channel, trial, curve).

A marginal covariance runs along one axis and is integrated over the other two. Its sums add up
over blocks of subjects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import prod

import numpy as np

from ..covariance import (
    MIN_SMOOTHED_POINTS,
    Covariance,
    Products,
    cross_products,
    pair_products,
    raw_covariance,
    smooth_covariance,
)
from ..eigen import RANK_TOLERANCE, Basis, weighted_eigh
from ..smoothing import smooth
from .white_noise import holds_white_noise, limit_by_roughness

MARGINS = ("channel", "trial", "curve")
_CHANNEL, _TRIAL, _CURVE = range(len(MARGINS))
_MOST_LOST = 0.05  # the share of the variance that may be too fine for the default splines
_MOST_SPLINES = 140


@dataclass(frozen=True, eq=False)
class MarginGrid:
    """One of the three axes. Channels have no ``points``; an absent axis has length 1."""

    weights: np.ndarray
    points: np.ndarray | None = None
    n_basis: int | None = None

    @property
    def is_smoothed(self) -> bool:
        """Whether the axis is ordered, and long enough for splines."""
        return self.points is not None and len(self.points) >= MIN_SMOOTHED_POINTS


def cell_weights(grids: Sequence[MarginGrid]) -> np.ndarray:
    """The quadrature weight of each cell of the grids' product."""
    return reduce(np.multiply.outer, [grid.weights for grid in grids])


def smooth_mean(
    count: np.ndarray, mean: np.ndarray, scatter: np.ndarray, grids: Sequence[MarginGrid]
) -> np.ndarray:
    """An overall mean plus a shift for each repeat and channel, both by penalised splines.

    The arguments and the result are (repeat, channel, trial, curve). They hold each cell's number
    of subjects, their mean (NaN without any) and their squared deviations from it.
    """
    level = np.nansum(count * mean) / count.sum()
    filled = np.where(count > 0, mean - level, 0.0)
    pooled_count = count.sum(axis=(0, 1))
    fitted = _smooth((count * filled).sum(axis=(0, 1)) / pooled_count.clip(1), pooled_count, grids)
    if prod(count.shape[:2]) > 1:
        fitted = fitted + _smooth(filled - fitted, count, grids)

    # REML takes all roughness for noise. What exceeds the means' sampling error is real, such as
    # a mains peak, and is put back so that it does not pass for variation between subjects.
    rough = np.where(count > 0, filled - fitted, 0.0)
    within = (2, 3)
    observed = (count * rough**2).sum(axis=within) / np.count_nonzero(count, axis=within).clip(1)
    freedom = (count - 1).clip(0).sum(axis=within)
    expected = np.where(freedom > 0, scatter.sum(axis=within) / freedom.clip(1), np.inf)
    real = (observed - expected).clip(0) / np.where(observed > 0, observed, 1.0)
    return level + fitted + real[..., None, None] * rough


def _smooth(values: np.ndarray, weights: np.ndarray, grids: Sequence[MarginGrid]) -> np.ndarray:
    """Smooth (..., trial, curve) along those of the two axes that are long enough."""
    chosen = {axis: grids[axis] for axis in (-2, -1) if grids[axis].is_smoothed}
    if not chosen:
        return np.where(weights > 0, values, 0.0)
    axes, last = list(chosen), list(range(-len(chosen), 0))
    points = [np.asarray(grid.points) for grid in chosen.values()]
    fit = smooth(
        np.moveaxis(values, axes, last),
        points,
        np.moveaxis(weights, axes, last),
        [grid.n_basis for grid in chosen.values()],
    )
    return np.moveaxis(fit(*points), last, axes)


def marginal_products(
    residuals: np.ndarray, grids: Sequence[MarginGrid]
) -> list[list[Products | None]]:
    """Sum products along each axis of (subject, repeat, channel, trial, curve).

    For each axis the result has the products of each repeat with itself and, if there are
    repeats, those of different repeats. An axis of length 1 has None.
    """
    n_subjects, n_repeats = residuals.shape[:2]
    result: list[list[Products | None]] = []
    for axis, grid in enumerate(grids):
        size, ordered = len(grid.weights), grid.points is not None
        if size == 1:
            result.append([None])
            continue
        others = cell_weights([other for at, other in enumerate(grids) if at != axis])
        weights = np.tile(others.ravel(), n_subjects)
        nests = np.moveaxis(residuals, (1, axis + 2), (-2, -1)).reshape(-1, n_repeats, size)
        if n_repeats == 1:
            result.append([cross_products(nests[:, 0], weights, ordered=ordered)])
            continue
        # A curve counts once for each pair that it is in. Both sums then rest on the same
        # subjects, and variation between them cancels in the difference.
        partners = ((~np.isnan(nests)).any(axis=-1).sum(axis=-1) - 1).clip(0)
        own = np.repeat(weights * partners, n_repeats)
        result.append(
            [
                cross_products(nests.reshape(-1, size), own, ordered=ordered),
                pair_products(nests, weights, ordered=ordered),
            ]
        )
    return result


@dataclass(frozen=True, eq=False)
class Marginals:
    """All components of positive variance, and the variances taken off the diagonals.

    The variances along an axis add up to the level's variance, integrated over all axes. An axis
    of length 1 has one component, whose variance is NaN because the sums do not hold it.
    """

    levels: list[list[Basis]]  # by level, the between-subject one first, and then by axis
    white_noise: float
    channel_noise: float  # the white noise, or zero if the channels share it
    trial_noise: float  # what varies from trial to trial, beyond white noise


def marginal_bases(
    products: Sequence[Sequence[Products | None]],
    grids: Sequence[MarginGrid],
    n_levels: int,
    as_in_paper: bool = False,
) -> Marginals:
    """Smooth the marginal covariances, take noise off their diagonals, and decompose them.

    The paper takes for white noise the mean excess of the smoothed axes' diagonals. Otherwise it
    is no more than any axis allows; see ``white_noise``.
    """
    between = [pairs[0] if pairs else None for _, *pairs in products]
    lowest = [
        own.less(pairs) if own and pairs else own
        for (own, *_), pairs in zip(products, between, strict=True)
    ]
    smoothed = _smoothed(lowest, grids, noisy=True)
    if not as_in_paper and _CURVE in smoothed and (along_curve := lowest[_CURVE]):
        curve, smoothed[_CURVE] = _follow_detail(along_curve, grids[_CURVE], smoothed[_CURVE])
        grids = [*grids[:_CURVE], curve]
    excess = {axis: float(fit.noise_variance) for axis, fit in smoothed.items()}
    if as_in_paper:
        white = sum(excess.values()) / max(len(excess), 1)
        taken_off, trial_noise = [white] * len(grids), 0.0
    else:
        white, taken_off = _white_noise(excess, lowest, grids, n_levels)
        trial_noise = excess.get(_TRIAL, white) - white

    levels = [_decompose(lowest, smoothed, taken_off, grids)]
    if n_levels > 1:
        smoothed = _smoothed(between, grids, noisy=False)
        levels.insert(0, _decompose(between, smoothed, [0.0] * len(grids), grids))
    return Marginals(levels, white, taken_off[_CHANNEL], trial_noise)


def _smoothed(
    products: Sequence[Products | None], grids: Sequence[MarginGrid], noisy: bool
) -> dict[int, Covariance]:
    return {
        axis: smooth_covariance(sums, np.asarray(grid.points), grid.n_basis, noisy=noisy)
        for axis, (sums, grid) in enumerate(zip(products, grids, strict=True))
        if sums is not None and grid.is_smoothed
    }


def _follow_detail(
    products: Products, grid: MarginGrid, fit: Covariance
) -> tuple[MarginGrid, Covariance]:
    """Double the default number of splines while much that is not white noise escapes them."""
    most = 0 if grid.n_basis else min(2 * len(products.sums) // 3, _MOST_SPLINES)
    while (size := fit.design.shape[1]) < most:
        excess = float(fit.noise_variance)
        if excess - limit_by_roughness(excess, products) <= _MOST_LOST * products.variance.mean():
            break
        grid = replace(grid, n_basis=min(2 * size, most))
        fit = smooth_covariance(products, np.asarray(grid.points), grid.n_basis)
    return grid, fit


def _white_noise(
    excess: dict[int, float],
    products: Sequence[Products | None],
    grids: Sequence[MarginGrid],
    n_levels: int,
) -> tuple[float, list[float]]:
    """The variance of white noise, and how much of it to take off each unsmoothed axis."""
    white = min(excess.values(), default=0.0)
    if _CURVE in excess and (along_curve := products[_CURVE]):
        white = limit_by_roughness(white, along_curve)
    taken_off, weights = [], cell_weights(grids)
    for axis, sums in enumerate(products):
        if sums is None or axis in excess:
            taken_off.append(white)
            continue
        # Counts are sums of the other axes' weights. With repeats, several pairs share each
        # independent contrast.
        weight = weights.mean() / grids[axis].weights.mean()
        n_vectors = sums.diagonal_counts.mean() / weight / n_levels
        taken_off.append(white * holds_white_noise(white, sums.covariance, n_vectors))
    # What is white along a curve is error of measurement, even if the channels share it.
    # Trials alone cannot tell that from the variation of the brain.
    return white if _CURVE in excess else min(taken_off), taken_off


def _decompose(
    products: Sequence[Products | None],
    smoothed: dict[int, Covariance],
    taken_off: Sequence[float],
    grids: Sequence[MarginGrid],
) -> list[Basis]:
    volume = cell_weights(grids).sum()
    bases = []
    for axis, (sums, grid) in enumerate(zip(products, grids, strict=True)):
        if sums is None:
            bases.append(Basis(np.ones((1, 1)), np.full(1, np.nan)))
            continue
        fit = smoothed.get(axis) or raw_covariance(sums, taken_off[axis])
        variances, components = weighted_eigh(fit.coef, grid.weights, design=fit.design)
        positive = np.count_nonzero(variances > RANK_TOLERANCE * np.abs(variances).max())
        kept = slice(max(positive, 1))  # a level with no variance keeps one direction
        scale = volume / grid.weights.sum() if positive else 0.0
        bases.append(Basis(components[kept].copy(), np.abs(variances[kept]) * scale))
    return bases
