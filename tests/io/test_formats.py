"""Files of epochs and averages, EGI's formats, MATLAB 7.3, and lists of paths."""

import datetime
import struct

import h5py
import mffpy.bin_writer
import mffpy.writer
import mne
import numpy as np
import pytest
from eeglabio.epochs import export_set
from numpy.testing import assert_allclose, assert_array_equal

from skfda_eeg.io import read_recordings
from tests.io.recordings import NAMES, SFREQ, signals, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRIALS = signals(shape=(4, 3, 50))
EVENTS = np.c_[10 + 50 * np.arange(4), np.zeros(4, int), [1, 2, 2, 1]]
TYPES = {"old": 1, "new": 2}


def make_epochs():
    info = mne.create_info(NAMES, SFREQ, "eeg")
    return mne.EpochsArray(TRIALS, info, EVENTS, -0.1, TYPES, verbose="error")


@pytest.mark.parametrize("ending", ["-epo.fif", "_epo.fif.gz", ".fif", ".set"])
@pytest.mark.parametrize("lazy", [False, True])
def test_files_of_epochs(tmp_path, ending, lazy):
    for name in "ab":
        if ending == ".set":
            export_set(
                str(tmp_path / f"{name}.set"), TRIALS, SFREQ, EVENTS, -0.1, 0.39, NAMES, TYPES
            )
        else:
            make_epochs().save(tmp_path / f"{name}{ending}", verbose="error")
    X = read_recordings(tmp_path / f"{{subject}}{ending}", lazy=lazy)
    assert X.dims == ("subject", "condition", "channel", "trial", "time")
    assert_allclose(X.sel(condition="new")[1, :, 1:3], TRIALS[1:3].swapaxes(0, 1), rtol=1e-6)
    assert_allclose(X["time"], make_epochs().times)


def test_eeglab_epochs_of_unequal_number_may_have_moved(tmp_path):
    for n in (3, 4):
        export_set(
            str(tmp_path / f"{n}.set"), TRIALS[:n], SFREQ, EVENTS[:n], -0.1, 0.39, NAMES, TYPES
        )
    with pytest.warns(UserWarning, match=r"3.set \(3\).*cannot be told"):
        read_recordings(tmp_path / "*.set")


def test_files_of_averages(tmp_path):
    averages = make_epochs().average(by_event_type=True)
    for name, order in [("a", 1), ("b", -1)]:
        mne.write_evokeds(tmp_path / f"{name}-ave.fif", averages[::order], verbose="error")
        for average in averages:
            average.save(tmp_path / f"{name}.{average.comment}_ave.fif", verbose="error")
    X = read_recordings(tmp_path / "{subject}-ave.fif")
    assert_allclose(X.sel(condition="new"), [TRIALS[1:3].mean(axis=0)] * 2, rtol=1e-6)
    apart = read_recordings(tmp_path / "{subject}.{condition}_ave.fif", repeat="condition")
    assert_array_equal(apart.sel(condition=["old", "new"]), X)
    with pytest.raises(ValueError, match="duration= is for continuous"):
        read_recordings(tmp_path / "a-ave.fif", duration=1)


def test_egi_simple_binary(tmp_path):
    # Version 4 holds floats: the date, rate, channels, gain, bits, range, samples and events.
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 0, 0, 0, 0, SFREQ, 3, 1, 0, 0, 400, 0)
    (tmp_path / "a.raw").write_bytes(header + (1e6 * signals().T).astype(">f4").tobytes())
    X = read_recordings(tmp_path / "{subject}.raw")
    assert X["channel"].values.tolist() == ["E1", "E2", "E3"]
    assert_allclose(X[0], signals(), rtol=1e-6)


def test_egi_mff_with_its_positions(tmp_path):
    values = signals(shape=(33, 400))
    values[-1] = 0  # the reference
    samples = mffpy.bin_writer.BinWriter(SFREQ)
    samples.add_block((1e6 * values).astype(np.float32))
    writer = mffpy.writer.Writer(str(tmp_path / "a.mff"))
    writer.addxml("fileInfo", recordTime=datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(samples)
    writer.write()
    X = read_recordings(tmp_path / "{subject}.mff")
    assert_allclose(X[0], values, rtol=1e-6)
    assert X["position_z"].notnull().all()


def test_matlab_7_3(tmp_path):
    def store(group, name, value):
        is_text = isinstance(value, str)
        array = np.array([[ord(c)] for c in value], "u2") if is_text else np.atleast_2d(value).T
        stored = group.create_dataset(name, data=array)
        stored.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        return stored

    with h5py.File(tmp_path / "a.set", "w", userblock_size=512) as file:
        fields = {"nbchan": 3.0, "pnts": 400.0, "trials": 1.0, "srate": 100.0, "xmin": 0.0}
        for name, value in (fields | {"data": 1e6 * signals()}).items():
            store(file, name, value)
        labels = [[store(file.require_group("#refs#"), name, name).ref] for name in NAMES]
        file.create_group("chanlocs").attrs["MATLAB_class"] = np.bytes_("struct")
        file["chanlocs"].create_dataset("labels", data=labels, dtype=h5py.ref_dtype)
    with (tmp_path / "a.set").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    X = read_recordings(tmp_path / "a.set")
    assert X["channel"].values.tolist() == NAMES
    assert_allclose(X[0], signals(), rtol=1e-6)


def test_a_list_keeps_its_order_and_may_mix_formats(tmp_path):
    paths = [write(tmp_path / "x" / "b.fif", signals(1)), write(tmp_path / "y" / "a.vhdr")]
    (tmp_path / "people.csv").write_text("age,file,participant\n7,a,P1\n8,b,P1\n")
    X = read_recordings(paths, tmp_path / "people.csv")
    assert X["recording"].values.tolist() == ["x/b.fif", "y/a.vhdr"]
    assert X["age"].values.tolist() == [8, 7] and X["subject"].values.tolist() == ["P1", "P1"]
    assert_allclose(X, [signals(1), signals()], rtol=1e-6)
    for wrong, message in [(paths * 2, "twice"), ([], "list of paths"), (["no.edf"], "no file")]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            read_recordings(wrong)
