"""The regional regression on studies resampled from real cohorts, beside least squares.

Each study has two labels, both dealt at random. A peak is added to the curves of one label, and
the other has no effect. The true mean is the cohort's. A fit is one of the default chains.
"""

import time
from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from skfda_eeg import BayesRegionRegressor
from tests.studies.real_eeg import arithmetic_spectra, cohort, report, visual_erps
from tests.studies.region import PRIORS, fit

REGIONS = (["F3", "F4"], ["P3", "P4"], ["O1", "O2"])


def by_region(X):
    return np.stack([X.sel(channel=names).mean("channel") for names in REGIONS], axis=1)


def planted(pool, grid, centre, width):
    """A peak (region, point) as high as the people's standard deviation at its centre."""
    height = pool[..., np.abs(grid - centre).argmin()].std(axis=0)
    return height[:, None] * np.exp(-0.5 * ((grid - centre) / width) ** 2)


def least_squares(X, y, truths):
    """The plain method: a regression at each point, with Bonferroni's correction."""
    design = np.column_stack([np.ones(len(X)), X - X.mean()])
    inverse, degrees = np.linalg.pinv(design), len(X) - design.shape[1]
    coef = np.tensordot(inverse, y, 1)
    spread = np.sqrt(np.sum((y - np.tensordot(design, coef, 1)) ** 2, axis=0) / degrees)
    gaps = np.abs(coef - truths) / spread / np.linalg.norm(inverse, axis=1)[:, None, None]
    inside = gaps <= stats.t.isf(0.025 / y.shape[-1], degrees)
    return coef[1], inside[0], inside[1], gaps[2] <= stats.t.isf(0.025 / y[0].size, degrees)


def bayesian(prior, seed, X, y, truths):
    model = fit(prior, X, y, seed)
    bands = (
        model.mean_function(),
        model.contrast({"planted": 1}, {"planted": 0}),
        model.contrast({"null": 1}, {"null": 0}, across_channels=True),
    )
    inside = [
        (band["lower"].values <= truth) & (truth <= band["upper"].values)
        for band, truth in zip(bands, truths, strict=True)
    ]
    return model.coef_[0], *inside


def study(pool, effect, runs):
    size, peak = len(pool), effect[0].argmax()
    truths = np.array([pool.mean(axis=0) + effect / 2, effect, 0 * effect])
    for method in ("least squares", *PRIORS):
        rows = defaultdict(list)
        for run in range(runs):
            rng = np.random.default_rng([size, run])
            X = pd.DataFrame({name: rng.permutation(size) % 2 for name in ("planted", "null")})
            y = pool[rng.integers(size, size=size)] + X["planted"].values[:, None, None] * effect
            coef, mean, planted, null = (
                bayesian(method, run, X, y, truths)
                if method in PRIORS
                else least_squares(X, y, truths)
            )
            rows["share of the planted peak"].append(np.mean(coef[:, peak] / effect[:, peak]))
            rows["false positive in any region"].append(not null.all())
            rows["95% band holds a region's mean"].append(mean.all(axis=-1).mean())
            rows["95% band holds a region's effect"].append(planted.all(axis=-1).mean())
        for name, outcomes in rows.items():
            report(f"{method}: {name}", outcomes, size)


def log_spectra(runs=200):
    """Log spectra at rest, 1 to 30 Hz, with a peak planted at 10.5 Hz."""
    power = arithmetic_spectra(log=False)[:, 0]
    pool = np.log(by_region(power))
    study(pool, planted(pool, power["freq"].values, 10.5, 1.75), runs)


def relative_spectra(runs=200):
    """Power from 6 to 14 Hz as shares of its sum, which are skewed, with a peak at 10.5 Hz."""
    power = arithmetic_spectra(log=False)[:, 0].sel(freq=slice(6, 14))
    pool = by_region(power)
    pool /= pool.sum(axis=-1, keepdims=True)
    study(pool, planted(pool, power["freq"].values, 10.5, 1.0), runs)


def erps(runs=200):
    """The first half second of visual ERPs at 128 Hz, with a peak planted at the N1."""
    X = visual_erps().mean("trial").isel(time=slice(0, 128, 2))
    pool = by_region(X)
    study(pool, planted(pool, X["time"].values, 0.172, 0.02), runs)


def grouped(values, count):
    return np.stack([part.mean(axis=1) for part in np.array_split(values, count, axis=1)], axis=1)


def convergence(runs=3):
    """Default fits with several seeds, to whole cohorts in groups of neighbouring channels."""
    children, adults = cohort("mipdb")[:, 1], np.log(arithmetic_spectra(log=False)[:, 0].values)
    table = pd.DataFrame({"age": children["age"].values, "sex": children["sex"].values.astype(str)})
    responses = visual_erps().mean("trial").values[..., :128:2]
    studies = {
        "111 log spectra in 8 regions": (table, grouped(children.values, 8)),
        "36 log spectra in 6 regions": (np.arange(36)[:, None] % 2, grouped(adults, 6)),
        "20 ERPs in 4 regions": (np.arange(20)[:, None] % 2, grouped(responses, 4)),
    }
    for (name, (X, y)), prior in product(studies.items(), PRIORS):
        began = time.process_time()
        models = [BayesRegionRegressor(prior, random_state=run).fit(X, y) for run in range(runs)]
        seconds = (time.process_time() - began) / runs
        variances = np.array([model.draws_["variance"].mean(["chain", "draw"]) for model in models])
        print(
            f"{name}, {prior}: R-hat {max(model.r_hat_ for model in models):.3f}, "
            f"{min(model.ess_ for model in models):.0f} effective draws, "
            f"thin {max(model.thin_ for model in models)}, {seconds:.1f} s; seeds' variances "
            f"differ by up to {np.max(np.ptp(variances, axis=0) / variances.mean(axis=0)):.1%}",
            flush=True,
        )


STUDIES = [log_spectra, relative_spectra, erps, convergence]
