"""Images as multiscale OME-Zarr 0.5, with one group a level so that xarray opens them too."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from histozarr.formats._arrays import StoredPixels
from histozarr.formats._stores import read_record
from histozarr.grids._grid import Grid
from histozarr.grids._lazy import Pixels
from histozarr.images._image import Image
from histozarr.images._turning import Turn, Turned


def level_path(level: int) -> str:
    """Where a level's pixels lie in a store."""
    return f"s{level}/image"


def space_axes(grid: Grid) -> list[dict[str, Any]]:
    """OME's description of a grid's axes."""
    return [{"name": dim, "type": "space", "unit": "millimeter"} for dim in grid.dims]


def scale_and_translation(grid: Grid, base: Grid, leading: int) -> list[dict[str, Any]]:
    """OME's placement of a level. It cannot turn: an oblique grid counts from `base`'s origin."""
    origin = grid.origin
    if (turn := Turn.upright(grid)) is None or turn.is_needed:
        origin = base.to_index([grid.origin])[0] * base.spacing
    return [
        {"type": "scale", "scale": [1.0] * leading + grid.spacing[::-1].tolist()},
        {"type": "translation", "translation": [0.0] * leading + origin[::-1].tolist()},
    ]


def ome_attributes(image: Image, grids: Sequence[Grid]) -> dict[str, Any]:
    """What other OME-Zarr readers go by."""
    channel_axis = [{"name": "c", "type": "channel"}] if image.channels else []
    datasets = [
        {
            "path": level_path(level),
            "coordinateTransformations": scale_and_translation(grid, grids[0], len(channel_axis)),
        }
        for level, grid in enumerate(grids)
    ]
    multiscale = {
        "name": "image",
        "axes": channel_axis + space_axes(grids[0]),
        "datasets": datasets,
    }
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
    if image.channels and image.ndim == 2:
        top = int(np.iinfo(image.dtype).max) if image.dtype.kind in "ui" else 255
        window = {"min": 0, "max": top, "start": 0, "end": top}
        usual = itertools.cycle(["FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00"])
        own = image._facts.get("colours") or [None] * len(image.channels)
        ome["omero"] = {
            "channels": [
                {"label": name, "color": colour or other, "window": window}
                for name, colour, other in zip(image.channels, own, usual, strict=False)
            ]
        }
    return {"ome": ome}


def image_record(image: Image, grids: Sequence[Grid]) -> dict[str, Any]:
    """What we go by: OME-Zarr 0.5 has no place for an oblique affine."""
    return {
        "values": image.kind,
        "dtype": image.dtype.name,
        "channels": image.channels,
        "levels": [grid._record() for grid in grids],
        "facts": image._facts,
    }


def open_image_store(location: str, pixel_size: tuple[float, ...] | None = None) -> Image:
    """Open a store that `convert` wrote."""
    record = read_record(location, "image")
    grids = [Grid(**level) for level in record["levels"]]
    if pixel_size:
        correction = np.diag([*(pixel_size / grids[0].spacing), 1])
        grids = [Grid(grid.shape, correction @ grid.affine) for grid in grids]
    count = len(record["channels"] or [0])
    turn = Turn(*map(tuple, record["stored_as"])) if "stored_as" in record else None
    levels: list[Pixels] = [
        StoredPixels(
            f"{location}/{level_path(level)}",
            record["id"],
            turn.of_grid(grid) if turn else grid,
            count,
            record["dtype"],
            record["shard"],
        )
        for level, grid in enumerate(grids)
    ]
    if turn:
        levels = [Turned(p, turn.inverse(), grid) for p, grid in zip(levels, grids, strict=True)]
    name = location.rpartition("/")[2]
    return Image(
        levels, name=name, kind=record["values"], channels=record["channels"], facts=record["facts"]
    )
