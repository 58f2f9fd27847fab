"""Turn the columns of a long table into numbers, and into axes with their labels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.axes import ORDERED, ROLE_OF
from .._data.channels import channel_key
from .._messages import listing
from ._labels import as_array, name_key, natural_key, tidy_text
from ._marks import MIN_FLAT_SAMPLES
from ._messages import warn
from ._names import references_in, tidy_name, warn_of_references, warn_of_strange_sites

_CHANNEL_NAMES = ("channel", "electrode")
_SLOWEST_STEP = 0.19  # seconds; what samples at 5 kHz look like in milliseconds


@dataclass(frozen=True)
class TableAxis:
    """An axis of the result, and each row's position on it."""

    name: str
    labels: np.ndarray
    codes: np.ndarray


def _rows(column: pd.Series, where: Any) -> str:
    return f"{'line' if column.index.name == 'line' else 'row'} {listing(column.index[where])}"


def read_values(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce")
    wrong = (numbers.isna() & column.notna()).to_numpy()
    if wrong.any() or numbers.dtype.kind == "c" or column.dtype.kind in "mM":
        row = wrong.argmax()
        raise ValueError(
            f"Column {column.name!r} must hold real numbers, but {_rows(column, [row])} has "
            f"{column.iloc[row]!r}. Correct or empty the cell; read_table reads decimal commas."
        )
    return numbers.to_numpy(dtype=np.float64, na_value=np.nan)


def read_axis(name: str, column: pd.Series, first: bool) -> TableAxis:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, labels = pd.factorize(column, sort=categorical)
    if (codes < 0).any():
        raise ValueError(
            f"Column {column.name!r} is empty in {_rows(column, codes < 0)}. Every "
            "row needs a value in each of dims: fill these in, or remove the rows."
        )
    labels = as_array(labels)
    is_text = labels.dtype.kind in "OU"
    if is_text and name in ("time", "freq"):
        labels, is_text = read_values(column)[np.unique(codes, return_index=True)[1]], False
    # Numbers along a curve or the trials must rise, whatever the order of their categories.
    keeps_order = categorical and (is_text or ROLE_OF.get(name) not in ORDERED)
    if labels.dtype.kind == "f" and not keeps_order:
        if np.isinf(labels).any():
            where = _rows(column, np.isinf(labels)[codes])
            raise ValueError(f"Column {column.name!r} is infinite in {where}. Correct the cell.")
        return _merge_roundings(name, labels, codes)
    if is_text:
        merged, labels = _merge_spellings(name, [tidy_text(str(label)) for label in labels])
        codes = merged[codes]
    if (is_text and name in _CHANNEL_NAMES) or keeps_order:
        return TableAxis(name, labels, codes)
    # Subjects are sorted as pandas sorts them, so that labels taken from a groupby line up.
    keys = [natural_key(label) for label in labels] if is_text and not first else labels
    order = np.array(sorted(range(len(labels)), key=keys.__getitem__))
    return TableAxis(name, labels[order], np.argsort(order)[codes])


def _merge_roundings(name: str, labels: np.ndarray, codes: np.ndarray) -> TableAxis:
    """Sort numbers, and take those that differ by rounding alone (0.1 + 0.2 and 0.3) as one."""
    order = np.argsort(labels)
    labels = labels[order]
    is_new = np.r_[True, np.diff(labels) > 4 * np.spacing(np.abs(labels).max())]
    is_new[1:] |= np.diff(labels) >= 1  # long identifiers that were stored as floats
    return TableAxis(name, labels[is_new], (np.cumsum(is_new) - 1)[np.argsort(order)][codes])


def _merge_spellings(name: str, texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each text's position among the distinct labels, and those labels."""
    keys = texts
    if name in _CHANNEL_NAMES:
        warn_of_references({own: text for text in texts for own in references_in([text])})
        texts = [tidy_name(text) for text in texts]
        keys = [channel_key(text) for text in texts]
    codes = pd.factorize(np.array(keys, dtype=object))[0]
    labels = np.array(texts)[np.unique(codes, return_index=True)[1]]
    if name in _CHANNEL_NAMES:
        warn_of_strange_sites(labels.tolist(), name)
    alike = pd.Index(map(name_key, labels)).duplicated(keep=False)
    if alike.any():
        warn(f"The {name} labels {listing(labels[alike])} look alike, but were kept apart.")
    return codes, labels


def count_within(axis: TableAxis, subjects: TableAxis) -> TableAxis:
    ranks = pd.Series(axis.codes).groupby(subjects.codes).rank(method="dense")
    codes = ranks.to_numpy(dtype=np.intp) - 1
    return replace(axis, labels=np.arange(codes.max() + 1), codes=codes)


def in_seconds(times: np.ndarray, sfreq: float | None) -> np.ndarray:
    if times.dtype.kind not in "iuf":
        if times.dtype.kind == "m" and sfreq is None:
            return times / np.timedelta64(1, "s")
        raise ValueError(f"Column 'time' must hold seconds or sample indices; got {times.dtype}.")
    whole = times % 1 == 0
    if sfreq is None:
        if whole.all() and len(times) >= MIN_FLAT_SAMPLES:
            warn(
                f"Column 'time' holds whole numbers, {times[0]:g} to {times[-1]:g}, which will be "
                "taken as seconds. Pass sfreq= if they count samples; divide milliseconds by 1000."
            )
        elif len(times) >= MIN_FLAT_SAMPLES and (step := np.diff(times).min()) >= _SLOWEST_STEP:
            warn(
                f"Column 'time' rises in steps of {step:g}, which will be taken as seconds. If it "
                "holds milliseconds, divide it by 1000."
            )
        return times
    if not whole.all():
        raise ValueError(
            f"With sfreq, column 'time' must hold sample indices, but it has {times[~whole][0]:g}. "
            "Leave sfreq out if the times are in seconds."
        )
    if len(times) > 1 and (step := np.diff(times).min()) > 1 and sfreq != 1000:
        warn(
            f"Column 'time' rises in steps of {step:g}, which gives {sfreq / step:g} Hz. If it "
            "holds milliseconds and not sample indices, pass sfreq=1000."
        )
    return times / sfreq
