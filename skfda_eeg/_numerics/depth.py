"""Modified band depth by ranks, exact with ties and gaps, and the envelopes that it orders.

At one grid point a value lies in the band of every pair except the pairs that are both strictly
below it or both strictly above it. Depth is the weighted mean, over grid points, of the share of
pairs that remain (López-Pintado and Romo, 2009; Sun, Genton and Nychka, 2012). A surface is a
curve with its points flattened, which gives the modified volume depth.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .jit import jit

# Values sorted at a time: a block and its ranks stay in the processor's cache.
_BLOCK_VALUES = 2**17
# Depths this close differ by rounding alone.
_TIE = 1e-13
# Bit patterns of a float64. Those of NaN lie above infinity's.
_ALL_BUT_SIGN, _INFINITY = 2**63 - 1, 0x7FF << 52


@dataclass(frozen=True)
class Depths:
    """Each curve's depth in its sample, and among the other curves alone; both (n_samples,)."""

    within: np.ndarray
    held_out: np.ndarray


def point_blocks(n_points: int, n_samples: int) -> Iterator[slice]:
    """Cut the grid into runs of points that are quick to sort together."""
    step = max(_BLOCK_VALUES // n_samples, 8)
    return (slice(start, start + step) for start in range(0, n_points, step))


def depths_from_blocks(blocks: Iterable[tuple[np.ndarray, np.ndarray]], n_samples: int) -> Depths:
    """Return the depths of curves that are produced a few grid points at a time.

    Parameters
    ----------
    blocks : iterable of (values, weights)
        ``values`` is (n_block_points, n_samples), so that a grid point is a row, and ``weights``
        is (n_block_points,), on any common scale. Only one block is held at a time.
    n_samples : int
        The number of curves.

    Notes
    -----
    NaN is a point not observed. A grid point with fewer than three values ranks nothing and is
    passed over; a curve that is left with no point has the depth NaN.
    """
    sums = np.zeros((n_samples, 3))
    for values, weights in blocks:
        weights = np.array(weights, dtype=np.float64)
        if (close := _add_block(sums, values, weights)).any():
            from scipy.stats import rankdata

            ranks = rankdata(values[close], "min", axis=1, nan_policy="omit")
            _add_block(sums, ranks, weights[close])
    with np.errstate(invalid="ignore"):
        return Depths(sums[:, 0] / sums[:, 2], sums[:, 1] / sums[:, 2])


def _add_block(sums: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Add the points' shares to ``sums``; return a mask of those whose values were too close.

    Sorting numbers is several times as fast as finding their order. So each value gives its last
    bits to its sample's number, and a point is left out if only those bits told two values apart.
    """
    values, close = np.ascontiguousarray(values, dtype=np.float64), np.zeros(len(values), bool)
    keys, spare = np.empty(values.shape, np.int64), (1 << len(sums).bit_length()) - 1
    _fill_keys(keys, values.view(np.int64), spare)
    keys.sort(axis=1)
    _add_pair_shares(sums, values, keys, spare, weights, close)
    return close


def band_depths(samples: np.ndarray, weights: np.ndarray) -> Depths:
    """Return the depths of ``samples`` (n_samples, ...) under ``weights`` shaped like one."""
    flat, weights = samples.reshape(len(samples), -1), weights.ravel()
    runs = point_blocks(len(weights), len(flat))
    # The copy brings a block into the cache, where it is quicker to transpose.
    blocks = ((flat[:, run].copy().T, weights[run]) for run in runs)
    return depths_from_blocks(blocks, len(flat))


def depth_among(curves: np.ndarray, ordered: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the depth of ``curves`` (n_curves, n_points) in a sample that they do not join.

    ``ordered`` is (n_points, n_samples): the sample's values at each point, ascending, NaN last.
    """
    total, covered = np.zeros((2, len(curves)))
    counts = (~np.isnan(ordered)).sum(axis=1)
    for point in np.flatnonzero(counts >= 3):
        count, values = counts[point], curves[:, point]
        below = np.searchsorted(ordered[point, :count], values, side="left")
        above = count - np.searchsorted(ordered[point, :count], values, side="right")
        weight = weights[point] * ~np.isnan(values)
        total += weight * (1 - (below * (below - 1) + above * (above - 1)) / (count * (count - 1)))
        covered += weight
    with np.errstate(invalid="ignore"):
        return total / covered


def central(depth: np.ndarray, alpha: float) -> np.ndarray:
    """Mark the curves left when the ``ceil(alpha n)`` shallowest go; ties at the cut all stay."""
    n_dropped = min(math.ceil(round(alpha * len(depth), 9)), len(depth) - 1)
    return depth >= np.partition(depth, n_dropped)[n_dropped] - _TIE


def envelope(samples: np.ndarray, depth: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper edge of the central ``1 − alpha`` of ``samples`` (n, ...)."""
    kept = central(depth, alpha).reshape(-1, *[1] * (samples.ndim - 1))
    return (
        np.fmin.reduce(samples, axis=0, where=kept, initial=np.nan),
        np.fmax.reduce(samples, axis=0, where=kept, initial=np.nan),
    )


def deepest(samples: np.ndarray, depth: np.ndarray) -> int:
    """Return the row of the depth median. Ties go by value, so the order of rows is immaterial."""
    tied = np.flatnonzero(depth >= depth.max() - _TIE)
    if len(tied) == 1:
        return int(tied[0])
    return int(tied[np.lexsort(samples[tied].reshape(len(tied), -1).T[::-1])[0]])


@jit()
def _fill_keys(keys: np.ndarray, bits: np.ndarray, spare: int) -> None:
    """Integers in the order of the floats with these ``bits``, NaN last, and zero without sign."""
    for point in range(len(bits)):
        for sample in range(bits.shape[1]):
            size = bits[point, sample] & _ALL_BUT_SIGN
            signed = -size if bits[point, sample] < 0 else size
            keys[point, sample] = (_ALL_BUT_SIGN if size > _INFINITY else signed) & ~spare | sample


@jit()
def _add_pair_shares(
    sums: np.ndarray,
    values: np.ndarray,
    keys: np.ndarray,
    spare: int,
    weights: np.ndarray,
    close: np.ndarray,
) -> None:
    """Add to each row of ``sums`` its weighted shares of pairs, own and held out, and weights."""
    for point in range(len(values)):
        row, ranked, weight = values[point], keys[point], weights[point]
        count = len(row)
        while count > 0 and ranked[count - 1] | spare == _ALL_BUT_SIGN:
            count -= 1
        for rank in range(1, count):
            if ranked[rank] | spare == ranked[rank - 1] | spare:
                close[point] |= row[ranked[rank] & spare] != row[ranked[rank - 1] & spare]
        if count < 3 or close[point]:
            continue
        pairs, other_pairs = count * (count - 1), (count - 1) * (count - 2)
        per_pair, per_other_pair = weight / pairs, weight / other_pairs
        below = 0
        while below < count:
            stop = below + 1
            while stop < count and ranked[stop] | spare == ranked[below] | spare:
                stop += 1
            outside = below * (below - 1) + (count - stop) * (count - stop - 1)
            for rank in range(below, stop):
                sample = ranked[rank] & spare
                sums[sample, 0] += (pairs - outside) * per_pair
                sums[sample, 1] += (other_pairs - outside) * per_other_pair
                sums[sample, 2] += weight
            below = stop
