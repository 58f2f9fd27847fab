"""Tell which field of a pattern, or column of a table, identifies people."""

import re
from typing import Any

import pandas as pd

from ._labels import name_key
from ._messages import warn

_PERSON = re.compile(
    r"(?:(?:sub|subj|subject|participant|person|proband|vp)|(?P<group>patient|child|volunteer))"
    r"[ .-]?(?P<mark>id|code|label|name|no|nr|num|number)?\.?"
)
_IDENTIFIER = re.compile(r"(.+ )?[ps]?id|code|identifier")
_NOT_A_PERSON = re.compile(
    r"cond(ition)?|task|ses(sion)?|visit|repeat|run|block|trial|acq(uisition)?|state|eyes|day"
    r"|group|class|label|diagnosis|sex|gender|age|site|cohort|date|ext"
)
_MOST_GROUPS = 5


def is_person_name(name: Any, column: Any = None) -> bool:
    """Whether a name, such as ``Participant ID``, says that it holds people.

    A ``column`` named ``patient`` with a few values, such as yes and no, holds groups.
    """
    match = _PERSON.fullmatch(name_key(name))
    if match and match["group"] and not match["mark"] and column is not None:
        return len(pd.unique(column)) > _MOST_GROUPS
    return match is not None


def is_identifier_name(name: Any) -> bool:
    """Whether a name, such as ``ID``, says that it identifies something."""
    return _IDENTIFIER.fullmatch(name_key(name)) is not None


def by_likelihood(fields: list[str], column: Any = None) -> list[str]:
    """The fields, led by the likeliest to identify people; ``column`` leads a table of them."""
    return sorted(
        fields,
        key=lambda field: (
            name_key(field) != "subject",
            not is_person_name(field),
            name_key(field) != name_key(column),
            not is_identifier_name(field),
            _NOT_A_PERSON.fullmatch(name_key(field)) is not None,
        ),
    )


def find_person(records: pd.DataFrame, fields: list[str], joined: str | None) -> str | None:
    """The column of ``records``, a row per file, that identifies people; None if none does.

    ``fields`` are the columns that came from the files' names, and ``joined`` is the one to which
    a table of subjects was matched.
    """
    if "subject" in records:
        return "subject"
    for name, column in records.items():
        if is_person_name(name, None if name in fields else column) and column.notna().all():
            return str(name)
    candidates = [f for f in by_likelihood(fields) if not _NOT_A_PERSON.fullmatch(name_key(f))]
    if joined in candidates:
        return joined
    if candidates and is_identifier_name(candidates[0]):
        return candidates[0]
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
