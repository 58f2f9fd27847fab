"""Credible bands from draws of a function."""

import numpy as np
from scipy.special import ndtri


def band_limits(
    draws: np.ndarray, level: float, simultaneous: bool, parametric: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of a band for each function in ``draws`` (n_draws, ..., n_points).

    A simultaneous band holds along the last axis, and is the pointwise one stretched about the
    mean by the least common factor that takes in a share ``level`` of the draws.
    """
    low, high = draws.min(axis=0), draws.max(axis=0)
    # Clipping undoes the rounding of a mean of equal numbers.
    centre = np.clip(draws.mean(axis=0), low, high)
    deviations = draws - centre
    if parametric:
        spread = np.sqrt((deviations**2).sum(axis=0) / (len(draws) - 1))
        down = up = ndtri(0.5 + 0.5 * level) * spread
    else:
        lower, upper = np.quantile(draws, [0.5 - 0.5 * level, 0.5 + 0.5 * level], axis=0)
        if not simultaneous:
            return lower, upper
        # Skewed draws can have their mean outside a narrow pointwise band, which no stretch about
        # the mean could then widen on that side. The median takes its place at such points.
        astray = (centre <= lower) | (centre >= upper)
        if astray.any():
            centre[astray] = np.median(draws[:, astray], axis=0)
            deviations = draws - centre
        # Where draws pile up on one value, a side has no width to stretch: use its range.
        down = np.where(lower < centre, centre - lower, centre - low)
        up = np.where(upper > centre, upper - centre, high - centre)
    if not simultaneous:
        return centre - down, centre + up

    deviations /= np.where(deviations > 0, np.where(up > 0, up, 1), np.where(down > 0, -down, -1))
    stretch = np.quantile(deviations.max(axis=-1), level, axis=0, method="inverted_cdf")
    # The draw that sets the stretch lies on the edge, and rounding must not put it outside.
    stretch = np.asarray(stretch)[..., None] * (1 + 1e-12)
    return centre - stretch * down, centre + stretch * up
