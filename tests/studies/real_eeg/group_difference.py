"""How often the 95% band of group_difference misses the truth anywhere."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.stats import ttest_ind

from skfda_eeg import WelchPSD
from skfda_eeg.datasets import make_resting_eeg
from skfda_eeg.inference import group_difference
from tests.studies.real_eeg import arithmetic_spectra, cohort, visual_erps
from tests.studies.real_eeg._designs import (
    N_RESAMPLES,
    adults,
    children,
    deviations,
    older_half,
    rows,
    some,
    spread_out,
    unequal,
)


def misses(X, y, rng, truth=0.0, **options):
    result = group_difference(X, y, n_resamples=N_RESAMPLES, random_state=rng, **options)
    truth = truth(result["covariate"].values) if callable(truth) else truth
    return ((result["lower"].values > truth) | (result["upper"].values < truth)).any()


def cohorts(runs=500):
    """Whole cohorts with a third of the people labelled at random: the band excludes zero."""

    def run(X, age, size, rng):
        y = rng.permutation(size) < size // 3
        if age is not None:
            return misses(X, y, rng, covariate=age)
        p_values = ttest_ind(X[y], X[~y], equal_var=False).pvalue
        return {"band": misses(X, y, rng), "Bonferroni": p_values.min() <= 0.05 / p_values.size}

    pools = {
        "arithmetic": arithmetic_spectra()[:, 0],
        "dementia": cohort("dementia"),
        "dementia, raw power": cohort("dementia", log=False),
        "retest": cohort("retest")[:, 1, 0],
        "mipdb": cohort("mipdb")[:, 1, ::3],
        "visual ERPs": visual_erps().mean("trial")[..., ::4],
    }
    for name, X in pools.items():
        rows(name, partial(run, X.values, None), runs, [len(X)])
    X = pools["dementia"]
    rows("dementia, along age", partial(run, X.values, X["age"].values), runs, [len(X)])


def coverage(runs=500):
    """A true difference: the band holds it everywhere."""
    freq = children()["freq"].values
    effect = 0.3 * np.exp(-0.5 * (freq - 10) ** 2)

    def wider(size, rng):
        X, y = spread_out(children(), size, rng)
        return ~misses(X + y[:, None, None] * effect, y, rng, effect)

    def everywhere(size, rng):
        X, y = some(children().values, size, rng), unequal(size)
        return ~misses(X + y[:, None, None], y, rng, 1.0)

    def conditions(size, rng):
        pool = adults().values
        X = xr.DataArray(
            pool[rng.integers(len(pool), size=size)],
            dims=("subject", "condition", "channel", "freq"),
        )
        return ~misses(X, "condition", rng, (pool[:, 1] - pool[:, 0]).mean(axis=0))

    def unchanged(size, rng):
        dims = ("subject", "condition", "channel", "freq")
        return ~misses(
            xr.DataArray(deviations(adults(), size, rng), dims=dims), "condition", rng, 0
        )

    def adjusted(size, rng):
        X = some(children(), size, rng)
        y, age = older_half(X, rng), X["age"].values
        return ~misses(X.values + y[:, None, None] * effect, y, rng, effect, adjust_for=age)

    def along_age(size, rng):
        def truth(age):
            return (age[:, None, None] - 15) / 10 * effect

        X = some(children(), size, rng)
        y, age = np.arange(size) % 2, X["age"].values
        return ~misses(X.values + y[:, None, None] * truth(age), y, rng, truth, covariate=age)

    rows("Smaller group twice as spread", wider, runs)
    rows("Ten times the power everywhere", everywhere, runs)
    rows("Groups that differ in age, adjusted", adjusted, runs)
    rows("A difference that changes with age", along_age, runs)
    rows("Arithmetic less rest", conditions, runs)
    rows("Conditions with one mean", unchanged, runs)


def alpha_shift(runs=50):
    """On make_resting_eeg, the band has opposite signs at ages 3 and 11, at some frequency."""

    def run(size, rng):
        signals, y, _ = make_resting_eeg(size, random_state=rng)
        X = WelchPSD(fmin=1, fmax=30, log=True).fit_transform(signals)
        result = group_difference(X, y, "age", [3, 11], n_resamples=N_RESAMPLES, random_state=rng)
        young, old = (result["lower"] > 0).values.astype(int) - (result["upper"] < 0).values
        low, high = (result["freq"] < 9).values, (result["freq"] > 10).values
        is_slower = (young[:, low] > 0).any() or (young[:, high] < 0).any()
        is_faster = (old[:, low] < 0).any() or (old[:, high] > 0).any()
        return {"both shifts": is_slower and is_faster, "at one point": (young * old < 0).any()}

    rows("Simulated children", run, runs, [120])


STUDIES = [cohorts, coverage, alpha_shift]
