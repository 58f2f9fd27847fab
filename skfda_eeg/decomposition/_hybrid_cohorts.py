"""Taking the whole sample and each group through the steps of a hybrid model together.

They share every pass over the data, so that groups cost no further reading of lazy input.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._data import Data, check_memory, encode_groups, take_census
from .._numerics.hybrid.marginals import MarginGrid
from ._hybrid_fit import Cohort


class Cohorts:
    """The whole sample and, after ``add_groups``, each group. Each step is a pass over the data."""

    def __init__(self, data: Data, grids: Sequence[MarginGrid], method: str) -> None:
        self._data = data
        self._cohort = partial(Cohort, axes=data.axes, grids=grids, method=method)
        self._codes: np.ndarray | None = None
        self.everyone = self._cohort("X", np.ones(data.n_subjects, bool))
        self.groups: dict[Any, Cohort] = {}

    def __iter__(self) -> Iterator[Cohort]:
        return iter([self.everyone, *self.groups.values()])

    def add_groups(self, y: Any) -> None:
        """Give each label a cohort of its own."""
        labels, self._codes = encode_groups(y, self._data.rows, min_size=2)
        for code, label in enumerate(labels.tolist()):
            self.groups[label] = self._cohort(f"group {label!r}", self._codes == code)

    def estimate_means(self) -> None:
        """Smooth each cohort's mean."""
        census = take_census(self._data, self._codes)
        self.everyone.estimate_mean(census.pooled())
        for code, group in enumerate(self.groups.values()):
            group.estimate_mean(census.of_group(code))

    def estimate_components(self, n_components: float) -> None:
        """Decompose the marginal covariances, and refuse models too large for memory."""
        for cohort, sums, by_subject in self._one_pass(Cohort.marginal_sums):
            cohort.estimate_components(sums, by_subject, n_components)
        check_memory(
            sum(cohort.n_bytes for cohort in self),
            f"A model of {max(cohort.n_products for cohort in self):,} products of marginal "
            "components",
            "Lower n_components.",
        )

    def estimate_variances(self, fraction: float) -> None:
        """Project on the components' products, and keep those with this fraction of variance."""
        for cohort, pairs, statistics in self._one_pass(Cohort.projections):
            cohort.estimate_variances(pairs, statistics, fraction)

    def _one_pass(self, step: Callable[..., Any]) -> Iterator[tuple[Cohort, Any, list[Any]]]:
        """Call ``step(cohort, residuals)`` on every block, for each cohort with subjects in it.

        Yield each cohort with the sum of its first results, and a list of its second ones.
        """
        members = np.column_stack([cohort.members for cohort in self])
        totals, blocks = self._data.sum_and_stack(partial(_on_block, list(self), step), members)
        for at, cohort in enumerate(self):
            yield cohort, totals[at], [parts[at] for parts in blocks if at in parts]


def _on_block(
    cohorts: Sequence[Cohort], step: Callable[..., Any], block: np.ndarray, members: np.ndarray
) -> tuple[list[Any], np.ndarray]:
    totals, parts = [None] * len(cohorts), {}
    for at in np.flatnonzero(members.any(axis=0)).tolist():
        mean = cohorts[at].mean
        residuals = block[members[:, at]].reshape(-1, *mean.shape) - mean
        totals[at], parts[at] = step(cohorts[at], residuals)
    return totals, np.array([parts])
