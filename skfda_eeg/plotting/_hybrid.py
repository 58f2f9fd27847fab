"""Figures of the components of HybridPCA and MultilevelHybridPCA."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_choice, check_count
from .._data import Axis
from .._steps import HYBRID, find_step
from ._common import DIVERGING, axis_label, colour, draw_zero, panels
from ._names import draw_legend, names_as_typed
from ._scalp import draw_channels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "plot_hybrid_covariances",
    "plot_hybrid_eigenfunctions",
    "plot_hybrid_eigenvectors",
    "plot_hybrid_separability",
    "plot_hybrid_variance",
]

_MOST_BARS = 12
_MOST_NAMES = 20
_MOST_PIXELS = 300


@names_as_typed
def plot_hybrid_eigenfunctions(
    model: Any,
    along: str = "curve",
    n_components: int = 3,
    level: str = "between",
    *,
    ax: Any = None,
) -> "Figure":
    """Draw the leading marginal eigenfunctions, a panel each, with a line for each group.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        Fitted. Groups' signs are matched to the first group's, for the eye.
    along : {"curve", "trial"}, default="curve"
    n_components : int, default=3
        The most to show.
    level : {"between", "within"}, default="between"
        Only a multilevel model has the second.
    ax : sequence of Axes, optional
        One for each component shown.

    Returns
    -------
    Figure
    """
    model = find_step(model, *HYBRID).model
    check_choice("along", along, ("curve", "trial"))
    check_count("n_components", n_components)
    fits = getattr(model, "groups_", {None: model})
    levels = {label: _level(fit, level, along) for label, fit in fits.items()}
    count = max(len(each.marginals[along].variances) for each in levels.values())
    figure, axes = panels(ax, min(n_components, count))
    axis = model.axes_[along]
    for rank, panel in enumerate(axes):
        first = None
        for index, (label, each) in enumerate(levels.items()):
            if rank < len(each.marginals[along].variances):
                values = each.marginals[along].components[rank]
                first = values if first is None else first
                share = f"{each.marginal_variance_ratio[along][rank]:.0%}"
                name = f"{share} of the variance" if label is None else f"Group {label}: {share}"
                panel.plot(axis.grid, _like(values, first, axis), color=colour(index), label=name)
        draw_zero(panel)
        title = _title(model, level, rank)
        panel.set(xlabel=axis_label(axis), ylabel="Eigenfunction (unit norm)", title=title)
        low, high = panel.get_ylim()
        panel.set_ylim(low, high + 0.15 * -(-len(levels) // 2) * (high - low))  # for the legend
        draw_legend(panel, fontsize="small", loc="upper center", ncols=2, frameon=False)
    return figure


@names_as_typed
def plot_hybrid_eigenvectors(
    model: Any, n_components: int = 3, level: str = "between", *, ax: Any = None
) -> "Figure":
    """Draw the leading eigenvectors over channels: on the scalp, or else as bars.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        Fitted, or one of its ``groups_``.
    n_components : int, default=3
        The most to show.
    level : {"between", "within"}, default="between"
    ax : sequence of Axes, optional
        One for each component shown.

    Returns
    -------
    Figure
    """
    model = find_step(model, *HYBRID).model
    check_count("n_components", n_components)
    found = _level(model, level, "channel")
    vectors, shares = (
        found.marginals["channel"].components,
        found.marginal_variance_ratio["channel"],
    )
    figure, axes = panels(ax, min(n_components, len(vectors)))
    for rank, panel in enumerate(axes):
        draw_channels(panel, model.axes_["channel"], vectors[rank], "Weight")
        panel.set_title(f"{_title(model, level, rank)} ({shares[rank]:.0%})")
    return figure


@names_as_typed
def plot_hybrid_variance(model: Any, *, ax: Any = None) -> "Figure":
    """Show the variance explained along each axis, and by the products cumulatively.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        Fitted, or one of its ``groups_``.
    ax : sequence of Axes, optional
        One for each of the data's channel, trial and curve axes, and one more.

    Returns
    -------
    Figure
    """
    model = find_step(model, *HYBRID).model
    roles = list(model.levels_["between"].marginals)
    figure, axes = panels(ax, len(roles) + 1, size=(3.0, 2.9))
    width = 0.8 / len(model.levels_)
    for index, (name, level) in enumerate(model.levels_.items()):
        for role, panel in zip(roles, axes, strict=False):
            shares = 100 * level.marginal_variance_ratio[role][:_MOST_BARS]
            left = np.arange(len(shares)) - 0.4 + index * width
            panel.bar(left, shares, width, align="edge", color=colour(index))
            panel.set(
                xlabel=f"Component along {model.axes_[role].dim}", ylabel="Marginal variance (%)"
            )
        total = 100 * np.cumsum(level.variance_ratio)
        label = f"{name.capitalize()} subjects"
        axes[-1].plot(np.arange(len(total)) + 1, total, ".-", color=colour(index), label=label)
    axes[-1].set(xlabel="Products kept", ylabel="Noise-free variance (%)", ylim=(0, 102))
    for panel in axes:
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
    if len(model.levels_) > 1:
        draw_legend(axes[-1], fontsize="small")
    return figure


@names_as_typed
def plot_hybrid_separability(
    model: Any,
    X: Any,
    along: str = "curve",
    component: int = 0,
    slices: Sequence[Mapping[str, Any]] | None = None,
    level: str = "between",
    *,
    ax: Any = None,
) -> "Figure":
    """Set a marginal component beside the same component of single slices of the data.

    Under weak separability the slices have the model's components, though perhaps in another
    order, and with the error of much less data.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        Fitted, or one of its ``groups_``.
    X : array-like or DataArray of shape (subject, ...)
        The subjects that it was fitted to.
    along : {"curve", "trial", "channel"}, default="curve"
    component : int, default=0
    slices : sequence of dict, optional
        Each fixes one or both of the other axes, as ``{"channel": "Cz", "trial": 40}`` does, with
        the nearest point of a grid. An axis left out is pooled. By default four slices are spread
        along one axis.
    level : {"between", "within"}, default="between"
    ax : Axes, optional

    Returns
    -------
    Figure
    """
    step = find_step(model, *HYBRID)
    model = step.model
    found = model.slice_components(step.receives(X), along, slices, level)
    components, axis = model.levels_[level].marginals[along].components, model.axes_[along]
    check_count("component", component, 0, len(components) - 1)

    figure, (panel,) = panels(ax, size=(6.5, 3.5))
    style = "o-" if along == "channel" else "-"
    marginal = components[component]
    panel.plot(axis.grid, marginal, style, color="black", linewidth=2.5, label="Marginal")
    curves = found["components"].reindex(component=[component]).values[1:, 0]
    for index, (name, values) in enumerate(zip(found["slice"].values[1:], curves, strict=True)):
        label = name + " (no such component)" * bool(np.isnan(values).all())
        values = _like(values, marginal, axis)
        panel.plot(axis.grid, values, style, color=colour(index), linewidth=1, label=label)
    if along == "channel":
        _name_channels(panel.xaxis, axis, rotation=90)
    draw_zero(panel)
    title = _title(model, level, component)
    panel.set(xlabel=axis_label(axis), ylabel="Component (unit norm)", title=title)
    draw_legend(panel, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


@names_as_typed
def plot_hybrid_covariances(
    model: Any,
    X: Any,
    along: str = "curve",
    slices: Sequence[Mapping[str, Any]] | None = None,
    level: str = "between",
    *,
    ax: Any = None,
) -> "Figure":
    """Check strong separability: show the covariance along one axis in slices of the others.

    Each covariance is divided by its mean variance. Under strong separability, which the models
    do not assume, all panels are then alike up to sampling error. Titles give each slice's
    similarity to the marginal covariance, from ``slice_components``.

    Parameters
    ----------
    model, X, along, slices, level
        As in :func:`plot_hybrid_separability`.
    ax : sequence of Axes, optional
        One for the marginal covariance, and one for each slice.

    Returns
    -------
    Figure
    """
    step = find_step(model, *HYBRID)
    found = step.model.slice_components(step.receives(X), along, slices, level)
    axis = step.model.axes_[along]
    shown = slice(None, None, -(-axis.size // _MOST_PIXELS))
    vectors = found["components"].fillna(0).values[..., shown]
    shares = found["variance_ratio"].values * axis.weights.sum()
    covariances = (vectors.swapaxes(1, 2) * shares[:, None]) @ vectors
    limit, grid = np.abs(covariances).max() or 1.0, axis.grid[shown]

    figure, axes = panels(ax, len(covariances), min(len(covariances), 3), size=(3.0, 2.9))
    for at, panel in enumerate(axes):
        scale = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
        mesh = panel.pcolormesh(grid, grid, covariances[at], rasterized=True, **scale)
        title = f"{found['slice'].values[at]}: {found['similarity'].values[at]:.2f}"
        panel.set_title(title if at else "Marginal", fontsize="medium")
        panel.set(xlabel=axis_label(axis), ylabel=axis_label(axis))
        if along == "channel":
            _name_channels(panel.xaxis, axis, rotation=90, fontsize="x-small")
            _name_channels(panel.yaxis, axis, fontsize="x-small")
    axes[0].figure.colorbar(mesh, ax=axes, label="Covariance over mean variance")
    return figure


def _name_channels(side: Any, axis: Axis, **style: Any) -> None:
    every = -(-axis.size // _MOST_NAMES)
    side.set_ticks(axis.grid[::every], axis.ticks[::every], **style)


def _level(model: Any, level: str, role: str) -> Any:
    check_choice("level", level, list(model.levels_))
    if role not in model.levels_[level].marginals:
        raise ValueError(f"The model was fitted to data without a {role} axis.")
    return model.levels_[level]


def _like(values: np.ndarray, reference: np.ndarray, axis: Axis) -> np.ndarray:
    return values if (values * reference) @ axis.weights >= 0 else -values


def _title(model: Any, level: str, rank: int) -> str:
    if len(model.levels_) == 1:
        return f"Component {rank}"
    return f"{level.capitalize()} subjects, {rank}"
