import weakref

import edfio
import mne
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from skfda_eeg.io import read_recordings
from tests.io.recordings import NAMES, make_raw, signals, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LENGTHS = {"a": 400, "b": 600, "c": 500}


def recording(name):
    raw = make_raw(signals(ord(name), (3, LENGTHS[name])))
    onsets = np.arange(0.5, raw.times[-1] - 0.5, 0.5)
    return raw.set_annotations(
        mne.Annotations(onsets, 0, np.resize(["x/1", "y", "x/2"], len(onsets)))
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prepare")
    for name in LENGTHS:
        recording(name).save(folder / f"{name}_raw.fif", fmt="double", verbose="error")
    return folder / "{subject}_raw.fif"


def cut(raw):
    return mne.Epochs(raw, tmin=-0.1, tmax=0.3)


STEPS = {
    "channel time": lambda raw: raw.crop(0, 3).filter(None, 20).resample(50).set_eeg_reference(),
    "channel freq": lambda raw: raw.compute_psd(n_fft=100),
    "condition channel time": lambda raw: cut(raw).average(by_event_type=True),
    "condition channel trial time": cut,
    "channel freq time": lambda raw: cut(raw).compute_tfr("morlet", [20], n_cycles=2, average=True),
}


@pytest.mark.parametrize("dims", STEPS)
def test_results_are_those_of_mne_at_once_and_lazily(study, dims):
    X = read_recordings(study, prepare=STEPS[dims])
    assert X.dims[1:] == tuple(dims.split())
    xr.testing.assert_identical(read_recordings(study, prepare=STEPS[dims], lazy=True).load(), X)
    with mne.use_log_level("error"):
        expected = STEPS[dims](recording("b"))
        if "trial" in dims:
            assert_allclose(X[1].sum("condition"), expected.get_data().swapaxes(0, 1))
        else:
            assert_allclose(
                X[1], [e.data for e in expected] if "cond" in dims else expected.get_data()
            )


def test_event_names_are_pooled(study):
    X = read_recordings(study, prepare=cut, conditions=["x"])
    assert X.dims == ("subject", "condition", "channel", "trial", "time")
    assert np.flatnonzero(X[0, 0, 0, :, 0].notnull()).tolist() == [0, 2, 3, 5]


def test_no_recording_outlives_its_step(study):
    met = []

    def watch(raw):
        assert all(earlier() is None for earlier in met)
        met.append(weakref.ref(raw._data))
        return cut(raw)

    read_recordings(study, prepare=watch)
    assert len(met) == 3


def test_lazy_reading_prepares_one_file_where_that_tells_the_shape(study):
    met = []
    with pytest.warns(UserWarning, match="shorter"):
        read_recordings(study, prepare=lambda raw: met.append(1) or raw.resample(50), lazy=True)
    assert len(met) == 1
    cropped = read_recordings(study, prepare=lambda raw: raw.crop(0, 1), lazy=True)
    assert_array_equal(cropped[2], recording("c").get_data()[:, :101])


def test_a_step_that_changes_only_some_files_is_refused_lazily(study):
    def drop(raw):
        return raw.drop_channels(["Cz"]) if "a_" in raw.filenames[0].name else raw

    X = read_recordings(study, prepare=drop, duration=4, lazy=True)
    with pytest.raises(ValueError, match="a_raw.fif other channels.*lazy=False"):
        X.compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prepare": lambda raw: raw if raw.n_times < 600 else 1 / 0}, "b_raw.fif .ZeroDiv"),
        ({"prepare": lambda raw: None}, "a_raw.fif is a NoneType. Let prepare= return"),
        ({"reader": lambda path: [][0]}, "reader= failed on .*a_raw.fif"),
        ({"prepare": "filter"}, "prepare must be a function"),
        ({"lazy": "no"}, "lazy must be"),
        ({"join_runs": True}, "field named run"),
        ({"prepare": cut, "conditions": ["z"]}, "'z', which matches no.*'x/1'"),
    ],
)
def test_errors_name_the_file_or_the_argument(study, options, message):
    with pytest.raises(ValueError, match=message):
        read_recordings(study, **options)


def test_the_warnings_of_mne_name_their_files_and_its_log_is_quiet(study, capsys):
    level = mne.utils.logger.level
    with pytest.warns(UserWarning, match="a_raw.fif, b_raw.fif, c_raw.fif: filter_length"):
        read_recordings(study, duration=2, prepare=lambda raw: raw.filter(0.1, None), verbose=True)
    printed = capsys.readouterr()
    assert "Preparing" in printed.err and "FIR filter" not in printed.out
    assert mne.utils.logger.level == level


def test_padding_and_other_signals_stay_out_of_the_step(tmp_path):
    values = signals(shape=(4, 600))
    values[:, 500:] = 0
    path = write(tmp_path / "a.edf", values, [*NAMES, "ECG"])
    with pytest.warns(UserWarning) as caught:
        X = read_recordings(path, prepare=lambda raw: raw.filter(2, 30).set_eeg_reference())
    assert ["'ECG'" in str(caught[0].message), "a.edf (1 s)" in str(caught[1].message)] == [
        True
    ] * 2
    assert np.flatnonzero(X[0, 0].isnull()).tolist() == list(range(500, 600))
    assert_allclose(X.sum("channel"), 0, atol=1e-18)


def test_rates_are_brought_together_and_a_reader_takes_options(tmp_path):
    for name, rate in [("a", 100), ("b", 200)]:
        signal = edfio.EdfSignal(1e6 * signals(shape=4 * rate), rate, label="Cz")
        edfio.Edf([signal]).write(tmp_path / f"{name}.edf")
    X = read_recordings(
        tmp_path / "*.edf",
        reader=lambda path: mne.io.read_raw_edf(path, units="uV"),
        prepare=lambda raw: raw.resample(100),
        lazy=True,
    )
    assert X.shape == (2, 1, 400)
    assert_allclose(X[0, 0], signals(shape=400), atol=1e-8)


def test_a_missing_run_moves_trials_and_says_so(tmp_path):
    for name in ["a_01", "a_02", "b_2"]:
        recording("a").save(tmp_path / f"{name}.fif", verbose="error")
    with pytest.warns(UserWarning, match="missing before b_2.fif, so"):
        read_recordings(tmp_path / "{subject}_{run}.fif", prepare=cut, join_runs=True)
