"""Credible bands from draws of a function."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

_RANKED_AT_ONCE = 2**20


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


def extreme_ranks(draws: np.ndarray) -> np.ndarray:
    """Each draw's least rank (n_draws,), from either end, at any point where the draws differ."""
    flat = draws.reshape(len(draws), -1).T
    least = np.full(len(draws), 0.5 * (len(draws) + 1))
    for run in np.array_split(flat, -(-flat.size // _RANKED_AT_ONCE)):
        ranks = rankdata(run, axis=1)  # ties share their average rank
        least = np.vstack([least, ranks, len(draws) + 1 - ranks]).min(axis=0)
    return least


def rank_envelope(draws: np.ndarray, ranks: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """Return limits that hold a further draw, at all points at once, with probability ``level``.

    They are the k-th lowest and k-th highest of ``draws`` (n_draws, ...) at each point, for the
    largest k that keeps that share of the :func:`extreme_ranks` inside. With many points even the
    whole range holds fewer further draws than that. So the limits are also stretched about the
    median, until a share ``level`` of the draws lie within the limits that the others give.
    """
    count = len(draws)
    if level == 1:
        return draws.min(axis=0), draws.max(axis=0)
    k = int(np.clip(np.quantile(ranks, 1 - level, method="lower") - 1, 1, max(count // 2 - 1, 1)))
    places = [k - 1, k, count // 2, count - 1 - k, count - k]
    lower, next_lower, centre, next_upper, upper = np.partition(draws, places, axis=0)[places]
    # Without a draw that lies on or beyond a limit, the limit moves in by one place.
    above = np.where(draws >= upper, next_upper, upper)
    reach = np.where(draws > centre, above, np.where(draws <= lower, next_lower, lower)) - centre
    ratios = np.divide(draws - centre, reach, out=np.zeros_like(reach), where=reach != 0)
    needed = min(int(np.ceil(level * (count + 1))), count)
    stretch = np.sort(ratios.reshape(count, -1).max(axis=1))[needed - 1]
    return centre + stretch * (lower - centre), centre + stretch * (upper - centre)
