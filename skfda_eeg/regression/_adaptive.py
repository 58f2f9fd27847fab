"""The adaptive covariate-adjusted region-referenced (CARR) model."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight

from .._checks import check_flag, require
from .._data import Roster, read_labels, read_weights
from .._data.census import warn_unobserved
from .._data.roster import row_signatures
from .._messages import SmallSampleWarning, silenced
from .._numerics.adaptive.covariates import expand, owners
from .._numerics.adaptive.curves import Standardiser
from .._numerics.adaptive.fitted import AdaptiveModel
from .._numerics.adaptive.model import Problem, fit_outcome, is_trait_of, threads_for
from .._numerics.adaptive.posterior import average_log_odds
from .._numerics.adaptive.prior import Sample, make_parts
from .._numerics.adaptive.weights import OUTCOME_VARIANCE, Hypothesis
from .._numerics.gflm.glm import Outcome
from ._adaptive_base import AdaptiveResults, distinct_rows, load_curves
from ._gflm_base import CurveRegressor
from ._gflm_classifier import CurveClassifier
from ._gflm_input import read_classes

__all__ = ["AdaptiveCARRClassifier", "AdaptiveCARRRegressor"]


class AdaptiveCARR(AdaptiveResults):
    """The fit, for any kind of outcome."""

    covariate_effect: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the prior and the coefficient function, in one pass over ``X``.

        Parameters
        ----------
        X : array or DataArray of shape (row, channel, curve), or a table
            Rows with the same ``subject`` label are one person.
        y : array-like of shape (row,), or the name of a coordinate
        sample_weight : array-like of shape (row,), optional
            Only their ratios matter. Exact copies of a row likewise add to its share, and not to
            the size of the study. A class's mean weight acts as ``class_weight`` does.
        """
        curves, covariates = self._read_study(X, y, sample_weight)
        weights, people, axis = self._weights, self._people, self.axes_["curve"]
        functions, terms = expand(self._bases, covariates), owners(self._bases)
        hypothesis = Hypothesis(tuple(range(terms.max() + 1)), bool(self.covariate_effect))
        # What describes the curves counts each person once.
        shares = weights / np.bincount(people)[people]
        with threads_for(len(curves)):
            # 1. Fill gaps, take out the mean surface η, and standardise each point.
            standardiser, curves = Standardiser.fit(curves, functions, terms, shares)
            if not standardiser.scale.any():
                raise ValueError("X is the same for every subject, so it cannot predict anything.")
            sample = Sample(curves, functions, terms)
            # 2. Lay out the parts of the prior on β, some from the curves' own covariance.
            parts = make_parts(curves, shares, axis.image or (axis.grid,))
        # 3. Weigh them by the marginal likelihood, and find the posterior of β.
        problems = [Problem(sample, outcome, people) for outcome in self._outcomes()]
        fits = [fit_outcome(parts, problem, hypothesis) for problem in problems]
        with threads_for(len(curves)):
            self._publish(AdaptiveModel.of(self._bases, standardiser, sample, fits))
        return self

    def _read_study(self, X: Any, y: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
        """The curves and covariates of the distinct rows. The rest of them is recorded."""
        check_flag("covariate_effect", self.covariate_effect)
        names = self._covariate_names()
        require(len(set(names)) == len(names), "covariate", "different names", self.covariate)
        data, columns = self._read_curves(X, y)
        with silenced(SmallSampleWarning):  # of weights with a small sum, which is no matter here
            weights = read_weights(sample_weight, data.rows)
        y = self._read_outcome(read_labels(y, data.rows), weights)
        covariates = self._learn_covariates(data, columns, weights)
        curves = load_curves(data)
        self._roster = Roster.of(data.rows, row_signatures(curves))
        kept, self._weights = distinct_rows(weights, curves, covariates, y)
        self._y, self._people = y[kept], np.unique(data.people.codes[kept], return_inverse=True)[1]
        if not self._people.any():  # a model of one person, whose rows are what can be counted
            self._people = np.arange(len(kept))
        curves = curves if len(kept) == len(curves) else curves[kept]
        warn_unobserved(~np.isnan(curves).all(axis=0), data.axes)
        return curves, covariates[kept]

    def _read_outcome(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Check ``y``, record how it is coded, and return it as numbers."""
        raise NotImplementedError

    def _outcomes(self) -> list[Outcome]:
        raise NotImplementedError


class AdaptiveCARRClassifier(CurveClassifier, AdaptiveCARR):
    """Classify curves over channels, with nothing to tune, and say what the evidence is.

    For ``X`` of shape (row, channel, curve) and covariates a, the log odds are ``intercept_`` +
    h(a) + Σ_r ∫ {X(r, ω) − η(a, r, ω)} β(a, r, ω) dω. This is the covariate-adjusted
    region-referenced (CARR) model of :class:`CARRGFLMClassifier`, with a prior on β that is learnt
    from the data: how smooth it is, how much channels share, and whether it changes with a at all.
    Probabilities average over the uncertainty of β. More than two classes are fitted one against
    the rest.

    Parameters
    ----------
    covariate : str, int or list of them, optional
        Coordinates on the first dimension of a DataArray, or columns of a table. Text, flags and
        categorical columns are categories. Beyond a number's training range, its nearer end holds.
    covariate_effect : bool, default=True
        Whether the covariates have an effect h of their own. Without it, a score reflects only how
        the curves deviate from the mean at those covariates.
    class_weight : "balanced" or mapping, optional
        Multiplies each class's probability by its weight, as if it had been that much more common.
        ``"balanced"`` makes all equally common. β and the evidence stay as they are.
    n_channels : int, optional
        Folds the columns of a table, other than covariates, into this many curves laid end to end.
    grid : array of shape (curve,), optional
        Positions along the curve, for input without a coordinate.

    Attributes
    ----------
    classes_ : ndarray of shape (class,)
    coef_ : ndarray of shape (covariate function, channel, curve)
        The first is β averaged over the training rows' covariates. With more than two classes,
        this and the next three attributes are led by a class axis.
    intercept_ : float
        Before any ``class_weight``.
    prior_variances_ : ndarray of shape (1 + covariate, 6)
        The variance that each part of the prior gives the log odds: for everybody, then in its
        change with each covariate. The manual lists the parts.
    log_marginal_likelihood_ : float
        Of the training outcomes, under that prior.
    converged_ : bool
    model_ : record
        What the methods need. It includes the training curves, so mind that before sharing it.

    Notes
    -----
    NaN is allowed. A missing point or channel is filled from the rest of its row, by the
    covariance between channels and along the curve. Give power as a logarithm or as relative power.

    Examples
    --------
    >>> from skfda_eeg import AdaptiveCARRClassifier, WelchPSD
    >>> from skfda_eeg.datasets import make_resting_eeg
    >>> X, y, truth = make_resting_eeg(duration=10, random_state=0)
    >>> spectra = WelchPSD(fmin=6, fmax=14, relative=True).fit_transform(X)
    >>> model = AdaptiveCARRClassifier(covariate="age").fit(spectra, "group")
    >>> (model.evidence() > 3).to_dict()
    {'curves': True, 'varying': True}
    >>> model.pattern_function([4, 10]).shape
    (2, 10, 17)
    """

    def __init__(
        self,
        covariate: Any = None,
        covariate_effect: bool = True,
        *,
        class_weight: Any = None,
        n_channels: int | None = None,
        grid: Any = None,
    ) -> None:
        self.covariate = covariate
        self.covariate_effect = covariate_effect
        self.class_weight = class_weight
        self.n_channels = n_channels
        self.grid = grid

    def _read_outcome(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.classes_, members = read_classes(y, weights)
        return members.argmax(axis=0)

    def _read_study(self, X: Any, y: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
        """Also move what weighs a whole class out of the rows' weights, and into its odds.

        A model that can separate its training rows would hardly answer to such weights otherwise.
        """
        found = super()._read_study(X, y, sample_weight)
        means = np.bincount(self._y, self._weights) / np.bincount(self._y)
        self._weights = self._weights / means[self._y]
        is_trait = is_trait_of(self._y.astype(float), self._people)  # then people are counted
        counts = np.bincount(self._y, 1 / np.bincount(self._people)[self._people] ** is_trait)
        factors = _class_factors(self.class_weight, self.classes_, means, counts)
        # Bayes' rule: the odds of a class grow by its weight over the mean weight of the rest.
        others = 1 - np.eye(len(counts))
        shifts = np.log(factors * (others @ counts) / (others @ (factors * counts)))
        self._shifts = shifts[1:] if len(shifts) == 2 else shifts
        return found

    def _outcomes(self) -> list[Outcome]:
        codes = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        return [Outcome("binomial", 1.0 * (self._y == code), self._weights) for code in codes]

    def _chain(self) -> Iterator[Problem]:
        # The largest class against the rest, then the next against what is left, and so on.
        left = np.ones(len(self._y), dtype=bool)
        for code in np.argsort(-np.bincount(self._y), kind="stable")[:-1]:
            outcome = Outcome("binomial", 1.0 * (self._y == code), self._weights)
            yield Problem(self.model_.training, outcome, self._people)[np.flatnonzero(left)]
            left &= self._y != code

    def _log_odds(self, X: Any) -> np.ndarray:
        return average_log_odds(*self._moments(X)[1:]) + self._shifts

    def _at(self, predictor: np.ndarray) -> np.ndarray:
        return expit(predictor + self._shifts)

    def _expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._at(average_log_odds(mean, variance))


def _class_factors(
    given: Any, classes: np.ndarray, mean_weights: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """How much more common each class is taken to be than it was in training."""
    if isinstance(given, str) and given == "balanced":
        return 1 / counts
    expected = "None, 'balanced' or a mapping from classes to positive numbers"
    require(given is None or isinstance(given, Mapping), "class_weight", expected, given)
    factors = compute_class_weight(dict(given) if given else None, classes=classes, y=classes)
    require(bool((np.isfinite(factors) & (factors > 0)).all()), "class_weight", expected, given)
    return factors * mean_weights


class AdaptiveCARRRegressor(CurveRegressor, AdaptiveCARR):
    """The adaptive CARR model for a continuous outcome, such as an age or a test score.

    Parameters
    ----------
    covariate, covariate_effect, n_channels, grid
        As in :class:`AdaptiveCARRClassifier`.

    Attributes
    ----------
    noise_variance_ : float
        The variance of the outcome that neither curves, covariates nor person explain.
    coef_, intercept_, prior_variances_, log_marginal_likelihood_, converged_, model_
        As in :class:`AdaptiveCARRClassifier`, in the units of the outcome.

    Examples
    --------
    >>> from skfda_eeg import AdaptiveCARRRegressor
    >>> from skfda_eeg.datasets import make_carr_gflm
    >>> X, y, truth = make_carr_gflm(n_subjects=300, family="gaussian", random_state=0)
    >>> AdaptiveCARRRegressor("age").fit(X[:250], y[:250]).score(X[250:], y[250:]) > 0.5
    True
    """

    def __init__(
        self,
        covariate: Any = None,
        covariate_effect: bool = True,
        *,
        n_channels: int | None = None,
        grid: Any = None,
    ) -> None:
        self.covariate = covariate
        self.covariate_effect = covariate_effect
        self.n_channels = n_channels
        self.grid = grid

    def predict(self, X: Any) -> np.ndarray:
        """Each subject's expected outcome."""
        data, covariates = self._read_new(X)
        model = self.model_
        means = self._ask(data, lambda *given: model.means(model.sample(*given)), covariates)
        return self._at(means[:, 0])

    def _read_outcome(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
        self._origin = float(np.average(y, weights=weights))
        variance = np.average((y - self._origin) ** 2, weights=weights)
        self._unit = float(np.sqrt(variance / OUTCOME_VARIANCE)) or 1.0
        return (y - self._origin) / self._unit

    def _outcomes(self) -> list[Outcome]:
        return [Outcome("gaussian", self._y, self._weights)]

    def _chain(self) -> Iterator[Problem]:
        yield Problem(self.model_.training, self._outcomes()[0], self._people)

    def _publish(self, model: AdaptiveModel) -> None:
        super()._publish(model)
        (fit,) = model.fits
        self.noise_variance_ = self._unit**2 * fit.prior.noise
        self.log_marginal_likelihood_ -= fit.n_observations * np.log(self._unit)

    def _summaries(self) -> dict[str, Any]:
        return super()._summaries() | {"noise_variance": self.noise_variance_}
