import numpy as np
import xarray as xr

from skfda_eeg import DepthEnvelope
from tests.cases import Case


def make():
    values = np.random.default_rng(0).normal(size=(14, 3, 4, 12)).cumsum(axis=-1)
    coords = {"channel": ["Fz", "Cz", "Pz"], "freq": np.arange(1.0, 13)}
    return xr.DataArray(values, dims=("subject", "channel", "trial", "freq"), coords=coords), None


BOTH = DepthEnvelope(), DepthEnvelope(depth="extreme")
CASES = [Case(model, make, units=0, search={"alpha": [0.05, 0.2]}, checked=BOTH) for model in BOTH]
