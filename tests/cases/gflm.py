from functools import partial

from skfda_eeg import (
    AdaptiveCARRClassifier,
    AdaptiveCARRRegressor,
    CARRGFLMClassifier,
    CARRGFLMRegressor,
    MultiGFLMClassifier,
)
from skfda_eeg.datasets import make_carr_gflm
from tests.cases import Case


def make(family="binomial", size=150):
    return make_carr_gflm(size, family=family, n_channels=3, n_points=12, random_state=3)[:2]


SHARED = {"units": 0, "search": {"explained_variance": [0.8, 0.95]}}
ADAPTIVE = {"units": 0, "search": {"covariate_effect": [False, True]}}
CASES = [
    Case(
        AdaptiveCARRClassifier("age"),
        partial(make, size=60),
        lambda model, X: model.predict_proba(X),
        **ADAPTIVE,
    ),
    Case(
        AdaptiveCARRRegressor("age"),
        partial(make, "gaussian", 60),
        lambda model, X: model.predict(X),
        **ADAPTIVE,
    ),
    *(
        Case(kind("age", n_basis=4), make, lambda model, X: model.predict_proba(X), **SHARED)
        for kind in (CARRGFLMClassifier, MultiGFLMClassifier)
    ),
    Case(
        CARRGFLMRegressor(covariate="age", n_basis=4),
        partial(make, "gaussian"),
        lambda model, X: model.predict(X),
        checked=(CARRGFLMRegressor(), CARRGFLMRegressor("poisson")),
        **SHARED,
    ),
]
