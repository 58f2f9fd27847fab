"""Take the samples from a continuous recording, with NaN where nothing was measured."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from .._messages import listing
from ._messages import warn
from ._picks import Placement, tidy_name

# Fewer equal samples than this occur by chance in coarsely quantised signals.
MIN_FLAT_SAMPLES = 10
# How EEGLAB, BrainVision and MNE annotate a place where a recording was cut and joined.
_SEAMS = ("boundary", "new segment/", "edge boundary")


@dataclass
class Findings:
    """Oddities met while reading, gathered so that a study gets one warning of each kind."""

    padded: list[str] = field(default_factory=list)
    flat: list[str] = field(default_factory=list)
    unscaled: list[str] = field(default_factory=list)

    def report(self) -> None:
        if self.padded:
            warn(
                "Stretches in which no channel changes (padding or a lost signal) were set to NaN "
                f"in {listing(self.padded, 4)}. Pass flat_seconds=None to keep them."
            )
        if self.flat:
            warn(
                f"Some signals are constant throughout: {listing(self.flat)}. They were kept; "
                "unless they are the reference, mark them as missing with "
                "X.where(X.max('time') > X.min('time'))."
            )
        if self.unscaled:
            warn(
                f"The signals in {listing(self.unscaled)} span several volts, too much for "
                "EEG. A file that names no unit is taken to hold volts; if these hold microvolts, "
                "multiply their rows by 1e-6."
            )


def check_seconds(name: str, seconds: float | None) -> None:
    """Refuse anything but a positive time or None."""
    if seconds is not None and not (isinstance(seconds, Real) and 0 < float(seconds) < np.inf):
        raise ValueError(f"{name} must be a positive number of seconds or None; got {seconds!r}.")


def common_sfreq(rates: list[tuple[str, float]]) -> float:
    """Return the sampling rate that all the named recordings share."""
    first, sfreq = rates[0]
    # FIF stores the rate in single precision.
    others = [f"{name} ({rate:.8g} Hz)" for name, rate in rates if abs(rate / sfreq - 1) > 2e-7]
    if others:
        raise ValueError(
            f"Sampling rates differ: {first} has {sfreq:.8g} Hz, unlike {listing(others)}. "
            "Bring them to one rate with MNE's resample method, and pass the objects to from_mne."
        )
    return sfreq


def warn_of_short(lengths: list[tuple[str, int]], n_times: int, sfreq: float) -> None:
    """Say which recordings end before the time axis does."""
    short = sorted((length, name) for name, length in lengths if length < n_times)
    if short:
        names = (f"{name} ({length / sfreq:g} s)" for length, name in short)
        warn(
            f"Recordings shorter than {n_times / sfreq:g} s end in NaN: {listing(names, 4)}. "
            f"All last at least {short[0][0] / sfreq:g} s."
        )


def copy_raw(
    raw: Any,
    source: str,
    placement: Placement,
    flat_seconds: float | None,
    out: np.ndarray,
    findings: Findings,
) -> None:
    """Write the picked channels of an MNE Raw into ``out``, (channel, time) and filled with NaN."""
    sfreq, n_times = raw.info["sfreq"], min(raw.n_times, out.shape[-1])
    shortest = max(round((flat_seconds or 0) * sfreq), MIN_FLAT_SAMPLES)
    # Reading a little further recognises padding that starts just before the cut.
    values = raw.get_data(
        picks=[raw.ch_names.index(name) for name in placement.names],
        stop=min(raw.n_times, n_times + shortest),
    )
    values[[name in raw.info["bads"] for name in placement.names]] = np.nan
    good = ~np.isnan(values).all(axis=1)
    flat = is_flat(values)
    findings.flat += [f"{tidy_name(placement.names[i])} in {source}" for i in np.flatnonzero(flat)]
    if flat_seconds is not None and (good & ~flat).any():
        frozen = _frozen_samples(values, good, shortest)
        values[:, frozen] = np.nan
        if count := frozen[:n_times].sum():
            findings.padded.append(f"{source} ({count / sfreq:.3g} s)")
    _blank_bad_annotations(raw, placement.names, values)
    out[placement.rows, :n_times] = values[:, :n_times]


def is_flat(values: np.ndarray) -> np.ndarray:
    """Tell which signals, along the last axis, are observed and never change."""
    flat = np.fmax.reduce(values, axis=-1) == np.fmin.reduce(values, axis=-1)
    flat[flat] = np.isfinite(values[flat]).sum(axis=-1) >= MIN_FLAT_SAMPLES
    return flat


def _frozen_samples(values: np.ndarray, good: np.ndarray, shortest: int) -> np.ndarray:
    """Mark the runs of at least ``shortest`` samples in which no good channel changes."""
    moves = (values[:, 1:] != values[:, :-1])[good].any(axis=0)
    lengths = np.diff(np.flatnonzero(np.r_[True, moves, True]))
    return np.repeat(lengths >= shortest, lengths)


def _blank_bad_annotations(raw: Any, names: list[str], values: np.ndarray) -> None:
    """Blank bad stretches, and a sample at each seam so that no window or filter runs across it."""
    for note in raw.annotations:
        description = note["description"].lower()
        is_seam = description.startswith(_SEAMS)
        if not (is_seam or description.startswith("bad")):
            continue
        # The duration of a seam is that of what was cut out.
        onset, duration = note["onset"] - raw.first_time, 0 if is_seam else note["duration"]
        start, stop = raw.time_as_index([onset, onset + duration], use_rounding=True)
        if start == stop and start > 0:
            stop += 1
        only = note.get("ch_names") or names
        values[[name in only for name in names], max(start, 0) : max(stop, 0)] = np.nan
