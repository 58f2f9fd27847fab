"""
Regional alpha power over the course of a recording
===================================================

From raw recordings through principal band power to each group's curves, the effect of age, and
checks of the fit.

The recordings are those of Zyma and colleagues (2019), doi:10.13026/C2JQ1P: people who did mental
arithmetic well or poorly. They are read from where
:func:`~skfda_eeg.datasets.fetch_mental_arithmetic` puts them, or else simulated.
"""

import matplotlib.pyplot as plt
import pandas as pd

from skfda_eeg import BayesRegionRegressor, SpectralPCA, plotting
from skfda_eeg.datasets import get_data_home, make_resting_eeg
from skfda_eeg.inference import predictive_band, residual_test
from skfda_eeg.io import read_recordings

regions = {
    "Frontal": ["F3", "Fz", "F4"],
    "Temporal": ["T7", "T8"],
    "Parietal": ["P3", "P4"],
    "Occipital": ["O1", "O2"],
}
folder = get_data_home() / "eegmat"

if len(list(folder.glob("Subject*_2.edf"))) >= 8:
    table = pd.read_csv(folder / "subject-info.csv")
    recordings = read_recordings(
        folder / "{subject}_2.edf",
        subjects=table[[(folder / f"{name}_2.edf").exists() for name in table["Subject"]]],
        picks=sum(regions.values(), []),
        duration=60,
    )
    group = ["good" if quality else "poor" for quality in recordings["Count quality"].values]
    X = pd.DataFrame({"group": group, "age": recordings["Age"].values})
else:
    print("The recordings were not found, so these are simulated.")
    recordings, group, _ = make_resting_eeg(20, random_state=0)
    X = pd.DataFrame({"group": group, "age": recordings["age"].values})

# %%
# Principal band power
# --------------------

alpha = SpectralPCA(regions, fmin=1, fmax=30, band=(8, 15)).fit(recordings)
y = alpha.transform(recordings)
print("Share of a region's alpha power in its first component:")
print(alpha.explained_power_ratio(recordings).mean([y.dims[0], "time"]).to_series().round(2))

# %%
# Group curves, and the effect of age
# -----------------------------------
# With few subjects the bands are wide. Judge a difference by the band of the contrast.

model = BayesRegionRegressor(random_state=0).fit(X, y)
print(f"R-hat {model.r_hat_:.3f}, {model.ess_:.0f} effective draws")

first, second = ({"group": name} for name in model.categories_["group"])
plotting.plot_region_means(model, label="Log relative alpha power")
plotting.plot_region_contrast(model, first, second)
plotting.plot_region_coefficients(model, "age", label="Change in log power a year")

# %%
# Back against front
# ------------------

band = model.channel_contrast("Occipital", "Frontal")
figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
ax.fill_between(band["time"], band["lower"], band["upper"], alpha=0.25, linewidth=0)
ax.plot(band["time"], band["estimate"])
ax.axhline(0, color="0.5", linewidth=0.8)
ax.set(xlabel="Time (s)", ylabel="Occipital less frontal", title="95% simultaneous band")

# %%
# Does the model fit?
# -------------------
# A 90% pointwise band should hold about nine in ten of a curve's points. A small p-value says that
# a region's noise is not Gaussian with one variance for all subjects.

band = predictive_band(model, X, y, level=0.9, kind="pointwise", n_draws=200, random_state=0)
print("Quartiles of coverage:", band["coverage"].quantile([0.25, 0.5, 0.75]).values.round(2))
print(residual_test(model, X, y, n_draws=100, random_state=0).round(3))
plotting.plot_region_fits(model, X, y, label="Log relative alpha power", random_state=0)
plt.show()
