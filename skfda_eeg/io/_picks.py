"""Choose channels, tidy their names, and line them up across recordings."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .._data.channels import channel_key
from .._messages import listing
from ._messages import warn

Picks = str | Sequence[str] | None

# EDF and its like record no types, so MNE calls all of these EEG.
_OTHER_SIGNAL = re.compile(
    r"(?<![a-z])([hvlr]?eog[hvlr]?|e[ck]g|emg|exg|erg|eda|gsr|ppg|loc|roc|resp\w*|s[ap]o2"
    r"|temp(erature)?|plet\w*|pulse|photic|status|trig\w*|marker|event|stim?|acc\w*|gyro\w*)"
    r"(?![a-z])",
    re.IGNORECASE,
)
_EAR = re.compile(r"([AM])[12](-[AM][12])?", re.IGNORECASE)
_SCALP_SITE = re.compile(
    r"(Fp|AFp?|AFF|F|FF[CT]|F[CT]|FCC|FTT|[CT]|CCP|TTP|[CT]P|CPP|TPP|P|PPO|POO?|OI?|I|N)"
    r"(z|[1-9]h?|10h?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Channels:
    """What one recording says of its channels."""

    source: str
    names: list[str]
    types: list[str]

    @classmethod
    def from_info(cls, source: str, info: Any) -> "Channels":
        return cls(source, list(info["ch_names"]), info.get_channel_types())


@dataclass(frozen=True)
class Placement:
    """A recording's picked channels, by its own names, and their rows in the result."""

    names: list[str]
    rows: list[int]


def tidy_name(name: str) -> str:
    """Turn ``EEG Fp1``, ``EEG FP1-REF`` and ``Fp1.`` into the electrode's name."""
    name = " ".join(name.split())
    short = re.sub(r"^(EEG[ _:-]+(?=[a-z])|(E[CKMO]G) (?=\2))", "", name, flags=re.IGNORECASE)
    return re.sub(r"(-(REF|LE|AVG?)|\.+)$", "", short, flags=re.IGNORECASE) or name


def align_channels(
    recordings: Sequence[Channels], picks: Picks
) -> tuple[list[str], list[Placement]]:
    """Return the labels of the shared channel axis, and each recording's place on it."""
    if isinstance(picks, str):
        kinds = {"all", "eeg"}.union(*(channels.types for channels in recordings))
        picks = picks if picks in kinds else [picks]
    if picks is None or isinstance(picks, str):
        labels: dict[str, str] = {}
        chosen = _by_type(recordings, picks)
    else:
        labels = _requested_labels(picks)
        chosen = _by_name(recordings, list(picks))

    keys = [_distinct_keys(c.source, names) for c, names in zip(recordings, chosen, strict=True)]
    for names in chosen:
        for name in names:
            labels.setdefault(_key(name), tidy_name(name))
    _warn_of_absent(recordings, keys, labels)
    if picks is None:
        warn_of_strange_sites(labels.values())
    rows = {key: row for row, key in enumerate(labels)}
    placements = [
        Placement(names, [rows[key] for key in own])
        for names, own in zip(chosen, keys, strict=True)
    ]
    return list(labels.values()), placements


def warn_of_strange_sites(labels: Iterable[str], dim: str = "channel") -> None:
    """Point out the few channels of a 10-20 montage whose names are not scalp sites."""
    labels = list(labels)
    strange = [label for label in labels if not _SCALP_SITE.fullmatch(tidy_name(label))]
    if strange and 4 * len(strange) <= len(labels):
        warn(
            f"The channels {listing(strange)} are not scalp sites of the 10-20 system, as the "
            f"others are. They were kept; X.drop_sel({dim}={strange}) removes them."
        )


def _key(name: str) -> str:
    return channel_key(tidy_name(name))


def _requested_labels(picks: Sequence[str]) -> dict[str, str]:
    if len(picks) == 0 or not all(isinstance(pick, str) for pick in picks):
        raise ValueError(
            f"picks must be channel names, a type such as 'eeg', or 'all'; got {picks!r}."
        )
    return dict(zip(_distinct_keys("picks", picks), map(tidy_name, picks), strict=True))


def _by_type(recordings: Sequence[Channels], kind: str | None) -> list[list[str]]:
    chosen, left_out = [], {}
    for channels in recordings:
        pairs = zip(channels.names, channels.types, strict=True)
        names = [name for name, own in pairs if kind == "all" or own == (kind or "eeg")]
        if kind is None:
            others = [name for name in names if _is_off_scalp(name, names)]
            left_out.update(dict.fromkeys(others))
            names = [name for name in names if name not in others]
        if not names:
            raise ValueError(
                f"{channels.source} has no {kind or 'scalp EEG'} channels; it has "
                f"{listing(channels.names, 20)}. Name the ones you want in picks=."
            )
        chosen.append(names)
    if left_out:
        warn(
            f"Left out {listing(map(repr, left_out), 12)}: typed as EEG, but not scalp electrodes "
            "by their names. Pass picks='eeg' to keep them, or list the channels you want."
        )
    return chosen


def _is_off_scalp(name: str, names: list[str]) -> bool:
    if ear := _EAR.fullmatch(tidy_name(name)):
        # On BioSemi caps A1 and A2 are scalp electrodes, and A3 follows them.
        return f"{ear[1].upper()}3" not in (tidy_name(other).upper() for other in names)
    return bool(_OTHER_SIGNAL.search(name))


def _by_name(recordings: Sequence[Channels], picks: list[str]) -> list[list[str]]:
    chosen = []
    for channels in recordings:
        by_key = defaultdict(list)
        for name in channels.names:
            by_key[_key(name)].append(name)
        names = []
        for pick in picks:
            names += [pick] if pick in channels.names else by_key[_key(pick)]
        chosen.append(names)
    found = {_key(name) for names in chosen for name in names}
    unknown = [pick for pick in picks if _key(pick) not in found]
    for channels, names in zip(recordings, chosen, strict=True):
        if unknown or not names:
            raise ValueError(
                f"picks names {listing(unknown or picks)}, which "
                f"{'no recording has' if unknown else 'one recording lacks'}. "
                f"{channels.source} has {listing(map(tidy_name, channels.names), 40)}."
            )
    return chosen


def _distinct_keys(source: str, names: Sequence[str]) -> list[str]:
    seen: dict[str, str] = {}
    for name in names:
        if _key(name) in seen:
            raise ValueError(
                f"{source} has both {seen[_key(name)]!r} and {name!r}, which name one electrode. "
                "List the channels in picks=, with only one of the two."
            )
        seen[_key(name)] = name
    return list(seen)


def _warn_of_absent(
    recordings: Sequence[Channels], keys: list[list[str]], labels: dict[str, str]
) -> None:
    gaps = [
        f"{channels.source} ({listing(label for key, label in labels.items() if key not in own)})"
        for channels, own in zip(recordings, keys, strict=True)
        if len(own) < len(labels)
    ]
    if gaps:
        warn(
            f"Channels that other recordings have are absent, and so NaN, in {listing(gaps)}. "
            "List the shared channels in picks= to keep only those."
        )
