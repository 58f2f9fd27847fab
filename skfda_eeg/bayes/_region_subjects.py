"""What a fitted regional regression tells of subjects: their curves and their densities."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from .._checks import check_count
from .._data import check_memory
from .._data.results import labelled
from .._numerics.region.draws import RegionDraws, condition_subjects, whitened_deviations
from .._numerics.region.statistics import RegionStatistics
from .._numerics.resampling import make_rng
from .._numerics.threads import single_thread
from ._region_posterior import RegionPosterior
from ._regional_curves import Study, read_study, reduce_curves

# A subject's posterior mean averages over this many draws, evenly spaced along the chains.
_PREDICTION_DRAWS = 200


def draw_coefficients(
    rng: np.random.Generator, draws: RegionDraws, design: np.ndarray, statistics: RegionStatistics
) -> Iterator[np.ndarray]:
    """Under each draw, a draw of the subjects' spline coefficients (subject, region, spline)."""
    for index in range(len(draws)):
        normal = rng.standard_normal(statistics.cross.shape)
        with single_thread():  # not across the yield, where the caller may stop and keep the limit
            drawn = condition_subjects(draws, index, statistics, design, normal)[1]
        yield drawn


class RegionSubjects(RegionPosterior):
    """The methods of ``BayesRegionRegressor`` that take subjects' curves."""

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
        coefficients = np.array(list(draw_coefficients(rng, draws, design, statistics)))
        coords = {"subject": data.subjects.ticks} | self._coords()
        noise = (draws.noise_variance * self._scale**2).reshape(-1, *self.axes_.shape[:-1])
        variables = {
            "observed": (list(coords), data.load().reshape(shape[1:])),
            "fitted": (["draw", *coords], self._curves(coefficients, 1.0).reshape(shape)),
            "noise_variance": (["draw", *list(coords)[1:-1]], noise),
        }
        return xr.Dataset(variables, coords)

    def sample_deviations(
        self, X: Any, y: Any, *, n_draws: int = 200, random_state: Any = None
    ) -> xr.DataArray:
        """Draw the subjects' own spline coefficients, standardised by the prior's covariance.

        If the model is right, those of one draw are independent standard normal numbers.
        :func:`~skfda_eeg.inference.residual_test` tests that, with ``of="subjects"``.

        Parameters
        ----------
        X, y, n_draws, random_state
            As in :meth:`sample_fits`.

        Returns
        -------
        DataArray of shape (draw, subject, channel, spline)
        """
        check_count("n_draws", n_draws)
        study = self._read(X, y)
        draws, (design, statistics) = self._posterior.spaced(n_draws), self._reduce(study)
        size = 16.0 * len(draws) * statistics.cross.size
        check_memory(size, "The deviations", "Pass fewer subjects at a time.")
        drawn = draw_coefficients(make_rng(random_state), draws, design, statistics)
        white = [whitened_deviations(draws, at, design, each) for at, each in enumerate(drawn)]
        subjects = ("subject", study.data.subjects.ticks)
        return labelled(white, "draw", subjects, self.axes_["channel"], "spline")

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
