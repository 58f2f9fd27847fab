"""Join a table of subjects to recordings."""

import os
import re
from collections import defaultdict
from typing import TypeAlias

import pandas as pd

from .._data.tables import as_pandas
from .._messages import listing
from ._labels import name_key, tidy_text
from ._table import read_subject_table

SubjectTable: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def load_subjects(subjects: SubjectTable) -> pd.DataFrame:
    """Return the table with its identifiers in the first column."""
    if isinstance(subjects, str | os.PathLike):
        return read_subject_table(subjects)
    subjects = as_pandas(subjects)
    if not isinstance(subjects, pd.DataFrame):
        raise TypeError(
            "subjects must be a DataFrame or the path of a table, with identifiers in its first "
            f"column; got {type(subjects).__name__}."
        )
    if subjects.columns.empty or any(subjects.index.names) or subjects.index.dtype.kind == "O":
        return subjects.reset_index()
    return subjects


def join_subjects(records: pd.DataFrame, key: str, table: pd.DataFrame) -> pd.DataFrame:
    """Add the table's columns to the records, matching its first column to ``records[key]``.

    Columns that both have, such as a visit, must match too.
    """
    fields = {name_key(field): field for field in records.columns if field != key}
    pairs = {key: table.columns[0]} | {
        fields[name_key(column)]: column
        for column in table.columns[1:]
        if name_key(column) in fields
    }
    table = table.dropna(subset=table.columns[0]).drop_duplicates()
    added = table.drop(columns=list(pairs.values())).rename(columns=str)
    if key in added.columns:
        raise ValueError(
            f"The subject table is joined on its first column, {table.columns[0]!r}, but has "
            f"another named {key!r}. Move that column to the front, or rename it."
        )
    rows = _match_rows(records[list(pairs)], table[list(pairs.values())])
    return pd.concat([records, added.iloc[rows].set_axis(records.index)], axis=1)


def check_coordinate_names(names: pd.Index, dims: tuple[str, ...]) -> None:
    """Refuse a field or column that would overwrite an axis."""
    if clashes := [name for name in names if name in dims]:
        raise ValueError(
            f"{clashes[0]!r} names an axis of the result, so it cannot also name a field of the "
            "pattern or a column of the subject table. Rename it."
        )


def _spelling(identifier: object) -> str:
    if isinstance(identifier, float) and identifier.is_integer():
        identifier = int(identifier)
    return tidy_text(str(identifier))


def _loose(identifier: str) -> str:
    """Ignore letter case, the ``sub-`` of BIDS, and zeros that a spreadsheet may have dropped."""
    return re.sub(r"^(sub-|ses-)?(0+(?=\d+$))?", "", identifier.casefold())


def _match_rows(wanted: pd.DataFrame, offered: pd.DataFrame) -> list[int]:
    exact, loose = defaultdict(list), defaultdict(list)
    for row, values in enumerate(offered.itertuples(index=False)):
        label = tuple(map(_spelling, values))
        exact[label].append(row)
        loose[tuple(map(_loose, label))].append(row)
    labels = [tuple(map(_spelling, values)) for values in wanted.itertuples(index=False)]
    found = {label: exact.get(label) or loose[tuple(map(_loose, label))] for label in labels}

    if absent := ["/".join(label) for label, rows in found.items() if not rows]:
        raise ValueError(
            f"The subject table has no row for {listing(absent)}. It is joined on "
            f"{listing(map(repr, offered.columns))}, where it has "
            f"{listing('/'.join(label) for label in exact)}. Add the rows, correct the names, or "
            "move the identifiers to the first column."
        )
    owners: dict[int, tuple[str, ...]] = {}
    for label, rows in found.items():
        if len(rows) > 1:
            raise ValueError(
                f"The subject table has {len(rows)} different rows for {'/'.join(label)}. Keep one."
            )
        if owners.setdefault(rows[0], label) != label:
            raise ValueError(
                f"{'/'.join(owners[rows[0]])} and {'/'.join(label)} both match one row of the "
                "subject table. Spell them alike if they are one subject, or give each a row."
            )
    return [found[label][0] for label in labels]
