"""What a functional linear model reads beside its curves: covariate, weights and neighbours."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import check_count
from .._data import Axis, Data, Layout, Rows, read_input, resolve_regions
from .._messages import list_some

LAYOUT = Layout(("channel", "curve"), (("curve",), ("channel", "curve")))


def read_curves(model: Any, X: Any, *, reset: bool) -> tuple[Data, np.ndarray]:
    """The curves and each subject's covariate, which is zero for a model without one."""
    name = model.covariate
    if (name is not None or model.n_channels is not None) and _is_table(X):
        data, values = _read_table(model, X, reset)
    else:
        data = _read(model, X, reset)
        if model.n_channels not in (None, data.axes["channel"].size):
            raise ValueError(
                f"n_channels={model.n_channels}, but X has {data.axes['channel'].size}. "
                "Leave it out: it is only for folding the columns of a table."
            )
        values = None if name is None else data.covariate(name)
    return data, np.zeros(data.n_subjects) if values is None else _checked(name, values, data)


def read_adjacency(neighbours: Any, axis: Axis) -> np.ndarray | None:
    """The symmetric matrix of links between channels, from a mapping or a matrix."""
    if neighbours is None:
        return None
    if isinstance(neighbours, Mapping):
        links = np.zeros((axis.size, axis.size))
        for name, others in neighbours.items():
            # A channel and its neighbours are a region, which starts with that channel.
            members = [name, *([others] if isinstance(others, str | Integral) else others)]
            first, *rest = resolve_regions({name: list(dict.fromkeys(members))}, axis)[name]
            links[first, rest] = links[rest, first] = 1.0
        return links
    links = np.array(neighbours.toarray() if sparse.issparse(neighbours) else neighbours, float)
    square = links.shape == (axis.size, axis.size)
    if not (square and np.isfinite(links).all() and links.min() >= 0 and (links == links.T).all()):
        raise ValueError(
            "neighbours must map each channel to its neighbours, or be a symmetric, non-negative "
            f"matrix over the {axis.size} channels in their order; got shape {links.shape}."
        )
    np.fill_diagonal(links, 0.0)
    return links


def _read(model: Any, X: Any, reset: bool) -> Data:
    if reset:
        return model._read_training(X, LAYOUT, min_subjects=2)
    return read_input(model, X, LAYOUT, training=False)


def _is_table(X: Any) -> bool:
    return (
        not isinstance(X, xr.DataArray) and (X if hasattr(X, "ndim") else np.asarray(X)).ndim == 2
    )


def _read_table(model: Any, X: Any, reset: bool) -> tuple[Data, np.ndarray | None]:
    if not reset:
        check_is_fitted(model, "axes_")
    table = validate_data(model, X, reset=reset, ensure_all_finite=False, dtype=float)
    record = {key: vars(model).get(key) for key in ("n_features_in_", "feature_names_in_")}
    values = None
    if model.covariate is not None:
        names = X.columns if hasattr(X, "columns") else getattr(model, "feature_names_in_", [])
        column = _column(model.covariate, list(names), table.shape[1])
        values, table = table[:, column], np.delete(table, column, axis=1)
    n_channels = 1 if model.n_channels is None else model.n_channels
    check_count("n_channels", n_channels)
    if table.shape[1] % n_channels or not table.shape[1]:
        raise ValueError(
            f"X has {table.shape[1]} feature(s) besides any covariate, which do not fold into "
            f"n_channels={n_channels} curves of one length."
        )
    curves = table.reshape(len(table), n_channels, -1)
    data = replace(_read(model, curves, reset), rows=Rows.of(X))
    vars(model).update({key: value for key, value in record.items() if value is not None})
    return data, values


def _column(name: Any, names: list[Any], width: int) -> int:
    if name in names:
        return names.index(name)
    if isinstance(name, Integral) and -width <= int(name) < width:
        return int(name)
    known = f"columns {list_some(list(map(repr, names)))}" if names else f"{width} unnamed columns"
    raise ValueError(
        f"The covariate {name!r} is not in X, which has {known}. Give a column's name or position, "
        "or pass a DataArray that has it as a coordinate."
    )


def _checked(name: Any, values: np.ndarray, data: Data) -> np.ndarray:
    absent = pd.isna(values)
    try:
        numbers = np.where(absent, np.nan, values).astype(float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or values.dtype.kind in "mM":
        raise ValueError(
            f"The covariate {name!r} must hold numbers; it has values such as {values[0]!s}. "
            "Code two categories as 0 and 1, and dates as ages."
        )
    bad = [data.subjects.describe(row) for row in np.flatnonzero(~np.isfinite(numbers))]
    if bad:
        raise ValueError(
            f"The covariate {name!r} is NaN or infinite for {list_some(bad)}. Fill it in, or "
            "leave those subjects out."
        )
    return numbers
