"""Gather MNE objects into one labelled array."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._data.memory import check_memory
from .._data.tables import as_pandas
from .._extras import import_extra
from .._messages import listing
from ._labels import as_coordinate
from ._messages import warn
from ._picks import Channels, Picks, Placement, align_channels, tidy_name
from ._samples import Findings, check_seconds, common_sfreq, copy_raw, is_flat, warn_of_short
from ._subjects import SubjectTable, check_coordinate_names, join_subjects, load_subjects

__all__ = ["from_mne"]

# Entries of a drop log that mark an event which never was a trial of its own.
_NOT_A_TRIAL = {"IGNORED", "DROP DUPLICATE", "MERGE DUPLICATE"}


@dataclass(frozen=True)
class _Item:
    """An MNE object and its place; ``condition`` is None unless the caller gave it one."""

    data: Any
    row: int
    condition: Any
    source: str


def from_mne(
    objects: Any,
    subjects: SubjectTable | Sequence[Any] | None = None,
    *,
    picks: Picks = None,
    flat_seconds: float | None = 0.1,
) -> xr.DataArray:
    """Gather MNE objects, one per subject, into a labelled array.

    Channels are chosen and lined up as in :func:`read_recordings`. Bad channels, stretches
    annotated as bad and rejected trials are NaN. The objects are left as they were.

    Parameters
    ----------
    objects : MNE object, list or dict
        Raw, Epochs, Evoked, Spectrum or EpochsSpectrum objects, all of one kind: a list with an
        entry per subject, or a dict from each subject's name to its entry. For several
        conditions, an entry is a dict from the condition's name to an object, or a list of
        Evoked, which are named by their comments. Epochs with several event types are split
        into conditions by their ``event_id``.
    subjects : list, pandas.DataFrame or path-like, optional
        The subjects' names, or a table with the names in its first column, whose other columns
        become coordinates. It is matched to a dict by name, and to a list row by row.
    picks : str or list of str, optional
        Channel names, a channel type or ``"all"``. By default the EEG channels on the scalp.
    flat_seconds : float or None, default=0.1
        In a Raw, a stretch at least this long in which no channel changes becomes NaN with a
        warning. None keeps such stretches.

    Returns
    -------
    xarray.DataArray of shape (subject, [condition,] channel, [trial,] time or freq)
        In MNE's units. ``trial`` is an epoch's position among all that its object was made with,
        so it is NaN where that trial was rejected or belongs to another condition.

    Examples
    --------
    >>> import mne, numpy as np
    >>> from skfda_eeg.io import from_mne
    >>> signals = np.random.default_rng(0).normal(scale=1e-5, size=(4, 2, 50))
    >>> epochs = mne.EpochsArray(signals, mne.create_info(["Cz", "Pz"], 100, "eeg"), verbose=False)
    >>> X = from_mne({"s1": epochs, "s2": epochs.copy().drop([1], verbose=False)})
    >>> dict(X.sizes)
    {'subject': 2, 'channel': 2, 'trial': 4, 'time': 50}
    >>> X.sel(subject="s2").isnull().all(["channel", "time"]).values
    array([False,  True, False, False])
    """
    check_seconds("flat_seconds", flat_seconds)
    entries, people = _name_subjects(objects, subjects)
    items = _list_items(entries, list(people["subject"]))
    kind = _common_kind(items)
    labels, placements = align_channels(
        [Channels.from_info(item.source, item.data.info) for item in items], picks
    )
    conditions = _list_conditions(items, kind)

    axes: dict[str, Any] = {"condition": conditions or [None], "channel": labels}
    if kind.startswith("Epochs"):
        axes["trial"] = np.arange(max(_is_trial(item.data).sum() for item in items))
    axes["freq" if kind.endswith("Spectrum") else "time"] = _common_grid(items, kind)
    check_coordinate_names(people.columns, tuple(axes)[0 if conditions else 1 :])
    shape = (len(people), *map(len, axes.values()))
    check_memory(
        8 * math.prod(shape),
        f"An array of shape {shape}",
        "Crop or decimate the objects, choose fewer channels with picks=, or pass a dict of "
        "Epochs for each subject, one per condition.",
    )

    values, findings = np.full(shape, np.nan), Findings()
    for item, placement in zip(items, placements, strict=True):
        out = values[item.row]  # (condition, channel, [trial,] curve)
        if kind.startswith("Epochs"):
            _copy_epochs(item, placement, conditions, out, findings)
            continue
        out = out[conditions.index(item.condition) if conditions else 0]
        if kind == "Raw":
            copy_raw(item.data, item.source, placement, flat_seconds, out, findings)
        else:
            out[placement.rows] = _picked(item.data, item.source, placement, findings)
    findings.report()

    if not conditions:
        values, _ = values[:, 0], axes.pop("condition")
    coords = {name: as_coordinate("subject", people[name]) for name in people.columns}
    units = "V²/Hz" if "freq" in axes else "V"
    return xr.DataArray(
        values, dims=("subject", *axes), coords=coords | axes, name="eeg", attrs={"units": units}
    )


def _name_subjects(objects: Any, subjects: Any) -> tuple[list[Any], pd.DataFrame]:
    """Return each subject's entry, and a table with the column ``subject`` and any covariates."""
    names = list(objects) if isinstance(objects, Mapping) else None
    if isinstance(objects, Mapping):
        entries = list(objects.values())
    elif hasattr(objects, "info") or isinstance(objects, str) or not np.iterable(objects):
        entries = [objects]
    else:
        entries = list(objects)
    if not entries:
        raise ValueError("objects is empty; pass an MNE object for each subject.")

    subjects = as_pandas(subjects)
    if subjects is None:
        return entries, pd.DataFrame({"subject": names or range(len(entries))})
    if isinstance(subjects, str | os.PathLike | pd.DataFrame):
        table = load_subjects(subjects)
    elif names is None:
        table = pd.DataFrame({"subject": list(subjects)})
    else:
        raise ValueError("The keys of objects name the subjects; subjects can only add a table.")
    if names is not None:
        return entries, join_subjects(pd.DataFrame({"subject": names}), "subject", table)
    if len(table) != len(entries):
        raise ValueError(
            f"There are {len(entries)} objects but {len(table)} subjects. Give one for each, in "
            "the same order, or pass objects as a dict by subject."
        )
    if "subject" in table.columns[1:]:
        raise ValueError("The column 'subject' must be the first of the subject table.")
    return entries, table.set_axis(["subject", *map(str, table.columns[1:])], axis=1)


def _list_items(entries: list[Any], names: list[Any]) -> list[_Item]:
    items = []
    for row, (entry, name) in enumerate(zip(entries, names, strict=True)):
        if isinstance(entry, list | tuple):
            comments = [getattr(evoked, "comment", None) for evoked in entry]
            if not all(comments) or len(set(comments)) < len(comments):
                raise ValueError(
                    f"The conditions of subject {name} have no distinct names. Pass them as a "
                    "dict, such as {'rest': ..., 'task': ...}."
                )
            entry = dict(zip(comments, entry, strict=True))
        if not isinstance(entry, Mapping):
            items.append(_Item(entry, row, None, f"subject {name}"))
        elif entry:
            items += [_Item(entry[key], row, key, f"subject {name} ({key})") for key in entry]
        else:
            raise ValueError(f"Subject {name} has no objects; remove that entry.")
    if len({item.condition is None for item in items}) > 1:
        raise ValueError("Either every subject's entry must be a dict of conditions, or none.")
    return items


def _common_kind(items: list[_Item]) -> str:
    mne = import_extra("mne", "eeg")
    classes = {
        "Raw": mne.io.BaseRaw,
        "Epochs": mne.BaseEpochs,
        "Evoked": mne.Evoked,
        "EpochsSpectrum": mne.time_frequency.EpochsSpectrum,
        "Spectrum": mne.time_frequency.Spectrum,
    }
    found: dict[str, str] = {}
    for item in items:
        kind = next((name for name, cls in classes.items() if isinstance(item.data, cls)), None)
        if kind is None:
            raise TypeError(
                f"from_mne takes {listing(classes)}, but {item.source} is a "
                f"{type(item.data).__name__}. For files, use read_recordings."
            )
        found.setdefault(kind, item.source)
    if len(found) > 1:
        kinds = listing(f"{source} is {kind}" for kind, source in found.items())
        raise TypeError(f"The objects must be of one kind, but {kinds}.")
    return next(iter(found))


def _list_conditions(items: list[_Item], kind: str) -> list[Any]:
    """Return the labels of the condition axis; none if there is no such axis."""
    if items[0].condition is not None:
        return list(dict.fromkeys(item.condition for item in items))
    if kind == "Evoked" and len(comments := {item.data.comment for item in items}) > 1:
        warn(
            f"Evoked objects with different comments ({listing(sorted(map(str, comments)))}) were "
            "taken as different subjects. If they are one subject's conditions, pass [evokeds]."
        )
    if not kind.startswith("Epochs"):
        return []
    names = list(dict.fromkeys(name for item in items for name in item.data.event_id))
    return names if len(names) > 1 else []


def _common_grid(items: list[_Item], kind: str) -> np.ndarray:
    if not kind.endswith("Spectrum"):
        sfreq = common_sfreq([(item.source, item.data.info["sfreq"]) for item in items])
    if kind == "Raw":
        lengths = [(item.source, int(item.data.n_times)) for item in items]
        n_times = max(length for _, length in lengths)
        warn_of_short(lengths, n_times, sfreq)
        return np.arange(n_times) / sfreq
    name, unit = ("freqs", "Hz") if kind.endswith("Spectrum") else ("times", "s")
    first = np.array(getattr(items[0].data, name))
    for item in items:
        grid = getattr(item.data, name)
        if grid.shape != first.shape or not np.allclose(grid, first, rtol=1e-6, atol=1e-6):
            raise ValueError(
                f"The {name} differ: {item.source} has {len(grid)} from {grid[0]:g} to "
                f"{grid[-1]:g} {unit}, and {items[0].source} has {len(first)} from {first[0]:g} "
                f"to {first[-1]:g} {unit}. Crop or compute them alike."
            )
    return first


def _is_trial(epochs: Any) -> np.ndarray:
    """Tell which of the original events were trials, whether kept or rejected."""
    return np.array([_NOT_A_TRIAL.isdisjoint(reasons) for reasons in epochs.drop_log], dtype=bool)


def _picked(data: Any, source: str, placement: Placement, findings: Findings) -> np.ndarray:
    """Return a copy of the picked channels, ([epoch,] channel, curve), with bad ones as NaN."""
    picks = [data.ch_names.index(name) for name in placement.names]
    is_spectrum = hasattr(data, "freqs")
    values = data.get_data(picks=picks, exclude=()) if is_spectrum else data.get_data(picks=picks)
    if np.iscomplexobj(values) or values.ndim != 2 + hasattr(data, "drop_log"):
        raise ValueError(
            f"{source} holds complex values, or separate segments or tapers. Pass real signals, "
            "or power averaged over segments and tapers."
        )
    bad = np.array([name in data.info["bads"] for name in placement.names])
    values = np.where(bad[:, None], np.nan, values)
    if not is_spectrum:
        flat = is_flat(values).reshape(-1, len(picks)).any(axis=0)
        findings.flat += [
            f"{tidy_name(placement.names[i])} in {source}" for i in np.flatnonzero(flat)
        ]
    return values


def _copy_epochs(
    item: _Item, placement: Placement, conditions: list[Any], out: np.ndarray, findings: Findings
) -> None:
    """Write each kept epoch to its place in ``out``, (condition, channel, trial, curve)."""
    epochs = item.data
    if not getattr(epochs, "preload", True):
        epochs = epochs.copy().drop_bad(verbose="error")  # loading rejects epochs in place
    if len(epochs.selection) == 0:
        warn(f"Every epoch of {item.source} was rejected, which leaves only NaN.")
        return
    if len(set(epochs.selection)) < len(epochs.selection):
        raise ValueError(f"{item.source} holds an epoch twice; each trial has only one place.")
    trials = (np.cumsum(_is_trial(epochs)) - 1)[epochs.selection]
    values = _picked(epochs, item.source, placement, findings)
    for level, condition in enumerate(conditions or [None]):
        if item.condition is None and conditions:
            own = epochs.events[:, 2] == epochs.event_id.get(condition, np.nan)
        else:
            own = np.full(len(trials), condition == item.condition)
        out[level][np.ix_(placement.rows, trials[own])] = values[own].swapaxes(0, 1)
