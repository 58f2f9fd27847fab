"""From the statistics of regional curves to what the samplers read."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ..splines import SplineBasis
from .gaussian import BandedRoots, bands_of, from_bands
from .model import RegionData
from .statistics import RegionStatistics, rounded, spline_modes

_LINE_SD = 30.0  # prior spread of a curve's straight part, in root mean squares of the data
_STEP = 2.0**-22
_RIDGE = 1e-9  # makes a B'B positive definite
_PILOT_CURVES = 200
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Arranged:
    """The samplers' data, and the way back to the input."""

    data: RegionData
    regions: np.ndarray  # the input's region behind each of theirs
    people: np.ndarray  # the person of each of their rows
    columns: np.ndarray  # (input's column, their column): takes their coefficients to the input's
    seen: np.ndarray  # (point, spline): the splines at the points that anybody has


def arrange(
    statistics: RegionStatistics,
    design: np.ndarray,
    people: np.ndarray,
    basis: SplineBasis,
    seen: np.ndarray,
    spread: np.ndarray,
) -> Arranged:
    """Lay out standardised statistics for a ``design`` (row, column) of full rank.

    ``seen`` holds the splines at the points that anybody has, and ``spread`` each region's root
    mean square.

    Chains amplify the last bit of their input. So the numbers are rounded, far below their
    statistical error, and sorted by value: then a seed gives the same draws in any units and in any
    order of subjects and regions.
    """
    cross, design = rounded(statistics.cross, _STEP), rounded(design, _STEP)
    squares = rounded(statistics.squares.sum(axis=0), _STEP)
    regions = np.lexsort((np.abs(cross).sum(axis=(0, 2)), squares))
    rows = np.lexsort((*design.T, *cross[:, regions].reshape(len(cross), -1).T))
    ordered = RegionStatistics(
        *(part[rows][:, regions] for part in statistics._replace(cross=cross))
    )
    _, first_rows, people = np.unique(people[rows], return_index=True, return_inverse=True)

    # The orthogonal columns that lie closest to the given ones.
    left, values, right = np.linalg.svd(design[rows], full_matrices=False)
    root = np.sqrt(len(rows))
    full_gram, gap_roots = fill_gaps(ordered, seen)
    modes, roughness = spline_modes(basis)
    data = RegionData(
        root * right.T @ left.T,
        ordered.gram.transpose(1, 3, 2, 0).copy(),
        np.moveaxis(ordered.cross, 0, -1).copy(),
        squares[regions],
        ordered.counts.sum(axis=0).astype(float),
        full_gram,
        gap_roots,
        modes,
        roughness,
        (_LINE_SD * rounded(spread[regions], _STEP)) ** -2,
        _signal_to_noise(ordered, modes),
    )
    numbers = np.argsort(np.argsort(first_rows))
    return Arranged(data, regions, numbers[people], root * (right.T / values) @ right, seen)


def fill_gaps(
    statistics: RegionStatistics, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """A ``G`` of which every curve's ``B'B`` is a part, and the roots of the other parts.

    The less of ``G`` is made up, the faster the chains mix. So where every curve is sparse, it is
    the least multiple of the whole grid's ``B'B`` that will do.
    """
    gram, whole = statistics.gram.swapaxes(-1, -2), seen.T @ seen
    if statistics.counts.min() == len(seen):
        return whole, None
    ridge = _RIDGE * whole.max()
    if statistics.counts.max() < len(seen) / 2:
        metric = whole + ridge * np.eye(len(whole))
        patterns = from_bands(np.unique(gram.reshape(-1, *gram.shape[2:]), axis=0))
        whole = metric * max(eigh(each, metric, eigvals_only=True)[-1] for each in patterns)
    gaps = bands_of(whole, gram.shape[-1]) - gram
    is_gap = gaps[..., :1] > ridge
    gaps[..., 0] += ridge
    roots = BandedRoots.of(np.moveaxis(gaps, 0, -1).copy())
    return whole, roots.bands * np.moveaxis(is_gap, 0, -1)


def _signal_to_noise(statistics: RegionStatistics, modes: np.ndarray) -> np.ndarray:
    """Each mode's variance over its noise, if what splines leave of single curves is noise."""
    step = -(-statistics.counts.size // _PILOT_CURVES)
    gram, cross, squares, counts = (
        part.reshape(-1, *part.shape[2:])[::step] for part in statistics
    )
    gram = from_bands(gram.swapaxes(-1, -2))
    inverse = np.linalg.inv(gram + np.sqrt(_RIDGE) * np.eye(len(modes)))
    left = rounded(squares, _STEP).sum() - np.einsum("is,ist,it", cross, inverse, cross)
    degrees = counts.sum() - np.sum(inverse * gram)
    noise = np.clip(left / degrees if degrees > len(gram) else 0, _LEAST_NOISE, 1)
    splines = np.linalg.inv(modes)
    return (1 - noise) / noise * np.sum(splines * (gram.mean(axis=0) @ splines), axis=0)
