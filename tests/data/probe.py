"""The least that the gate needs of an estimator, and some data for it."""

import numpy as np
import xarray as xr

from skfda_eeg._base import Estimator
from skfda_eeg._data import ANY_SIGNAL, read_input


class Probe(Estimator):
    def __init__(self, grid=None, trial_grid=None):
        self.grid = grid
        self.trial_grid = trial_grid

    def fit(self, X, y=None):
        self._read_training(X, ANY_SIGNAL)
        return self

    def read(self, X, **options):
        return read_input(self, X, ANY_SIGNAL, training=False, **options)


def read(X, layout=ANY_SIGNAL, **options):
    return read_input(Probe(), X, layout, training=True, **options)


def spectra():
    """(person, electrode, freq), with coordinates along every axis."""
    return xr.DataArray(
        np.random.default_rng(0).normal(size=(7, 3, 5)),
        dims=("person", "electrode", "freq"),
        coords={
            "person": list("abcdefg"),
            "Age": ("person", np.arange(7.0)),
            "electrode": ["Fp1", "Cz", "T7"],
            "side": ("electrode", ["left", "middle", "left"]),
            "freq": [1, 4, 8, 13, 30],
            "band": ("freq", list("dtabg")),
        },
        name="power",
        attrs={"units": "V²/Hz"},
    )
