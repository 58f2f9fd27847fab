"""Running one analysis on all subjects, or on each group of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._data import Rows, encode_groups, take_rows
from .._numerics.resampling import RandomState, spawn_seeds


def for_each_group(
    analyse: Callable[[Any, RandomState], Any], X: Any, y: Any, random_state: RandomState
) -> Any:
    """Call ``analyse(X, seed)`` once or, given ``y``, make a dict of each group's result."""
    if y is None:
        return analyse(X, random_state)
    return by_group(lambda at, seed: analyse(take_rows(X, at), seed), Rows.of(X), y, random_state)


def by_group(
    analyse: Callable[[np.ndarray, RandomState], Any], rows: Rows, y: Any, random_state: RandomState
) -> dict[Any, Any]:
    """Call ``analyse(positions, seed)`` with the rows of each group in ``y``."""
    labels, codes = encode_groups(y, rows, min_size=2)
    results = {}
    seeds = spawn_seeds(random_state, len(labels))
    for code, (label, seed) in enumerate(zip(labels.tolist(), seeds, strict=True)):
        try:
            results[label] = analyse(np.flatnonzero(codes == code), seed)
        except ValueError as error:
            error.add_note(f"This concerns group {label!r}.")
            raise
    return results
