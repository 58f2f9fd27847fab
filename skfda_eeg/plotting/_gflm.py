"""Figures of the functional linear models."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import resolve_regions
from .._steps import GFLM, find_step
from ._common import axis_label, colour, draw_band, draw_zero, ordered_colours, panels
from ._names import draw_legend, names_as_typed
from ._scalp import draw_channels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "plot_channel_contributions",
    "plot_coef_function",
    "plot_mean_function",
    "plot_predicted_probabilities",
]


@names_as_typed
def plot_mean_function(
    model: Any, values: Any = None, channels: Sequence[Any] | None = None, *, ax: Any = None
) -> "Figure":
    """Draw slices of the mean surface: a panel for each channel, a line for each covariate value.

    Parameters
    ----------
    model : CARRGFLMClassifier, CARRGFLMRegressor or MultiGFLMClassifier
        Fitted.
    values : array-like, optional
        Values of the covariate; by default five across its range.
    channels : sequence, optional
        Labels or positions; by default all.
    ax : Axes, or one for each channel, optional
    """
    model = find_step(model, *GFLM).model
    mean = _slices(model, model.mean_function(values), channels)
    figure, axes = panels(ax, mean.sizes["channel"], sharey=True)
    for panel, curves in zip(axes, mean.transpose("channel", ...), strict=True):
        _draw_lines(panel, model, curves, None)
        panel.set_ylabel("Mean (units of X)")
    _legend(axes[0], model)
    return figure


@names_as_typed
def plot_coef_function(
    model: Any,
    values: Any = None,
    channels: Sequence[Any] | None = None,
    *,
    level: float | None = 0.95,
    label: Any = None,
    ax: Any = None,
) -> "Figure":
    """Draw the coefficient function with its pointwise intervals, a panel for each channel.

    Parameters
    ----------
    model, channels, ax
        As in :func:`plot_mean_function`.
    values : array-like, optional
        Values of the covariate; by default the quartiles of its range.
    level : float or None, default=0.95
        None draws the estimate alone, whose shape wide intervals can hide.
    label : optional
        The class to draw, when there are more than two.
    """
    model = find_step(model, *GFLM).model
    if values is None and model.covariate is not None:
        values = model.mean_function().covariate.values[1:-1]
    result = model.coef_function(values, 0.95 if level is None else level)
    coef = _slices(model, _of_class(result, label), channels)
    note = "" if level is None else f", with {100 * level:g}% interval"
    figure, axes = panels(ax, coef.sizes["channel"], sharey=True)
    for index, panel in enumerate(axes):
        curves = coef.isel(channel=index)
        _draw_lines(panel, model, curves.estimate, None if level is None else curves)
        draw_zero(panel)
        panel.set_ylabel(f"Coefficient β{note}")
    _legend(axes[0], model)
    return figure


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
    terms = _of_class(model.channel_contributions(X, absolute=True), label)
    figure, (panel,) = panels(ax)
    mean = terms.values.mean(axis=0)
    draw_channels(panel, model.axes_["channel"], mean, "Mean absolute contribution", signed=False)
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
        Subjects and their classes. Those that the model was fitted on flatter it. If the
        covariate is no coordinate of ``X``, subjects are drawn in order of probability.
    """
    step = find_step(model, "CARRGFLMClassifier", "MultiGFLMClassifier")
    model, X = step.model, step.receives(X)
    limits, y = _of_class(model.predict_interval(X, level), label), np.asarray(y)
    estimate, lower, upper = (limits[name].values for name in ("estimate", "lower", "upper"))
    name, position = "Rank of the probability", estimate.argsort().argsort() + 1
    if model.covariate in limits.coords:
        name, position = model.covariate, limits[model.covariate].values
    figure, (panel,) = panels(ax, size=(6, 3.5))
    for index, group in enumerate(np.unique(y)):
        rows, style = y == group, {"color": colour(index), "marker": "osD^v"[index % 5]}
        panel.vlines(position[rows], lower[rows], upper[rows], colors=colour(index), alpha=0.35)
        panel.plot(position[rows], estimate[rows], linestyle="", markersize=4, label=group, **style)
    target = model.classes_[-1] if label is None else label
    panel.set(
        xlabel=name, ylabel=f"P({target}), with {100 * level:g}% interval", ylim=(-0.02, 1.02)
    )
    draw_legend(panel, title="True class", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _of_class(result: Any, label: Any) -> Any:
    known = result["class"].values.tolist() if "class" in result.dims else [None]
    if label not in known:
        raise ValueError(f"label must be one of {known} for this model; got {label!r}.")
    return result if label is None else result.sel({"class": label})


def _slices(model: Any, result: Any, channels: Sequence[Any] | None) -> Any:
    if channels is not None:
        chosen = resolve_regions({"channels": channels}, model.axes_["channel"])["channels"]
        result = result.isel(channel=chosen)
    return result if "covariate" in result.dims else result.expand_dims(covariate=[0.0])


def _draw_lines(panel: Any, model: Any, curves: Any, limits: Any) -> None:
    axis, colours = model.axes_["curve"], ordered_colours(len(curves))
    for index, value in enumerate(curves.covariate.values):
        panel.plot(axis.grid, curves[index], color=colours[index], label=f"{value:.3g}")
        if limits is not None:
            lower, upper = limits.lower[index], limits.upper[index]
            draw_band(panel, axis.grid, lower, upper, colours[index], alpha=0.15)
    panel.set(title=str(curves.channel.item()), xlabel=axis_label(axis))


def _legend(panel: Any, model: Any) -> None:
    if model.covariate is not None:
        draw_legend(panel, title=str(model.covariate), fontsize="small")
