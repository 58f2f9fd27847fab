"""The tables of a BIDS study that describe its participants and their sessions."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._messages import listing
from ._labels import name_key
from ._messages import warn
from ._subjects import join_subjects, load_subjects


def label_key(label: Any) -> str:
    """The key under which ``1``, ``01`` and ``run-01`` match."""
    text = str(label).rpartition("-")[2].removeprefix(".")
    return str(int(text)) if text.isdecimal() else text


def add_tables(records: pd.DataFrame, folder: Path, warn_of_missed: bool) -> pd.DataFrame:
    """Add the participants' and the sessions' columns; a derivative may leave them to its study."""
    roots = [folder, *(up.parent for up in folder.parents[:2] if up.name == "derivatives")]
    fields = list(records.columns)
    if path := _first_file(root / "participants.tsv" for root in roots):
        table = _read_bids_table(path, "participant_id", fields)
        table = _with_levels(table, [path.with_suffix(".json")])
        listed = set(table["participant_id"].map(label_key))
        people = records["subject"].drop_duplicates()
        if len(absent := people[~people.map(label_key).isin(listed)]):
            warn(f"{path} has no row for {listing(absent)}, whose covariates are NaN.")
            table = pd.concat([table, absent.to_frame("participant_id")], ignore_index=True)
        records = join_subjects(records, ["subject"], table, warn_of_missed)[0]
    paths = {
        person: path
        for person in records["subject"].unique()
        if (path := _first_file(r / f"sub-{person}/sub-{person}_sessions.tsv" for r in roots))
    }
    if not paths or "session" not in records:
        return records
    tables = {
        who: _read_bids_table(path, "session_id", fields).drop_duplicates()
        for who, path in paths.items()
    }
    described = [path.with_suffix(".json") for path in paths.values()]
    described += [root / "sessions.json" for root in roots]
    table = _with_levels(pd.concat(tables).droplevel(1), described)
    table = table.set_index(table.pop("session_id").map(label_key), append=True)
    own = pd.MultiIndex.from_arrays([records["subject"], records["session"].map(label_key)])
    is_told = own.isin(table.index) & ~own.isin(table.index[table.index.duplicated()])
    if len(untold := records.index[records["subject"].isin(paths) & ~is_told]):
        warn(f"The session tables have no single row for {listing(untold)}, which leaves NaN.")
    table = table[~table.index.duplicated(keep=False)].reindex(own).set_axis(records.index)
    # A session's own value, such as an age, is nearer to the recording than the participant's.
    for name in table.columns.intersection(records.columns):
        both = table[name], records[name]
        levels = [each for c in both if c.dtype == "category" for each in c.cat.categories]
        merged = pd.Series(np.where(both[0].isna(), both[1].astype(object), both[0].astype(object)))
        merged = merged.set_axis(records.index).infer_objects()
        table[name] = _as_categories(merged, levels) if levels else merged
    return records.assign(**dict(table.items()))


def _first_file(paths: Iterable[Path]) -> Path | None:
    return next((path for path in paths if path.is_file()), None)


def _read_bids_table(path: Path, identifier: str, fields: list[str]) -> pd.DataFrame:
    """Read a table, led by its column of identifiers."""

    def choose(table: pd.DataFrame) -> str:
        names = [name for name in table if name_key(name) == name_key(identifier)]
        if not names:
            raise ValueError(
                f"{path} needs a column named {identifier}, and has {listing(table.columns)}."
            )
        return names[0]

    table = load_subjects(path, choose)
    table = table.rename(columns={table.columns[0]: identifier})
    # A column may be named like an entity and mean something else, such as a list of tasks.
    taken = {name_key(name) for name in (*fields, "recording")}
    prefix = identifier.removesuffix("id")
    return table.rename(columns=lambda name: prefix + name if name_key(name) in taken else name)


def _with_levels(table: pd.DataFrame, descriptions: Iterable[Path]) -> pd.DataFrame:
    """Make categories of the columns whose levels a JSON file lists; the first such file counts."""
    facts: dict[str, Any] = {}
    for path in filter(Path.is_file, descriptions):
        try:
            facts = dict(json.loads(path.read_bytes())) | facts
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} is not a valid JSON object: {error}.") from error
    for name in table.columns[1:]:
        levels = facts[name].get("Levels") if isinstance(facts.get(name), dict) else None
        codes = pd.Series(list(levels or []), dtype=object)
        if pd.api.types.is_numeric_dtype(table[name]):
            codes = pd.to_numeric(codes, errors="coerce").dropna()
        # Levels that leave values out only explain some, such as the ends of a scale.
        if table[name].count() and table[name].dropna().isin(codes).all():
            table[name] = _as_categories(table[name], codes.astype(table[name].dtype))
    return table


def _as_categories(column: pd.Series, levels: Iterable[Any]) -> pd.Categorical:
    return pd.Categorical(column, list(dict.fromkeys([*levels, *column.dropna()])))
