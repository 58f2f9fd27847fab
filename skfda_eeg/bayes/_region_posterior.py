"""The fitted state of the regional regression, and the way back to the data's units."""

import numpy as np

from .._data import Axes, Axis, Roster
from .._numerics.region.draws import RegionDraws
from .._numerics.region.misfit import Misfit
from .._numerics.region.statistics import RegionStatistics
from ._chains import SamplingEstimator, label_draws
from ._covariates import Design
from ._regional_curves import CurveReader

# With more splines than this for each point, the noise is hard to tell from the subjects' curves.
_DENSE_SPLINES = 0.75


class RegionPosterior(SamplingEstimator):
    """What ``BayesRegionRegressor.fit`` keeps."""

    axes_: Axes
    basis_: np.ndarray
    _reader: CurveReader
    _design: Design
    _posterior: RegionDraws
    _offset: np.ndarray  # (region,): the data are offset + scale × standardised values
    _scale: np.ndarray
    _training: tuple[Axis, np.ndarray, RegionStatistics]  # subjects, design matrix, statistics
    _people: np.ndarray | None = None  # each training row's person
    _roster: Roster | None = None
    _misfit = Misfit()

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
        self.covariate_names_, self.n_basis_ = design.names, self.basis_.shape[1]
        self.categories_ = {name: found for name, found in design.levels.items() if found}

    def _judge_residuals(self, residuals: np.ndarray, n_people: int, rank: int) -> None:
        """Note any misfit, for the methods whose results it affects to warn of."""
        total = (self.draws_["variance"] + self.draws_["noise_variance"]).mean(["chain", "draw"])
        self._misfit = Misfit.of(
            residuals, total.values.reshape(residuals[0].shape), n_people, rank
        )

    def _monitored(self) -> dict[str, np.ndarray]:
        """The identified quantities, region by region."""
        channel, draws = self.axes_["channel"], self.draws_
        curves = {name: draws["coef"].sel(covariate=name) for name in self.covariate_names_}
        curves = {f"coef {name}": values for name, values in curves.items()}
        curves["intercept"] = draws["intercept"]
        if self.basis_.shape[1] < _DENSE_SPLINES * self.basis_.shape[0]:
            curves |= {name: draws[name] for name in ("variance", "noise_variance")}
        else:
            curves["total variance"] = draws["variance"] + draws["noise_variance"]
        if not channel.present:
            return {name: values.values for name, values in curves.items()}
        return {
            f"{name}, {channel.describe(j)}": values.values[:, :, j]
            for name, values in curves.items()
            for j in range(channel.size)
        }

    def _coords(self) -> dict[str, np.ndarray]:
        return {axis.dim: axis.ticks for axis in self.axes_.present}

    def _curves(self, coefficients: np.ndarray, offsets: float) -> np.ndarray:
        """Standardised (…, region, spline) to (…, region, point) in the data's units."""
        scaled = coefficients * self._scale[:, None] + offsets * self._offset[:, None]
        return scaled @ self.basis_.T  # the splines sum to one

    def _slopes(self) -> np.ndarray:
        """The row of the design that a unit step in each column adds."""
        steps = np.diag(1 / self._design.scale)
        return np.pad(steps, [(0, 0), (int(self._design.intercept), 0)])

    def _draws_at(self, row: np.ndarray) -> np.ndarray:
        """Draws (draw, region, point) of the curves that a row of the design gives."""
        return self._curves(row @ self._posterior.reported, row[0] * self._design.intercept)
