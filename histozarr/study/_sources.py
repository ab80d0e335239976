"""A study's input files, as jobs carry them and as workers open them."""

import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from histozarr._errors import InputError
from histozarr.formats._conversion import Conversion
from histozarr.formats._opening import open_image
from histozarr.formats._stores import begin_store, filesystem, remove, staging_folder, write_file
from histozarr.images._directions import Convention
from histozarr.images._image import Image, Kind
from histozarr.methods._register import open_mask
from histozarr.registration._greyscale import Greyscale, greyscale_of
from histozarr.study._jobs import Context
from histozarr.tissue._photos import find_slabs, number_slabs

_BYTES_PER_TASK = 24 * 2**20
_MAX_TASKS = 32


@dataclass(frozen=True)
class Convert:
    """The work of converting one file. A large slide is shared among several tasks.

    Each stage may run twice, as it does when a worker dies with its result.
    """

    path: str
    ndim: int
    pixel_size: tuple[float, ...] | None = None
    kind: Kind | None = None
    convention: Convention | None = None
    compact: bool = False

    def open(self) -> Image:
        """The file, which must be what its place in the study calls for."""
        image = open_image(self.path, self.pixel_size, kind=self.kind, convention=self.convention)
        if image.ndim != self.ndim:
            wanted = "an MRI volume" if self.ndim == 3 else "a slide or photo"
            raise InputError(
                f"{self.path}: is {image.ndim}D, where {wanted} belongs. Check the study file."
            )
        return image

    @property
    def tasks(self) -> int:
        """How many tasks share the pieces. Formats that decode as a whole get one."""
        path = Path(self.path)
        if self.ndim == 3 or path.suffix.lower() in (".jpg", ".jpeg", ".png") or not path.is_file():
            return 1
        return min(path.stat().st_size // _BYTES_PER_TASK + 1, _MAX_TASKS)

    def __call__(self, context: Context) -> None:
        token = uuid.uuid4().hex
        try:
            self.begin(token, context)
            self.write(token, 0, 1, context)
            self.finish(token, context)
        finally:
            remove(staging_folder(context.destination, token))

    def begin(self, token: str, context: Context) -> None:
        """Lay out the empty store."""
        fs, marker = filesystem(self._marker(token, context))
        if not fs.exists(marker):
            conversion = self._conversion(token, context)
            begin_store(context.destination, "image", token)
            conversion.create_arrays()
            write_file(self._marker(token, context), b"")

    def write(self, token: str, number: int, count: int, context: Context) -> None:
        """Write one task's share."""
        conversion = self._conversion(token, context)
        for piece in conversion.pieces[number::count]:
            conversion.write_piece(piece)

    def finish(self, token: str, context: Context) -> None:
        """Complete the store."""
        conversion = self._conversion(token, context)
        conversion.write_top()
        remove(self._marker(token, context))
        conversion.finish(context.destination, context.record())

    def _conversion(self, token: str, context: Context) -> Conversion:
        return Conversion(self.open(), staging_folder(context.destination, token), self.compact)

    def _marker(self, token: str, context: Context) -> str:
        return f"{staging_folder(context.destination, token)}/.begun"


@dataclass(frozen=True)
class Operand:
    """A converted image as one side of a fit."""

    key: str
    name: str
    mask: str | None = None
    number: int | None = None

    def image(self, context: Context) -> Image:
        """The image, or its chosen slab."""
        image = open_image(context.location(self.key))._named(self.name)
        if self.number is None:
            return image
        slabs = find_slabs(image)
        if self.number > len(slabs):
            raise InputError(
                f"{self.name}: shows {len(slabs)} slabs, so there is no number {self.number}. "
                f"{_SEE_THEM}"
            )
        return slabs[self.number - 1]

    def grey(self, context: Context, photo: bool = False) -> Greyscale:
        """The image, prepared for a fit."""
        return greyscale_of(self.image(context), open_mask(self.mask), photo)


_SEE_THEM = "`histozarr slabs PHOTO --out numbered.png` shows their numbers."


def check_single_slab(photo: Greyscale) -> None:
    """Refuse a photo of several slabs, where none was chosen."""
    areas = np.bincount(number_slabs(photo.tissue.mask).ravel())[1:]
    if photo.given_mask is None and (areas > 0.4 * areas.max(initial=0)).sum() > 3:
        raise InputError(
            f"{photo.name}: shows {len(areas)} slabs. Choose one with `number`; {_SEE_THEM}"
        )
