"""Figures of the means of HybridPCA and MultilevelHybridPCA."""

from collections.abc import Sequence
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data import resolve_regions
from .._data.margins import cell_shape
from .._steps import HYBRID, find_step
from ._common import axis_label, colour, draw_image, panels
from ._names import draw_legend, names_as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_hybrid_means", "plot_hybrid_surface"]

_LINES = ("-", "--", ":", "-.")


@names_as_typed
def plot_hybrid_means(
    model: Any,
    test: pd.DataFrame | None = None,
    channels: Sequence[Any] | None = None,
    *,
    alpha: float = 0.05,
    band: tuple[float, float] | None = None,
    unit: str = "unit of X",
    ax: Any = None,
) -> "Figure":
    """Draw the mean curve of each group and repeat, a panel per channel, and mark a test's result.

    Means over trials and a curve are averaged over the trials.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        Fitted; with ``by_group=True`` for the groups' means.
    test : DataFrame, optional
        From ``group_test`` or ``repeat_test``, with a row per channel. Titles then give the
        adjusted p-values, in bold and with a star where they are at most ``alpha``.
    channels : sequence of labels or positions, optional
        By default all.
    alpha : float, default=0.05
    band : (float, float), optional
        Shade this stretch, as the one that was tested.
    unit : str, optional
        The unit of the data, for the label.
    ax : sequence of Axes, optional
        One for each channel shown.

    Returns
    -------
    Figure
    """
    model = find_step(model, *HYBRID).model
    channel = model.axes_["channel"]
    along = model.axes_.present[-1]
    if along.role == "channel":
        raise ValueError("The model was fitted to data without a trial or curve axis.")
    if test is not None and test.index.tolist() != (
        channel.ticks.tolist() if channel.present else [0]
    ):
        raise ValueError(
            "test must have a row for each of the model's channels, in order. From a result by "
            "group, pass test.loc[label] with model.groups_[label]."
        )
    shown = np.arange(channel.size)
    if channels is not None:
        shown = resolve_regions({"channels": channels}, channel)["channels"]
    n_columns = len(shown) if len(shown) <= 4 else ceil(sqrt(len(shown)))
    figure, axes = panels(ax, len(shown), n_columns, size=(2.7, 2.0), sharey=True)

    lines = _mean_lines(model)
    for index, (at, panel) in enumerate(zip(shown, axes, strict=True)):
        for curves, style in lines:
            panel.plot(along.grid, curves[at], **style)
        if band is not None:
            panel.axvspan(*band, color="0.9", zorder=0)
        title = [str(channel.ticks[at])] if channel.present else []
        p_value = np.nan if test is None else test["p_adjusted"].iloc[at]
        if not np.isnan(p_value):
            title.append(f"p = {p_value:.2g}" + " *" * int(p_value <= alpha))
        weight = "bold" if p_value <= alpha else "normal"
        panel.set_title(", ".join(title), fontweight=weight, fontsize="medium")
        if ax is not None or index >= len(shown) - n_columns:
            panel.set_xlabel(axis_label(along))
        if index % n_columns == 0:
            panel.set_ylabel(f"Mean ({unit})")
    if len(lines) > 1:
        handles = axes[0].lines[: len(lines)]
        if ax is None:
            draw_legend(figure, handles=handles, loc="outside upper center", ncols=2, frameon=False)
        else:
            draw_legend(axes[0], handles=handles, fontsize="small")
    return figure


def _mean_lines(model: Any) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """For each group and repeat, its curves (channel, point) and their style."""
    axes, fits = model.axes_, getattr(model, "groups_", {None: model})
    has_repeats = "repeat" in axes and axes["repeat"].present
    lines = []
    for group, (label, fit) in enumerate(fits.items()):
        means = fit.mean_.reshape(cell_shape(axes))
        if "trial" in axes and axes["curve"].present:
            means = np.average(means, axis=2, weights=axes["trial"].weights)
        for repeat, curves in enumerate(means):
            names = [] if label is None else [f"Group {label}"]
            names += [axes["repeat"].describe(repeat)] if has_repeats else []
            style = {
                "color": colour(repeat if label is None else group),
                "linestyle": _LINES[repeat % len(_LINES)],
                "label": ", ".join(names),
            }
            lines.append((curves.reshape(len(curves), -1), style))
    return lines


@names_as_typed
def plot_hybrid_surface(
    model: Any, channel: Any = None, *, unit: str = "unit of X", ax: Any = None
) -> "Figure":
    """Show the overall mean over trials and the curve, or one channel's shift from it.

    Parameters
    ----------
    model : HybridPCA
        Fitted, or one of its ``groups_``.
    channel : label or position, optional
    unit : str, optional
        The unit of the data, for the label.
    ax : Axes, optional

    Returns
    -------
    Figure
    """
    model = find_step(model, *HYBRID).model
    if model.overall_mean_.ndim < 2:
        raise ValueError("A surface needs both trials and a curve. Use plot_hybrid_means.")
    surface, name = model.overall_mean_, "Overall mean"
    if channel is not None:
        (at,) = resolve_regions({"channel": [channel]}, model.axes_["channel"])["channel"]
        surface = model.shifts_.reshape(-1, *surface.shape)[at]
        name = f"Shift at {model.axes_['channel'].describe(at)}"
    figure, (panel,) = panels(ax)
    trial, curve = model.axes_["trial"], model.axes_["curve"]
    draw_image(panel, curve.grid, trial.grid, surface, f"Mean ({unit})", signed=channel is not None)
    panel.set(xlabel=axis_label(curve), ylabel=axis_label(trial), title=name)
    return figure
