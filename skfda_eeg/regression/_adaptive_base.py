"""The input and the results that the adaptive classifier and regressor share."""

from collections.abc import Iterator
from functools import partial
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._checks import check_level
from .._data import Data, check_memory
from .._messages import warn
from .._numerics.adaptive.covariates import covariance_weights
from .._numerics.adaptive.curves import reciprocal
from .._numerics.adaptive.fitted import AdaptiveModel
from .._numerics.adaptive.model import Problem, log_evidence, threads_for
from .._numerics.adaptive.weights import Hypothesis
from ._gflm_base import CurveModel, OfBlock

# A fit holds about six float64 copies of the curves.
_BYTES_PER_VALUE = 48


class AdaptiveResults(CurveModel):
    """What can be read from a fitted adaptive model."""

    model_: AdaptiveModel
    intercept_: Any
    _y: np.ndarray  # the training rows' class codes, or their outcome on the predictor's scale
    _weights: np.ndarray
    _people: np.ndarray
    _takes_unknown_categories = True
    # The outcome's own scale is _origin + _unit × the linear predictor.
    _origin, _unit = 0.0, 1.0

    def evidence(self) -> pd.Series:
        """Do the curves tell anything, and does their effect change with the covariate?

        Each answer is a natural log Bayes factor, from fits to the training rows that are made at
        this call. Above 3 the data favour the claim twenty to one, between −1 and 1 they say
        little, and below −3 they speak as strongly against it. The covariates' own effects are on
        both sides of each comparison, whatever ``covariate_effect`` is.

        Returns
        -------
        Series
            ``"curves"``: against the covariates alone. ``"varying"``: against a coefficient
            function that is the same for everybody; NaN without a covariate. With several, also
            ``"varying with <name>"`` for each: against a change with the others alone.
        """
        check_is_fitted(self, "model_")
        terms = tuple(range(len(self._covariates) + 1))
        rivals: dict[str, tuple[int, ...]] = {"curves": ()}
        if self._covariates:
            rivals["varying"] = (0,)
        for term, covariate in enumerate(self._covariates * (len(terms) > 2), start=1):
            rivals[f"varying with {covariate.name}"] = terms[:term] + terms[term + 1 :]
        hypotheses = [Hypothesis(each, True) for each in (terms, *rivals.values())]
        parts = self.model_.fits[0].prior.parts
        with threads_for(len(self._y)):
            full, *others = np.sum([log_evidence(parts, p, hypotheses) for p in self._chain()], 0)
        factors = {"curves": np.nan, "varying": np.nan}
        factors |= {name: full - other for name, other in zip(rivals, others, strict=True)}
        return pd.Series(factors, name="log Bayes factor")

    def coef_function(
        self, values: Any = None, level: float | None = 0.95, *, at: Any = None
    ) -> xr.Dataset:
        """The coefficient function β, with pointwise credible intervals.

        Parameters
        ----------
        values, at : array-like or mapping, optional
            Two names of one argument: values of the first covariate; by default its categories, or
            five numbers across its range. A mapping such as ``{"age": [6, 12], "sex": "F"}`` lists
            values of one covariate and fixes others. The rest are averaged over the training rows.
        level : float or None, default=0.95
            None gives the estimate alone.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` over (covariate, channel, curve), led by
            ``class`` when there are more than two. A model without a covariate lacks that axis.
        """
        return self._coef_function(self._slices(values, at), level, self._coef_margin)

    def predict_interval(self, X: Any, level: float = 0.95) -> xr.Dataset:
        """Each subject's expected outcome, with a credible interval.

        A classifier gives the probability of ``classes_[1]`` or, with more classes, of each
        against the rest, before ``predict_proba`` scales them to add up to 1. The interval allows
        for a new person's own effect, and leaves out the outcome's noise.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper`` over the subjects.
        """
        check_level(level)
        data, mean, variance = self._moments(X)
        margin = ndtri((1 + level) / 2) * np.sqrt(variance)
        limits = self._expected(mean, variance), self._at(mean - margin), self._at(mean + margin)
        return self._subject_intervals(np.stack(limits), data, level)

    def _at(self, predictor: np.ndarray) -> np.ndarray:
        """The expected outcome at a known linear predictor."""
        return self._origin + self._unit * predictor

    def _expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The expected outcome at an uncertain one."""
        return self._at(mean)

    def _chain(self) -> Iterator[Problem]:
        """Problems whose likelihoods multiply to that of the training outcomes."""
        raise NotImplementedError

    def _moments(self, X: Any) -> tuple[Data, np.ndarray, np.ndarray]:
        data, covariates = self._read_new(X)
        moments = self._ask(data, self.model_.moments, covariates)
        return data, moments[..., 0], moments[..., 1]

    def _publish(self, model: AdaptiveModel) -> None:
        self.model_, training, fits = model, model.training, model.fits
        self.coef_ = self._per_class(model.coef * self._coef_unit)
        self.intercept_ = self._per_class(self._origin + self._unit * model.own_effects[:, 0])
        self.prior_variances_ = self._per_class([self._unit**2 * fit.sizes for fit in fits])
        self.log_marginal_likelihood_ = self._per_class([fit.log_likelihood for fit in fits])
        loads = covariance_weights(training.functions, self._weights, model.means(training))
        self._patterns = np.tensordot(loads, training.curves, (0, 0))
        self._patterns *= self._unit * model.standardiser.scale
        self.converged_ = all(fit.converged for fit in fits)
        if not self.converged_:
            warn(
                "The fit did not converge, so its probabilities and intervals may be off. Look "
                "for subjects with extreme values, and give power as a logarithm.",
                ConvergenceWarning,
            )

    @property
    def _coef_unit(self) -> np.ndarray:
        """Turns weights of standardised points into β, which is integrated against the data."""
        return self._unit * reciprocal(self.model_.standardiser.scale * self.axes_["curve"].weights)

    def _coef_margin(self, covariates: np.ndarray, level: float) -> np.ndarray:
        model, functions = self.model_, self._functions(covariates)
        variances = [fit.coefficient_variance(model.training, functions) for fit in model.fits]
        return ndtri((1 + level) / 2) * np.sqrt(variances) * self._coef_unit

    def _centring(self) -> OfBlock:
        return self.model_.centred

    def _channel_terms(self, absolute: bool) -> OfBlock:
        terms, unit = partial(self.model_.channel_terms, absolute=absolute), self._unit
        return lambda block, covariates: unit * terms(block, covariates)

    def _mean_at(self, covariates: np.ndarray) -> np.ndarray:
        return self.model_.standardiser.surface(self._functions(covariates))

    def _coef_at(self, covariates: np.ndarray) -> np.ndarray:
        coef = np.einsum("vk,okrp->ovrp", self._functions(covariates), self.model_.coef)
        return coef * self._coef_unit

    def _summaries(self) -> dict[str, Any]:
        return {
            "intercept": self.intercept_,
            "log_marginal_likelihood": self.log_marginal_likelihood_,
        }


def load_curves(data: Data) -> np.ndarray:
    """All curves, in one pass over lazy input."""
    check_memory(
        _BYTES_PER_VALUE * data.values.size,
        f"A fit to curves of shape {data.values.shape}",
        "Use fewer grid points or channels.",
    )
    return data.load()


def distinct_rows(
    weights: np.ndarray, curves: np.ndarray, *others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows that count, and the sets' weights with a mean of 1.

    A copy of a recording is no new evidence. Left in, it would teach the prior that whatever
    tells recordings apart predicts their outcome.
    """
    used = np.flatnonzero(weights)
    # Only rows that agree in the sum of their bits need to be compared in full.
    sums = curves.reshape(len(curves), -1).view(np.uint64).sum(axis=1)[used]
    digests = [
        sha256(b"".join(a[row].tobytes() for a in (curves, *others))).digest()
        if may_repeat
        else row
        for row, may_repeat in zip(used, pd.Index(sums).duplicated(keep=False), strict=True)
    ]
    codes = pd.factorize(np.array(digests, dtype=object))[0]
    totals = np.bincount(codes, weights[used])
    return used[np.unique(codes, return_index=True)[1]], totals / totals.mean()
