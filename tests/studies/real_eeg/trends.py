"""TrialTrendModel, bootstrap_contrast and MarginalMDPCA on successive seconds of real EEG.

A study draws people with replacement from the 36, puts them in groups at random, and deals each
pair of seconds at random to two conditions. So every effect of group or condition is zero, and
each cell's true curve is the mean of all 36.
"""

from collections import defaultdict
from functools import cache

import numpy as np
import xarray as xr
from sklearn.pipeline import make_pipeline

from skfda_eeg import MarginalMDPCA, MorletTFT, MovingAverageERP, TrialTrendModel
from skfda_eeg._messages import DataWarning, silenced
from skfda_eeg.inference import bootstrap_contrast
from tests.studies.real_eeg import SIZES, arithmetic_signals, report

CHANNELS = ["F3", "F4", "P3", "P4"]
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


def dealt(population, people, rng, share=0.5, n_recordings=1, last="component"):
    """A study, with ``share`` of its people in the first group and a row for each recording."""
    rows = population[rng.integers(36, size=people), :n_recordings]
    pairs = rows.reshape(people * n_recordings, -1, 30, 2, rows.shape[-1])
    pairs = np.where(rng.random((len(pairs), 1, 30, 1, 1)) < 0.5, pairs[..., ::-1, :], pairs)
    person = np.repeat(np.arange(people), n_recordings)
    coords = {
        "subject": person,
        "group": ("subject", np.where(person < round(share * people), "a", "b")),
        "condition": ["e", "u"],
    }
    dims = ("subject", "condition", "channel", "trial", last)
    return xr.DataArray(np.moveaxis(pairs, 3, 1), coords, dims)


def coverage(result, truth=0.0):
    return np.mean((result["lower"].values <= truth) & (truth <= result["upper"].values))


def measure(model, X, population_curve, seed, with_band):
    """What one study covers and rejects."""
    p = model.fit(X).summary()["p_value"].to_numpy()
    truth = model.basis_ @ np.linalg.lstsq(model.basis_, population_curve)[0]
    found = {
        "summary: null terms rejected": np.mean(p[model.basis_.shape[1] :] < 0.05),
        "trajectories: covered": coverage(model.trajectories(), truth),
    }
    for name, contrast in CONTRASTS.items():
        found[f"contrast of {name}: covered"] = coverage(model.contrast(contrast))
    for name in with_band:
        result = bootstrap_contrast(model, X, CONTRASTS[name], n_resamples=99, random_state=seed)
        found[f"band for {name}: rejected"] = result["p_value"].item() <= 0.05
    return found


def table(runs, model, with_band=(), *, log=True, window=1, **design):
    population = first_scores(log)
    curve = population[:, : design.get("n_recordings", 1)].mean(axis=(0, 1, 2))
    curve = MovingAverageERP(window).fit_transform(curve.reshape(1, 30, 2, -1).mean(axis=2))[0]
    for people in SIZES:
        rows = defaultdict(list)
        for seed in range(runs):
            rng = np.random.default_rng([people, seed])
            X = dealt(population, people, rng, **design)
            if window > 1:
                X = X.where(rng.random((len(X), 2, 1, 30, 1)) > 0.2)
                X = MovingAverageERP(window).fit_transform(X.rename(component="curve"))
                X = X.rename(curve="component")
            with silenced(DataWarning):  # of a small group, or of skew
                for name, value in measure(model, X, curve, seed, with_band).items():
                    rows[name].append(value)
        for name, values in rows.items():
            report(name, values, people)


def plain(runs=500):
    """Log power, with two regions."""
    table(runs, TrialTrendModel(regions={"front": [0, 1], "back": [2, 3]}), ["group by condition"])


def model_errors(runs=100):
    """The same with the standard errors of lme4."""
    table(runs, TrialTrendModel(regions={"front": [0, 1], "back": [2, 3]}, standard_errors="model"))


def averaged(runs=500):
    """A fifth of the trials rejected, then a moving average of 15."""
    table(runs, TrialTrendModel(), ["condition"], window=15)


def two_recordings(runs=500):
    """Two rows a person, at rest and in arithmetic, and a third of the people in one group."""
    table(runs, TrialTrendModel(), ["group"], n_recordings=2, share=1 / 3)


def raw_power(runs=500):
    """Power without logarithms, which is skewed."""
    table(runs, TrialTrendModel(), log=False)


def bootstrap_rows(name, results, people):
    report(f"{name}: covered", list(map(coverage, results)), people)
    report(f"{name}: rejected", [each["p_value"].item() <= 0.05 for each in results], people)


def pipeline(runs=100):
    """Group by condition, with the components refitted in each of 39 resamples."""
    population = some_channels(power(decim=42))[:, :, 2:]
    chain = make_pipeline(MarginalMDPCA(1, keep_trials=True), TrialTrendModel())
    for people in SIZES:
        results = []
        for seed in range(runs):
            X = dealt(population, people, np.random.default_rng([people, seed]), last="feature")
            contrast = CONTRASTS["group by condition"]
            with silenced(DataWarning):
                results.append(bootstrap_contrast(chain, X, contrast, 0.95, 39, random_state=seed))
        bootstrap_rows("MDPCA refitted", results, people)


def double_bootstrap(runs=100):
    """Group by condition, by the paper's bootstrap with 59 × 50 resamples."""
    results = []
    for seed in range(runs):
        X = dealt(first_scores(), SIZES[0], np.random.default_rng([SIZES[0], seed]))
        options = {"n_resamples": 59, "random_state": seed, "method": "double"}
        with silenced(DataWarning):
            contrast = CONTRASTS["group by condition"]
            results.append(bootstrap_contrast(TrialTrendModel(), X, contrast, **options))
    bootstrap_rows("method='double'", results, SIZES[0])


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
    lost_channel,
]
