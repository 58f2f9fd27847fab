"""The sampler for the naive prior: ``Cov(z_ij, z_ik) = S_jk Ω⁻¹``, with ``S`` inverse Wishart."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.gibbs import REORDER, draw_gaussian, draw_wishart
from ..mcmc.lanes import add_band_product, add_scaled, draw_lanes, factor_bands
from .model import (
    MeanState,
    RegionData,
    RegionPrior,
    add_coef_prior,
    mode_precision,
    start_mean,
    unexplained,
    update_noise,
    update_smoothness,
)
from .statistics import normal_matrices


class NaiveState(NamedTuple):
    """Everything that a sweep changes."""

    mean: MeanState
    deviations: np.ndarray  # (region, spline, subject): z
    region_precision: np.ndarray  # (region, region): S⁻¹


@dataclass(frozen=True)
class NaiveSampler:
    """The model with its data, in the form that :func:`.chains.run_chains` takes."""

    data: RegionData
    prior: RegionPrior
    n_factors: int  # unused: this prior has no factors

    @cached_property
    def normal(self) -> np.ndarray:
        """The precision that unit noise gives the coefficient curves of each region."""
        return normal_matrices(self.data.design, self.data.gram)

    def start(self, rng: Generator) -> NaiveState:
        """Start from independent regions with random variances."""
        precision = np.diag(rng.lognormal(size=len(self.data.cross)))
        return NaiveState(start_mean(rng, self.data), np.zeros_like(self.data.cross), precision)

    def advance(self, state: NaiveState, rng: Generator, n_sweeps: int) -> None:
        """Run sweeps in place."""
        _sweeps(rng, state, self.data, self.prior, self.normal, n_sweeps)

    def record(self, state: NaiveState) -> dict[str, np.ndarray]:
        """Keep what describes the population."""
        return {
            "coef": state.mean.coef,
            "noise_precision": state.mean.noise_precision,
            "region_precision": state.region_precision,
        }


@jit()
def _sweeps(
    rng: Generator,
    state: NaiveState,
    data: RegionData,
    prior: RegionPrior,
    normal: np.ndarray,
    n_sweeps: int,
) -> None:
    for _ in range(n_sweeps):
        _draw_coef_given_deviations(rng, state, data, normal)
        _draw_deviations(rng, state, data)
        _draw_coef_given_subjects(rng, state, data)
        _draw_region_precision(rng, state, data, prior)
        update_smoothness(rng, state.mean, data, prior)
        for j in range(len(data.cross)):
            update_noise(rng, state.mean, data, prior, j, _coefficients(state, data, j))


@jit()
def _coefficients(state: NaiveState, data: RegionData, j: int) -> np.ndarray:
    coefficients = state.mean.coef[j].T @ data.design
    add_scaled(coefficients, 1.0, state.deviations[j])
    return coefficients


@jit(fastmath=REORDER)
def _draw_deviations(rng: Generator, state: NaiveState, data: RegionData) -> None:
    """Draw ``z`` along one contrast of regions after another, then region by region.

    The contrasts diagonalise both ``S`` and the noise. For a subject whose regions have the same
    gaps they are independent, so that the draw is exact. The second round serves the others.
    """
    n_regions, width, size, n = data.gram.shape
    noise, precision = state.mean.noise_precision, state.region_precision
    penalty = data.modes.T @ data.modes
    residuals, scaled = np.zeros(data.cross.shape), precision.copy()
    for j in range(n_regions):
        add_scaled(residuals[j], 1.0, unexplained(data, j, _coefficients(state, data, j)))
        for k in range(n_regions):
            scaled[j, k] /= np.sqrt(noise[j] * noise[k])
    vectors = np.linalg.eigh(scaled)[1]
    contrast = np.empty(n_regions)
    for step in range(2 * n_regions):
        for j in range(n_regions):
            if step < n_regions:
                contrast[j] = vectors[j, step] / np.sqrt(noise[j])
            else:
                contrast[j] = j == step - n_regions
        pull = precision @ contrast
        band, linear = np.zeros((width, size, n)), np.zeros((size, n))
        stiffness = np.dot(pull, contrast)
        for d in range(min(width, 2)):
            for s in range(size - d):
                for i in range(n):
                    band[d, s, i] = stiffness * penalty[s + d, s]
        for j in range(n_regions):
            add_scaled(linear, -pull[j], state.deviations[j])
        linear = penalty @ linear
        for j in range(n_regions):
            if contrast[j] != 0.0:
                add_scaled(band, noise[j] * contrast[j] ** 2, data.gram[j])
                add_scaled(linear, noise[j] * contrast[j], residuals[j])
        factor_bands(band)
        draw_lanes(rng, band, linear)
        for j in range(n_regions):
            if contrast[j] != 0.0:
                add_scaled(state.deviations[j], contrast[j], linear)
                add_band_product(residuals[j], -contrast[j], data.gram[j], linear)


@jit()
def _draw_coef_given_deviations(
    rng: Generator, state: NaiveState, data: RegionData, normal: np.ndarray
) -> None:
    """Draw ``ψ`` with ``z`` held, which moves it freely where subjects vary less than noise."""
    for j in range(len(normal)):
        noise, coef = state.mean.noise_precision[j], state.mean.coef[j].reshape(-1)
        precision = np.zeros(normal[j].shape)
        add_scaled(precision, noise, normal[j])
        add_coef_prior(precision, state.mean, data, j)
        linear = (data.design @ unexplained(data, j, state.deviations[j]).T).ravel()
        for e in range(len(coef)):
            coef[e] = noise * linear[e]
        draw_gaussian(rng, precision, coef)


@jit(fastmath=REORDER)
def _draw_coef_given_subjects(rng: Generator, state: NaiveState, data: RegionData) -> None:
    """Draw ``ψ`` with ``θ`` held, which moves it freely elsewhere. The modes are independent."""
    n_regions, n_covariates, size = state.mean.coef.shape
    count, scatter = n_regions * n_covariates, data.design @ data.design.T
    moments = np.zeros((n_regions, n_covariates, size))
    for j in range(n_regions):
        add_scaled(moments[j], 1.0, data.design @ state.deviations[j].T)
    pulls = (state.region_precision @ moments.reshape(n_regions, -1)).reshape(count, size)
    steps = data.modes @ pulls.T
    current = data.modes @ state.mean.coef.reshape(count, size).T
    precision = np.empty((count, count))
    for m in range(size):
        for j in range(n_regions):
            for c in range(n_covariates):
                row = j * n_covariates + c
                for k in range(j + 1):
                    for e in range(n_covariates):
                        entry = state.region_precision[j, k] * scatter[c, e]
                        precision[row, np.uintp(k * n_covariates + e)] = entry
                weight = mode_precision(state.mean, data, j, c, m)
                precision[row, row] += weight
                steps[m, row] -= weight * current[m, row]
        draw_gaussian(rng, precision, steps[m])
    changes = (steps.T @ np.linalg.inv(data.modes).T).reshape(n_regions, n_covariates, size)
    for j in range(n_regions):
        add_scaled(state.mean.coef[j], 1.0, changes[j])
        add_scaled(state.deviations[j], -1.0, changes[j].T @ data.design)


@jit()
def _draw_region_precision(
    rng: Generator, state: NaiveState, data: RegionData, prior: RegionPrior
) -> None:
    n_regions, size, n = state.deviations.shape
    whitened = np.zeros((n_regions, size, n))
    for j in range(n_regions):
        add_scaled(whitened[j], 1.0, data.modes @ state.deviations[j])
    flat = whitened.reshape(n_regions, size * n)
    scatter = flat @ flat.T
    for j in range(n_regions):
        scatter[j, j] += 1.0
    drawn = draw_wishart(rng, n_regions + prior.extra_degrees + size * n, scatter)
    state.region_precision.fill(0.0)
    add_scaled(state.region_precision, 1.0, drawn)
