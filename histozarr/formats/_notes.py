"""What one job leaves for another: plain data, arrays and transforms."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import zarr

from histozarr.formats._arrays import write_pictures
from histozarr.formats._stores import filesystem, finish_store, read_record, staged, write_file
from histozarr.formats._transform_store import Packing, decode


def write_notes(
    destination: str,
    notes: Any,
    parts: Mapping[str, Any],
    record: Mapping[str, Any],
    pictures: Mapping[str, bytes],
) -> None:
    """Write a store of notes. Each of its `parts` is a file, so that one can be read alone."""
    with staged(destination, "notes") as staging:
        root, packing = zarr.create_group(staging), Packing()
        content = {"notes": packing.encode(notes), **record}
        for name, part in parts.items():
            write_file(_file_of(staging, name), json.dumps(packing.encode(part)).encode())
        packing.write(root)
        finish_store(
            staging, destination, "notes", content | {"pictures": write_pictures(root, pictures)}
        )


def read_notes(location: str, part: str = "") -> Any:
    """The notes, or one part if it is there. Arrays of up to 16 values come back as lists."""
    if not part:
        return decode(read_record(location, "notes")["notes"], location)
    fs, path = filesystem(_file_of(location, part))
    return decode(json.loads(fs.cat_file(path)), location) if fs.exists(path) else None


def _file_of(location: str, part: str) -> str:
    return f"{location}/parts/{hashlib.sha256(part.encode()).hexdigest()[:20]}.json"
