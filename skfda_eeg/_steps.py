"""Finding one of our estimators inside a pipeline or a search."""

from dataclasses import dataclass
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

CLASSIFIERS = ("AdaptiveCARRClassifier", "CARRGFLMClassifier", "MultiGFLMClassifier")
GFLM = (*CLASSIFIERS, "AdaptiveCARRRegressor", "CARRGFLMRegressor")
HYBRID = ("HybridPCA", "MultilevelHybridPCA")
BAYESIAN = ("BayesRegionRegressor", "BayesFPCA", "BayesLongFPCA")


@dataclass(frozen=True)
class Step:
    """An estimator, and the fitted transformers that come before it."""

    model: Any
    before: list[Any]

    def receives(self, X: Any) -> Any:
        """``X`` as it reaches the model."""
        for step in self.before if X is not None else ():
            X = step.transform(X)
        return X


def find_step(model: Any, *kinds: str) -> Step:
    """The last step of one of these classes, which go by name so that none need be imported."""
    step = _last_of(model, kinds, "a fitted ")
    check_is_fitted(step.model, "axes_")
    return step


def find_template(model: Any, X: Any, *kinds: str) -> tuple[Any, Any]:
    """For functions that fit a model themselves: a clone of that step, and ``X`` as it gets it.

    Earlier steps are fitted to all of ``X`` once, and without labels, so they cannot learn the
    difference that a test looks for.
    """
    step = _last_of(model, kinds, "a ")
    for earlier in step.before:
        X = clone(earlier).fit_transform(X)
    return clone(step.model), X


def pipeline_steps(model: Any) -> list[Any]:
    """The estimators of a pipeline in order, with nested pipelines opened; or the model alone.

    A fitted search gives the steps that it chose. Samplers of imbalanced-learn are passed over,
    as ``predict`` passes over them.
    """
    if hasattr(model, "best_estimator_"):
        return pipeline_steps(model.best_estimator_)
    if not isinstance(model, Pipeline):
        return [model]
    parts = [part for _, part in model.steps if part not in (None, "passthrough")]
    steps = [step for part in parts for step in pipeline_steps(part)]
    return [step for step in steps if not hasattr(step, "fit_resample")]


def _last_of(model: Any, kinds: tuple[str, ...], article: str) -> Step:
    steps = pipeline_steps(model)
    for at in reversed(range(len(steps))):
        if any(base.__name__ in kinds for base in type(steps[at]).__mro__):
            return Step(steps[at], steps[:at])
    raise TypeError(
        f"model must be {article}{' or '.join(kinds)}, or a Pipeline or search that holds one; "
        f"got {', '.join(type(step).__name__ for step in steps)}."
    )
