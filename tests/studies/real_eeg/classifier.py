"""The adaptive model beside ordinary classifiers, and its evidence when there is nothing to find.

Every figure is held out, over five folds by person; ``runs`` is the number of seeds for the folds.
The ordinary models get age as one more column.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss, r2_score, roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedGroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from skfda_eeg import AdaptiveCARRClassifier, AdaptiveCARRRegressor, CARRGFLMClassifier, WelchPSD
from skfda_eeg.model_selection import SubjectKFold
from tests.studies.real_eeg import (
    arithmetic_signals,
    arithmetic_spectra,
    cohort,
    report,
    visual_erps,
)


def rows(X):
    """A row for each recording or trial."""
    dims = [dim for dim in X.dims if dim not in ("channel", "freq", "time")]
    X = X.stack(row=dims).reset_index("row").transpose("row", ...)
    return X.copy(data=np.ascontiguousarray(X.values))


def task(X, name, positive):
    X = rows(X)
    return X, X[name].isin(positive).values


def arithmetic_segments(n_people=36):
    """Five stretches of 4 s from each recording, as the rows of a study of single trials."""
    welch, signals = WelchPSD(fmin=2, fmax=30, window_seconds=1, log=True), arithmetic_signals()
    parts = [signals[:n_people, ..., start : start + 500] for start in range(0, 7500, 1500)]
    X = xr.concat(list(map(welch.fit_transform, parts)), "trial").transpose("subject", ...)
    return task(X, "condition", X.condition.values[1:])


def main_tasks():
    mipdb, retest, mental = cohort("mipdb"), cohort("retest"), arithmetic_spectra()
    closed = mipdb.sel(condition="closed")
    return {
        "eegmat: rest, arithmetic": task(mental, "condition", mental.condition.values[1:]),
        "mipdb: eyes": task(mipdb, "condition", ["closed"]),
        "mipdb: sex": task(closed, "sex", [2]),
        "mipdb: diagnosis 0, 1": task(closed[closed.diagnosis < 2], "diagnosis", [1]),
        "dementia: patient, control": task(cohort("dementia"), "group", ["A", "F"]),
        "retest: eyes": task(retest[:, :2], "condition", ["closed"]),
        "retest: closed, arithmetic": task(retest[:, 1:], "condition", ["arithmetic"]),
        "retest: sex": task(retest.sel(condition="closed"), "male", [1]),
    }


def further_tasks():
    """Other shapes of data."""
    mipdb, retest, dementia, erps = (*map(cohort, ["mipdb", "retest", "dementia"]), visual_erps())
    gappy, eyes = task(retest.isel(condition=[0, 1], visit=0), "condition", ["closed"])
    lost = np.random.default_rng(0).random((*gappy.shape[:2], 1)) < 0.2
    return {
        "ERP trials: alcoholic, control": task(erps, "group", ["a"]),
        "ERP averages: alcoholic, control": task(erps.mean("trial"), "group", ["a"]),
        "eegmat: five stretches of 4 s": arithmetic_segments(),
        "mipdb: eyes, one channel": task(mipdb.isel(channel=[65]), "condition", ["closed"]),
        "dementia: Alzheimer's, frontotemporal": task(
            dementia[dementia.group != "C"], "group", ["A"]
        ),
        "retest: eyes, first visit": (gappy, eyes),
        "… a fifth of channels missing": (gappy.where(~lost), eyes),
    }


def table_of(X, with_age=True):
    """The curves side by side, with gaps at their column's mean."""
    flat = X.fillna(X.mean("row")).values.reshape(len(X), -1)
    return np.column_stack([flat, X.age]) if with_age and "age" in X.coords else flat


def ordinary(model):
    # A full PCA only rotates the rows. That leaves these fits as they are, and makes them quick.
    return make_pipeline(StandardScaler(), PCA(svd_solver="full"), model)


TUNED = GridSearchCV(
    LogisticRegression(max_iter=2000), {"C": np.logspace(-4, 1, 6)}, scoring="neg_log_loss"
)
ON_TABLES = {
    "Logistic": ordinary(LogisticRegression(max_iter=2000)),
    "Tuned": ordinary(TUNED),
    "SVC": make_pipeline(StandardScaler(), SVC()),
    "Forest": RandomForestClassifier(random_state=0),
}
ON_CURVES = {
    "CARR-GFLM": CARRGFLMClassifier(),
    "CARR-GFLM, age": CARRGFLMClassifier("age"),
    "Adaptive": AdaptiveCARRClassifier(),
    "Adaptive, age": AdaptiveCARRClassifier("age"),
}


def held_out(name, X, y, runs):
    """The mean AUC and log loss over folds."""
    people, scores = X.subject.values, []
    model, data = (ON_TABLES[name], table_of(X)) if name in ON_TABLES else (ON_CURVES[name], X)
    if "age" not in X.coords and getattr(model, "covariate", None):
        return np.nan, np.nan
    for seed in range(runs):
        folds = StratifiedGroupKFold(5, shuffle=True, random_state=seed)
        for train, test in folds.split(y, y, people):
            fitted = clone(model)
            if name == "Tuned":
                fitted[-1].cv = list(SubjectKFold(3).split(X[train], y[train]))
            with warnings.catch_warnings(action="default" if "Adaptive" in name else "ignore"):
                fitted.fit(data[train], y[train])
            if name == "SVC":
                scores.append(
                    [roc_auc_score(y[test], fitted.decision_function(data[test])), np.nan]
                )
                continue
            chance = fitted.predict_proba(data[test])[:, 1]
            scores.append([roc_auc_score(y[test], chance), log_loss(y[test], chance)])
    return np.mean(scores, axis=0)


def compare(tasks, names, runs):
    found = {}
    for name in names:
        found[name] = np.array([held_out(name, *each, runs) for each in tasks.values()])
        print(f"{name:16}", *(f"{auc:.3f}" for auc in found[name][:, 0]), flush=True)
    for at, measure in enumerate(["AUC", "Log loss"]):
        table = pd.DataFrame({name: values[:, at] for name, values in found.items()}, list(tasks))
        table.loc["Mean"] = table.mean()
        print(f"\n{measure}\n{table.round(3).to_string()}", flush=True)


def cohorts(runs=2):
    """Eight tasks on log spectra."""
    compare(main_tasks(), [*ON_TABLES, *ON_CURVES], runs)


def shapes(runs=2):
    """ERPs, one channel, five bands and missing channels."""
    compare(further_tasks(), ["Logistic", "Tuned", "Adaptive"], runs)


def outcomes(runs=2):
    """R² of the regressor, and of ridge regression."""
    tasks = {
        "mipdb: age, eyes closed": (rows(cohort("mipdb").sel(condition="closed")), "age", None),
        "mipdb: age, both rows": (rows(cohort("mipdb")), "age", None),
        "dementia: MMSE": (rows(cohort("dementia")), "mmse", None),
        "dementia: MMSE, given age": (rows(cohort("dementia")), "mmse", "age"),
    }
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 6, 17)))
    for title, (X, name, covariate) in tasks.items():
        y, table = X[name].values, table_of(X, covariate is not None)
        folds = [
            fold
            for seed in range(runs)
            for fold in GroupKFold(5, shuffle=True, random_state=seed).split(y, y, X.subject.values)
        ]
        for label, model, data in [
            ("adaptive", AdaptiveCARRRegressor(covariate), X),
            ("RidgeCV, 17 penalties", ridge, table),
            ("RidgeCV, default", make_pipeline(StandardScaler(), RidgeCV()), table),
        ]:
            scores = [r2_score(y[b], model.fit(data[a], y[a]).predict(data[b])) for a, b in folds]
            report(f"{title}; {label}", scores)


def random_labels(runs=100):
    """Labels dealt at random to people: held-out log loss, and how often evidence exceeds 3."""
    segments, is_arithmetic = arithmetic_segments(20)
    studies = {
        "dementia, one row": (rows(cohort("dementia")), False),
        "eegmat, two rows": (rows(arithmetic_spectra()), False),
        "retest, three rows": (rows(cohort("retest").sel(condition="closed")[:, :, ::3]), False),
        "eegmat, ten rows, conditions swapped or not": (segments, is_arithmetic),
    }
    for title, (X, within) in studies.items():
        people, found = pd.factorize(X.subject.values)[0], []
        for seed in range(runs):
            y = np.random.default_rng(seed).permutation(people.max() + 1)[people] % 2 ^ within
            train, test = next(SubjectKFold(5, True, seed).split(X, y))
            model = AdaptiveCARRClassifier("age").fit(X[train], y[train])
            found.append([log_loss(y[test], model.predict_proba(X[test])), *(model.evidence() > 3)])
        for measure, values in zip(
            ["log loss", "curves", "varying"], np.transpose(found), strict=True
        ):
            report(f"{title}: {measure}", values, people.max() + 1)


def planted(runs=50):
    """Alpha power raised in a random half of mipdb: how often the evidence exceeds 3."""
    X = rows(cohort("mipdb").sel(condition="closed")[:, ::6])
    bump = 0.3 * np.exp(-0.5 * ((X.freq.values - 10) / 1.5) ** 2)  # twice the power at 10 Hz
    ranks = X.age.values.argsort().argsort() / (len(X) - 1)
    sizes = {"the same at all ages": 1.0, "as large on average, reversing with age": 2 - 4 * ranks}
    for title, size in sizes.items():
        found = []
        for seed in range(runs):
            y = np.random.default_rng(seed).permutation(len(X)) % 2
            changed = X + ((y - 0.5) * size)[:, None, None] * bump
            found.append(AdaptiveCARRClassifier("age").fit(changed, y).evidence() > 3)
        for measure, values in pd.DataFrame(found).items():
            report(f"{title}: {measure}", values, len(X))


def evidence(runs=None):
    """The log Bayes factors on the eight tasks."""
    model = AdaptiveCARRClassifier("age")
    found = {name: model.fit(X, y).evidence() for name, (X, y) in main_tasks().items()}
    print(pd.DataFrame(found).T.round(1).to_string())


STUDIES = [cohorts, shapes, outcomes, random_labels, planted, evidence]
