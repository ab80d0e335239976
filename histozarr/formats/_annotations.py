"""The areas that QuPath's GeoJSON outlines."""

from pathlib import Path
from typing import Any

import numpy as np

from histozarr._errors import InputError
from histozarr.formats._files import reading
from histozarr.formats._geojson import class_of, read_geojson
from histozarr.grids._grid import Array
from histozarr.images._image import Image


def read_annotations(path: Path, slide: Image) -> dict[str, list[list[Array]]]:
    """For each name, or else class, its polygons: each an outline and its holes, in mm."""
    content, corner = read_geojson(path), slide._facts.get("corner") or 0
    areas: dict[str, list[list[Array]]] = {}
    with reading(path, "GeoJSON"):
        features = content if isinstance(content, list) else content.get("features", [content])
        for number, feature in enumerate(features, start=1):
            about = feature.get("properties") or {}
            if about.get("objectType", "annotation") != "annotation":
                continue
            name = str(about.get("name") or class_of(feature) or f"annotation {number}")
            for polygon in _polygons(feature.get("geometry", feature)):
                rings = [np.array(ring, float)[:, :2] - 0.5 + corner for ring in polygon]
                areas.setdefault(name, []).append([slide.grid.to_world(ring) for ring in rings])
    if not areas:
        raise InputError(f"{path}: outlines no area. In QuPath, export the annotations as GeoJSON.")
    return areas


def _polygons(geometry: dict[str, Any] | None) -> list[Any]:
    if geometry is None:
        return []
    if geometry["type"] == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons(part)]
    coordinates = geometry["coordinates"]
    return {"Polygon": [coordinates], "MultiPolygon": coordinates}.get(geometry["type"], [])
