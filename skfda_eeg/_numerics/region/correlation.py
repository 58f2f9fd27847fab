"""Correlations of subjects' curves, with the error that a jackknife over people gives."""

import numpy as np
from numpy.random import Generator

_NEARLY_ONE = 1 - 1e-9


def draw_correlation(
    rng: Generator, first: np.ndarray, second: np.ndarray, members: np.ndarray, degrees: int
) -> np.ndarray:
    """Fisher's z of the correlations of residuals, plus a draw of its sampling error.

    ``first`` and ``second`` are (row, ...) and broadcast. ``members`` (person, row) says whose
    each row is. The error is Student's, with these ``degrees`` of freedom.
    """
    n_people = len(members)
    by_person = (np.tensordot(members, each, 1) for each in (first * second, first**2, second**2))
    # Each sum without one person after another, and last with everybody.
    product, *squares = (
        each.sum(axis=0) - np.concatenate([each, np.zeros_like(each[:1])]) for each in by_person
    )
    correlation = product / np.sqrt(squares[0] * squares[1])
    z = np.arctanh(np.clip(correlation, -_NEARLY_ONE, _NEARLY_ONE))
    multipliers = rng.standard_normal(n_people) * np.sqrt((n_people - 1) / rng.chisquare(degrees))
    multipliers -= multipliers.mean()
    return z[-1] + np.tensordot(multipliers, z[:-1] - z[-1], 1) * np.sqrt(degrees / n_people)
