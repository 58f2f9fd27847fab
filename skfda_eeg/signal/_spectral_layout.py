"""From the arguments of ``SpectralPCA`` to its segments, kernels, band and regions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import ArgumentError, is_number, require
from .._data import Axes, Data, Dim
from .._data.axes import POSITIONS
from .._numerics.quadrature import band_weights, in_band
from ._segments import chosen_samples, default_samples

_DEFAULT_SECONDS = 1.0
_WIDEST_KERNEL = 10  # the largest half-width that cross-validation tries, in Fourier frequencies


def segment_samples(axes: Axes, seconds: float | None, sfreq: float, rate_was_given: bool) -> int:
    """The length of a segment, which is that of a trial if there are trials."""
    time, has_trials = axes["curve"], axes["trial"].present
    if seconds is None:
        default = default_samples(time, _DEFAULT_SECONDS, sfreq, rate_was_given)
        return time.size if has_trials else default
    samples = chosen_samples(time, "segment_seconds", seconds, sfreq)
    if has_trials and samples != time.size:
        raise ArgumentError(
            f"Each trial of X is one segment, of {time.size / sfreq:g} s. Leave segment_seconds "
            "out, or crop the trials."
        )
    return samples


def check_band(
    band: Any, freqs: np.ndarray, kept: tuple[float, float], spacing: float
) -> np.ndarray | None:
    """The weights that integrate over the band, which must lie within the ``kept`` range."""
    if band is None:
        return None
    is_pair = np.shape(band) == (2,) and all(map(is_number, band))
    require(is_pair, "band", "a pair of frequencies, such as (8, 15)", band)
    if not kept[0] <= band[0] < band[1] <= kept[1] * (1 + 1e-9):
        raise ArgumentError(
            f"band={tuple(band)} must be increasing, and not reach outside the kept "
            f"frequencies, {kept[0]:g} to {kept[1]:g} Hz."
        )
    if in_band(freqs, *band).sum() < 2:
        raise ArgumentError(
            f"band={tuple(band)} holds fewer than two frequencies at a spacing of {spacing:g} Hz. "
            "Widen it or lengthen segment_seconds."
        )
    return band_weights(freqs, *band)


def half_widths(bandwidth: Any, n_samples: int, sfreq: float) -> range:
    """The kernel's half-widths to choose from, in Fourier frequencies."""
    widest, narrowest_hertz = max(n_samples // 4, 1), 2 * sfreq / n_samples
    if bandwidth == "gcv":
        return range(1, min(widest, _WIDEST_KERNEL) + 1)
    half_width = 1 if bandwidth is None else round(bandwidth / narrowest_hertz)
    if not 1 <= half_width <= widest:
        raise ArgumentError(
            f"bandwidth={bandwidth:g} must lie between {narrowest_hertz:g} and "
            f"{widest * narrowest_hertz:g} Hz. A longer segment_seconds allows a narrower one."
        )
    return range(half_width, half_width + 1)


def check_component(component: int, regions: Mapping[Any, np.ndarray], half_width: int) -> None:
    """Refuse an eigenvalue that is zero whatever the data."""
    name = min(regions, key=lambda name: len(regions[name]))
    n_channels, n_terms = len(regions[name]), 2 * half_width + 1
    expected = f"below {n_channels}, the number of channels in region {name!r}"
    require(component < n_channels, "component", expected, component)
    expected = f"below {n_terms}, the number of frequencies under the kernel"
    require(component < n_terms, "component", expected, component, "Set a wider bandwidth.")


def region_dim(regions: Mapping[Any, np.ndarray], data: Data) -> Dim:
    """The regions, each at the mean position of those of its electrodes that have one."""
    along = data.coordinates("channel")
    centres = {
        name: np.array([_observed_mean(along[name][members]) for members in regions.values()])
        for name in POSITIONS
        if name in along
    }
    return Dim("region", list(regions), centres)


def _observed_mean(values: np.ndarray) -> float:
    return np.nan if np.isnan(values).all() else float(np.nanmean(values))
