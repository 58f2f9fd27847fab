"""Figures of the subjects' scores in a multi-dimensional FPCA."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_count, require
from .._data import Rows, encode_groups
from .._steps import find_step
from ._common import axis_label, colour, draw_zero, panels
from ._multidim import surface_title
from ._names import draw_legend, names_as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_multidim_paths", "plot_multidim_scores"]

_MARKERS = "os^Dv<>"


@names_as_typed
def plot_multidim_paths(
    model: Any, X: Any, y: Any = None, n_components: int = 2, *, ax: Any = None
) -> "Figure":
    """Show each subject's first-stage scores over trials, in a panel for each component.

    Parameters
    ----------
    model : MultiDimFPCA, or a Pipeline that holds one
        Fitted.
    X : array-like or DataArray
        What ``model`` takes.
    y : array-like of shape (subject,) or str, optional
        Groups to colour by, or their coordinate.
    n_components : int, default=2
        The most to show.
    ax : sequence of Axes, optional
        One for each component shown.

    Returns
    -------
    Figure
    """
    step = find_step(model, "MultiDimFPCA")
    check_count("n_components", n_components)
    groups, trials = _groups(X, y), step.model.axes_["trial"]
    paths = step.model.first_stage_scores(step.receives(X)).values[..., :n_components]
    figure, axes = panels(ax, paths.shape[-1])
    for k, panel in enumerate(axes):
        for at, (label, members) in enumerate(groups):
            style = {"color": colour(at), "alpha": 0.6, "marker": ".", "ms": 2, "lw": 0.8}
            panel.plot(trials.grid, paths[members, :, k].T, **style)[0].set_label(label)
        draw_zero(panel)
        panel.set(xlabel=axis_label(trials), ylabel="Score", title=f"Subject level, φ{k + 1}")
    if y is not None:
        draw_legend(axes[0], fontsize="small")
    return figure


@names_as_typed
def plot_multidim_scores(
    model: Any,
    X: Any,
    y: Any = None,
    components: tuple[int, int] = (0, 1),
    *,
    unit: str = "unit of X",
    ax: Any = None,
) -> "Figure":
    """Show two of the subjects' scores, and what the first of them means over trials.

    The second panel has each subject's fitted course, averaged over channels, at the point of the
    curve where that score's surface is largest. Subjects are split at the score's median.

    Parameters
    ----------
    model : MultiDimFPCA, or a Pipeline that holds one
        Fitted.
    X : array-like or DataArray
        What ``model`` takes.
    y : array-like of shape (subject,) or str, optional
        Groups to mark in the first panel, or their coordinate.
    components : (int, int), default=(0, 1)
        Columns of ``transform``.
    unit : str, optional
        The unit of the data, for the label.
    ax : pair of Axes, optional

    Returns
    -------
    Figure
    """
    step = find_step(model, "MultiDimFPCA")
    model, groups = step.model, _groups(X, y)
    valid = np.shape(components) == (2,) and set(components) <= set(range(model.n_components_))
    require(valid, "components", f"two of the {model.n_components_} column(s)", components)
    scores, (first, second) = model.level_scores(step.receives(X)).values, components
    figure, (left, right) = panels(ax, 2, size=(4.2, 3.5))
    for at, (label, members) in enumerate(groups):
        style = {"color": colour(at), "marker": _MARKERS[at % len(_MARKERS)], "s": 20}
        left.scatter(scores[members, first], scores[members, second], label=label, **style)
    left.set_xlabel(surface_title(model, "subject", first))
    left.set_ylabel(surface_title(model, "subject", second))
    if y is not None:
        draw_legend(left, fontsize="small")

    trials, surfaces = model.axes_["trial"], model.levels_["subject"].surfaces
    point = (surfaces[first] ** 2).sum(axis=0).argmax()
    mean = model.mean_surface_ + model.channel_shifts_.mean(axis=0)
    courses = mean[:, point] + scores @ surfaces[..., point]
    above = scores[:, first] > np.median(scores[:, first])
    for label, members, shade in [("Above", above, "0.65"), ("Up to", ~above, "black")]:
        for line in right.plot(trials.grid, courses[members].T, color=shade, lw=0.8)[:1]:
            line.set_label(f"{label} the median")
    right.set(xlabel=axis_label(trials), ylabel=f"Amplitude ({unit})")
    right.set_title(f"At {model.axes_['curve'].describe(point)}", fontsize="medium")
    draw_legend(right, fontsize="small")
    return figure


def _groups(X: Any, y: Any) -> list[tuple[str, np.ndarray]]:
    """Each group's name and rows."""
    rows = Rows.of(X)
    if y is None:
        return [("", np.arange(rows.size))]
    labels, codes = encode_groups(y, rows)
    return [(str(label), np.flatnonzero(codes == at)) for at, label in enumerate(labels)]
