"""What the plans of all steps share: naming jobs, and turning a study's entries into inputs."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from histozarr._errors import InputError
from histozarr.formats._files import fingerprint
from histozarr.formats._stores import is_url, read_attributes
from histozarr.methods._presets import effective, load_settings
from histozarr.study._jobs.context import picked
from histozarr.study._jobs.corrections import Correction, Painted
from histozarr.study._jobs.job import About, File, Job, Ref, digest_of
from histozarr.study._jobs.layout import store_key
from histozarr.study._spec.fixes import FixFile
from histozarr.study._spec.schema import Mends, Positioned
from histozarr.study._spec.study_file import Study
from histozarr.study._steps.operands import Advice, Converted, Examples, Preset


class Planner:
    """One subject's jobs so far. Most fits share a few `presets`, so a study's planners do."""

    mri: Converted  # the reference, once it is planned
    maps: dict[str, tuple[Ref, Ref | None]]  # likewise: each map, and its way to the reference

    def __init__(self, study: Study, name: str, presets: dict[str, Preset]) -> None:
        self.study, self.name, self._presets = study, name, presets
        self.subject = study.manifest.subjects[name]
        self.reference = self.subject.mri[self.subject.reference_name]
        self.jobs: dict[str, Job] = {}
        self.label_names: dict[str, Ref] = {}
        self._labels: dict[str, str] = {}

    def about(self, path: Sequence[str], step: str, **more: Any) -> About:
        """The description of a job whose store has this path: a folder, then names."""
        return About(key=store_key(self.name, *path), subject=self.name, step=step, **more)

    def add(self, job: Job) -> Ref:
        """Add a job, and return its result."""
        key, label = job.about.key, job.about.label
        if (other := self._labels.setdefault(key.casefold(), label)) != label or key in self.jobs:
            raise InputError(
                f"{self.study.document.name}: {label} and {other} would both be stored as {key}. "
                "Rename one."
            )
        if file := self.study.fixes.get(key):
            correction = picked(Correction, dict(file.kept))
            is_used = job.is_correctable and correction != Correction()
            job = replace(job, rulings=file.rulings, correction=correction if is_used else None)
        self.jobs[key] = job
        return Ref(key)

    def painted(self, key: str) -> Painted | None:
        """What the user has drawn on the picture with this store."""
        painted = picked(Painted, dict(self.study.fixes.get(key, FixFile()).kept))
        return painted if painted != Painted() else None

    def file(self, path: str) -> File:
        """A path of the study file, and the state of what is there."""
        resolved = self.study.resolve(path)
        try:
            if is_url(resolved):
                state = read_attributes(resolved).get("histozarr", {}).get("id")
            else:
                state = fingerprint(Path(resolved))
        except (OSError, ValueError):
            state = None  # its job reports why
        name = path if is_url(path) else PurePosixPath(path.replace("\\", "/")).as_posix()
        return File(resolved, name, state)

    def file_if_any(self, path: str | None) -> File | None:
        """`file`, for a key that may be absent."""
        return self.file(path) if path else None

    def space(self, *names: str) -> str:
        """The name of one of the subject's spaces."""
        return "/".join([self.name, *names])

    def to_mri(self, *source: str) -> tuple[str, str]:
        """The spaces that a fit to the reference joins."""
        return self.space(*source), self.space(self.subject.reference_name)

    def preset(self, name: str, *own: Any, template: bool = False) -> Preset:
        """A preset under the study's, the subject's and these overrides."""
        overrides = [self.study.manifest.config, self.subject.config, *own]
        key = json.dumps([name, template, overrides])
        if key not in self._presets:
            given = [self.study.resolve(o) if isinstance(o, str) else o for o in overrides]
            settings = load_settings(name, *given, by_preset=True, template=template)
            self._presets[key] = Preset(name, digest_of(effective(name, settings)), settings)
        return self._presets[key]

    def mri_preset(self, name: str, *own: Any) -> Preset:
        """`preset`, for a fit to the reference."""
        return self.preset(name, *own, template=self.reference.template)

    def examples(self, kind: str) -> Examples:
        """The masks to learn a kind of picture's tissue from."""
        listed = self.subject.examples.get(kind, [])
        return tuple((self.file(example.path), self.file(example.mask)) for example in listed)

    def advice(self, *entries: Mends, into_mri: bool = False, sides: bool = False) -> Advice:
        """What these entries say of a fit, the first ranking highest."""
        marks = next((entry.landmarks for entry in entries if entry.landmarks), None)
        placed = next((e for e in entries if into_mri and isinstance(e, Positioned)), Positioned())
        return Advice(
            plane=placed.plane,
            face=placed.face,
            centre=placed.centre,
            hemisphere=placed.hemisphere or self.subject.hemisphere if into_mri else None,
            rotation=next((e.rotation for e in entries if e.rotation is not None), None),
            hemispheres=self.file_if_any(self.reference.hemispheres if sides else None),
            tables=(self.file(marks.source), self.file(marks.target)) if marks else None,
            units=marks.units if marks else None,
        )
