"""What follows from the draws, against dense Gaussian algebra."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.base import clone

from skfda_eeg import BayesFPCA
from tests.bayes.dense import dense_laws, dense_marginals, point_weights


def conditional_laws(model, values):
    """The mean and covariance of one subject's noise-free function, under each draw."""
    seen, laws = ~np.isnan(values), []
    for mean, smooth, noise in zip(*dense_laws(model), model.factors_.noise_variance, strict=True):
        gain = smooth[:, seen] @ np.linalg.inv(smooth[seen][:, seen] + noise * np.eye(seen.sum()))
        laws.append((mean + gain @ (values - mean)[seen], smooth - gain @ smooth[seen]))
    return map(np.array, zip(*laws, strict=True))


def test_log_likelihood_and_score(small):
    model, X = small
    expected = np.empty((30, len(X)))
    noises = model.draws_["noise_variance"].values.ravel()
    for draw, (mean, smooth) in enumerate(zip(*dense_laws(model), strict=True)):
        for row, values in enumerate(X.values.reshape(len(X), -1)):
            seen = ~np.isnan(values)
            covariance = smooth[seen][:, seen] + noises[draw] * np.eye(seen.sum())
            expected[draw, row] = stats.multivariate_normal.logpdf(
                values[seen], mean[seen], covariance
            )
    assert model.log_likelihood().dims == ("chain", "draw", "subject")
    assert_allclose(model.log_likelihood().values.reshape(30, -1), expected)
    assert_allclose(model.log_likelihood(X[[5, 2]]).values.reshape(30, -1), expected[:, [5, 2]])
    assert_allclose(model.score(X), special.logsumexp(expected, axis=0, b=1 / 30).mean())


def test_reconstruction_is_the_conditional_mean_and_scores_project_it(small):
    model, X = small
    rows = X.values.reshape(len(X), -1)
    expected = np.array([next(conditional_laws(model, row)).mean(axis=0) for row in rows])
    result = model.reconstruct(X)
    assert result.dims == X.dims
    assert_allclose(result.values.reshape(len(X), -1), expected)

    count, weights = model.n_components_, np.outer(*point_weights(X)).ravel()
    functions = (model.inverse_transform(np.eye(count)) - model.mean_).reshape(count, -1)
    assert_allclose(functions * weights @ functions.T, np.eye(count), atol=1e-10)
    assert_allclose(model.transform(X), (expected - model.mean_.ravel()) * weights @ functions.T)

    covariance = dense_laws(model)[1].mean(axis=0)
    variances = np.diag((functions * weights) @ covariance @ (functions * weights).T)
    assert_allclose(model.explained_variance_, variances)
    assert_allclose(model.explained_variance_ratio_, variances / (np.diag(covariance) @ weights))
    assert (np.diff(variances) < 0).all()
    assert_allclose(model.factors_.kernel().reshape(covariance.shape), covariance, atol=1e-10)


def test_sampled_fits_and_scores_follow_the_conditional_law(small):
    model, X = small
    copies = X[[2] * 200]
    means, covariances = conditional_laws(model, X.values[2].ravel())
    fitted = model.sample_fits(copies, random_state=0)["fitted"].values.reshape(30, 200, -1)
    z = (fitted - means[:, None]) / np.sqrt(np.diagonal(covariances, 0, 1, 2))[:, None]
    assert_allclose(z.mean(axis=(0, 1)), 0, atol=0.06)
    assert_allclose(z.std(axis=(0, 1)), 1, atol=0.05)

    first = (model.inverse_transform(np.eye(model.n_components_))[0] - model.mean_).ravel()
    first *= np.outer(*point_weights(X)).ravel()
    scores = model.sample_scores(copies, random_state=0).values[..., 0].reshape(30, 200)
    z = (scores.T - (means - dense_laws(model)[0]) @ first) / np.sqrt(covariances @ first @ first)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001


def test_new_subjects_follow_each_draws_law(small):
    model, _ = small
    means, covariances = dense_laws(model)
    covariances += model.factors_.noise_variance[:, None, None] * np.eye(means.shape[1])
    new = [model.sample_predictive(random_state=seed).values.reshape(30, -1) for seed in range(30)]
    z = np.linalg.solve(np.linalg.cholesky(covariances), np.moveaxis(new - means, 0, -1))
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    assert_allclose(z.var(axis=(0, 2)), 1, atol=0.2)


@pytest.mark.parametrize("has_tails", [False, True])
def test_eigenfunctions_of_each_draw_and_both_point_estimates(small, has_tails):
    model, X = small
    if not has_tails:
        with warnings.catch_warnings(action="ignore"):
            model = clone(model).set_params(mean_model="paper").fit(X)
    marginals, draws = dense_marginals(model, X), model.draws_
    if isinstance(model, BayesFPCA):
        pooled = model.components_, model.explained_variance_
        averaged = model.averaged_components_, model.averaged_variance_
        results = {"curve": (draws["components"], draws["explained_variance"], pooled, averaged)}
    else:
        results = {
            role: (
                draws[f"{role}_components"],
                draws[f"{role}_variances"],
                vars(model.marginals_[role]).values(),
                vars(model.averaged_marginals_[role]).values(),
            )
            for role in ("trial", "curve")
        }
    for role, (components, variances, pooled, averaged) in results.items():
        weights = point_weights(X)[role == "curve"]
        components, variances = (
            components.values.reshape(30, 2, -1),
            variances.values.reshape(30, 2),
        )
        operators = marginals[role] * weights
        assert_allclose(variances, np.sort(np.linalg.eigvals(operators).real)[:, :-3:-1])
        if not has_tails:
            assert_allclose(components @ operators.mT, variances[..., None] * components)
        assert_allclose((components * weights) @ components.mT, [np.eye(2)] * 30, atol=1e-12)
        functions, values = pooled
        assert_allclose(functions @ operators.mean(axis=0).T, values[:, None] * functions)
        assert ((components * functions) @ weights > 0).all()
        averaged_components, averaged_variances = averaged
        assert_allclose(averaged_variances, variances.mean(axis=0))
        if not has_tails:
            assert_allclose(averaged_components, components.mean(axis=0))
