"""Welch's spectral density, and the rescaling of power that all spectra share."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..quadrature import trapezoid_weights
from ..threads import map_in_threads
from .stretches import in_batches, take_covered, windowed_stretches

# Variation below this share of a signal's level is rounding error, and the signal is flat.
FLAT = 1e-13
_BATCH = 2**18  # samples that a thread takes at a time
_CHUNK = 2**16  # values in the windows of one FFT call, so that they stay in cache


def welch(
    signals: np.ndarray,
    sfreq: float,
    n_window: int,
    step: int,
    n_fft: int,
    bins: slice,
    n_jobs: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """One-sided density at the FFT ``bins``, from Hann windows that restart after each gap.

    ``signals`` is (signal, time). Returns the density (signal, bin), which is NaN for a signal
    without a window, and the number of samples (signal,) that lie in a window.
    """
    taper = np.hanning(n_window + 1)[:-1] if n_window > 1 else np.ones(1)
    batches = [
        (batch, span, covered)
        for rows, span, covered in windowed_stretches(signals, n_window, step)
        for batch in in_batches(rows, _BATCH // (covered.stop - covered.start))
    ]
    sums = map_in_threads(
        lambda batch: _summed_power(take_covered(signals, *batch), taper, step, n_fft, bins),
        batches,
        n_jobs,
    )
    index = np.arange(bins.start, bins.stop)
    total, (count, used) = np.zeros((len(signals), len(index))), np.zeros((2, len(signals)))
    for (rows, _, covered), summed in zip(batches, sums, strict=True):
        length = covered.stop - covered.start
        total[rows] += summed
        count[rows] += (length - n_window) // step + 1
        used[rows] += length
    count[count == 0] = np.nan
    sides = np.where((index == 0) | (2 * index == n_fft), 1, 2)
    return total * sides / (count[:, None] * sfreq * (taper @ taper)), used


def _summed_power(
    stretches: np.ndarray, taper: np.ndarray, step: int, n_fft: int, bins: slice
) -> np.ndarray:
    """The squared Fourier coefficients of (signal, time), summed over centred, tapered windows."""
    windows = sliding_window_view(stretches, len(taper), axis=1)[:, ::step]
    n_signals, n_windows, _ = windows.shape
    # Under an unpadded Hann window, a constant reaches only bins 0 and 1.
    needs_centring = bins.start < 2 or n_fft > len(taper)
    along = min(max(_CHUNK // n_fft, 1), n_windows)
    across = min(max(_CHUNK // (n_fft * along), 1), n_signals)
    tapered = np.empty((across, along, len(taper)))
    spectra = np.empty((across, along, n_fft // 2 + 1), complex)
    total = np.zeros((n_signals, 2 * (bins.stop - bins.start)))
    for row in range(0, n_signals, across):
        for first in range(0, n_windows, along):
            chunk = windows[row : row + across, first : first + along]
            if needs_centring:
                chunk = chunk - chunk.mean(axis=2, keepdims=True)
            filled = slice(len(chunk)), slice(chunk.shape[1])
            np.multiply(chunk, taper, out=tapered[filled])
            np.fft.rfft(tapered[filled], n_fft, out=spectra[filled])
            parts = spectra[filled][..., bins].view(np.float64)
            total[row : row + across] += np.einsum("swk,swk->sk", parts, parts)
    power = total[:, ::2] + total[:, 1::2]  # real and imaginary parts alternate
    power[power.max(axis=1) <= n_windows * len(taper) * (FLAT * stretches[:, 0]) ** 2] = 0.0
    return power


def rescale_power(
    power: np.ndarray, freqs: np.ndarray, relative: bool, log: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Scale (…, freq) ``power`` to unit area, then take its natural logarithm, as asked.

    Also returns the mask (…,) of spectra in which zero power left a value undefined, as NaN.
    """
    undefined = np.zeros(power.shape[:-1], dtype=bool)
    if relative:
        area = power @ trapezoid_weights(freqs)
        undefined |= area <= 0
        power = power / np.where(area > 0, area, np.nan)[..., None]
    if log:
        undefined |= (power <= 0).any(axis=-1)
        power = np.log(np.where(power > 0, power, np.nan))
    return power, undefined
