"""The segments that spectra are taken over, and the frequencies that are kept of them."""

import numpy as np

from .._checks import ArgumentError
from .._data import Axis, check_same_rate
from .._numerics.quadrature import in_band

_SAMPLES_WITHOUT_A_RATE = 256  # as in SciPy
_MOST_LEFT_OUT = 0.25  # of a signal's observed samples, before a warning


def default_samples(time: Axis, seconds: float, sfreq: float, rate_was_given: bool) -> int:
    """The samples in a segment of the default duration, or in the whole of a shorter signal."""
    has_rate = rate_was_given or time.is_in_seconds
    return min(max(round(seconds * sfreq), 2) if has_rate else _SAMPLES_WITHOUT_A_RATE, time.size)


def chosen_samples(time: Axis, name: str, seconds: float, sfreq: float) -> int:
    """The samples in a segment whose duration the parameter ``name`` sets."""
    samples = round(seconds * sfreq)
    if not 2 <= samples <= time.size:
        raise ArgumentError(
            f"{name}={seconds:g} must lie between two samples ({2 / sfreq:g} s) and the signal's "
            f"length ({time.size / sfreq:g} s)."
        )
    return samples


def check_new_signals(time: Axis, name: str, samples: int, sfreq: float) -> None:
    """Refuse signals of another sampling rate, or too short for one ``name``."""
    check_same_rate(time, sfreq)
    if time.size < samples:
        raise ValueError(
            f"X has {time.size} samples, fewer than one {name} of {samples}. Fit with a shorter "
            f"{name}_seconds."
        )


def much_left_out(n_used: np.ndarray, n_observed: np.ndarray, step: int) -> np.ndarray:
    """Which signals lose much to gaps. Even one without gaps may lose a step at its end."""
    return n_observed - n_used - step > _MOST_LEFT_OUT * n_observed


def kept_frequencies(
    sfreq: float, n_fft: int, fmin: float | None, fmax: float | None, first_bin: int, mend: str
) -> np.ndarray:
    """The Fourier frequencies in [fmin, fmax]. ``mend`` says how to get a finer spacing."""
    nyquist = sfreq / 2
    low, high = fmin or 0.0, nyquist if fmax is None else fmax
    if not 0 <= low <= high <= nyquist * (1 + 1e-9):
        raise ArgumentError(
            f"fmin and fmax must satisfy 0 <= fmin <= fmax <= {nyquist:g} Hz, the Nyquist "
            f"frequency; got {low:g} and {high:g}."
        )
    freqs = np.arange(first_bin, n_fft // 2 + 1) * sfreq / n_fft
    kept = freqs[in_band(freqs, low, high)]
    if not len(kept):
        raise ArgumentError(
            f"No frequency lies between {low:g} and {high:g} Hz at a spacing of "
            f"{sfreq / n_fft:g} Hz. Widen the range or {mend}."
        )
    return kept
