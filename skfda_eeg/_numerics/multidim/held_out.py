"""Holding out trials so that they share no epoch with the trials that predict them.

A moving average of ``w`` epochs makes the noise of trials ``h`` apart correlate by ``1 − h / w``.
A curve's finest detail is nearly all noise, so its correlation over trials shows ``w``, however the
averages were made. What lasts through the experiment only raises the floor that it falls to.
"""

from math import ceil

import numpy as np

_DIFFERENCES = 4  # the order of the differences along a curve that leave its finest detail
_LONGEST_LAG = 2 / 3  # of the trials
_LEAST_SHARED = 0.03  # neighbours must correlate this much above the floor, beyond chance
_CHANCE = 5  # over the root of the number of products: about three standard errors
# The gap is 1.5 times the lag at which a tenth of the fall is left. The margin is for curves that
# were aligned at their peaks, whose detail parts sooner than their epochs do.
_FALLEN, _MARGIN = 0.1, 1.5
_HIGH_FLOOR = 0.15  # a correlation above this at the longest lag has not finished falling
_RUNS_A_GAP = 3


def overlap_products(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sums and counts (trial, trial) of the cosines between the detail of (..., trial, point)."""
    detail = np.nan_to_num(np.diff(residuals, min(_DIFFERENCES, residuals.shape[-1] - 1)))
    sizes = np.linalg.norm(detail, axis=-1, keepdims=True)
    unit, seen = (
        np.moveaxis(each, -2, 0).reshape(residuals.shape[-2], -1)
        for each in (detail / np.where(sizes > 0, sizes, 1), 1.0 * (sizes > 0))
    )
    return unit @ unit.T, seen @ seen.T


def shared_reach(sums: np.ndarray, counts: np.ndarray, n_points: int) -> tuple[int, bool]:
    """The lag from which trials share no noise, and whether the trials reach that far."""
    longest = int(_LONGEST_LAG * len(sums))
    lags = np.array([lag for lag in range(1, longest + 1) if counts.trace(lag)])
    if len(lags) < 2:
        return 1, True
    n_pairs = np.array([counts.trace(lag) for lag in lags])
    correlation = np.array([sums.trace(lag) for lag in lags]) / n_pairs
    chance = _CHANCE / np.sqrt(n_pairs * max(n_points - _DIFFERENCES, 1))
    floor = (correlation + chance).min()
    if correlation[0] - chance[0] < floor + _LEAST_SHARED:
        return 1, True
    height = correlation - max(correlation.min(), 0.0)
    fallen = lags[np.argmax(height <= _FALLEN * height[0])]
    gap = min(ceil(_MARGIN * fallen), longest)
    return gap, bool(gap < longest or correlation.min() < _HIGH_FLOOR)


def trial_folds(n_trials: int, gap: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Masks of the known trials and of those to predict, which lie at least ``gap`` apart.

    Trials that have none so far away are in no fold.
    """
    trial = np.arange(n_trials)
    if gap == 1:
        return [(trial % 2 != parity, trial % 2 == parity) for parity in (0, 1)]
    # Runs much shorter than the gap lose few known trials. Taking every few runs together keeps
    # the folds few however many trials there are.
    length = max(1, min(gap, n_trials - gap) // _RUNS_A_GAP)
    fold = trial // length % ceil(4 * gap / length)
    far = np.abs(trial[:, None] - trial) >= gap
    folds = [(far[fold == at].all(axis=0), fold == at) for at in np.unique(fold)]
    return [(known, asked) for known, asked in folds if known.any()]
