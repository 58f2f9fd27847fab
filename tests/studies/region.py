"""The simulation of Li et al. (2020, section 4), and checks of the bands and of ``loo``.

python -m tests.studies.region [table] [coverage] [loo] [--runs N] [--jobs N]
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

from skfda_eeg import BayesRegionRegressor
from skfda_eeg.datasets import make_region_power
from skfda_eeg.inference import log_density_scorer, loo

PRIORS = ("naive", "sandwich", "nonseparable")
SIZES = (10, 20, 50)
GROUPS = {"group": ["A", "B", "C"]}
# Table 1: (separable, SNR) -> a row for each prior, of (mean, covariance) at each size.
PAPER = {
    (True, 0.2): [
        [0.0346, 0.3255, 0.0248, 0.3150, 0.0162, 0.3120],
        [0.0384, 0.3192, 0.0272, 0.3004, 0.0174, 0.2806],
        [0.0386, 0.3380, 0.0272, 0.3117, 0.0174, 0.2900],
    ],
    (True, 1.0): [
        [0.0277, 0.5146, 0.0195, 0.5126, 0.0124, 0.5180],
        [0.0272, 0.1987, 0.0192, 0.1817, 0.0122, 0.1677],
        [0.0272, 0.2595, 0.0192, 0.2294, 0.0122, 0.1915],
    ],
    (False, 0.2): [
        [0.0382, 0.4217, 0.0276, 0.4189, 0.0183, 0.4226],
        [0.0413, 0.3633, 0.0289, 0.3547, 0.0185, 0.3470],
        [0.0415, 0.3427, 0.0290, 0.3188, 0.0185, 0.2892],
    ],
    (False, 1.0): [
        [0.0339, 0.6601, 0.0236, 0.6110, 0.0153, 0.6164],
        [0.0340, 0.3412, 0.0235, 0.3357, 0.0152, 0.3321],
        [0.0338, 0.2721, 0.0234, 0.2433, 0.0151, 0.2101],
    ],
}


def fit(prior, X, y, seed, n_draws=250, n_warmup=100, **options):
    """One of the four default chains, which is enough for posterior means and for effects."""
    chain = {"n_draws": n_draws, "n_warmup": n_warmup, "thin": 1, "n_chains": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return BayesRegionRegressor(prior, random_state=seed, **chain, **options).fit(X, y)


def errors(separable, snr, size, run):
    X, y, truth = make_region_power(3 * size, separable=separable, snr=snr, random_state=run)
    rows = []
    for prior, paper in zip(PRIORS, PAPER[separable, snr], strict=True):
        model = fit(prior, X, y, run, fit_intercept=False)
        gaps = np.trapezoid((model.coef_ - truth.means) ** 2) / np.trapezoid(truth.means**2)
        change = np.linalg.pinv(truth.basis) @ model.basis_  # in case it chose other splines
        estimate = np.einsum(
            "sa,jakb,tb->jskt", change, model.spline_covariance_, change, optimize=True
        )
        gap = estimate - truth.spline_covariance
        at = 2 * SIZES.index(size)
        rows.append(
            {"separable": separable, "snr": snr, "n": size, "prior": prior}
            | {"mean": gaps.mean(), "paper's mean": paper[at]}
            | {"covariance": np.sum(gap**2) / np.sum(truth.spline_covariance**2)}
            | {"paper's covariance": paper[at + 1]}
        )
    return rows


def table(parallel, runs):
    runs = runs or 4
    cells = product((True, False), (1.0, 0.2), SIZES, range(runs))
    frame = pd.DataFrame(sum(parallel(delayed(errors)(*cell) for cell in cells), []))
    print(f"Relative squared errors, mean of {runs} runs; n subjects in each of three groups")
    print(frame.groupby(["separable", "snr", "n", "prior"], sort=False).mean().round(3).to_string())
    print("The same, averaged over n")
    groups = frame.drop(columns="n").groupby(["separable", "snr", "prior"], sort=False)
    print(groups.mean().round(3).to_string(), flush=True)


def covers(prior, run):
    X, y, truth = make_region_power(60, separable=prior != "nonseparable", random_state=2000 + run)
    model = fit(prior, X, y, run)
    targets = {"means": truth.means, "differences": truth.means[1:] - truth.means[0]}
    row = {}
    for jointly in (False, True):
        bands = {
            "means": model.mean_function(GROUPS, 0.9, across_channels=jointly),
            "differences": model.coef_function(0.9, across_channels=jointly),
        }
        for name, band in bands.items():
            inside = (band["lower"].values <= targets[name]) & (
                targets[name] <= band["upper"].values
            )
            whole = inside.all(axis=(1, 2) if jointly else 2)
            row[f"{name}, {'all regions' if jointly else 'one region'}"] = whole.mean()
    return row


def coverage(parallel, runs):
    print("Share of true curves inside 90% simultaneous bands, 3 × 20 subjects")
    for prior in reversed(PRIORS):
        frame = pd.DataFrame(parallel(delayed(covers)(prior, run) for run in range(runs or 200)))
        print(prior, frame.agg(["mean", "sem", "count"]).T.round(3), sep="\n", flush=True)


def against_refits(prior):
    X, y, _ = make_region_power(30, 2, 12, missing=0.1, random_state=0)
    options = {"n_basis": 4, "n_factors": 2}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Pareto k")
        result = loo(fit(prior, X, y, 0, 3000, 200, **options))
    exact = np.empty(len(X))
    for row in range(len(X)):
        rest = np.delete(np.arange(len(X)), row)
        model = fit(prior, X.iloc[rest], y[rest], row, 600, 100, **options)
        exact[row] = log_density_scorer(model, X.iloc[[row]], y[[row]])
    largest = np.abs(result.pointwise["elpd"] - exact).max()
    return {"prior": prior, "loo": result.elpd, "se": result.se, "refits": exact.sum()} | {
        "p_loo": result.p_loo,
        "largest gap": largest,
        "high k": result.n_unreliable,
    }


def leave_one_out(parallel, runs):
    print("loo beside 30 refits: 30 subjects × 2 regions × 12 points, 4 splines, 2 factors")
    rows = parallel(delayed(against_refits)(prior) for prior in PRIORS)
    print(pd.DataFrame(rows).round(2).to_string(index=False))


STUDIES = {"table": table, "coverage": coverage, "loo": leave_one_out}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {list(STUDIES)}; by default all")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for study in arguments.studies or STUDIES:
        STUDIES[study](Parallel(n_jobs=arguments.jobs), arguments.runs)
