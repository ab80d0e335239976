"""What the plans of all methods share: adding jobs that convert a file or fit two images."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from histozarr._errors import InputError
from histozarr.formats._files import fingerprint
from histozarr.formats._stores import is_url, read_attributes
from histozarr.methods._presets import load_settings
from histozarr.methods._starts import Hints
from histozarr.registration._settings import Settings
from histozarr.study._advice import Advice
from histozarr.study._fitting import IntactPhoto, fit_images
from histozarr.study._jobs import Context, Job, digest_of
from histozarr.study._layout import store_key
from histozarr.study._manifest import Calibration, Mendable, Picture, Placed, Scan
from histozarr.study._sources import Calibrating, Convert, Examples, Operand
from histozarr.study._study_file import Study


class SettingsCache:
    """Presets with their overrides. Most of a study's fits share a few."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._known: dict[str, tuple[Settings, str]] = {}

    def get(self, preset: str, overrides: Sequence[Any]) -> tuple[Settings, str]:
        """The settings and their digest."""
        key = json.dumps([preset, overrides])
        if key not in self._known:
            given = [self._study.resolve(o) if isinstance(o, str) else o for o in overrides]
            settings = load_settings(preset, *given, by_preset=True)
            plain = settings.model_dump(mode="json", exclude={"description"}, exclude_defaults=True)
            self._known[key] = settings, digest_of(plain)
        return self._known[key]


def given(**values: Any) -> dict[str, Any]:
    """Those that are set. The rest stay out of a job's inputs, so new keys redo no old results."""
    return {key: value for key, value in values.items() if value is not None and value != []}


class Planner:
    """One subject's jobs so far. Its scans are the first."""

    def __init__(self, study: Study, name: str, settings: SettingsCache) -> None:
        self.study, self.name, self._settings = study, name, settings
        self.subject = study.manifest.subjects[name]
        self.reference = self.subject.mri[self.subject.reference_name]
        self.jobs: dict[str, Job] = {}
        self._labels: dict[str, str] = {}
        self._choices: dict[str, list[Any]] = {}
        self.scans = {
            scan: self._convert_scan(scan, entry) for scan, entry in self.subject.mri.items()
        }
        self.mri = self.scans[self.subject.reference_name]

    def add(
        self,
        path: Sequence[str],
        about: dict[str, Any],
        inputs: dict[str, Any],
        work: Callable[[Context], None],
        **links: Any,
    ) -> str:
        """Add a job, and return its key."""
        key = store_key(self.name, *path)
        owner = next((about[k] for k in ("sample", "slab", "block", "volume") if k in about), None)
        label = " ".join(filter(None, [self.name, owner, about["step"]]))
        if (other := self._labels.setdefault(key.casefold(), label)) != label or key in self.jobs:
            raise InputError(
                f"{self.study.document.name}: {label} and {other} would both be stored as {key}. "
                "Rename one."
            )
        about = {"subject": self.name, "label": label, "kind": "fit", **about}
        self.jobs[key] = Job(key, about, inputs, work, **links)
        return key

    def file(self, path: str | None) -> dict[str, Any] | None:
        """A file's name and fingerprint. Its folder is left out, so that a study can move."""
        if path is None:
            return None
        resolved = self.study.resolve(path)
        try:
            state = (
                read_attributes(resolved).get("histozarr", {}).get("id")
                if is_url(resolved)
                else fingerprint(Path(resolved))
            )
        except (OSError, ValueError):
            state = None  # its job reports why
        name = path if is_url(path) else PurePosixPath(path.replace("\\", "/")).as_posix()
        return {"file": name, "fingerprint": state}

    def path(self, path: str | None) -> str | None:
        """A path of the study file, if there is one, from anywhere."""
        return path and self.study.resolve(path)

    def space(self, *names: str) -> str:
        """The name of one of the subject's spaces."""
        return "/".join([self.name, *names])

    def to_mri(self, *source: str) -> list[str]:
        """The spaces that a fit to the reference joins."""
        return [self.space(*source), self.space(self.subject.reference_name)]

    def preset(self, preset: str, *own: Any) -> tuple[Settings, dict[str, Any]]:
        """The settings, and what stands for them in a job's inputs."""
        overrides = [self.study.manifest.config, self.subject.config, *own]
        settings, digest = self._settings.get(preset, overrides)
        return settings, {"preset": preset, "settings": digest}

    def choices(self, *images: Operand) -> list[Any]:
        """What a fit reads of its images' entries, besides their pixels."""
        return [self._choices[image.key] for image in images]

    def examples(self, kind: str) -> tuple[Examples, list[Any]]:
        """The masks to learn a kind of picture's tissue from, and what stands for them."""
        listed, resolve = self.subject.examples.get(kind, []), self.study.resolve
        files = [[self.file(example.path), self.file(example.mask)] for example in listed]
        return tuple((resolve(e.path), resolve(e.mask), digest_of(files)) for e in listed), files

    def calibration(self, entry: Calibration | None) -> tuple[Calibrating | None, dict[str, Any]]:
        """How to calibrate, and what stands for that."""
        if entry is None:
            return None, {}
        inputs = {"calibration": [entry.size, entry.corners, self.file(entry.reference)]}
        return Calibrating(entry.size, entry.corners, self.path(entry.reference)), inputs

    def convert(
        self, path: Sequence[str], about: dict[str, Any], file: str, work: Convert, **inputs: Any
    ) -> Operand:
        """Add the job that converts a file."""
        options = {k: v for k, v in vars(work).items() if k not in ("path", "calibration")}
        inputs = {"source": self.file(file), **options, **inputs}
        key = self.add(path, {"kind": "convert", **about}, inputs, work)
        return Operand(key, PurePosixPath(work.path).name)

    def convert_picture(
        self, path: Sequence[str], about: dict[str, Any], picture: Picture, group: Any = None
    ) -> Operand:
        """`convert`, for a slide or photo. Its `group` may give a pixel size or a calibration."""
        own = picture.sized_by(group)
        calibration, inputs = self.calibration(own.calibration)
        compact = self.study.manifest.compact and "stain" in about
        work = Convert(
            self.study.resolve(picture.path),
            2,
            own.pixel_size,
            compact=compact,
            calibration=calibration,
        )
        operand = self._masked(self.convert(path, about, picture.path, work, **inputs), picture)
        examples, files = self.examples(about.get("stain", "photos"))
        if more := given(crop=picture.crop, examples=files):
            self._choices[operand.key].append(more)
        return replace(operand, number=picture.number, crop=picture.crop, examples=examples)

    def advice(
        self, *entries: Mendable, into_mri: bool = False, sides: bool = False
    ) -> tuple[Advice, dict[str, Any]]:
        """What these entries say of a fit, the first ranking highest, and its inputs."""
        said = {
            key: next((getattr(e, key) for e in entries if getattr(e, key) is not None), None)
            for key in ("rotation", "landmarks")
        }
        where = given(rotation=said["rotation"])
        for placed in (entry for entry in entries if into_mri and isinstance(entry, Placed)):
            where |= {"plane": placed.plane, "face": placed.face, "centre": placed.centre}
            where |= given(hemisphere=placed.hemisphere or self.subject.hemisphere)
        labels, marks = self.reference.hemispheres if sides else None, said["landmarks"]
        tables = marks and (
            self.study.resolve(marks.source),
            self.study.resolve(marks.target),
            marks.units,
        )
        inputs = given(
            landmarks=marks and [self.file(marks.source), self.file(marks.target), marks.units]
        )
        return Advice(Hints(**where), self.path(labels), tables), {**where, **inputs}

    def fit(
        self,
        name: str,
        about: dict[str, Any],
        preset: str,
        images: tuple[Operand | IntactPhoto, Operand],
        config: Any,
        *entries: Mendable,
        accepted: bool = False,
        backwards: bool = False,
    ) -> str:
        """Add a plain fit. With `backwards`, the entries speak of its target."""
        settings, inputs = self.preset(preset, config)
        into_mri = settings.dimensions == (2, 3)
        sides = into_mri and settings.hemispheres.enabled
        advice, said = self.advice(*entries, into_mri=into_mri, sides=sides)
        if backwards:
            turn, tables = advice.plain.rotation, advice.tables
            advice = Advice(
                Hints(rotation=turn, backwards=True),
                None,
                tables and (tables[1], tables[0], tables[2]),
            )
        inputs |= said | {
            "images": self.choices(*(image for image in images if isinstance(image, Operand))),
            "hemispheres": self.file(self.reference.hemispheres if sides else None),
        }
        return self.add(
            ["transforms", name],
            about,
            inputs,
            partial(fit_images, *images, preset, settings, advice),
            needs=tuple(image.key for image in images),
            part="intact" if isinstance(images[0], IntactPhoto) else "",
            accepted=accepted or any(entry.accept for entry in entries),
        )

    def _convert_scan(self, name: str, scan: Scan) -> Operand:
        work = Convert(self.study.resolve(scan.path), 3, kind=scan.kind, convention=scan.convention)
        about = {"step": f"convert {name}", "space": self.space(name), "source": work.path}
        if not scan.to_reference and name != self.subject.reference_name:
            about["same_space_as"] = self.space(scan.space or self.subject.reference_name)
        return self._masked(self.convert(["images/mri", name], about, scan.path, work), scan)

    def _masked(self, operand: Operand, entry: Picture | Scan) -> Operand:
        self._choices[operand.key] = [self.file(entry.mask), getattr(entry, "number", None)]
        if entry.ignore:
            self._choices[operand.key].append({"ignore": self.file(entry.ignore)})
        return replace(operand, mask=self.path(entry.mask), ignore=self.path(entry.ignore))
