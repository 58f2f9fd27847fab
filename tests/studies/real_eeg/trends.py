"""TrialTrendModel, bootstrap_contrast and MarginalMDPCA on successive seconds of real EEG.

A study draws people with replacement from the 36 and puts them in groups at random. So no group
differs, and each cell's true curve is the mean of all 36. The two conditions are either the real
ones, rest and arithmetic, or the seconds of rest dealt at random, which differ in nothing.
"""

from collections import defaultdict
from functools import cache, partial

import numpy as np
import xarray as xr
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skfda_eeg import MarginalMDPCA, MorletTFT, MovingAverageERP, TrialTrendModel
from skfda_eeg._messages import DataWarning, silenced
from skfda_eeg.inference import bootstrap_contrast
from tests.studies.real_eeg import SIZES, arithmetic_signals, report

CHANNELS = ["F3", "F4", "P3", "P4"]
REGIONS = {"front": [0, 1], "back": [2, 3]}
DIMS = ("subject", "condition", "channel", "trial", "feature")
N_TRIALS, WINDOW = 30, 15
CONTRASTS = {
    "condition": {"e": 1, "u": -1},
    "group": {"a": 1, "b": -1},
    "group by condition": {("a", "e"): 1, ("a", "u"): -1, ("b", "e"): -1, ("b", "u"): 1},
}


@cache
def power(log=True, decim=12):
    """Morlet power from 4 to 16 Hz: (person, recording, channel, 60 seconds, feature)."""
    epochs = arithmetic_signals().values.reshape(36, 2, 19, 60, 125)
    return MorletTFT(np.geomspace(4, 16, 6), sfreq=125, decim=decim, log=log).fit_transform(epochs)


def some_channels(values):
    return values[:, :, np.isin(arithmetic_signals()["channel"], CHANNELS)]


@cache
def first_scores(log=True):
    return some_channels(MarginalMDPCA(1, keep_trials=True).fit_transform(power(log)))


def as_study(values, share=0.5):
    """Label (person, condition, ...), with ``share`` of the people in the first group."""
    groups = np.where(np.arange(len(values)) < round(share * len(values)), "a", "b")
    return xr.DataArray(values, {"group": ("subject", groups), "condition": ["e", "u"]}, DIMS)


# Each design gives a study, and the true mean curves (condition, trial).


def dealt(people, rng, log=True, share=0.5):
    """Each pair of seconds at rest goes to the two conditions in random order."""
    population = first_scores(log)[:, 0].reshape(36, -1, N_TRIALS, 2, 1)
    pairs = population[rng.integers(36, size=people)]
    pairs = np.where(rng.random((people, 1, N_TRIALS, 1, 1)) < 0.5, pairs[..., ::-1, :], pairs)
    X = as_study(np.moveaxis(pairs, 3, 1), share).rename(feature="component")
    return X, np.tile(population.mean(axis=(0, 1, 3, 4)), (2, 1))


def dealt_and_averaged(people, rng):
    X, truth = dealt(people, rng)
    last = rng.integers(N_TRIALS // 2, 3 * N_TRIALS // 2, size=(people, 1, 1, 1, 1))
    present = np.arange(N_TRIALS)[:, None] <= last
    kept = present & (rng.random((people, 2, 1, N_TRIALS, 1)) > 0.2)
    average = MovingAverageERP(WINDOW).fit_transform
    X = X.copy(data=np.where(present, average(np.where(kept, X, np.nan)), np.nan))
    ages = rng.choice(arithmetic_signals()["age"].values, people)
    return X.assign_coords(age=("subject", ages)), average(truth[..., None])[..., 0]


def row_for_each_recording(people, rng):
    population = first_scores()[:, :, :, :N_TRIALS]
    X = as_study(population[rng.integers(36, size=people)], share=1 / 3)
    coords = {
        "subject": np.repeat(np.arange(people), 2),
        "group": ("subject", np.repeat(X["group"].values, 2)),
        "condition": ("subject", np.tile(X["condition"].values, people)),
    }
    rows = X.values.reshape(-1, *X.shape[2:])
    X = xr.DataArray(rows, coords, ("subject", "channel", "trial", "component"))
    return X, population.mean(axis=(0, 2, 4))


def inside(result, truth=0.0, prefix=""):
    return (result[f"{prefix}lower"].values <= truth) & (truth <= result[f"{prefix}upper"].values)


def measure(model, X, truth, band, seed):
    """What one study covers and rejects."""
    p = model.fit(X).summary()["p_value"].to_numpy()
    first, second = truth = model.basis_ @ np.linalg.pinv(model.basis_) @ truth[..., None]
    null = ["group", "age"] + ["condition"] * np.allclose(first, second)
    is_null = [any(word in term for word in null) for term in model.coef_names_]
    found = {
        "summary: null terms rejected": np.mean(p[is_null] < 0.05),
        "trajectories: covered": inside(model.trajectories(), truth).mean(),
    }
    for name, contrast in CONTRASTS.items():
        true = (first - second) * (name == "condition")
        found[f"contrast of {name}: covered"] = inside(model.contrast(contrast), true).mean()
    if band:
        result = bootstrap_contrast(model, X, CONTRASTS[band], n_resamples=99, random_state=seed)
        found[f"band for {band}: rejected"] = result["p_value"].item() <= 0.05
    return found


def table(runs, design, model, band=None):
    for people in SIZES:
        rows = defaultdict(list)
        for seed in range(runs):
            X, truth = design(people, np.random.default_rng([people, seed]))
            with silenced(DataWarning):  # of a small group, or of skew
                for name, value in measure(model, X, truth, band, seed).items():
                    rows[name].append(value)
        for name, values in rows.items():
            report(name, values, people)


def plain(runs=500):
    """Log power in dealt conditions, with two regions."""
    table(runs, dealt, TrialTrendModel(regions=REGIONS), "group by condition")


def model_errors(runs=100):
    """The same with the standard errors of lme4."""
    table(runs, dealt, TrialTrendModel(regions=REGIONS, standard_errors="model"))


def averaged(runs=500):
    """Half the people stop early, a fifth of trials is rejected, then a moving average; and age."""
    table(runs, dealt_and_averaged, TrialTrendModel("group * condition + age"), "condition")


def two_recordings(runs=500):
    """The real conditions as two rows a person, with a third of the people in one group."""
    table(runs, row_for_each_recording, TrialTrendModel("group * condition"), "group")


def raw_power(runs=500):
    """Power without logarithms, which is skewed, with a third of the people in one group."""
    table(runs, partial(dealt, log=False, share=1 / 3), TrialTrendModel(), "group")


def bootstrap_rows(results, truth, people):
    report("pointwise limits: covered", [inside(each, truth).mean() for each in results], people)
    missed = [not inside(each, truth, "simultaneous_").all() for each in results]
    report("band: misses the true curve", missed, people)


def pipeline(runs=100):
    """Rest less arithmetic, with the component refitted in each of 39 resamples."""
    population = some_channels(power(decim=42))[:, :, 2:, :N_TRIALS]
    chain = make_pipeline(MarginalMDPCA(1, keep_trials=True), TrialTrendModel("condition"))
    contrast = CONTRASTS["condition"]
    truth = chain.fit(as_study(population))[-1].contrast(contrast)["estimate"].values
    for people in SIZES:
        results = []
        for seed in range(runs):
            drawn = np.random.default_rng([people, seed]).integers(36, size=people)
            X = as_study(population[drawn], share=1)
            results.append(bootstrap_contrast(chain, X, contrast, 0.95, 39, random_state=seed))
        bootstrap_rows(results, truth, people)


def double_bootstrap(runs=100):
    """Group by condition in dealt conditions, by the paper's bootstrap with 39 × 50 resamples."""
    contrast, options = CONTRASTS["group by condition"], {"n_resamples": 39, "method": "double"}
    for people in SIZES:
        results = []
        for seed in range(runs):
            X, _ = dealt(people, np.random.default_rng([people, seed]))
            with silenced(DataWarning):  # of a small group
                model = TrialTrendModel()
                results.append(bootstrap_contrast(model, X, contrast, random_state=seed, **options))
        bootstrap_rows(results, 0.0, people)


def mean_curve_score(model, X, y=None):
    return -np.mean((X - model.predict(X, level="population")) ** 2)


def spline_size(runs=20):
    """How often 1 is chosen from 1, 3 and 6 splines, when the true mean is a planted line."""
    population, sizes, by_aic, by_folds = first_scores()[:, 0], [1, 3, 6], [], []
    line = population.std() * np.linspace(0, 1, 60)[:, None]
    for rng in map(np.random.default_rng, range(runs)):
        # Starting each person at a random second flattens the recordings' own drift.
        X = line + np.array([np.roll(each, rng.integers(60), axis=1) for each in population])
        by_aic.append(np.argmin([TrialTrendModel(n_basis=size).fit(X).aic_[0] for size in sizes]))
        options = {"scoring": mean_curve_score, "cv": 3, "refit": False}
        by_folds.append(
            GridSearchCV(TrialTrendModel(), {"n_basis": sizes}, **options).fit(X).best_index_
        )
    report("by the lowest aic_", np.equal(by_aic, 0), 36)
    report("by the error in held-out people", np.equal(by_folds, 0), 36)


def lost_channel(runs=10):
    """R² of MarginalMDPCA.reconstruct for the channel, of 19, that each person lacks."""
    X, found = power()[:, 0, :, :12], []
    for rng in map(np.random.default_rng, range(runs)):
        seen, lost = X.copy(), (np.arange(36), rng.integers(19, size=36))
        seen[lost] = np.nan
        mean = np.nanmean(seen, axis=0)
        others = mean + np.nanmean(seen - mean, axis=1, keepdims=True)
        fills = MarginalMDPCA().fit(seen).reconstruct(seen), others
        found.append(
            [1 - ((f - X)[lost] ** 2).sum() / ((X - mean)[lost] ** 2).sum() for f in fills]
        )
    report("reconstruct", np.array(found)[:, 0], 36)
    report("mean of the other channels", np.array(found)[:, 1], 36)


STUDIES = [
    plain,
    model_errors,
    averaged,
    two_recordings,
    raw_power,
    pipeline,
    double_bootstrap,
    spline_size,
    lost_channel,
]
