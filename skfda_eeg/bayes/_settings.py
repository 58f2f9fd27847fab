"""The units that the priors are stated in, and the reading of the models' settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .._checks import check_positive, is_count, require
from .._data import Census

Prior = TypeVar("Prior")


@dataclass(frozen=True)
class Units:
    """The data are ``offset + scale *`` the standardised values that the priors describe."""

    offset: float
    scale: float

    @classmethod
    def of(cls, census: Census) -> "Units":
        """Measure the grand mean, and the spread of the subjects about the mean at each point."""
        seen = census.count > 0
        count, mean = census.count[seen], census.mean[seen]
        offset = float(count @ mean / count.sum())
        degrees = (count - 1).sum()  # zero if no two subjects share a point
        variance = census.scatter.sum() / degrees if degrees else mean.var()
        if not np.sqrt(variance) > 1e-13 * np.abs(mean).max():
            raise ValueError(
                "X is constant across subjects, so it has no principal components. "
                "Check that the first axis holds the subjects."
            )
        return cls(offset, float(np.sqrt(variance)))


def read_prior(defaults: Prior, given: Mapping[str, float] | None, name: str = "prior") -> Prior:
    """Replace fields of a named tuple of hyperparameters by those of the argument ``name``."""
    if given is None:
        return defaults
    record: Any = defaults
    keys = list(record._fields)
    is_known = isinstance(given, Mapping) and set(given) <= set(keys)
    require(is_known, name, f"a dict with keys among {keys}", given)
    for key, value in given.items():
        check_positive(f"{name}[{key!r}]", value)
    return record._replace(**{key: float(value) for key, value in given.items()})


def least_count(n_components: float) -> int:
    """The number of components that a setting demands outright."""
    return int(n_components) if is_count(n_components) else 1
