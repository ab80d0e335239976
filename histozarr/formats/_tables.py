"""Tables of text as people save them: CSV with any separator, or an Excel workbook."""

import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from pathlib import Path

from histozarr._errors import InputError
from histozarr._text import read_text
from histozarr.formats._files import check_readable

_SEPARATORS = "\t;,|"


def read_rows(path: Path) -> list[list[str]]:
    """The rows that are not empty, all of one length, with each cell stripped."""
    return list(numbered_rows(path).values())


def numbered_rows(path: Path) -> dict[int, list[str]]:
    """`read_rows`, by the numbers that a spreadsheet shows."""
    check_readable(path)
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: cannot be read. Save it as .xlsx or as CSV.")
    rows = _workbook_rows(path) if zipfile.is_zipfile(path) else _text_rows(path)
    stripped = {n: [cell.strip() for cell in row] for n, row in enumerate(rows, start=1)}
    kept = {n: row for n, row in stripped.items() if any(row)}
    width = max(map(len, kept.values()), default=0)
    return {n: row + [""] * (width - len(row)) for n, row in kept.items()}


def _text_rows(path: Path) -> list[list[str]]:
    text = read_text(path).lstrip("\ufeff")
    separators = _SEPARATORS
    if text[:4].lower() == "sep=":  # Excel's own note
        separators, text = text[4], text[5:]

    def split(separator: str) -> list[list[str]]:
        stream = io.StringIO(text, newline=None)
        return list(csv.reader(stream, delimiter=separator, skipinitialspace=separator != " "))

    def evenness(rows: list[list[str]]) -> int:
        """How many rows have the commonest number of cells, of two or more."""
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    try:
        return max(map(split, separators), key=evenness)
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV table ({error}).") from error


def _workbook_rows(path: Path) -> list[list[str]]:
    """Of the first sheet that holds anything. A merged cell gives its value to all its rows."""
    import openpyxl

    try:
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, data_only=True)
    except (KeyError, ValueError, OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is not an Excel workbook ({error}).") from error
    for sheet in book.worksheets:
        rows = [[_as_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        for span in sheet.merged_cells.ranges:
            for row in rows[span.min_row : span.max_row]:
                row[span.min_col - 1] = rows[span.min_row - 1][span.min_col - 1]
        if any(map(any, rows)):
            return rows
    return []


def _as_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def as_text_cell(cell: object) -> object:
    """A cell that a spreadsheet will not run as a formula. `-3` and `+/-` stay as they are."""
    runs = isinstance(cell, str) and re.match(r"\s*([=@]|[+-].*\w)", cell)
    is_number = runs and re.fullmatch(r"\s*[+-][\d.,]+(e[+-]?\d+)?\s*", str(cell), re.IGNORECASE)
    return f"'{cell}" if runs and not is_number else cell
