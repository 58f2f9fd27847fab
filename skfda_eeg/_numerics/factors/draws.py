"""Posterior draws of a spline factor model, held as factors, and what follows from them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from ..eigen import Basis, count_components, weighted_eigh
from .spline_statistics import ProductSplines

_CHUNK_VALUES = 2**20
# Equal eigenvalues turn more than this share of the draws in about nine studies of ten.
_MOST_TURNED = 0.02


@dataclass(frozen=True, eq=False)
class FactorDraws:
    """The law of one subject's surface under each draw; chains are joined end to end.

    A subject's spline coefficients (curve spline, trial spline) are ``mean + Λ η Γ' + ζ``, where
    ``Λ`` and ``Γ`` are the loadings, and all entries of ``η`` and ``ζ`` are independent, centred
    and Gaussian. Plain curves have one trial, one trial factor and no ``ζ``.

    Attributes
    ----------
    splines : ProductSplines
        The splines on the grid, as ``trial`` and ``curve``, each (n_points, n_splines).
    mean : ndarray of shape (n_draws, n_curve_splines * n_trial_splines)
    curve_loadings, trial_loadings : ndarray of shape (n_draws, n_splines, n_factors)
    score_variances : ndarray of shape (n_draws, n_curve_factors, n_trial_factors)
    residual_variances : ndarray of shape (n_draws, n_curve_splines, n_trial_splines), or None
    noise_variance : ndarray of shape (n_draws,)
    """

    splines: ProductSplines
    mean: np.ndarray
    curve_loadings: np.ndarray
    trial_loadings: np.ndarray
    score_variances: np.ndarray
    residual_variances: np.ndarray | None
    noise_variance: np.ndarray

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: Any) -> Self:
        """Select draws by a position, a slice or an array of positions; their axis stays."""
        index = [index] if np.isscalar(index) else index
        arrays = {k: v[index] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def rescaled(self, scale: float, offset: float = 0.0) -> Self:
        """Return the law of ``scale * y + offset``. Splines sum to one at every point."""
        residual = self.residual_variances
        return replace(
            self,
            mean=scale * self.mean + offset,
            score_variances=scale**2 * self.score_variances,
            residual_variances=None if residual is None else scale**2 * residual,
            noise_variance=scale**2 * self.noise_variance,
        )

    def product_loadings(self) -> np.ndarray:
        """Return ``Λ ⊗ Γ`` (draw, coefficient, score), scaled for scores of unit variance."""
        product = np.einsum("dmk,dsj->dmskj", self.curve_loadings, self.trial_loadings)
        product *= np.sqrt(self.score_variances)[:, None, None]
        return product.reshape(len(self), self.splines.size, -1)

    def marginal(self, role: str, other_weights: np.ndarray) -> "FactorDraws":
        """Return centred curves along one axis, with the covariance integrated over the other."""
        own, other = self.curve_loadings, self.trial_loadings
        splines, other_splines = self.splines.curve, self.splines.trial
        if role == "trial":
            own, other, splines, other_splines = other, own, other_splines, splines
        summed = "dab,db->da" if role == "curve" else "dba,db->da"
        gram = (other_splines.T * other_weights) @ other_splines
        variances = np.einsum(summed, self.score_variances, (other * (gram @ other)).sum(axis=1))
        residual = self.residual_variances
        if residual is not None:
            residual = np.einsum(summed, residual, np.diag(gram)[None])[..., None]
        return FactorDraws(
            ProductSplines(np.ones((1, 1)), splines),
            mean=np.zeros(own.shape[:2]),
            curve_loadings=own,
            trial_loadings=np.ones((len(self), 1, 1)),
            score_variances=variances[..., None],
            residual_variances=residual,
            noise_variance=np.zeros(len(self)),
        )

    def traces(self, weights: np.ndarray) -> np.ndarray:
        """Return each draw's variance of plain curves, integrated under ``weights``."""
        gram = (self.splines.curve.T * weights) @ self.splines.curve
        loadings = self.product_loadings()
        traces = (loadings * (gram @ loadings)).sum(axis=(1, 2))
        if self.residual_variances is not None:
            traces += self.residual_variances[..., 0] @ np.diag(gram)
        return traces

    def product_variances(self, curve: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Return the variance (draw, k, j) of the inner product with each product of functions.

        ``curve`` (k, n_points) and ``trial`` (j, n_trials) include their quadrature weights.
        """
        curve, trial = curve @ self.splines.curve, trial @ self.splines.trial
        first, second = (curve @ self.curve_loadings) ** 2, (trial @ self.trial_loadings) ** 2
        variances = first @ self.score_variances @ second.swapaxes(1, 2)
        if self.residual_variances is not None:
            variances += curve**2 @ self.residual_variances @ trial.T**2
        return variances

    def kernel(self) -> np.ndarray:
        """Return the covariance (trial, curve, trial, curve), averaged over the draws."""
        covariance = np.zeros((self.splines.size,) * 2)
        for start in range(0, len(self), 100):
            loadings = self[start : start + 100].product_loadings()
            covariance += np.tensordot(loadings, loadings, axes=((0, 2), (0, 2))) / len(self)
        if self.residual_variances is not None:
            covariance += np.diag(self.residual_variances.mean(axis=0).ravel())
        return self.splines.evaluate(np.moveaxis(self.splines.evaluate(covariance), 0, -1))

    def sample(self, rng: Generator, noise: bool) -> np.ndarray:
        """Draw one new subject under each draw: (draw, trial, curve)."""
        scores = rng.normal(scale=np.sqrt(self.score_variances))
        deviations = self.curve_loadings @ scores @ self.trial_loadings.swapaxes(1, 2)
        if self.residual_variances is not None:
            deviations += rng.normal(scale=np.sqrt(self.residual_variances))
        surfaces = self.splines.evaluate(self.mean + deviations.reshape(len(self), -1))
        if noise:
            surfaces += rng.normal(0, np.sqrt(self.noise_variance)[:, None, None], surfaces.shape)
        return surfaces


@dataclass(frozen=True, eq=False)
class EigenDraws:
    """The leading eigenpairs of each draw's covariance, and of their average.

    Attributes
    ----------
    pooled : Basis
        Those of the averaged covariance, whose trace is ``total``.
    components : ndarray of shape (n_draws, n_components, n_points)
    variances, shares : ndarray of shape (n_draws, n_components)
        The eigenvalues, and their shares of each draw's trace.
    averaged : Basis
        The averages of the draws' eigenfunctions and eigenvalues. Tails do not change it.
    """

    pooled: Basis
    total: float
    components: np.ndarray
    variances: np.ndarray
    shares: np.ndarray
    averaged: Basis


def tied_components(draws: np.ndarray, pooled: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mark the eigenfunctions whose ``draws`` (..., component, point) turn into other ones.

    A draw has turned if it is more than 45 degrees from the ``pooled`` eigenfunction of its rank.
    """
    turned = ((draws * pooled) @ weights) ** 2 < 0.5
    return turned.reshape(-1, len(pooled)).mean(axis=0) > _MOST_TURNED


def decompose_draws(curves: FactorDraws, weights: np.ndarray, n_components: float) -> EigenDraws:
    """Decompose each draw's covariance, with the signs that lie nearer to the pooled ones.

    ``n_components`` is a count, or the fraction of the variance to explain on average.
    """
    loadings, residual = curves.product_loadings(), curves.residual_variances
    average = np.tensordot(loadings, loadings, axes=((0, 2), (0, 2))) / len(curves)
    if residual is not None:
        average += np.diag(residual.mean(axis=0).ravel())
    pooled, frame = weighted_eigh(average, weights, design=curves.splines.curve)
    # The frame is orthonormal and spans the splines, so the rest is free of the grid.
    to_frame = (frame * weights) @ curves.splines.curve
    # A draw's own eigenfunctions explain more than the pooled ones, so it needs no more of them.
    most = count_components(pooled.clip(0), n_components) + 1

    def of_draws(draws: slice) -> tuple[np.ndarray, np.ndarray]:
        root = to_frame @ loadings[draws]
        if residual is None:
            vectors, singular, _ = np.linalg.svd(root, full_matrices=False)
            return singular**2, vectors[..., :most].copy()
        covariance = (to_frame * residual[draws].swapaxes(1, 2)) @ to_frame.T
        variances, vectors = np.linalg.eigh(covariance + root @ root.swapaxes(1, 2))
        return variances[:, ::-1].clip(0), vectors[..., ::-1][..., :most].copy()

    step = max(_CHUNK_VALUES // to_frame.size, 1)
    parts = [of_draws(slice(start, start + step)) for start in range(0, len(curves), step)]
    variances, vectors = map(np.concatenate, zip(*parts, strict=True))
    shares = variances / variances.sum(axis=1, keepdims=True)
    count = min(count_components(shares.mean(axis=0), n_components), most)
    signs = np.where(np.diagonal(vectors, axis1=1, axis2=2) < 0, -1.0, 1.0)
    coordinates = (vectors.swapaxes(1, 2) * signs[..., None])[:, :count]
    components, variances = np.tensordot(coordinates, frame, axes=1), variances[:, :count]
    return EigenDraws(
        Basis(frame[:count], pooled[:count].clip(0)),
        total=float(pooled.clip(0).sum()),
        components=components,
        variances=variances,
        shares=shares[:, :count],
        averaged=Basis(components.mean(axis=0), variances.mean(axis=0)),
    )
