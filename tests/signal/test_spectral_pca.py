import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import detrend, lfilter, periodogram

from skfda_eeg import SpectralPCA, WelchPSD
from skfda_eeg.exceptions import DataWarning

REGIONS = {"front": ["F3", "F4"], "back": ["P3", "Pz", "P4", "O1", "O2", "Oz"]}
RATE = 32


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(8, 8)) @ rng.normal(size=(3, 8, 4 * RATE + 5)) + 50
    coords = {
        "channel": [*REGIONS["front"], *REGIONS["back"]],
        "time": 10 + np.arange(values.shape[-1]) / RATE,
        "age": ("subject", [5, 6, 7]),
    }
    return xr.DataArray(values, dims=("subject", "channel", "time"), coords=coords)


def slow_matrices(segment, half_width):
    """Build every matrix from the two-sided transform; rows are the frequencies above zero."""
    size = segment.shape[1]
    fourier = np.fft.fft(segment)
    rows = []
    for k in range(1, size // 2 + 1):
        matrix, total = 0, 0
        for lag in range(-half_width, half_width + 1):
            at = (k + lag) % size
            weight = (at != 0) * (0.5 if abs(lag) == half_width else 1)
            matrix = matrix + weight * np.outer(fourier[:, at], fourier[:, at].conj())
            total += weight
        rows.append(matrix / total * 2 / (RATE * size))
    return np.array(rows)


def slow_eigenvalues(segment, half_width):
    return np.linalg.eigvalsh(slow_matrices(segment, half_width))


@pytest.mark.parametrize("half_width", [1, 4])
@pytest.mark.parametrize("size", [32, 31])
def test_power_and_share_equal_the_definition(X, half_width, size):
    model = SpectralPCA(
        REGIONS, None, size / RATE, relative=False, log=False, bandwidth=2 * half_width
    ).fit(X)
    power, share = model.transform(X), model.explained_power_ratio(X)
    for region, channels in REGIONS.items():
        slow = slow_eigenvalues(X[1].sel(channel=channels).values[:, size : 2 * size], half_width)
        assert_allclose(power[1].sel(region=region)[1], slow[:, -1])
        assert_allclose(share[1].sel(region=region)[1], slow[:, -1] / slow.sum(axis=1))


def test_detrending_normalising_and_the_second_eigenvalue(X):
    model = SpectralPCA(relative=False, log=False, detrend="linear", normalize=True, component=1)
    segment = detrend(X.values[1, :, RATE : 2 * RATE])
    slow = slow_eigenvalues(segment / segment.std(axis=1, keepdims=True), 1)
    drifting = (X + 30 * X.time) * np.arange(1, 9)[:, None]
    assert_allclose(model.fit_transform(drifting)[1, 0, 1], slow[:, -2])


@pytest.mark.parametrize("band", [None, (8, 12)])
def test_eigenvalues_and_loadings_are_those_of_the_mean_matrix(X, band):
    X[0, 3] = X[0, 4, 5] = np.nan  # a lost channel, and a gap in the first segment
    model, used = SpectralPCA(REGIONS, band=band, component=1).fit(X), [2, 4, 5, 6, 7]
    segments = np.split(X.values[0, used, RATE : 4 * RATE], 3, axis=1)
    mean = np.mean([slow_matrices(segment, 1) for segment in segments], axis=0)
    mean = mean if band is None else np.trapezoid(mean[7:12], axis=0)
    values, vectors = model.eigenvalues(X), model.loadings(X)
    assert vectors.dims == ("subject", "region", *["freq"] * (band is None), "channel")
    values, vectors = values.values[0, 1], vectors.values[0, 1]
    assert_allclose(values[..., :5], np.linalg.eigvalsh(mean)[..., ::-1], atol=1e-12)
    assert np.isnan(values[..., 5]).all() and np.isnan(vectors[..., [0, 1, 3]]).all()
    vectors = vectors[..., used]
    assert_allclose((mean @ vectors[..., None])[..., 0], values[..., 1:2] * vectors, atol=1e-12)
    assert_allclose(np.linalg.norm(vectors, axis=-1), 1)


def test_loadings_give_each_channels_size_and_phase_lead():
    sizes, leads = np.array([[1.0], [2.0], [2.0]]), np.array([[0.0], [0.5], [-1.0]])
    x = [sizes * np.cos(2 * np.pi * 10 * np.arange(640) / 64 + leads + 2)]
    loadings = SpectralPCA(sfreq=64, band=(8, 12)).fit(x).loadings(x)[0, 0]
    assert_allclose(loadings, (sizes * np.exp(1j * leads)).ravel() / 3)


def test_the_default_keeps_a_real_alpha_peak(real_data):
    stored = np.load(real_data / "eegmat_125hz.npz")
    eeg = stored["counts"][:, 0, np.isin(stored["channel"], ["P3", "Pz", "P4", "O1", "O2"])]
    ours = SpectralPCA(sfreq=125, fmin=1, fmax=40).fit_transform(eeg).mean(axis=(0, 1, 2))
    welch = WelchPSD(125, 1, 40, 1, log=True).fit_transform(eeg).mean(axis=(0, 1))
    heights = [spectrum[[9, 10]].mean() - spectrum[[6, 12]].mean() for spectrum in (ours, welch)]
    assert 0.7 * heights[1] < heights[0] < heights[1]


def test_one_channel_gives_the_smoothed_periodogram_of_scipy():
    x = np.random.default_rng(1).normal(size=(2, 64))
    raw = periodogram(x, 64)[1]
    power = SpectralPCA(sfreq=64, fmin=2, fmax=30, relative=False, log=False, bandwidth=2)
    expected = (raw[:, 1:30] + 2 * raw[:, 2:31] + raw[:, 3:32]) / 4
    assert_allclose(power.fit_transform(x)[:, 0], expected)


def test_band_power_is_the_log_integral_of_relative_power(X):
    spectra = SpectralPCA(REGIONS, fmin=2, fmax=14, log=False).fit_transform(X)
    band = SpectralPCA(REGIONS, fmin=2, fmax=14, band=(8, 12)).fit_transform(X)
    assert spectra.dims == ("subject", "region", "segment", "freq")
    assert band.dims == ("subject", "region", "time")
    assert list(band.region) == list(REGIONS) and list(band.age) == [5, 6, 7]
    assert_allclose(band.time, X.time[: 4 * RATE].values.reshape(4, -1).mean(axis=1))
    assert_allclose(spectra.integrate("freq"), 1)
    assert_allclose(band, np.log(spectra.sel(freq=slice(8, 12)).integrate("freq")))


def test_first_component_holds_a_shared_rhythm_whatever_its_phases():
    rng = np.random.default_rng(2)
    rhythm = np.sin(2 * np.pi * 10 * np.arange(640) / 64 + rng.uniform(0, 6, (1, 5, 1)))
    x = rhythm + 0.1 * rng.normal(size=rhythm.shape)
    model = SpectralPCA(sfreq=64, bandwidth=8).fit(x)
    share = model.explained_power_ratio(x)[0, 0].mean(axis=0)
    assert share[model.freqs_ == 10] > 0.99 and share[model.freqs_ == 25] < 0.6
    banded = SpectralPCA(sfreq=64, bandwidth=8, band=(8, 12)).fit(x).explained_power_ratio(x)
    assert banded.shape == (1, 1, 10) and (banded > 0.99).all()


def test_cross_validation_smooths_a_flat_spectrum_more_than_a_peaked_one():
    white = np.random.default_rng(3).normal(size=(4, 128 * 30))
    peaked = lfilter([1], [1, -2 * 0.97 * np.cos(0.5), 0.97**2], white)
    x = np.stack([white, peaked])
    model = SpectralPCA(sfreq=128, fmax=30, bandwidth="gcv").fit(x)
    wide, narrow = model.bandwidths(x)[:, 0]
    assert narrow <= 6 and wide >= 14
    fixed = SpectralPCA(sfreq=128, fmax=30, bandwidth=narrow).fit_transform(x)
    assert_allclose(model.transform(x)[1], fixed[1])


def test_trials_are_segments(X):
    epochs = X[..., : 4 * RATE].coarsen(time=RATE).construct(time=("epoch", "sample"))
    epochs = epochs.drop_vars("time").rename(sample="time")
    model = SpectralPCA(REGIONS, RATE).fit(epochs)
    assert model.transform(epochs).dims == ("subject", "region", "epoch", "freq")
    assert model.bandwidths(epochs).dims == ("subject", "region")
    assert_allclose(model.transform(epochs), SpectralPCA(REGIONS).fit_transform(X))
    with pytest.raises(ValueError, match="Each trial of X is one segment"):
        SpectralPCA(REGIONS, RATE, 0.5).fit(epochs)


def test_gaps_cost_their_own_channel_and_segment_only(X):
    model = SpectralPCA(REGIONS, bandwidth=4).fit(X)
    whole, gappy = model.transform(X), X.copy()
    gappy[0, 0, 3] = np.nan
    gappy[1, :2, RATE + 1 : 2 * RATE - 1] = np.nan
    expected = whole.copy()
    expected[0, 0, 0] = SpectralPCA({"F4": ["F4"]}, bandwidth=4).fit_transform(X).values[0, 0, 0]
    expected[1, 0, 1] = np.nan
    assert_allclose(model.transform(gappy), expected)
    with pytest.warns(UserWarning, match="lack part of a region's channels.*position 0"):
        SpectralPCA(REGIONS, relative=False).fit_transform(gappy)
    gappy[2, :2, :: RATE - 2] = np.nan
    with pytest.warns(UserWarning, match="Every segment.*position 2, channel F3"):
        model.transform(gappy)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gap", [1, 7, 20])
def test_segments_restart_after_each_gap(gap):
    pieces = np.random.default_rng(4).normal(size=(12, 3, RATE))
    joined = np.hstack(np.pad(pieces, [(0, 0), (0, 0), (gap, 0)], constant_values=np.nan))
    power = SpectralPCA(sfreq=RATE).fit_transform([joined])[0, 0]
    places = np.flatnonzero(np.isfinite(power[:, 0]))
    assert_allclose(power[places], SpectralPCA(sfreq=RATE).fit_transform(pieces)[:, 0, 0])
    assert np.abs(places * RATE - (gap + np.arange(12) * (RATE + gap))).max() < RATE


@pytest.mark.filterwarnings("error")
def test_a_seam_in_place_of_a_sample_costs_no_segment(X):
    model, seams = SpectralPCA(REGIONS).fit(X), RATE * np.arange(1, 5)
    on_first, on_last = X.copy(), X.copy()
    on_first[..., seams] = on_last[..., seams - 1] = np.nan
    X[..., seams] = X.values[..., seams + 1]
    assert_allclose(model.transform(on_first), model.transform(X))
    assert model.transform(on_last).notnull().all()


def test_losing_much_to_gaps_is_named(X):
    X[1, 0, RATE::20] = np.nan
    with pytest.warns(DataWarning, match="left out for subject at position 1, channel F3:"):
        SpectralPCA(REGIONS).fit_transform(X)


@pytest.mark.parametrize("options", [{}, {"band": (8, 12), "relative": False}, {"log": False}])
def test_flat_padding_gives_nan_and_says_where(X, options):
    X[2, :2, 3 * RATE :] = 0.1
    with pytest.warns(UserWarning, match="flat.*position 2, channel F3"):
        power = SpectralPCA(REGIONS, **options).fit_transform(X).values
    assert np.isnan(power[2, 0, 3]).all()
    assert np.isfinite(power).sum() == power.size - power[2, 0, 3].size


def test_lazy_input_is_not_computed(X):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    model = SpectralPCA(REGIONS, band=(8, 12))
    with dask.config.set(scheduler=refuse):
        lazy = model.fit_transform(X.chunk(subject=1))
        share = model.explained_power_ratio(X.chunk(subject=1))
    xr.testing.assert_allclose(lazy.compute(), model.transform(X))
    xr.testing.assert_allclose(share.compute(), model.explained_power_ratio(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fmax": 17}, "16 Hz, the Nyquist"),
        ({"fmin": -1}, "0 <= fmin"),
        ({"fmin": 3.2, "fmax": 3.6}, "No frequency"),
        ({"segment_seconds": 9}, "signal's length"),
        ({"band": (8, 15), "fmax": 12}, "outside the kept"),
        ({"band": (8, 8.5)}, "fewer than two"),
        ({"band": "alpha"}, "pair of frequencies"),
        ({"bandwidth": "auto"}, "gcv"),
        ({"detrend": True}, "linear"),
        ({"component": 3}, "wider bandwidth"),
        ({"component": 2, "regions": REGIONS}, "channels in region 'front'"),
        ({"bandwidth": 0.5}, "between 2 and 16 Hz"),
        ({"regions": {"left": ["T7"]}}, "'left' names channel 'T7'"),
        ({"sfreq": 500}, "conflicts"),
    ],
)
def test_bad_arguments(X, options, message):
    with pytest.raises(ValueError, match=message):
        SpectralPCA(**options).fit(X)


def test_hertz_need_a_sampling_rate(X):
    with pytest.raises(ValueError, match="band is in hertz"):
        SpectralPCA(band=(8, 12)).fit(X.values)
