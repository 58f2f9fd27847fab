"""Find files by a pattern such as ``eeg/{subject}_{condition}.edf``."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from .._checks import require
from .._messages import listing
from ._labels import natural_key
from ._messages import warn
from ._people import varies_within_people

Files: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

# A field, perhaps with a regular expression that has braces of its own, or a wildcard.
_TOKEN = re.compile(r"(\{[A-Za-z_]\w*(?::(?:[^{}]|\{[\d,]+\})+)?\}|\*\*/|\*|\?)")


class Found(NamedTuple):
    """The files, and what their names say.

    Rows are indexed by the files' names below the last folder that the pattern spells out.
    """

    paths: list[Path]
    fields: pd.DataFrame
    rests: list[str]  # each name without its extension and without fields such as a condition


def find_files(pattern: Files) -> Found:
    """Return the listed files, or the matching ones in natural order."""
    if not isinstance(pattern, str | os.PathLike):
        return _list_files(pattern)
    whole = Path(pattern).expanduser()
    if os.path.lexists(whole):
        return _list_files([whole])
    # What names a folder that exists is text, whatever braces it holds.
    text = whole.as_posix()
    n_literal = next((len(up.as_posix()) for up in whole.parents[:-1] if os.path.isdir(up)), 0)
    fixed = (text[:n_literal] + _TOKEN.split(text[n_literal:])[0]).rpartition("/")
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
    rests = [_rest(match) or folder.absolute().name for match in matches if match]
    return Found(paths, pd.DataFrame(list(fields.values()), index=list(fields)), rests)


def without_extension(name: str) -> str:
    """Turn ``a/b.edf`` and ``a/b.fif.gz`` into ``a/b``."""
    return os.path.splitext(name.removesuffix(".gz"))[0]


def _rest(match: re.Match[str]) -> str:
    """``s01`` for ``s01_rest.edf``, if ``rest`` is its condition."""
    letters = list(without_extension(match.string))
    for field in filter(varies_within_people, match.groupdict()):
        for at in range(match.start(field), min(match.end(field), len(letters))):
            letters[at] = ""
    return "".join(letters).strip("_-./ ")


def _list_files(listed: Any) -> Found:
    given = list(listed) if isinstance(listed, Iterable) else []
    is_valid = bool(given) and all(isinstance(path, str | os.PathLike) for path in given)
    require(is_valid, "pattern", "a path with fields, or a list of paths", listed)
    paths = [Path(path).expanduser().absolute() for path in given]
    if absent := [path for path in paths if not os.path.lexists(path)]:
        raise FileNotFoundError(
            f"There is no file {listing(absent)}. {_describe(absent[0].parent)}"
        )
    folder = os.path.commonpath([path.parent for path in paths])
    names = pd.Index([path.relative_to(folder).as_posix() for path in paths])
    if names.has_duplicates:
        raise ValueError(f"{names[names.duplicated()][0]} is listed twice. List each file once.")
    return Found(paths, pd.DataFrame(index=names), list(map(without_extension, names)))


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
