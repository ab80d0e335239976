"""Find a study's problems before any work is done."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

from histozarr._errors import InputError
from histozarr._yaml import Place
from histozarr.formats._opening import open_image
from histozarr.formats._stores import Location
from histozarr.images._image import Image
from histozarr.methods._register import check_mask_file
from histozarr.study._fitting import join_links
from histozarr.study._manifest import Picture, Scan, Study, Subject, read_study
from histozarr.study._plan import plan
from histozarr.study._sources import Convert


def check(study: Location) -> list[str]:
    """Every problem of a study file and of its files' headers, each with its line and a mend.

    An empty list means that the study can run. Doubtful headers raise an `InputWarning`.
    """
    try:
        parsed = read_study(study)
    except InputError as error:
        return str(error).splitlines()
    problems = []
    try:
        plan(parsed)
    except InputError as error:
        problems += str(error).splitlines()
    for name, subject in parsed.manifest.subjects.items():
        for place, probe in _probes(parsed, subject):
            try:
                probe()
            except InputError as error:
                problems.append(parsed.document.describe(("subjects", name, *place), str(error)))
    return problems


def _probes(study: Study, subject: Subject) -> Iterator[tuple[Place, Callable[[], object]]]:
    for name, scan in subject.mri.items():
        yield ("mri", name), partial(_open, study, scan)
        if scan.hemispheres:
            yield ("mri", name, "hemispheres"), partial(open_image, study.resolve(scan.hemispheres))
        if scan.to_reference and not scan.is_fitted:
            yield ("mri", name, "to_reference"), partial(_open_links, study, subject, scan)
    for name, slab in subject.slabs.items():
        for number, photo in enumerate(slab.photos):
            yield ("slabs", name, "photos", number), partial(_open, study, photo, slab.pixel_size)
    for name, sample in subject.samples.items():
        if sample.block_photo:
            yield ("samples", name, "block_photo"), partial(_open, study, sample.block_photo)
        for stain, slide in sample.stains.items():
            yield ("samples", name, "stains", stain), partial(_open, study, slide)


def _open(
    study: Study, entry: Picture | Scan, pixel_size: tuple[float, ...] | None = None
) -> Image:
    path = study.resolve(entry.path)
    if isinstance(entry, Scan):
        image = Convert(path, 3, kind=entry.kind, convention=entry.convention).open()
    else:
        image = Convert(path, 2, entry.pixel_size or pixel_size).open()
    if entry.mask:
        check_mask_file(study.resolve(entry.mask), image)
    return image


def _open_links(study: Study, subject: Subject, scan: Scan) -> None:
    ends = [*(link.via for link in scan.to_reference[:-1]), subject.reference_name]
    try:
        with warnings.catch_warnings(action="ignore"):
            images = [
                _open(study, scan),
                *(_open(study, subject.mri[e]) if e else None for e in ends),
            ]
    except InputError:
        return  # reported at that image's own line
    join_links([(study.resolve(link.path), link.inverse) for link in scan.to_reference], images)
