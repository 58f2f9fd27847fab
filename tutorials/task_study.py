"""
A task study: from BIDS to trends over trials
=============================================

People hear a novel sound and a repeated one, 30 times each. Does the brain's response to the two
change differently as the experiment goes on? An average over trials cannot say. Here we follow the
power of single trials, and put a band around the difference that holds for all trials at once.
"""

from pathlib import Path
from textwrap import fill

import matplotlib.pyplot as plt
import mne
import numpy as np
from _studies import task_study
from sklearn.pipeline import make_pipeline

from skfda_eeg import MarginalMDPCA, MorletTFT, TrialTrendModel, plotting
from skfda_eeg.inference import bootstrap_contrast
from skfda_eeg.io import read_bids

# %%
# The study
# ---------
# The responses are simulated, so we know the answer: a burst at 5 Hz and 0.3 s, which starts alike
# for both sounds and fades for the repeated one. They are added to real EEG if
# :func:`~skfda_eeg.datasets.fetch_mental_arithmetic` has downloaded it. For your own study, set
# ``root`` to its folder.

root = task_study()

# %%
# From files to epochs
# --------------------
# :func:`~skfda_eeg.io.read_bids` finds the recordings, their events and their bad channels. It
# hands each to ``prepare``, where MNE filters it, cuts it and rejects artefacts.


def prepare(raw):
    raw.load_data().filter(1, 30)
    return mne.Epochs(raw, tmin=-0.3, tmax=0.89, baseline=None, reject={"eeg": 250e-6})


epochs = read_bids(root, task="sounds", prepare=prepare)
print(dict(epochs.sizes))

# %%
# ``trial`` is the place in the experiment. A trial is NaN in the condition that it did not have,
# and in both if it was rejected, so later trials never move up.

kept = epochs.notnull().any(["channel", "time"]).sum("trial")
print(kept.to_pandas().describe().loc[["min", "max"]])

# %%
# The model
# ---------
# Wavelets give each trial's power over frequency and time. We take its logarithm, because power
# is skewed. Principal components reduce that to a score. A mixed model then fits each condition's
# course of the score, with a random curve for each person and each region of the scalp.

names = epochs["channel"].values
regions = {
    "front": [name for name in names if name.startswith("F")],
    "elsewhere": [name for name in names if not name.startswith("F")],
}
chain = make_pipeline(
    MorletTFT(np.geomspace(4, 14, 8), tmin=0, tmax=0.6, decim=5, log=True),
    MarginalMDPCA(2, keep_trials=True),
    TrialTrendModel("condition * region", regions),
).fit(epochs)

# %%
# A score means something only beside its component, so look at those first.

plotting.plot_mdpca_components(chain)

# %%
# The mean course of the first score, with limits that come from the spread between people.

plotting.plot_trend_trajectories(chain, component=0)

# %%
# The contrast
# ------------
# Pointwise limits would exclude zero somewhere by chance. The simultaneous band allows for looking
# at every trial, and its resamples fit the components again too. For a report, take 999 or more.

n_resamples = 99
contrast = bootstrap_contrast(
    chain, epochs, {"novel": 1, "repeated": -1}, 0.95, n_resamples, component=0, random_state=0
)
figure = plotting.plot_trend_contrast(contrast)

# %%
# What to keep, and what to write
# -------------------------------
# The results carry the study's own labels, so they open in a spreadsheet or in R.

results = Path("results")
results.mkdir(exist_ok=True)
figure.savefig(results / "contrast.png", dpi=200)
contrast.to_dataframe().to_csv(results / "contrast.csv")
chain[-1].summary().to_csv(results / "terms.csv")
chain[-2].results().to_netcdf(results / "components.nc")

band = contrast.sel(component=0)
clear = band["trial"][(band["simultaneous_lower"] > 0) | (band["simultaneous_upper"] < 0)].values
last = band.isel(trial=-1)
methods = f"""Methods. Recordings were filtered from 1 to 30 Hz, and epochs that spanned more than
250 µV were rejected. Log wavelet power from 4 to 14 Hz and 0 to 0.6 s was reduced by
multidimensional principal component analysis, and its first score was modelled over trials by a
mixed model with splines (Boland, 2022), in skfda-eeg. Standard errors were clustered by
participant. The 95% simultaneous band came from {n_resamples} wild bootstrap resamples."""
findings = f"""Results. In {len(epochs)} participants, the test of a difference between the sounds
gave p = {band["p_value"]:.2f}. The band excluded zero at {len(clear)} of {len(band["trial"])}
trials. At the last trial, novel less repeated was {last["estimate"]:.1f} (band
{last["simultaneous_lower"]:.1f} to {last["simultaneous_upper"]:.1f})."""
print(fill(methods, 90), fill(findings, 90), sep="\n\n")
plt.show()
