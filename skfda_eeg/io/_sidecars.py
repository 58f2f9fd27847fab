"""The BIDS files that describe a recording's channels and events."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._extras import import_extra
from ._findings import Findings
from ._table import read_table


@dataclass(frozen=True)
class Sidecars:
    """A recording's sidecar files. ``bids_path`` is None unless it lies in a BIDS layout."""

    bids_path: Any = None
    channels: Path | None = None
    events: Path | None = None
    reference: str | None = None

    @property
    def names(self) -> list[str]:
        """The names of the tables that there are."""
        return [path.name for path in (self.channels, self.events) if path]


def find_sidecars(path: Path) -> Sidecars:
    """Look for sidecar files as BIDS does, or else beside the recording."""
    stem = path.name.partition(".")[0].rpartition("_")[0]
    beside = [path.with_name(f"{stem}_{kind}.tsv") for kind in ("channels", "events")]
    channels, events = (table if table.is_file() else None for table in beside)
    loose = Sidecars(None, channels, events)
    if not path.name.startswith("sub-"):
        return loose
    try:
        bids_path = import_extra("mne_bids", "eeg").get_bids_path_from_fname(path, check=False)
        if bids_path.datatype is None or bids_path.fpath != path:
            return loose
    except (ImportError, KeyError, ValueError):  # an older install, or a name that is not BIDS
        return loose
    kinds = [("channels", ".tsv"), ("events", ".tsv"), ("eeg", ".json")]
    channels, events, facts = (
        bids_path.find_matching_sidecar(*k, on_error="ignore") for k in kinds
    )
    return Sidecars(bids_path, channels, events, _stated_reference(facts))


def _stated_reference(path: Path | None) -> str | None:
    try:
        reference = json.loads(path.read_bytes()).get("EEGReference") if path else None
    except ValueError:  # MNE-BIDS refuses the file, and the error then names the recording
        return None
    return None if reference in (None, "", "n/a") else str(reference).strip()


def apply_sidecars(entry: Any, sidecars: Sidecars, findings: Findings) -> None:
    """Mark the channels of objects that MNE-BIDS did not open, and say what could not be done."""
    if sidecars.channels is not None:
        table = read_table(sidecars.channels, sep="\t").astype(str)
        table = table.reindex(columns=["name", "type", "status"], fill_value="n/a")
        for data in entry if isinstance(entry, list | tuple) else [entry]:
            kinds = dict(zip(data.ch_names, data.get_channel_types(), strict=True))
            own = table[table["name"].isin(kinds)]
            if own.empty:
                findings.add("sidecar", sidecars.channels.name)
            bad = own["name"][own["status"].str.lower() == "bad"]
            data.info["bads"] = list(dict.fromkeys([*data.info["bads"], *bad]))
            others = {
                name: next((known for known in ("eog", "ecg", "emg") if known in kind), "misc")
                for name, kind in zip(own["name"], own["type"].str.lower(), strict=True)
                if kinds[name] == "eeg" and kind not in ("eeg", "n/a", "nan")
            }
            data.set_channel_types(others, on_unit_change="ignore")
    if sidecars.events is not None and hasattr(entry, "first_samp"):
        try:
            listed = import_extra("mne_bids", "eeg").events_file_to_annotation_kwargs(
                sidecars.events
            )["description"]
        except (ImportError, KeyError, ValueError):
            listed = [None]
        if not set(listed) <= set(entry.annotations.description):
            findings.add("sidecar", sidecars.events.name)
