import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skfda_eeg._numerics.scores import curve_statistics, predict_scores


def textbook_scores(curves, components, variances, noise):
    """Predict one subject's scores from its full covariance matrix."""
    nests = curves.shape[:-1]
    designs, priors = [], []
    for depth, (level, variance) in enumerate(zip(components, variances, strict=True)):
        units, below = int(np.prod(nests[:depth])), int(np.prod(nests[depth:]))
        designs.append(block_diag(*[np.tile(level.T, (below, 1))] * units))
        priors.append(np.tile(variance, units))
    seen = ~np.isnan(curves.ravel())
    design, prior = np.hstack(designs)[seen], np.concatenate(priors)
    covariance = (design * prior) @ design.T + noise * np.eye(seen.sum())
    return prior * (design.T @ np.linalg.solve(covariance, curves.ravel()[seen]))


@pytest.mark.parametrize("nests", [(), (3,), (2, 3)])
@pytest.mark.parametrize("gaps", ["none", "curves", "points"])
@pytest.mark.parametrize("by_trial", [False, True])
def test_scores_equal_the_textbook_prediction(nests, gaps, by_trial):
    rng = np.random.default_rng(0)
    n_subjects, n_trials, counts = 4, 2, [2, 3, 1][: len(nests) + 1]
    curves = rng.normal(size=(n_subjects, n_trials, *nests, 7))
    if gaps != "none":
        curves[rng.random(curves.shape if gaps == "points" else curves.shape[:-1]) < 0.3] = np.nan
    sets = n_trials if by_trial else 1
    components = [rng.normal(size=(sets, count, 7)) for count in counts]
    variances = [rng.random((sets, count)) for count in counts]
    variances[0][:, 1] = 0
    noise = rng.random(sets) + 0.1

    stacked = np.concatenate(components, axis=1).reshape(sets, *[1] * len(nests), -1, 7)
    statistics = curve_statistics(curves, stacked if by_trial else stacked.reshape(-1, 7))
    scores = predict_scores(*statistics, variances, noise if by_trial else noise[0])

    for subject, trial in np.ndindex(n_subjects, n_trials):
        at = trial % sets
        expected = textbook_scores(
            curves[subject, trial],
            [level[at] for level in components],
            [level[at] for level in variances],
            noise[at],
        )
        found = np.concatenate([level[subject, trial].ravel() for level in scores])
        assert_allclose(found, expected, atol=1e-10)


def test_a_gap_without_noise_costs_few_digits():
    rng = np.random.default_rng(0)
    components, curves = rng.normal(size=(6, 3)), rng.normal(size=(20, 4, 3))
    curves[:, 0, 1] = np.nan  # three components of a level on two points
    variances = [np.array([3.0, 2, 1])] * 2
    one, other = (
        predict_scores(*curve_statistics(each, components), variances, 1e-8)[0]
        for each in (curves, curves[:, ::-1])
    )
    exact = [textbook_scores(c, np.split(components, 2), variances, 1e-8)[:3] for c in curves]
    assert_allclose([one, other], [exact, exact], atol=1e-5)
