"""Cells that QuPath has detected: its table of measurements, or its GeoJSON."""

import csv
import io
import json
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from histozarr._errors import InputError
from histozarr._text import open_text
from histozarr.formats._files import check_readable, reading
from histozarr.formats._geojson import class_of, is_geojson
from histozarr.grids._grid import Array
from histozarr.grids._interpolation import covers
from histozarr.images._image import Image

UNCLASSIFIED = "unclassified"

_CENTROID = re.compile(r"(?:centroid[ _]?)?([xy])(?:[ _]*[(\[]?(\S{0,2}m|px|pixels?)[)\]]?)?", re.I)
_BLOCK = 2**22  # characters
_NOT_CELLS = ("annotation", "image", "tma core", "root", "tile")


class Cells(NamedTuple):
    """`(N, 2)` centres in the slide's mm, and for each the index of its class in `names`."""

    points: Array
    classes: Array
    names: list[str]


def read_cells(path: Path, slide: Image) -> Cells:
    """Millions of them, of which only the centres and classes are held."""
    check_readable(path)
    with reading(path, "QuPath's detections"):
        points, classes, names, unit = (_from_geojson if is_geojson(path) else _from_table)(path)
    # QuPath counts from the corner of the scanned region, and a pixel's centre is at a half.
    pixels = points if unit == "px" else points * (1 if unit == "mm" else 1e-3) / slide.grid.spacing
    placed = slide.grid.to_world(pixels - 0.5 + (slide._facts.get("corner") or 0))
    if len(placed) and covers(slide.grid, placed).mean() < 0.9:
        raise InputError(
            f"{path}: many of its cells lie outside {slide.name}. Check that they are this "
            "slide's, and that QuPath had the same pixel size."
        )
    return Cells(np.ascontiguousarray(placed), classes.astype(np.uint16), names)


def check_cells_file(path: Path) -> None:
    """Refuse, from its first lines, a file that holds no detections."""
    check_readable(path)
    with reading(path, "QuPath's detections"):
        next(_features(path), None) if is_geojson(path) else _headings(path)


def _headings(path: Path) -> tuple[int, str, list[str], dict[str, tuple[int, str | None]]]:
    """The number of their line, the separator, the headings, and each axis's column and unit."""
    with open_text(path) as file:
        for number, line in zip(range(20), file, strict=False):
            for separator in "\t;,":
                cells = [c.strip() for c in next(csv.reader([line], delimiter=separator), [])]
                found = ((n, _CENTROID.fullmatch(cell)) for n, cell in enumerate(cells))
                axes = {match[1].lower(): (n, match[2]) for n, match in found if match}
                if len(axes) == 2:
                    return number, separator, cells, axes
    raise InputError(
        f"{path}: has no columns `Centroid X µm` and `Centroid Y µm`. In QuPath, export the "
        "measurements of the detections."
    )


def _from_table(path: Path) -> tuple[Array, Array, list[str], str]:
    import pandas as pd

    skipped, separator, headings, axes = _headings(path)
    titles = [heading.lower() for heading in headings]
    kind, image, label = (
        next((titles.index(title) for title in options if title in titles), None)
        for options in (["object type"], ["image"], ["classification", "class"])
    )
    words = [column for column in (kind, image, label) if column is not None]
    with open_text(path) as file:
        table = pd.read_csv(
            file,
            sep=separator,
            header=None,
            skiprows=skipped + 1,
            names=range(len(headings)),
            index_col=False,
            usecols=[axes["x"][0], axes["y"][0], *words],
            dtype=dict.fromkeys(words, "category"),
            keep_default_na=False,
        )
    if image is not None and table[image].nunique() > 1:
        raise InputError(f"{path}: holds the cells of several images. Export one at a time.")
    if kind is not None:
        table = table[
            ~table[kind].astype(str).str.lower().isin([*_NOT_CELLS, "total", "sum", "mean"])
        ]
    if (first := table[axes["x"][0]]).dtype.kind not in "if":  # spreadsheets add empty rows
        table = table[first.astype(str).str.strip() != ""]
    columns = [table[axes[axis][0]] for axis in "xy"]
    points = np.column_stack(
        [c if c.dtype.kind in "if" else c.astype(str).str.replace(",", ".") for c in columns]
    ).astype(float)
    classes, names = np.zeros(len(table), int), [UNCLASSIFIED]
    if label is not None:
        own = table[label].cat.remove_unused_categories().cat
        classes, names = own.codes.to_numpy(), [str(n) or UNCLASSIFIED for n in own.categories]
    unit = (axes["x"][1] or "px").lower()
    return points, classes, names, "px" if unit.startswith("p") else unit


def _from_geojson(path: Path) -> tuple[Array, Array, list[str], str]:
    centres, classes, names = array("d"), array("l"), dict[str, int]()
    for feature in _features(path):
        about = feature.get("properties") or {}
        if str(about.get("objectType") or about.get("object_type")).lower() in _NOT_CELLS:
            continue
        name = class_of(feature) or UNCLASSIFIED
        for centre in _centres(feature.get("nucleusGeometry") or feature["geometry"]):
            centres.extend(centre[:2])
            classes.append(names.setdefault(name, len(names)))
    return np.reshape(centres, (-1, 2)), np.array(classes), list(names), "px"


def _centres(geometry: dict[str, Any]) -> list[Any]:
    kind, coordinates = geometry["type"], geometry["coordinates"]
    if kind.endswith("Point"):
        return coordinates if kind == "MultiPoint" else [coordinates]
    ring = (max(coordinates, key=lambda p: len(p[0])) if kind == "MultiPolygon" else coordinates)[0]
    area = x = y = 0.0
    for (x0, y0, *_), (x1, y1, *_) in zip(ring, ring[1:] + ring[:1], strict=True):
        twice = x0 * y1 - x1 * y0
        area, x, y = area + twice, x + (x0 + x1) * twice, y + (y0 + y1) * twice
    return [(x / area / 3, y / area / 3) if area else ring[0]]


def _features(path: Path) -> Iterator[dict[str, Any]]:
    """One at a time: as Python's objects, all of them would take gigabytes."""
    decode, gap = json.JSONDecoder().raw_decode, re.compile(r"[\s,]*")
    with open_text(path) as file:
        text = file.read(_BLOCK)
        start = re.match(r"\s*\[", text) or re.search(r'"features"\s*:\s*\[', text)
        if start is None:
            yield json.load(io.StringIO(text + file.read()))
            return
        at = start.end()
        while True:
            at = gap.match(text, at).end()  # type: ignore[union-attr]
            if text[at : at + 1] == "]":
                return
            try:
                feature, at = decode(text, at)
            except json.JSONDecodeError:
                if not (more := file.read(_BLOCK)):
                    raise
                text, at = text[at:] + more, 0
            else:
                yield feature
