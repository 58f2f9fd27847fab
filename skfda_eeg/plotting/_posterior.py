"""Nested central envelopes, and traces of chains."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_choice
from .._steps import BAYESIAN, find_step
from ..inference import posterior_envelope
from ._common import colour, panels
from ._names import draw_legend, names_as_typed
from ._nested import draw_envelopes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_posterior_envelope", "plot_trace"]

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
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
    return draw_envelopes(ax, axes, at, levels, edges, result["estimate"].values, name.capitalize())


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
