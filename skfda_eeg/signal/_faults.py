"""Warnings that name the signals which a transformer could not treat."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._data import Data
from .._messages import list_some, warn

Faults = Mapping[str, np.ndarray]


def apply_and_warn(
    data: Data, function: Callable[[np.ndarray], tuple[np.ndarray, Faults]], shape: tuple[int, ...]
) -> Any:
    """:func:`fill_and_warn`, for a function that returns its result along with the faults."""

    def fill(block: np.ndarray, out: np.ndarray) -> Faults:
        out[:], faults = function(block)
        return faults

    return fill_and_warn(data, fill, shape)


def fill_and_warn(
    data: Data, function: Callable[[np.ndarray, np.ndarray], Faults], shape: tuple[int, ...]
) -> Any:
    """``data.apply``, for ``function(block, out)`` that fills ``out`` and returns its faults.

    A fault is a message with a ``{where}`` field, and a mask over the block's leading axes. Each
    gives one warning or, on lazy input, one for each block as it is computed.
    """
    lazy = data.is_lazy
    axes = (data.subjects, *data.axes.members)  # not ``data``: workers must not receive it
    found: dict[str, list[np.ndarray]] = defaultdict(list)

    def report(message: str, positions: np.ndarray) -> None:
        names = [
            ", ".join(a.describe(i) for a, i in zip(axes, index, strict=False) if a.present)
            for index in positions[:5]
        ]
        where = list_some(names + [""] * (len(positions) - len(names)))
        warn(message.format(where=where))

    def on_block(block: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        for message, mask in function(block, out).items():
            positions = np.argwhere(mask)
            positions[:, 0] = rows[positions[:, 0]]
            if len(positions) and lazy:
                report(message, positions)
            elif len(positions):
                found[message].append(positions)

    result = data.apply(on_block, shape, np.arange(data.n_subjects), fills=True)
    for message, positions in found.items():
        report(message, np.concatenate(positions))
    return result
