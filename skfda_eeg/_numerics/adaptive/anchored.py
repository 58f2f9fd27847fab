"""The posterior for many rows, at a cost of rows × anchors².

The predictors are f = V u + r, with u ~ N(0, I). V V' is the covariance that some rows, the
anchors, explain. The remainder r is independent between people and makes up the exact covariance
within each (the partially independent conditional of Quiñonero-Candela and Rasmussen, 2005).

With R the remainder's covariance, sites (τ, ν) and P = (R + 1/τ)⁻¹, which is block-diagonal,

    u ~ N(S V' P ν/τ, S),  S = (I + V' P V)⁻¹,
    f = (P/τ) V u + the posterior of r alone.
"""

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from .posterior import Posterior, Sites, inverse_from
from .prior import Prior, Sample

# An anchor whose variance given the others is below this share of the largest adds nothing.
_REDUNDANT = 1e-8
# A person with more rows than this is cut into blocks that are taken as independent.
_LARGEST_BLOCK = 1000


class AnchoredSolver:
    """Gives the posterior for any sites. Blocks of one size are solved together."""

    def __init__(
        self, prior: Prior, sample: Sample, anchors: np.ndarray, people: np.ndarray
    ) -> None:
        cross, variances = prior.covariance(sample, sample[anchors])
        among = cross[anchors]
        factor, order, rank, _ = lapack.dpstrf(among, _REDUNDANT * among.max(), lower=True)
        kept = order[:rank] - 1
        self.anchors = anchors[kept]
        self.whitening = lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=True)[0]
        self.features = cross[:, kept] @ self.whitening.T
        del cross

        self.blocks = []  # of each size: the rows as (block, row), and R as (block, row, row)
        for rows in _blocks_by_size(people):
            if rows.shape[1] == 1:
                whole = (variances + prior.personal_variances(sample))[rows][:, :, None]
            else:
                whole = np.stack([prior.among(sample[own], people[own]) for own in rows])
            features = self.features[rows]
            self.blocks.append((rows, whole - features @ features.mT))

    def __call__(self, sites: Sites) -> Posterior:
        """Integrate out the remainders, and solve for u. ``dual`` and ``reduction`` are of u."""
        root, count = np.sqrt(sites.precision), self.features.shape[1]
        system, pull, log_determinant = np.eye(count), np.zeros(count), 0.0
        mean, variance = np.empty((2, len(root)))
        carried = np.empty_like(self.features)  # (P/τ) V
        for rows, remainder in self.blocks:
            roots = root[rows][:, :, None]
            factor = np.linalg.cholesky(np.eye(rows.shape[1]) + roots * remainder * roots.mT)
            log_determinant += 2 * np.log(np.linalg.diagonal(factor)).sum()
            inverse = np.linalg.inv(factor)
            half = inverse * roots.mT  # P = half' half
            scaled = half @ self.features[rows]
            targets = half @ (sites.pull / sites.precision)[rows][:, :, None]
            flat = scaled.reshape(-1, count)
            system += flat.T @ flat
            pull += flat.T @ targets.ravel()
            carried[rows] = (half.mT / roots**2) @ scaled
            mean[rows] = (remainder @ (half.mT @ targets))[:, :, 0]
            variance[rows] = np.maximum(1 - (inverse**2).sum(axis=1), 0.0) / sites.precision[rows]

        factor = cholesky(system, lower=True, check_finite=False)
        u = cho_solve((factor, True), pull, check_finite=False)
        mean += carried @ u
        spread = solve_triangular(
            factor, carried.T, lower=True, overwrite_b=True, check_finite=False
        )
        variance += np.einsum("ji,ji->i", spread, spread)
        log_determinant += 2 * np.log(factor.diagonal()).sum()
        return Posterior(mean, variance, log_determinant, u, np.eye(count) - inverse_from(factor))

    def among_anchors(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """A solution's ``dual`` and ``reduction`` in terms of the anchors."""
        whitening = self.whitening
        return whitening.T @ posterior.dual, whitening.T @ posterior.reduction @ whitening


def _blocks_by_size(people: np.ndarray) -> list[np.ndarray]:
    """The rows of each person, stacked with those of all who have as many."""
    by_size: dict[int, list[np.ndarray]] = {}
    for own in np.split(np.argsort(people, kind="stable"), np.cumsum(np.bincount(people))[:-1]):
        for block in np.array_split(own, -(-len(own) // _LARGEST_BLOCK)):
            by_size.setdefault(len(block), []).append(block)
    return [np.stack(blocks) for blocks in by_size.values()]
