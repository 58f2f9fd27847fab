"""Give columns of text their types: numbers in either decimal convention, truth values, text."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._labels import tidy_text
from ._messages import warn

_MISSING = frozenset(
    ["", "n/a", "N/A", "NA", "NaN", "nan", "NULL", "null", "<NA>"]
    + ["#N/A", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"]
)
# In a column of text, these could be labels.
_MISSING_NUMBER = frozenset(["-", "--", "–", "—", ".", "?", "na", "n.a.", "n/a", "nan", "none"])
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?|[Ii]nf)",
        re.ASCII,
    )
    for mark, group in [(".", ","), (",", ".")]
}


@dataclass(frozen=True)
class Column:
    """A column as its distinct tidied texts, and each line's position among them."""

    name: str
    texts: list[str]
    codes: np.ndarray
    lines: np.ndarray

    @classmethod
    def from_cells(cls, name: str, cells: pd.Series) -> "Column":
        codes, texts = pd.factorize(cells.to_numpy())
        return cls(name, [tidy_text(text) for text in texts], codes, cells.index.to_numpy())

    def locate(self, text: str) -> str:
        """Say where a text first occurs."""
        line = self.lines[np.argmax(self.codes == self.texts.index(text))]
        return f"{text!r} (column {self.name!r}, line {line})"


def is_number(text: str) -> bool:
    """Tell whether the text is a number in either decimal convention."""
    return any(pattern.fullmatch(_plain(text)) for pattern in _NUMBER.values())


def convert_columns(
    columns: list[Column], source: str, sep: str | None, decimal: str | None
) -> dict[str, np.ndarray]:
    """Convert each column to numbers or truth values where all its cells allow that."""
    marks = {column.name: _possible_marks(column, source, decimal) for column in columns}
    proven = {possible for possible in marks.values() if len(possible) == 1}
    converted = {}
    for column in columns:
        possible = marks[column.name]
        if len(possible) == 2:
            possible = _settle_mark(column, source, sep, proven)
        values = _as_numbers(column, possible) if possible else _as_labels(column, source)
        converted[column.name] = values[column.codes]
    return converted


def as_text(column: Column) -> np.ndarray:
    """Return the column's distinct texts, with NaN for those that mean a missing value."""
    return np.array([np.nan if text in _MISSING else text for text in column.texts], dtype=object)


def _plain(text: str) -> str:
    return text.replace("−", "-")


def _is_gap(text: str) -> bool:
    return text in _MISSING or text.lower() in _MISSING_NUMBER


def _possible_marks(column: Column, source: str, decimal: str | None) -> str:
    """Return the decimal marks under which every cell is a number; none for a text column."""
    texts = [text for text in column.texts if not _is_gap(text)]
    if not texts:
        return ".," if _MISSING.issuperset(column.texts) else ""
    if all(map(str.isdigit, texts)) and any(
        len(text) > 15 or (text[0] == "0" and len(text) > 1) for text in texts
    ):
        return ""  # identifiers, which a number would shorten or round
    misfits = {
        mark: next((text for text in texts if not _NUMBER[mark].fullmatch(_plain(text))), None)
        for mark in decimal or ".,"
    }
    possible = "".join(mark for mark, misfit in misfits.items() if misfit is None)
    if possible:
        return possible
    words = [text for text in texts if not is_number(text)]
    if not words:
        seen = " and ".join(column.locate(str(text)) for text in misfits.values())
        cause = f"does not fit decimal={decimal!r}" if decimal else "use different decimal marks"
        raise ValueError(f"{source}: {seen} {cause}. Write the column's numbers in one way.")
    if len(texts) >= 2 * len(words):
        warn(
            f"{source}: {column.locate(words[0])} is not a number, so the column was read as "
            "text. Correct or empty such cells if it should hold numbers."
        )
    return ""


def _settle_mark(column: Column, source: str, sep: str | None, proven: set[str]) -> str:
    """Choose for a column such as ``1,234``, whose mark may set off decimals or thousands."""
    text = next((t for t in column.texts if ("." in t or "," in t) and not _is_gap(t)), None)
    if text is None:
        return "."
    mark = "." if "." in text else ","
    # A workbook's own numbers have a point, and no zero at their end.
    is_typed = "," in proven and any("." in t and t.endswith("0") for t in column.texts)
    if sep is None and mark == "." and not is_typed:
        return mark
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    if (proven or {"," if sep == ";" else "."}) == {mark}:
        return mark
    raise ValueError(
        f"{source}: in {column.locate(text)} the {mark!r} may set off decimals or thousands. "
        "Name the decimal mark: read_table(path, decimal='.') or decimal=','."
    )


def _as_numbers(column: Column, mark: str) -> np.ndarray:
    group = "," if mark == "." else "."
    spelling = str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(group + " '’", ""))
    texts = ["nan" if _is_gap(text) else text.translate(spelling) for text in column.texts]
    whole = all(len(text) < 19 and text.lstrip("+-").isdigit() for text in texts)
    return np.array(texts, dtype=np.int64 if whole else np.float64)


def _as_labels(column: Column, source: str) -> np.ndarray:
    folded = [text.casefold() for text in column.texts]
    if {"true", "false"}.issuperset(folded):
        return np.array([text == "true" for text in folded])
    spellings: dict[str, str] = {}
    for key, text in zip(folded, column.texts, strict=True):
        if text not in _MISSING and spellings.setdefault(key, text) != text:
            warn(
                f"{source}: {column.locate(text)} differs from {spellings[key]!r} in letter "
                "case alone. Both were kept; spell them alike if they are one label."
            )
            break
    return as_text(column)
