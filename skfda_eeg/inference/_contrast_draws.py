"""Resampling people for a contrast between trends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data import People, Rows
from .._messages import SmallSampleWarning, warn
from .._numerics.trends.mixed_bootstrap import Bands, Origin, Replicate, draw_counts
from .._numerics.trends.mixed_model import eliminate
from .._numerics.trends.robust import Spread
from ..regression import TrialTrendModel
from ._contrast_steps import Scoring

_MOST_TRIES = 50
_SMALL_STRATUM = 8  # people


@dataclass(frozen=True, eq=False)
class Draw:
    """What one resample gave."""

    signs: np.ndarray  # (person,)
    replicates: tuple[Replicate, ...] = ()  # by chosen component; none if nothing is refitted
    cosines: np.ndarray | None = None
    n_tries: int = 1


@dataclass(frozen=True, eq=False)
class Resample:
    """One resample: a sign for each person, and the refits that the method needs."""

    trend: TrialTrendModel
    origins: dict[int, Origin]  # by position of the component
    people: People
    strata: np.ndarray  # (person,)
    n_inner: int | None  # None for the wild bootstrap
    scoring: Scoring

    def __call__(self, rng: np.random.Generator) -> Draw:
        if self.n_inner is None and not self.scoring.steps:
            return Draw(self._signs(rng))
        codes = self.people.codes
        for n_tries in range(1, _MOST_TRIES + 1):
            (counts,) = draw_counts(np.ones(self.people.count), self.strata, 1, rng)
            inner = None
            if self.n_inner:
                inner = draw_counts(counts, self.strata, self.n_inner, rng)[:, codes]
            products, cosines = [origin.products for origin in self.origins.values()], None
            if self.scoring.steps:
                scores, cosines = self.scoring.refit(counts, list(self.origins))
                if scores is None:
                    continue
                products = [self.trend.sufficient_statistics(scores, at) for at in self.origins]
            replicates = [
                origin.replicate(statistics, counts[codes], inner)
                for origin, statistics in zip(self.origins.values(), products, strict=True)
            ]
            if all(replicates):
                return Draw(self._signs(rng), tuple(filter(None, replicates)), cosines, n_tries)
        raise ValueError(
            f"{_MOST_TRIES} resamples in a row could not estimate the model, because some of its "
            "cells rest on too few subjects. Simplify the formula."
        )

    def bands(self, draws: list[Draw], level: float) -> list[Bands]:
        """Summarise the draws for each chosen component."""
        signs, bands = np.array([draw.signs for draw in draws]), []
        for place, (at, origin) in enumerate(self.origins.items()):
            replicates = [draw.replicates[place] for draw in draws if draw.replicates]
            if self.n_inner:
                bands.append(Bands.double(origin.rows @ self.trend.coef_[at], replicates, level))
            else:
                spread = Spread.of(origin.state, self.people.codes)
                noise = self.trend.noise_variance_[at]
                bands.append(Bands.wild(origin, spread, noise, signs, replicates, level))
        return bands

    def _signs(self, rng: np.random.Generator) -> np.ndarray:
        return np.where(rng.random(self.people.count) < 0.5, -1.0, 1.0)


def origin_of(trend: TrialTrendModel, scores: Any, at: int, weights: np.ndarray) -> Origin:
    """The fit of component ``at``, for the contrast with these weights."""
    products = trend.sufficient_statistics(scores, at)
    relative = np.stack([trend.subject_covariance_[at], trend.region_covariance_[at]])
    relative /= trend.noise_variance_[at]
    state = eliminate(products, relative)
    return Origin(products, relative, state, trend.covariance == "diagonal", weights, trend.basis_)


def read_strata(
    rows: Rows, names: str | Sequence[str] | None, trend: TrialTrendModel, is_double: bool
) -> np.ndarray:
    """Each person's stratum, numbered from zero.

    The double bootstrap takes its spread from the strata. The wild one takes only a ratio of two
    spreads, which a few small strata do not harm.
    """
    people, table = rows.people, {}
    usual = [name for name in dict.fromkeys(["group", *trend.factors_]) if rows.find(name)]
    for name in usual if names is None else [names] if isinstance(names, str) else names:
        column = rows.column(name)
        varying = people.varying(pd.factorize(column)[0])
        if not len(varying):
            table[name] = np.asarray(column)[people.first_rows]
        elif names is not None:
            raise ValueError(
                f"{name} differs between the rows of {people.describe(varying)}. People are "
                "resampled whole, so strata may name only what each person has one value of."
            )
    values = pd.DataFrame(table or {"all": np.zeros(people.count)})
    codes = values.groupby(list(values), dropna=False).ngroup().to_numpy()

    sizes = np.bincount(codes)
    smallest = values.iloc[np.argmax(codes == sizes.argmin())].to_dict() if table else "of all"
    if sizes.min() < 2 and (is_double or 2 * np.sum(sizes < 2) > people.count):
        raise ValueError(
            f"The stratum {smallest} has one subject, who would be in every resample. Merge it "
            "with another, or name fewer coordinates in strata."
        )
    if is_double and sizes.min() < _SMALL_STRATUM:
        warn(
            f"The stratum {smallest} has only {sizes.min()} subjects. With so few, the limits and "
            "the band may be far from their level.",
            SmallSampleWarning,
        )
    return codes
