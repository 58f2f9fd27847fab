"""Find files by a pattern such as ``eeg/{subject}_{condition}.edf``."""

import glob
import os
import re
from pathlib import Path

import pandas as pd

from .._messages import listing
from ._labels import natural_key
from ._messages import warn

# A field, perhaps with a regular expression that has braces of its own, or a wildcard.
_TOKEN = re.compile(r"(\{[A-Za-z_]\w*(?::(?:[^{}]|\{[\d,]+\})+)?\}|\*\*/|\*|\?)")


def find_files(pattern: str | os.PathLike[str]) -> tuple[list[Path], pd.DataFrame]:
    """Return the matching files in natural order, and a row of field values for each.

    The rows are indexed by the files' names below the last folder that the pattern spells out.
    """
    text = Path(pattern).expanduser().as_posix()
    fixed = _TOKEN.split(text)[0].rpartition("/")
    folder, tail = Path(fixed[0] + fixed[1]), text[len(fixed[0] + fixed[1]) :]
    # Recorders write both .edf and .EDF.
    ending = re.search(r"(\.[A-Za-z0-9]+)?$", tail)
    suffix = ending[0] if ending else ""
    parts = _TOKEN.split(tail.removesuffix(suffix))
    wildcard = "".join(
        _as_glob(part) if i % 2 else glob.escape(part) for i, part in enumerate(parts)
    )
    wildcard = re.sub(r"(?<=[^/])\*\*+|\*\*+(?!/)", "*", wildcard)
    wildcard += "".join(f"[{letter.lower()}{letter.upper()}]" for letter in suffix)
    shortest, longest = (_as_regex(parts, suffix, repeat) for repeat in ("+?", "+"))

    names = {Path(name).as_posix() for name in glob.glob(wildcard, root_dir=folder, recursive=True)}
    matches = [shortest.fullmatch(name) for name in sorted(sorted(names), key=natural_key)]
    fields = {match.string: match.groupdict() for match in matches if match}
    if not fields:
        raise FileNotFoundError(f"No file matches {text!r}. {_describe(folder)}")
    for name, values in fields.items():
        other = longest.fullmatch(name)
        if other and other.groupdict() != values:
            warn(
                f"{name} fits the pattern in several ways and was read as {values}. To choose, "
                "give a field a regular expression, as in '{subject:[^_]+}'."
            )
            break
    paths = [(folder / name).absolute() for name in fields]
    return paths, pd.DataFrame(list(fields.values()), index=list(fields))


def _as_glob(token: str) -> str:
    return "?*" if token.startswith("{") else token


def _as_regex(parts: list[str], suffix: str, repeat: str) -> re.Pattern[str]:
    wildcards = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
    pieces, seen = [], set()
    for i, part in enumerate(parts):
        if i % 2 == 0:
            pieces.append(re.escape(part))
        elif part in wildcards:
            pieces.append(wildcards[part])
        else:
            field, _, own = part[1:-1].partition(":")
            pieces.append(
                f"(?P={field})" if field in seen else f"(?P<{field}>{own or '[^/]' + repeat})"
            )
            seen.add(field)
    try:
        return re.compile("".join(pieces) + f"(?i:{re.escape(suffix)})")
    except re.error as error:
        raise ValueError(
            f"What follows a colon in a field of {''.join(parts) + suffix!r} must be a regular "
            f"expression: {error.msg}."
        ) from error


def _describe(folder: Path) -> str:
    if not folder.is_dir():
        return f"The folder {folder.absolute()} does not exist."
    names = sorted(entry.name for entry in folder.iterdir())
    return f"The folder {folder.absolute()} holds {listing(names) or 'nothing'}."
