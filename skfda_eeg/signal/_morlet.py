"""Single-trial wavelet power."""

from dataclasses import dataclass
from functools import partial
from math import ceil, floor, prod
from numbers import Real
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from threadpoolctl import threadpool_info

from .._base import SignalTransformer
from .._checks import check_choice, check_count, check_flag
from .._data import ANY_SIGNAL, Axis, Data, Dim, read_input, sampling_rate
from .._numerics.signals.wavelets import (
    WaveletPower,
    flat_support,
    morlet_kernels,
    pywavelets_kernels,
)
from .._numerics.threads import single_thread
from ._faults import Faults, apply_and_warn

__all__ = ["MorletTFT"]

_LOWEST, _HIGHEST, _N_FREQS = 0.5, 30.0, 28
_WORTH_THREADS = 2**20  # values of power


class MorletTFT(SignalTransformer, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turn each signal into an image of power over frequency and time.

    Power at ``f`` hertz and time ``b`` is ``|C|²``, with ::

        C = a^(-1/2) Σ x(u) conj(ψ((u − b) / a)) / sfreq
        ψ(u) = π^(-1/4) exp(i ω₀ u − u² / 2),    a = (ω₀ + √(2 + ω₀²)) / (4 π f)

    and ``x`` zero outside the epoch [1]_. Its unit is that of ``X`` squared, times seconds.
    ``X`` is (subject, ..., time). Each stretch between NaN counts as an epoch of its own, and
    power is NaN at the times that are missing.

    Parameters
    ----------
    freqs : array-like, optional
        Increasing frequencies in hertz, up to Nyquist. By default 28, log-spaced from 0.5 to
        30 Hz, or over what a short or slowly sampled signal allows.
    sfreq : float, optional
        The sampling rate in hertz. By default it comes from the ``time`` coordinate.
    omega0 : float, default=6.0
        The Morlet wavelet's angular frequency, close to MNE's ``n_cycles``. A larger value
        resolves frequency better and time worse.
    decim : int, default=1
        Keep the power at every ``decim``-th sample, starting from ``tmin``.
    flatten : bool, default=True
        Return one frequency-major ``feature`` axis, not ``freq`` and ``time``. A plain array
        must be flat for the next step, which reads its axes by position.
    wavelet : str, default="morlet"
        Or a continuous wavelet of PyWavelets, such as ``"mexh"`` or ``"cmor1.5-1.0"``. Its scale
        ``a`` is its centre frequency over ``f``.
    tmin, tmax : float, optional
        The times to keep, in seconds, ends included. The whole epoch still enters the sum.
        Without a ``time`` coordinate the first sample is at 0.
    baseline : (start, stop), optional
        Correct each signal by its own mean power over these times, frequency by frequency.
        None for either end means the end of the epoch.
    baseline_mode : {"ratio", "difference"}, default="ratio"
        Divide by the baseline power, or subtract it.
    log : bool, default=False
        Take the natural logarithm, last of all. Where a signal is flat, a logarithm or a ratio
        is NaN, with a warning.
    n_jobs : int, optional
        Threads. By default as many as BLAS may use: every core, but fewer inside a parallel
        search. A lazy array leaves threads to Dask.

    Attributes
    ----------
    freqs_ : ndarray of shape (freq,)
    times_ : ndarray of shape (time,)
        The kept times in seconds.
    sfreq_ : float
        The sampling rate used; 1 if none is known, which makes the unit of time the sample.
    axes_ : mapping
        The grids and labels seen in ``fit``, by role.
    n_features_in_ : int
        The number of values of one subject.

    References
    ----------
    .. [1] Torrence and Compo (1998). A practical guide to wavelet analysis. Bull. Amer. Meteor.
       Soc. 79, 61–78.

    Examples
    --------
    >>> import numpy as np
    >>> from skfda_eeg import MorletTFT
    >>> signal = np.cos(2 * np.pi * 10 * np.arange(500) / 250)
    >>> model = MorletTFT([5, 10, 20], sfreq=250, decim=5, flatten=False)
    >>> power = model.fit_transform([signal])
    >>> power.shape, float(model.freqs_[power[0, :, 50].argmax()])
    ((1, 3, 100), 10.0)
    """

    def __init__(
        self,
        freqs: Any = None,
        sfreq: float | None = None,
        omega0: float = 6.0,
        decim: int = 1,
        flatten: bool = True,
        wavelet: str = "morlet",
        *,
        tmin: float | None = None,
        tmax: float | None = None,
        baseline: tuple[float | None, float | None] | None = None,
        baseline_mode: str = "ratio",
        log: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.freqs = freqs
        self.sfreq = sfreq
        self.omega0 = omega0
        self.decim = decim
        self.flatten = flatten
        self.wavelet = wavelet
        self.tmin = tmin
        self.tmax = tmax
        self.baseline = baseline
        self.baseline_mode = baseline_mode
        self.log = log
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Lay out the frequencies, times and wavelets for signals like ``X``.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, ..., time)
            No values are learnt from it.
        y : ignored

        Returns
        -------
        self
        """
        self._check_parameters()
        time = self._read_training(X, ANY_SIGNAL, pass_empty=True).axes["curve"]
        with_units = {name: getattr(self, name) for name in ("freqs", "tmin", "tmax", "baseline")}
        self.sfreq_ = sfreq = sampling_rate(time, self.sfreq, **with_units)
        self.freqs_ = _frequencies(self.freqs, sfreq, time.size)
        times = _sample_times(time, sfreq)
        self._kept = _samples("tmin and tmax", self.tmin, self.tmax, times, sfreq)[:: self.decim]
        self.times_ = times[self._kept]
        self._baseline = None
        if self.baseline is not None:
            self._baseline = _samples("baseline", *self.baseline, times, sfreq)

        if self.wavelet == "morlet":
            self._kernels = morlet_kernels(self.freqs_, sfreq, self.omega0, time.size)
        else:
            self._kernels = pywavelets_kernels(self.wavelet, self.freqs_, sfreq, time.size)
        return self

    def transform(self, X: Any) -> Any:
        """Compute the power of each signal.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, ..., time)
            A DataArray may have other repeats and trials than the one seen in ``fit``.

        Returns
        -------
        power : ndarray or DataArray of shape (subject, ..., freq * time)
            Or (subject, ..., freq, time) when not flattened. Lazy if ``X`` is.
        """
        data = read_input(
            self, X, ANY_SIGNAL, training=False, free=("repeat", "trial"), pass_empty=True
        )
        image = len(self.freqs_), len(self.times_)
        leading = data.axes.full_shape[:-1]
        n_signals = data.n_subjects * prod(leading)
        n_threads = self._n_threads(data, n_signals * prod(image))
        with single_thread():
            power_at = partial(
                WaveletPower, self._kernels, data.axes.shape[-1], n_signals, n_threads
            )
            baseline = None if self._baseline is None else power_at(self._baseline)
            shape = (*leading, prod(image)) if self.flatten else (*leading, *image)
            job = _Job(
                power_at(self._kept), baseline, self.baseline_mode == "ratio", self.log, shape
            )
            result = apply_and_warn(data, job, shape)
        if not self.flatten:
            return data.wrap(result, curve=(Dim("freq", self.freqs_), Dim("time", self.times_)))
        along = {"freq": np.repeat(self.freqs_, image[1]), "time": np.tile(self.times_, image[0])}
        return data.wrap(result, curve=Dim("feature", coords=along))

    def _check_parameters(self) -> None:
        check_count("decim", self.decim)
        if not (isinstance(self.omega0, Real) and 0 < self.omega0 < np.inf):
            raise ValueError(f"omega0 must be a positive number; got {self.omega0!r}.")
        check_choice("baseline_mode", self.baseline_mode, ("ratio", "difference"))
        for name in ("flatten", "log"):
            check_flag(name, getattr(self, name))
        if self.baseline is None:
            return
        if np.shape(self.baseline) != (2,):
            raise ValueError(f"baseline must be (start, stop) in seconds; got {self.baseline!r}.")
        if self.log and self.baseline_mode == "difference":
            raise ValueError(
                "A difference from the baseline can be negative and has no logarithm. With "
                "log=True, baseline_mode='ratio' gives the difference of the logarithms."
            )

    def _n_threads(self, data: Data, n_values: int) -> int:
        if data.is_lazy or n_values < _WORTH_THREADS:
            return 1
        if self.n_jobs is not None:
            return effective_n_jobs(self.n_jobs)
        pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return min(pools, default=effective_n_jobs(-1))


@dataclass(frozen=True)
class _Job:
    """All that a block of subjects needs, and so all that a Dask worker is sent."""

    power: WaveletPower
    baseline: WaveletPower | None
    ratio: bool
    log: bool
    shape: tuple[int, ...]

    def __call__(self, block: np.ndarray) -> tuple[np.ndarray, Faults]:
        signals = block.reshape(-1, block.shape[-1])
        power = self.power(signals)
        flat, unmatched = np.zeros((2, len(signals)), dtype=bool)
        if self.baseline is not None:
            before = self.baseline(signals)
            count = (~np.isnan(before[:, :1])).sum(axis=2, keepdims=True)
            unmatched = (count.ravel() == 0) & ~np.isnan(signals).all(axis=1)
            level = np.nansum(before, axis=2, keepdims=True) / np.where(count, count, np.nan)
            if self.ratio:
                still = flat_support(signals, self.baseline.kernels, self.baseline.kept)
                still = (still.sum(axis=2, keepdims=True) == count) & (count > 0)
                flat = still.any(axis=(1, 2))
                power /= np.where(still, np.nan, level)
            else:
                power -= level
        if self.log:
            still = flat_support(signals, self.power.kernels, self.power.kept) | (power == 0)
            flat |= still.any(axis=(1, 2))
            power[still] = np.nan
            np.log(power, out=power)
        faults = {
            "The signal is flat, wholly or for a stretch, for {where}, so its log or relative "
            "power is NaN there.": flat,
            "No sample of the baseline was observed for {where}, so the power is NaN.": unmatched,
        }
        return power.reshape(-1, *self.shape), {
            message: mask.reshape(block.shape[:-1]) for message, mask in faults.items()
        }


def _frequencies(given: Any, sfreq: float, n_times: int) -> np.ndarray:
    if given is None:
        half_a_cycle, safe = 0.5 * sfreq / n_times, 0.4 * sfreq
        low, high = max(_LOWEST, half_a_cycle), min(_HIGHEST, safe)
        if low > high / 2:
            low, high = min(half_a_cycle, safe / 2), safe
        return np.geomspace(low, high, min(_N_FREQS, n_times))
    freqs = np.array(given, dtype=float, ndmin=1)
    if freqs.ndim > 1 or not freqs.size:
        raise ValueError(f"freqs must be a list of at least one frequency; got {given!r}.")
    outside = freqs[~((freqs > 0) & (freqs <= sfreq / 2))]
    if outside.size:
        raise ValueError(
            f"freqs must lie above 0 and up to the Nyquist frequency, {sfreq / 2:g} Hz; got "
            f"{outside[0]:g}."
        )
    if (np.diff(freqs) <= 0).any():
        raise ValueError("freqs has unsorted or repeated values. It must be strictly increasing.")
    return freqs


def _sample_times(time: Axis, sfreq: float) -> np.ndarray:
    return time.grid if time.is_in_seconds else np.arange(time.size) / sfreq


def _samples(
    name: str, start: float | None, stop: float | None, times: np.ndarray, sfreq: float
) -> range:
    """The samples from ``start`` to ``stop``, which may lie one step past the last of them."""
    start, stop = times[0] if start is None else start, times[-1] if stop is None else stop
    first, last = (start - times[0]) * sfreq, (stop - times[0]) * sfreq
    if -1 < first <= last <= len(times) + 0.01:
        samples = range(max(ceil(first - 0.01), 0), min(floor(last + 0.01) + 1, len(times)))
        if samples:
            return samples
    raise ValueError(
        f"{name} must span at least one sample within the epoch, which runs from {times[0]:g} to "
        f"{times[-1]:g} s; got {start:g} to {stop:g}."
    )
