"""The width of a simultaneous band, which has to hold more than a test does.

Resampling the data as they are gives an exact test of no difference. But a true difference is then
resampled too. It moves all points together, so the maxima shrink, and a band made from them misses
the truth far too often. Once the test finds a difference, the band therefore widens towards what
resampling the errors about that difference gives.
"""

from typing import Any

import numpy as np

from ..resampling import RandomState, run_batched, spawn_seeds
from .maxima import BATCH, critical_value, resample_maxima, skew_allowance
from .points import PointComparison


def band_maxima(
    comparison: PointComparison,
    level: float,
    n_resamples: int,
    random_state: RandomState = None,
    **options: Any,
) -> np.ndarray:
    """Sorted values of the largest t, whose quantile at ``level`` is the band's critical value.

    None passes the observed largest t by widening, so the band excludes zero somewhere exactly
    when the test rejects. ``options`` are ``n_jobs`` and ``verbose``.
    """
    seeds = spawn_seeds(random_state, 4)
    maxima = resample_maxima(comparison, n_resamples, random_state=seeds[0], **options)
    of_data = np.sort(maxima.max(axis=1)) * skew_allowance(comparison, seeds[3])
    largest = np.nanmax(comparison.largest())
    if largest <= critical_value(of_data, level):
        return of_data

    errors = comparison.without_difference()
    maxima = resample_maxima(errors, n_resamples, random_state=seeds[1], **options)
    of_errors = np.sort(maxima.max(axis=1))
    if comparison.design.within:
        # Changes between conditions that differ are skewed. Flipping signs ignores that, and gives
        # too narrow a band. The bootstrap adds the sample's chance skew, and gives too wide a one.
        drawn = run_batched(errors.bootstrap, n_resamples, BATCH, random_state=seeds[2], **options)
        of_errors = np.sqrt(of_errors * np.sort(drawn))
    return np.maximum(of_data, np.minimum(of_errors, (of_data + largest) / 2))
