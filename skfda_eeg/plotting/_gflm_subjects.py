"""Figures of what a CARR or m-GFLM model makes of given subjects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import require
from .._data import Rows, pick_channels, read_labels
from .._steps import CLASSIFIERS, GFLM, find_step
from ._common import axis_label, colour, draw_band, draw_zero, panels
from ._gflm import chosen_values, covariate_name, of_class, value_names, with_covariate_axis
from ._names import draw_legend, names_as_typed
from ._scalp import draw_channels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_channel_contributions", "plot_class_deviations", "plot_predicted_probabilities"]

_MARKERS = "osD^v"


@names_as_typed
def plot_channel_contributions(
    model: Any, X: Any, *, label: Any = None, ax: Any = None
) -> "Figure":
    """Draw each channel's mean absolute contribution to the predictor, on the scalp if possible.

    Parameters
    ----------
    model, label, ax
        As in :func:`plot_coef_function`.
    X : array or DataArray
        The subjects to average over, as the model takes them.
    """
    step = find_step(model, *GFLM)
    model, X = step.model, step.receives(X)
    terms = of_class(model.channel_contributions(X, absolute=True), label)
    figure, (panel,) = panels(ax)
    mean = terms.values.mean(axis=0)
    draw_channels(panel, model.axes_["channel"], mean, "Mean absolute contribution", signed=False)
    return figure


@names_as_typed
def plot_class_deviations(
    model: Any,
    X: Any,
    y: Any,
    channel: Any = None,
    *,
    at: Any = None,
    level: float | None = None,
    ax: Any = None,
) -> "Figure":
    """Draw how the classes deviate from the mean at one channel, and what β makes of that.

    This is figure 4.3 of Scheffler (2019), with a column for each value of the covariate. The top
    row has each class's mean centred curve, the middle row β, and the bottom row their product,
    whose shaded area the channel adds to the log odds of that class's average subject.

    Parameters
    ----------
    model, at
        As in :func:`plot_coef_function`, for a classifier.
    X, y : array-like
        Subjects of every class, and their classes or the name of that coordinate.
    channel : label or position, optional
        By default the one with the largest mean absolute contribution.
    level : float, optional
        Adds pointwise intervals to β.
    ax : Axes of shape (3, value), optional
    """
    step = find_step(model, *CLASSIFIERS)
    model, y, X = step.model, read_labels(y, Rows.of(X)), step.receives(X)
    require(np.ndim(channel) == 0, "channel", "one label or position", channel)
    if channel is None:
        terms = model.channel_contributions(X, absolute=True)
        position = terms.mean(terms.dims[:-1]).values.argmax()
    else:
        (position,) = pick_channels(channel, model.axes_["channel"], "channel")
    at, axis = chosen_values(model, None, at), model.axes_["curve"]
    found = with_covariate_axis(model.class_deviations(X, y, at)).isel(channel=position)
    coef = with_covariate_axis(model.coef_function(at, level)).isel(channel=position)
    name, count = covariate_name(found), found.sizes["covariate"]
    figure, flat = panels(ax, 3 * count, count, (3.0, 2.2), sharex=True, sharey="row")
    axes = np.reshape(flat, (3, count))
    for column, ((top, middle, bottom), value) in enumerate(
        zip(axes.T, value_names(found), strict=True)
    ):
        for index, group in enumerate(model.classes_):
            curves, color = found.isel({"covariate": column, "class": index}), colour(index)
            top.plot(axis.grid, curves["deviation"], color=color, label=str(group))
            bottom.plot(axis.grid, curves["product"], color=color)
            draw_band(bottom, axis.grid, 0, curves["product"], color)
        _draw_coef(middle, axis.grid, coef.isel(covariate=column))
        top.set_title(f"{found['channel'].item()}" + ("" if name is None else f", {name} {value}"))
        bottom.set_xlabel(axis_label(axis))
    for panel in flat:
        draw_zero(panel)
    target = "each class" if "class" in coef.dims else model.classes_[1]
    note = "" if level is None else f",\nwith {100 * level:g}% interval"
    labels = "Deviation from the mean", f"β, for {target}{note}", "Deviation × β"
    for panel, label in zip(axes[:, 0], labels, strict=True):
        panel.set_ylabel(label)
    draw_legend(axes[0, 0], fontsize="small")
    return figure


@names_as_typed
def plot_predicted_probabilities(
    model: Any, X: Any, y: Any, *, level: float = 0.95, label: Any = None, ax: Any = None
) -> "Figure":
    """Draw each subject's probability and its interval against the covariate, by true class.

    Parameters
    ----------
    model, label, ax
        As in :func:`plot_coef_function`, for a classifier.
    level : float, default=0.95
    X, y : array-like
        Subjects and their classes. Those that the model was fitted on flatter it. Unless the
        first covariate is a coordinate of numbers, subjects are drawn in order of probability.
    """
    step = find_step(model, *CLASSIFIERS)
    model, y, X = step.model, read_labels(y, Rows.of(X)), step.receives(X)
    limits = of_class(model.predict_interval(X, level), label)
    estimate, lower, upper = (limits[name].values for name in ("estimate", "lower", "upper"))
    name, position = "Rank of the probability", estimate.argsort().argsort() + 1
    slices = with_covariate_axis(model.mean_function())["covariate"].attrs
    if slices.get("kind") == "number" and slices["long_name"] in limits.coords:
        name = slices["long_name"]
        position = limits[name].values.astype(float)
    figure, (panel,) = panels(ax, size=(6, 3.5))
    codes, groups = pd.factorize(y, sort=True)
    for index, group in enumerate(groups):
        rows, style = codes == index, {"color": colour(index), "marker": _MARKERS[index % 5]}
        panel.vlines(position[rows], lower[rows], upper[rows], colors=colour(index), alpha=0.35)
        panel.plot(position[rows], estimate[rows], linestyle="", markersize=4, label=group, **style)
    target = model.classes_[-1] if label is None else label
    panel.set(
        xlabel=name, ylabel=f"P({target}), with {100 * level:g}% interval", ylim=(-0.02, 1.02)
    )
    draw_legend(panel, title="True class", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _draw_coef(panel: Any, grid: np.ndarray, coef: Any) -> None:
    """One β in black or, with more than two classes, each class's own in its colour."""
    count = coef.sizes.get("class", 0)
    parts = [(coef.isel({"class": index}), colour(index)) for index in range(count)]
    for part, color in parts or [(coef, "black")]:
        panel.plot(grid, part["estimate"], color=color)
        if "lower" in part:
            draw_band(panel, grid, part["lower"], part["upper"], color, alpha=0.15)
