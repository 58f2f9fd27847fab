"""The sampler for the sandwich prior: ``Z_i = Υ H_i Γ' + R_i``, all as (region, spline).

The regions and the splines each have loadings, and a factor of the precisions of ``R``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.factor_moves import shear_factors, stretch_and_swap
from ..mcmc.gibbs import REORDER, draw_gamma, draw_gaussian, draw_stretch
from ..mcmc.lanes import (
    add_packed_product,
    add_scaled,
    congruence,
    draw_scores,
    outer_products,
    pair_index,
)
from ..mcmc.shrinkage import column_precisions, update_increments, update_local_precisions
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


class Side(NamedTuple):
    """The regions' or the splines' half of the prior."""

    loadings: np.ndarray  # (row, factor)
    local: np.ndarray  # (row, factor)
    increments: np.ndarray  # (factor,)
    residual_precision: np.ndarray  # (row,)


class SandwichState(NamedTuple):
    """Everything that a sweep changes."""

    mean: MeanState
    regions: Side
    splines: Side
    scores: np.ndarray  # (region factor, spline factor, subject): H


@dataclass(frozen=True)
class SandwichSampler:
    """The model with its data, in the form that :func:`.chains.run_chains` takes."""

    data: RegionData
    prior: RegionPrior
    n_factors: int

    def start(self, rng: Generator) -> SandwichState:
        """Start from small random loadings and large residuals."""
        *sizes, n = self.data.cross.shape
        shapes = [(size, min(self.n_factors, size)) for size in sizes]
        regions, splines = (
            Side(
                0.2 * rng.standard_normal(shape),
                np.ones(shape),
                1.0 + rng.random(shape[1]),
                rng.lognormal(sigma=0.7, size=shape[:1]),
            )
            for shape in shapes
        )
        scores = rng.standard_normal((shapes[0][1], shapes[1][1], n))
        return SandwichState(start_mean(rng, self.data), regions, splines, scores)

    def advance(self, state: SandwichState, rng: Generator, n_sweeps: int) -> None:
        """Run sweeps in place."""
        _sweeps(rng, state, self.data, self.prior, n_sweeps)

    def record(self, state: SandwichState) -> dict[str, np.ndarray]:
        """Keep what describes the population."""
        return {
            "coef": state.mean.coef,
            "noise_precision": state.mean.noise_precision,
            "region_loadings": state.regions.loadings,
            "spline_loadings": state.splines.loadings,
            "residual_precision": np.outer(
                state.regions.residual_precision, state.splines.residual_precision
            ),
        }


@jit()
def _sweeps(
    rng: Generator, state: SandwichState, data: RegionData, prior: RegionPrior, n_sweeps: int
) -> None:
    n_regions, size, _ = data.cross.shape
    regions, splines, collapsed = state.regions, state.splines, empty_collapsed(data)
    energies = np.empty((n_regions, size))
    for _ in range(n_sweeps):
        residual = np.outer(regions.residual_precision, splines.residual_precision)
        collapse(collapsed, state.mean, data, residual)
        _draw_factors(rng, state, data, collapsed)
        update_smoothness(rng, state.mean, data, prior)
        _update_shrinkage(rng, state, prior)
        regional = _mix(regions.loadings, state.scores)
        energies.fill(0.0)
        for j in range(n_regions):
            part = splines.loadings @ regional[j]
            drawn = draw_residuals_and_noise(rng, state.mean, data, prior, collapsed, j, part)
            add_scaled(energies[j], 1.0, drawn)
        _draw_residual_precisions(rng, state, prior, energies)


@jit()
def _mix(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply along the first of three axes."""
    count, rows, n = values.shape
    return (matrix @ values.reshape(count, rows * n)).reshape(len(matrix), rows, n)


@jit(fastmath=REORDER)
def _draw_factors(
    rng: Generator, state: SandwichState, data: RegionData, collapsed: Collapsed
) -> None:
    """Draw ``ψ``, ``H``, ``Υ`` and ``Γ`` in turn."""
    n_regions, size, n = data.cross.shape
    regions, splines = state.regions, state.splines
    k = splines.loadings.shape[1]
    columns = splines.loadings.T.copy()
    reducer, reduced = congruence(columns), np.empty((n_regions, k * (k + 1) // 2, n))
    repeated, weighted = np.zeros((n_regions, k, size)), np.zeros(regions.loadings.shape)
    for j in range(n_regions):
        np.dot(reducer, collapsed.precision[j], reduced[j])  # Γ' A Γ
        add_scaled(repeated[j], 1.0, columns)
        information = 0.0
        for a in range(k):
            for i in range(n):
                information += reduced[j, pair_index(a, a, k), i]
        add_scaled(weighted[j], information, regions.loadings[j])

    # H is isotropic a priori, so it may be turned until the data make its rows nearly independent.
    rotation = np.linalg.eigh(weighted.T @ regions.loadings)[1].copy()
    weights, scores = regions.loadings @ rotation, _mix(rotation.T.copy(), state.scores)
    draw_coef(rng, state.mean, data, collapsed, repeated, weights, scores)
    targets, projected = np.zeros((n_regions, size, n)), np.empty((n_regions, k, n))
    for j in range(n_regions):
        add_scaled(targets[j], 1.0, remainder(collapsed, j, state.mean.coef[j].T @ data.design))
        np.dot(columns, targets[j], projected[j])
    _draw_rows_of_scores(rng, scores, weights, reduced, projected.copy())
    state.scores.fill(0.0)
    add_scaled(state.scores, 1.0, _mix(rotation, scores))

    _draw_region_loadings(rng, regions, state.scores, reduced, projected)
    _draw_spline_loadings(rng, splines, _mix(regions.loadings, state.scores), collapsed, targets)


@jit(fastmath=REORDER)
def _draw_rows_of_scores(
    rng: Generator, scores: np.ndarray, weights: np.ndarray, reduced: np.ndarray, pulls: np.ndarray
) -> None:
    """Draw one row of every ``H_i`` after another; ``pulls`` is used up."""
    regional = _mix(weights, scores)
    for j in range(len(weights)):
        add_packed_product(pulls[j], -1.0, reduced[j], regional[j])
    precisions = _mix((weights * weights).T.copy(), reduced)
    for g in range(len(scores)):
        step = np.zeros(scores[g].shape)
        add_scaled(step, -1.0, scores[g])
        for j in range(len(weights)):
            add_scaled(step, weights[j, g], pulls[j])
        draw_scores(rng, precisions[g], step)
        add_scaled(scores[g], 1.0, step)
        if g + 1 < len(scores):
            for j in range(len(weights)):
                add_packed_product(pulls[j], -weights[j, g], reduced[j], step)


@jit()
def _draw_region_loadings(
    rng: Generator, regions: Side, scores: np.ndarray, reduced: np.ndarray, projected: np.ndarray
) -> None:
    k = len(scores)
    flat, columns = scores.reshape(k, -1), column_precisions(regions.increments)
    products = np.empty(scores.shape)
    for j in range(len(reduced)):
        products.fill(0.0)
        for g in range(k):
            add_packed_product(products[g], 1.0, reduced[j], scores[g])
        precision = flat @ products.reshape(k, -1).T
        for g in range(k):
            precision[g, g] += columns[g] * regions.local[j, g]
        np.dot(flat, projected[j].ravel(), regions.loadings[j])
        draw_gaussian(rng, precision, regions.loadings[j])


@jit()
def _draw_spline_loadings(
    rng: Generator, splines: Side, regional: np.ndarray, collapsed: Collapsed, targets: np.ndarray
) -> None:
    size, k = splines.loadings.shape
    moments, linear = np.zeros((k * (k + 1) // 2, size * (size + 1) // 2)), np.zeros((k, size))
    for j in range(len(regional)):
        add_scaled(moments, 1.0, outer_products(regional[j]) @ collapsed.precision[j].T)
        add_scaled(linear, 1.0, regional[j] @ targets[j].T)
    ridge, columns = splines.local.T.copy(), splines.loadings.T.copy()
    precisions = column_precisions(splines.increments)
    for a in range(k):
        for s in range(size):
            ridge[a, s] *= precisions[a]
    draw_columns(rng, moments, linear, ridge, columns)
    for a in range(k):
        for s in range(size):
            splines.loadings[s, a] = columns[a, s]


@jit()
def _update_shrinkage(rng: Generator, state: SandwichState, prior: RegionPrior) -> None:
    """Move each side along its ridges and draw its precisions; then trade scale between them."""
    k1, k2, n = state.scores.shape
    _update_side(rng, state.regions, state.scores.reshape(k1, k2 * n), prior)
    turned = np.empty((k2, k1, n))
    _transpose_into(turned, state.scores)
    _update_side(rng, state.splines, turned.reshape(k2, k1 * n), prior)
    _transpose_into(state.scores, turned)

    first, second = state.regions, state.splines
    factor = draw_stretch(rng, 0.0, 2 * first.increments[0], 2 * second.increments[0])
    for side, scale in ((first, factor), (second, 1 / factor)):
        side.increments[0] *= scale**2
        add_scaled(side.loadings, 1 / scale - 1, side.loadings)


@jit()
def _transpose_into(out: np.ndarray, values: np.ndarray) -> None:
    for a in range(values.shape[0]):
        for b in range(values.shape[1]):
            for i in range(values.shape[2]):
                out[b, a, i] = values[a, b, i]


@jit()
def _update_side(rng: Generator, side: Side, scores: np.ndarray, prior: RegionPrior) -> None:
    loadings, local, increments = side.loadings, side.local, side.increments
    shear_factors(rng, loadings, local, increments, scores, np.ones(scores.shape))
    stretch_and_swap(rng, loadings, local, increments, scores)
    energies = update_local_precisions(rng, local, loadings, increments, prior.local_degrees)
    shapes = np.array([prior.first_shape, prior.later_shape])
    update_increments(rng, increments, energies, len(loadings), shapes, False)


@jit()
def _draw_residual_precisions(
    rng: Generator, state: SandwichState, prior: RegionPrior, energies: np.ndarray
) -> None:
    """Draw both factors of the residual precisions, then trade scale between them."""
    first, second = state.regions.residual_precision, state.splines.residual_precision
    n, shape, rate = state.scores.shape[2], prior.residual_shape, np.sqrt(prior.residual_rate)
    for own, other, table in ((first, second, energies), (second, first, energies.T.copy())):
        totals = table @ other
        for r in range(len(own)):
            own[r] = draw_gamma(rng, shape + 0.5 * n * len(other), rate + 0.5 * totals[r])
    power = 2 * shape * (len(first) - len(second))
    factor = draw_stretch(rng, power, 2 * rate * first.sum(), 2 * rate * second.sum())
    add_scaled(first, factor**2 - 1, first)
    add_scaled(second, factor**-2 - 1, second)
