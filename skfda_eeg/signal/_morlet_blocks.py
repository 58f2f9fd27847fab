"""From a block of epochs to wavelet power: the offset, the baseline and the logarithm."""

from dataclasses import dataclass

import numpy as np

from .._numerics.signals.stretches import stretch_means
from .._numerics.signals.wavelets import WaveletPower, flat_support
from ._faults import Faults

# A mean counts as an offset beyond this many standard deviations. A slow wave that lasts for all
# of an epoch but a baseline of one tenth reaches exactly 3.
_OFFSET_DEVIATIONS = 3.0
# The offset's own power, as a share of the mean power, that can move the result by a fifth.
_OFFSET_SHARE = 0.01


@dataclass(frozen=True)
class PowerOfBlocks:
    """All that a block (subject, repeat, channel, trial, time) needs, and all that Dask sends."""

    power: WaveletPower
    baseline: WaveletPower | None
    ratio: bool
    log: bool
    remove_offset: bool

    def __call__(self, block: np.ndarray, out: np.ndarray) -> Faults:
        signals = block.reshape(-1, block.shape[-1])
        if self.remove_offset:
            signals = signals - stretch_means(signals)
        power = self.power(signals, out.reshape(len(signals), len(self.power.kernels), -1))
        offsets = np.zeros(len(signals)) if self.remove_offset else _squared_offsets(block)
        leaks = _leaks(offsets, signals, self.power, power)
        flat, unmatched = np.zeros((2, len(signals)), dtype=bool)
        if self.baseline is not None:
            before = self.baseline(signals)
            leaks |= _leaks(offsets, signals, self.baseline, before)
            flat, unmatched = self._correct(signals, power, self.baseline, before)
        if self.log:
            still = flat_support(signals, self.power.kernels, self.power.kept) | (power == 0)
            flat |= still.any(axis=(1, 2))
            power[still] = np.nan
            np.log(power, out=power)
        leading = block.shape[:-1]
        return {
            "The signal is flat, wholly or for a stretch, for {where}, so its log or relative "
            "power is NaN there.": flat.reshape(leading),
            "No sample of the baseline was observed for {where}, so the power is "
            "NaN.": unmatched.reshape(leading),
            "The signal rides on an offset for {where}: its mean is far larger than its "
            "variation, and shows as power. Set remove_offset=True, or apply a high-pass "
            "BandFilter first.": np.asarray(leaks.reshape(leading).any(axis=-1)),
        }

    def _correct(
        self, signals: np.ndarray, power: np.ndarray, baseline: WaveletPower, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correct ``power`` in place. Returns whose baseline is flat, and whose is missing."""
        count = (~np.isnan(before[:, :1])).sum(axis=2, keepdims=True)
        unmatched = (count.ravel() == 0) & ~np.isnan(signals).all(axis=1)
        level = np.nansum(before, axis=2, keepdims=True) / np.where(count, count, np.nan)
        if not self.ratio:
            power -= level
            return np.zeros_like(unmatched), unmatched
        still = flat_support(signals, baseline.kernels, baseline.kept)
        still = (still.sum(axis=2, keepdims=True) == count) & (count > 0)
        power /= np.where(still, np.nan, level)
        return still.any(axis=(1, 2)), unmatched


def _squared_offsets(block: np.ndarray) -> np.ndarray:
    """Each signal's squared mean, or 0 where a channel's means, over all trials, are no offset."""
    signals = block.reshape(-1, block.shape[-1])
    offsets = signals.mean(axis=1) ** 2
    totals = np.vecdot(signals, signals) / signals.shape[1]  # offset² + variance
    gappy = np.isnan(offsets)
    n_observed = np.maximum((~np.isnan(signals[gappy])).sum(axis=1), 1)
    offsets[gappy] = np.nansum(stretch_means(signals[gappy]) ** 2, axis=1) / n_observed
    totals[gappy] = np.nansum(signals[gappy] ** 2, axis=1) / n_observed
    by_channel = offsets.reshape(-1, block.shape[-2])
    variance = totals.reshape(by_channel.shape).sum(axis=1) - by_channel.sum(axis=1)
    is_offset = by_channel.sum(axis=1) > _OFFSET_DEVIATIONS**2 * variance
    return (by_channel * is_offset[:, None]).ravel()


def _leaks(
    offsets: np.ndarray, signals: np.ndarray, transform: WaveletPower, power: np.ndarray
) -> np.ndarray:
    """Which signals' offsets alone would give much of their ``power``, at some kept time."""
    leaks, rows = np.zeros(len(signals), dtype=bool), np.flatnonzero(offsets)
    if len(rows):
        # Signals with the same gaps share the response to a constant.
        gaps = np.isnan(signals[rows])
        keys = np.packbits(gaps, axis=1)
        keys = keys.view(f"V{keys.shape[1]}").ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        response = transform(np.where(gaps[first], np.nan, 1.0))  # (pattern, freq, kept)
        peak, count = np.fmax.reduce(response, axis=2), (~np.isnan(response)).sum(axis=2)
        mean_power = np.nansum(power[rows], axis=2) / np.maximum(count[which], 1)
        leaks[rows] = (offsets[rows, None] * peak[which] > _OFFSET_SHARE * mean_power).any(axis=1)
    return leaks
