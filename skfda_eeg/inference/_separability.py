"""A test of the hybrid models' assumption of weak separability."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from .._checks import check_count
from .._data import read_input
from .._data.margins import margin_grids
from .._messages import SmallSampleWarning, warn
from .._numerics.hybrid.marginals import cell_weights
from .._numerics.hybrid.product_model import ProductModel
from .._numerics.hybrid.products import ProductBasis, product_statistics
from .._numerics.hybrid.separability import SeparabilityNull, is_testable, larger_excess
from .._numerics.resampling import RandomState, p_value, run_batched
from .._numerics.variance_components import join_statistics
from .._steps import HYBRID, find_template
from ._groups import for_each_group

__all__ = ["SeparabilityResult", "separability_test"]

_BATCH_ELEMENTS = 2**18
_FEWEST_PEOPLE = 8


@dataclass(frozen=True)
class SeparabilityResult:
    """What :func:`separability_test` returns.

    Attributes
    ----------
    statistic : float
        The sum of squared covariances between the scores of different products, over what
        chance would give it.
    p_value : float
        It also allows for the like sum of squared correlations, whichever is the more unusual.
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
    of the components. Resamples give each person's marginal components random signs, and keep
    the gaps. Rows with the same ``subject`` label are one person.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA, or a Pipeline that ends in one
        A template, which is cloned. The test concerns all products of the components that its
        ``n_components`` keeps, at both levels together.
    X : array-like or DataArray of shape (subject, ...)
        As for the model's ``fit``, with at least two of the axes channel, trial and curve.
    y : array-like of shape (subject,) or str, optional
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
    check_count("n_resamples", n_resamples)
    template, X = find_template(model, X, *HYBRID)
    template.check_parameters()
    template.set_params(by_group=False, product_variance=1.0)

    def test(X: Any, seed: RandomState) -> SeparabilityResult:
        nulls = _level_nulls(clone(template).fit(X), X)
        size = max(1, _BATCH_ELEMENTS // max(null.scores.size for null in nulls))
        resampled = run_batched(
            partial(_draw, nulls),
            n_resamples,
            min(size, 250),
            random_state=seed,
            n_jobs=n_jobs,
            verbose=verbose,
        )
        observed = np.mean([null.observed for null in nulls], axis=0)
        both = np.vstack([observed, resampled])
        # Where people miss repeats, the correlations reject twice as often as they should.
        larger = larger_excess(both if nulls[0].seen.all() else both[:, :1])
        return SeparabilityResult(
            float(observed[0]), float(p_value(larger[0], larger[1:])), float(resampled[:, 0].mean())
        )

    return for_each_group(test, X, y, random_state)


def _level_nulls(fitted: Any, X: Any) -> list[SeparabilityNull]:
    """The scores of each level that has something to test."""
    model, data = fitted.product_model(), read_input(fitted, X, fitted.layout, training=False)
    names = list(fitted.levels_) if len(model.levels) > 1 else ["only"]
    # With the roots of the quadrature weights on data and components, the products are orthonormal.
    grids = margin_grids(data.axes, None, None)
    roots = [np.sqrt(grid.weights) for grid in grids]
    bases = {
        name: ProductBasis.complete(list(map(np.multiply, level.margins, roots)))
        for name, level in zip(names, model.levels, strict=True)
        if is_testable(level)
    }
    if not bases:
        raise ValueError(
            "There is nothing to test unless two of the axes channel, trial and curve each "
            "have at least two components. Raise n_components; or pass y, if a difference "
            "between groups dominates the variance."
        )
    if data.people.count < _FEWEST_PEOPLE:
        warn(
            f"With {data.people.count} subjects the test of separability has little power, and "
            "its level is uncertain. Do not take a large p-value as support for the model.",
            SmallSampleWarning,
        )
    blocks = data.stack_blocks(partial(_project, model, bases, np.sqrt(cell_weights(grids))))
    return [
        SeparabilityNull.of(
            name, basis, join_statistics([block[name] for block in blocks]), data.people.codes
        )
        for name, basis in bases.items()
    ]


def _project(
    model: ProductModel, bases: dict[str, ProductBasis], root: np.ndarray, block: np.ndarray
) -> np.ndarray:
    residuals = model.residuals(block) * root
    return np.array([{name: product_statistics(residuals, [b]) for name, b in bases.items()}])


def _draw(nulls: list[SeparabilityNull], count: int, rng: np.random.Generator) -> np.ndarray:
    return np.mean([null.draw(count, rng) for null in nulls], axis=0)
