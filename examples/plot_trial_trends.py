"""
How power changes over an experiment
====================================

Two groups learn a task under two conditions. Each epoch holds a theta burst of random phase, which
averaging would cancel. We follow its power from trial to trial, and ask whether the groups tell
the conditions apart differently.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

from skfda_eeg import BandFilter, MarginalMDPCA, MorletTFT, TrialTrendModel, plotting
from skfda_eeg.datasets import make_trend_epochs
from skfda_eeg.inference import bootstrap_contrast

epochs, _, truth = make_trend_epochs(20, n_trials=30, random_state=0)
print(dict(epochs.sizes), f"with {epochs.isnull().mean().item():.0%} of trials rejected")

# %%
# One pipeline leads from epochs to a mixed model for each component. ``group`` and ``section``
# are coordinates of the epochs, and travel with them.

chain = make_pipeline(
    BandFilter(0.5, 30),
    MorletTFT(np.geomspace(3, 16, 10), decim=6),
    MarginalMDPCA(3, window=10, keep_trials=True),
    TrialTrendModel("group * condition * section", truth.regions),
).fit(epochs)
plotting.plot_mdpca_components(chain)

# %%
# The first component is the burst, at 6 Hz and 0.3 s. The method assumes that it keeps its shape
# through the experiment and across subgroups, so look.

plotting.plot_mdpca_stability(chain, epochs, by="group", trials=[10, 20, 30])

# %%
# Real power is skewed, and then needs ``MorletTFT(log=True)``. Histograms of the scores show it.

plotting.plot_mdpca_scores(chain, epochs)

# %%
# The mean course of its score. Limits and p-values come from the spread between people.

plotting.plot_trend_trajectories(chain)
print(chain[-1].summary().loc[0].head().round(3))

# %%
# The contrast (ASD expected − ASD unexpected) − (TD expected − TD unexpected), in each section
# of the scalp. Every resample refits the components too. For a report, keep the default of 200
# resamples or take more.

learning = {
    ("ASD", "expected"): 1,
    ("ASD", "unexpected"): -1,
    ("TD", "expected"): -1,
    ("TD", "unexpected"): 1,
}
result = bootstrap_contrast(
    chain, epochs, learning, n_resamples=39, by="section", component=0, random_state=0
)
plotting.plot_trend_contrast(result)
for section in result["section"].values:
    band = result.sel(section=section, component=0)
    clear = (band["simultaneous_lower"] > 0) | (band["simultaneous_upper"] < 0)
    print(f"{section}: the band leaves out zero at trials {band['trial'][clear].values}")
plt.show()
