"""What comes beside ``X``, a value for each row: labels, groups, weights and scores."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils import check_array, column_or_1d

from .._messages import SmallSampleWarning, warn
from .alignment import align
from .rows import Rows
from .tables import categories_of, column_of

# Weights that add up to less count as about one subject, from whom nothing can be learnt.
_LEAST_TOTAL_WEIGHT = 2.0


def read_column(values: Any, rows: Rows, name: str = "y") -> np.ndarray | pd.Categorical:
    """A value for each row, in the order of ``rows``, with none missing and categories kept.

    ``values`` may be the name of a coordinate.
    """
    if values is None:
        raise ValueError(f"This requires {name} to be passed, but the target {name} is None.")
    values = align(values, rows, name)
    if isinstance(values, xr.DataArray) and values.ndim == 1 and categories_of(values):
        values = column_of(values)
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        values = np.ma.filled(values.astype(object), np.nan)
    # Among text, NumPy would turn NaN into the label "nan".
    missing = pd.isna(np.asarray(values, dtype=object))
    if missing.shape not in [(rows.size,), (rows.size, 1)]:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: {name} should be a 1d array with "
            f"a value for each of {rows.size} subjects; got shape {missing.shape}."
        )
    if missing.any():
        raise ValueError(
            f"{name} is missing in {rows.describe(missing.argmax())}, where it is NaN or None. "
            "Fill it in, or leave that subject out."
        )
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(values).remove_unused_categories()
    array = column_or_1d(np.array(values), warn=True)
    if array.dtype == object and pd.api.types.infer_dtype(array) == "boolean":
        return array.astype(bool)  # a table's column that had gaps before rows were left out
    return array


def read_labels(y: Any, rows: Rows, name: str = "y") -> np.ndarray:
    """``read_column`` as a plain array, for classes and outcomes."""
    return np.asarray(read_column(y, rows, name))


def encode_groups(y: Any, rows: Rows, min_size: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The group labels, sorted or in their categories' order, and each row's index into them.

    Each group needs ``min_size`` people.
    """
    codes, found = pd.factorize(read_column(y, rows), sort=True)
    labels = np.asarray(found)
    sizes = np.array([len(set(rows.people.codes[codes == code])) for code in range(len(labels))])
    if sizes.min() < min_size:
        raise ValueError(
            f"Group {labels.tolist()[sizes.argmin()]!r} has only {sizes.min()} subject, and each "
            f"group needs at least {min_size}. Merge it with another group or leave it out."
        )
    return labels, codes


def read_weights(sample_weight: Any, rows: Rows) -> np.ndarray:
    """How many times each row counts in a fit."""
    if sample_weight is None:
        return np.ones(rows.size)
    weights = check_array(
        align(sample_weight, rows, "sample_weight"),
        ensure_2d=False,
        dtype=float,
        input_name="sample_weight",
    )
    if weights.shape != (rows.size,) or (weights < 0).any() or not weights.any():
        raise ValueError(
            f"sample_weight needs a weight for each of {rows.size} subjects, none negative and "
            f"not all zero; got shape {weights.shape} with the least at {weights.min():g}."
        )
    if weights.sum() < _LEAST_TOTAL_WEIGHT <= np.count_nonzero(weights):
        warn(
            f"sample_weight adds up to {weights.sum():.3g}. A weight says how many times a subject "
            "counts, so this is a study of about one subject, from whom little can be learnt. "
            "Pass sample_weight / sample_weight.mean().",
            SmallSampleWarning,
        )
    return weights


def read_scores(scores: Any, n_components: int) -> np.ndarray:
    """A decomposition's scores, a row per subject."""
    scores = check_array(scores, dtype=float, input_name="scores")
    if scores.shape[1] != n_components:
        raise ValueError(f"scores has {scores.shape[1]} columns, but the model has {n_components}.")
    return scores
