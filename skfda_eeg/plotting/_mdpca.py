"""Figures of MarginalMDPCA: its components, their shares of variance and their stability."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._data.axes import ROLE_OF
from .._steps import find_step
from ..decomposition import MarginalMDPCA
from ..signal import MorletTFT
from ._common import DIVERGING, axis_label, colour, draw_zero, panels
from ._names import draw_legend, names_as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_mdpca_components", "plot_mdpca_stability", "plot_mdpca_variance"]


@names_as_typed
def plot_mdpca_components(
    model: MarginalMDPCA | Pipeline, components: Sequence[int] | None = None, *, ax: Any = None
) -> "Figure":
    """Show eigenvectors as images over frequency and time, or as curves if they are no images.

    Parameters
    ----------
    model : MarginalMDPCA, or a Pipeline that holds one
        Fitted. After a plain array, only a Pipeline knows the frequencies and times.
    components : sequence of int, optional
        By default the first six.
    ax : sequence of Axes, optional
        One for each component.

    Returns
    -------
    figure : Figure
    """
    step = find_step(model, "MarginalMDPCA")
    before, mdpca = step.before, step.model
    chosen = np.arange(mdpca.n_components_)[:6] if components is None else np.ravel(components)
    for at in chosen:
        _check_component(at, mdpca)
    titles = [f"Component {at} ({mdpca.explained_variance_ratio_[at]:.1%})" for at in chosen]
    return _draw(mdpca.components_[chosen], titles, before, mdpca, ax)


@names_as_typed
def plot_mdpca_variance(model: MarginalMDPCA | Pipeline, *, ax: Any = None) -> "Figure":
    """Show each component's share of variance and their running sum, to find the elbow.

    Parameters
    ----------
    model : MarginalMDPCA, or a Pipeline that holds one
        Fitted.
    ax : Axes, optional

    Returns
    -------
    figure : Figure
    """
    shares = 100 * find_step(model, "MarginalMDPCA").model.explained_variance_ratio_
    figure, (ax,) = panels(ax)
    ax.bar(range(len(shares)), shares, color=colour(0), label="Each")
    ax.plot(np.cumsum(shares), "o-", color=colour(1), label="Together")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="Component", ylabel="Variance explained (%)", ylim=(0, 104))
    draw_legend(
        ax,
    )
    return figure


@names_as_typed
def plot_mdpca_stability(
    model: MarginalMDPCA | Pipeline,
    X: Any,
    component: int = 0,
    *,
    by: str | Sequence[str] | None = None,
    trials: Sequence[Any] | None = None,
    ax: Any = None,
) -> "Figure":
    """Estimate one eigenvector again in subgroups or in windows of trials, and show them all.

    Pooling assumes that they are alike. Each panel has the eigenvector of the same rank, its sign
    aligned, and gives its cosine with the pooled one; two close components may change places.

    Parameters
    ----------
    model : MarginalMDPCA, or a Pipeline that holds one
        Fitted.
    X : DataArray or array-like
        What ``model`` was fitted on.
    component : int, default=0
    by : str or sequence of str, optional
        Coordinates of ``X``, such as ``["group", "condition"]``. Each combination gets a panel.
    trials : sequence, optional
        The trials whose windows get a panel, as in ``window_centres``. With neither this nor
        ``by``, those at a quarter, a half and three quarters of the experiment.
    ax : sequence of Axes, optional
        One for each panel.

    Returns
    -------
    figure : Figure
    """
    step = find_step(model, "MarginalMDPCA")
    before, mdpca = step.before, step.model
    _check_component(component, mdpca)
    X = step.receives(X)
    trial = mdpca.axes_["trial"]
    if by is None and trials is None:
        known = np.arange(trial.size) if trial.labels is None else trial.labels
        trials = pd.unique(known[trial.size * np.arange(1, 4) // 4]).tolist()

    vectors, titles = [], []
    for names, subset in _subgroups(X, [by] if isinstance(by, str) else by or []):
        for centre in [None] if trials is None else trials:
            refit = clone(mdpca).set_params(n_components=component + 1)
            if centre is not None:
                refit.set_params(window_centres=[centre])
            vector = refit.fit(subset).components_[component]
            cosine = vector @ mdpca.components_[component]
            label = names if centre is None else [*names, f"around {trial.dim} {centre}"]
            vectors.append(np.copysign(1, cosine) * vector)
            titles.append(f"{', '.join(label)}\ncomponent {component}, cosine {abs(cosine):.3f}")
    return _draw(np.array(vectors), titles, before, mdpca, ax)


def _check_component(component: int, mdpca: MarginalMDPCA) -> None:
    if component not in range(mdpca.n_components_):
        raise ValueError(
            f"The components run from 0 to {mdpca.n_components_ - 1}; got {component}."
        )


def _subgroups(X: Any, names: Sequence[str]) -> Iterator[tuple[list[str], Any]]:
    """Each occupied combination of the coordinates' values, with its part of ``X``."""
    if not names:
        yield [], X
        return
    known = {
        name: coordinate
        for name, coordinate in (X.coords.items() if isinstance(X, xr.DataArray) else ())
        if coordinate.ndim == 1 and ROLE_OF.get(str(coordinate.dims[0])) not in ("trial", "curve")
    }
    if not set(names) <= set(known):
        raise ValueError(f"by must name coordinates of X, among {list(known)}; got {list(names)}.")
    for levels in product(*(known[name].to_series().dropna().unique() for name in names)):
        masks: dict[Any, np.ndarray] = {}
        for name, level in zip(names, levels, strict=True):
            (dim,) = known[name].dims
            masks[dim] = masks.get(dim, True) & (known[name].values == level)
        if all(mask.any() for mask in masks.values()):
            subset = X.isel(masks)
            present = subset.notnull().any(subset.dims[1:]).values
            yield [str(level) for level in levels], subset if present.all() else subset[present]


def _draw(
    vectors: np.ndarray, titles: list[str], before: list[Any], mdpca: MarginalMDPCA, ax: Any
) -> "Figure":
    curve = mdpca.axes_["curve"]
    grids = [(step.freqs_, step.times_) for step in before if isinstance(step, MorletTFT)]
    freqs, times = curve.image or (grids[-1] if grids else (None, None))
    figure, axes = panels(ax, len(vectors), 3 if len(vectors) % 3 == 0 else None)
    limit = np.abs(vectors).max()
    for panel, vector, title in zip(axes, vectors, titles, strict=True):
        panel.set_title(title, fontsize="medium")
        if freqs is None or times is None or min(len(freqs), len(times)) < 2:
            panel.plot(curve.grid, vector, color=colour(0))
            panel.set(xlabel=axis_label(curve), ylabel="Loading")
            draw_zero(panel)
            continue
        _draw_image(panel, freqs, times, vector.reshape(len(freqs), -1), limit)
    if axes[0].collections:
        figure.colorbar(axes[0].collections[-1], ax=axes, label="Loading")
    return figure


def _draw_image(
    ax: Any, freqs: np.ndarray, times: np.ndarray, image: np.ndarray, limit: float
) -> None:
    """The frequency axis is logarithmic where that spaces the rows more evenly."""
    steps = np.diff(freqs)
    logarithmic = freqs[0] > 0 and steps[-1] / steps[0] > np.sqrt(freqs[-1] / freqs[1])
    edges = np.exp(_edges(np.log(freqs))) if logarithmic else _edges(freqs)
    scale = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
    ax.pcolormesh(_edges(times), edges, image, rasterized=True, **scale)
    if logarithmic:
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
