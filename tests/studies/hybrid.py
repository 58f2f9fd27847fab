"""The simulations of Scheffler (2019, appendix 3E) and of Campos and colleagues.

    python -m tests.studies.hybrid [STUDY ...] [--runs N]

The tests of means have their own studies, in ``hybrid_tests``.
"""

import argparse

import numpy as np
import pandas as pd

from skfda_eeg import HybridPCA, MultilevelHybridPCA
from skfda_eeg.datasets import make_hybrid, make_multilevel_hybrid
from skfda_eeg.inference import icc_interval, separability_test

MARGINS = ("channel", "curve", "trial")
AXIS_OF = {"channel": 1, "trial": 2, "curve": 3}
ROWS = [
    "shift",
    "fit, against data",
    *(f"{role} {rank}" for role in MARGINS for rank in (1, 2, 3)),
    "variances",
    "noise × 1000",
]
# Medians in Tables A3.2 (dense) and 3.3 (sparse), by (sparse, noise variance, group size).
PAPER = {
    (False, 2.5, 15): [4, 75, 73, 258, 176, 62, 194, 134, 71, 218, 128, 106, 3],
    (False, 2.5, 50): [1, 76, 23, 70, 59, 17, 58, 35, 21, 58, 55, 31, 1],
    (False, 0.5, 15): [4, 16, 63, 212, 148, 66, 202, 121, 75, 219, 141, 100, 3],
    (False, 0.5, 50): [1, 16, 20, 57, 43, 18, 51, 32, 19, 51, 48, 29, 1],
    (True, 2.5, 15): [4, np.nan, 85, 259, 198, 80, 267, 143, 92, 223, 143, 106, 25],
    (True, 2.5, 50): [1, 77, 25, 76, 59, 22, 57, 38, 26, 68, 59, 31, 5],
    (True, 0.5, 15): [4, 16, 75, 236, 159, 74, 231, 137, 78, 212, 141, 101, 1],
    (True, 0.5, 50): [1, 16, 23, 57, 39, 21, 58, 37, 27, 60, 51, 32, 0],
}


def relative_error(estimate, true, weights, axis=None):
    squares = np.where(np.isnan(true), 0.0, [(estimate - true) ** 2, true**2]) * weights
    return squares[0].sum(axis) / squares[1].sum(axis)


def component_errors(components, true, weights):
    """Up to sign; a component that was not kept has error 1."""
    errors = np.ones(len(true))
    for rank, (found, wanted) in enumerate(zip(components, true, strict=False)):
        errors[rank] = min(relative_error(sign * found, wanted, weights) for sign in (1, -1))
    return errors


def variance_errors(index, variances, true):
    found = np.zeros(true.shape)
    known = (index < true.shape).all(axis=1)
    found[tuple(index[known].T)] = variances[known]
    return ((found / true - 1) ** 2).ravel()


def sampling_error(scores, role):
    """The first component's error if the true scores were known: what the sample alone costs."""
    unfolded = np.moveaxis(scores - scores.mean(axis=0), AXIS_OF[role], 0).reshape(3, -1)
    return 2 - 2 * abs(np.linalg.eigh(unfolded @ unfolded.T)[1][0, -1])


def hybrid_errors(X, y, truth):
    """Yield (row, errors) for each group, whose fits are those of ``by_group=True``."""
    models = [HybridPCA().fit(X[y == group]) for group in (1, 2)]
    weights = {role: models[0].axes_[role].weights for role in MARGINS}
    surface = np.outer(weights["trial"], weights["curve"])
    overall = np.mean([model.overall_mean_ for model in models], axis=0)
    yield "mean", relative_error(overall, truth.mean, surface)
    for group, model in enumerate(models, start=1):
        yield "shift", relative_error(model.mean_ - overall, truth.shifts[group - 1], surface)
        some = np.flatnonzero(y == group)[:5]
        fitted = model.reconstruct(X.values[some])
        for name, target in (("data", X.values), ("signal", truth.signal)):
            yield f"fit, against {name}", relative_error(fitted, target[some], surface, (1, 2, 3))
        for role in MARGINS:
            errors = component_errors(
                model.marginals_[role].components, truth.marginals[role], weights[role]
            )
            yield from ((f"{role} {rank}", error) for rank, error in enumerate(errors, start=1))
            yield f"{role} 1, true scores", sampling_error(truth.scores[y == group], role)
            yield f"{role} FVE", model.marginal_variance_ratio_[role].sum()
        index, variances = model.component_index_, model.explained_variance_
        yield "variances", variance_errors(index, variances, truth.variances)
        yield "noise × 1000", 1000 * (model.noise_variance_ / truth.noise_variance - 1) ** 2
        yield "total FVE", model.explained_variance_ratio_.sum()


def collect(pairs):
    values = {}
    for row, errors in pairs:
        values.setdefault(row, []).extend(np.ravel(errors))
    return values


def tables(runs=50):
    """Relative squared errors of HybridPCA: percentiles over runs and groups."""
    for setting, ((sparse, noise, size), paper) in enumerate(PAPER.items()):
        errors = collect(
            pair
            for run in range(runs)
            for pair in hybrid_errors(
                *make_hybrid(size, noise_variance=noise, sparse=sparse, random_state=[setting, run])
            )
        )
        table = pd.DataFrame(
            {row: np.percentile(values, [50, 10, 90]) for row, values in errors.items()},
            index=["median", "10%", "90%"],
        ).T
        table["paper"] = pd.Series(paper, ROWS) / 1000
        print(f"\n{'Sparse' if sparse else 'Dense'}, noise variance {noise}, {size} a group")
        print(table.round(4).to_string(na_rep=""), flush=True)


def multilevel_errors(X, truth):
    model = MultilevelHybridPCA().fit(X)
    yield "icc", model.icc_
    for name, level in model.levels_.items():
        for role, basis in level.marginals.items():
            true, weights = truth[name].marginals[role], model.axes_[role].weights
            yield f"{name} {role} 1", component_errors(basis.components, true, weights)[0]
        true = truth[name].variances
        yield f"{name} variances", variance_errors(level.component_index, level.variances, true)


def one_group(size, seed, **design):
    X, y, truth = make_multilevel_hybrid(size, random_state=seed, **design)
    return X[y == 1], truth


def multilevel(runs=100):
    """Median errors of MultilevelHybridPCA, and the mean of its correlation, which is 2/3."""
    columns = {}
    for size, noise, missing in [(15, 0.25, 0), (50, 0.25, 0), (50, 1, 0), (50, 1, 0.2)]:
        design = {"noise_variance": noise, "missing": missing}
        errors = collect(
            pair
            for run in range(runs)
            for pair in multilevel_errors(*one_group(size, [len(columns), run], **design))
        )
        icc = errors.pop("icc")
        columns[f"n={size}, noise {noise}, missed {missing}"] = {
            "icc mean": np.mean(icc),
            "icc deviation": np.std(icc),
            **{row: np.median(values) for row, values in errors.items()},
        }
    print(pd.DataFrame(columns).round(3).to_string())


def shared_components(icc, seed):
    """Fifty subjects whose two levels have the same components, which is the hard case."""
    rng = np.random.default_rng(seed)
    waves = np.sqrt(2) * np.sin(np.pi * np.arange(1, 4)[:, None] * np.linspace(0, 1, 30))
    scores = np.sqrt(icc) * rng.normal(size=(50, 1, 3, 3))
    scores = scores + np.sqrt(1 - icc) * rng.normal(size=(50, 2, 3, 3))
    spread = np.sqrt(np.outer([1, 0.4, 0.2], [1, 0.4, 0.2]))
    return (scores * spread) @ waves + 0.5 * rng.normal(size=(50, 2, 3, 30))


def coverage(runs=400):
    """Coverage and mean length of the 95% interval, at 50 subjects."""
    designs = {
        "The authors' design": (2 / 3, lambda seed: one_group(50, seed)[0]),
        "Noise 1, 20% of repeats missed": (
            2 / 3,
            lambda seed: one_group(50, seed, noise_variance=1, missing=0.2)[0],
        ),
        "Shared components, correlation 0.2": (0.2, lambda seed: shared_components(0.2, seed)),
    }
    for index, (name, (icc, make)) in enumerate(designs.items()):
        low, high = np.transpose(
            [
                icc_interval(MultilevelHybridPCA(), make([index, run]), random_state=run)
                for run in range(runs)
            ]
        )
        covered = np.mean((low <= icc) & (icc <= high))
        print(f"{name}: covers {covered:.1%}, length {np.mean(high - low):.3f}", flush=True)


def separability(runs=200):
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


def main(studies, description):
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="STUDY", help=", ".join(by_name))
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    for name in arguments.names or by_name:
        print(f"\n{name}: {by_name[name].__doc__}")
        by_name[name](*filter(None, [arguments.runs]))


if __name__ == "__main__":
    main([tables, multilevel, coverage, separability], __doc__)
