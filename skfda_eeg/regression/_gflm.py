"""The fit and the results that all generalised functional linear models share."""

from collections.abc import Iterator
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator
from .._checks import check_count, check_level, check_number
from .._data import Axes, Data, check_memory, read_labels, read_weights
from .._data.census import warn_unobserved
from .._messages import warn
from .._numerics.gflm.glm import FAMILIES, Outcome
from .._numerics.gflm.mean_surface import Cells, MeanSurface, cell_sums
from .._numerics.gflm.model import FunctionalFit, channel_terms, fit_functional, integrate_centred
from .._numerics.gflm.posterior import Spread
from .._numerics.gflm.tensor_basis import TensorBasis
from .._numerics.threads import single_thread
from ._gflm_input import read_curves


class FunctionalLinearModel(Estimator):
    """A scalar outcome regressed on integrals of centred curves. Subclasses choose the basis."""

    covariate: Any
    n_basis: int
    penalty_order: int
    explained_variance: float
    smoothing: Any
    axes_: Axes
    classes_: np.ndarray
    _has_covariate_effect = False

    def _outcomes(self, y: Any, weights: np.ndarray) -> tuple[list[Outcome], np.ndarray]:
        """The outcomes to model, and each subject's weight in the mean surface."""
        raise NotImplementedError

    def _basis(self, covariate: np.ndarray, weights: np.ndarray) -> TensorBasis:
        raise NotImplementedError

    def _mean(self, data: Data, covariate: np.ndarray, weights: np.ndarray) -> MeanSurface:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the mean surface, then the coefficient function, in two passes over ``X``.

        Parameters
        ----------
        X : array or DataArray of shape (subject, channel, curve), or a table
        y : array of shape (subject,)
        sample_weight : array of shape (subject,), optional
            How many times each subject counts. Their scale matters, as a sample size does.
        """
        check_count("n_basis", self.n_basis)
        check_count("penalty_order", self.penalty_order, 0)
        check_number("explained_variance", self.explained_variance, 0, 1, closed="right")
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        data, covariate = read_curves(self, X, reset=True)
        weights = read_weights(sample_weight, data.rows)
        outcomes, mean_weights = self._outcomes(read_labels(y, data.rows), weights)
        used = weights > 0
        if self.covariate is not None and np.ptp(covariate[used]) == 0:
            raise ValueError(
                f"The covariate {self.covariate!r} is constant, at {covariate[used][0]:g}, so "
                "nothing can be adjusted for it. Pass covariate=None."
            )
        with single_thread():
            basis = self._basis(covariate[used], weights[used])
            smoothing = self._fixed_smoothing(basis)
            check_memory(
                32 * data.n_subjects * prod(basis.shape),
                f"A design of {data.n_subjects} subjects and {prod(basis.shape):,} coefficients",
                "Use fewer splines or channels.",
            )
            mean = self._mean(data, covariate, mean_weights)
            self.model_ = fit_functional(
                mean,
                basis,
                covariate,
                data.stack_blocks(partial(integrate_centred, mean, basis), covariate),
                outcomes,
                share=self.explained_variance,
                smoothing=smoothing,
                covariate_effect=self._has_covariate_effect,
            )
        self._publish(self.model_)
        return self

    def mean_function(self, values: Any = None) -> xr.DataArray:
        """The mean surface at ``values`` of the covariate, over (covariate, channel, curve)."""
        points = self._points(values)
        return self._over_grid(self.model_.mean(points)[None], points, values)

    def channel_contributions(self, X: Any, absolute: bool = False) -> xr.DataArray:
        """Each channel's term ∫ Xᶜβ of the linear predictor, over (subject, channel).

        The terms and ``intercept_`` add up to the predictor. With ``absolute`` they are ∫ abs(Xᶜβ),
        whose mean over subjects is the paper's measure of a channel's weight.
        """
        data, covariate = read_curves(self, X, reset=False)
        terms = self._terms(data, covariate, absolute)
        channels = {"channel": self.axes_["channel"].ticks}
        return self._by_subject(terms, data, channels)

    def _cell_means(
        self, data: Data, covariate: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        cells = Cells.of(covariate, weights)
        counts, sums = data.sum_blocks(
            partial(cell_sums, n_cells=len(cells.positions)), cells.codes, weights
        )
        warn_unobserved(counts.sum(axis=0), data.axes)
        means = sums / np.where(counts > 0, counts, np.nan)
        return means, counts, (cells.positions, data.axes["curve"].grid)

    def _fixed_smoothing(self, basis: TensorBasis) -> np.ndarray | None:
        if isinstance(self.smoothing, str) and self.smoothing == "reml":
            return None
        active = basis.penalties.sum(axis=1) > 0
        try:
            values = np.broadcast_to(np.asarray(self.smoothing, dtype=float), active.shape)
        except (TypeError, ValueError):
            values = np.full(len(active), np.nan)
        if not (np.isfinite(values).all() and (values[active] > 0).all()):
            raise ValueError(
                f"smoothing must be 'reml', a positive number, or {len(active)} of them in the "
                f"order of smoothing_; got {self.smoothing!r}."
            )
        return values

    def _publish(self, model: FunctionalFit) -> None:
        def per_class(values: Any) -> Any:
            return np.array(values)[0 if len(model.fits) == 1 else slice(None)]

        self.coef_ = per_class(model.curves)
        self.intercept_ = per_class(model.intercepts)
        self.smoothing_ = per_class(model.smoothing)
        self.edf_ = per_class([fit.edf for fit in model.fits])
        self.rank_ = model.rank
        self.converged_ = all(fit.converged for fit in model.fits) and not model.is_separated
        if not self.converged_:
            cause = "The fit did not converge"
            if model.is_separated:
                cause = "The fit did not converge because the classes are separable"
            warn(
                f"{cause}, so its predictions may be overconfident and its intervals wrong. "
                "Lower explained_variance, or fix smoothing and choose it by cross-validation.",
                ConvergenceWarning,
            )

    def _terms(self, data: Data, covariate: np.ndarray, absolute: bool) -> np.ndarray:
        """(subject, outcome, channel)."""
        model = self.model_
        terms = partial(channel_terms, model.mean, model.basis, model.curves, absolute)
        return data.stack_blocks(terms, covariate)

    def _linear_predictor(self, X: Any) -> np.ndarray:
        """(subject, outcome)."""
        data, covariate = read_curves(self, X, reset=False)
        return self._terms(data, covariate, False).sum(axis=-1) + self.model_.offsets(covariate)

    def _coef_function(self, values: Any, level: float, spread_of: Any) -> xr.Dataset:
        points, model = self._points(values), self.model_
        estimate = np.einsum("vk,okrh->ovrh", model.basis.splines(points), model.curves)
        margin = np.stack(
            [
                quantile * np.sqrt(model.curve_variance(points, spread))
                for quantile, spread in self._spreads(level, spread_of)
            ]
        )
        limits = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
        return xr.Dataset({key: self._over_grid(v, points, values) for key, v in limits.items()})

    def _predict_interval(self, X: Any, level: float, spread_of: Any) -> xr.Dataset:
        data, covariate = read_curves(self, X, reset=False)
        model = self.model_
        integrate = partial(integrate_centred, model.mean, model.basis)
        rows = model.rows(covariate, data.stack_blocks(integrate, covariate))
        estimate = rows @ model.coef.T
        margin = np.column_stack(
            [q * np.sqrt(spread.of_rows(rows)) for q, spread in self._spreads(level, spread_of)]
        )
        mean = FAMILIES[model.glms[0].outcome.family].mean
        limits = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
        return xr.Dataset({key: self._by_subject(mean(v), data, {}) for key, v in limits.items()})

    def _spreads(self, level: float, spread_of: Any) -> Iterator[tuple[float, Spread]]:
        check_level(level)
        for glm, fit in zip(self.model_.glms, self.model_.fits, strict=True):
            law = stats.norm
            if glm.outcome.family == "gaussian":
                law = stats.t(max(glm.outcome.weights.sum() - fit.edf, 1.0))
            with single_thread():
                spread = spread_of(glm, fit)
            yield law.ppf((1 + level) / 2), spread

    def _points(self, values: Any) -> np.ndarray:
        check_is_fitted(self, "model_")
        if values is None:
            knots = self.model_.basis.splines.knots
            return np.linspace(knots[0], knots[-1], 1 if self.covariate is None else 5)
        points = np.atleast_1d(np.asarray(values, dtype=float))
        if points.ndim != 1 or not points.size or not np.isfinite(points).all():
            raise ValueError(f"values must be a list of finite covariate values; got {values!r}.")
        return points

    def _with_classes(self, result: xr.DataArray) -> xr.DataArray:
        if result.sizes["class"] == 1:
            return result.squeeze("class")
        return result.assign_coords({"class": self.classes_})

    def _over_grid(self, array: np.ndarray, points: np.ndarray, values: Any) -> xr.DataArray:
        curve = self.axes_["curve"]
        coords = {"covariate": points, "channel": self.axes_["channel"].ticks, "curve": curve.ticks}
        result = xr.DataArray(array, coords, ("class", *coords))
        # The input's own names, such as age and freq, select too.
        for name, dim in ((self.covariate, "covariate"), (curve.dim, "curve")):
            if isinstance(name, str) and name not in (*result.dims, "estimate", "lower", "upper"):
                result = result.assign_coords({name: (dim, coords[dim])}).set_xindex(name)
        if self.covariate is None and values is None:
            result = result.isel(covariate=0, drop=True)
        return self._with_classes(result)

    def _by_subject(self, array: np.ndarray, data: Data, coords: dict[str, Any]) -> xr.DataArray:
        dim = data.subjects.dim
        known = {name: (dim, values) for name, values in data.coordinates().items()}
        known.pop("class", None)
        return self._with_classes(xr.DataArray(array, known | coords, (dim, "class", *coords)))
