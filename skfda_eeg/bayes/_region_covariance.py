"""What a fitted regional regression tells of how subjects vary: covariance and correlation."""

from math import prod
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from .._checks import check_count, check_flag, check_number, require
from .._data import check_memory, pick_channels
from .._messages import warn
from .._numerics.region.correlation import draw_correlation
from .._numerics.resampling import make_rng
from ._region_bands import Levels, labelled_bands
from ._region_posterior import RegionPosterior
from ._region_subjects import draw_coefficients

_LEAST_DEGREES = 3  # Student's law has no variance with fewer


class RegionCovariance(RegionPosterior):
    """The methods of ``BayesRegionRegressor`` that describe the subjects' own curves."""

    def covariance(self, *, step: int = 1, normalise: bool = False) -> xr.DataArray:
        """Compute the posterior mean covariance of subjects' curves, without the noise.

        It has the prior's form, and warns if that form gives variances far from the data's.

        Parameters
        ----------
        step : int, default=1
            Keep every so many points of the curve.
        normalise : bool, default=False
            Divide by the standard deviations, which gives correlations.

        Returns
        -------
        DataArray of shape (channel, curve, channel, curve)
            The names of the last two dimensions end in ``_2``.
        """
        check_is_fitted(self, "draws_")
        check_count("step", step)
        check_flag("normalise", normalise)
        basis, coords, curve = self.basis_[::step], self._coords(), self.axes_["curve"]
        coords[curve.dim] = curve.ticks[::step]
        shape = tuple(map(len, coords.values()))
        check_memory(16.0 * prod(shape) ** 2, "The covariance", "Raise step.")
        self._warn_of_wrong_variances()
        values = np.einsum("ta,jakb,ub->jtku", basis, self.spline_covariance_, basis, optimize=True)
        if normalise:
            spread = np.sqrt(np.einsum("jtjt->jt", values))
            values /= np.multiply.outer(spread, spread)
        coords |= {f"{name}_2": ticks for name, ticks in coords.items()}
        return xr.DataArray(values.reshape(2 * shape), coords, list(coords))

    def correlation(
        self,
        channel: Any = None,
        at: float | None = None,
        level: Levels = 0.95,
        kind: str = "simultaneous",
        *,
        n_draws: int = 400,
        random_state: Any = None,
    ) -> xr.Dataset:
        """Compute how subjects' curves correlate with those of one region, given the covariates.

        It is the correlation of the training subjects' drawn curves, without the noise. Its band
        comes from the spread between people, so it does not rest on the prior's form as
        :meth:`covariance` does.

        Parameters
        ----------
        channel : label or position
            The region that all are correlated with. Leave it out if there is only one.
        at : float, optional
            Take that region at this time or frequency, or the nearest on the grid. By default
            each point of a curve is paired with the same point in that region.
        level, kind
            As in :meth:`coef_function`.
        n_draws : int, default=400
            The most draws to use, evenly spaced along the chains.
        random_state : int, Generator or None

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` over (channel, curve).
        """
        check_is_fitted(self, "draws_")
        check_count("n_draws", n_draws, 2)
        seed = pick_channels(channel, self.axes_["channel"], "channel")
        grid = self.axes_["curve"].grid
        require(len(seed) == 1, "channel", "one region", channel)
        if at is not None:
            check_number("at", at, float(grid[0]), float(grid[-1]))
        points = slice(None) if at is None else [np.abs(grid - at).argmin()]
        _, design, statistics = self._training
        people = np.arange(len(design)) if self._people is None else self._people
        members, fit = np.equal.outer(np.unique(people), people) * 1.0, np.linalg.pinv(design)
        degrees = len(members) - np.linalg.matrix_rank(design) - 1
        if degrees < _LEAST_DEGREES:
            raise ValueError(
                f"{len(members)} people are too few for a correlation beside these covariates. "
                f"It needs {len(members) - degrees + _LEAST_DEGREES}."
            )
        rng, draws = make_rng(random_state), []
        for drawn in draw_coefficients(rng, self._posterior.spaced(n_draws), design, statistics):
            own = (drawn - np.tensordot(design, np.tensordot(fit, drawn, 1), 1)) @ self.basis_.T
            draws.append(draw_correlation(rng, own[:, seed][..., points], own, members, degrees))
        band = labelled_bands([np.array(draws)], self._coords(), level, kind)
        return band.copy(data={name: np.tanh(values.values) for name, values in band.items()})

    def _warn_of_wrong_variances(self) -> None:
        if self._misfit.variance_ratios:
            low, high = self._misfit.variance_ratios
            warn(
                f"The prior's covariance does not suit y: its variances are {low:.2g} to "
                f"{high:.2g} times those of the data. Use prior='nonseparable' with enough "
                "factors, or read correlation(), which does not rest on the prior's form."
            )
