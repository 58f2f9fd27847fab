"""The multiplicative gamma prior on the columns of a loading matrix.

Column ``h`` has precision ``τ_h = δ_0 ⋯ δ_h`` times a local precision, with
``δ_0 ~ Gamma(shapes[0], 1)`` and later ``δ ~ Gamma(shapes[1], 1)`` (Bhattacharya and Dunson,
2011). Truncating the later ``δ`` to (1, ∞) makes the precisions increase. The ``δ`` are called
increments here. Every update works in place, and is callable from Numba.
"""

import math

import numpy as np
from numpy.random import Generator

from ..jit import jit
from .gibbs import draw_gamma, draw_gamma_above_one


@jit()
def column_precisions(increments: np.ndarray) -> np.ndarray:
    """Return the cumulative products ``τ`` of the increments."""
    precisions = increments.copy()
    for h in range(1, len(precisions)):
        precisions[h] *= precisions[h - 1]
    return precisions


@jit()
def update_increments(
    rng: Generator,
    increments: np.ndarray,
    energies: np.ndarray,
    n_rows: int,
    shapes: np.ndarray,
    truncated: bool | np.bool_,
) -> None:
    """Draw each increment from its full conditional.

    Parameters
    ----------
    rng : Generator
        The chain's stream.
    increments : ndarray of shape (n_columns,)
        Updated in place.
    energies : ndarray of shape (n_columns,)
        Each column's quadratic form in its local precision, whatever form that has: ``Σ φ λ²``
        for independent entries, ``λ' Ω λ`` for a matrix. It leaves out ``τ``.
    n_rows : int
        The length of a column.
    shapes : ndarray of shape (2,)
        Prior shapes of the first increment and of the later ones.
    truncated : bool
        Whether the later increments exceed 1.
    """
    n_columns = len(increments)
    before = 1.0
    for h in range(n_columns):
        others, total = before, before * energies[h]
        for later in range(h + 1, n_columns):
            others *= increments[later]
            total += others * energies[later]
        shape = shapes[min(h, 1)] + 0.5 * n_rows * (n_columns - h)
        if truncated and h > 0:
            increments[h] = draw_gamma_above_one(rng, shape, 1.0 + 0.5 * total)
        else:
            increments[h] = draw_gamma(rng, shape, 1.0 + 0.5 * total)
        before *= increments[h]


@jit()
def update_local_precisions(
    rng: Generator, local: np.ndarray, loadings: np.ndarray, increments: np.ndarray, degrees: float
) -> np.ndarray:
    """Draw independent Gamma(degrees/2, degrees/2) local precisions; return the energies.

    ``local`` and ``loadings`` are (n_rows, n_columns). The result is what
    :func:`update_increments` takes.
    """
    n_rows, n_columns = local.shape
    energies = np.zeros(n_columns)
    precision = 1.0
    for h in range(n_columns):
        precision *= increments[h]
        for r in range(n_rows):
            square = loadings[r, h] ** 2
            local[r, h] = draw_gamma(rng, 0.5 * (degrees + 1), 0.5 * (degrees + precision * square))
            energies[h] += local[r, h] * square
    return energies


@jit()
def update_shapes(
    rng: Generator,
    shapes: np.ndarray,
    increments: np.ndarray,
    prior_shapes: np.ndarray,
    truncated: bool | np.bool_,
) -> None:
    """Move both shapes by a Metropolis step, under Gamma(prior_shapes, 1) priors."""
    for which in range(2):
        members = increments[:1] if which == 0 else increments[1:]
        log_sum = 0.0
        for value in members:
            log_sum += math.log(value)
        current = shapes[which]
        step = rng.standard_normal()
        proposal = current * math.exp(step)
        # The walk is on the logarithm, whose Jacobian raises the prior's power by one.
        log_ratio = prior_shapes[which] * step + (proposal - current) * (log_sum - 1.0)
        cut = truncated and which == 1
        log_ratio -= len(members) * (_log_normaliser(proposal, cut) - _log_normaliser(current, cut))
        if -rng.standard_exponential() < log_ratio:
            shapes[which] = proposal


@jit()
def _log_normaliser(shape: float, truncated: bool | np.bool_) -> float:
    """Return the log integral of ``x^(shape − 1) e^(−x)`` from 1 if truncated, else from 0."""
    if not truncated:
        return math.lgamma(shape)
    # Legendre's continued fraction converges slowly for large shapes, where the series of the
    # lower part is safe; that series cancels for small ones.
    if shape < 1.0:
        fraction = 0.0
        for k in range(100, 0, -1):
            fraction = k * (k - shape) / (2.0 * k + 2.0 - shape - fraction)
        return -1.0 - math.log(2.0 - shape - fraction)
    term = math.exp(-1.0 - math.lgamma(shape + 1.0))
    below = term
    for k in range(1, 20):
        term /= shape + k
        below += term
    return math.lgamma(shape) + math.log1p(-below)


@jit()
def swap_columns(
    rng: Generator, loadings: np.ndarray, local: np.ndarray, increments: np.ndarray, h: int
) -> bool:
    """Propose that columns ``h`` and ``h + 1`` trade places, with their local precisions.

    The prior orders the columns only loosely, and Gibbs steps alone seldom reorder them. If
    this returns True the caller must swap whatever else belongs to the two factors.
    """
    difference = 0.0
    for r in range(len(loadings)):
        difference += local[r, h + 1] * loadings[r, h + 1] ** 2 - local[r, h] * loadings[r, h] ** 2
    precisions = column_precisions(increments)
    if -rng.standard_exponential() >= 0.5 * (precisions[h + 1] - precisions[h]) * difference:
        return False
    for r in range(len(loadings)):
        loadings[r, h], loadings[r, h + 1] = loadings[r, h + 1], loadings[r, h]
        local[r, h], local[r, h + 1] = local[r, h + 1], local[r, h]
    return True
