"""The Gibbs sampler of Bayesian FPCA (Boland, 2022, chapter 2).

``y_i = B (β + Λ η_i) + ε_i``, with ``β`` the ``mean``, ``Λ`` the ``loadings`` and ``η_i ~ N(0, I)``
the ``scores``. Missing points are left out of the likelihood, not imputed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.banded import block_band, draw_banded_gaussian
from ..mcmc.factor_moves import shear_factors, stretch_and_swap
from ..mcmc.gibbs import draw_gamma, draw_gamma_above_one, draw_gaussians, draw_normal
from ..mcmc.shrinkage import column_precisions, update_increments, update_local_precisions
from .draws import FactorDraws
from .mean_smoothing import VAGUE_PRECISION
from .spline_statistics import ProductSplines, SplineStatistics, lower_diagonals, overlap_count


class CurvePrior(NamedTuple):
    """Hyperparameters, for standardised data. Shapes and rates belong to gamma precisions."""

    noise_shape: float = 1e-4
    noise_rate: float = 1e-4
    mean_shape: float = 1.0
    mean_rate: float = 0.03
    mean_ridge: float = 1e-5
    local_degrees: float = 10.0
    first_shape: float = 1.0
    later_shape: float = 2.0
    mean_degrees: float = 1.0  # read by `mean_smoothing` alone

    def with_vague_mean(self) -> "CurvePrior":
        """The same, with the precision of the mean's coefficients pinned near zero."""
        return self._replace(mean_shape=1e6, mean_rate=1e6 / VAGUE_PRECISION, mean_ridge=1.0)


class CurveData(NamedTuple):
    """Sufficient statistics in the layout that the sweep reads."""

    cross: np.ndarray  # (spline, subject)
    gram: np.ndarray  # (pattern, spline × lag): B'B[r + lag, r]
    starts: np.ndarray
    sum_of_squares: float
    n_observed: int


class CurveState(NamedTuple):
    """Everything that a sweep changes. Scalars are arrays of one element."""

    mean: np.ndarray  # (spline,)
    loadings: np.ndarray  # (spline, factor)
    scores: np.ndarray  # (factor, subject)
    local: np.ndarray  # (spline, factor)
    increments: np.ndarray  # (factor,)
    mean_precision: np.ndarray
    noise_precision: np.ndarray


def curve_data(statistics: SplineStatistics, splines: ProductSplines) -> CurveData:
    """Arrange the statistics of curves for the sweep."""
    # The penalty on the mean joins neighbouring splines even where the grid does not.
    lags = np.arange(max(overlap_count(splines.curve), 2))
    gram = [lower_diagonals(splines.gram(mask), lags).T.ravel() for mask in statistics.patterns]
    return CurveData(
        np.ascontiguousarray(statistics.cross.T),
        np.array(gram),
        statistics.starts,
        float(statistics.squares.sum()),
        statistics.n_observed,
    )


def curve_factors(records: dict[str, np.ndarray], splines: ProductSplines) -> FactorDraws:
    """Gather what the chains recorded, each (chain, draw, ...)."""
    loadings = records["loadings"].reshape(-1, *records["loadings"].shape[2:])
    count, n_splines, n_factors = loadings.shape
    return FactorDraws(
        splines,
        mean=records["mean"].reshape(count, n_splines),
        curve_loadings=loadings,
        trial_loadings=np.ones((count, 1, 1)),
        score_variances=np.ones((count, n_factors, 1)),
        residual_variances=None,
        noise_variance=1 / records["noise_precision"].ravel(),
    )


@dataclass(frozen=True)
class CurveSampler:
    """The model with its data, in the form that :func:`.chains.run_chains` takes."""

    data: CurveData
    prior: CurvePrior
    n_factors: int

    def start(self, rng: Generator) -> CurveState:
        """Start from random scores, which the first step regresses the curves on."""
        n_splines, n_subjects = self.data.cross.shape
        return CurveState(
            mean=np.zeros(n_splines),
            loadings=np.zeros((n_splines, self.n_factors)),
            scores=rng.standard_normal((self.n_factors, n_subjects)),
            local=np.ones((n_splines, self.n_factors)),
            increments=1.0 + rng.random(self.n_factors),
            mean_precision=0.01 * rng.lognormal(size=1),
            noise_precision=rng.lognormal(size=1),
        )

    def advance(self, state: CurveState, rng: Generator, n_sweeps: int) -> None:
        """Run sweeps in place."""
        _sweeps(rng, state, self.data, self.prior, n_sweeps)

    def record(self, state: CurveState) -> dict[str, np.ndarray]:
        """Keep what describes the population, and the average of the subjects' coefficients."""
        return {
            "mean": state.mean,
            "average": state.mean + state.loadings @ state.scores.sum(1) / state.scores.shape[1],
            "loadings": state.loadings,
            "noise_precision": state.noise_precision[0],
        }


@jit()
def _sweeps(
    rng: Generator, state: CurveState, data: CurveData, prior: CurvePrior, n_sweeps: int
) -> None:
    shapes = np.empty(2)
    shapes[0], shapes[1] = prior.first_shape, prior.later_shape
    unit = np.ones(state.scores.shape)
    for _ in range(n_sweeps):
        scatter, linear = _score_moments(state.scores, data)
        functions = _draw_functions(rng, state, data, prior, scatter, linear)
        inner = _inner_products(functions, data.gram)
        _draw_noise(rng, state, data, prior, functions, inner, scatter, linear)
        _draw_scores(rng, state, data, functions, inner)
        _shift_mean(rng, state, prior.mean_ridge)
        shear_factors(rng, state.loadings, state.local, state.increments, state.scores, unit)
        stretch_and_swap(rng, state.loadings, state.local, state.increments, state.scores)
        _stretch_with_prior(rng, state, shapes)
        energies = update_local_precisions(
            rng, state.local, state.loadings, state.increments, prior.local_degrees
        )
        update_increments(rng, state.increments, energies, len(state.mean), shapes, True)
        roughness = _penalty(state.mean, state.mean, prior.mean_ridge)
        state.mean_precision[0] = draw_gamma(
            rng, prior.mean_shape + 0.5 * len(state.mean), prior.mean_rate + 0.5 * roughness
        )


@jit()
def _score_moments(scores: np.ndarray, data: CurveData) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Σ h h'`` by pattern, flattened, and ``Σ B'y h'``, where ``h = (1, η)``."""
    size, n_subjects = len(scores) + 1, scores.shape[1]
    design = np.ones((n_subjects, size))
    for i in range(n_subjects):
        for a in range(1, size):
            design[i, a] = scores[a - 1, i]
    scatter = np.zeros((len(data.gram), size * size))
    for p in range(len(data.gram)):
        for i in range(data.starts[p], data.starts[p + 1]):
            for a in range(size):
                for b in range(size):
                    scatter[p, np.uintp(a * size + b)] += design[i, a] * design[i, b]
    return scatter, data.cross @ design


@jit()
def _draw_functions(
    rng: Generator,
    state: CurveState,
    data: CurveData,
    prior: CurvePrior,
    scatter: np.ndarray,
    linear: np.ndarray,
) -> np.ndarray:
    """Draw ``(β, Λ)`` together, and return them side by side. Their precision is banded."""
    n_splines, size = linear.shape
    noise, smoothness = state.noise_precision[0], state.mean_precision[0]
    n_lags = data.gram.shape[1] // n_splines
    band = block_band((data.gram.T @ scatter).reshape(n_splines, n_lags, size, size), noise)
    columns = column_precisions(state.increments)
    functions = np.empty((n_splines, size))
    for r in range(n_splines):
        band[r * size, 0] += smoothness * prior.mean_ridge
        if r + 1 < n_splines:
            band[r * size, 0] += smoothness
            band[(r + 1) * size, 0] += smoothness
            band[r * size, size] -= smoothness
        for a in range(1, size):
            band[r * size + a, 0] += columns[a - 1] * state.local[r, a - 1]
        for a in range(size):
            functions[r, a] = noise * linear[r, a]
    draw_banded_gaussian(rng, band, functions.reshape(n_splines * size))
    for r in range(n_splines):
        state.mean[r] = functions[r, 0]
        for a in range(1, size):
            state.loadings[r, a - 1] = functions[r, a]
    return functions


@jit()
def _inner_products(functions: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return ``W' B'B W`` for each pattern, flattened, where ``W = (β, Λ)``."""
    n_splines, size = functions.shape
    n_lags = gram.shape[1] // n_splines
    outer = np.zeros((n_splines, n_lags, size, size))
    for r in range(n_splines):
        for d in range(min(n_lags, n_splines - r)):
            half, q = (0.5 if d == 0 else 1.0), np.uintp(r + d)
            for a in range(size):
                low, high = half * functions[r, a], half * functions[q, a]
                for b in range(size):
                    outer[r, d, a, b] = low * functions[q, b] + high * functions[r, b]
    return gram @ outer.reshape(n_splines * n_lags, size * size)


@jit()
def _draw_noise(
    rng: Generator,
    state: CurveState,
    data: CurveData,
    prior: CurvePrior,
    functions: np.ndarray,
    inner: np.ndarray,
    scatter: np.ndarray,
    linear: np.ndarray,
) -> None:
    residual = data.sum_of_squares - 2.0 * np.dot(functions.ravel(), linear.ravel())
    residual += np.dot(inner.ravel(), scatter.ravel())
    state.noise_precision[0] = draw_gamma(
        rng, prior.noise_shape + 0.5 * data.n_observed, prior.noise_rate + 0.5 * max(residual, 0.0)
    )


@jit()
def _draw_scores(
    rng: Generator, state: CurveState, data: CurveData, functions: np.ndarray, inner: np.ndarray
) -> None:
    n_factors, noise = len(state.scores), state.noise_precision[0]
    projections = functions.T @ data.cross
    precision = np.empty((n_factors, n_factors))
    for p in range(len(inner)):
        first, count = data.starts[p], data.starts[p + 1] - data.starts[p]
        products = inner[p].reshape(n_factors + 1, n_factors + 1)
        linear = np.empty((n_factors, count))
        for a in range(n_factors):
            for b in range(a + 1):
                precision[a, b] = noise * products[a + 1, b + 1]
            precision[a, a] += 1.0
            for i in range(count):
                linear[a, i] = noise * (projections[a + 1, first + i] - products[a + 1, 0])
        draw_gaussians(rng, precision, linear)
        for a in range(n_factors):
            for i in range(count):
                state.scores[a, first + i] = linear[a, i]


@jit()
def _penalty(first: np.ndarray, second: np.ndarray, ridge: float) -> float:
    """Return ``first' Ω second``, for first differences plus a ridge."""
    total = ridge * first[0] * second[0]
    for r in range(1, len(first)):
        total += (first[r] - first[r - 1]) * (second[r] - second[r - 1])
        total += ridge * first[r] * second[r]
    return total


@jit()
def _shift_mean(rng: Generator, state: CurveState, ridge: float) -> None:
    """Add a multiple of each factor to the mean, and take it from every subject's score."""
    n_factors, n_subjects = state.scores.shape
    column = np.empty(len(state.mean))
    for a in range(n_factors):
        for r in range(len(column)):
            column[r] = state.loadings[r, a]
        precision = n_subjects + state.mean_precision[0] * _penalty(column, column, ridge)
        linear = -state.mean_precision[0] * _penalty(column, state.mean, ridge)
        for i in range(n_subjects):
            linear += state.scores[a, i]
        multiple = draw_normal(rng, precision, linear)
        for r in range(len(column)):
            state.mean[r] += multiple * column[r]
        for i in range(n_subjects):
            state.scores[a, i] -= multiple


@jit()
def _stretch_with_prior(rng: Generator, state: CurveState, shapes: np.ndarray) -> None:
    """Draw each increment ``δ`` anew, and rescale the factors that it shrinks to match.

    With far more splines than subjects, ``δ`` and the size of the loadings pin each other, and
    the eigenvalues creep. Here ``δ`` becomes ``v δ``, those loadings are divided by ``√v`` and
    their ``m`` scores multiplied by it, which changes neither the fit nor the loadings' prior.
    Then ``v δ ~ Gamma(shape + m / 2, 1 + Σ η² / 2δ)``, truncated as its prior is.
    """
    (n_factors, n_subjects), squares = state.scores.shape, 0.0
    for h in range(n_factors - 1, -1, -1):
        for i in range(n_subjects):
            squares += state.scores[h, i] ** 2
        old = state.increments[h]
        shape = shapes[min(h, 1)] + 0.5 * n_subjects * (n_factors - h)
        rate = 1.0 + 0.5 * squares / old
        new = draw_gamma_above_one(rng, shape, rate) if h else draw_gamma(rng, shape, rate)
        state.increments[h], factor = new, math.sqrt(new / old)
        squares *= new / old
        for a in range(h, n_factors):
            for r in range(len(state.loadings)):
                state.loadings[r, a] /= factor
            for i in range(n_subjects):
                state.scores[a, i] *= factor
