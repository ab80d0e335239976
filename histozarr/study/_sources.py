"""A study's input files, as jobs carry them and as workers open them."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from histozarr._errors import InputError
from histozarr.formats._conversion import Conversion
from histozarr.formats._opening import open_image
from histozarr.formats._stores import begin_store, filesystem, remove, staging_folder, write_file
from histozarr.images._directions import Convention
from histozarr.images._image import Image, Kind
from histozarr.methods._inputs import open_mask
from histozarr.registration._greyscale import Greyscale, greyscale_of
from histozarr.study._jobs import Context
from histozarr.study._saving import save_converted
from histozarr.tissue._calibration import Rectangle, calibrate
from histozarr.tissue._photos import find_slabs, number_slabs
from histozarr.tissue._segmentation import Classifier

_BYTES_PER_TASK = 24 * 2**20
_MAX_TASKS = 32

Name = TypeVar("Name")
Read = TypeVar("Read")
Examples = tuple[tuple[str, str, str], ...]  # a picture, its mask, and their fingerprint


@dataclass(frozen=True)
class Calibrating:
    """A study's `calibration`, with its path resolved."""

    size: tuple[float, ...]
    corners: Any
    reference: str | None

    def rectangle(self, photo: Image) -> tuple[Image, Rectangle]:
        """The photo in which the rectangle is given or found, and the rectangle."""
        photo = open_image(self.reference, 1.0) if self.reference else photo
        return photo, Rectangle(photo, self.size, self.corners)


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
    calibration: Calibrating | None = None

    def open(self) -> Image:
        """The image, calibrated if the study asks for that."""
        image = self.header()
        if (known := self.calibration) is None:
            return image
        reference = open_image(known.reference, 1.0) if known.reference else None
        return calibrate(
            image,
            known.size,
            known.corners,
            reference=reference,
            pixel_size=self.pixel_size[0] if self.pixel_size else None,
        )

    def header(self) -> Image:
        """The file, which must be what its place in the study calls for."""
        size = 1.0 if self.calibration else self.pixel_size
        image = open_image(self.path, size, kind=self.kind, convention=self.convention)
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
        if (
            self.ndim == 3
            or self.calibration
            or path.suffix.lower() in (".jpg", ".jpeg", ".png")
            or not path.is_file()
        ):
            return 1
        return min(path.stat().st_size // _BYTES_PER_TASK + 1, _MAX_TASKS)

    def __call__(self, context: Context) -> None:
        save_converted(self.open(), context, compact=self.compact)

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
    ignore: str | None = None
    crop: tuple[int, ...] | None = None
    examples: Examples = ()

    @property
    def is_chosen(self) -> bool:
        """Whether the user has said what its tissue is."""
        return bool(self.mask or self.number or self.crop or self.examples)

    def image(self, context: Context) -> Image:
        """The image, or its crop or chosen slab."""
        image = open_image(context.location(self.key))._named(self.name)
        image = image._cropped(self.crop) if self.crop else image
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
        image, mask = self.image(context), open_mask(self.mask)
        if mask is None and self.examples:
            mask = classifier(self.examples).mask_of(image)
        return greyscale_of(image, mask, photo).without(open_mask(self.ignore), image)


def readable(
    images: Mapping[Name, Any], context: Context, read: Callable[[Any], Read]
) -> dict[Name, Read]:
    """What a joint job can read of its images. The others' own jobs report their faults."""
    found = {}
    for name, image in images.items():
        with contextlib.suppress(InputError):
            if context.succeeded(image.key):
                found[name] = read(image)
    return found


@functools.lru_cache(maxsize=4)
def classifier(examples: Examples) -> Classifier:
    """Trained once in each process. It comes out the same in all of them."""
    return Classifier(
        [
            (open_image(path, 1.0), open_image(mask, 1.0, kind="labels"))
            for path, mask, _ in examples
        ]
    )


_SEE_THEM = "`histozarr slabs PHOTO --out numbered.png` shows their numbers."


def check_single_slab(photo: Greyscale) -> None:
    """Refuse a photo of several slabs, where none was chosen."""
    areas = np.bincount(number_slabs(photo.tissue.mask).ravel())[1:]
    if photo.given_mask is None and (areas > 0.4 * areas.max(initial=0)).sum() > 3:
        raise InputError(
            f"{photo.name}: shows {len(areas)} slabs. Choose one with `number`; {_SEE_THEM}"
        )
