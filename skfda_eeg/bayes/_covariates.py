"""Covariates, numeric and categorical, as the columns of a standardised design matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isfinite
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils.validation import validate_data

from .._checks import require
from .._data import Rows, align
from .._data.tables import as_pandas, in_fitted_order
from .._messages import list_some, warn
from .._numerics.eigen import RANK_TOLERANCE

# A column with less than this part in a direction that the design lacks is not named as its cause.
_INVOLVED = 1e-3


def match_covariates(X: Any, rows: Rows) -> Any:
    """``X`` in the order of the ``rows`` of ``y``, or the coordinates of ``y`` that it names."""
    names = [X] if isinstance(X, str) else X
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        return align(X, rows, "X", of="y")
    unknown = [name for name in names if rows.find(name) is None]
    if unknown:
        raise ValueError(
            f"X names the covariate {unknown[0]!r}, but the coordinates on the first dimension of "
            f"y are {list(rows.coords or ())}. Add it with y.assign_coords, or pass a table as X."
        )
    return pd.DataFrame({name: rows.column(name) for name in names})


def read_table(estimator: Any, X: Any, reset: bool) -> pd.DataFrame:
    """Check the covariates as scikit-learn does, keeping a DataFrame's categorical columns."""
    X = as_pandas(X) if reset else in_fitted_order(estimator, as_pandas(X))
    if isinstance(X, pd.DataFrame) and X.size:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        table = X.infer_objects()
    else:
        if getattr(X, "ndim", 2) > 2:
            raise ValueError(
                f"X has shape {X.shape}, but must hold the covariates, as (subject, covariate). "
                "The curves go in y."
            )
        values = validate_data(
            estimator, X, reset=reset, accept_sparse="csr", dtype=float, ensure_all_finite=False
        )
        table = pd.DataFrame(values.toarray() if issparse(values) else values)
    default = [f"x{at}" for at in range(table.shape[1])]
    table = table.set_axis(getattr(estimator, "feature_names_in_", default), axis=1)
    for name, column in table.items():
        bad = column.isna() | column.isin([np.inf, -np.inf])
        if bad.any():
            raise ValueError(
                f"Covariate {name!r} is NaN or infinite in row {np.flatnonzero(bad)[0]}. Fill it "
                "in, or leave that subject out."
            )
    return table


@dataclass(frozen=True, eq=False)
class Design:
    """How a table becomes columns, and how those are standardised.

    A categorical covariate has a column for each level but the first. Without an intercept, the
    first such covariate has one for every level.
    """

    levels: dict[str, list[Any] | None]  # None for a numeric covariate
    columns: tuple[tuple[str, int | None], ...]  # each one's covariate and level
    intercept: bool
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, intercept: bool) -> Self:
        """Learn the coding. Refuse constant covariates."""
        levels = {str(name): _levels(name, column) for name, column in table.items()}
        columns: list[tuple[str, int | None]] = []
        has_constant = intercept
        for name, found in levels.items():
            if table[name].nunique() == 1 and (intercept or table[name].iloc[0] == 0):
                raise ValueError(
                    f"Covariate {name!r} is constant over the {len(table)} sample(s), so it can "
                    "have no effect of its own. Leave it out."
                )
            if found is None:
                columns.append((name, None))
            else:
                columns += [(name, at) for at in range(has_constant, len(found))]
                has_constant = True
        coding = cls(levels, tuple(columns), intercept, np.zeros(0), np.zeros(0))
        values = coding.encode(table)
        mean = values.mean(axis=0)
        scale = np.sqrt(np.mean((values - mean * intercept) ** 2, axis=0))
        return replace(coding, mean=mean, scale=scale)

    @property
    def names(self) -> list[str]:
        """The columns' names, such as ``age`` and ``group[ASD]``."""
        return [
            name if at is None else f"{name}[{(self.levels[name] or [])[at]}]"
            for name, at in self.columns
        ]

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """The columns (row, column). Those of a covariate that the table lacks are their means."""
        unknown = [name for name in table.columns if name not in self.levels]
        if unknown:
            raise ValueError(f"{unknown[0]!r} is not among the covariates, {list(self.levels)}.")
        codes = {name: self._codes(name, table[name]) for name in table.columns}
        values = np.empty((len(table), len(self.columns)))
        for index, (name, at) in enumerate(self.columns):
            if name in codes:
                values[:, index] = codes[name] if at is None else codes[name] == at
            else:
                values[:, index] = self.mean[index]
        return values

    def at(self, values: Mapping[str, Any]) -> np.ndarray:
        """One standardised row, with the covariates that are not named at their means."""
        require(
            isinstance(values, Mapping) and not any(map(np.ndim, values.values())),
            "The covariates' values",
            f"a dict with one value for each of some among {list(self.levels)}",
            values,
        )
        return self.standardise(self.encode(pd.DataFrame(dict(values), index=[0])))[0]

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """The design matrix of encoded columns; any intercept comes first."""
        scaled = (values - self.mean * self.intercept) / self.scale
        return np.column_stack([np.ones((len(values), int(self.intercept))), scaled])

    def estimable(self, matrix: np.ndarray) -> np.ndarray:
        """A basis (column, rank) of the coefficients that a design matrix can tell apart.

        It is the identity unless columns are collinear, which gives a warning.
        """
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
        lost = values < RANK_TOLERANCE * values[-1]
        if not lost.any():
            return np.eye(len(values))
        involved = np.linalg.norm(vectors[self.intercept :, lost], axis=1) > _INVOLVED
        names = [repr(name) for name, flag in zip(self.names, involved, strict=True) if flag]
        warn(
            f"The covariates {list_some(names, 10)} are collinear"
            f"{', given the intercept' * self.intercept}. Predictions hold, but their effect is "
            "split between them arbitrarily, so do not read their coefficients or bands. Leave "
            "one out; for OneHotEncoder, set drop='first'."
        )
        return vectors[:, ~lost]

    def _codes(self, name: str, column: pd.Series) -> np.ndarray:
        levels = self.levels[name]
        if levels is None:
            bad = [v for v in column if not (isinstance(v, Real | np.bool_) and isfinite(v))]
            if bad:
                raise ValueError(f"Covariate {name!r} must be a finite number; got {bad[0]!r}.")
            return column.to_numpy(dtype=float)
        codes = pd.Index(levels).get_indexer(column.astype(object))
        if (codes < 0).any():
            raise ValueError(
                f"Covariate {name!r} has the level {column[codes < 0].iloc[0]!r}, but fit saw "
                f"only {levels}. In cross-validation, stratify the folds by it."
            )
        return codes


def _levels(name: Any, column: pd.Series) -> list[Any] | None:
    if column.dtype.kind in "biuf":
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    if not all(isinstance(value, str) for value in column):
        raise ValueError(
            f"Covariate {name!r} has dtype {column.dtype}, and must hold numbers alone or text "
            "alone. Convert it to numbers, or to the dtype 'category'."
        )
    return sorted(set(column))
