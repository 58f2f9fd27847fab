"""Level and power of group_test, repeat_test and separability_test, all at 5%.

Permutation tests take 199 resamples, and the parametric bootstrap 999.

    python -m tests.studies.hybrid_tests [STUDY ...] [--runs N]
"""

import warnings

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from skfda_eeg import HybridPCA, MultilevelHybridPCA
from skfda_eeg._numerics.hybrid.parametric_null import GaussianContrast, mean_covariance
from skfda_eeg._numerics.hybrid.products import ProductBasis
from skfda_eeg._numerics.resampling import p_value
from skfda_eeg.datasets import make_hybrid
from skfda_eeg.inference import group_test, repeat_test, separability_test
from skfda_eeg.inference._hybrid_input import read_window
from tests.studies.hybrid import main, one_group

EFFECTS = (0, 0.02, 0.04, 0.06, 0.08, 0.10, 0.12)
CZ = 4


def parametric_p_values(X, y, rng):
    """``group_test(method="parametric")`` at Cz for every effect, which all share one fit."""
    window = read_window(HybridPCA(), X, None)[1]
    splines, means, covariances = ProductBasis.complete(window.frames), [], []
    for values in (X[y == 1], X[y == 2]):
        model = HybridPCA(product_variance=0.8).fit(values).product_model()
        seen = ~np.isnan(values[:, None, CZ])
        shares = seen / seen.sum(axis=0).clip(1)
        covariances.append(mean_covariance(model, CZ, shares, splines, window.points))
        means.append(splines.project(np.nansum(shares[:, 0] * values[:, CZ], axis=0)))
    null = GaussianContrast.of(np.array(means), block_diag(*covariances)).draw(999, rng)
    unit = splines.project(np.ones(X.shape[2:]))
    return [p_value(((means[1] - means[0] + 2 * e * unit) ** 2).sum() / 2, null) for e in EFFECTS]


def groups(runs=1000):
    """The paper's design: 15 sparse, noisy subjects a group, shifted at Cz."""
    p_values = {"studentised": [], "permutation": [], "parametric": []}
    anywhere = []
    for run in range(runs):
        X, y, _ = make_hybrid(15, noise_variance=2.5, sparse=True, effect=0, random_state=run)
        X = X.values
        anywhere.append(
            group_test(HybridPCA(), X, y, None, 199, random_state=run)["p_adjusted"].min()
        )
        # Each effect stands in a channel of its own, and channels are tested apart.
        shifted = X[:, [CZ]] + np.outer(2 * y - 3, EFFECTS)[..., None, None]
        for method in ("studentised", "permutation"):
            table = group_test(HybridPCA(), shifted, y, None, 199, method=method, random_state=run)
            p_values[method].append(table["p_value"])
        p_values["parametric"].append(parametric_p_values(X, y, np.random.default_rng([1, run])))

    rates = {method: (np.array(p) <= 0.05).mean(axis=0) for method, p in p_values.items()}
    parametric = np.array(p_values["parametric"])
    cut = np.quantile(parametric[:, 0], rates["studentised"][0])
    rates[f"parametric, matched at p <= {cut:.3f}"] = (parametric <= cut).mean(axis=0)
    print(pd.DataFrame(rates, EFFECTS).T.round(3).to_string())
    print("The paper: level 0.085, and power 1 at 0.12.")
    print(f"Some channel is rejected after adjustment: {np.mean(np.array(anywhere) <= 0.05):.3f}")


def unequal(runs=500):
    """Level at Cz where the groups differ in all but their means; 20 trials of 12 points."""
    designs = {
        "8 and 22, the 8 with twice the spread": (8, 2.0, 0.0),
        "8 and 22, the 8 with half the spread": (8, 0.5, 0.0),
        "15 and 15, one group with twice the spread": (15, 2.0, 0.0),
        "8 and 22, the 8 without 70% of trials": (8, 1.0, 0.7),
    }
    for index, (name, (size, spread, missing)) in enumerate(designs.items()):
        rejected, y = [], np.arange(30) < size
        for run in range(runs):
            rng = np.random.default_rng([index, run])
            X, _, truth = make_hybrid(15, effect=0, n_trials=20, n_points=12, random_state=rng)
            X = X.values[:, [CZ]] - truth.mean
            X[y] *= spread
            lost = rng.random((size, 20)).argsort(axis=1) < 20 * missing
            X[y] = np.where(lost[:, None, :, None], np.nan, X[y])
            tables = [
                group_test(HybridPCA(), X, y, None, 199, method=method, random_state=rng)
                for method in ("studentised", "permutation")
            ]
            rejected.append([table["p_value"].iloc[0] <= 0.05 for table in tables])
        print("{}: studentised {:.3f}, permutation {:.3f}".format(name, *np.mean(rejected, axis=0)))


def repeats(runs=1000):
    """Repeats shifted at F3, for 15 subjects a group; parametric in a fifth of the runs."""
    model, effects = MultilevelHybridPCA(product_variance=0.8), (0, 0.05, 0.1, 0.15, 0.2, 0.3)
    p_values, others = {"sign_flip": [], "parametric": []}, []
    for run in range(runs):
        X = one_group(15, [0, run], effect=0)[0].values
        shifted = X[:, :, [0]] + np.outer([-1, 1], effects)[..., None]
        p_values["sign_flip"].append(
            repeat_test(model, shifted, n_resamples=199, random_state=run)["p_value"]
        )
        if run % 5 == 0:
            p_values["parametric"].append(parametric_repeats(model, X, effects, run))

        three = one_group(30, [1, run], effect=0, n_repeats=3, missing=0.2)[0].values
        tables = (
            repeat_test(model, three[:15], n_resamples=199, random_state=run),
            group_test(model, three, np.arange(30) < 15, None, 199, random_state=run),
        )
        others.append([[t["p_value"].iloc[CZ], t["p_adjusted"].min()] for t in tables])

    rates = {method: (np.array(p) <= 0.05).mean(axis=0) for method, p in p_values.items()}
    print(pd.DataFrame(rates, effects).T.round(3).to_string())
    print("Level with three repeats, 20% of them missed:")
    rates = (np.array(others) <= 0.05).mean(axis=0)
    print(pd.DataFrame(rates, ["repeat_test", "group_test"], ["Cz", "any, adjusted"]))


def parametric_repeats(model, X, effects, run):
    """``repeat_test(method="parametric")`` at F3 for every effect, on complete data."""
    window = read_window(model, X, None)[1]
    splines = ProductBasis.complete(window.frames)
    shares = np.full((len(X), 2, 1, X.shape[-1]), 1 / len(X))
    covariance = mean_covariance(model.fit(X).product_model(), 0, shares, splines, window.points)
    means = X[:, :, 0].mean(axis=0)
    contrasts = [
        GaussianContrast.of((means + [[-effect], [effect]]) @ window.frames[1].T, covariance)
        for effect in effects
    ]
    null = contrasts[0].draw(999, np.random.default_rng([2, run]))
    return [p_value(contrast.observed, null) for contrast in contrasts]


def separability(runs=100):
    """Rejections of weak separability, on grids of 12 points, with 39 resamples."""

    def hybrid(rng, size=15, freedom=None, short=False, coupling=0.0):
        X, _, truth = make_hybrid(size, effect=0, n_trials=12, n_points=12, random_state=rng)
        X, (channel, trial, curve) = X.values[:size] - truth.mean, truth.marginals.values()
        if freedom:
            X *= np.sqrt(freedom / rng.chisquare(freedom, (size, 1, 1, 1)))
        if short:
            X[size // 3 :, :, 4:] = np.nan
        pattern = (channel[:2].T @ curve[:2])[:, None] * trial[0][:, None]
        return HybridPCA(), X + coupling * rng.normal(size=(size, 1, 1, 1)) * pattern

    def two_levels(rng, size):
        return MultilevelHybridPCA(), one_group(size, rng, n_points=12, missing=0.2)[0].values

    designs = {
        "True, 15 subjects": hybrid,
        "True, 50 with heavy tails (t, 5)": lambda rng: hybrid(rng, 50, freedom=5),
        "True, 50 of whom most lack two thirds of trials": lambda rng: hybrid(rng, 50, short=True),
        "True, multilevel, 50 with 20% of repeats missed": lambda rng: two_levels(rng, 50),
        "False, 50 with one score added to two products": lambda rng: hybrid(rng, 50, coupling=0.3),
    }
    for index, (name, make) in enumerate(designs.items()):
        rngs = (np.random.default_rng([index, run]) for run in range(runs))
        results = [separability_test(*make(rng), None, 39, random_state=rng) for rng in rngs]
        print(f"{name}: {np.mean([each.p_value <= 0.05 for each in results]):.3f}", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*not observed in every")
    main([groups, unequal, repeats, separability], __doc__)
