"""Figures of the functions that a CARR or m-GFLM model has fitted."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from .._checks import ArgumentError
from .._data import pick_channels
from .._steps import GFLM, find_step
from ._common import axis_label, colour, draw_band, draw_zero, ordered_colours, panels
from ._names import draw_legend, names_as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_coef_function", "plot_mean_function", "plot_pattern_function"]


@names_as_typed
def plot_mean_function(
    model: Any,
    values: Any = None,
    channels: Sequence[Any] | None = None,
    *,
    at: Any = None,
    ax: Any = None,
) -> "Figure":
    """Draw slices of the mean surface: a panel for each channel, a line for each covariate value.

    Parameters
    ----------
    model : an adaptive CARR, CARR-GFLM or m-GFLM model, or a Pipeline with one
        Fitted.
    values, at : array-like or mapping, optional
        Values of the covariate, under either name, as the model's ``coef_function`` takes them.
        By default its categories, or five numbers across its range.
    channels : sequence, optional
        Labels or positions; by default all.
    ax : Axes, or one for each channel, optional
    """
    model = find_step(model, *GFLM).model
    mean = model.mean_function(values, at=at)
    label = f"Mean ({mean.attrs.get('units', 'units of X')})"
    return _draw_channels(model, mean.to_dataset(name="estimate"), channels, label, ax)


@names_as_typed
def plot_coef_function(
    model: Any,
    values: Any = None,
    channels: Sequence[Any] | None = None,
    *,
    at: Any = None,
    level: float | None = 0.95,
    label: Any = None,
    ax: Any = None,
) -> "Figure":
    """Draw the coefficient function with its pointwise intervals, a panel for each channel.

    Parameters
    ----------
    model, channels, ax
        As in :func:`plot_mean_function`.
    values, at : array-like or mapping, optional
        Values of the covariate; by default its categories, or the quartiles of its range.
    level : float or None, default=0.95
        None draws the estimate alone, whose shape wide intervals can hide.
    label : optional
        The class to draw, when there are more than two.
    """
    model = find_step(model, *GFLM).model
    coef = of_class(model.coef_function(chosen_values(model, values, at), level), label)
    note = "" if level is None else f", with {100 * level:g}% interval"
    return _draw_channels(model, coef, channels, f"Coefficient β{note}", ax, is_signed=True)


@names_as_typed
def plot_pattern_function(
    model: Any,
    values: Any = None,
    channels: Sequence[Any] | None = None,
    *,
    at: Any = None,
    label: Any = None,
    ax: Any = None,
) -> "Figure":
    """Draw the pattern: how the curves of subjects with a high predictor differ from the rest.

    Parameters
    ----------
    model, values, at, channels, label, ax
        As in :func:`plot_coef_function`.
    """
    model = find_step(model, *GFLM).model
    pattern = of_class(model.pattern_function(chosen_values(model, values, at)), label)
    found, name = pattern.to_dataset(name="estimate"), "Covariance with the predictor"
    return _draw_channels(model, found, channels, name, ax, is_signed=True)


def of_class(result: Any, label: Any) -> Any:
    """The part of a result that belongs to one class, if it has several."""
    known = result["class"].values.tolist() if "class" in result.dims else [None]
    if label not in known:
        raise ValueError(f"label must be one of {known} for this model; got {label!r}.")
    return result if label is None else result.sel({"class": label})


def chosen_values(model: Any, values: Any, at: Any) -> Any:
    """What the user gave; else a number's inner slices, since few subjects lie at its ends."""
    if values is not None and at is not None:
        raise ArgumentError("at and values are two names of one argument. Give one of them.")
    if values is not None or at is not None:
        return values if at is None else at
    mean = model.mean_function()
    return mean["covariate"].values[1:-1] if _is_number(mean) else None


def value_names(result: Any) -> list[str]:
    """The covariate's values as text."""
    values = result["covariate"].values.tolist()
    return [f"{value:.3g}" if _is_number(result) else str(value) for value in values]


def covariate_name(result: Any) -> str | None:
    """What the result's ``covariate`` axis stands for; None for a model without one."""
    return result["covariate"].attrs.get("long_name") if "covariate" in result.coords else None


def with_covariate_axis(result: Any) -> Any:
    """The result, with an axis of one slice if the model has no covariate."""
    return result if "covariate" in result.dims else result.expand_dims(covariate=[0.0])


def _is_number(result: Any) -> bool:
    return "covariate" in result.dims and result["covariate"].attrs.get("kind") != "category"


def _draw_channels(
    model: Any, result: xr.Dataset, channels: Any, label: str, ax: Any, is_signed: bool = False
) -> "Figure":
    """``result`` has an ``estimate`` and, if they are to be drawn, its limits."""
    result = with_covariate_axis(
        result.isel(channel=pick_channels(channels, model.axes_["channel"]))
    )
    axis, names = model.axes_["curve"], value_names(result)
    colours = ordered_colours(len(names)) if _is_number(result) else map(colour, range(len(names)))
    styles = list(zip(names, colours, strict=True))
    figure, axes = panels(ax, result.sizes["channel"], sharey=True)
    for index, panel in enumerate(axes):
        curves = result.isel(channel=index)
        for row, (name, color) in enumerate(styles):
            panel.plot(axis.grid, curves["estimate"][row], color=color, label=name)
            if "lower" in curves:
                limits = curves["lower"][row], curves["upper"][row]
                draw_band(panel, axis.grid, *limits, color, alpha=0.15)
        if is_signed:
            draw_zero(panel)
        panel.set(title=str(curves["channel"].item()), xlabel=axis_label(axis), ylabel=label)
    if (title := covariate_name(result)) is not None:
        draw_legend(axes[0], title=title, fontsize="small")
    return figure
