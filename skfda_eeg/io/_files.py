"""Open one continuous recording through MNE, and check what MNE lets pass."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import import_extra
from .._messages import listing
from ._messages import warn
from ._picks import Channels, Placement
from ._samples import Findings, copy_raw

# MNE quietens a call by changing its global log level, which Dask's threads must do in turn.
_MNE_LOG_LEVEL = threading.Lock()
# Half of a recording's channels never span this many volts on a scalp.
_IMPLAUSIBLE_VOLTS = 2.0


@dataclass(frozen=True)
class Recording:
    """All that a worker needs to read one file.

    ``rates`` holds each channel's own sampling rate, where the file has several. ``modified``
    keeps Dask from reusing what it read from an earlier file of the same name.
    """

    path: Path
    channels: Channels
    sfreq: float
    n_times: int
    modified: int
    rates: dict[str, float] = field(default_factory=dict)
    parts: tuple[Path, ...] = ()

    @property
    def name(self) -> str:
        return self.channels.source


def read_header(path: Path, name: str) -> Recording:
    """Describe a file without reading its samples."""
    mne = import_extra("mne", "eeg")
    with warnings.catch_warnings(record=True) as caught, _naming_the_file(path):
        warnings.simplefilter("always")
        raw = mne.io.read_raw(path, verbose="warning")
    for warning in caught:
        # MNE's remarks, on a truncated file for one, do not say which file they mean.
        if warning.category is RuntimeWarning and "naming conventions" not in str(warning.message):
            warn(f"{name}: {warning.message}")
    return Recording(
        path,
        Channels.from_info(name, raw.info),
        float(raw.info["sfreq"]),
        int(raw.n_times),
        path.stat().st_mtime_ns,
        _edf_rates(path, name, raw) if path.suffix.lower() in (".edf", ".bdf") else {},
        tuple(Path(part).resolve() for part in raw.filenames[1:]),
    )


def refuse_parts(recordings: Sequence[Recording]) -> None:
    """Refuse the later parts of a split FIF file, which would be read twice."""
    owners = {part: recording.name for recording in recordings for part in recording.parts}
    for recording in recordings:
        if owner := owners.get(recording.path.resolve()):
            raise ValueError(
                f"{recording.name} continues {owner} and is read with it. Narrow the pattern to "
                "the first part of each recording."
            )


def at_picked_rate(recording: Recording, placement: Placement) -> Recording:
    """Take the rate of the picked channels; MNE would interpolate them to the file's fastest."""
    if not recording.rates:
        return recording
    by_rate = {recording.rates[name]: name for name in placement.names}
    if len(by_rate) > 1:
        seen = listing(f"{name} has {rate:g} Hz" for rate, name in by_rate.items())
        raise ValueError(
            f"Sampling rates differ within {recording.name}: {seen}. List channels of one rate "
            "in picks=."
        )
    (sfreq,) = by_rate
    return replace(
        recording, sfreq=sfreq, n_times=round(recording.n_times * sfreq / recording.sfreq)
    )


def copy_file(
    recording: Recording,
    placement: Placement,
    flat_seconds: float | None,
    out: np.ndarray,
    findings: Findings,
) -> None:
    """Write the picked channels of a file into ``out``, (channel, time) and filled with NaN."""
    mne = import_extra("mne", "eeg")
    others = [name for name, rate in recording.rates.items() if rate != recording.sfreq]
    options = {"exclude": others, "exclude_after_unique": True} if others else {}
    with _naming_the_file(recording.path), _MNE_LOG_LEVEL:
        raw = mne.io.read_raw(recording.path, verbose="error", **options)
    if raw.n_times != recording.n_times or not np.isclose(raw.info["sfreq"], recording.sfreq):
        raise ValueError(
            f"{recording.path} has changed since its header was read. Call read_recordings again."
        )
    with _naming_the_file(recording.path):
        copy_raw(raw, recording.name, placement, flat_seconds, out, findings)
    spans = np.fmax.reduce(out, axis=1) - np.fmin.reduce(out, axis=1)
    if 2 * np.sum(spans > _IMPLAUSIBLE_VOLTS) > np.isfinite(spans).sum():
        findings.unscaled.append(recording.name)


@contextmanager
def _naming_the_file(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # MNE's readers fail with every kind of exception
        if path.is_dir() and not path.suffix:
            example = str(path / "{subject}_{condition}.edf")
            raise ValueError(f"{path} is a folder. Name its files, as in {example!r}.") from error
        raise ValueError(
            f"Cannot read {path} as a continuous recording ({type(error).__name__}: {error}). "
            "Replace the file or narrow the pattern. For epochs or averages, read them with MNE "
            "and use from_mne."
        ) from error


def _edf_rates(path: Path, name: str, raw: Any) -> dict[str, float]:
    """Read from an EDF or BDF header what MNE does not pass on: gaps, and each channel's rate."""
    with _naming_the_file(path), path.open("rb") as file:
        header = file.read(256)
        n_signals = int(header[252:].strip(b"\0 "))
        labels = [file.read(16).strip(b"\0 ") for _ in range(n_signals)]
        file.seek(256 + 216 * n_signals)
        per_record = [int(file.read(8).strip(b"\0 ")) for _ in range(n_signals)]
    if header[193:197] == b"DF+D":
        warn(
            f"{name} is marked as discontinuous (EDF+D). Its records were joined end to end, so "
            "any pauses are missing from the time axis."
        )
    counts = [
        n for n, label in zip(per_record, labels, strict=True) if label[1:] != b"DF Annotations"
    ]
    if len(set(counts)) == 1:
        return {}
    # MNE's rate is that of the fastest channel that is not a trigger.
    types = raw.get_channel_types()
    fastest = max(
        (n for n, kind in zip(counts, types, strict=True) if kind != "stim"), default=max(counts)
    )
    return {
        channel: float(raw.info["sfreq"]) * n / fastest
        for channel, n in zip(raw.ch_names, counts, strict=True)
    }
