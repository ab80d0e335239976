"""What one job leaves for another: plain data, arrays and transforms."""

import itertools
from collections.abc import Mapping
from typing import Any

import zarr

from histozarr.formats._arrays import write_pictures
from histozarr.formats._stores import finish_store, read_record, staged
from histozarr.formats._transform_store import decode, encode


def write_notes(
    destination: str, notes: Any, record: Mapping[str, Any], pictures: Mapping[str, bytes]
) -> None:
    """Write a store of notes."""
    with staged(destination, "notes") as staging:
        root = zarr.create_group(staging)
        content = {"notes": encode(notes, root, itertools.count(), {}), **record}
        finish_store(
            staging, destination, "notes", content | {"pictures": write_pictures(root, pictures)}
        )


def read_notes(location: str, part: str = "") -> Any:
    """The notes, or only those under one name. Arrays of up to 16 values come back as lists."""
    notes = read_record(location, "notes")["notes"]
    return decode(notes.get(part) if part else notes, location)
