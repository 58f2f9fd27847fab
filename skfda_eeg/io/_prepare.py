"""Read one file to the end: open it, apply the user's ``prepare``, and outline the result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._checks import check_flag, check_positive, require
from ._files import File, Opened, blaming, naming, open_file
from ._findings import Findings
from ._marks import annotate_padding
from ._names import electrode_key, other_signal
from ._outline import Outline, kind_of, unpack
from ._picks import Picks
from ._remarks import hearing


@dataclass(frozen=True)
class Recipe:
    """The arguments that say how each file is read."""

    picks: Picks
    duration: float | None
    flat_seconds: float | None
    prepare: Callable[[Any], Any] | None
    reader: Callable[[Any], Any] | None

    def check(self, **flags: Any) -> None:
        """Refuse invalid arguments, among them these ``flags``."""
        for name in ("duration", "flat_seconds"):
            if (seconds := getattr(self, name)) is not None:
                check_positive(name, seconds, "seconds")
        for name in ("prepare", "reader"):
            function = getattr(self, name)
            require(function is None or callable(function), name, "a function or None", function)
        for name, value in flags.items():
            check_flag(name, value)


@dataclass(frozen=True, eq=False)
class Reading:
    """What one file gave. ``opened`` is None once its objects were let go."""

    outlines: list[Outline]
    objects: list[Any]
    opened: Opened | None
    parts: tuple[Path, ...]  # the later files of a split FIF recording
    on_opening: Findings
    on_preparing: Findings

    def released(self) -> "Reading":
        """The same without the samples."""
        return replace(self, objects=[], opened=None)


def read_file(file: File, recipe: Recipe) -> Reading:
    """Open and prepare a file. Without ``prepare``, its samples stay on disk where they can."""
    on_opening, on_preparing = Findings(), Findings()
    opened = open_file(file, recipe.reader, recipe.picks, on_opening)
    is_raw = kind_of(opened.entry) == "Raw"
    parts = tuple(Path(p).resolve() for p in opened.entry.filenames[1:] if p) if is_raw else ()
    if recipe.duration is not None and not is_raw:
        raise ValueError(
            f"duration= is for continuous recordings, and {file.name} holds none. Crop it with "
            "prepare=lambda data: data.crop(tmin, tmax)."
        )
    with hearing(file.name, on_preparing):
        if recipe.prepare is not None:
            entry = _prepare(file, opened, recipe, on_opening, on_preparing)
            opened = Opened(entry, opened.reference)
        maker = "reader" if recipe.prepare is None else "prepare"
        pieces = unpack(opened.entry, file.name, f"Let {maker}= return one.", opened.reference)
    objects, outlines = map(list, zip(*pieces, strict=True))
    return Reading(list(map(_by_code, outlines)), objects, opened, parts, on_opening, on_preparing)


def _prepare(file: File, opened: Opened, recipe: Recipe, found: Findings, later: Findings) -> Any:
    assert recipe.prepare is not None
    with naming(file):
        if kind_of(raw := opened.entry) == "Raw":
            n_times = round((recipe.duration or 0) * raw.info["sfreq"])
            if 0 < n_times < raw.n_times:
                raw.crop(0, (n_times - 1) / raw.info["sfreq"])
            _retype(raw, recipe.picks, found)
        entry = _loaded(opened.in_volts())
    is_searched = kind_of(entry) == "Raw" and recipe.flat_seconds is not None
    if is_searched and (seconds := annotate_padding(entry, recipe.flat_seconds or 0)):
        later.add("padded", f"{file.name} ({seconds:.3g} s)")
    with blaming("prepare", file, found.remarks):
        if isinstance(entry, list):  # the averages of one file
            return _loaded([recipe.prepare(average) for average in entry])
        return _loaded(recipe.prepare(entry))


def _retype(raw: Any, picks: Picks, findings: Findings) -> None:
    """Keep other signals that are typed as EEG out of an average reference or a rejection."""
    if isinstance(picks, str) and picks in ("eeg", "all"):
        return
    wanted = {electrode_key(pick) for pick in ([picks] if isinstance(picks, str) else picks or [])}
    types = {
        name: other
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        if kind == "eeg" and (other := other_signal(name)) and electrode_key(name) not in wanted
    }
    raw.set_channel_types(types, on_unit_change="ignore")
    if picks is None:
        findings.add("not eeg", *map(repr, types))


def _loaded(entry: Any) -> Any:
    """Load the samples. Epochs that are not loaded would keep their whole recording in memory."""
    members = entry.values() if isinstance(entry, Mapping) else [entry]
    for data in members:
        if kind_of(data) == "Epochs" and not data.preload:
            data.drop_bad()
        if kind_of(data) == "Raw" or (kind_of(data) == "Epochs" and len(data)):
            data.load_data()
    return entry


def _by_code(outline: Outline) -> Outline:
    """Order event types by their codes: given a list of names, MNE orders them at random."""
    if outline.trials is None:
        return outline
    event_id = dict(sorted(outline.trials.event_id.items(), key=lambda pair: pair[1]))
    return replace(outline, trials=replace(outline.trials, event_id=event_id))
