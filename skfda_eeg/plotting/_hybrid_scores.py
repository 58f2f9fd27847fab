"""A figure of the scores of HybridPCA and MultilevelHybridPCA."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_choice, check_count, require
from .._data import Rows, encode_groups
from .._steps import HYBRID, find_step
from ._common import colour, draw_zero, panels
from ._names import draw_legend, names_as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_hybrid_scores"]

_MARKERS = "os^Dv"


@names_as_typed
def plot_hybrid_scores(
    model: Any,
    X: Any,
    y: Any = None,
    components: tuple[int, int] = (0, 1),
    level: str = "between",
    *,
    ax: Any = None,
) -> "Figure":
    """Plot the scores on two products against each other, to show subgroups and outliers.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        Fitted, or one of its ``groups_``.
    X : array-like or DataArray of shape (subject, ...)
    y : array-like of shape (subject,) or str, optional
        Groups, which get their own colours.
    components : (int, int), default=(0, 1)
        Columns of the scores.
    level : {"between", "within"}, default="between"
        The second has a point for each repeat of a subject, and zero for one not observed.
    ax : Axes, optional

    Returns
    -------
    Figure
    """
    step = find_step(model, *HYBRID)
    model, X = step.model, step.receives(X)
    check_choice("level", level, list(model.levels_))
    found = model.levels_[level]
    require(np.shape(components) == (2,), "components", "two columns of the scores", components)
    for column in components:
        check_count("Each of components", column, 0, len(found.variances) - 1)
    scores = np.asarray(model.level_scores(X, level) if level == "within" else model.transform(X))
    labels, codes = ([None], np.zeros(len(scores))) if y is None else encode_groups(y, Rows.of(X))

    figure, (panel,) = panels(ax)
    for code, label in enumerate(labels):
        points = scores[codes == code][..., list(components)].reshape(-1, 2)
        style = {"color": colour(code), "marker": _MARKERS[code % len(_MARKERS)], "s": 18}
        panel.scatter(*points.T, label=None if label is None else f"Group {label}", **style)
    draw_zero(panel)
    panel.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    for column, set_label in zip(components, (panel.set_xlabel, panel.set_ylabel), strict=True):
        factors = zip(found.marginals, found.component_index[column], strict=True)
        product = " × ".join(f"{model.axes_[role].dim} {rank}" for role, rank in factors)
        set_label(f"Score {column}: {product} ({found.variance_ratio[column]:.0%})")
    if y is not None:
        draw_legend(panel, fontsize="small")
    return figure
