"""The axes of the hybrid models, as their numerical routines take them."""

import numpy as np

from .._numerics.hybrid.marginals import MARGINS, MarginGrid
from .axes import Axes


def cell_shape(axes: Axes) -> tuple[int, ...]:
    """One subject's shape over (repeat, channel, trial, curve)."""
    return tuple(axes[role].size if role in axes else 1 for role in ("repeat", *MARGINS))


def margin_grids(axes: Axes, n_basis: int | None, n_trial_basis: int | None) -> list[MarginGrid]:
    """The weights, points and numbers of splines along channels, trials and the curve."""
    return [MarginGrid(axes["channel"].weights)] + [
        MarginGrid(axes[role].weights, axes[role].grid, size)
        if role in axes
        else MarginGrid(np.ones(1))
        for role, size in (("trial", n_trial_basis), ("curve", n_basis))
    ]
