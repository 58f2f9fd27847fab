"""Groups that differ in spread, which a permutation of people would mix, and skewed data."""

import numpy as np

from .design import Design, Fit

_LEAST_SPREAD = 0.1  # of the average; keeps a group with no variation from infinite weight
_MOST_POINTS = 500  # enough for a median of skewness


def level_spread(fit: Fit, values: np.ndarray) -> np.ndarray | None:
    """Each cell's group's spread about its own mean; None if the groups seem alike.

    Its logarithm is shrunk by 1 − 1/F, with F from Levene's test on the people's distances from
    their group. So like groups are mostly permuted as they are, which is exact.
    """
    errors = fit.errors(values)
    free = 1 - (fit.basis**2).sum(axis=1)  # the share of a cell's variance that its error keeps
    informs = free > 1e-6
    levels, n_levels = fit.levels[informs], len(fit.weights)
    sizes = np.bincount(levels, minlength=n_levels)
    if not errors.size or sizes.min() < 3:  # the two members of a pair are equally far
        return None
    squares = (errors[informs] ** 2).mean(axis=1) / free[informs]
    distances = np.sqrt(squares)
    means = np.bincount(levels, distances) / sizes
    between = sizes @ (means - distances.mean()) ** 2 / (n_levels - 1)
    within = ((distances - means[levels]) ** 2).sum() / (len(levels) - n_levels)
    if between <= max(within, 1e-12):
        return None
    spread = np.sqrt(np.bincount(levels, squares) / sizes / squares.mean()).clip(_LEAST_SPREAD)
    return (spread ** (1 - within / between))[fit.levels]


def fit_with_spread(design: Design, fit: Fit, values: np.ndarray) -> Fit:
    """The same fit with the groups brought to one spread, at which they can be permuted."""
    spread = level_spread(fit, values) if design.is_permutable else None
    if spread is None:
        return fit
    seen = np.zeros(len(design.people), bool)
    seen[fit.cells] = True
    return design.fit(seen, spread) or fit


def skewness(design: Design, values: np.ndarray) -> tuple[float, float]:
    """The typical skewness of the people, and how much of it a difference between means keeps.

    With weights w on people of spread s, that is |Σ (ws)³| / (Σ (ws)²)^1.5. It is zero for like
    groups of equal size, whose skews cancel.
    """
    n_points = values.shape[1]
    values = values[:, np.linspace(0, n_points - 1, min(n_points, _MOST_POINTS)).astype(int)]
    missing = np.isnan(values)
    fit = design.fit(~missing.all(axis=1))
    if fit is None:
        return 0.0, 0.0
    means = np.nansum(values, axis=0) / (~missing).sum(axis=0).clip(1)
    values = np.where(missing, means, values)
    spread = level_spread(fit, values) if design.is_permutable else None
    spread = np.ones(len(fit.cells)) if spread is None else spread
    # Within a person two conditions mirror each other, so one of them tells all.
    cells = fit.levels == fit.levels.max() if design.within else slice(None)
    errors = (fit.errors(values) / spread[:, None])[cells]
    if not errors.size:
        return 0.0, 0.0
    weights = fit.weights[1:].reshape(-1, len(fit.cells))
    kept = np.vstack([weights, weights * spread])[:, cells]
    typical, share = np.median(_skew(errors.T)), np.abs(_skew(kept)).max() / np.sqrt(len(errors))
    return abs(float(typical)), float(share)


def _skew(rows: np.ndarray) -> np.ndarray:
    squares = rows * rows
    return (squares * rows).mean(axis=1) / (squares.mean(axis=1) ** 1.5 + np.finfo(float).tiny)
