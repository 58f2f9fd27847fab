import os
import re
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


# Tests that run a sampler, which one process should compile and not each of them.
FACTOR_SAMPLERS = re.compile(
    r"Bayes(Long)?FPCA|bayes/(?!.*region)|bayes\.rst|_envelopes|gibbs|test_cluster"
)
REGION_SAMPLERS = re.compile(r"BayesRegion|region[^:]*\.(py|rst)|model_checks|_loo|_predictive")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        group = item.path.name
        if REGION_SAMPLERS.search(item.nodeid):
            group = "region"
        elif FACTOR_SAMPLERS.search(item.nodeid):
            group = "factors"
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings that SKFDA_EEG_DATA names."""
    folder = os.environ.get("SKFDA_EEG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SKFDA_EEG_DATA does not name a folder of recordings")
    return Path(folder)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
