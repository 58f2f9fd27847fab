"""The exact gradient and Hessian of the deviance of ``mixed_model``, in its two covariances.

Let ``P = V⁻¹ − V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹`` and ``r = V⁻¹e / σ``. Along changes ``Z A Z'`` and
``Z B Z'`` of ``V``, the REML deviance has the derivatives ::

    first:   tr(Z'PZ A) − u'A u,    u = Z'r
    second:  −tr(Z'PZ A Z'PZ B) + 2 u'A Z'PZ B u − (u'A u)(u'B u) / ν

``A`` repeats one q × q block for each *unit* of a level: each subject, or each region of each.
Write ``Z'PZ = h − b b'``, where ``h = Z'V⁻¹Z`` has no entries between subjects, and ``b`` has a
column for each fixed effect. The second derivative is then a sum over subjects, less three
products of such sums ::

    tr(h A (2 u u' + 2 b b' − h) B) − 2 <b'A u, b'B u> − (u'A u)(u'B u) / ν − <b'A b, b'B b>

For maximum likelihood ``h`` replaces ``Z'PZ`` in the traces, so ``b b'`` and the last term go.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .mixed_model import CrossProducts, Profile, whitened_products


@dataclass(frozen=True)
class Derivatives:
    """Derivatives of the deviance in the entries of the two relative covariances."""

    gradient: np.ndarray  # (2, q, q)
    hessian: np.ndarray  # (2 q q, 2 q q), valid along symmetric directions
    precision: np.ndarray  # (2, q, q): mean Z' V^-1 Z of a subject and of a region


def derivatives(products: CrossProducts, fit: Profile) -> Derivatives:
    """Evaluate the formulas above. A subject's matrices run over its (region, q) pairs."""
    state, counts = fit.state, products.counts
    n, n_regions, q, _ = state.zw.shape
    p, blocks = len(fit.shift), (n, n_regions, q, n_regions, q)

    whitened = whitened_products(state).reshape(-1, p + 1)
    u = (whitened @ np.append(-fit.shift, 1.0) / np.sqrt(fit.noise_variance)).reshape(n, -1, 1)
    inverse = solve_triangular(fit.factor, np.eye(p), lower=True, check_finite=False)
    b = (whitened[:, :p] @ inverse.T).reshape(n, -1, p)
    stacked = state.zz.reshape(n, -1, q)
    h = -(stacked @ state.posterior @ stacked.mT)
    np.einsum("nrarb->nrab", h.reshape(blocks))[...] += state.zz
    outer = u * u.mT + b @ b.mT if fit.restricted else u * u.mT

    hessian = _paired_traces(counts[:, None, None] * h, 2 * outer - h, q)
    u, b = (np.sqrt(counts)[:, None, None, None] * x.reshape(n, n_regions, q, -1) for x in (u, b))
    terms = [(2, u, b), (1 / fit.dof, u, u)] + [(1, b, b)] * fit.restricted
    for factor, left, right in terms:
        sums = _unit_products(left, right)
        hessian -= factor * (sums @ sums.T)

    def by_level(matrix: np.ndarray) -> np.ndarray:
        """Sums over the sample of each subject's q × q block, and of each region's."""
        total = np.tensordot(counts, matrix, axes=1).reshape(blocks[1:])
        return np.stack([total.sum(axis=(0, 2)), np.einsum("rarb->ab", total)])

    information, n_units = by_level(h), counts.sum() * np.array([1, n_regions])
    return Derivatives(information - by_level(outer), hessian, information / n_units[:, None, None])


def _paired_traces(left: np.ndarray, right: np.ndarray, q: int) -> np.ndarray:
    """Σ tr(left A right B) over subjects, as a matrix between the entries of A and of B."""
    n, size, _ = left.shape
    over_regions = np.tile(np.eye(q), size // q)  # the subject level's Z is the regions' sum

    def between(matrix: np.ndarray, row: int, column: int) -> np.ndarray:
        """The q × q blocks that pair the units of two levels, one flattened block per row."""
        matrix = matrix if row else over_regions @ matrix
        matrix = matrix if column else matrix @ over_regions.T
        return matrix.reshape(n, -1, q, matrix.shape[2] // q, q).swapaxes(2, 3).reshape(-1, q * q)

    traces = np.empty((2, q * q, 2, q * q))
    for row, column in [(0, 0), (0, 1), (1, 1)]:
        pairs = between(left, row, column).T @ between(right, row, column)
        traces[row, :, column] = pairs.reshape(q, q, q, q).swapaxes(1, 2).reshape(q * q, q * q)
    traces[1, :, 0] = traces[0, :, 1].T
    return traces.reshape(2 * q * q, -1)


def _unit_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left' A right``, flattened, in a row for each entry of A.

    Both are (subject, region, q, column).
    """
    _, n_regions, q, _ = left.shape

    def summed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        total = one.reshape(-1, q * one.shape[-1]).T @ other.reshape(-1, q * other.shape[-1])
        return total.reshape(q, one.shape[-1], q, -1).swapaxes(1, 2).reshape(q * q, -1)

    by_region = summed(left, right)
    by_subject = by_region if n_regions == 1 else summed(left.sum(axis=1), right.sum(axis=1))
    return np.concatenate([by_subject, by_region])
