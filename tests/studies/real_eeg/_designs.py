"""Studies with a known answer, drawn from real spectra, for the comparisons of means."""

import warnings
import zlib
from functools import cache

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from skfda_eeg.exceptions import SkewWarning
from tests.studies.real_eeg import SIZES, arithmetic_spectra, cohort, report

N_RESAMPLES = 99
SMALLER = {15: 5, 36: 9}  # the smaller of two unequal groups


@cache
def children(log=True):
    """MIPDB with eyes closed, at seven channels."""
    return cohort("mipdb", log).isel(condition=1, channel=slice(None, None, 16), drop=True)


@cache
def adults(log=True):
    """The arithmetic study in both conditions, at seven channels."""
    return arithmetic_spectra(log).isel(channel=slice(None, None, 3))


def some(pool, size, rng):
    """Different people, in random order."""
    return pool[rng.permutation(len(pool))[:size]]


def deviations(pool, size, rng):
    """People drawn with replacement, less the pool's mean: every true mean is zero."""
    values = pool.values
    return values[rng.integers(len(values), size=size)] - values.mean(axis=0)


def unequal(size):
    """Labels that are true for the smaller group."""
    return np.arange(size) < SMALLER.get(size, size // 3)


def spread_out(pool, size, rng, factor=2.0):
    """Unequal groups with one mean, the smaller with ``factor`` times the spread."""
    y = unequal(size)
    return deviations(pool, size, rng) * np.where(y, factor, 1.0)[:, None, None], y


def older_half(X, rng):
    """Labels that depend on age and chance alone, in equal parts."""
    ranks = rankdata(X["age"])
    score = ranks / ranks.std() + rng.normal(size=len(X))
    return score > np.median(score)


def as_rows(X):
    """A row for each person and condition, from (subject, condition, channel, freq)."""
    coords = {"subject": ("recording", np.repeat(np.arange(len(X)), X.shape[1]))}
    values = np.asarray(X).reshape(-1, *X.shape[2:])
    return xr.DataArray(values, coords, ("recording", "channel", "freq"))


def rows(name, run, runs, sizes=SIZES):
    """Report ``run(size, rng)`` at each size, and how often it warned of skew.

    It returns an outcome, or a dict of outcomes that each get a row.
    """
    for size in sizes:
        outcomes, warned = [], []
        for index in range(runs):
            rng = np.random.default_rng([zlib.crc32(name.encode()), size, index])
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                outcome = run(size, rng)
            outcomes.append(outcome if isinstance(outcome, dict) else {"": outcome})
            warned.append(any(each.category is SkewWarning for each in caught))
        for key in outcomes[0]:
            values = np.array([each[key] for each in outcomes])
            report(f"{name}: {key}" if key else name, values, size)
            if np.mean(warned) > 0.25:
                report("    and no warning of skew", values & ~np.array(warned), size)
        if any(warned):
            report("    a warning of skew", warned, size)
