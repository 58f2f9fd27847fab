"""Nested central envelopes, and traces of chains."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_choice
from .._data import Axis
from .._extras import import_extra
from .._steps import BAYESIAN, find_step
from ..inference import posterior_envelope
from ._common import axis_label, colour, draw_band, panels
from ._names import draw_legend, names_as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_depth_envelope", "plot_posterior_envelope", "plot_trace"]

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_SLICES = 3
_MOST_TRACES = 12


@names_as_typed
def plot_posterior_envelope(
    model: Any,
    of: str = "mean",
    component: int = 0,
    order: Any = "own",
    *,
    levels: Sequence[float] = _LEVELS,
    at: Sequence[Any] | None = None,
    ax: Any = None,
) -> "Figure":
    """Draw nested central posterior envelopes of a function, with its depth median.

    Parameters
    ----------
    model : fitted Bayesian estimator
    of, component, order
        As in :func:`~skfda_eeg.inference.posterior_envelope`.
    levels : sequence of float
        The shares of the draws that the envelopes hold. The range of all draws lies behind them.
    at : sequence, optional
        For a surface, the trials or channels to show, a panel each; a number picks the nearest
        trial. By default the first, the middle and the last.
    ax : Axes or sequence of Axes, optional
        One for each panel.

    Returns
    -------
    Figure
    """
    model = find_step(model, *BAYESIAN).model
    levels = sorted({1.0, *levels}, reverse=True)
    result = posterior_envelope(model, of, component, order, level=levels)
    by_dim = {axis.dim: axis for axis in model.axes_.present}
    dims = result["estimate"].dims
    if not set(dims) <= set(by_dim):
        raise ValueError(f"{of!r} runs over {dims}; only curves and surfaces can be drawn.")
    name = of.replace("_", " ").capitalize()
    if of.endswith("components"):
        name = f"{of.removesuffix('components').replace('_', ' ')}eigenfunction {component}"
    edges = list(zip(result["lower"].values, result["upper"].values, strict=True))
    axes = [by_dim[dim] for dim in dims]
    return _draw(ax, axes, at, levels, edges, result["estimate"].values, name.capitalize())


@names_as_typed
def plot_depth_envelope(
    model: Any,
    *,
    levels: Sequence[float] = _LEVELS[1:],
    at: Sequence[Any] | None = None,
    ax: Any = None,
) -> "Figure":
    """Draw nested central envelopes of a sample, its median, and the curves left outside.

    Parameters
    ----------
    model : fitted DepthEnvelope
    levels : sequence of float
        The shares of the curves that the envelopes hold.
    at : sequence, optional
        For surfaces, the trials or channels to show, a panel each; a number picks the nearest
        trial. By default the first, the middle and the last.
    ax : Axes or sequence of Axes, optional
        One for each panel.

    Returns
    -------
    Figure
    """
    model = find_step(model, "DepthEnvelope").model
    if not len(levels) or not all(0 < level <= 1 for level in levels):
        raise ValueError(f"levels must be shares in (0, 1], such as [0.5, 0.9]; got {levels!r}.")
    if model.median_.shape != model.axes_.shape:
        raise ValueError("Images over frequency and time cannot be drawn. Fit on a slice of them.")
    levels = sorted(set(levels), reverse=True)
    edges = [model.envelope(1 - level) for level in levels]
    outliers = model.curves_[~model.central_]
    return _draw(ax, list(model.axes_.present), at, levels, edges, model.median_, "Value", outliers)


@names_as_typed
def plot_trace(model: Any, names: Sequence[str] | None = None, *, ax: Any = None) -> "Figure":
    """Draw each chain's path. Chains that have mixed overlap, and show no drift.

    Parameters
    ----------
    model : fitted Bayesian estimator
    names : sequence of str, optional
        Variables of ``model.draws_``; by default the first twelve traces of all. A variable gets
        a panel for each of its first two components, and a function is traced at the point
        where the chains' means differ most.
    ax : sequence of Axes, optional
        One for each panel.

    Returns
    -------
    Figure
    """
    model = find_step(model, *BAYESIAN).model
    known = list(model.draws_.data_vars)
    traces = []
    for name in known if names is None else [names] if isinstance(names, str) else names:
        check_choice("Each name", name, known)
        draws = model.draws_[name].transpose("chain", "draw", ...)
        numbered = [dim for dim in draws.dims if dim.endswith("component")]
        for k in range(min(draws.sizes[numbered[0]], 2) if numbered else 1):
            part = draws.isel(dict.fromkeys(numbered, k), drop=True)
            traces.append(_least_mixed(part, f"{name}[{k}]" if numbered else name))
    traces = traces[:_MOST_TRACES] if names is None else traces
    figure, axes = panels(ax, len(traces), min(len(traces), 3), size=(4.0, 2.2))
    for panel, (name, place, values) in zip(axes, traces, strict=True):
        for chain, path in enumerate(values):
            panel.plot(path, color=colour(chain), lw=0.5, alpha=0.7, label=f"Chain {chain}")
        panel.set(xlabel="Draw", ylabel="Value")
        panel.set_title(f"{name}{place}", fontsize="medium")
    axes[0].margins(y=0.25)
    legend = draw_legend(
        axes[0], fontsize="x-small", ncols=4, loc="upper center", columnspacing=0.8
    )
    for line in legend.get_lines():
        line.set_linewidth(2)
    return figure


def _least_mixed(draws: Any, name: str) -> tuple[str, str, np.ndarray]:
    """The entry whose chain means spread most, against the spread of all its draws."""
    flat = draws.values.reshape(*draws.shape[:2], -1)
    spread = flat.std(axis=(0, 1))
    worst = np.argmax(flat.mean(axis=1).std(axis=0) / np.where(spread > 0, spread, 1))
    places = []
    for dim, index in zip(draws.dims[2:], np.unravel_index(worst, draws.shape[2:]), strict=True):
        label = draws[dim].values[index]
        places.append(f"{dim} {label:.3g}" if isinstance(label, float) else f"{dim} {label}")
    return name, f" at {', '.join(places)}" if places else "", flat[..., worst]


def _slices(axes: list[Axis], at: Sequence[Any] | None) -> list[tuple[Any, str]]:
    """The index and title of each panel."""
    if len(axes) == 1 and at is None:
        return [((), "")]
    if len(axes) != 2:
        dims = [axis.dim for axis in axes]
        raise ValueError(f"Curves can be drawn, and surfaces in slices by at=; this has {dims}.")
    first = axes[0]
    if at is None:
        rows = list(np.unique(np.linspace(0, first.size - 1, _SLICES).astype(int)))
    elif first.role == "trial" and first.ticks.dtype.kind in "iuf":
        rows = [np.abs(first.grid - place).argmin() for place in np.atleast_1d(at)]
    else:
        labels = first.ticks.tolist()
        for label in np.atleast_1d(at).tolist():
            check_choice("Each of at", label, labels)
        rows = [labels.index(label) for label in np.atleast_1d(at).tolist()]
    names = [f"{t:.3g}" if isinstance(t, float) else t for t in first.ticks[rows]]
    return [(row, f"{first.dim.capitalize()} {n}") for row, n in zip(rows, names, strict=True)]


def _draw(
    ax: Any,
    axes: list[Axis],
    at: Sequence[Any] | None,
    levels: Sequence[float],
    edges: Sequence[tuple[np.ndarray, np.ndarray]],
    median: np.ndarray,
    name: str,
    outliers: Sequence[np.ndarray] | np.ndarray = (),
) -> "Figure":
    """Shade the envelopes from the widest to the narrowest, in deepening blue."""
    slices, grid = _slices(axes, at), axes[-1].grid
    figure, all_panels = panels(ax, len(slices), size=(4.0, 3.2), sharey=True)
    shades = import_extra("matplotlib", "plot").colormaps["Blues"]
    for panel, (row, title) in zip(all_panels, slices, strict=True):
        for level, (lower, upper) in zip(levels, edges, strict=True):
            shade = "0.9" if level == 1 else shades(0.2 + 0.7 * (1 - level))
            draw_band(
                panel, grid, lower[row], upper[row], shade, alpha=1, label=f"{100 * level:g}%"
            )
        for count, curve in enumerate(outliers):
            label = "_" if count else "Outlying"
            panel.plot(grid, curve[row], color=colour(1), lw=0.9, ls="--", label=label)
        panel.plot(grid, median[row], color="black", lw=1.4, label="Median")
        panel.set(xlabel=axis_label(axes[-1]), ylabel=name, title=title)
        panel.margins(x=0, y=0.2)
    draw_legend(all_panels[0], fontsize="x-small", ncols=4, columnspacing=0.8, handlelength=1.2)
    return figure
