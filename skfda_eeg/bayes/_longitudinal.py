"""Bayesian longitudinal functional principal component analysis."""

from collections.abc import Mapping
from math import prod
from typing import Any, Self

import numpy as np

from .._checks import check_count, check_n_components
from .._data import Axes, Layout, check_memory
from .._numerics.eigen import Basis, count_components
from .._numerics.factors.draws import decompose_draws
from .._numerics.factors.spline_statistics import ProductSplines
from .._numerics.factors.surface_data import SurfacePrior, surface_data, surface_factors
from .._numerics.splines import SplineBasis
from ._chains import Variable, label_draws
from ._factor_model import FactorModel
from ._settings import least_count, read_prior

__all__ = ["BayesLongFPCA"]

# A sweep costs the cube of the trial splines, but is linear in the curve splines.
_MOST_DEFAULT_SPLINES = {"trial": 10, "curve": 20}
_DEFAULT_FACTORS = 6


class BayesLongFPCA(FactorModel):
    """Principal components along trials and along the curve, with their posterior.

    A subject's surface is a tensor product of B-splines plus white noise. Its coefficients are
    ``Γ η Λ' + ζ``: trial and curve loadings under multiplicative gamma shrinkage priors,
    independent scores ``η`` whose means give the mean surface, and independent residuals ``ζ``
    [1]_. Each draw's covariance is integrated over one axis, and decomposed along the other.
    ``X`` is (subject, trial, curve), and NaN marks trials or points that were not observed.

    Parameters
    ----------
    n_components : int or float, default=0.9
        How many eigenfunctions to report on each axis, as far as its splines allow, or the
        fraction of the variance that they explain on average. It does not restrict the model.
    n_basis : int or (int, int), optional
        The number of splines, for both axes or as (trial, curve). By default half the grid
        points, at least 4, and at most 10 over trials and 20 along the curve.
    n_factors : int or (int, int), optional
        The number of factors, likewise; by default 6. They describe the mean as well as the
        covariance, so allow for both.
    prior : dict, optional
        Hyperparameters to change. They describe the data less their grand mean, divided by their
        standard deviation across subjects. The gamma priors of the precisions have
        ``noise_shape``, ``noise_rate`` (1e-4 each), ``score_shape``, ``score_rate`` (1 each),
        ``residual_shape`` (0.5) and ``residual_rate`` (0.025). The scores' means are Student t
        with ``mean_degrees`` (1). ``local_degrees`` (5), ``first_hypershape`` (1) and
        ``later_hypershape`` (2) are the shrinkage prior's ν, r₁ and r₂.
    n_draws : int, default=1000
        The draws kept from each chain.
    n_warmup : int, default=500
        The sweeps that each chain discards first.
    thin : int, default=4
        The sweeps from one draw to the next.
    n_chains : int, default=4
        The number of independent chains.
    grid, trial_grid : array-like, optional
        Positions along the curve and trial axes. By default the coordinates, or else even.
    n_jobs : int, optional
        How many chains run at once.
    random_state : int, Generator or None
        Seed. The draws do not depend on ``n_jobs``.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    mean_ : ndarray of shape (n_trials, n_points)
        The posterior mean of the mean surface.
    marginals_ : dict
        Under ``"trial"`` and ``"curve"``, the ``components`` (count, length) and ``variances``
        of the averaged marginal covariance. The former are orthonormal under trapezoid weights.
    averaged_marginals_ : dict
        The same, but the averages of the draws' eigenfunctions and eigenvalues.
    component_index_ : ndarray of shape (n_components, 2)
        The trial and curve eigenfunction whose product each column of scores belongs to.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        The decreasing variances of those scores, and their shares of all smooth variation.
    noise_variance_ : float
        The posterior mean of the noise variance.
    draws_ : Dataset
        Over (chain, draw): ``mean`` (trial, curve), ``trial_components`` (trial_component,
        trial), ``curve_components`` (curve_component, curve), their eigenvalues
        ``trial_variances`` and ``curve_variances``, and ``noise_variance``.
    factors_ : record
        Every draw's spline coefficients, loadings and variances. ``factors_.kernel()`` is the
        averaged covariance (trial, curve, trial, curve), and ``factors_[i].kernel()`` that of
        one draw.
    diagnostics_ : DataFrame
        The worst ``r_hat`` and ``ess`` of the mean, the noise, and each eigenfunction and
        eigenvalue. Functions are checked at ten points.
    r_hat_, ess_ : float
        The worst of those. ``fit`` warns above 1.05 and below 100.
    n_components_ : int
        The number of products.
    n_basis_, n_factors_ : (int, int)
        The sizes used, as (trial, curve).
    axes_ : mapping
        The grids and labels seen in ``fit``, by role.
    n_features_in_ : int
        The number of values in one surface.

    See Also
    --------
    BayesFPCA : The model for plain curves.
    skfda_eeg.inference.posterior_envelope : Central envelopes of the draws.

    References
    ----------
    .. [1] Boland (2022). Functional Data Analysis Tools for the Analysis of High-Dimensional
       Brain Imaging Data. PhD thesis, UCLA, chapter 3.

    Examples
    --------
    >>> from skfda_eeg import BayesLongFPCA
    >>> from skfda_eeg.datasets import make_bayes_surfaces
    >>> X, _, truth = make_bayes_surfaces(random_state=0)
    >>> model = BayesLongFPCA(2, n_basis=8, n_factors=4, n_draws=200, random_state=0).fit(X)
    >>> model.marginals_["trial"].components.shape
    (2, 20)
    >>> model.transform(X).shape
    (30, 4)
    """

    _layout = Layout(("trial", "curve"), (("curve",), ("trial", "curve")))

    def __init__(
        self,
        n_components: float = 0.9,
        n_basis: int | tuple[int, int] | None = None,
        n_factors: int | tuple[int, int] | None = None,
        *,
        prior: Mapping[str, float] | None = None,
        n_draws: int = 1000,
        n_warmup: int = 500,
        thin: int = 4,
        n_chains: int = 4,
        grid: Any = None,
        trial_grid: Any = None,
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
        self.trial_grid = trial_grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior, and decompose both marginal covariances of every draw.

        Parameters
        ----------
        X : array-like or DataArray of shape (n_subjects, n_trials, n_points)
            At least two subjects. Without a trial axis, each has one trial.
        y : ignored

        Returns
        -------
        self
        """
        from .._numerics.factors.surface_sampler import SurfaceSampler

        check_n_components(self.n_components)
        prior = read_prior(SurfacePrior(), self.prior)
        data = self._read_training(X, self._layout, min_subjects=2)
        splines = self._choose_sizes(data.axes)

        statistics = self._summarise(data, splines)
        check_memory(
            8.0 * 100 * splines.size * len(statistics.patterns),
            f"n_basis={self.n_basis_} for {len(statistics.patterns):,} patterns of missing points",
            "Lower n_basis.",
        )
        sampler = SurfaceSampler(surface_data(statistics, splines), prior, *self.n_factors_)
        derived = prod(data.axes.shape) + 2 * splines.size + 5 * max(splines.shape) ** 2
        means = self._keep_factors(surface_factors(self._sample(sampler, derived), splines))

        noise = self._by_chain(self.factors_.noise_variance)
        variables: dict[str, Variable] = {"mean": (data.axes.members, means)}
        monitored = {"mean": means, "noise_variance": noise}
        self.marginals_: dict[str, Basis] = {}
        self.averaged_marginals_: dict[str, Basis] = {}
        for axis, other in zip(data.axes.members, data.axes.members[::-1], strict=True):
            role = axis.role
            eigen = decompose_draws(self.factors_.marginal(role, other.weights), axis.weights)
            count = count_components(eigen.shares(), self.n_components)
            components, variances = eigen.components(count), eigen.variances[:, :count]
            self.marginals_[role] = eigen.pooled.leading(count)
            self.averaged_marginals_[role] = Basis(components.mean(axis=0), variances.mean(axis=0))
            components, variances = self._by_chain(components), self._by_chain(variances)
            variables[f"{role}_components"] = (f"{role}_component", axis), components
            variables[f"{role}_variances"] = (f"{role}_component",), variances
            monitored |= {f"{role}_components[{k}]": components[:, :, k] for k in range(count)}
            monitored |= {f"{role}_variances[{k}]": variances[:, :, k] for k in range(count)}
        self._order_products(total=eigen.pooled.variances.sum())  # both margins have this trace
        self.draws_ = label_draws(variables | {"noise_variance": ((), noise)})
        self._diagnose(
            monitored, "If the mean and the covariance need more factors than n_factors, raise it."
        )
        return self

    def _choose_sizes(self, axes: Axes) -> ProductSplines:
        """Settle ``n_basis_`` and ``n_factors_``, and evaluate the splines."""
        wanted, splines, factors = least_count(self.n_components), [], []
        sizes = _pair("n_basis", self.n_basis), _pair("n_factors", self.n_factors)
        for axis, n_basis, n_factors in zip(axes.members, *sizes, strict=True):
            usual = max(min(axis.size // 2, _MOST_DEFAULT_SPLINES[axis.role]), 4, wanted)
            splines.append(int(n_basis or min(usual, axis.size)) if axis.size > 1 else 1)
            factors.append(int(n_factors or min(max(_DEFAULT_FACTORS, wanted), splines[-1])))
        self.n_basis_ = splines[0], splines[1]
        self.n_factors_ = factors[0], factors[1]
        most = max(map(min, self.n_basis_, axes.full_shape))
        if wanted > most:
            raise ValueError(
                f"n_components={wanted} exceeds the {most} that n_basis={self.n_basis_} allows on "
                f"a grid of shape {axes.full_shape}. Ask for fewer."
            )
        check_memory(
            8.0 * 3 * (prod(self.n_basis_) + prod(self.n_factors_)) ** 2,
            f"n_basis={self.n_basis_} with n_factors={self.n_factors_}",
            "Lower them.",
        )
        grids = zip((axis.grid for axis in axes.members), splines, strict=True)
        return ProductSplines(*(SplineBasis.over(grid, size)(grid) for grid, size in grids))

    def _order_products(self, total: float) -> None:
        """Sort the products of eigenfunctions by the variance of their scores."""
        trial, curve = (self.marginals_[r].components * self.axes_[r].weights for r in self.axes_)
        variances = self.factors_.product_variances(curve, trial).mean(axis=0).T
        order = np.argsort(-variances, axis=None, kind="stable")
        self.component_index_ = np.column_stack(np.unravel_index(order, variances.shape))
        self.explained_variance_ = variances.ravel()[order]
        self.explained_variance_ratio_ = self.explained_variance_ / total
        self.n_components_ = len(order)

    def _surfaces(self) -> np.ndarray:
        trial = self.marginals_["trial"].components[self.component_index_[:, 0]]
        curve = self.marginals_["curve"].components[self.component_index_[:, 1]]
        return trial[:, :, None] * curve[:, None, :]


def _pair(name: str, value: Any) -> tuple[int | None, int | None]:
    """Read a size that is given once, or as (trial, curve)."""
    sizes = tuple(value) if np.iterable(value) else (value, value)
    if len(sizes) != 2:
        raise ValueError(f"{name} must be one number or a (trial, curve) pair; got {value!r}.")
    for size in sizes:
        if size is not None:
            check_count(name, size)
    return sizes[0], sizes[1]
