"""What a fitted regional regression tells: bands, covariance, and subjects' fits and densities."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from .._checks import check_band, check_count
from .._data import Axes, Axis, Roster, check_memory
from .._numerics.bands import band_limits
from .._numerics.region.draws import RegionDraws, condition_subjects
from .._numerics.region.statistics import RegionStatistics
from .._numerics.resampling import make_rng
from .._numerics.threads import single_thread
from ._chains import SamplingEstimator
from ._covariates import Design
from ._regional_curves import CurveReader, Study, read_study, reduce_curves

Levels = float | Sequence[float]

# A subject's posterior mean averages over this many draws, evenly spaced along the chains.
_PREDICTION_DRAWS = 200


class RegionResults(SamplingEstimator):
    """The methods of ``BayesRegionRegressor`` that read its posterior."""

    axes_: Axes
    basis_: np.ndarray
    spline_covariance_: np.ndarray
    _reader: CurveReader
    _design: Design
    _posterior: RegionDraws
    _offset: np.ndarray
    _scale: np.ndarray
    _training: tuple[Axis, np.ndarray, RegionStatistics]
    _people: np.ndarray | None = None  # each training row's person
    _roster: Roster | None = None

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
        return self._bands(self._slopes(), coords, level, kind, across_channels)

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
        if not isinstance(at, Mapping | None):
            raise ValueError(f"at must be a dict of covariates' values; got {at!r}.")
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
        return self._bands(rows, coords, level, kind, across_channels)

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
        return self._bands(row[None], {}, level, kind, across_channels)

    def covariance(self) -> xr.DataArray:
        """Compute the posterior mean covariance of subjects' curves, without the noise.

        Returns
        -------
        DataArray of shape (channel, curve, channel, curve)
            The names of the last two dimensions end in ``_2``.
        """
        check_is_fitted(self, "draws_")
        check_memory(
            16.0 * prod(self.axes_.shape) ** 2,
            "The covariance",
            "Read spline_covariance_, and take the rows of basis_ that you need.",
        )
        basis, coords = self.basis_, self._coords()
        values = np.einsum("ta,jakb,ub->jtku", basis, self.spline_covariance_, basis, optimize=True)
        coords |= {f"{name}_2": ticks for name, ticks in coords.items()}
        return xr.DataArray(values.reshape(2 * self.axes_.shape), coords, list(coords))

    def reconstruct(self, X: Any, y: Any) -> Any:
        """Compute each subject's posterior mean curves, without noise and with the gaps filled.

        Parameters
        ----------
        X, y
            Covariates and curves, as in ``fit``.

        Returns
        -------
        ndarray or DataArray
            Shaped and labelled like ``y``.
        """
        study = self._read(X, y)
        data, (design, statistics) = study.data, self._reduce(study)
        check_memory(8.0 * prod(data.values.shape), "The fitted curves", "Pass fewer subjects.")
        draws, zeros = self._posterior.spaced(_PREDICTION_DRAWS), np.zeros(statistics.cross.shape)
        with single_thread():
            total = sum(
                condition_subjects(draws, index, statistics, design, zeros)[1]
                for index in range(len(draws))
            )
        curves = self._curves(np.divide(total, len(draws)), 1.0)
        return curves.ravel() if self._reader.is_scalar_ else data.wrap(curves)

    def sample_fits(
        self, X: Any, y: Any, *, n_draws: int = 1000, random_state: Any = None
    ) -> xr.Dataset:
        """Draw the subjects' noise-free curves from their posterior, gaps included.

        Parameters
        ----------
        X, y
            Covariates and curves, as in ``fit``.
        n_draws : int, default=1000
            The most draws to use, evenly spaced along the chains.
        random_state : int, Generator or None
            Seed.

        Returns
        -------
        Dataset
            ``observed`` (subject, channel, curve), ``fitted`` (draw, subject, channel, curve) and
            ``noise_variance`` (draw, channel).
        """
        check_count("n_draws", n_draws)
        study = self._read(X, y)
        data, (design, statistics) = study.data, self._reduce(study)
        draws, rng = self._posterior.spaced(n_draws), make_rng(random_state)
        shape = (len(draws), data.n_subjects, *self.axes_.shape)
        check_memory(16.0 * prod(shape), f"Fits of shape {shape}", "Pass fewer subjects at a time.")
        coefficients = rng.standard_normal((len(draws), *statistics.cross.shape))
        with single_thread():
            for index, z in enumerate(coefficients):
                z[:] = condition_subjects(draws, index, statistics, design, z)[1]
        coords = {"subject": data.subjects.ticks} | self._coords()
        noise = (draws.noise_variance * self._scale**2).reshape(-1, *self.axes_.shape[:-1])
        variables = {
            "observed": (list(coords), data.load().reshape(shape[1:])),
            "fitted": (["draw", *coords], self._curves(coefficients, 1.0).reshape(shape)),
            "noise_variance": (["draw", *list(coords)[1:-1]], noise),
        }
        return xr.Dataset(variables, coords)

    def log_likelihood(self, X: Any = None, y: Any = None) -> xr.DataArray:
        """Compute each subject's log density under each draw, its own curves integrated out.

        Parameters
        ----------
        X, y : optional
            Covariates and curves. By default, those seen in ``fit``.

        Returns
        -------
        DataArray of shape (chain, draw, subject)
            Where people have several rows, the coordinate ``person`` numbers them.
        """
        check_is_fitted(self, "draws_")
        subjects, design, statistics = self._training
        people = self._people
        if X is not None or y is not None:
            study = self._read_held_out(X, y)
            subjects, people = study.data.subjects, study.rows.people.codes
            design, statistics = self._reduce(study)
        zeros = np.zeros(statistics.cross.shape)
        with single_thread():
            densities = [
                condition_subjects(self._posterior, index, statistics, design, zeros)[0]
                for index in range(len(self._posterior))
            ]
        coords = {dim: self.draws_[dim].values for dim in ("chain", "draw")}
        values = np.reshape(densities, (*map(len, coords.values()), -1))
        values -= statistics.counts @ np.log(self._scale)
        coords["subject"] = subjects.ticks
        result = xr.DataArray(values, coords, list(coords), name="log_likelihood")
        if people is None or len(set(people)) == len(people):
            return result
        return result.assign_coords(person=("subject", people))

    def _read(self, X: Any, y: Any) -> Study:
        check_is_fitted(self, "draws_")
        return read_study(self, self._reader, X, y, training=False)

    def _read_held_out(self, X: Any, y: Any) -> Study:
        """``_read`` for a score, which other recordings of the training people would flatter."""
        study = self._read(X, y)
        if self._roster is not None:
            self._roster.check(study.rows, study.data.signatures)
        return study

    def _reduce(self, study: Study) -> tuple[np.ndarray, RegionStatistics]:
        """The design matrix and the statistics of the curves, standardised as in ``fit``."""
        design = self._design.standardise(self._design.encode(study.table))
        return design, reduce_curves(study.data, self.basis_, self._offset, self._scale)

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
        return self._curves(row @ self._posterior.coef, row[0] * self._design.intercept)

    def _bands(
        self, rows: np.ndarray, coords: dict[str, Any], level: Levels, kind: str, jointly: bool
    ) -> xr.Dataset:
        levels: list[Any] = np.ravel(level).tolist() or [level]
        for each in levels:
            check_band(each, kind, "parametric")
        estimate = np.empty((len(rows), *self.axes_.full_shape))
        limits = np.empty((2, len(levels), *estimate.shape))
        for index, row in enumerate(rows):
            draws = self._draws_at(row)
            estimate[index] = draws.mean(axis=0)
            draws = draws.reshape(len(draws), -1) if jointly else draws
            for at, each in enumerate(levels):
                band = band_limits(draws, each, kind == "simultaneous", parametric=True)
                limits[:, at, index] = np.reshape(band, (2, *self.axes_.full_shape))
        coords = coords | self._coords()
        shape = tuple(map(len, coords.values()))
        lower, upper = ((["level", *coords], limit.reshape(-1, *shape)) for limit in limits)
        result = xr.Dataset(
            {"estimate": (list(coords), estimate.reshape(shape)), "lower": lower, "upper": upper},
            coords | {"level": levels},
        )
        return result if np.ndim(level) else result.isel(level=0)
