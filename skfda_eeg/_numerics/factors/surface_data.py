"""The prior, data and state of the sampler for Bayesian longitudinal FPCA.

Coefficients are (curve spline, trial spline) and scores (curve factor, trial factor), each
flattened in that order where a vector is needed.
"""

from typing import NamedTuple

import numpy as np

from ..mcmc.gaussian import PADDING
from .draws import FactorDraws
from .mean_smoothing import VAGUE_PRECISION
from .spline_statistics import ProductSplines, SplineStatistics, lower_diagonals, overlap_count


class SurfacePrior(NamedTuple):
    """Hyperparameters, for standardised data. Shapes and rates belong to gamma precisions."""

    noise_shape: float = 1e-4
    noise_rate: float = 1e-4
    score_shape: float = 1.0
    score_rate: float = 1.0
    residual_shape: float = 5.0
    residual_rate: float = 0.25
    mean_degrees: float = 1.0
    local_degrees: float = 5.0
    first_hypershape: float = 1.0
    later_hypershape: float = 2.0
    mean_shape: float = 1.0  # this and the rate are read by `mean_smoothing` alone
    mean_rate: float = 0.03
    # The residuals' rate is multiplied by 1 plus an exponential variable with this mean.
    residual_growth: float = 100.0

    @classmethod
    def default(cls, is_free: bool) -> "SurfacePrior":
        """Residual variances that share a level, or the paper's independent ones.

        The paper's let one coefficient take over a feature that a factor could explain as well.
        On real EEG the posterior then has a mode for each such choice, and chains stay in one.
        """
        return (
            cls() if is_free else cls(residual_shape=0.5, residual_rate=0.025, residual_growth=1e-6)
        )


class MeanScales(NamedTuple):
    """The prior of the mean surface, which is an ``offset`` plus the factors times a ``mean``."""

    offset_precision: float  # of each coefficient; infinity holds the offset at zero
    degrees: float  # the scores' means are Student t ...
    variance: float  # ... with this squared scale

    @classmethod
    def of(cls, prior: SurfacePrior, is_free: bool) -> "MeanScales":
        """A vague offset with the scores' means pinned at zero, or the paper's lack of one."""
        return cls(VAGUE_PRECISION, 1e3, 1e-12) if is_free else cls(np.inf, prior.mean_degrees, 1.0)


class SurfaceData(NamedTuple):
    """Sufficient statistics in the layouts that the sweep reads.

    A stencil holds the entries of ``B'B`` that join spline ``a`` of its own axis to ``a + lag``,
    and spline ``b`` of the other axis to ``b + shift``, as (lag, a, pattern, shift, b). Lags
    start at zero, and shifts are centred on it.
    """

    cross: np.ndarray  # (subject, coefficient)
    bands: np.ndarray  # (pattern, coefficient, lag): B'B, as `mcmc.gaussian` stores a band
    total_band: np.ndarray  # the sum of all subjects' bands
    curve_stencil: np.ndarray
    trial_stencil: np.ndarray
    starts: np.ndarray
    sum_of_squares: float
    n_observed: int


class Margin(NamedTuple):
    """The loadings of one axis, with their multiplicative gamma prior."""

    loadings: np.ndarray  # (spline, factor)
    local: np.ndarray  # (spline, factor)
    increments: np.ndarray  # (factor,)
    shapes: np.ndarray  # (2,)


class SurfaceState(NamedTuple):
    """Everything that a sweep changes. The noise precision is an array of one element."""

    curve: Margin
    trial: Margin
    scores: np.ndarray  # (subject, curve factor, trial factor), their mean included
    mean: np.ndarray  # (curve factor, trial factor), as are the next two
    score_precisions: np.ndarray
    mean_precisions: np.ndarray
    coefficients: np.ndarray  # (subject, curve spline, trial spline), less the offset
    residual_precisions: np.ndarray  # (curve spline, trial spline)
    noise_precision: np.ndarray
    offset: np.ndarray  # (coefficient,)


def surface_data(statistics: SplineStatistics, splines: ProductSplines) -> SurfaceData:
    """Arrange the statistics of surfaces for the sweep."""
    curve_lags, trial_lags = overlap_count(splines.curve), overlap_count(splines.trial)
    lags = np.arange(splines.offsets[-1] + 1 + PADDING)
    bands, curve, trial = [], [], []
    for mask in statistics.patterns:
        gram = splines.gram(mask)
        folded = gram.reshape(splines.shape * 2)
        bands.append(lower_diagonals(gram, lags).T)
        curve.append(_stencil(folded, curve_lags, trial_lags))
        trial.append(_stencil(folded.transpose(1, 0, 3, 2), trial_lags, curve_lags))
    return SurfaceData(
        statistics.cross,
        np.ascontiguousarray(bands),
        np.ascontiguousarray(lower_diagonals(statistics.total_gram(splines), lags).T),
        np.ascontiguousarray(np.stack(curve, axis=2)),
        np.ascontiguousarray(np.stack(trial, axis=2)),
        statistics.starts,
        float(statistics.squares.sum()),
        statistics.n_observed,
    )


def surface_factors(records: dict[str, np.ndarray], splines: ProductSplines) -> FactorDraws:
    """Gather what the chains recorded, each (chain, draw, ...)."""
    draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in records.items()}
    curve, trial = draws["curve_loadings"], draws["trial_loadings"]
    along_factors = curve @ draws["mean"] @ trial.swapaxes(1, 2)
    return FactorDraws(
        splines,
        mean=draws["offset"] + along_factors.reshape(-1, splines.size),
        curve_loadings=curve,
        trial_loadings=trial,
        score_variances=1 / draws["score_precisions"],
        residual_variances=1 / draws["residual_precisions"],
        noise_variance=1 / draws["noise_precision"],
    )


def _stencil(gram: np.ndarray, own_lags: int, other_lags: int) -> np.ndarray:
    """Return ``gram[a + lag, b + shift, a, b]`` as (lag, a, shift, b), zero beyond the edges."""
    n_own, n_other = gram.shape[:2]
    lag, a, shift, b = np.ogrid[:own_lags, :n_own, 1 - other_lags : other_lags, :n_other]
    inside = (a + lag < n_own) & (b + shift >= 0) & (b + shift < n_other)
    return gram[(a + lag) % n_own, (b + shift) % n_other, a, b] * inside
