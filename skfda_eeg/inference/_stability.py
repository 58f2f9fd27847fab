"""Whether a component of MarginalMDPCA is the same across trials and subgroups."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone

from .._checks import check_count, require
from .._data.axes import ROLE_OF
from .._data.tables import categories_of
from .._steps import find_step

__all__ = ["mdpca_stability"]


def mdpca_stability(
    model: Any,
    X: Any,
    component: int = 0,
    *,
    by: str | Sequence[str] | None = None,
    trials: Sequence[Any] | None = None,
) -> xr.Dataset:
    """Estimate one eigenvector again in subgroups or in windows of trials.

    Pooling assumes that they are alike. Each is the eigenvector of the same rank, so two close
    components may change places.

    Parameters
    ----------
    model : MarginalMDPCA, or a Pipeline that holds one
        Fitted.
    X : DataArray or array-like
        What ``model`` was fitted on.
    component : int, default=0
    by : str or sequence of str, optional
        Coordinates of ``X``, such as ``["group", "condition"]``. Each combination is a subset.
    trials : sequence, optional
        The trials whose windows are subsets, as in ``window_centres``. With neither this nor
        ``by``, those at a quarter, a half and three quarters of the experiment.

    Returns
    -------
    result : Dataset over (subset, feature)
        Each subset's ``loading``, with the sign of the pooled one, and its ``cosine`` with that.

    Examples
    --------
    >>> from skfda_eeg import MarginalMDPCA
    >>> from skfda_eeg.datasets import make_trend_power
    >>> from skfda_eeg.inference import mdpca_stability
    >>> X, _, _ = make_trend_power(8, channels_per_region=1, random_state=0)
    >>> mdpca_stability(MarginalMDPCA(1).fit(X), X, by="group")["subset"].values.tolist()
    ['ASD', 'TD']
    """
    step = find_step(model, "MarginalMDPCA")
    mdpca, trial = step.model, step.model.axes_["trial"]
    check_count("component", component, 0, mdpca.n_components_ - 1)
    if by is None and trials is None:
        known = np.arange(trial.size) if trial.labels is None else trial.labels
        trials = pd.unique(known[trial.size * np.arange(1, 4) // 4]).tolist()

    vectors, titles = [], []
    for names, subset in _subgroups(step.receives(X), [by] if isinstance(by, str) else by or []):
        for centre in [None] if trials is None else trials:
            refit = clone(mdpca).set_params(n_components=component + 1)
            if centre is not None:
                refit.set_params(window_centres=[centre])
            vectors.append(refit.fit(subset).components_[component])
            window = [] if centre is None else [f"around {trial.dim} {centre}"]
            titles.append(", ".join(names + window))
    cosines = np.array(vectors) @ mdpca.components_[component]
    loadings = np.copysign(1, cosines)[:, None] * vectors
    return xr.Dataset(
        {"loading": (("subset", "feature"), loadings), "cosine": ("subset", np.abs(cosines))},
        {"subset": titles},
        {"component": component},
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
    require(set(names) <= set(known), "by", f"coordinates of X, among {list(known)}", list(names))
    choices = (categories_of(known[n]) or known[n].to_series().dropna().unique() for n in names)
    for levels in product(*choices):
        masks: dict[Any, np.ndarray] = {}
        for name, level in zip(names, levels, strict=True):
            (dim,) = known[name].dims
            masks[dim] = masks.get(dim, True) & (known[name].values == level)
        if all(mask.any() for mask in masks.values()):
            subset = X.isel(masks)
            present = subset.notnull().any(subset.dims[1:]).values
            yield [str(level) for level in levels], subset if present.all() else subset[present]
