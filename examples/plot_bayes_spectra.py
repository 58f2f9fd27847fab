"""
Alpha spectra with posterior envelopes
======================================

How do people's alpha peaks differ, and how sure can a few dozen recordings make us? We screen
scalp-averaged spectra by depth, fit :class:`~skfda_eeg.BayesFPCA`, and draw central posterior
envelopes of the mean and the eigenfunctions.

The recordings are the resting ones of "EEG During Mental Arithmetic Tasks" (Zyma and others,
2019; PhysioNet, doi:10.13026/C2JQ1P), which
:func:`~skfda_eeg.datasets.fetch_mental_arithmetic` downloads. Without them, the example simulates.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from skfda_eeg import BayesFPCA, DepthEnvelope, WelchPSD, plotting
from skfda_eeg.datasets import get_data_home, make_resting_eeg
from skfda_eeg.inference import credible_band
from skfda_eeg.io import read_recordings

SCALP = ["Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T3", "C3", "Cz", "C4", "T4"]
SCALP += ["T5", "P3", "Pz", "P4", "T6", "O1", "O2"]
folder = get_data_home()

if (folder / "eegmat_125hz.npz").exists():  # all 36 people, resampled
    stored = np.load(folder / "eegmat_125hz.npz")
    microvolts = stored["counts"][:, 0] * stored["microvolts_per_count"]
    signals = xr.DataArray(microvolts, dims=("subject", "channel", "time"))
    signals["time"] = signals["time"] / stored["sfreq"]
elif len(list(folder.glob("eegmat/Subject*_1.edf"))) >= 5:
    signals = read_recordings(folder / "eegmat" / "{subject}_1.edf", picks=SCALP, duration=60)
else:
    print("The recordings were not found, so these are simulated.")
    signals = make_resting_eeg(36, random_state=0)[0]

X = WelchPSD(fmin=4, fmax=16, log=True).fit_transform(signals).mean("channel")

# %%
# Depth orders the spectra from the centre outwards. The shallowest deserve a look before any model
# is fitted; here they are only unusual, so they stay.
screen = DepthEnvelope(alpha=0.05).fit(X)
print("Shallowest subjects:", X["subject"].values[~screen.central_])
figure = plotting.plot_depth_envelope(screen)
figure.axes[0].set_ylabel("Log power")

# %%
# The data choose the number of splines. Each share of the variance has a 95% interval.
model = BayesFPCA(n_draws=500, n_jobs=2, random_state=0).fit(X)
print(f"{model.n_basis_} splines; R-hat {model.r_hat_:.3f}")
shares = [f"explained_variance_ratio{end}" for end in ("", "_lower", "_upper")]
print(model.results()[shares].to_dataframe().round(2).to_string())
plotting.plot_trace(model, ["explained_variance", "noise_variance"])

# %%
# Each shade holds that share of the deepest draws, and the dashed lines are the 95% simultaneous
# band. The mean keeps the alpha peak of the plain average. Components that the table marks as tied
# would trade places from draw to draw, and could not be read one by one.
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.plot_posterior_envelope(model, "mean", band=0.95, ax=axes[0])
axes[0].plot(X["freq"], X.mean("subject"), "o", color="white", mec="black", ms=3)
axes[0].set(ylabel="Mean log power", title="Dots are the plain average")
plotting.plot_posterior_envelope(model, "components", 0, band=0.95, ax=axes[1])

# %%
# Two groups, with an envelope each that holds its whole mean with probability 0.95. Here the groups
# are alternate people, so the band of their difference should hold zero.
groups = {
    name: BayesFPCA(n_draws=250, n_jobs=2, random_state=start).fit(X[start::2])
    for start, name in enumerate(["Even", "Odd"])
}
plotting.plot_posterior_groups(groups)
lower, upper = credible_band(groups["Even"].draws_["mean"] - groups["Odd"].draws_["mean"])
print("The groups differ at", X["freq"].values[(lower > 0) | (upper < 0)], "Hz")
plt.show()
