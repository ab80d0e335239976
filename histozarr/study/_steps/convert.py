"""A user's file, as a multiscale store."""

import contextlib
import warnings
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from histozarr._errors import InputError
from histozarr.formats._assembly import Writer, shares_for
from histozarr.formats._conversion import Conversion, size_of
from histozarr.formats._opening import open_image
from histozarr.formats._overviews import overview_of
from histozarr.images._directions import Convention
from histozarr.images._image import Image, Kind
from histozarr.study._jobs.context import Context
from histozarr.study._jobs.job import About, File, Job, SharedJob
from histozarr.study._spec.schema import Calibration, PictureEntry, Scan
from histozarr.study._steps.operands import Converted, LargeSlide
from histozarr.study._steps.planner import Planner
from histozarr.study._steps.saving import save_converted
from histozarr.tissue._calibration import Rectangle, calibrate

_COMPRESSION = 1.4  # a file is taken to hold this many times its size, to spare opening it
_FEWEST_VOLUME_BYTES = 2**24  # a smaller MRI file is not opened to count its voxels
_SMALL_SIDE = 512  # pixels: further levels would be more files than they are worth
_LARGE_FILE = 2**24  # bytes
_WHOLE_PICTURES = (".jpg", ".jpeg", ".png", ".jp2", ".heic")
_BESIDE_THEIR_PIXELS = (".mrxs", ".vms", ".vmu")


@dataclass(frozen=True)
class Calibrating:
    """A study's `calibration`."""

    size: tuple[float, ...]
    corners: Any
    reference: File | None

    @classmethod
    def of(cls, plan: Planner, entry: Calibration | None) -> "Calibrating | None":
        """From its entry, if there is one."""
        return cls(entry.size, entry.corners, plan.file_if_any(entry.reference)) if entry else None

    def rectangle(self, photo: Image) -> tuple[Image, Rectangle]:
        """The photo in which the rectangle is given or found, and the rectangle."""
        photo = open_image(self.reference.path, 1.0) if self.reference else photo
        return photo, Rectangle(photo, self.size, self.corners)


@dataclass(frozen=True, kw_only=True)
class Convert(SharedJob):
    """Converts one file or folder."""

    role = "convert"

    source: File
    ndim: int
    pixel_size: tuple[float, ...] | None
    kind: Kind | None
    convention: Convention | None
    compact: bool
    calibration: Calibrating | None = None
    scene: str | None = None

    @property
    def inputs(self) -> dict[str, Any]:
        """Without a scene, as they were before there were any: slides need no converting again."""
        return {key: value for key, value in super().inputs.items() if key != "scene" or value}

    @property
    def _decodes_whole(self) -> bool:
        return bool(self.calibration) or self.source.path.lower().endswith(_WHOLE_PICTURES)

    @property
    def can_wait(self) -> bool:
        """Whether this is a large slide, whose fits read an overview. No file is opened for it."""
        path = Path(self.source.path)
        if self.about.stain is None or self._decodes_whole or not path.exists():
            return False
        is_spread = path.is_dir() or path.suffix.lower() in _BESIDE_THEIR_PIXELS
        return is_spread or path.stat().st_size > _LARGE_FILE

    def shares(self) -> int:
        """Formats that decode as a whole get one."""
        path = Path(self.source.path)
        if self._decodes_whole:
            return 1
        if path.is_file() and (self.ndim == 2 or path.stat().st_size < _FEWEST_VOLUME_BYTES):
            return shares_for(int(_COMPRESSION * path.stat().st_size))
        with contextlib.suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
            return shares_for(size_of(self._open()))
        return 1  # which reports the fault

    def writer(self, context: Context, staging: str) -> Writer:
        flat = _SMALL_SIDE if self.ndim == 2 else 0
        return Conversion(self._open(), staging, self.compact, context.record(), flat_up_to=flat)

    def _open(self) -> Image:
        known = self.calibration
        size = (1.0, 1.0) if known else self.pixel_size
        image = open_as(self.source.path, self.ndim, size, self.kind, self.convention, self.scene)
        if known is None:
            return image
        return calibrate(
            image,
            known.size,
            known.corners,
            reference=open_image(known.reference.path, 1.0) if known.reference else None,
            pixel_size=self.pixel_size[0] if self.pixel_size else None,
        )


@dataclass(frozen=True, kw_only=True)
class MakeOverview(Job):
    """Stores the coarse levels of a large slide."""

    role = "convert"

    conversion: Convert

    def run(self, context: Context) -> None:
        save_converted(overview_of(self.conversion._open()), context, context.record())


def open_as(
    path: str,
    ndim: int,
    pixel_size: tuple[float, ...] | None = None,
    kind: Kind | None = None,
    convention: Convention | None = None,
    scene: str | None = None,
) -> Image:
    """A file, which must be what its place in the study calls for."""
    image = open_image(path, pixel_size, kind=kind, convention=convention, scene=scene)
    if image.ndim != ndim:
        wanted = "an MRI volume" if ndim == 3 else "a slide or photo"
        raise InputError(f"{path}: is {image.ndim}D, where {wanted} belongs. Check the study file.")
    return image


def convert_volume(plan: Planner, about: About, scan: Scan) -> Converted:
    """Plan the conversion of an MRI, or of a block's volume."""
    job = Convert(
        about=about,
        source=plan.file(scan.path),
        ndim=3,
        pixel_size=None,
        kind=scan.kind,
        convention=scan.convention,
        compact=False,
    )
    return Converted(
        result=plan.add(job),
        name=PurePosixPath(job.source.path).name,
        mask=plan.file_if_any(scan.mask),
        ignore=plan.file_if_any(scan.ignore),
    )


def convert_picture(
    plan: Planner, about: About, picture: PictureEntry, group: Any = None
) -> Converted:
    """Plan that of a slide or photo. Its `group` may give a pixel size or a calibration."""
    sized = picture.sized_by(group)
    job = Convert(
        about=about,
        source=plan.file(picture.path),
        ndim=2,
        pixel_size=sized.pixel_size,
        kind=None,
        convention=None,
        compact=plan.study.manifest.compact and about.stain is not None,
        calibration=Calibrating.of(plan, sized.calibration),
        scene=picture.scene,
    )
    result, large = plan.add(job), None
    if job.can_wait:
        path = ["images/overviews", str(about.sample), str(about.stain)]
        described = plan.about(path, f"overview of {about.stain}", sample=about.sample)
        large = LargeSlide(result, job._open)
        result = plan.add(MakeOverview(about=described, conversion=replace(job, compact=False)))
    return Converted(
        result=result,
        large=large,
        name=PurePosixPath(job.source.path).name,
        mask=plan.file_if_any(picture.mask),
        ignore=plan.file_if_any(picture.ignore),
        number=picture.number,
        crop=picture.crop,
        channel=picture.channel,
        painted=plan.painted(about.key),
        examples=plan.examples(about.stain or "photos"),
    )
