"""Bayesian functional principal component analysis."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._checks import check_count, check_n_components
from .._data import Layout, check_memory
from .._numerics.eigen import count_components
from .._numerics.factors.draws import decompose_draws
from .._numerics.factors.spline_statistics import ProductSplines
from .._numerics.splines import SplineBasis
from ._chains import label_draws
from ._factor_model import FactorModel
from ._settings import least_count, read_prior

__all__ = ["BayesFPCA"]

_MOST_DEFAULT_SPLINES = 40


class BayesFPCA(FactorModel):
    """Principal components of noisy curves, with the posterior of the mean and eigenfunctions.

    Each curve is ``y = B (β + Λ η) + ε``: B-splines ``B``, a smooth mean ``β``, loadings ``Λ``
    under a multiplicative gamma shrinkage prior, standard normal scores ``η`` and white noise
    [1]_. Every draw's covariance is decomposed into eigenfunctions, whose signs are aligned.
    ``X`` is (subject, curve), and NaN marks points that were not observed.

    Parameters
    ----------
    n_components : int or float, default=0.9
        How many eigenfunctions to report, or the fraction of the variance that they explain on
        average over the draws. It does not restrict the model.
    n_basis : int, optional
        The number of splines. By default half the grid points, from 4 to 40.
    n_factors : int, optional
        The rank of the covariance. By default a quarter of the splines, and at least 6.
    prior : dict, optional
        Hyperparameters to change. They describe the data less their grand mean, divided by their
        standard deviation across subjects. ``noise_shape``, ``noise_rate`` (1e-4 each): the
        gamma prior of the noise precision. ``mean_shape`` (1), ``mean_rate`` (0.03): that of
        the precision of the mean's first differences, to whose penalty ``mean_ridge`` (1e-5) is
        added. ``local_degrees`` (10), ``first_shape`` (1), ``later_shape`` (2): the shrinkage
        prior's ν, a₁ and a₂.
    n_draws : int, default=1000
        The draws kept from each chain.
    n_warmup : int, default=500
        The sweeps that each chain discards first.
    thin : int, default=2
        The sweeps from one draw to the next.
    n_chains : int, default=4
        The number of independent chains.
    grid : array-like of shape (n_points,), optional
        Positions along the curve. By default the coordinate of ``X``, or else even on [0, 1].
    n_jobs : int, optional
        How many chains run at once.
    random_state : int, Generator or None
        Seed. The draws do not depend on ``n_jobs``.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    mean_ : ndarray of shape (n_points,)
        The posterior mean of the mean function.
    components_ : ndarray of shape (n_components, n_points)
        The eigenfunctions of the averaged covariance, orthonormal under trapezoid weights.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        Their eigenvalues, and their shares of that covariance's trace.
    averaged_components_ : ndarray of shape (n_components, n_points)
        The average of the draws' eigenfunctions. Uncertain ones have norms below 1.
    averaged_variance_ : ndarray of shape (n_components,)
        The average of the draws' eigenvalues.
    noise_variance_ : float
        The posterior mean of the noise variance.
    draws_ : Dataset
        Over (chain, draw): ``mean`` (curve), ``components`` (component, curve),
        ``explained_variance`` and ``explained_variance_ratio`` (component), ``noise_variance``.
    factors_ : record
        Every draw's spline coefficients, loadings and variances. ``factors_.kernel()`` is the
        averaged covariance, and ``factors_[i].kernel()`` that of one draw.
    diagnostics_ : DataFrame
        The worst ``r_hat`` and ``ess`` of the mean, the noise, and each eigenfunction and
        eigenvalue. Functions are checked at ten points.
    r_hat_, ess_ : float
        The worst of those. ``fit`` warns above 1.05 and below 100.
    n_components_, n_basis_, n_factors_ : int
        The sizes used.
    axes_ : mapping
        The grid and labels seen in ``fit``, by role.
    n_features_in_ : int
        The number of grid points.

    See Also
    --------
    BayesLongFPCA : The same for curves that change over trials.
    skfda_eeg.inference.posterior_envelope : Central envelopes of the draws.

    References
    ----------
    .. [1] Boland (2022). Functional Data Analysis Tools for the Analysis of High-Dimensional
       Brain Imaging Data. PhD thesis, UCLA, chapter 2.

    Examples
    --------
    >>> from skfda_eeg import BayesFPCA
    >>> from skfda_eeg.datasets import make_bayes_curves
    >>> X, _, truth = make_bayes_curves(random_state=0)
    >>> model = BayesFPCA(n_components=2, n_draws=250, random_state=0).fit(X)
    >>> dict(model.draws_["components"].sizes)
    {'chain': 4, 'draw': 250, 'component': 2, 'curve': 40}
    >>> model.transform(X).shape
    (50, 2)
    """

    _layout = Layout(("curve",), (("curve",),))

    def __init__(
        self,
        n_components: float = 0.9,
        n_basis: int | None = None,
        n_factors: int | None = None,
        *,
        prior: Mapping[str, float] | None = None,
        n_draws: int = 1000,
        n_warmup: int = 500,
        thin: int = 2,
        n_chains: int = 4,
        grid: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.n_basis = n_basis
        self.n_factors = n_factors
        self.prior = prior
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.thin = thin
        self.n_chains = n_chains
        self.grid = grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior, and decompose the covariance of every draw.

        Parameters
        ----------
        X : array-like or DataArray of shape (n_subjects, n_points)
            At least two curves.
        y : ignored

        Returns
        -------
        self
        """
        from .._numerics.factors.curve_sampler import (
            CurvePrior,
            CurveSampler,
            curve_data,
            curve_factors,
        )

        check_n_components(self.n_components)
        prior = read_prior(CurvePrior(), self.prior)
        data = self._read_training(X, self._layout, min_subjects=2)
        axis = data.axes["curve"]
        splines = self._choose_sizes(axis.grid)

        statistics = self._summarise(data, splines)
        sampler = CurveSampler(curve_data(statistics, splines), prior, self.n_factors_)
        derived = (axis.size + 3 * self.n_basis_) * (1 + self.n_factors_)
        means = self._keep_factors(curve_factors(self._sample(sampler, derived), splines))

        eigen = decompose_draws(self.factors_, axis.weights)
        self.n_components_ = count = count_components(eigen.shares(), self.n_components)
        components, variances = eigen.components(count), eigen.variances[:, :count]
        self.components_ = eigen.pooled.components[:count]
        self.explained_variance_ = eigen.pooled.variances[:count]
        self.explained_variance_ratio_ = self.explained_variance_ / eigen.pooled.variances.sum()
        self.averaged_components_ = components.mean(axis=0)
        self.averaged_variance_ = variances.mean(axis=0)

        shares = variances / eigen.variances.sum(axis=1, keepdims=True)
        components, variances, shares, noise = map(
            self._by_chain, (components, variances, shares, self.factors_.noise_variance)
        )
        self.draws_ = label_draws(
            {
                "mean": ((axis,), means),
                "components": (("component", axis), components),
                "explained_variance": (("component",), variances),
                "explained_variance_ratio": (("component",), shares),
                "noise_variance": ((), noise),
            }
        )
        self._diagnose(
            {"mean": means, "noise_variance": noise}
            | {f"components[{k}]": components[:, :, k] for k in range(count)}
            | {f"explained_variance[{k}]": variances[:, :, k] for k in range(count)},
            "If the curves vary in more ways than n_factors allows, raise it.",
        )
        return self

    def _choose_sizes(self, grid: np.ndarray) -> ProductSplines:
        """Settle ``n_basis_`` and ``n_factors_``, and evaluate the splines."""
        wanted, n_points = least_count(self.n_components), len(grid)
        n_basis, n_factors = self.n_basis, self.n_factors
        if n_basis is None:
            n_basis = min(max(min(n_points // 2, _MOST_DEFAULT_SPLINES), 4, wanted), n_points)
        check_count("n_basis", n_basis)
        if n_factors is None:
            n_factors = min(max(n_basis // 4, 6, wanted), n_basis)
        check_count("n_factors", n_factors)
        if wanted > min(n_basis, n_factors, n_points):
            raise ValueError(
                f"n_components={wanted} cannot exceed n_basis={n_basis}, n_factors={n_factors} or "
                f"the {n_points} grid point(s). Ask for fewer, or raise those."
            )
        check_memory(
            8.0 * n_basis * (n_points + 3 * n_basis + 12 * n_factors**2),
            f"n_basis={n_basis} with n_factors={n_factors}",
            "Lower them.",
        )
        basis = SplineBasis.over(grid, n_basis)
        self.n_basis_, self.n_factors_ = basis.size, int(n_factors)
        return ProductSplines(np.ones((1, 1)), basis(grid))

    def _surfaces(self) -> np.ndarray:
        return self.components_[:, None, :]
