"""Tell which field of a pattern, or column of a table, identifies people."""

import re
from collections.abc import Iterable

import pandas as pd

from ._labels import name_key
from ._messages import warn

_PERSON = re.compile(
    r"(sub|subj|subject|participant|person|patient|child|volunteer|proband|vp)"
    r"[ .-]?(id|code|label|name|no|nr|num|number)?\.?"
)
_ANY_IDENTIFIER = re.compile(r"[ps]?id")
_NOT_A_PERSON = re.compile(
    r"cond(ition)?|task|ses(sion)?|visit|repeat|run|block|trial|acq(uisition)?|state|eyes|day"
    r"|group|class|label|diagnosis|sex|gender|age|site|cohort|date|ext"
)


def named_person(names: Iterable[str]) -> str | None:
    """The first name that says that it holds people, such as ``Participant ID``; else ``id``."""
    names = list(names)
    for pattern in (_PERSON, _ANY_IDENTIFIER):
        if found := [name for name in names if pattern.fullmatch(name_key(name))]:
            return found[0]
    return None


def find_person(records: pd.DataFrame, fields: list[str], joined: str | None) -> str | None:
    """The column of ``records``, a row per file, that identifies people; None if none does.

    ``fields`` are the columns that came from the files' names, and ``joined`` is the one to which
    a table of subjects was matched.
    """
    if "subject" in records:
        return "subject"
    # A column such as "patient" that holds yes and no is a group, and identifies nobody.
    columns = [name for name in records if name in fields or records[name].nunique() > 2]
    if named := named_person(name for name in columns if records[name].notna().all()):
        return named
    candidates = [field for field in fields if not _NOT_A_PERSON.fullmatch(name_key(field))]
    if joined in candidates:
        return joined
    # If the fields do not tell the files apart, a wildcard stands for the person.
    if not candidates or records[fields].duplicated().any():
        return None
    person = max(candidates, key=lambda field: records[field].nunique())
    if person != candidates[0] and records[person].duplicated().any():
        warn(
            f"Files with the same {{{person}}} were taken to be one person's. To choose, name the "
            "field that identifies people {subject}."
        )
    return person
