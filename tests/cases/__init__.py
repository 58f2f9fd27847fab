"""One small, valid use of each public estimator, for the tests that all of them share.

Every module here has a list ``CASES``. ``test_contract`` fails for an estimator without one.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from sklearn.base import clone


@dataclass(frozen=True)
class Case:
    """
    estimator: seeded, and quick on the data of ``make`` (aim under 0.05 s a fit).
    make: returns ``(X, y)``; X is a DataArray with every axis that the estimator takes, in
        canonical order, with labelled channels (at least three) and no NaN. y may be None.
    output: the fitted estimator's numbers for X, with a row per subject.
    units: the power of the data's unit that the output carries (0, 1 or 2).
    search: a parameter with two values, for ``GridSearchCV``.
    checked: instances for scikit-learn's checks; by default, the class with no arguments.
    rtol: agreement where only rounding should differ, relative to the largest output.
    """

    estimator: object
    make: Callable
    output: Callable = lambda model, X: model.transform(X)
    units: int = 1
    search: dict = field(default_factory=dict)
    checked: tuple = ()
    rtol: float = 1e-6

    @property
    def name(self):
        return type(self.estimator).__name__

    def fit(self, X, y):
        return clone(self.estimator).fit(X, y)

    def numbers(self, model, X):
        return np.asarray(self.output(model, X), dtype=float)


def all_cases():
    modules = [
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    ]
    return [case for module in modules for case in module.CASES]
