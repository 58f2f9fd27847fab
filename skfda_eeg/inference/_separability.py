"""A test of the hybrid models' assumption of weak separability."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from .._data import read_input
from .._numerics.hybrid.product_model import ProductModel
from .._numerics.hybrid.separability import SeparabilityNull, is_testable
from .._numerics.resampling import RandomState, p_value, run_seeded
from .._numerics.variance_components import join_statistics
from ._groups import for_each_group
from ._hybrid_input import check_template

__all__ = ["SeparabilityResult", "separability_test"]

_BATCH_ELEMENTS = 2**20


@dataclass(frozen=True)
class SeparabilityResult:
    """What :func:`separability_test` returns.

    Attributes
    ----------
    statistic : float
        The sum of squared covariances between the scores of different products, over what random
        signs would give it.
    p_value : float
    expected : float
        The statistic's mean under weak separability, which is near 1.
    """

    statistic: float
    p_value: float
    expected: float


def separability_test(
    model: Any,
    X: Any,
    y: Any = None,
    n_resamples: int = 999,
    *,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> Any:
    """Test whether the scores of different products are uncorrelated, as the model assumes.

    A small p-value says that the patterns along one axis change along another, so that the
    marginal components describe only their average. The statistic does not depend on the signs
    of the components. Resamples give the scores random signs, add noise, and keep each subject's
    gaps.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        A template, which is cloned and fitted with ``product_variance=1.0``. The test concerns the
        components that its ``n_components`` keeps, at both levels together.
    X : array-like or DataArray of shape (subject, ...)
        As for the model's ``fit``, with at least two of the axes channel, trial and curve.
    y : array-like of shape (subject,), optional
        Groups, each of which is then tested on its own. Give them if their means differ, as that
        difference would otherwise count as variation between subjects.
    n_resamples : int, default=999
    n_jobs : int, optional
        Workers for the resamples. The result does not depend on it.
    random_state : int or numpy.random.Generator, optional
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    SeparabilityResult
        With ``statistic``, ``p_value`` and ``expected``. Given ``y``, a dict of them by group.

    Examples
    --------
    >>> from skfda_eeg import HybridPCA
    >>> from skfda_eeg.datasets import make_hybrid
    >>> from skfda_eeg.inference import separability_test
    >>> X, y, _ = make_hybrid(20, n_trials=10, n_points=20, random_state=0)
    >>> results = separability_test(HybridPCA(), X, y, n_resamples=199, random_state=0)
    >>> results[1].p_value > 0.05
    True
    """
    check_template(model, n_resamples)

    def test(X: Any, seed: RandomState) -> SeparabilityResult:
        fitted = clone(model).set_params(by_group=False, product_variance=1.0).fit(X)
        numerical = fitted.product_model()
        if not any(map(is_testable, numerical.levels)):
            raise ValueError(
                "There is nothing to test unless two of the axes channel, trial and curve each "
                "have at least two components. Raise n_components; or pass y, if a difference "
                "between groups dominates the variance."
            )
        data = read_input(fitted, X, fitted.layout, training=False)
        statistics = join_statistics(list(data.stack_blocks(partial(_statistics, numerical))))
        null = SeparabilityNull.of(numerical, statistics)
        size = int(
            np.clip(_BATCH_ELEMENTS // statistics.projections.size, 1, min(250, n_resamples))
        )
        batches = run_seeded(
            partial(null.draw, size),
            -(-n_resamples // size),
            random_state=seed,
            n_jobs=n_jobs,
            verbose=verbose,
            prefer="threads",
        )
        observed, resampled = null.observed, np.concatenate(batches)[:n_resamples]
        return SeparabilityResult(
            observed, float(p_value(observed, resampled)), float(resampled.mean())
        )

    return for_each_group(test, X, y, random_state)


def _statistics(model: ProductModel, block: np.ndarray) -> np.ndarray:
    return np.full(1, model.statistics(block))
