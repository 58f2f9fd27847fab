"""Resampling a comparison in every channel, and adjusting the p-values across channels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_count, require
from .._data import Data
from .._messages import (
    EEGWarning,
    SmallSampleWarning,
    UnobservedWarning,
    list_some,
    listing,
    silenced,
    warn,
)
from .._numerics.comparison.distance import resample_distances
from .._numerics.comparison.maxima import resample_maxima, skew_allowance, step_down
from .._numerics.hybrid.parametric_null import GaussianContrast
from .._numerics.resampling import RandomState, p_value, run_batched, spawn_seeds
from ._comparison import Comparison
from ._hybrid_contrasts import distances

_BATCH = 250
_USUAL_LEVEL = 0.05


@dataclass(frozen=True)
class ChannelTests:
    """The settings that ``group_test`` and ``repeat_test`` share. Each method gives their table."""

    method: str
    statistic: str
    adjust: str
    n_resamples: int
    n_jobs: int | None
    verbose: bool

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, ("distance", "max"))
        check_choice("adjust", self.adjust, ("max", "holm", "bonferroni", "fdr_bh"))
        check_count("n_resamples", self.n_resamples)
        is_offered = self.method != "parametric" or self.statistic == "distance"
        require(is_offered, "statistic", "'distance' for the parametric method", self.statistic)

    def resampled(
        self, data: Data, comparison: Comparison, values: np.ndarray, seed: RandomState
    ) -> pd.DataFrame:
        """Permute or flip people, from (observation, channel, coefficient or point)."""
        studentise = self.method == "studentised"
        # Within people, the distance holds its level on skewed data too.
        is_at_risk = self.statistic == "max" or not comparison.design.within
        is_skewed = is_at_risk and comparison.warn_if_skewed(values)
        match_spread = studentise and not is_skewed
        if self.statistic == "distance":
            contrasts = distances(comparison, values, studentise, match_spread)
            resample = partial(resample_distances, comparison.design)
            return self._of_contrasts(data, contrasts, resample, seed)
        points = comparison.at_points(values, match_spread)
        observed = np.fmax.reduce(points.largest(), axis=1)
        testable = _testable(data, ~np.isnan(observed))
        maxima = resample_maxima(
            points,
            self.n_resamples,
            may_flip=studentise,
            random_state=seed,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        maxima *= skew_allowance(points, spawn_seeds(seed, 3)[-1])  # the resamples took two seeds
        observed = observed[testable]
        return self._table(data, testable, observed, observed, maxima[:, testable])

    def parametric(
        self, data: Data, contrasts: Sequence[GaussianContrast | None], seed: RandomState
    ) -> pd.DataFrame:
        """Draw each channel's statistic from its law under the fitted model."""
        return self._of_contrasts(data, contrasts, _drawn, seed)

    def _of_contrasts(
        self, data: Data, contrasts: Sequence[Any], resample: Callable[..., Any], seed: RandomState
    ) -> pd.DataFrame:
        testable = _testable(data, np.array([each is not None for each in contrasts]))
        tested = [each for each in contrasts if each is not None]
        resampled = run_batched(
            partial(resample, tested),
            self.n_resamples,
            _BATCH,
            random_state=seed,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        shown, observed = np.array([[each.distance, each.observed] for each in tested]).T
        return self._table(data, testable, shown, observed, resampled)

    def _table(
        self,
        data: Data,
        testable: np.ndarray,
        shown: np.ndarray,
        observed: np.ndarray,
        resampled: np.ndarray,
    ) -> pd.DataFrame:
        p_values = p_value(observed, resampled)
        if self.adjust == "max":
            # The channels' t statistics have one scale already.
            stepped = step_down(observed, resampled, rescale=self.statistic == "distance")
            adjusted = np.maximum(stepped, p_values)
        else:
            from statsmodels.stats.multitest import multipletests

            adjusted = multipletests(p_values, method=self.adjust)[1]
        axis = data.axes["channel"]
        values = np.full((axis.size, 3), np.nan)
        values[testable] = np.column_stack([shown, p_values, adjusted])
        index = pd.Index(axis.ticks if axis.present else [0], name=axis.dim)
        return pd.DataFrame(values, index, ["statistic", "p_value", "p_adjusted"])


def warn_unless_confirmed(table: pd.DataFrame, by_default: Callable[[], pd.DataFrame]) -> None:
    """Name the channels that a parametric test rejects, and the default method does not."""
    rejected = table["p_adjusted"] <= _USUAL_LEVEL
    if not rejected.any():
        return
    try:
        with silenced(EEGWarning):
            p_values = by_default()["p_adjusted"]
    except ValueError:  # such as nobody seen twice, which only the parametric method allows
        return
    if names := listing(table.index[rejected & (p_values > _USUAL_LEVEL)]):
        warn(
            f"At channel {names}, p_adjusted is at most {_USUAL_LEVEL} under the fitted model, but "
            "not when subjects are resampled. On real EEG the parametric bootstrap rejects up to "
            "twice as often as its level allows. Use the default method.",
            SmallSampleWarning,
        )


def _testable(data: Data, testable: np.ndarray) -> np.ndarray:
    """Name the channels that cannot be tested, and return the mask of the others."""
    if not testable.any():
        raise ValueError(
            "No channel has two subjects with data, within the band, for every mean compared."
        )
    if not testable.all():
        names = list_some([data.axes["channel"].describe(at) for at in np.flatnonzero(~testable)])
        warn(
            f"Fewer than two subjects have data for some of the means at {names}, which is "
            "therefore not tested.",
            UnobservedWarning,
        )
    return testable


def _drawn(
    contrasts: Sequence[GaussianContrast], count: int, rng: np.random.Generator
) -> np.ndarray:
    return np.column_stack([each.draw(count, rng) for each in contrasts])
