"""The mean and the marginal covariances of data over (repeat, channel, trial, curve).

A marginal covariance runs along one axis and is integrated over the other two. Its sums add up
over blocks of subjects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from ..covariance import MIN_SMOOTHED_POINTS, Products, cross_products, pair_products
from ..smoothing import smooth

MARGINS = ("channel", "trial", "curve")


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
