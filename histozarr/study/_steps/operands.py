"""The images of a fit, and what the study says of them, as jobs carry them to a worker."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from histozarr._errors import InputError
from histozarr.formats._opening import open_image
from histozarr.formats._overviews import with_overview
from histozarr.formats._point_tables import read_landmarks
from histozarr.formats._transform_files import open_transform
from histozarr.grids._grid import Array
from histozarr.images._image import Image
from histozarr.methods._inputs import open_mask
from histozarr.methods._pairwise.regions import points_of_region
from histozarr.methods._pairwise.starts import Hints
from histozarr.registration._greyscale import Greyscale, greyscale_of
from histozarr.registration._landmarks import Landmarks
from histozarr.registration._settings import Settings
from histozarr.study._jobs.context import Context
from histozarr.study._jobs.corrections import Painted, filled_in
from histozarr.study._jobs.job import UNSEEN, File, Ref
from histozarr.tissue._photos import find_slabs
from histozarr.tissue._segmentation import Classifier

SEE_SLABS = "`histozarr slabs PHOTO --out numbered.png` shows their numbers."

Name = TypeVar("Name")
Read = TypeVar("Read")
Examples: TypeAlias = tuple[tuple[File, File], ...]  # each a picture and its mask


@dataclass(frozen=True)
class Preset:
    """A preset with its overrides. `digest` covers every setting that its method reads."""

    name: str
    digest: str
    settings: Settings = field(metadata=UNSEEN)


@dataclass(frozen=True)
class LargeSlide:
    """A slide whose fits do not wait for its `store`, and how to `open` its own file."""

    store: Ref
    open: Callable[[], Image]


@dataclass(frozen=True)
class Converted:
    """A converted image, and the user's choice of its tissue.

    Of a `large` slide, the `result` is only an overview, which stands for the file.
    """

    result: Ref
    name: str
    mask: File | None = None
    ignore: File | None = None
    number: int | None = None
    crop: tuple[int, ...] | None = None
    examples: Examples = ()
    channel: str | None = None
    painted: Painted | None = None
    large: LargeSlide | None = field(default=None, metadata=UNSEEN)

    @property
    def store(self) -> Ref:
        """At full resolution."""
        return self.large.store if self.large else self.result

    @property
    def is_chosen(self) -> bool:
        """Whether the user has said what its tissue is."""
        drawn = self.painted and (self.painted.mask or self.painted.crop)
        return bool(self.mask or self.number or self.crop or self.examples or self.channel or drawn)

    def image(self, context: Context) -> Image:
        """The image, or its crop or chosen slab."""
        image = open_image(context.location(self.result))
        image = (with_overview(self.large.open(), image) if self.large else image)._named(self.name)
        image = image.channel(self.channel) if self.channel else image
        crop = (self.painted and self.painted.box(image.grid)) or self.crop
        image = image._cropped(crop) if crop else image
        if self.number is None:
            return image
        slabs = find_slabs(image)
        if self.number > len(slabs):
            raise InputError(
                f"{self.name}: shows {len(slabs)} slabs, so there is no number {self.number}. "
                f"{SEE_SLABS}"
            )
        return slabs[self.number - 1]

    def grey(self, context: Context, photo: bool = False) -> Greyscale:
        """The image, prepared for a fit."""
        image, painted = self.image(context), self.painted or Painted()
        mask: Any = filled_in(painted.mask, image._frame)
        mask = open_mask(path_of(self.mask)) if mask is None else mask
        if mask is None and self.examples:
            mask = classifier(self.examples).mask_of(image)
        grey = greyscale_of(image, mask, photo).without(open_mask(path_of(self.ignore)), image)
        return grey.without(filled_in(painted.ignore, image._frame), image)


@dataclass(frozen=True)
class IntactPhoto:
    """Whichever of a slab's photos was found to be the intact one. `result` stands for it."""

    result: Ref
    photos: tuple[Converted, ...] = field(metadata=UNSEEN)

    def chosen(self, context: Context) -> Converted:
        """That photo."""
        return self.photos[context.facts(self.result).intact]

    def grey(self, context: Context, photo: bool = True) -> Greyscale:
        """The photo, prepared for a fit."""
        return self.chosen(context).grey(context, photo)


@dataclass(frozen=True)
class AtlasRegion:
    """Some labels of an atlas, and its way to the reference unless the headers serve."""

    atlas: Ref
    way: Ref | None
    labels: tuple[int, ...]

    def points(self, context: Context) -> Array:
        """Points spread over them, in the reference."""
        points = points_of_region(open_image(context.location(self.atlas)), self.labels)
        return open_transform(context.location(self.way))(points) if self.way else points


@dataclass(frozen=True, kw_only=True)
class Advice:
    """`Hints` whose files are not read yet. `tables` are the source's and the target's points."""

    plane: str | None = None
    face: str | None = None
    centre: tuple[float, ...] | None = None
    hemisphere: str | None = None
    rotation: float | None = None
    backwards: bool = False
    hemispheres: File | None = None
    tables: tuple[File, File] | None = None
    units: str | None = None

    def hints(self, *images: Greyscale) -> Hints:
        """The hints for a fit of a source to a target. Without tables, these may be left out."""
        labels = path_of(self.hemispheres)
        hints = Hints(
            plane=self.plane,
            face=self.face,
            centre=self.centre,
            hemisphere=self.hemisphere,
            rotation=self.rotation,
            backwards=self.backwards,
            hemispheres=open_image(labels, kind="labels") if labels else None,
            landmarks=self.tables and self._landmarks(self.tables, images),
        )
        if images:
            hints.check(*(image.ndim for image in images))
        return hints

    def _landmarks(self, tables: tuple[File, File], images: tuple[Greyscale, ...]) -> Landmarks:
        ours, theirs = (
            read_landmarks(Path(table.path), image.frame, self.units, image.corner)
            for table, image in zip(tables, images, strict=True)
        )
        if len(ours) != len(theirs):
            raise InputError(
                f"{tables[0].path}: has {len(ours)} points, but {tables[1].path} has "
                f"{len(theirs)}. List the same points, in the same order."
            )
        return Landmarks(ours, theirs)


def path_of(file: File | None) -> str | None:
    """Where a file lies, if there is one."""
    return file.path if file else None


def readable(
    images: Mapping[Name, Any], context: Context, read: Callable[[Any], Read]
) -> dict[Name, Read]:
    """What a joint job can read of its images. The others' own jobs report their faults."""
    found = {}
    for name, image in images.items():
        with contextlib.suppress(InputError):
            if context.succeeded(image.result):
                found[name] = read(image)
    return found


@functools.lru_cache(maxsize=4)
def classifier(examples: Examples) -> Classifier:
    """Trained once in each process. It comes out the same in all of them."""
    return Classifier(
        [
            (open_image(picture.path, 1.0), open_image(mask.path, 1.0, kind="labels"))
            for picture, mask in examples
        ]
    )
