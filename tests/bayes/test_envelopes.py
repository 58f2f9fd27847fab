"""Envelopes and covariance depth, against counts over all pairs of draws."""

from copy import copy
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skfda_eeg import BayesFPCA, DepthEnvelope
from skfda_eeg._numerics import depth as depth_module
from skfda_eeg._numerics.bands import extreme_ranks, rank_envelope
from skfda_eeg.inference import area_ratios, covariance_depth, credible_band, posterior_envelope
from skfda_eeg.plotting import (
    plot_depth_envelope,
    plot_posterior_envelope,
    plot_posterior_groups,
    plot_trace,
)
from tests.bayes.dense import dense_laws, dense_marginals, point_weights

pytestmark = pytest.mark.filterwarnings("ignore::skfda_eeg.exceptions.TiedComponentsWarning")


def counted_depth(values, weights):
    values, weights = values.reshape(len(values), -1), weights.ravel() / weights.sum()
    pairs = list(combinations(values, 2))
    inside = sum((np.minimum(a, b) <= values) & (values <= np.maximum(a, b)) for a, b in pairs)
    return inside @ weights / len(pairs)


def curve_components(model):
    return "components" if isinstance(model, BayesFPCA) else "curve_components"


@pytest.mark.parametrize("order", ["own", "covariance", "kernel"])
def test_envelope_of_an_eigenfunction(small, order, monkeypatch):
    monkeypatch.setattr(depth_module, "_BLOCK_VALUES", 1)
    model, X = small
    name, (trial, curve) = curve_components(model), point_weights(X)
    draws, area = model.draws_[name].values[:, :, 1].reshape(30, -1), np.outer(trial, curve)
    depth = counted_depth(
        *{
            "own": (draws, curve),
            "covariance": (dense_marginals(model, X)["curve"], np.outer(curve, curve)),
            "kernel": (dense_laws(model)[1], np.outer(area, area)),
        }[order]
    )
    result = posterior_envelope(model, name, 1, order, level=[0.5, 0.95, 1])
    assert_allclose(result["depth"].values.ravel(), depth)
    assert_array_equal(result["estimate"], draws[depth.argmax()])
    for level, dropped in [(0.5, 15), (0.95, 2), (1, 0)]:
        kept = draws[np.argsort(depth)[dropped:]]
        assert_array_equal(result["lower"].sel(level=level), kept.min(axis=0))
        assert_array_equal(result["upper"].sel(level=level), kept.max(axis=0))
    assert posterior_envelope(model, name, 1, result["depth"].T).equals(result.sel(level=0.95))


def test_mean_and_trial_axis(small):
    model, X = small
    trial, curve = point_weights(X)
    result = posterior_envelope(model)
    assert result["lower"].dims == X.dims[1:]
    expected = counted_depth(model.draws_["mean"].values.reshape(30, -1), np.outer(trial, curve))
    assert_allclose(result["depth"].values.ravel(), expected)
    if "trial" in X.dims:
        expected = counted_depth(dense_marginals(model, X)["trial"], np.outer(trial, trial))
        result = posterior_envelope(model, "trial_components", order="covariance")
        assert_allclose(result["depth"].values.ravel(), expected)


@pytest.mark.parametrize(("n_points", "level"), [(1, 0.9), (8, 0.5), (8, 0.95), (300, 0.95)])
def test_the_global_envelope_holds_further_draws_at_its_level(n_points, level):
    """At 300 points the whole range of 400 draws holds only a fifth of further ones."""
    rng, held = np.random.default_rng(0), []
    for _ in range(8):
        draws, further = rng.gamma(4, size=(2, 400, n_points))
        lower, upper = rank_envelope(draws, extreme_ranks(draws), level)
        held.append(((lower <= further) & (further <= upper)).all(axis=1))
    assert np.mean(held) == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / 1600))


def test_extreme_ranks_pass_over_fixed_points():
    assert extreme_ranks(
        np.array([[7, 1, 2], [7, 2, 3], [7, 3, 1], [7, 4, 4], [7, 5, 5]])
    ).tolist() == [1, 2, 1, 2, 1]


def test_the_global_envelope_of_a_model(small):
    model, X = small
    result = posterior_envelope(model, order="extreme", level=[0.5, 0.8])
    assert result["lower"].dims == ("level", *X.dims[1:])
    assert result.attrs == {"kind": "simultaneous"}
    draws = model.draws_["mean"]
    inside = ((result["lower"] <= draws) & (draws <= result["upper"])).all(X.dims[1:])
    assert (inside.mean(("chain", "draw")) >= result["level"]).all()
    assert posterior_envelope(model).attrs == {"level": 0.95, "kind": "central"}


def test_sampled_points_are_seeded_and_unbiased(small, capsys):
    model, _ = small
    exact = covariance_depth(model, verbose=True)
    assert "100%" in capsys.readouterr().err
    samples = np.array([covariance_depth(model, max_points=30, random_state=s) for s in range(60)])
    assert_array_equal(samples[0], covariance_depth(model, max_points=30, random_state=0))
    assert samples.std(axis=0).min() > 0 and samples.std(axis=0).max() < 0.25 / np.sqrt(30)
    assert_allclose(samples.mean(axis=0), exact, atol=0.016)
    assert covariance_depth(model, max_points=10**6).equals(exact)


def test_area_ratios(small):
    model, _ = small
    draws = model.draws_["mean"]
    whole = posterior_envelope(model, level=1)
    assert vars(area_ratios(draws, whole["lower"].T, whole["upper"])) == {"inside": 1, "outside": 0}
    assert 0 < area_ratios(draws, *credible_band(draws, 0.5, "pointwise")).inside < 0.6
    # A band that misses the draws at one point has no area inside there, not a negative one.
    ratios = area_ratios([[0, 0], [2, 2]], [0, 5], [1, 8])
    assert (ratios.inside, ratios.outside) == (0.25, 0.75)
    with pytest.raises(ValueError, match="lower at most upper"):
        area_ratios(draws, whole["upper"], whole["lower"])
    with pytest.raises(ValueError, match="shaped like one draw"):
        area_ratios(draws, 0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"of": "noise_variance"}, "of must be one of .*'mean'"),
        ({"component": 2}, "from 0 to 1.*n_components"),
        ({"order": "depth"}, "order must be"),
        ({"order": np.ones(3)}, "covariance_depth"),
        ({"level": 95}, "level must"),
        ({"order": "kernel", "max_points": 0}, "max_points"),
    ],
)
def test_bad_arguments(small, arguments, message):
    with pytest.raises(ValueError, match=message):
        posterior_envelope(small[0], **{"of": curve_components(small[0])} | arguments)


def test_wrong_models():
    with pytest.raises(NotFittedError):
        posterior_envelope(BayesFPCA())
    with pytest.raises(TypeError, match="BayesFPCA"):
        posterior_envelope(DepthEnvelope())


def test_a_band_beside_the_envelopes_and_groups_overlaid(small):
    model, _ = small
    name = curve_components(model)
    draws = model.draws_[name][:, :, 1]
    (panel,) = plot_posterior_envelope(model, name, 1, band=0.8).axes
    assert_array_equal([line.get_ydata() for line in panel.lines[:2]], credible_band(draws, 0.8))

    flipped = copy(model)
    flipped.draws_ = -model.draws_
    (panel,) = plot_posterior_groups({"_a": model, "$b$": flipped}, name, 1, level=0.8).axes
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["_a", "$b$"]
    assert_allclose([line.get_ydata() for line in panel.lines], [draws.mean(("chain", "draw"))] * 2)
    result = posterior_envelope(model, name, 1, "extreme", level=0.8)
    heights = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*result["lower"].values, *result["upper"].values}
    flipped.draws_ = model.draws_.assign_coords(curve=model.draws_["curve"] + 1)
    with pytest.raises(ValueError, match="another grid"):
        plot_posterior_groups({"a": model, "b": flipped})


def test_figures_show_the_results(small):
    model, X = small
    name = curve_components(model)
    (panel,) = plot_posterior_envelope(model, name, 1, levels=[0.5]).axes
    result = posterior_envelope(model, name, 1, level=0.5)
    assert_array_equal(panel.lines[0].get_ydata(), result["estimate"])
    heights = panel.collections[-1].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*result["lower"].values, *result["upper"].values}
    assert panel.get_ylabel().lower().endswith("eigenfunction 1")
    assert plot_posterior_envelope(model, name, ax=panel) is panel.figure

    (panel,) = plot_trace(model, ["noise_variance"]).axes
    assert_array_equal([line.get_ydata() for line in panel.lines], model.draws_["noise_variance"])

    screen = DepthEnvelope(0.2).fit(X)
    (panel,) = plot_depth_envelope(screen, at=[0.65] if X.ndim == 3 else None).axes
    shown = np.r_[X.values[~screen.central_], [screen.median_]]
    shown = shown[:, 3] if X.ndim == 3 else shown
    assert_array_equal([line.get_ydata() for line in panel.lines], shown)
