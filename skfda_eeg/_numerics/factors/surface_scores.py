"""The law of a tensor factor model's scores, and the moves that trade it against the loadings."""

import math

import numpy as np
from numpy.random import Generator

from ..einsum import add_einsum, einsum, reshape, rows_of, set_einsum, zeros
from ..jit import jit
from ..mcmc.factor_moves import column_energy, rescale, shear_factors, swap_columns, swap_rows
from ..mcmc.gibbs import draw_gamma, draw_normal
from ..mcmc.shrinkage import draw_shape, update_increments, update_local_precisions
from ..native import blas
from .surface_data import Margin, MeanScales, SurfacePrior


@jit()
def draw_score_law(
    rng: Generator,
    curve: Margin,
    trial: Margin,
    scores: np.ndarray,
    mean: np.ndarray,
    own: np.ndarray,
    mean_precisions: np.ndarray,
    prior: SurfacePrior,
    scales: MeanScales,
) -> None:
    """Draw the scores' mean and the precisions of both, then move along each axis' ridges.

    ``scores`` (subject, score), their ``mean`` and their ``own`` precisions are flat.
    """
    (count, n_scores), n_curve, n_trial = scores.shape, curve.increments.size, trial.increments.size
    # Each row holds the centred scores and then their mean, or the prior precisions of those.
    centred, precisions = zeros(n_scores, count + 1), zeros(n_scores, count + 1)
    totals = einsum("ia->a", scores)
    for a in range(n_scores):
        centre = draw_normal(rng, count * own[a] + mean_precisions[a], own[a] * totals[a])
        squares = 0.0
        for i in range(count):
            centred[a, i] = deviation = scores[i, a] - centre
            squares += deviation * deviation
        own[a] = draw_gamma(rng, prior.score_shape + 0.5 * count, prior.score_rate + 0.5 * squares)
        add_einsum(rows_of(precisions, a, 1), "->ai", own[a])
        rate = 0.5 * (scales.degrees * scales.variance + centre * centre)
        centred[a, count] = centre
        precisions[a, count] = draw_gamma(rng, 0.5 * (scales.degrees + 1.0), rate)

    values = reshape(centred, n_curve, n_trial, count + 1)
    spread = reshape(precisions, n_curve, n_trial, count + 1)
    for axis in range(2):
        _move_factors(rng, trial if axis else curve, values, spread, prior, scales)
        values, spread = einsum("kji->jki", values), einsum("kji->jki", spread)

    centred, precisions = reshape(values, n_scores, count + 1), reshape(spread, n_scores, count + 1)
    for a in range(n_scores):
        mean[a] = centred[a, count]
        own[a], mean_precisions[a] = precisions[a, 0], precisions[a, count]
    set_einsum(scores, "ia->ia", rows_of(einsum("ai->ia", centred), 0, count))
    add_einsum(scores, "a->ia", mean)


@jit()
def _move_factors(
    rng: Generator,
    margin: Margin,
    scores: np.ndarray,
    precisions: np.ndarray,
    prior: SurfacePrior,
    scales: MeanScales,
) -> None:
    """Shear, rescale and reorder one axis' factors, and draw their shrinkage prior.

    Every fitted surface stays as it is. ``scores`` and their ``precisions`` are (factor, other
    factor, subject + 1).
    """
    loadings, local, increments, shapes = margin
    (n_factors, n_other, count), n_splines = scores.shape, loadings.shape[0]
    flat = reshape(scores, n_factors, n_other * count)
    spread = reshape(precisions, n_factors, n_other * count)
    shear_factors(rng, loadings, local, increments, flat, spread)

    # Loadings times c, scores over c and their precisions times c²: the law of c² is a gamma.
    column, shape = 1.0, 0.5 * n_splines + n_other * (prior.score_shape + 0.5 * scales.degrees)
    for a in range(n_factors):
        column *= increments[a]
        rate = 0.5 * column * column_energy(loadings, local, a)
        for k in range(n_other):
            rate += prior.score_rate * precisions[a, k, 0]
            rate += 0.5 * scales.degrees * scales.variance * precisions[a, k, count - 1]
        square = draw_gamma(rng, shape, rate)
        rescale(loadings, flat, a, math.sqrt(square))
        blas("dscal", n_other * count, square, (spread, a * n_other * count), 1)
        if a and swap_columns(rng, loadings, local, a, column, increments[a]):
            swap_rows(flat, a)
            swap_rows(spread, a)

    energies = update_local_precisions(rng, local, loadings, increments, prior.local_degrees)
    update_increments(rng, increments, energies, n_splines, shapes, True)
    later = 0.0
    for a in range(1, n_factors):
        later += math.log(increments[a])
    shapes[0] = draw_shape(rng, shapes[0], prior.first_hypershape, 1, math.log(increments[0]), 0)
    shapes[1] = draw_shape(rng, shapes[1], prior.later_hypershape, n_factors - 1, later, 1)
