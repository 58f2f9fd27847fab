"""Steps shared by the two factor priors, ``z = (factor part) + r`` with independent ``r``.

Drawn given ``r``, the coefficient curves and the factors would hardly move. So a sweep integrates
``r`` out, which leaves each subject and region a Gaussian likelihood ``exp(b'μ − μ'Aμ/2)`` for
``μ = θ − r``, and draws ``r`` only at the end, for the variances.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.gibbs import REORDER, cholesky_in_place, draw_gaussian
from ..mcmc.lanes import (
    add_packed_product,
    add_scaled,
    draw_lanes,
    factor_bands,
    invert_bands,
    outer_products,
    pair_index,
    solve_lower,
    solve_upper,
)
from .model import (
    MeanState,
    RegionData,
    RegionPrior,
    add_coef_prior,
    unexplained,
    update_noise,
)

_BLOCK = 6


class Collapsed(NamedTuple):
    """The likelihood of ``μ``, and the factored precision of ``r`` given ``μ``."""

    precision: np.ndarray  # (region, pair of splines, subject): A
    linear: np.ndarray  # (region, spline, subject): b
    factor: np.ndarray  # (region, lag, spline, subject)


@jit()
def empty_collapsed(data: RegionData) -> Collapsed:
    """Allocate what :func:`collapse` fills."""
    n_regions, size, n = data.cross.shape
    pairs = np.empty((n_regions, size * (size + 1) // 2, n))
    return Collapsed(pairs, np.empty(data.cross.shape), np.empty(data.gram.shape))


@jit(fastmath=REORDER)
def collapse(out: Collapsed, state: MeanState, data: RegionData, residual: np.ndarray) -> None:
    """Integrate out ``r``, whose precisions are ``P = residual`` (region, spline).

    With ``M = P + B'B/σ²``, this gives ``A = P − P M⁻¹ P`` and ``b = P M⁻¹ B'y/σ²``.
    """
    n_regions, size, n = data.cross.shape
    for j in range(n_regions):
        factor, linear, packed = out.factor[j], out.linear[j], out.precision[j]
        factor.fill(0.0)
        add_scaled(factor, state.noise_precision[j], data.gram[j])
        for s in range(size):
            for i in range(n):
                factor[0, s, i] += residual[j, s]
                linear[s, i] = state.noise_precision[j] * data.cross[j, s, i]
        factor_bands(factor)
        solve_lower(factor, linear)
        solve_upper(factor, linear)
        invert_bands(factor, packed)
        for s in range(size):
            for i in range(n):
                linear[s, i] *= residual[j, s]
            for t in range(s, size):
                row, both = pair_index(s, t, size), residual[j, s] * residual[j, t]
                diagonal = residual[j, s] * (s == t)
                for i in range(n):
                    packed[row, i] = diagonal - both * packed[row, i]


@jit()
def remainder(collapsed: Collapsed, j: int, held: np.ndarray) -> np.ndarray:
    """The linear term (spline, subject) for the rest of ``μ``, where a part of it is ``held``."""
    linear = collapsed.linear[j].copy()
    add_packed_product(linear, -1.0, collapsed.precision[j], held)
    return linear


@jit(fastmath=REORDER)
def draw_coef(
    rng: Generator,
    state: MeanState,
    data: RegionData,
    collapsed: Collapsed,
    loadings: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Draw ``ψ`` together with the regression of the scores on the covariates.

    Given the scores, ``ψ`` could hardly move along a strong factor. So the scores first shift by
    ``−a'w``, with ``a`` drawn under ``ψ`` integrated out, and ``ψ`` follows.

    The factor part in region ``j`` is ``Σ_g weights[j, g] * loadings[j]' scores[g]``, with
    ``loadings`` (region, factor, spline) and ``scores`` (group, factor, subject).
    """
    n_regions, n_covariates, size = state.coef.shape
    n_groups, k, n = scores.shape
    rows, columns = n_covariates * size, n_covariates * k
    regional = (weights @ scores.reshape(n_groups, k * n)).reshape(n_regions, k, n)
    design_pairs = outer_products(data.design)
    factors, solved = np.empty((n_regions, rows, rows)), np.empty((n_regions, rows, columns + 1))
    # The quadratic form that each region gives its own shift, with the linear term beside it.
    forms = np.zeros((n_regions, columns, columns + 1))
    unpacked = np.empty((size, size), np.uintp)
    for s in range(size):
        for t in range(size):
            unpacked[s, t] = pair_index(s, t, size)
    for j in range(n_regions):
        moments = design_pairs @ collapsed.precision[j].T
        linear = data.design @ remainder(collapsed, j, loadings[j].T @ regional[j]).T
        normal, right = factors[j], solved[j]
        for c in range(n_covariates):
            for e in range(n_covariates):
                pair = pair_index(c, e, n_covariates)
                for s in range(size):
                    row, first = np.uintp(c * size + s), np.uintp(e * size)
                    for t in range(np.uintp(size)):
                        normal[row, first + t] = moments[pair, unpacked[s, t]]
        loaded = (normal.reshape(-1, size) @ loadings[j].T).reshape(rows, columns)
        for r in range(rows):
            for a in range(columns):
                right[r, a] = loaded[r, a]
            right[r, columns] = linear[r // size, r % size]
        for c in range(n_covariates):
            block = loadings[j] @ right[c * size : (c + 1) * size]
            add_scaled(forms[j, c * k : (c + 1) * k], 1.0, block)
        add_coef_prior(normal, state, data, j)
        cholesky_in_place(normal)
        _forward(normal, right)
        add_scaled(forms[j], -1.0, (right.T @ right)[:columns])

    shifts = _shift_scores(rng, data.design, forms, weights, scores)
    for j in range(n_regions):
        coef, factor = state.coef[j].reshape(rows), factors[j]
        centre = solved[j] @ shifts[j]
        for r in range(rows - 1, -1, -1):
            value = centre[r] + rng.standard_normal()
            for e in range(r + 1, rows):
                value -= factor[e, r] * coef[e]
            coef[r] = value / factor[r, r]


@jit(fastmath=REORDER)
def _forward(factor: np.ndarray, values: np.ndarray) -> None:
    """Overwrite ``values`` with ``L⁻¹ values``, for one dense lower factor."""
    size, count = values.shape
    # Blocks of rows let a matrix product do most of the work.
    for start in range(0, size, _BLOCK):
        stop = min(start + _BLOCK, size)
        if start:
            known = factor[start:stop, :start].copy() @ values[:start]
            add_scaled(values[start:stop], -1.0, known)
        for r in range(start, stop):
            for e in range(start, r):
                entry = factor[r, e]
                for a in range(count):
                    values[np.uintp(r), a] -= entry * values[np.uintp(e), a]
            inverse = 1.0 / factor[r, r]
            for a in range(count):
                values[np.uintp(r), a] *= inverse


@jit(fastmath=REORDER)
def _shift_scores(
    rng: Generator, design: np.ndarray, forms: np.ndarray, weights: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Shift each group of scores in turn; return every region's total shift, followed by a 1."""
    n_regions, columns, _ = forms.shape
    n_groups, k, _ = scores.shape
    scatter = design @ design.T
    shifts = np.zeros((n_regions, columns + 1))
    for j in range(n_regions):
        shifts[j, columns] = 1.0
    precision = np.empty((columns, columns))
    totals = (weights * weights).T @ forms.reshape(n_regions, -1)
    for g in range(n_groups):
        shift = design @ scores[g].T
        linear, total = shift.reshape(columns), totals[g].reshape(columns, columns + 1)
        for j in range(n_regions):
            add_scaled(linear, -weights[j, g], forms[j] @ shifts[j])
        for a in range(columns):
            for b in range(a + 1):
                precision[a, b] = total[a, b]
            for c in range(a // k + 1):
                precision[a, c * k + a % k] += scatter[a // k, c]
        draw_gaussian(rng, precision, linear)
        add_scaled(scores[g], -1.0, shift.T @ design)
        for j in range(n_regions):
            for a in range(columns):
                shifts[j, a] += weights[j, g] * linear[a]
    return shifts


@jit(fastmath=REORDER)
def draw_columns(
    rng: Generator, moments: np.ndarray, linear: np.ndarray, ridge: np.ndarray, columns: np.ndarray
) -> None:
    """Draw each factor's spline loadings given the others; the last three are (factor, spline).

    ``moments`` (pair of factors, pair of splines) is the likelihood's precision, packed on both
    axes, and ``ridge`` the diagonal that the prior adds to it.
    """
    k, size = columns.shape
    precision = np.empty((size, size))
    for a in range(k):
        for s in range(size):
            columns[a, s] = linear[a, s]
        for b in range(k):
            pair, row = pair_index(a, b, k), 0
            for s in range(size):
                if a == b:
                    for t in range(s, size):
                        precision[t, s] = moments[pair, row + t - s]
                    precision[s, s] += ridge[a, s]
                else:
                    value, total = columns[b, s], moments[pair, row] * columns[b, s]
                    for t in range(s + 1, size):
                        entry = moments[pair, np.uintp(row + t - s)]
                        total += entry * columns[b, np.uintp(t)]
                        columns[a, np.uintp(t)] -= entry * value
                    columns[a, s] -= total
                row += size - s
        draw_gaussian(rng, precision, columns[a])


@jit(fastmath=REORDER)
def draw_residuals_and_noise(
    rng: Generator,
    state: MeanState,
    data: RegionData,
    prior: RegionPrior,
    collapsed: Collapsed,
    j: int,
    factor_part: np.ndarray,
) -> np.ndarray:
    """Draw ``r`` in region ``j`` and then the noise; return ``Σ_i r²`` for each spline."""
    size, n = factor_part.shape
    coefficients = state.coef[j].T @ data.design
    add_scaled(coefficients, 1.0, factor_part)
    residuals = np.zeros((size, n))
    add_scaled(residuals, state.noise_precision[j], unexplained(data, j, coefficients))
    draw_lanes(rng, collapsed.factor[j], residuals)
    add_scaled(coefficients, 1.0, residuals)
    update_noise(rng, state, data, prior, j, coefficients)
    energies = np.zeros(size)
    for s in range(size):
        for i in range(n):
            energies[s] += residuals[s, i] ** 2
    return energies
