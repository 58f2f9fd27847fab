"""
How the P3 changes over a learning experiment
=============================================

From raw single-trial epochs to the shape of the P3 over trials, its variation between subjects
and channels, and a classifier on the scores. The data are simulated: the P3 is largest a third of
the way through the trials in one group, and two thirds of the way in the other.
"""

import matplotlib.pyplot as plt
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skfda_eeg import MovingAverageERP, MultiDimFPCA, PeakWindow, plotting
from skfda_eeg.datasets import make_learning_erps
from skfda_eeg.inference import icc_interval

X, y, _ = make_learning_erps(40, random_state=0)
print(dict(X.sizes))

# %%
# Average, then align at the peak
# -------------------------------
# A single trial hardly shows the P3. The mean of its neighbours does, and it also stands in for
# rejected trials. The first and last windows hold few trials, so we leave them out, as the
# method's authors did.

averaged = MovingAverageERP(window=15).fit_transform(X).sel(trial=slice(5, 56))
window = PeakWindow(search=(0.25, 0.55), half_width=0.07).fit(averaged)
stretches = window.transform(averaged)
latency, amplitude = window.peaks(averaged)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
one = {"subject": 0, "channel": "E1", "trial": 20}
left.plot(X["time"], X.sel(one), color="0.7", label="Trial 20")
left.plot(X["time"], averaged.sel(one), color="black", label="Mean of its window")
left.plot(stretches["time"] + latency.sel(one), stretches.sel(one), lw=3, label="Kept")
left.set(xlabel="Time (s)", ylabel="Amplitude (µV)")
for group, peaks in amplitude.groupby("group"):
    right.plot(peaks["trial"], peaks.mean(["subject", "channel"]), label=group)
right.set(xlabel="Trial", ylabel="Mean P3 amplitude (µV)")
for ax in (left, right):
    ax.legend(fontsize="small")

# %%
# Each group's mean surface
# -------------------------
# Time now runs from the peak. Left to itself, the model finds too little change in these
# covariances to pay for its noise, and pools all trials. A bandwidth of five trials shows what
# change there is.

model = MultiDimFPCA(n_components=2, bandwidth=5, by_group=True).fit(stretches, y)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for ax, (group, fit) in zip(axes, model.groups_.items(), strict=True):
    plotting.plot_multidim_mean(fit, unit="µV", ax=ax)
    ax.set_title(f"Group '{group}'")

# %%
# How subjects differ
# -------------------
# The first stage says in what way: mostly in the height of the whole peak. The second stage says
# when in the experiment. Percentages are of the variance of all levels.

figure = plotting.plot_multidim_first_stage(model)
figure = plotting.plot_multidim_second_stage(model)

# %%
# Their products are the principal surfaces, to which the scores belong.

figure = plotting.plot_multidim_surfaces(model)
figure = plotting.plot_multidim_modes(model, unit="µV")

# %%
# Each subject's scores: those of the first stage over trials, and the two leading ones of the
# second stage, which tell the groups apart.

figure = plotting.plot_multidim_paths(model, stretches, "group")
figure = plotting.plot_multidim_scores(model, stretches, "group", unit="µV")

# %%
# Subjects or channels?
# ---------------------
# ρ(s) is the share of the variance at a trial that a subject's channels have in common. Use some
# hundreds of resamples for an interval that you will report.

figure = plotting.plot_multidim_variances(model, unit="µV")
interval = icc_interval(model, stretches, by_trial=True, n_resamples=49, random_state=0)
figure = plotting.plot_multidim_icc(model, interval)

# %%
# From epochs to a prediction
# ---------------------------
# In a pipeline the components are learnt from each training fold alone.

pipeline = make_pipeline(
    MovingAverageERP(window=15),
    PeakWindow(search=(0.25, 0.55), half_width=0.07),
    MultiDimFPCA(n_components=2),
    StandardScaler(),
    LogisticRegression(),
)
auc = cross_val_score(pipeline, X, y, cv=5, scoring="roc_auc")
print(f"Cross-validated AUC: {auc.mean():.2f}")

plt.show()
