"""Read a study's files, found by a pattern or listed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._messages import listing
from ._arrange import arrange
from ._conditions import Pools
from ._files import File
from ._pattern import Files, find_files
from ._people import by_likelihood, find_person
from ._picks import Picks, read_picks
from ._prepare import Recipe
from ._study import read_study
from ._subjects import SubjectTable, join_subjects

__all__ = ["read_recordings"]

# These stand in for fields where a pattern has none.
_STEM, _BIDS_LABEL = "name of the file", "label after sub-"


def read_recordings(
    pattern: Files,
    subjects: SubjectTable | None = None,
    picks: Picks = None,
    duration: float | None = None,
    repeat: str | None = None,
    *,
    lazy: bool = False,
    flat_seconds: float | None = 0.1,
    prepare: Callable[[Any], Any] | None = None,
    reader: Callable[[Path], Any] | None = None,
    conditions: Pools = None,
    join_runs: bool = False,
    verbose: bool = False,
) -> xr.DataArray:
    """Read recordings into one labelled array, a row per file.

    Any format that :func:`mne.io.read_raw` knows will do, among them EDF, BDF, FIF, BrainVision
    (``.vhdr``), EEGLAB (``.set``) and EGI (``.mff``). So will EGI's ``.raw``, and files of epochs
    or averages. Channels are lined up by name, across letter case and the old and new 10-20
    names. Bad channels, stretches annotated as bad, absent channels and the ends of shorter
    recordings are NaN, and so is one sample at each place where a recording was cut and joined.
    BIDS sidecar files are applied. Needs the extra ``eeg``.

    Parameters
    ----------
    pattern : path-like or list of paths
        The files' path, with fields in braces, as in ``"eeg/{subject}_{condition}.edf"``. Each
        field becomes a coordinate of text, and the one that identifies people is also
        ``subject``. ``*``, ``?`` and ``**/`` match without making one, and ``{subject:[^_]+}``
        limits a field by a regular expression.
    subjects : path-like or DataFrame, optional
        A table whose columns become coordinates. It is joined on the column that holds the files'
        identifiers: the values of the field ``subject`` or of another field, or else the files'
        names without their extension. A column that is named like another field must match too,
        as in a table with a row per visit.
    picks : str or list of str, optional
        Channel names in the order wanted, one of MNE's channel types such as ``"eeg"``, or
        ``"all"``. By default the EEG channels, without those whose names, units or rates show
        that they are not on the scalp (ECG, EOG, ears, counters); a warning lists these.
    duration : float, optional
        The seconds to read from the start of each file. By default all.
    repeat : str, optional
        A field to fold into a second axis, which leaves a row per subject.
    lazy : bool, default=False
        Return an array backed by Dask, with a chunk per row, which reads a file when its values
        are needed. Needs the extra ``dask``.
    flat_seconds : float or None, default=0.1
        A stretch at least this long in which no channel changes is padding or a lost signal,
        and becomes NaN with a warning. None keeps such stretches.
    prepare : callable, optional
        Takes each file's MNE object, loaded and with all its channels, and returns anything that
        :func:`from_mne` takes for one subject: a Raw, Epochs, Evoked, Spectrum and so on. Use it
        to filter, resample, re-reference or cut epochs, one file at a time. ``picks`` applies to
        its result.
    reader : callable, optional
        Takes a file's path and returns an MNE object, for a file that needs options.
    conditions : list or dict, optional
        The event types to keep or pool, as in :func:`from_mne`.
    join_runs : bool, default=False
        Make one row of the files that differ only in the field ``run``. Signals follow each other
        with a seam of one NaN, and trials are counted on.
    verbose : bool, default=False
        Show progress.

    Returns
    -------
    xarray.DataArray of shape (recording, channel, time)
        Volts, with ``time`` in seconds. With ``repeat``, (subject, repeat, channel, time); the
        second axis has the field's name if that is ``condition``, ``visit`` or ``session``.
        Epochs, averages and spectra have the axes that :func:`from_mne` gives them, and their
        first is ``subject`` if nobody has several rows.

    See Also
    --------
    read_bids : For a study in the Brain Imaging Data Structure.
    from_mne : For objects that are in memory.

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
    recipe = Recipe(read_picks(picks), duration, flat_seconds, prepare, reader)
    recipe.check(lazy=lazy, join_runs=join_runs, verbose=verbose)
    paths, records = find_files(pattern)
    fields = list(records.columns)
    if repeat is not None and (repeat not in fields or len(fields) < 2):
        raise ValueError(
            f"repeat={repeat!r} needs a pattern with that field and one for the subject, as in "
            f"'{{subject}}_{{{repeat}}}.edf'; this one has {listing(fields) or 'no fields'}."
        )
    if join_runs and ("run" not in fields or repeat == "run"):
        raise ValueError(
            "join_runs=True needs a field named run, as in '{subject}_{run}.edf', which is not "
            f"the repeat; this pattern has {listing(fields) or 'no fields'}."
        )
    records, key = _add_subjects(records, subjects, repeat)
    arrangement = arrange(records, fields, key, repeat, join_runs)
    files = list(map(File, paths, records.index))
    return read_study(files, arrangement, recipe, conditions, lazy=lazy, verbose=verbose)


def _add_subjects(
    records: pd.DataFrame, subjects: SubjectTable | None, repeat: str | None
) -> tuple[pd.DataFrame, str]:
    """Add the table's columns and ``subject``; also return the field that a repeat belongs to."""
    fields = [field for field in records.columns if field != repeat]
    from_names = _identifiers_in_names(records.index)
    joined = None
    if subjects is not None:
        offered = records if fields else from_names
        records, joined = join_subjects(offered, fields or list(from_names), subjects)
        records = records.drop(columns=[] if fields else list(from_names))
    if person := find_person(records, fields, joined):
        records = records.assign(subject=records[person])
    elif _BIDS_LABEL in from_names or joined in from_names:
        records = records.assign(subject=from_names.get(_BIDS_LABEL, from_names[_STEM]))
    return records, person if person in fields else joined or [*by_likelihood(fields), ""][0]


def _identifiers_in_names(names: pd.Index) -> pd.DataFrame:
    """Each file's name without its extension and, if all are named as in BIDS, its subject."""
    stems = pd.Series([Path(name.removesuffix(".gz")).stem for name in names], names)
    table = pd.DataFrame({_STEM: stems, _BIDS_LABEL: stems.str.extract("^sub-([^_.]+)_")[0]})
    return table.dropna(axis=1)
