"""What a fitted regional regression tells of the population's means, with their bands."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from .._checks import check_band, check_flag, require
from .._data import pick_channels
from .._data.results import labelled, results_dataset, unit_power
from .._messages import SkewWarning, warn
from ._region_bands import Levels, labelled_bands
from ._region_covariance import RegionCovariance


class RegionResults(RegionCovariance):
    """The methods of ``BayesRegionRegressor`` that read its posterior."""

    def coef_function(
        self, level: Levels = 0.95, kind: str = "simultaneous", *, across_channels: bool = False
    ) -> xr.Dataset:
        """Compute the coefficient curves with credible bands.

        Parameters
        ----------
        level : float or sequence of float, default=0.95
            A sequence adds the dimension ``level`` to the limits.
        kind : {"simultaneous", "pointwise"}, default="simultaneous"
            A simultaneous band holds along the whole of one region's curve.
        across_channels : bool, default=False
            Make it hold in all regions at once.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` over (covariate, channel, curve).
        """
        check_is_fitted(self, "draws_")
        coords = {"covariate": self._design.names}
        return self._curve_bands(self._slopes(), coords, level, kind, across_channels)

    def mean_function(
        self,
        at: Mapping[str, Any] | None = None,
        level: Levels = 0.95,
        kind: str = "simultaneous",
        *,
        across_channels: bool = False,
    ) -> xr.Dataset:
        """Compute mean curves with credible bands, such as those of groups.

        Parameters
        ----------
        at : mapping, optional
            Values of covariates by name, as in ``{"group": ["ASD", "TD"], "age": 6}``. A list
            becomes a dimension. The other covariates are held at their training means.
        level, kind, across_channels
            As in :meth:`coef_function`.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` over (…, channel, curve).
        """
        check_is_fitted(self, "draws_")
        require(isinstance(at, Mapping | None), "at", "a dict of covariates' values", at)
        if self._misfit.skewness:
            warn(
                f"y is skewed (skewness {self._misfit.skewness:.1f}), as raw power is, so the "
                "bands of its means cover too little. Model the logarithm of power.",
                SkewWarning,
            )
        at = dict(at or {})
        coords = {name: list(values) for name, values in at.items() if np.ndim(values)}
        taken = set(coords) & {"level", *self._coords()}
        if taken:
            raise ValueError(
                f"The result has a dimension {taken.pop()!r} already. Rename that covariate, or "
                "give it one value at a time."
            )
        cells = (at | dict(zip(coords, cell, strict=True)) for cell in product(*coords.values()))
        rows = np.array([self._design.at(cell) for cell in cells])
        return self._curve_bands(rows, coords, level, kind, across_channels)

    def contrast(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        level: Levels = 0.95,
        kind: str = "simultaneous",
        *,
        across_channels: bool = False,
    ) -> xr.Dataset:
        """Compute the difference of two mean curves, with credible bands.

        Parameters
        ----------
        first, second : mapping
            Values of covariates by name, as in ``{"group": "ASD"}`` and ``{"group": "TD"}``.
        level, kind, across_channels
            As in :meth:`coef_function`.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` of first less second, over (channel, curve).
        """
        check_is_fitted(self, "draws_")
        row = self._design.at(first) - self._design.at(second)
        return self._curve_bands(row[None], {}, level, kind, across_channels)

    def channel_contrast(
        self,
        first: Any,
        second: Any,
        at: Mapping[str, Any] | None = None,
        level: Levels = 0.95,
        kind: str = "simultaneous",
        *,
        versus: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Compute the difference between regions, such as left less right, with credible bands.

        Parameters
        ----------
        first, second : label or position, or a list of them
            The regions. Those in a list are averaged.
        at : mapping, optional
            One value for each of some covariates. The others are held at their training means.
        level, kind
            As in :meth:`coef_function`.
        versus : mapping, optional
            Subtract the same difference at these values, as in ``at={"group": "ASD"},
            versus={"group": "TD"}`` for how the groups differ in their asymmetry.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` over the curve.
        """
        check_is_fitted(self, "draws_")
        channel, curve = self.axes_["channel"], self.axes_["curve"]
        sides = pick_channels(first, channel, "first"), pick_channels(second, channel, "second")
        require(set(sides[0]) != set(sides[1]), "second", "other regions than first", second)
        row = self._design.at({} if at is None else at)
        draws = self._draws_at(row if versus is None else row - self._design.at(versus))
        difference = draws[:, sides[0]].mean(axis=1) - draws[:, sides[1]].mean(axis=1)
        return labelled_bands([difference], {curve.dim: curve.ticks}, level, kind, self._data_units)

    def results(self, level: float = 0.95, kind: str = "simultaneous") -> xr.Dataset:
        """Gather what was fitted, under the names and labels of ``y``.

        Parameters
        ----------
        level, kind
            Of the bands, as in :meth:`coef_function`.

        Returns
        -------
        Dataset
            ``coef`` (covariate, channel, curve) and ``mean`` (channel, curve) at the covariates'
            means, each with its ``_lower`` and ``_upper`` limit; the ``intercept``; the
            ``variance`` of the subjects' own curves; and the ``noise_variance`` (channel).
        """
        check_band(level, kind, "parametric")
        bands = {
            "coef": self.coef_function(level, kind),
            "mean": self.mean_function({}, level, kind),
        }
        self._warn_of_wrong_variances()
        variables: dict[str, Any] = {name: band.drop_vars("level") for name, band in bands.items()}
        for name, power in [("intercept", 1), ("variance", 2), ("noise_variance", 2)]:
            mean = self.draws_[name].mean(["chain", "draw"])
            dims = ((str(dim), mean[dim].values) for dim in mean.dims)
            variables[name] = labelled(mean, *dims, units=unit_power(self._data_units, power))
        return results_dataset(self, variables, r_hat=self.r_hat_, ess=self.ess_)

    def _curve_bands(
        self, rows: np.ndarray, coords: dict[str, Any], level: Levels, kind: str, jointly: bool
    ) -> xr.Dataset:
        """Bands for the curves that these rows of the design give, which ``coords`` label."""
        check_flag("across_channels", jointly)
        draws = (self._draws_at(row) for row in rows)
        draws = (each.reshape(len(each), -1) if jointly else each for each in draws)
        return labelled_bands(draws, coords | self._coords(), level, kind, self._data_units)
