"""Figures of the means of HybridPCA and MultilevelHybridPCA."""

from collections.abc import Sequence
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_flag, check_level
from .._data import Axis, pick_channels
from .._data.margins import cell_shape
from .._steps import HYBRID, find_step
from ._common import axis_label, colour, draw_image, draw_zero, panels
from ._names import draw_legend, names_as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_hybrid_means", "plot_hybrid_shifts", "plot_hybrid_surface"]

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
    level: float | None = None,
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
    level : float, optional
        The level of confidence, such as 0.95. If given, ``alpha`` is ``1 - level``.

    Returns
    -------
    Figure
    """
    model = find_step(model, *HYBRID).model
    channel = model.axes_["channel"]
    check_level(alpha, "alpha")
    if level is not None:
        check_level(level)
        alpha = round(1 - level, 12)
    if test is not None and test.index.tolist() != (
        channel.ticks.tolist() if channel.present else [0]
    ):
        raise ValueError(
            "test must have a row for each of the model's channels, in order. From a result by "
            "group, pass test.loc[label] with model.groups_[label]."
        )
    shown = pick_channels(channels, channel)
    figure, axes = _draw_curves(model, _mean_curves(model), shown, f"Mean ({unit})", ax)
    for at, panel in zip(shown, axes, strict=True):
        if band is not None:
            panel.axvspan(*band, color="0.9", zorder=0)
        p_value = np.nan if test is None else test["p_adjusted"].iloc[at]
        if not np.isnan(p_value):
            parts = [panel.get_title(), f"p = {p_value:.2g}" + " *" * int(p_value <= alpha)]
            weight = "bold" if p_value <= alpha else "normal"
            panel.set_title(", ".join(filter(None, parts)), fontweight=weight, fontsize="medium")
    return figure


@names_as_typed
def plot_hybrid_shifts(
    model: Any,
    channels: Sequence[Any] | None = None,
    *,
    centred: bool = False,
    unit: str = "unit of X",
    ax: Any = None,
) -> "Figure":
    """Draw the shift of each group and repeat from the overall mean, a panel per channel.

    Shifts over trials and a curve are averaged over the trials.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        Fitted; with ``by_group=True`` for the groups' shifts.
    channels : sequence of labels or positions, optional
        By default all.
    centred : bool, default=False
        Take out each channel's average over the groups or, without groups, over the repeats.
        What is left is what ``group_test`` or ``repeat_test`` measures.
    unit : str, optional
        The unit of the data, for the label.
    ax : sequence of Axes, optional
        One for each channel shown.

    Returns
    -------
    Figure
    """
    model = find_step(model, *HYBRID).model
    check_flag("centred", centred)
    shifts, name = _mean_curves(model, "shifts_"), "Shift"
    if centred:
        if shifts.shape[:2] == (1, 1):
            raise ValueError("centred=True needs groups or repeats. Fit with by_group=True.")
        shifts = shifts - shifts.mean(axis=0 if len(shifts) > 1 else 1, keepdims=True)
        name = "Centred shift"
    shown = pick_channels(channels, model.axes_["channel"])
    figure, axes = _draw_curves(model, shifts, shown, f"{name} ({unit})", ax)
    for panel in axes:
        draw_zero(panel)
    return figure


def _mean_curves(model: Any, attribute: str = "mean_") -> np.ndarray:
    """(group, repeat, channel, point), averaged over the trials if there is a curve too."""
    axes, fits = model.axes_, getattr(model, "groups_", {None: model})
    if axes.present[-1].role == "channel":
        raise ValueError("The model was fitted to data without a trial or curve axis.")
    means = np.array([getattr(fit, attribute).reshape(cell_shape(axes)) for fit in fits.values()])
    if "trial" in axes and axes["curve"].present:
        means = np.average(means, axis=3, weights=axes["trial"].weights)
    return means.reshape(*means.shape[:3], -1)


def _draw_curves(
    model: Any, curves: np.ndarray, shown: np.ndarray, label: str, ax: Any
) -> tuple["Figure", list[Any]]:
    """A panel for each channel shown, with a line for each group and repeat."""
    channel, along = model.axes_["channel"], model.axes_.present[-1]
    n_columns = len(shown) if len(shown) <= 4 else ceil(sqrt(len(shown)))
    figure, axes = panels(ax, len(shown), n_columns, size=(2.7, 2.0), sharey=True)
    styles = _line_styles(list(getattr(model, "groups_", [None])), model.axes_.get("repeat"))
    for index, (at, panel) in enumerate(zip(shown, axes, strict=True)):
        lines = [panel.plot(along.grid, curves[key][at], **s)[0] for key, s in styles.items()]
        panel.set_title(str(channel.ticks[at]) if channel.present else "", fontsize="medium")
        if ax is not None or index >= len(shown) - n_columns:
            panel.set_xlabel(axis_label(along))
        if index % n_columns == 0:
            panel.set_ylabel(label)
    if len(lines) > 1 and ax is None:
        draw_legend(figure, handles=lines, loc="outside upper center", ncols=2, frameon=False)
    elif len(lines) > 1:
        draw_legend(axes[0], handles=lines, fontsize="small")
    return figure, axes


def _line_styles(labels: list[Any], repeats: Axis | None) -> dict[tuple[int, int], dict[str, Any]]:
    """By (group, repeat). Colours tell the groups or, without any, the repeats."""
    styles = {}
    for group, label in enumerate(labels):
        for repeat in range(repeats.size if repeats else 1):
            names = [] if label is None else [f"Group {label}"]
            names += [repeats.describe(repeat)] if repeats and repeats.present else []
            styles[group, repeat] = {
                "color": colour(repeat if label is None else group),
                "linestyle": _LINES[repeat % len(_LINES)],
                "label": ", ".join(names),
            }
    return styles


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
        (at,) = pick_channels([channel], model.axes_["channel"], "channel")
        surface = model.shifts_.reshape(-1, *surface.shape)[at]
        name = f"Shift at {model.axes_['channel'].describe(at)}"
    figure, (panel,) = panels(ax)
    trial, curve = model.axes_["trial"], model.axes_["curve"]
    draw_image(panel, curve.grid, trial.grid, surface, f"Mean ({unit})", signed=channel is not None)
    panel.set(xlabel=axis_label(curve), ylabel=axis_label(trial), title=name)
    return figure
