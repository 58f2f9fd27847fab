"""scikit-learn's own checks, over every public estimator."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import skfda_eeg
from tests.cases import all_cases

CASES = {case.name: case for case in all_cases()}


def test_every_public_estimator_has_a_case():
    assert {name for name in skfda_eeg.__all__ if name[0].isupper()} == set(CASES)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # short chains
@parametrize_with_checks(
    [model for case in CASES.values() for model in case.checked or [type(case.estimator)()]],
)
def test_scikit_learn_check(estimator, check):
    check(estimator)
