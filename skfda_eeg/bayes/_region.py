"""Bayesian regression of regional curves on covariates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._checks import check_choice, check_count, check_flag
from .._data import Roster, check_memory, read_weights
from .._messages import SmallSampleWarning, silenced, warn
from .._numerics.mcmc.chains import Sampler
from .._numerics.region.draws import RegionDraws
from .._numerics.region.model import RegionPrior
from .._numerics.region.naive import NaiveSampler
from .._numerics.region.nonseparable import NonseparableSampler
from .._numerics.region.sandwich import SandwichSampler
from .._numerics.region.statistics import arrange, residual_scale
from .._numerics.splines import SplineBasis
from ._chains import label_draws
from ._covariates import Design, read_table
from ._region_results import RegionResults
from ._regional_curves import CurveReader, measure_regions, read_study, reduce_curves
from ._settings import read_prior

__all__ = ["BayesRegionRegressor"]

_SAMPLERS: dict[str, Callable[..., Sampler]] = {
    "naive": NaiveSampler,
    "sandwich": SandwichSampler,
    "nonseparable": NonseparableSampler,
}


class BayesRegionRegressor(MultiOutputMixin, RegressorMixin, RegionResults):
    """Regress each region's curve on covariates, with subjects correlated over regions and time.

    The model [1]_ is ``y_ij(t) = μ_j(t) + Σ_l x_il β_lj(t) + z_ij(t) + ε_ij(t)`` for subject ``i``
    and region ``j``. All curves are splines, the noise has a variance for each region, and
    ``prior`` sets the form of the covariance of the subjects' own curves ``z``.

    ``X`` holds the covariates: an array, or a DataFrame whose text and categorical columns are
    coded against their first level. ``y`` holds the curves, with NaN where they were not observed.

    Parameters
    ----------
    prior : {"nonseparable", "sandwich", "naive"}, default="nonseparable"
        One factor model over all regions and splines; a separable covariance with factors on
        both sides; or a separable one that is learnt between regions and fixed along the curve.
    n_basis : int, default=12
        The number of cubic B-splines; at most one for each point is used.
    n_factors : int, default=10
        The most factors, on each side for the sandwich. The prior shrinks those not needed.
    fit_intercept : bool, default=True
        Without one, the first categorical covariate gets a curve for each of its levels.
    hyperparameters : mapping, optional
        Replacements for the values that the user guide lists, by name.
    n_draws : int, default=500
        Draws kept from each chain.
    n_warmup : int, default=500
        Sweeps before the first draw.
    thin : int, default=2
        Sweeps for each draw.
    n_chains : int, default=4
    grid : array-like, optional
        Positions along the curve. By default its coordinate, or else even on [0, 1].
    n_jobs : int, optional
        Chains to run at once.
    random_state : int, Generator or None
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    coef_ : ndarray of shape (covariate, channel, curve)
        Posterior mean change for one unit of each column. Here and below, axes that ``y`` lacks
        are absent.
    intercept_ : ndarray of shape (channel, curve)
        The mean where all columns are zero.
    covariate_names_ : list of str
        The columns, such as ``"age"`` and ``"group[TD]"``.
    categories_ : dict
        The levels of each categorical covariate.
    noise_variance_ : ndarray of shape (channel,)
    basis_ : ndarray of shape (curve, spline)
    spline_covariance_ : ndarray of shape (channel, spline, channel, spline)
        Posterior mean covariance of the subjects' coefficients, with all four axes always.
    draws_ : xarray.Dataset
        ``coef``, ``intercept``, ``noise_variance``, and ``variance`` (channel, curve) of the
        subjects' own curves, each over (chain, draw, …).
    r_hat_, ess_ : float
        The worst R-hat and effective sample size in ``diagnostics_``.
    diagnostics_ : DataFrame
        Both, by region, for each coefficient curve and the variances.
    axes_ : mapping
        The grids and labels of ``y``, by role.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The covariates' names, if ``X`` had them. Otherwise they are ``"x0"``, ``"x1"``, ….

    See Also
    --------
    skfda_eeg.SpectralPCA : Makes regional band power from recordings.
    skfda_eeg.inference.loo, skfda_eeg.inference.log_density_scorer : Compare priors.
    skfda_eeg.inference.predictive_band, skfda_eeg.inference.residual_test : Check the fit.

    References
    ----------
    .. [1] Li, Shamshoian, Şentürk, Sugar, Jeste, DiStefano and Telesca (2020). Region-referenced
       spectral power dynamics of EEG signals. Ann. Appl. Stat. 14, 2053–2068.

    Examples
    --------
    >>> from skfda_eeg import BayesRegionRegressor
    >>> from skfda_eeg.datasets import make_region_power
    >>> X, y, _ = make_region_power(30, n_regions=3, n_points=30, random_state=0)
    >>> model = BayesRegionRegressor(n_basis=6, n_factors=4, random_state=0).fit(X, y)
    >>> model.covariate_names_, model.coef_.shape
    (['group[B]', 'group[C]'], (2, 3, 30))
    >>> model.contrast({"group": "C"}, {"group": "B"}, level=[0.6, 0.9])["upper"].dims
    ('level', 'region', 'time')
    """

    def __init__(
        self,
        prior: str = "nonseparable",
        n_basis: int = 12,
        n_factors: int = 10,
        fit_intercept: bool = True,
        *,
        hyperparameters: Mapping[str, float] | None = None,
        n_draws: int = 500,
        n_warmup: int = 500,
        thin: int = 2,
        n_chains: int = 4,
        grid: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.prior = prior
        self.n_basis = n_basis
        self.n_factors = n_factors
        self.fit_intercept = fit_intercept
        self.hyperparameters = hyperparameters
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.thin = thin
        self.n_chains = n_chains
        self.grid = grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # These describe X, the covariates. It is y that may have gaps and three axes.
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = False
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X : array-like or DataFrame of shape (subject, covariate)
        y : array-like or DataArray of shape (subject, channel, curve)
            Also (subject, curve) or (subject,).

        Returns
        -------
        self
        """
        prior = self._check_parameters()
        self._reader = CurveReader(self.grid)
        study = read_study(self, self._reader, X, y, training=True)
        table, data, people = study.table, study.data, study.rows.people
        people.warn_if_repeated(type(self).__name__, "Regress each person's mean or difference.")
        self._people, self._roster = people.codes, Roster.of(study.rows, data.signatures())
        self.axes_, grid = data.axes, data.axes["curve"].grid
        self._design = Design.of(table, bool(self.fit_intercept))
        design = self._design.standardise(self._design.encode(table))
        self._check_size(*design.shape)
        estimable = self._design.estimable(design)

        basis = SplineBasis.over(grid, min(self.n_basis, len(grid)))
        self.basis_ = basis(grid)
        self._offset, spread = measure_regions(data, self._design.intercept)
        statistics = reduce_curves(data, self.basis_, self._offset, spread)
        unit = residual_scale(statistics, design)
        self._scale, statistics = spread * unit, statistics.divided(unit)
        self._training = data.subjects, design, statistics

        arranged = arrange(statistics, design @ estimable, basis, 1 / unit)
        sampler = _SAMPLERS[self.prior](arranged.data, prior, self.n_factors)
        curves = (design.shape[1] + 2) * int(np.prod(self.axes_.shape))
        posterior = RegionDraws.of(self._sample(sampler, curves), arranged.regions)
        self._posterior = replace(posterior, coef=estimable @ posterior.coef)
        self._summarise()
        self._diagnose(self._monitored(), "Fewer factors or splines may also help.")
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Compute posterior mean curves. They are linear in ``X``, beyond its training range too.

        Parameters
        ----------
        X : array-like or DataFrame of shape (subject, covariate)

        Returns
        -------
        ndarray of shape (subject, channel, curve)
        """
        check_is_fitted(self, "draws_")
        return self._predict(read_table(self, X, reset=False))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute R² over all observed points, against the mean of ``y`` at each point.

        The priors give nearly the same means, so compare them with
        :func:`~skfda_eeg.inference.log_density_scorer` instead.

        Parameters
        ----------
        X, y
            Covariates and curves, as in ``fit``.
        sample_weight : array-like of shape (subject,), optional
            Matched by label, or else in the order of ``y``.

        Returns
        -------
        float
            NaN, with a warning, if ``y`` does not vary between subjects.
        """
        study = self._read_held_out(X, y)
        with silenced(SmallSampleWarning):  # only their ratios matter here
            weights = read_weights(sample_weight, study.rows)[:, None, None]
        curves = study.data.load()
        predicted = self._predict(study.table).reshape(curves.shape)
        counts = np.sum(weights * ~np.isnan(curves), axis=0)
        mean = np.nansum(weights * curves, axis=0) / np.where(counts > 0, counts, 1)
        total = np.nansum(weights * (curves - mean) ** 2)
        if not total > 0:
            message = "R² is undefined, since y does not vary between these subjects."
            warn(message, UndefinedMetricWarning)
            return np.nan
        return float(1 - np.nansum(weights * (curves - predicted) ** 2) / total)

    def _predict(self, table: pd.DataFrame) -> np.ndarray:
        return self.intercept_ + np.tensordot(self._design.encode(table), self.coef_, axes=1)

    def _check_parameters(self) -> RegionPrior:
        check_choice("prior", self.prior, list(_SAMPLERS))
        check_flag("fit_intercept", self.fit_intercept)
        check_count("n_basis", self.n_basis)
        check_count("n_factors", self.n_factors)
        return read_prior(RegionPrior(), self.hyperparameters, "hyperparameters")

    def _check_size(self, n_subjects: int, n_columns: int) -> None:
        n_regions, n_points = self.axes_.full_shape
        size = min(self.n_basis, n_points)
        by_region = size**2 * (n_subjects + 4 * n_columns**2 + 3 * n_regions)
        check_memory(
            8.0 * n_regions * by_region,
            f"A model of {n_regions} region(s), {size} splines and {n_columns} column(s)",
            "Lower n_basis, or check that no covariate with many values is read as categorical.",
        )

    def _summarise(self) -> None:
        """Turn the standardised draws into curves in the data's units."""
        design, posterior, members = self._design, self._posterior, self.axes_.members
        chains = (self.n_chains, self.n_draws, *self.axes_.full_shape)
        coef = np.empty((*chains[:2], len(design.names), *chains[2:]))
        for index, row in enumerate(self._slopes()):
            coef[:, :, index] = self._draws_at(row).reshape(chains)
        intercept = self._draws_at(design.standardise(np.zeros((1, len(design.names))))[0])
        variance = posterior.variances(self.basis_)
        variance *= self._scale[:, None] ** 2
        noise = posterior.noise_variance * self._scale**2
        self.draws_ = label_draws(
            {
                "coef": (("covariate", *members), coef),
                "intercept": (members, intercept.reshape(chains)),
                "variance": (members, variance.reshape(chains)),
                "noise_variance": (members[:1], noise.reshape(chains[:3])),
            }
        ).assign_coords(covariate=design.names)

        shape = () if self._reader.is_scalar_ else self.axes_.shape
        self.coef_ = coef.mean(axis=(0, 1)).reshape(-1, *shape)
        self.intercept_ = intercept.mean(axis=0).reshape(shape)[()]
        self.noise_variance_ = noise.mean(axis=0).reshape(shape[:-1])[()]
        scale = np.repeat(self._scale, self.basis_.shape[1])
        covariance = posterior.covariance() * np.outer(scale, scale)
        self.spline_covariance_ = covariance.reshape(2 * (len(self._scale), self.basis_.shape[1]))
        self.covariate_names_ = design.names
        self.categories_ = {name: found for name, found in design.levels.items() if found}

    def _monitored(self) -> dict[str, np.ndarray]:
        """The identified quantities, region by region."""
        channel, draws = self.axes_["channel"], self.draws_
        curves = {name: draws["coef"].sel(covariate=name) for name in self.covariate_names_}
        curves = {f"coef {name}": values for name, values in curves.items()}
        curves["intercept"] = draws["intercept"]
        if self.basis_.shape[0] > self.basis_.shape[1]:
            curves |= {name: draws[name] for name in ("variance", "noise_variance")}
        else:  # splines that pass through every point cannot be told from noise
            curves["total variance"] = draws["variance"] + draws["noise_variance"]
        if not channel.present:
            return {name: values.values for name, values in curves.items()}
        return {
            f"{name}, {channel.describe(j)}": values.values[:, :, j]
            for name, values in curves.items()
            for j in range(channel.size)
        }
