"""Principal power of scalp regions, segment by segment."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np

from .._base import SignalTransformer
from .._checks import check_flag, check_positive
from .._data import Axes, Data, Dim, Layout, read_input, resolve_regions, sampling_rate
from .._numerics.quadrature import band_weights, in_band
from .._numerics.signals.cross_spectra import (
    choose_half_width,
    fourier_coefficients,
    principal_power,
)
from .._numerics.signals.spectra import rescale_power
from ._faults import Faults, apply_and_warn
from ._segments import check_new_signals, chosen_samples, default_samples, kept_frequencies

__all__ = ["SpectralPCA"]

_LAYOUT = Layout(
    ("repeat", "channel", "trial", "curve"),
    (
        ("curve",),
        ("channel", "curve"),
        ("repeat", "channel", "curve"),
        ("repeat", "channel", "trial", "curve"),
    ),
)
_WIDEST_KERNEL = 10  # the largest half-width that cross-validation tries, in Fourier frequencies


class SpectralPCA(SignalTransformer, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Principal power of regions: (…, channel, time) → (…, region, segment, freq).

    A recording is cut into segments that do not overlap. In each, the periodogram matrix of a
    region's channels is smoothed over frequency with a modified Daniell kernel, and its leading
    eigenvalue is the principal power [1]_. With ``band`` it is integrated over that band [2]_,
    which gives (…, region, time), timed at the segments' centres.

    If ``X`` has a trial axis, each trial is one segment and that axis stays. A plain array is
    (subject, time), (subject, channel, time), (subject, repeat, channel, time) or
    (subject, repeat, channel, trial, time).

    Parameters
    ----------
    regions : mapping, optional
        Each region's name to its channels, as labels or positions. By default one region,
        ``"all"``, holds every channel.
    sfreq : float, optional
        Sampling rate in hertz; by default from the ``time`` coordinate. With neither, frequencies
        are in cycles per sample.
    segment_seconds : float, optional
        By default 1 s (256 samples without a sampling rate), or the whole of a shorter signal.
        Samples after the last whole segment are not used.
    fmin, fmax : float, optional
        The frequencies to keep, in hertz, both ends included. By default all above zero.
    band : (float, float), optional
        Integrate over the kept frequencies in this range, such as ``(8, 15)``.
    relative : bool, default=True
        Scale each segment's power to unit area over [fmin, fmax], before the band's integral.
        Otherwise it is a density, in squared units of ``X`` per hertz.
    log : bool, default=True
        Take the natural logarithm, last.
    bandwidth : float, optional
        The full width of the kernel in hertz, rounded to an even number of frequency steps. By
        default generalised cross-validation chooses one for each region of each recording.

    Attributes
    ----------
    freqs_ : ndarray of shape (freq,)
    regions_ : dict
        Each region's name to the positions of its channels.
    sfreq_ : float
    segment_samples_ : int

    Notes
    -----
    A channel with NaN in a segment is left out of that segment's matrix, and a segment with no
    clean channel gives NaN. So does one whose channels are all flat, with a warning, where the
    power is relative or logarithmic.

    References
    ----------
    .. [1] Scheffler (2019). PhD thesis, UCLA, appendix 3A.
    .. [2] Li, Shamshoian, Şentürk, Sugar, Jeste, DiStefano and Telesca (2020). Region-referenced
       spectral power dynamics of EEG signals. Ann. Appl. Stat. 14, 2053–2068, section 2.

    Examples
    --------
    >>> import numpy as np
    >>> from skfda_eeg import SpectralPCA
    >>> X = np.random.default_rng(0).normal(size=(3, 5, 2000))
    >>> regions = {"front": [0, 1], "back": [2, 3, 4]}
    >>> SpectralPCA(regions, sfreq=100, fmax=40).fit_transform(X).shape
    (3, 2, 20, 40)
    >>> SpectralPCA(regions, sfreq=100, band=(8, 15)).fit_transform(X).shape
    (3, 2, 20)
    """

    def __init__(
        self,
        regions: Mapping[Any, Sequence[Any]] | None = None,
        sfreq: float | None = None,
        segment_seconds: float | None = None,
        fmin: float | None = None,
        fmax: float | None = None,
        band: tuple[float, float] | None = None,
        relative: bool = True,
        log: bool = True,
        bandwidth: float | None = None,
    ) -> None:
        self.regions = regions
        self.sfreq = sfreq
        self.segment_seconds = segment_seconds
        self.fmin = fmin
        self.fmax = fmax
        self.band = band
        self.relative = relative
        self.log = log
        self.bandwidth = bandwidth

    def fit(self, X: Any, y: Any = None) -> Self:
        """Lay out regions, segments and frequencies for signals like ``X``; nothing is learnt."""
        for name in ("relative", "log"):
            check_flag(name, getattr(self, name))
        sizes = {n: getattr(self, n) for n in ("segment_seconds", "fmin", "fmax", "bandwidth")}
        for name, value in sizes.items():
            if value is not None and name != "fmin":
                check_positive(name, value)
        axes = self._read_training(X, _LAYOUT, min_points=2, pass_empty=True).axes
        self.sfreq_ = sampling_rate(axes["curve"], self.sfreq, **sizes, band=self.band)
        self.regions_ = self._regions(axes)
        self.segment_samples_ = self._segment_samples(axes)
        self.freqs_ = kept_frequencies(
            self.sfreq_, self.segment_samples_, self.fmin, self.fmax, 1, "lengthen segment_seconds"
        )
        self._band_weights = None if self.band is None else self._check_band(self.band)
        self._half_widths = self._candidates()
        return self

    def transform(self, X: Any) -> Any:
        """Return the principal power, as the kind of array that ``X`` is.

        A DataArray may have another duration, or other trials, than the one seen in ``fit``.
        """
        data = self._read(X)
        shape, dims = self._result_layout(data, keep_freq=self.band is None)
        return data.wrap(apply_and_warn(data, partial(_power, self), shape), **dims)

    def explained_power_ratio(self, X: Any) -> Any:
        """Return the share of a region's power that its first component holds.

        Returns
        -------
        share : ndarray or DataArray, shaped like the result of :meth:`transform`
            The leading eigenvalue over the sum of all; with ``band``, the ratio of their
            integrals. It is NaN where there is no power. A narrow kernel raises it.
        """
        data = self._read(X)
        shape, dims = self._result_layout(data, keep_freq=self.band is None)
        return data.wrap(data.apply(partial(_share, self), shape), **dims)

    def bandwidths(self, X: Any) -> Any:
        """Return the kernel's full width in hertz for each recording, as (…, region)."""
        data = self._read(X)
        shape, dims = self._result_layout(data, keep_freq=False)
        dims |= {"trial": (), "curve": ()}
        return data.wrap(data.apply(partial(_bandwidths, self), shape[:2]), **dims)

    def _read(self, X: Any) -> Data:
        free = ("trial",) if "axes_" in vars(self) and self._has_trials else ("curve",)
        data = read_input(self, X, _LAYOUT, training=False, free=free, pass_empty=True)
        check_new_signals(data.axes["curve"], "segment", self.segment_samples_, self.sfreq_)
        return data

    @property
    def _has_trials(self) -> bool:
        return self.axes_["trial"].present  # type: ignore[attr-defined]

    def _result_layout(self, data: Data, keep_freq: bool) -> tuple[tuple[int, ...], dict[str, Any]]:
        """One subject's shape (repeat, region, segment[, freq]), and the dimensions that change."""
        time, trial = data.axes["curve"], data.axes["trial"]
        n_segments = trial.size * (time.size // self.segment_samples_)
        shape = (data.axes["repeat"].size, len(self.regions_), n_segments)
        dims: dict[str, Any] = {"curve": Dim("freq", self.freqs_) if keep_freq else ()}
        if data.axes["channel"].present:
            dims["channel"] = Dim("region", list(self.regions_))
        if not trial.present:
            first = time.grid[0] if time.is_in_seconds else 0.0
            samples = (np.arange(n_segments) + 0.5) * self.segment_samples_ - 0.5
            dims["trial"] = Dim("segment" if keep_freq else "time", first + samples / self.sfreq_)
        return (*shape, len(self.freqs_)) if keep_freq else shape, dims

    def _regions(self, axes: Axes) -> dict[Any, np.ndarray]:
        if self.regions is None:
            return {"all": np.arange(axes["channel"].size)}
        if not axes["channel"].present:
            raise ValueError("regions is given, but X has no channel axis. Leave regions out.")
        return resolve_regions(self.regions, axes["channel"])

    def _segment_samples(self, axes: Axes) -> int:
        time = axes["curve"]
        if self.segment_seconds is None:
            default = default_samples(time, 1.0, self.sfreq_, self.sfreq is not None)
            return time.size if self._has_trials else default
        samples = chosen_samples(time, "segment_seconds", self.segment_seconds, self.sfreq_)
        seconds = time.size / self.sfreq_
        if self._has_trials and samples != time.size:
            raise ValueError(
                f"Each trial of X is one segment, of {seconds:g} s. Leave segment_seconds out, or "
                "crop the trials."
            )
        return samples

    def _check_band(self, band: Any) -> np.ndarray:
        """The weights that integrate over the band."""
        if np.shape(band) != (2,) or not all(isinstance(edge, Real) for edge in band):
            raise ValueError(f"band must be a pair of frequencies, such as (8, 15); got {band!r}.")
        low, high = self.fmin or 0.0, self.fmax or self.sfreq_ / 2
        if not low <= band[0] < band[1] <= high * (1 + 1e-9):
            raise ValueError(
                f"band={tuple(band)} must be increasing, and not reach outside the kept "
                f"frequencies, {low:g} to {high:g} Hz."
            )
        if in_band(self.freqs_, *band).sum() < 2:
            raise ValueError(
                f"band={tuple(band)} holds fewer than two frequencies at a spacing of "
                f"{self.sfreq_ / self.segment_samples_:g} Hz. Widen it or lengthen segment_seconds."
            )
        return band_weights(self.freqs_, *band)

    def _candidates(self) -> range:
        """The half-widths to choose from, in Fourier frequencies."""
        widest = max(self.segment_samples_ // 4, 1)
        if self.bandwidth is None:
            return range(1, min(widest, _WIDEST_KERNEL) + 1)
        narrowest = 2 * self.sfreq_ / self.segment_samples_
        half_width = round(self.bandwidth / narrowest)
        if not 1 <= half_width <= widest:
            raise ValueError(
                f"bandwidth={self.bandwidth:g} must lie between {narrowest:g} and "
                f"{widest * narrowest:g} Hz. A longer segment_seconds allows a narrower one."
            )
        return range(half_width, half_width + 1)

    @property
    def _bins(self) -> np.ndarray:
        return np.rint(self.freqs_ * self.segment_samples_ / self.sfreq_).astype(int)


def _each_region(
    model: SpectralPCA, block: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """By subject, repeat and region: Fourier coefficients, clean segments and the half-width."""
    size = model.segment_samples_
    for recording in block.reshape(-1, *block.shape[2:]):
        for members in model.regions_.values():
            segments = recording[members, :, : block.shape[-1] // size * size]
            coefficients, clean = fourier_coefficients(
                segments.reshape(len(members), -1, size), model.sfreq_
            )
            half_width = choose_half_width(coefficients, model._bins, size, model._half_widths)
            yield coefficients, clean, half_width


def _eigenvalues(model: SpectralPCA, block: np.ndarray) -> tuple[np.ndarray, ...]:
    """Leading eigenvalues, traces and the share of channels that are clean, by segment."""
    rows = [
        (*principal_power(values, model._bins, model.segment_samples_, width), clean.mean(axis=0))
        for values, clean, width in _each_region(model, block)
    ]
    leading, total, clean = (
        np.reshape(part, (*block.shape[:2], len(model.regions_), *part[0].shape))
        for part in zip(*rows, strict=True)
    )
    leading[clean == 0] = np.nan
    return leading, total, clean


def _power(model: SpectralPCA, block: np.ndarray) -> tuple[np.ndarray, Faults]:
    power, _, clean = _eigenvalues(model, block)
    power, flat = rescale_power(power, model.freqs_, model.relative, log=False)
    if model._band_weights is not None:
        power = (power @ model._band_weights)[..., None]
    power, vanishing = rescale_power(power, model.freqs_, False, model.log)
    flat |= vanishing

    # Faults are named by the input's axes, so a region's fault goes to its channels.
    belongs = np.array([np.isin(range(block.shape[2]), m) for m in model.regions_.values()])
    recorded = ~np.isnan(block).all(axis=(3, 4))
    partial = ((clean > 0) & (clean < 1)).any(axis=(2, 3))
    return power if model.band is None else power[..., 0], {
        "The signals of a whole region are flat in some segments for {where}, so log or relative "
        "power is NaN there.": flat.any(axis=-1) @ belongs,
        "Every segment of a region holds NaN for {where}, so its power is NaN. A shorter "
        "segment_seconds may fit between the gaps.": (~clean.any(axis=-1) @ belongs) & recorded,
        "Some segments lack part of a region's channels for {where}, which lowers their absolute "
        "power. Use relative=True, or interpolate those channels.": partial & (not model.relative),
    }


def _share(model: SpectralPCA, block: np.ndarray) -> np.ndarray:
    leading, total, _ = _eigenvalues(model, block)
    if model._band_weights is not None:
        leading, total = leading @ model._band_weights, total @ model._band_weights
    return leading / np.where(total > 0, total, np.nan)


def _bandwidths(model: SpectralPCA, block: np.ndarray) -> np.ndarray:
    widths = [width if values.any() else np.nan for values, _, width in _each_region(model, block)]
    return np.reshape(widths, (*block.shape[:2], -1)) * 2 * model.sfreq_ / model.segment_samples_
