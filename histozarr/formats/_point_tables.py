"""Points in CSV tables, as spreadsheets and annotation tools save them."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from histozarr._errors import InputError
from histozarr._text import read_text
from histozarr.formats._files import check_readable, replacing
from histozarr.formats._tables import as_text_cell
from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import covers

_MAX_BYTES = 2 * 10**8
_HEADING = re.compile(
    r"(?:centroid[ _])?([xyz])(?:[ _]*[(\[]?(mm|px|pixels?|vox|voxels?|[uμ]m)[)\]]?)?"
)
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|mean|average|median)( \(?n.*)?:?", re.IGNORECASE
)


@dataclass(frozen=True)
class PointTable:
    """Points, the unit that their headings name (`mm`, `pixels` or None), and the other columns."""

    points: Array
    unit: str | None
    other_names: list[str]
    other_rows: list[list[str]]
    is_qupaths: bool = False  # QuPath counts from the corner of a slide's scanned region


def read_points(path: Path) -> PointTable:
    """Read a table whose headings include x, y and perhaps z, or one of bare coordinates."""
    check_readable(path)
    text = read_text(path, _MAX_BYTES)
    for delimiter in ";\t, ":
        try:
            rows = list(
                enumerate(
                    csv.reader(
                        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
                    ),
                    start=1,
                )
            )
        except csv.Error as error:
            raise InputError(f"{path}: is not a CSV table ({error}).") from error
        rows = [(line, row) for line, row in rows if any(cell.strip() for cell in row)]
        if delimiter == " ":
            rows = [(line, [cell for cell in row if cell]) for line, row in rows]
        for place, (_, row) in enumerate(rows[:20]):  # titles may stand above the headings
            found = [
                (m[1], number, m[2])
                for number, cell in enumerate(row)
                if (m := _HEADING.fullmatch(cell.strip().casefold()))
            ]
            if {"x", "y"} <= {axis for axis, _, _ in found}:
                return _table(path, row, sorted(found), rows[place + 1 :])
        if (
            rows
            and {len(row) for _, row in rows} in ({2}, {3})
            and all(_is_number(cell) for cell in rows[0][1])
        ):
            names = list("xyz"[: len(rows[0][1])])
            first = [row[0].strip() for _, row in rows]
            if (
                len(names) == 2
                or len(rows) < 2
                or first not in ([str(n + s) for n in range(len(rows))] for s in (0, 1))
            ):
                return _table(path, names, [(axis, n, None) for n, axis in enumerate(names)], rows)
    raise InputError(
        f"{path}: has no columns headed x and y. Add a first row such as `x,y` or `name,x,y,z`."
    )


def read_landmarks(
    path: Path, grid: Grid, units: str | None = None, corner: Sequence[float] | None = None
) -> Array:
    """A table's points in an image, in mm. Where nothing names their unit, their range must.

    `corner` is the pixel at which a slide's scanned region starts.
    """
    table = read_points(path)
    points = table.points
    if points.shape[1] < grid.ndim or points[:, grid.ndim :].any() or not len(points):
        raise InputError(f"{path}: needs {grid.ndim}D points, for a {grid.ndim}D image.")
    points = points[:, : grid.ndim]
    readings = {"mm": points, "pixels": grid.to_world(points)}
    if table.is_qupaths and corner and grid.ndim == 2:
        readings = {unit: found + grid.spacing * corner for unit, found in readings.items()}
    possible = {unit: found for unit, found in readings.items() if covers(grid, found).all()}
    unit = table.unit or (units if grid.ndim == 2 else "mm")
    if unit is None and len(possible) == 2 and not np.allclose(points, readings["pixels"]):
        # Points that would all huddle in one corner were not meant that way.
        reach = {
            u: (grid.to_index(found) / grid.shape[::-1]).max() for u, found in possible.items()
        }
        possible = {u: found for u, found in possible.items() if reach[u] > 0.2}
        if len(possible) != 1:
            raise InputError(
                f"{path}: its points may be pixels or mm. "
                "Head its columns `x_px` or `x_mm`, or give `units`."
            )
    unit = unit or next(iter(possible), None)
    if unit not in possible:
        raise InputError(
            f"{path}: has points outside its image, read as {unit or 'pixels or as mm'}. "
            "Check their unit, and that the two tables are not swapped."
        )
    return possible[unit]


def write_points(path: Path, table: PointTable, distances: Array | None = None) -> None:
    """Write the other columns, then the coordinates, then any `distances` in mm."""
    suffix, values = "_px" if table.unit == "pixels" else "", table.points
    names = [axis + suffix for axis in "xyz"[: values.shape[1]]]
    if distances is not None:
        names, values = [*names, "distance_mm"], np.column_stack([values, distances])
    with replacing(path) as file, file.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        writer.writerow([*map(as_text_cell, table.other_names), *names])
        writer.writerows(
            [*map(as_text_cell, row), *point]
            for row, point in zip(table.other_rows, values.round(9).tolist(), strict=True)
        )


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", cell.strip().lower()) is not None


def _table(
    path: Path,
    names: list[str],
    found: list[tuple[str, int, str | None]],
    rows: list[tuple[int, list[str]]],
) -> PointTable:
    axes, columns, units = zip(*found, strict=True)
    if len(set(axes)) < len(axes) or len(set(units)) > 1:
        raise InputError(
            f"{path}: has an axis twice, or axes in different units. Keep one column for each."
        )
    while rows and any(_SUMMARY.fullmatch(cell.strip()) for cell in rows[-1][1]):
        rows = rows[:-1]
    for line, row in rows:
        if (
            len(row) <= max(columns)
            or any(c.strip() for c in row[len(names) :])
            or not all(_is_number(row[c]) for c in columns)
        ):
            raise InputError(
                f"{path}, line {line}: needs a number under each of {', '.join(axes)}, and no "
                "cell without a heading."
            )
    points = np.array(
        [[float(row[c].replace(",", ".")) for c in columns] for _, row in rows]
    ).reshape(-1, len(columns))
    if not np.isfinite(points).all():
        raise InputError(f"{path}: has a number too large to be a coordinate.")
    unit = units[0] and ("mm" if units[0].endswith("m") else "pixels")
    others = [c for c in range(len(names)) if c not in columns]
    other_rows = [[row[c] if c < len(row) else "" for c in others] for _, row in rows]
    return PointTable(
        points / (1000 if units[0] in ("um", "μm") else 1),
        unit,
        [names[c] for c in others],
        other_rows,
        names[columns[0]].lower().startswith("centroid ")
        or (path.suffix.lower() == ".tsv" and names[:2] == ["x", "y"] and "class" in names),
    )
