"""The adaptive model where the truth is known: python -m tests.studies.adaptive [--runs N]"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

from skfda_eeg import AdaptiveCARRClassifier, CARRGFLMClassifier, WelchPSD
from skfda_eeg.datasets import make_carr_gflm, make_resting_eeg

HELD_OUT = 400


def paper_run(n, seed):
    """Section 4.4.1 of Scheffler (2019), with CARR-GFLM at the paper's settings."""
    X, y, truth = make_carr_gflm(n + HELD_OUT, random_state=seed)
    true, chance = truth.coef[::4], expit(truth.linear_predictor[n:])
    models = {
        "adaptive": AdaptiveCARRClassifier("age"),
        "CARR-GFLM": CARRGFLMClassifier("age", n_basis=5, penalty_order=1, n_mean_basis=(5, 10)),
    }
    for name, model in models.items():
        with warnings.catch_warnings(action="default" if name == "adaptive" else "ignore"):
            scores = model.fit(X[:n], y[:n]).decision_function(X[n:])
        coef = model.coef_function(true.covariate, 0.95 if name == "adaptive" else None)
        row = {
            "subjects": n,
            "model": name,
            "AUC": roc_auc_score(y[n:], scores),
            "log loss": log_loss(y[n:], expit(scores)),
            "calibration slope": LogisticRegression(C=1e6).fit(scores[:, None], y[n:]).coef_.item(),
            "error of β": float(((coef.estimate - true) ** 2).sum() / (true**2).sum()),
        }
        if name == "adaptive":
            limits = model.predict_interval(X[n:])
            row["coverage of β"] = float(((coef.lower <= true) & (true <= coef.upper)).mean())
            row["of probabilities"] = float(
                ((limits.lower <= chance) & (chance <= limits.upper)).mean()
            )
        yield row


def resting_run(seed):
    """The evidence with the children's own ages, and with those shuffled."""
    X, y, _ = make_resting_eeg(random_state=seed)
    spectra = WelchPSD(fmin=6, fmax=14, resolution=0.25, relative=True).fit_transform(X)
    for ages, values in [
        ("own", X.age.values),
        ("shuffled", np.random.default_rng(seed).permutation(X.age)),
    ]:
        model = AdaptiveCARRClassifier("age").fit(spectra.assign_coords(age=("subject", values)), y)
        yield {"ages": ages, **model.evidence()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    seeds = range(parser.parse_args().runs)
    rows = pd.DataFrame(row for n in (200, 500) for seed in seeds for row in paper_run(n, seed))
    print(f"The paper's simulation: means of {len(seeds)} runs")
    print(rows.groupby(["subjects", "model"]).mean().round(3).to_string(), flush=True)
    rows = pd.DataFrame(row for seed in seeds for row in resting_run(seed))
    print("\nLog Bayes factors on make_resting_eeg")
    print(rows.groupby("ages").agg(["min", "median", "max"]).round(1).to_string())


if __name__ == "__main__":
    main()
