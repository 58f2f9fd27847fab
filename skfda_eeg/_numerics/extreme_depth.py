"""Ranking curves by their most outlying stretch.

A sample is (curve, row, point): rows are channels or the like, and points lie in order. Each curve
is looked at in a few *views*, such as its values or its narrow peaks. Two steps follow:

1. At each place of a view, z = |value − mean| / sd among the other curves.
2. The logarithm of a curve's largest z is standardised in turn, among the other curves' in that
   view. This puts the views on one scale. The largest over the views is the curve's score.

Means and standard deviations leave out values far from the median, so bad curves do not hide
one another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

# A score beyond this is outlying, however many of the training curves have one.
FENCE = 4.0
_MAD_TO_SD = 1.4826
# Robust standard deviations from the median within which a value counts, in steps 1 and 2.
_USUAL_VALUES, _USUAL_EXTREMES = 4.0, 3.0
# The weight that a place's variance gives to the mean variance of all places. Values need it only
# where they hardly vary. The other views are skewed on the flanks of a peak that few curves reach.
_LIGHT_POOLING, _EVEN_POOLING = 0.02, 0.5
# Standard deviations, in points, of the two Gaussian smooths whose difference is a view.
_BUMPS = {"spike": (0, 1), "peak": (2, 8), "wave": (8, 32)}
_CONTRAST_WIDTH = 2  # points
_NEGLIGIBLE = 1e-6  # of the variation at hand


class View(NamedTuple):
    """``values`` is (curve, row, point), with one row if it is of what rows share."""

    name: str
    values: np.ndarray
    pooling: float


@dataclass(frozen=True, eq=False)
class Spread:
    """The count, mean and sum of squares, at each place, of the values near the median."""

    median: np.ndarray
    reach: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    pooled_variance: float
    pooling: float

    @classmethod
    def of(cls, values: np.ndarray, pooling: float, n_deviations: float) -> "Spread":
        """``values`` is (curve, …). A place with fewer than three observed ones judges nothing."""
        median = np.where((~np.isnan(values)).sum(axis=0) >= 3, _observed_median(values), np.nan)
        distance = np.abs(values - median)
        variance = (_MAD_TO_SD * _observed_median(distance)) ** 2
        # Where most values tie, the median distance is zero and says nothing.
        variance = np.where(variance > 0, variance, _observed_mean(distance**2, axis=0))
        typical = float(_observed_mean(variance)) or 1.0
        reach = n_deviations * np.sqrt((1 - pooling) * variance + pooling * typical)
        kept = np.where(distance <= reach, values, np.nan)
        count, mean = (~np.isnan(kept)).sum(axis=0), _observed_mean(kept, axis=0)
        squares = np.nansum((kept - mean) ** 2, axis=0)
        pooled = max(squares.sum() / (count - 1).clip(0).sum(), _NEGLIGIBLE * typical)
        return cls(median, reach, count, mean, squares, float(pooled), pooling)

    def moments(self, values: np.ndarray, is_member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd that each of ``values`` is judged by; a member is left out of its own.

        Without a value at distance d from the mean of k + 1, the mean moves by −d / k and the sum
        of squares by −d² (k + 1) / k.
        """
        members = is_member.reshape(-1, *[1] * self.mean.ndim)
        is_counted = members & (np.abs(values - self.median) <= self.reach)
        count = (self.count - is_counted).clip(1)
        own = np.where(is_counted, values - self.mean, 0.0)
        variance = (self.squares - own**2 * (count + 1) / count).clip(0) / (count - 1).clip(1)
        variance = (1 - self.pooling) * variance + self.pooling * self.pooled_variance
        return self.mean - own / count, np.sqrt(variance)

    def z(self, values: np.ndarray, is_member: np.ndarray) -> np.ndarray:
        """The distances from the mean, in standard deviations."""
        mean, sd = self.moments(values, is_member)
        return np.abs(values - mean) / sd


@dataclass(frozen=True, eq=False)
class ExtremeReference:
    """What a sample says of the usual. ``is_member`` marks curves that are in that sample."""

    median: np.ndarray  # (row, point)
    spreads: dict[str, Spread]  # by view
    extremes: Spread  # of the curves' log largest z, over (view,)

    @classmethod
    def with_scores(cls, curves: np.ndarray) -> tuple["ExtremeReference", np.ndarray]:
        """Take both steps for a sample (curve, row, point), and score each among the others."""
        median, everyone = _observed_median(curves), np.ones(len(curves), bool)
        spreads, extremes, least = {}, [], _NEGLIGIBLE * _widest_range(curves)
        for name, values, pooling in _views(curves - median):
            # A view can be empty, as the contrast is between identical channels.
            if _widest_range(values) > least:
                spreads[name] = Spread.of(values, pooling, _USUAL_VALUES)
                extremes.append(_log_largest(spreads[name].z(values, everyone)))
        # One sd serves all views: a small study cannot estimate each.
        by_view = np.column_stack(extremes)
        reference = cls(median, spreads, Spread.of(by_view, 1.0, _USUAL_EXTREMES))
        return reference, reference._largest(by_view, everyone)

    def scores(self, curves: np.ndarray, is_member: np.ndarray) -> np.ndarray:
        """Each curve's score; NaN for one with no place at which it can be judged."""
        extremes = np.column_stack([_log_largest(z) for _, z in self._each_z(curves, is_member)])
        return self._largest(extremes, is_member)

    def shares_of_limit(
        self, curves: np.ndarray, is_member: np.ndarray, limit: float
    ) -> dict[str, np.ndarray]:
        """Each view's z, over the z at which the curve's score would reach ``limit``."""
        by_view = dict(self._each_z(curves, is_member))
        extremes = np.column_stack([_log_largest(z) for z in by_view.values()])
        mean, sd = self.extremes.moments(extremes, is_member)
        critical = np.exp(mean + limit * sd).T[..., None, None]
        return {name: z / each for (name, z), each in zip(by_view.items(), critical, strict=True)}

    def _largest(self, extremes: np.ndarray, is_member: np.ndarray) -> np.ndarray:
        """Step 2, from the log largest z (curve, view)."""
        mean, sd = self.extremes.moments(extremes, is_member)
        return np.fmax.reduce((extremes - mean) / sd, axis=1)

    def _each_z(
        self, curves: np.ndarray, is_member: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray]]:
        for name, values, _ in _views(curves - self.median):
            if name in self.spreads:
                yield name, self.spreads[name].z(values, is_member)


def worst_places(shares: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """Each curve's largest share, its view, its row (−1 in a view of all rows) and its point.

    The share is NaN for a curve that can be judged nowhere.
    """
    n_curves, n_rows, n_points = shares["value"].shape
    flat = [np.nan_to_num(each.reshape(n_curves, -1), nan=-1.0) for each in shares.values()]
    sizes = np.array([each.max(axis=1) for each in flat])  # (view, curve)
    places = np.array([each.argmax(axis=1) for each in flat])
    view, size = sizes.argmax(axis=0), sizes.max(axis=0)
    row, point = np.divmod(places[view, np.arange(n_curves)], n_points)
    has_rows = np.array([each.shape[1] == n_rows for each in shares.values()])[view]
    kind = np.array(list(shares))[view]
    return np.where(size < 0, np.nan, size), kind, np.where(has_rows, row, -1), point


def _views(residuals: np.ndarray) -> Iterator[View]:
    """The views of curves less the median curve, so that a missing row shifts nothing."""
    _, n_rows, n_points = residuals.shape
    yield View("value", residuals, _LIGHT_POOLING)
    shared = _shared(residuals)
    if n_rows > 1:
        yield View("contrast", _smooth(residuals - shared, _CONTRAST_WIDTH), _EVEN_POOLING)
    if n_points > 2:
        yield View("shape", shared - _observed_mean(shared, axis=2)[..., None], _EVEN_POOLING)
    for name, (fine, coarse) in _BUMPS.items():
        if n_points >= 3 * coarse:
            bumps = _smooth(residuals, fine) - _smooth(residuals, coarse)
            yield View(name, bumps, _EVEN_POOLING)
            if n_rows > 1 and fine:
                yield View(f"shared {name}", _shared(bumps), _EVEN_POOLING)


def _shared(values: np.ndarray) -> np.ndarray:
    """What rows have in common: their median, which a fault in one of them does not reach."""
    return _observed_median(values.swapaxes(0, 1))[:, None]


def _smooth(values: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian mean of the observed points along the last axis. NaN stays."""
    if not width:
        return values
    missing = np.isnan(values)
    smooth = gaussian_filter1d(np.where(missing, 0.0, values), width, mode="nearest")
    gappy = missing.any(axis=-1)
    weights = gaussian_filter1d(1.0 - missing[gappy], width, mode="nearest")
    smooth[gappy] /= np.where(missing[gappy], np.nan, weights)
    return smooth


def _log_largest(z: np.ndarray) -> np.ndarray:
    return np.log(np.fmax.reduce(z, axis=(1, 2)).clip(_NEGLIGIBLE))


def _widest_range(values: np.ndarray) -> float:
    return float(np.fmax.reduce(np.fmax.reduce(values) - np.fmin.reduce(values), axis=None))


def _observed_median(values: np.ndarray) -> np.ndarray:
    """``nanmedian`` over the first axis, without its warning where all are NaN."""
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)


def _observed_mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    count = (~np.isnan(values)).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)
