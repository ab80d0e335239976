"""What was fixed with the mouse, as JSON files beside the study file.

`STUDY.fixes/` has a file for each fit or picture, named as its store is. A run uses what is `kept`;
a `draft` is work in the viewer that has not been kept yet. Lengths are in mm.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import locket
from pydantic import Field, ValidationError

from histozarr._errors import InputError
from histozarr._text import read_text
from histozarr._yaml import Strict
from histozarr.formats._files import replacing

Point = tuple[float, float]
Polygon = Annotated[tuple[Point, ...], Field(min_length=3)]
Position = Annotated[tuple[float, ...], Field(min_length=2, max_length=3)]


class Fix(Strict):
    """Of a fit: `landmarks`, a `centre`, a face or a matrix to `start` from; or of a picture.

    Each landmark is a point of the source and its partner in the target.
    """

    landmarks: tuple[tuple[Point, Position], ...] = ()
    centre: Position | None = None
    mirrored: bool | None = None
    start: tuple[tuple[float, ...], ...] | None = None
    ignore: tuple[Polygon, ...] = ()
    mask: tuple[Polygon, ...] = ()
    crop: tuple[Point, Point] | None = None


class FixFile(Strict):
    """`rulings` holds `accepted` or `rejected` for each fit that was looked at, by its likeness."""

    format_version: Literal[1] = 1
    kept: Fix = Fix()
    draft: Fix | None = None
    rulings: dict[str, Literal["accepted", "rejected"]] = {}

    @property
    def current(self) -> Fix:
        """What the viewer shows."""
        return self.draft or self.kept


class Fixes:
    """The folder of one study's."""

    def __init__(self, study: str) -> None:
        self.folder = Path(study).with_suffix(".fixes")

    def read_all(self) -> dict[str, FixFile]:
        """By the keys of their stores."""
        files = (file for file in sorted(self.folder.rglob("*.json")) if file.name[0] != ".")
        keys = (file.relative_to(self.folder).with_suffix(".zarr").as_posix() for file in files)
        return {key: self.read(key) for key in keys}

    def read(self, key: str) -> FixFile:
        """One, which is empty if there is no such file."""
        path = self._path(key)
        try:
            return FixFile.model_validate_json(read_text(path)) if path.exists() else FixFile()
        except ValidationError as error:
            fault = error.errors()[0]
            where = ".".join(map(str, fault["loc"])) or "JSON"
            raise InputError(f"{path}: {where}: {fault['msg']}. Mend or remove it.") from None

    def change(self, key: str, change: Callable[[FixFile], dict[str, Any]]) -> FixFile:
        """Set the fields that `change` gives for the file as it is now, with no one in between."""
        self.folder.mkdir(exist_ok=True)
        with locket.lock_file(self.folder / ".lock"):
            before = self.read(key)
            after = FixFile.model_validate(dict(before) | change(before))
            content = {"format_version": 1, **after.model_dump(mode="json", exclude_defaults=True)}
            with replacing(self._path(key)) as path, path.open("w", encoding="utf-8") as file:
                json.dump(content, file)
                file.flush()
                os.fsync(file.fileno())
        return after

    def edit(self, key: str, change: Callable[[Fix], dict[str, Any]]) -> None:
        """Likewise, of the draft."""
        self.change(key, lambda file: {"draft": dict(file.current) | change(file.current)})

    @property
    def is_writable(self) -> bool:
        """Whether fixes can be saved."""
        return os.access(self.folder if self.folder.exists() else self.folder.parent, os.W_OK)

    def _path(self, key: str) -> Path:
        return self.folder / f"{key.removesuffix('.zarr')}.json"
