"""Read a study file, and write out what it says in short."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from histozarr._errors import InputError
from histozarr._yaml import Document, Place, read_yaml
from histozarr.formats._files import check_readable
from histozarr.formats._patterns import natural_order, numbered_files, wildcard_part
from histozarr.formats._stores import Location, absolute, is_url
from histozarr.study._contradictions import contradictions
from histozarr.study._manifest import Block, Manifest, Picture, Sample, Series, Subject


@dataclass(frozen=True)
class Study:
    """A study file, or as much of it as is valid."""

    path: str
    manifest: Manifest
    document: Document

    def resolve(self, path: str) -> str:
        """A path of the file, from anywhere."""
        if is_url(path):
            return path
        plain = os.path.expanduser(path.replace("\\", "/").replace("\0", "?"))
        return absolute(Path(self.path).parent / plain)


def read_study(location: Location) -> Study:
    """Read a study file, or raise an `InputError` that lists what is wrong with its text."""
    study, problems = salvage_study(location)
    if problems or study is None:
        raise InputError("\n".join(problems))
    return study


def salvage_study(location: Location) -> tuple[Study | None, list[str]]:
    """What is valid of a study file, and the problems of its text."""
    path = Path(absolute(location))
    check_readable(path)
    document = read_yaml(path)
    document.name = str(location)
    manifest, problems, removed = document.salvage(Manifest)
    if manifest is None:
        return None, problems
    study = Study(str(path), manifest, document)
    found = [fault for name in manifest.subjects for fault in _write_out(study, name)]
    for place, problem in (*found, *contradictions(manifest)):
        # What was left out above may be missed here, and that is no further problem.
        knock_on = any(
            (len(place) > 3 and gone[:4] == place[:4])
            or gone[:-1] == place
            or problem.startswith(f"{gone[-1]} is not")
            for gone in removed
        )
        if not knock_on:
            problems.append(document.describe(place, problem))
    return study, problems


def _write_out(study: Study, name: str) -> Iterator[tuple[Place, str]]:
    """Turn a subject's patterns into lists, and its blocks' sections into samples, in place."""
    subject = study.manifest.subjects[name]
    samples = dict(subject.samples)
    for block_name, block in subject.blocks.items():
        try:
            cut = _samples_of(study, block_name, block)
        except InputError as error:
            yield ("subjects", name, "blocks", block_name, "sections"), str(error)
            continue
        for sample_name, sample in cut.items():
            if given := samples.get(sample_name):  # it adds to what the pattern found
                said = {key: getattr(given, key) for key in given.model_fields_set}
                sample = sample.model_copy(update=said | {"stains": sample.stains | given.stains})
            samples[sample_name] = sample
    series = {key: _listed_in_full(entry, subject) for key, entry in subject.series.items()}
    study.manifest.subjects[name] = subject.model_copy(
        update={"samples": samples, "series": series}
    )


def _samples_of(study: Study, name: str, block: Block) -> dict[str, Sample]:
    """The first stain gives the samples. A section in another joins the nearest of them."""
    stains: dict[int, dict[str, Picture]] = {}
    for stain, picture in block.sections.items():
        files, guides = numbered_files(study.resolve(picture.path)), list(stains)
        folder = PurePosixPath(picture.path.replace("\\", "/")).parent
        for number, file in files.items():
            nearest = min(guides, key=lambda guide: abs(guide - number), default=number)
            if stain in stains.setdefault(nearest, {}):
                raise InputError(
                    f"{file}: is the second {stain} section nearest to section {nearest}. "
                    "List the stain with the most sections first."
                )
            stains[nearest][stain] = picture.model_copy(
                update={"path": str(folder / Path(file).name)}
            )
    return {
        f"{name}-{number}": Sample(
            stains=pictures, guide=next(iter(pictures)), block=name, section_number=number
        )
        for number, pictures in stains.items()
    }


def _listed_in_full(series: Series, subject: Subject) -> Series:
    names: list[str | None] = []
    for entry in series.samples:
        if entry is None or entry in subject.samples:
            names.append(entry)
        elif entry == "missing":
            names.append(None)
        else:
            matches = [name for name in subject.samples if wildcard_part(entry, name) is not None]
            names += sorted(matches, key=natural_order) or [entry]
    return series.model_copy(update={"samples": names})
