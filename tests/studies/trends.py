"""The simulation of Boland (2022, section 1.3), and the coverage of the contrast's intervals.

python -m tests.studies.trends [errors] [coverage] [papers_coverage] [pipeline] [--runs N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from skfda_eeg import MarginalMDPCA, TrialTrendModel
from skfda_eeg.datasets import make_trend_power, make_trend_scores
from skfda_eeg.exceptions import DataWarning
from skfda_eeg.inference import bootstrap_contrast

LEARNING = {
    ("ASD", "expected"): 1,
    ("ASD", "unexpected"): -1,
    ("TD", "expected"): -1,
    ("TD", "unexpected"): 1,
}
MEASURES = ["mean", "eigenvector", "trajectories", "predictions"]
TABLE_1_1 = {
    (80, 0.4): (0.815, 0.894, 0.376, 0.564),
    (80, 0.8): (0.408, 0.695, 0.293, 0.426),
    (80, 1.6): (0.204, 0.329, 0.255, 0.272),
    (160, 0.4): (0.815, 0.893, 0.344, 0.561),
    (160, 0.8): (0.408, 0.693, 0.245, 0.418),
    (160, 1.6): (0.204, 0.321, 0.206, 0.265),
    (320, 0.4): (0.815, 0.892, 0.333, 0.566),
    (320, 0.8): (0.408, 0.690, 0.236, 0.418),
    (320, 1.6): (0.204, 0.321, 0.182, 0.270),
}


def relative_error(estimate, truth):
    return float(np.abs(estimate - truth).sum() / np.abs(truth).sum())


def errors_of_one_run(n_subjects, snr, seed):
    X, _, truth = make_trend_power(
        n_subjects, snr=snr, n_freqs=3, n_times=4, channels_per_region=2, random_state=seed
    )
    mdpca = MarginalMDPCA(1, keep_trials=True).fit(X)
    sign = np.sign(mdpca.components_[0] @ truth.components[0])
    scores = sign * mdpca.transform(X)
    trend = TrialTrendModel("group * condition * section", truth.regions).fit(scores)
    return (
        relative_error(mdpca.feature_mean_, truth.mean.values.ravel()),
        relative_error(sign * mdpca.components_[0], truth.components[0]),
        relative_error(trend.trajectories()["estimate"], truth.trajectories[..., :1]),
        relative_error(trend.predict(scores), truth.scores[..., :1]),
    )


def errors(runs=20):
    rows = {}
    for design, theirs in TABLE_1_1.items():
        ours = np.median([errors_of_one_run(*design, seed) for seed in range(runs)], axis=0)
        rows[design] = np.column_stack([ours, theirs]).ravel()
    table = pd.DataFrame(rows, pd.MultiIndex.from_product([MEASURES, ["ours", "paper"]])).T
    print(f"Median relative errors over {runs} runs")
    print(table.rename_axis(["N", "SNR"]).round(3).to_string())


def true_contrast(trajectories):
    curves = trajectories.mean("section")
    return sum(w * curves.sel(group=g, condition=c, drop=True) for (g, c), w in LEARNING.items())


def report(title, results, truth):
    print(f"{title}: {len(results)} studies")
    for name, prefix in [("model", "model_"), ("bootstrap", ""), ("band", "simultaneous_")]:
        inside = np.array(
            [(r[f"{prefix}lower"] <= truth) & (truth <= r[f"{prefix}upper"]) for r in results]
        )
        whole = inside.all(axis=(1, 2))
        print(
            f"  {name:10} covers {inside.mean():.1%} of trials, and the whole curve in "
            f"{whole.mean():.1%} (standard error {whole.std() / np.sqrt(len(whole)):.1%})",
            flush=True,
        )


def coverage(runs=100, standard_errors="robust", method="wild"):
    results = []
    for seed in range(runs):
        X, _, truth = make_trend_scores(40, random_state=seed)
        model = TrialTrendModel("group * condition", truth.regions, standard_errors=standard_errors)
        options = {"random_state": 10_000 + seed, "method": method}
        results.append(bootstrap_contrast(model, X, LEARNING, **options))
    report(f"40 subjects, {method} bootstrap", results, true_contrast(truth.trajectories))


def papers_coverage(runs=200):
    coverage(runs, "model", "double")


def pipeline(runs=40):
    results = []
    for seed in range(runs):
        X, _, truth = make_trend_power(
            30, n_freqs=3, n_times=3, n_trials=30, channels_per_region=1, random_state=seed
        )
        mdpca = MarginalMDPCA(1, keep_trials=True)
        X *= np.sign(mdpca.fit(X).components_[0] @ truth.components[0])  # to the truth's sign
        chain = make_pipeline(mdpca, TrialTrendModel())
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            results.append(
                bootstrap_contrast(chain, X, LEARNING, 0.95, 39, random_state=10_000 + seed)
            )
    title = "30 subjects, MDPCA refitted in 39 resamples"
    report(title, results, true_contrast(truth.trajectories[..., :1]))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (errors, coverage, papers_coverage, pipeline)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    for name in arguments.names:
        studies[name](*[arguments.runs] if arguments.runs else [])
