"""The regional regression on studies resampled from real cohorts, beside least squares.

Each study has two labels, both dealt at random. A peak is added to the curves of one label, and
the other has no effect. The true mean is the cohort's. A fit is one short chain.
"""

import time
from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from skfda_eeg import BayesRegionRegressor
from tests.studies.real_eeg import arithmetic_spectra, cohort, report, visual_erps
from tests.studies.region import PRIORS, ShortChain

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
    model = ShortChain.of(prior, seed, n_warmup=15, n_sweeps=10).fit(X, y)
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


def convergence(runs=1):
    """Default fits to 111 people's log spectra with eyes closed, in 8 groups of channels."""
    spectra = cohort("mipdb")[:, 1]
    y = np.stack([part.mean(axis=1) for part in np.array_split(spectra.values, 8, axis=1)], axis=1)
    X = pd.DataFrame({"age": spectra["age"].values, "sex": spectra["sex"].values.astype(str)})
    for run, prior in product(range(runs), reversed(PRIORS)):
        began = time.process_time()
        model = BayesRegionRegressor(prior, random_state=run).fit(X, y)
        seconds, table = time.process_time() - began, model.diagnostics_
        for name, part in [
            ("all", table),
            ("effects", table[~table.index.str.contains("variance")]),
        ]:
            print(
                f"{prior}, {name}: R-hat {part['r_hat'].max():.3f}, {part['ess'].min():.0f} "
                f"effective draws; {model.n_basis_} splines, {seconds:.0f} s",
                flush=True,
            )


STUDIES = [log_spectra, relative_spectra, erps, convergence]
