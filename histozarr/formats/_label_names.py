"""The names of an atlas's labels, from a CSV, a FreeSurfer colour table or an ITK-SNAP one."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path

from histozarr._errors import InputError
from histozarr._text import read_text
from histozarr.formats._tables import read_rows

_NUMBERS = ("label", "id", "index", "idx", "value", "number", "label id", "structure id")
_NAMES = ("name", "label name", "structure name", "structure", "region", "label", "description")
_SNAP = re.compile(r'^\s*(\d+)(?:\s+[\d.]+){6}\s+"(.*)"\s*$', re.MULTILINE)
_FREESURFER = re.compile(r"^\s*(\d+) +([^\s,;\t]+)(?: +\d+){3,4}\s*(?:#.*)?$", re.MULTILINE)


def read_label_names(path: Path) -> dict[int, str]:
    """Each label's name."""
    text = read_text(path)
    if pairs := _SNAP.findall(text) or _FREESURFER.findall(text.replace("\t", " ")):
        return {int(number): name for number, name in pairs}
    rows = [row for row in read_rows(path) if not row[0].startswith("#")]
    number, name = 0, 1
    if rows and not any(_is_whole(cell) for cell in rows[0]):
        header = [cell.casefold().replace("_", " ") for cell in rows.pop(0)]
        whole = [n for n in range(len(header)) if rows and _is_whole(rows[0][n])]
        words = [n for n in range(len(header)) if n not in whole]
        number, name = _column(header, whole, _NUMBERS), _column(header, words, _NAMES)
    if min(number, name) < 0 or not rows or len(rows[0]) < 2:
        raise InputError(f"{path}: needs a column of label numbers, and one of their names.")
    if faulty := [row[number] for row in rows if not _is_whole(row[number])]:
        raise InputError(f"{path}: {faulty[0]!r} is not a label's number.")
    return {int(float(row[number])): row[name] for row in rows}


def _is_whole(cell: str) -> bool:
    return re.fullmatch(r"-?\d+(\.0*)?", cell) is not None


def _column(header: list[str], among: list[int], titles: tuple[str, ...]) -> int:
    named = [n for title in titles for n in among if header[n] == title]
    return next(iter(named or among), -1)


def labels_called(name: str, names: Mapping[int, str]) -> list[int]:
    """The labels of this name or number, in any letter case; or else those whose name holds it."""

    def plain(text: str) -> str:
        return " ".join(re.findall(r"\w+", text.casefold().replace("_", " ")))

    if name.isdecimal():
        return [int(name)]
    exact = [label for label, own in names.items() if plain(own) == plain(name)]
    return exact or [n for n, own in names.items() if f" {plain(name)} " in f" {plain(own)} "]


def nearest_name(name: str, names: Mapping[int, str]) -> str:
    """A hint for a name that no label has."""
    nearest = difflib.get_close_matches(name, list(names.values()), n=1)
    return f" Did you mean {nearest[0]}?" if nearest else ""
