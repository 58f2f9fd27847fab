"""The sampler for the nonseparable prior: ``vec z_i = Ξ η_i + r_i``.

A column of ``Ξ`` has a block over the regions for each spline ``s``, with precision ``τ Ω_s``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.factor_moves import shear_factors, stretch_and_swap
from ..mcmc.gibbs import REORDER, cholesky_in_place, draw_gamma, draw_wishart
from ..mcmc.lanes import add_scaled, congruence, draw_scores, outer_products
from ..mcmc.shrinkage import column_precisions, update_increments
from .collapsed import (
    Collapsed,
    collapse,
    draw_coef,
    draw_columns,
    draw_residuals_and_noise,
    empty_collapsed,
    remainder,
)
from .model import MeanState, RegionData, RegionPrior, start_mean, update_smoothness


class NonseparableState(NamedTuple):
    """Everything that a sweep changes."""

    mean: MeanState
    loadings: np.ndarray  # (region, factor, spline): Ξ
    scores: np.ndarray  # (factor, subject): η
    blocks: np.ndarray  # (spline, region, region): Ω
    increments: np.ndarray  # (factor,)
    residual_precision: np.ndarray  # (region, spline)


@dataclass(frozen=True)
class NonseparableSampler:
    """The model with its data, in the form that :func:`.chains.run_chains` takes."""

    data: RegionData
    prior: RegionPrior
    n_factors: int

    def start(self, rng: Generator) -> NonseparableState:
        """Start from small random loadings and large residuals."""
        n_regions, size, n = self.data.cross.shape
        k = min(self.n_factors, n_regions * size)
        return NonseparableState(
            start_mean(rng, self.data),
            0.1 * rng.standard_normal((n_regions, k, size)),
            rng.standard_normal((k, n)),
            np.tile(np.eye(n_regions), (size, 1, 1)),
            1.0 + rng.random(k),
            rng.lognormal(size=(n_regions, size)),
        )

    def advance(self, state: NonseparableState, rng: Generator, n_sweeps: int) -> None:
        """Run sweeps in place."""
        _sweeps(rng, state, self.data, self.prior, n_sweeps)

    def record(self, state: NonseparableState) -> dict[str, np.ndarray]:
        """Keep what describes the population."""
        return {
            "coef": state.mean.coef,
            "noise_precision": state.mean.noise_precision,
            "loadings": state.loadings,
            "residual_precision": state.residual_precision,
        }


@jit()
def _sweeps(
    rng: Generator, state: NonseparableState, data: RegionData, prior: RegionPrior, n_sweeps: int
) -> None:
    n_regions, size, n = data.cross.shape
    collapsed, one_group = empty_collapsed(data), state.scores.reshape(1, -1, n)
    weights = np.ones((n_regions, 1))
    for _ in range(n_sweeps):
        collapse(collapsed, state.mean, data, state.residual_precision)
        draw_coef(rng, state.mean, data, collapsed, state.loadings, weights, one_group)
        update_smoothness(rng, state.mean, data, prior)
        _draw_factors(rng, state, data, collapsed)
        _update_shrinkage(rng, state, prior)
        for j in range(n_regions):
            part = state.loadings[j].T @ state.scores
            energies = draw_residuals_and_noise(rng, state.mean, data, prior, collapsed, j, part)
            for s in range(size):
                state.residual_precision[j, s] = draw_gamma(
                    rng, prior.residual_shape + 0.5 * n, prior.residual_rate + 0.5 * energies[s]
                )


@jit(fastmath=REORDER)
def _draw_factors(
    rng: Generator, state: NonseparableState, data: RegionData, collapsed: Collapsed
) -> None:
    """Draw the loadings of each region, and then the scores."""
    n_regions, k, size = state.loadings.shape
    pairs, columns = outer_products(state.scores), column_precisions(state.increments)
    precision, pull = np.zeros(pairs.shape), np.zeros(state.scores.shape)
    ridge = np.empty((k, size))
    for j in range(n_regions):
        target = remainder(collapsed, j, state.mean.coef[j].T @ data.design)
        linear = state.scores @ target.T
        for a in range(k):
            for s in range(size):
                ridge[a, s] = columns[a] * state.blocks[s, j, j]
                total = -state.blocks[s, j, j] * state.loadings[j, a, s]
                for other in range(n_regions):
                    total += state.blocks[s, j, other] * state.loadings[other, a, s]
                linear[a, s] -= columns[a] * total
        draw_columns(rng, pairs @ collapsed.precision[j].T, linear, ridge, state.loadings[j])
        add_scaled(precision, 1.0, congruence(state.loadings[j]) @ collapsed.precision[j])
        add_scaled(pull, 1.0, state.loadings[j] @ target)
    draw_scores(rng, precision, pull)
    state.scores.fill(0.0)
    add_scaled(state.scores, 1.0, pull)


@jit(fastmath=REORDER)
def _update_shrinkage(rng: Generator, state: NonseparableState, prior: RegionPrior) -> None:
    """Draw the ``Ω_s``, move along the ridges of the factors, and draw the increments."""
    n_regions, k, size = state.loadings.shape
    degrees, columns = n_regions + prior.extra_degrees, column_precisions(state.increments)
    roots, white = np.zeros((size, n_regions, n_regions)), np.zeros((size, n_regions, k))
    block, weighted = np.empty((n_regions, k)), np.empty((n_regions, k))
    state.blocks.fill(0.0)
    for s in range(size):
        for j in range(n_regions):
            for a in range(k):
                block[j, a] = state.loadings[j, a, s]
                weighted[j, a] = columns[a] * block[j, a]
        scatter = weighted @ block.T
        for j in range(n_regions):
            scatter[j, j] += degrees
        drawn = draw_wishart(rng, degrees + k, scatter)
        add_scaled(state.blocks[s], 1.0, drawn)
        cholesky_in_place(drawn)
        for j in range(n_regions):
            for other in range(j, n_regions):
                roots[s, j, other] = drawn[other, j]
        add_scaled(white[s], 1.0, roots[s] @ block)

    # Whitened by the roots of Ω, the loadings have the plain prior with local precisions of one.
    flat, local = white.reshape(size * n_regions, k), np.ones((size * n_regions, k))
    shear_factors(rng, flat, local, state.increments, state.scores, np.ones(state.scores.shape))
    stretch_and_swap(rng, flat, local, state.increments, state.scores)
    energies, shapes = np.zeros(k), np.array([prior.first_shape, prior.later_shape])
    for r in range(len(flat)):
        for a in range(k):
            energies[a] += flat[r, a] ** 2
    update_increments(rng, state.increments, energies, len(flat), shapes, False)
    for s in range(size):
        for j in range(n_regions - 1, -1, -1):
            for a in range(k):
                value = white[s, j, a]
                for other in range(j + 1, n_regions):
                    value -= roots[s, j, other] * state.loadings[other, a, s]
                state.loadings[j, a, s] = value / roots[s, j, j]
