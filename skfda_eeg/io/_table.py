"""Read tables as spreadsheets save them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_count, require
from .._messages import listing
from ._cells import read_cells
from ._columns import Column, as_text, convert_columns, is_number
from ._labels import tidy_text
from ._messages import warn

__all__ = ["read_table"]

_TOP_ROWS = 50
_SUMMARIES = frozenset(["total", "totals", "grand total", "sum", "mean", "average"])


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skiprows: int | None = None,
) -> pd.DataFrame:
    """Read a table of subjects, or a long table of samples, as a spreadsheet saved it.

    The separator, the decimal mark, the encoding and the header's line are found from the file.
    Empty rows, empty columns and stray spaces are dropped. Where the file can be read in two
    ways, an error or a warning names the line and the option that settles it.

    Parameters
    ----------
    path : path-like
        A text table (CSV or TSV, also as ``.gz``, ``.bz2`` or ``.xz``), or an ``.xlsx``
        workbook, which needs the extra ``excel``.
    sep : str, optional
        The character between cells. By default a tab, semicolon, vertical bar or comma.
    decimal : {".", ","}, optional
        The decimal mark; the other one then sets off thousands.
    encoding : str, optional
        By default UTF-8, UTF-16 or UTF-32, and failing those Windows-1252, with a warning.
    sheet : str, optional
        The name of a workbook's sheet. By default the first that holds a table.
    skiprows : int, optional
        The number of lines above the header. By default a title is recognised and passed over.

    Returns
    -------
    pandas.DataFrame
        The columns under the names in the file. Empty cells, ``n/a``, ``NA`` and a spreadsheet's
        error values are NaN. Identifiers with leading zeros stay text, and so do dates.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skfda_eeg.io import read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "people.csv")
    ...     _ = path.write_text("Pilot study;\\nid;age\\n007;8,5\\n012;n/a\\n", encoding="utf-16")
    ...     read_table(path)
        id  age
    0  007  8.5
    1  012  NaN
    """
    check_choice("decimal", decimal, (".", ",", None))
    require(sep is None or (isinstance(sep, str) and len(sep) == 1), "sep", "one character", sep)
    if skiprows is not None:
        check_count("skiprows", skiprows, 0)
    file = Path(path).expanduser()
    cells = read_cells(file, sep, encoding, sheet, skiprows or 0)
    columns = _named_columns(cells.grid, str(file), find_header=skiprows is None)
    return pd.DataFrame(convert_columns(columns, str(file), cells.sep, decimal))


def read_long_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a table indexed by its lines in the file, so that messages can point to them."""
    file = Path(path).expanduser()
    cells = read_cells(file, None, None, None, 0)
    columns = _named_columns(cells.grid, str(file), find_header=True)
    lines = pd.Index(columns[0].lines, name="line")
    return pd.DataFrame(convert_columns(columns, str(file), cells.sep, None), index=lines)


def read_subject_table(
    path: str | os.PathLike[str], choose: Callable[[pd.DataFrame], Any]
) -> pd.DataFrame:
    """Read a table, led by the identifiers that ``choose`` finds, which stay as they were typed."""
    file = Path(path).expanduser()
    cells = read_cells(file, None, None, None, 0)
    columns = _named_columns(cells.grid, str(file), find_header=True)
    texts = {column.name: as_text(column)[column.codes] for column in columns}
    first = choose(pd.DataFrame(texts))
    rest = [column for column in columns if column.name != first]
    return pd.DataFrame({first: texts[first]} | convert_columns(rest, str(file), cells.sep, None))


def _named_columns(grid: pd.DataFrame, source: str, find_header: bool) -> list[Column]:
    """Split a grid of cells into a header and the columns below it."""
    filled = pd.DataFrame({position: _is_filled(grid[position]) for position in grid.columns})
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    if grid.empty:
        raise ValueError(f"{source} is empty.")
    top = [[tidy_text(cell) for cell in row] for row in grid.head(_TOP_ROWS).to_numpy()]
    start = _header_position(top, source) if find_header else 0
    body = grid.iloc[start + 1 :]
    repeated = (body == grid.iloc[start]).all(axis=1)
    if repeated.any():
        warn(f"{source}: the header recurs on line {listing(body.index[repeated])}; left out.")
        body = body[~repeated]
    body = _without_footer(_without_units(body, source), source)
    if body.empty:
        raise ValueError(f"{source} has no rows below its header, on line {grid.index[start]}.")
    columns = [
        Column.from_cells(name, body[position])
        for name, position in zip(top[start], grid.columns, strict=True)
    ]
    return _check_names([column for column in columns if column.name or any(column.texts)], source)


def _without_units(body: pd.DataFrame, source: str) -> pd.DataFrame:
    """Leave out a row of units: it has no identifier, and words only where numbers follow."""
    if len(body) < 2:
        return body
    units, below = ([tidy_text(cell) for cell in row] for row in body.head(2).to_numpy())
    filled = [(unit, cell) for unit, cell in zip(units, below, strict=True) if unit]
    if units[0] or not below[0] or any(is_number(u) or not is_number(c) for u, c in filled):
        return body
    warn(f"{source}: line {body.index[0]} was taken for units ({listing(dict(filled))}); left out.")
    return body.iloc[1:]


def _without_footer(body: pd.DataFrame, source: str) -> pd.DataFrame:
    """Leave out the rows of totals or means with which a spreadsheet often ends."""
    end = len(body)
    while end > 1 and tidy_text(body.iat[end - 1, 0]).casefold().rstrip(":") in _SUMMARIES:
        end -= 1
    labels = body.iloc[end:, 0]
    if labels.empty or labels.duplicated().any() or body.iloc[:end, 0].isin(labels).any():
        return body
    warn(f"{source}: line {listing(labels.index)} sums up the rows above it; left out.")
    return body.iloc[:end]


def _is_filled(cells: pd.Series) -> pd.Series:
    return ~cells.isin([text for text in cells.unique() if not tidy_text(text)])


def _header_position(rows: list[list[str]], source: str) -> int:
    """Find the header: the first row that is not a title or a note above the table."""
    counts = [sum(map(bool, row)) for row in rows]
    wordy = [not any(map(is_number, row)) for row in rows]
    usual = np.median(counts[len(counts) // 2 :])
    start = 0
    while start < len(rows) - 1 and counts[start] < usual:
        if not rows[start][0] and counts[start] >= usual - 1:  # only the row names lack a name
            break
        # A short row is itself the header, unless a fuller row of words follows it.
        fuller = next(i for i in range(start + 1, len(rows)) if counts[i] >= usual)
        if not wordy[fuller] and (2 * counts[start] >= usual or fuller == start + 1):
            break
        start += 1
    if notes := [row for row, count in zip(rows[:start], counts, strict=False) if count > 1]:
        warn(
            f"{source}: the header was taken to be {listing(filter(None, rows[start]))}, and "
            f"{' '.join(notes[0]).strip()!r} to be a note above it. To choose the header's line, "
            "use read_table(path, skiprows=...)."
        )
    if 2 * sum(map(is_number, rows[start])) >= counts[start]:
        raise ValueError(
            f"{source} seems to have no header: its table starts with {listing(rows[start])}. "
            "Add a row of names; if these are the names, use read_table(path, skiprows=...) "
            "with the number of lines above them."
        )
    return start


def _check_names(columns: list[Column], source: str) -> list[Column]:
    first = columns[0]
    if not first.name and len(columns) > 1:
        if first.texts[0] in ("0", "1") and all(map(str.isdigit, first.texts)):
            warn(f"{source}: the first column has no name and numbers the rows; left out.")
            columns = columns[1:]
        else:  # row names, as R and pandas write them
            columns = [Column("index", first.texts, first.codes, first.lines), *columns[1:]]
    names = [column.name for column in columns]
    for column in columns:
        if not column.name:
            raise ValueError(
                f"{source}: {column.locate(next(filter(None, column.texts)))} stands under no "
                "name. Name that column, or put quotation marks around a cell on that line "
                "that holds the separator."
            )
        if names.count(column.name) > 1:
            raise ValueError(f"{source} has several columns named {column.name!r}. Rename them.")
    return columns
