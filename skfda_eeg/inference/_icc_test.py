"""A test of whether groups differ in the reliability of their recordings."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks import check_count
from .._data import Rows, encode_groups, take_rows
from .._numerics.hybrid.reliability import icc_differences, own_moments, regroup
from .._numerics.resampling import RandomState, p_value, run_batched
from .._steps import find_template
from ._icc import fit_two_levels, paired_moments

__all__ = ["ICCTestResult", "icc_test"]

_BATCH = 250


@dataclass(frozen=True)
class ICCTestResult:
    """What :func:`icc_test` returns.

    Attributes
    ----------
    statistic : float
        Wald's statistic; for two groups, their squared difference over its variance.
    p_value : float
    icc : dict of float
        Each group's ``moment_icc_``.
    """

    statistic: float
    p_value: float
    icc: dict[Any, float]


def icc_test(
    model: Any,
    X: Any,
    y: Any,
    n_resamples: int = 999,
    *,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> ICCTestResult:
    """Test whether two or more groups have the same intraclass correlation.

    The groups may differ in mean and in spread. The statistic compares their ``moment_icc_``,
    with standard errors from the variation between people, and people are permuted between the
    groups. Rows with the same ``subject`` label are one person, who may be in several groups, as
    when reliability is compared between tasks.

    Parameters
    ----------
    model : MultilevelHybridPCA, or a Pipeline that ends in one
        A template, which is cloned. Its ``n_components`` does not matter.
    X : array-like or DataArray of shape (subject, repeat, ...)
    y : array-like of shape (subject,) or str
        The groups, each with at least five people who are seen twice.
    n_resamples : int, default=999
    n_jobs : int, optional
        Workers for the resamples. The result does not depend on it.
    random_state : int or numpy.random.Generator, optional
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    ICCTestResult
        With ``statistic``, ``p_value`` and each group's ``icc``.

    See Also
    --------
    icc_interval : Each group's confidence interval.

    Examples
    --------
    >>> from skfda_eeg import MultilevelHybridPCA
    >>> from skfda_eeg.datasets import make_multilevel_hybrid
    >>> from skfda_eeg.inference import icc_test
    >>> X, y, _ = make_multilevel_hybrid(20, random_state=0)
    >>> icc_test(MultilevelHybridPCA(), X, y, random_state=0).p_value > 0.05
    True
    """
    check_count("n_resamples", n_resamples)
    template, X = find_template(model, X, "MultilevelHybridPCA")
    template.check_parameters()
    template.set_params(by_group=False, n_components=1)
    rows = Rows.of(X)
    labels, codes = encode_groups(y, rows, min_size=2)
    if len(labels) < 2:
        raise ValueError("y holds a single group, and a comparison needs at least two.")

    iccs, moments = {}, np.zeros((rows.people.count, len(labels), 2))
    for code, label in enumerate(labels.tolist()):
        members = np.flatnonzero(codes == code)
        try:
            iccs[label], paired, own = _group_moments(template, take_rows(X, members))
        except ValueError as error:
            error.add_note(f"This concerns group {label!r}.")
            raise
        moments[rows.people.codes[members[paired]], code] = own

    resampled = run_batched(
        partial(_permute, moments),
        n_resamples,
        _BATCH,
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
    )
    observed = float(icc_differences(moments))
    return ICCTestResult(observed, float(p_value(observed, resampled)), iccs)


def _group_moments(template: Any, X: Any) -> tuple[float, np.ndarray, np.ndarray]:
    """One group's correlation, a row of each person who is seen twice, and their moments."""
    fitted = fit_two_levels(template, X)
    if np.isnan(fitted.moment_icc_):
        raise ValueError("The subjects vary by no more than white noise, so there is no ICC.")
    paired, moments = paired_moments(fitted, X)
    return fitted.moment_icc_, paired, own_moments(moments, fitted.white_noise_variance_)


def _permute(moments: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return icc_differences(regroup(moments, count, rng))
