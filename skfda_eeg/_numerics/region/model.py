"""The regional regression of Li et al. (2020): what its three samplers share.

Subject ``i`` has spline coefficients ``θ_ij = Σ_l w_il ψ_lj + z_ij`` in region ``j``, and data
``y_ij = B_ij θ_ij + ε_ij``. The ``ψ`` are called ``coef``. The priors differ in the law of ``z``.
Missing points are left out of the likelihood, not imputed.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.gibbs import REORDER, draw_gamma
from ..mcmc.lanes import add_band_product, add_scaled


class RegionPrior(NamedTuple):
    """Hyperparameters, for standardised data. Shapes and rates belong to gamma precisions."""

    noise_shape: float = 1e-3
    noise_rate: float = 1e-3
    # A prior that lets a curve straighten completely smooths away what its band should cover.
    smoothness_shape: float = 1.0
    smoothness_rate: float = 1.0
    extra_degrees: float = 2.0  # a Wishart law has this many more than there are regions
    residual_shape: float = 1.0
    residual_rate: float = 0.005
    local_degrees: float = 5.0
    first_shape: float = 2.0
    later_shape: float = 3.0


class RegionData(NamedTuple):
    """Sufficient statistics in the layout that the sweeps read, and the fixed part of the prior.

    ``modes @ ψ`` has independent entries a priori. The first two span straight lines and have the
    precision ``line_precision``; the others have ``roughness`` times the curve's ``smoothness``.
    ``modes' modes`` is the naive prior's penalty.
    """

    design: np.ndarray  # (covariate, subject)
    gram: np.ndarray  # (region, lag, spline, subject): the bands of B'B
    cross: np.ndarray  # (region, spline, subject): B'y
    squares: np.ndarray  # (region,): y'y
    counts: np.ndarray  # (region,)
    modes: np.ndarray  # (mode, spline)
    roughness: np.ndarray  # (mode,)
    line_precision: np.ndarray  # (region,)


class MeanState(NamedTuple):
    """The part of the state that every prior has."""

    coef: np.ndarray  # (region, covariate, spline)
    smoothness: np.ndarray  # (region, covariate)
    noise_precision: np.ndarray  # (region,)


def start_mean(rng: Generator, data: RegionData) -> MeanState:
    """Start with little smoothing, so that the first draw of the curves follows the data."""
    n_regions, n_splines, _ = data.cross.shape
    shape = n_regions, len(data.design)
    return MeanState(
        np.zeros((*shape, n_splines)),
        data.line_precision[:, None] * rng.lognormal(size=shape),
        rng.lognormal(size=(n_regions,)),
    )


@jit()
def mode_precision(state: MeanState, data: RegionData, j: int, covariate: int, mode: int) -> float:
    """The prior precision of one mode of a coefficient curve in region ``j``."""
    if mode < 2:
        return data.line_precision[j]
    return state.smoothness[j, covariate] * data.roughness[mode]


@jit(fastmath=REORDER)
def add_coef_prior(precision: np.ndarray, state: MeanState, data: RegionData, j: int) -> None:
    """Add the prior of region ``j`` to a precision over (covariate, spline)."""
    size = len(data.modes)
    weighted = np.empty((size, size))
    for c in range(len(data.design)):
        for m in range(size):
            weight = mode_precision(state, data, j, c, m)
            for s in range(size):
                weighted[m, s] = weight * data.modes[m, s]
        block = data.modes.T @ weighted
        for s in range(size):
            for t in range(size):
                precision[np.uintp(c * size + s), np.uintp(c * size + t)] += block[s, t]


@jit()
def update_smoothness(
    rng: Generator, state: MeanState, data: RegionData, prior: RegionPrior
) -> None:
    """Draw each curve's smoothness."""
    size = len(data.modes)
    shape = prior.smoothness_shape + 0.5 * max(size - 2, 0)
    for j in range(len(state.coef)):
        modes = state.coef[j] @ data.modes.T
        for c in range(len(modes)):
            energy = 0.0
            for m in range(2, size):
                energy += data.roughness[m] * modes[c, m] ** 2
            state.smoothness[j, c] = draw_gamma(rng, shape, prior.smoothness_rate + 0.5 * energy)


@jit()
def unexplained(data: RegionData, j: int, coefficients: np.ndarray) -> np.ndarray:
    """Return ``B'(y − B θ)`` in region ``j``; both are (spline, subject)."""
    result = data.cross[j].copy()
    add_band_product(result, -1.0, data.gram[j], coefficients)
    return result


@jit()
def update_noise(
    rng: Generator,
    state: MeanState,
    data: RegionData,
    prior: RegionPrior,
    j: int,
    coefficients: np.ndarray,
) -> None:
    """Draw the noise precision of region ``j``, given the subjects' coefficients there."""
    both = unexplained(data, j, coefficients)
    add_scaled(both, 1.0, data.cross[j])
    residual = max(data.squares[j] - np.dot(both.ravel(), coefficients.ravel()), 0.0)
    state.noise_precision[j] = draw_gamma(
        rng, prior.noise_shape + 0.5 * data.counts[j], prior.noise_rate + 0.5 * residual
    )
