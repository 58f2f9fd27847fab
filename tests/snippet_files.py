"""The files that snippets of the manual read, as a user would have them beside a script."""

import mne
import mne_bids
import numpy as np
import pandas as pd

from skfda_eeg.datasets import make_resting_eeg

N_PEOPLE = 12
SFREQ = 100


def write_files(folder):
    """``eeg/{subject}_{condition}.edf`` with ``people.csv``, and the same people in ``bids``."""
    X = make_resting_eeg(2 * N_PEOPLE, duration=20, sfreq=SFREQ, random_state=0)[0]
    info = mne.create_info(list(X["channel"].values), SFREQ, "eeg")
    names = [f"{number + 1:02}" for number in range(N_PEOPLE)]
    people = pd.DataFrame({name: X[name][:N_PEOPLE] for name in ("age", "group")}, index=names)
    people.round(1).rename(index="s{}".format).to_csv(folder / "people.csv", index_label="subject")
    (folder / "eeg").mkdir()
    rng = np.random.default_rng(0)
    with mne.use_log_level("error"):
        for number, name in enumerate(names):
            rest, task = (mne.io.RawArray(x, info) for x in X.values[number::N_PEOPLE])
            rest.export(folder / "eeg" / f"s{name}_rest.edf")
            task.export(folder / "eeg" / f"s{name}_task.edf")
            events = rng.permutation(["standard", "target"] * 8)
            task.set_annotations(mne.Annotations(1.0 + np.arange(16), 0, events))
            for raw, label in ((rest, "rest"), (task, "oddball")):
                path = mne_bids.BIDSPath(name, task=label, root=folder / "bids")
                mne_bids.write_raw_bids(raw, path, allow_preload=True, format="BrainVision")
    table = people.round(1).rename(index="sub-{}".format)
    table.to_csv(folder / "bids" / "participants.tsv", sep="\t", index_label="participant_id")
