"""How far a pattern over (row, point) lies to the left or right of a sample's usual pattern."""

import numpy as np

_REACH = 0.2  # the largest lag, as a share of the points


def best_lags(patterns: np.ndarray, templates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shift, in points, that gives each template the largest product with its pattern.

    Both are (curve, row, point), and zero beyond their ends. A parabola through the three best
    products gives the fraction of a point. The lag is NaN where all products are zero. The largest
    product is returned too.
    """
    size = patterns.shape[-1]
    reach = max(round(_REACH * size), 1)
    padded = np.pad(patterns, [(0, 0), (0, 0), (reach, reach)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, size, axis=-1)
    products = np.einsum("crlp,crp->cl", windows, templates)  # (curve, lag)
    best = products[:, 1:-1].argmax(axis=1) + 1
    left, top, right = np.take_along_axis(products, best[:, None] + [-1, 0, 1], axis=1).T
    bend = 2 * top - left - right
    fraction = ((right - left) / (2 * np.where(bend > 0, bend, np.inf))).clip(-0.5, 0.5)
    return np.where(products.any(axis=1), best - reach + fraction, np.nan), top
