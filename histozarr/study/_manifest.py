"""The study file."""

from __future__ import annotations

import difflib
import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from histozarr._errors import InputError
from histozarr._units import parse_length, parse_pixel_size
from histozarr._yaml import Document, Place, Plain, Strict, read_yaml
from histozarr.formats._files import check_readable
from histozarr.formats._stores import Location, absolute, is_url
from histozarr.images._directions import Convention
from histozarr.images._image import Kind
from histozarr.methods._planes import FACES
from histozarr.study._layout import CATALOG, CATALOG_TABLE, RESERVED_VARIABLES, RESULTS, file_name


def _typed(value: Any) -> Any:
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if isinstance(value, dict):
        raise ValueError("must be a single value or a list.")
    guess = value.guess() if isinstance(value, Plain) else value
    return str(value) if isinstance(guess, float) and not math.isfinite(guess) else guess


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return (
        [_plain(item) for item in value]
        if isinstance(value, list)
        else None
        if value is None
        else str(value)
    )


PixelSetting = Annotated[tuple[float, ...], BeforeValidator(parse_pixel_size)]
Metadata = dict[str, Annotated[Any, BeforeValidator(_typed)]]
Overrides = Annotated[str | dict[str, Any] | None, BeforeValidator(_plain)]


class Section(Strict):
    """A mapping in which a key with nothing after it is as good as absent."""

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {
                key: item
                for key, item in value.items()
                if item is not None or key not in cls.model_fields
            }
        return {"path": value} if isinstance(value, str) and "path" in cls.model_fields else value


class Picture(Section):
    """A slide or a photo."""

    path: str
    pixel_size: PixelSetting | None = None
    mask: str | None = None
    number: Annotated[int, Field(ge=1)] | None = None


class Link(Section):
    """A transform file, or the word `register`."""

    path: str
    inverse: bool = False
    via: str | None = None


class Scan(Section):
    """An MRI volume."""

    path: str
    mask: str | None = None
    kind: Kind | None = None
    convention: Convention | None = None
    to_reference: Annotated[list[Link], BeforeValidator(_listed)] = []
    space: str | None = None
    hemispheres: str | None = None
    in_stack: bool = True
    config: Overrides = None

    @property
    def is_fitted(self) -> bool:
        """Whether its way to the reference is found by registration."""
        return [link.path for link in self.to_reference] == ["register"]


class Placed(Section):
    """What may be said about where a slab or a section lies."""

    plane: Literal["coronal", "sagittal", "axial"] | None = None
    face: Literal["anterior", "posterior", "left", "right", "superior", "inferior"] | None = None
    centre: tuple[float, float, float] | None = None
    config: Overrides = None


class Slab(Placed):
    """One face of a slab, photographed before and after each block was cut."""

    photos: Annotated[list[Picture], BeforeValidator(_listed), Field(min_length=1)]
    pixel_size: PixelSetting | None = None


class Sample(Placed):
    """Neighbouring sections in one or more stains."""

    stains: Annotated[dict[str, Picture], Field(min_length=1)]
    guide: str | None = None
    slab: str | None = None
    block_photo: Picture | None = None
    metadata: Metadata = {}

    @property
    def guide_name(self) -> str:
        """The stain that is registered to the MRI."""
        return self.guide or next(iter(self.stains))


class Subject(Section):
    """One brain."""

    mri: Annotated[dict[str, Scan], Field(min_length=1)]
    reference: str | None = None
    slabs: dict[str, Slab] = {}
    samples: dict[str, Sample] = {}
    metadata: Metadata = {}
    config: Overrides = None

    @property
    def reference_name(self) -> str:
        """The MRI that everything is registered to."""
        return self.reference or next(iter(self.mri))


class Manifest(Section):
    """The whole file."""

    subjects: Annotated[dict[str, Subject], Field(min_length=1)]
    compact: bool = False
    stack_pixel_size: Annotated[float, BeforeValidator(parse_length)] | None = None
    config: Overrides = None


@dataclass(frozen=True)
class Study:
    """A valid study file."""

    path: str
    manifest: Manifest
    document: Document

    def resolve(self, path: str) -> str:
        """A path of the file, from anywhere."""
        if is_url(path):
            return path
        return absolute(Path(self.path).parent / Path(path.replace("\\", "/")).expanduser())


def read_study(location: Location) -> Study:
    """Read a study file, or raise an `InputError` that lists what is wrong with its text."""
    path = Path(absolute(location))
    check_readable(path)
    document = read_yaml(path)
    document.name = str(location)
    manifest = document.validate(Manifest)
    if problems := [
        document.describe(place, problem) for place, problem in _contradictions(manifest)
    ]:
        raise InputError("\n".join(problems))
    return Study(str(path), manifest, document)


_Problems = Iterator[tuple[Place, str]]


def _contradictions(manifest: Manifest) -> _Problems:
    yield from _clashes(
        ("subjects",), manifest.subjects, taken=["report", CATALOG, CATALOG_TABLE, RESULTS]
    )
    for name, subject in manifest.subjects.items():
        place: Place = ("subjects", name)
        yield from _choice(place, "reference", subject.reference, subject.mri)
        yield from _clashes((*place, "mri"), subject.mri, taken=[], reserved=RESERVED_VARIABLES)
        yield from _clashes((*place, "slabs"), subject.slabs, taken=subject.mri)
        yield from _clashes((*place, "samples"), subject.samples, taken=subject.slabs)
        for scan_name, scan in subject.mri.items():
            yield from _scan_contradictions((*place, "mri", scan_name), scan, subject)
        for slab_name, slab in subject.slabs.items():
            yield from _face_contradictions((*place, "slabs", slab_name), slab)
        for sample_name, sample in subject.samples.items():
            yield from _sample_contradictions((*place, "samples", sample_name), sample, subject)


def _scan_contradictions(place: Place, scan: Scan, subject: Subject) -> _Problems:
    is_reference = place[-1] == subject.reference_name
    if (
        is_reference
        and (scan.to_reference or scan.space)
        and (subject.reference or len(subject.mri) == 1)
    ):
        yield place, "is the reference itself. Remove `to_reference` and `space`."
    if (
        (is_reference and subject.reference) or len(subject.mri) == 1 or scan.is_fitted
    ) and scan.kind not in (None, "scalar"):
        yield (
            (*place, "kind"),
            f"{scan.kind} maps cannot be registered. Use a scalar map, and name it in `space`.",
        )
    if scan.space is not None:
        yield from _choice(place, "space", scan.space, subject.mri)
        if scan.to_reference or (scan.space in subject.mri and subject.mri[scan.space].space):
            yield (
                (*place, "space"),
                "stands in place of `to_reference`, and names a map that has no `space`.",
            )
    for number, link in enumerate(scan.to_reference):
        last = number == len(scan.to_reference) - 1
        if link.via is not None:
            valid = [subject.reference_name] if last else subject.mri
            yield from _choice((*place, "to_reference", number), "via", link.via, valid)


def _sample_contradictions(place: Place, sample: Sample, subject: Subject) -> _Problems:
    yield from _choice(place, "guide", sample.guide, sample.stains)
    yield from _clashes(
        (*place, "stains"),
        sample.stains,
        taken=subject.mri,
        reserved=(*RESERVED_VARIABLES, "block"),
    )
    yield from _face_contradictions(place, sample)
    if (sample.slab is None) != (sample.block_photo is None):
        yield (
            place,
            "`slab` and `block_photo` go together. "
            "Give both, or neither to go straight into the MRI.",
        )
    if sample.slab is not None:
        yield from _choice(place, "slab", sample.slab, subject.slabs)
        for key in ("plane", "face", "centre"):
            if getattr(sample, key) is not None:
                yield (*place, key), "has no effect on a sample with a `slab`. Move it to the slab."


def _face_contradictions(place: Place, placed: Placed) -> _Problems:
    if placed.face and placed.plane and FACES[placed.face][0] != placed.plane:
        yield (*place, "face"), f"a {placed.plane} cut has no {placed.face} face."


def _choice(place: Place, key: str, value: str | None, valid: Iterable[str]) -> _Problems:
    names = list(valid)
    if value is None and len(names) > 1:
        yield place, f"needs `{key}`, to choose among {', '.join(names)}."
    elif value is not None and value not in names:
        nearest = difflib.get_close_matches(value, names, n=1)
        hint = (
            f"Did you mean {nearest[0]}?" if nearest else f"Listed: {', '.join(names) or 'none'}."
        )
        yield (*place, key), f"{value} is not listed. {hint}"


def _clashes(
    place: Place, names: Iterable[str], taken: Iterable[str], reserved: Container[str] = ()
) -> _Problems:
    """Names become folders, and many file systems ignore case."""
    seen = {file_name(name).casefold(): name for name in taken}
    for name in names:
        if not name.strip() or len(file_name(name).encode()) > 70:
            yield (*place, name), "a name must have 1 to 70 characters."
        elif name in reserved:
            yield (*place, name), "is a name that stacks use themselves. Rename it."
        elif (folded := file_name(name).casefold()) in seen:
            yield (*place, name), f"clashes with the name {seen[folded]}. Rename it."
        seen[file_name(name).casefold()] = name
