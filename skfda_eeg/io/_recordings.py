"""Read a study's continuous recordings from files."""

import math
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._data.axes import ROLE_OF
from .._data.memory import check_memory
from .._extras import import_extra
from .._messages import listing
from ._files import Recording, at_picked_rate, copy_file, read_header, refuse_parts
from ._labels import as_coordinate, name_key, natural_key
from ._messages import warn
from ._pattern import find_files
from ._people import find_person
from ._picks import Picks, Placement, align_channels
from ._samples import Findings, check_seconds, common_sfreq, warn_of_short
from ._subjects import SubjectTable, check_coordinate_names, join_subjects, load_subjects

__all__ = ["read_recordings"]

_Cell = tuple[Recording, Placement] | None


@dataclass(frozen=True)
class _Arrangement:
    """The leading axes of the result; ``files`` holds each cell's file number, or -1."""

    dims: tuple[str, ...]
    files: np.ndarray
    coords: dict[str, Any]


def read_recordings(
    pattern: str | os.PathLike[str],
    subjects: SubjectTable | None = None,
    picks: Picks = None,
    duration: float | None = None,
    repeat: str | None = None,
    *,
    lazy: bool = False,
    flat_seconds: float | None = 0.1,
) -> xr.DataArray:
    """Read continuous recordings into one labelled array, a row per file.

    Any continuous format that :func:`mne.io.read_raw` knows will do, among them EDF, BDF, FIF,
    BrainVision (``.vhdr``) and EEGLAB (``.set``). Channels are lined up by name, across letter
    case and the old and new 10-20 names. Bad channels, stretches annotated as bad, absent
    channels and the ends of shorter recordings are NaN, and so is one sample at each place where
    a recording was cut and joined. Needs the extra ``eeg``.

    Parameters
    ----------
    pattern : path-like
        The files' path, with fields in braces, as in ``"eeg/{subject}_{condition}.edf"``. Each
        field becomes a coordinate of text. ``*``, ``?`` and ``**/`` match without making one,
        and ``{subject:[^_]+}`` limits a field by a regular expression.
    subjects : path-like or pandas.DataFrame, optional
        A table whose columns become coordinates. Its first column (a DataFrame's index, if that
        is named or holds text) is matched to the field ``subject``; failing that to the field
        of its own name, the first field, or the file's name without its extension. A column
        that is named like another field must match too, as in a table with a row per visit.
    picks : str or list of str, optional
        Channel names in the order wanted, one of MNE's channel types such as ``"eeg"``, or
        ``"all"``. By default the EEG channels, without those whose names show that they are
        not on the scalp (ECG, EOG, ears, mastoids); a warning lists these.
    duration : float, optional
        The seconds to read from the start of each file. By default, those of the longest.
    repeat : str, optional
        A field to fold into a second axis, which leaves a row per subject.
    lazy : bool, default=False
        Read only the headers now, and return an array backed by Dask with a chunk per row.
        Needs the extra ``dask``.
    flat_seconds : float or None, default=0.1
        A stretch at least this long in which no channel changes is padding or a lost signal,
        and becomes NaN with a warning. None keeps such stretches.

    Returns
    -------
    xarray.DataArray of shape (recording, channel, time)
        Volts, with ``time`` in seconds. With ``repeat``, (subject, repeat, channel, time); the
        second axis has the field's name if that is ``condition``, ``visit`` or ``session``.

    See Also
    --------
    from_mne : For epochs, and for recordings that you have cleaned or resampled in MNE.

    Examples
    --------
    >>> import tempfile, mne, numpy as np
    >>> from skfda_eeg.io import read_recordings
    >>> signals = np.random.default_rng(0).normal(scale=1e-5, size=(2, 500))
    >>> raw = mne.io.RawArray(signals, mne.create_info(["Cz", "Pz"], 100, "eeg"), verbose=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name in ["s1_rest", "s1_task", "s2_rest"]:
    ...         _ = raw.save(f"{folder}/{name}_eeg.fif", verbose=False)
    ...     X = read_recordings(folder + "/{subject}_{condition}_eeg.fif")
    >>> dict(X.sizes), X["subject"].values.tolist()
    ({'recording': 3, 'channel': 2, 'time': 500}, ['s1', 's1', 's2'])
    """
    check_seconds("duration", duration)
    check_seconds("flat_seconds", flat_seconds)
    paths, records = find_files(pattern)
    arrangement = _arrange(records, subjects, repeat)

    recordings = list(map(read_header, paths, records.index))
    refuse_parts(recordings)
    labels, placements = align_channels([recording.channels for recording in recordings], picks)
    recordings = list(map(at_picked_rate, recordings, placements))
    sfreq = common_sfreq([(recording.name, recording.sfreq) for recording in recordings])
    n_times = _count_samples(recordings, sfreq, duration)

    cells = [(recordings[i], placements[i]) if i >= 0 else None for i in arrangement.files.flat]
    shape = (*arrangement.files.shape, len(labels), n_times)
    values = (_read_lazily if lazy else _read_now)(cells, shape, flat_seconds)
    return xr.DataArray(
        values,
        dims=(*arrangement.dims, "channel", "time"),
        coords=arrangement.coords | {"channel": labels, "time": np.arange(n_times) / sfreq},
        name="eeg",
        attrs={"units": "V"},
    )


def _arrange(
    records: pd.DataFrame, subjects: SubjectTable | None, repeat: str | None
) -> _Arrangement:
    """Decide each file's place in the result, and its coordinates."""
    fields = list(records.columns)
    if repeat is not None and (repeat not in fields or len(fields) < 2):
        raise ValueError(
            f"repeat={repeat!r} needs a pattern with that field and one for the subject, as in "
            f"'{{subject}}_{{{repeat}}}.edf'; this one has {listing(fields) or 'no fields'}."
        )
    table = None if subjects is None else load_subjects(subjects)
    if not fields and table is not None:
        stems = [Path(name.removesuffix(".gz")).stem for name in records.index]
        records, fields = records.assign(subject=stems), ["subject"]
    preferred = ["subject"] if table is None else ["subject", name_key(table.columns[0])]
    others = [field for field in fields if field != repeat]
    keys = [field for name in preferred for field in others if name_key(field) == name] + others
    if table is not None:
        records = join_subjects(records, keys[0], table)
    if person := find_person(records, others, None if table is None else keys[0]):
        records = records.assign(subject=records[person])

    if repeat is not None:
        check_coordinate_names(records.columns, ("channel", "time"))
        return _fold(records, keys[0], repeat)
    check_coordinate_names(records.columns, ("recording", "channel", "time"))
    coords = {name: as_coordinate("recording", records[name]) for name in records.columns}
    return _Arrangement(
        ("recording",), np.arange(len(records)), {"recording": list(records.index)} | coords
    )


def _fold(records: pd.DataFrame, key: str, repeat: str) -> _Arrangement:
    """Lay the files out by subject and repeat."""
    rows, people = pd.factorize(records[key])
    levels = pd.Index(sorted(records[repeat].unique(), key=natural_key))
    files = np.full((len(people), len(levels)), -1)
    for number, cell in enumerate(zip(rows, levels.get_indexer(records[repeat]), strict=True)):
        if files[cell] >= 0:
            raise ValueError(
                f"{records.index[files[cell]]} and {records.index[number]} are both {repeat} "
                f"{levels[cell[1]]!r} of {people[cell[0]]}. Narrow the pattern to one of them."
            )
        files[cell] = number
    if (files < 0).any():
        absent = (f"{people[row]} ({levels[level]})" for row, level in np.argwhere(files < 0))
        warn(f"There is no file, and so only NaN, for {listing(absent)}.")

    dims = (key, repeat if ROLE_OF.get(repeat) == "repeat" else "repeat")
    coords = {key: as_coordinate(key, people)}
    coords |= {name: as_coordinate(dims[1], levels) for name in (dims[1], repeat)}
    varying: dict[str, Any] = {}
    for name in records.columns.drop([key, repeat]):
        column = records[name].reset_index(drop=True)
        if (column.groupby(rows).nunique(dropna=False) == 1).all():
            coords[name] = as_coordinate(key, column.iloc[files.max(axis=1)])
        else:
            varying[name] = as_coordinate(dims, column.reindex(files.flat), files.shape)
    return _Arrangement(dims, files, coords | varying)


def _count_samples(recordings: list[Recording], sfreq: float, duration: float | None) -> int:
    lengths = [(recording.name, recording.n_times) for recording in recordings]
    n_times = max(length for _, length in lengths) if duration is None else round(duration * sfreq)
    if n_times < 1:
        raise ValueError(f"duration={duration} s is less than one sample at {sfreq:g} Hz.")
    warn_of_short(lengths, n_times, sfreq)
    return n_times


def _read_now(cells: list[_Cell], shape: tuple[int, ...], flat_seconds: float | None) -> np.ndarray:
    check_memory(
        8 * math.prod(shape),
        f"An array of recordings of shape {shape}",
        "Pass lazy=True, or read less with duration= (in seconds) or picks=.",
    )
    values, findings = np.full(shape, np.nan), Findings()
    for cell, out in zip(cells, values.reshape(-1, *shape[-2:]), strict=True):
        if cell is not None:
            copy_file(*cell, flat_seconds, out, findings)
    findings.report()
    return values


def _read_lazily(cells: list[_Cell], shape: tuple[int, ...], flat_seconds: float | None) -> Any:
    dask, array = import_extra("dask", "dask"), import_extra("dask.array", "dask")
    chunk, per_row = (1, *shape[1:]), len(cells) // shape[0]
    check_memory(
        8 * math.prod(chunk),
        f"One row of recordings, of shape {chunk[1:]},",
        "Read less with duration= (in seconds) or picks=.",
    )
    # As arguments, the records would be taken apart by Dask, which is slow for a large study.
    rows = [
        dask.delayed(partial(_read_now, cells[i : i + per_row], chunk, flat_seconds), pure=True)()
        for i in range(0, len(cells), per_row)
    ]
    return array.concatenate([array.from_delayed(row, chunk, np.float64) for row in rows])
