"""Register one image to another with a preset."""

import functools
import os
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr._threads import single_threaded
from histozarr.formats._opening import open_image
from histozarr.formats._stores import Location
from histozarr.formats._volumes import VOLUME_SUFFIXES
from histozarr.grids._grid import Array
from histozarr.images._image import Image
from histozarr.methods._fit import Fit
from histozarr.methods._hemispheres import fit_hemispheres
from histozarr.methods._planes import FACES, orientation
from histozarr.methods._presets import Config, load_settings
from histozarr.methods._refinement import refine, without_cut_edges
from histozarr.methods._starts import Hints, centred, find_starts, is_blank
from histozarr.methods._volumes import fit_volumes
from histozarr.registration._evidence import Verdict, gather_evidence, judge, match_of
from histozarr.registration._greyscale import Greyscale, greyscale_of
from histozarr.registration._landmarks import Landmarks
from histozarr.registration._schedule import Schedule, Step
from histozarr.registration._settings import Settings
from histozarr.report._pictures import fit_pictures
from histozarr.transforms._base import Transform

Mask: TypeAlias = Image | Array | Location


def register(
    source: Image | Location,
    target: Image | Location,
    preset: str,
    *,
    plane: str | None = None,
    face: str | None = None,
    centre: ArrayLike | None = None,
    source_mask: Mask | None = None,
    target_mask: Mask | None = None,
    landmarks: tuple[ArrayLike, ArrayLike] | None = None,
    initial: Transform | None = None,
    hemispheres: Image | Location | None = None,
    config: Config | None = None,
) -> Fit:
    """Find the transform from points of `source` to points of `target`, and judge it.

    A poor fit is a verdict, not an exception.

    Args:
        source, target: images, or their paths.
        preset: the name of a schedule, such as `slab-to-mri`.
        plane: `coronal`, `sagittal` or `axial`; without it, all three are searched.
        face: the side that a slice is seen from, such as `anterior`; without it, both are.
        centre: roughly where the middle of the source's tissue lies, in the target's mm.
        source_mask, target_mask: non-zero on the tissue to use, in place of the mask that is
            found. An image, a path, or an array that spans the whole image at any size.
        landmarks: matching source and target points, in mm. Three or more replace the search.
        initial: a transform to start from, in place of the search.
        hemispheres: a label volume with 1 on one hemisphere and 2 on the other, in place of the
            division that is found.
        config: a YAML file or a mapping that overrides the preset's settings.
    """
    settings = load_settings(preset, config)
    source, target = open_image(source), open_image(target)
    if (source.ndim, target.ndim) != settings.dimensions:
        raise InputError(
            f"{preset} takes a {settings.dimensions[0]}D source and a {settings.dimensions[1]}D "
            "target, but "
            f"{source.name} is {source.ndim}D and {target.name} is {target.ndim}D. "
            "Check their order."
        )
    if landmarks is not None and len(landmarks) != 2:
        raise InputError("landmarks: must be a pair, (source_points, target_points).")
    sides = None if hemispheres is None else open_image(hemispheres, kind="labels")
    hints = Hints(
        plane, face, centre, None if landmarks is None else Landmarks(*landmarks), initial, sides
    )
    hints.check(source.ndim, target.ndim)
    if settings.refinement and initial is None:
        raise InputError(
            f"{preset} refines a transform that you already have. Give it as `initial`."
        )
    grey_source = greyscale_of(source, open_mask(source_mask), "source" in settings.photos)
    grey_target = greyscale_of(target, open_mask(target_mask), "target" in settings.photos)
    return fit_pair(grey_source, grey_target, preset, settings, hints)


@single_threaded()
def fit_pair(
    source: Greyscale, target: Greyscale, preset: str, settings: Settings, hints: Hints
) -> Fit:
    """`register`, on checked input."""
    verdict: Verdict
    blank = [image.name for image in (source, target) if is_blank(image)]
    if blank:
        steps = [Step("start", centred(source, target, hints).chain(source.ndim), np.nan)]
        evidence: dict[str, float] = {}
        verdict, reasons = (
            "failed",
            [f"No tissue was found in {blank[0]}. If it has some, give a `mask`."],
        )
    else:
        if settings.refinement and hints.initial:
            source = without_cut_edges(source, target, hints.initial)
        schedule = schedule_for(source, target, settings, hints)
        if settings.refinement and hints.initial:
            steps = refine(schedule, hints.initial, settings.refinement)
        elif source.ndim == 3:
            steps = fit_volumes(schedule, hints)
        else:
            best = schedule.run(find_starts(schedule, hints))[0]
            steps = best.steps
            if settings.hemispheres.enabled and (source.ndim, target.ndim) == (2, 3):
                steps = steps + fit_hemispheres(schedule, best, hints.hemispheres)
        evidence = gather_evidence(schedule, steps[-1].transform)
        if hints.face and target.ndim == 3 and not (hints.initial or hints.landmarks):
            evidence["other_face"] = _similarity_of_other_face(schedule, hints)
        verdict, reasons = judge(evidence, settings.verdict)
    transform = steps[-1].transform
    plane, mirrored = orientation(transform.jacobian(source.probes(200)).mean(axis=0))
    return Fit(
        transform=transform,
        verdict=verdict,
        reasons=reasons,
        evidence=evidence,
        steps=steps,
        mirrored=mirrored,
        plane=plane,
        preset=preset,
        settings=settings.model_dump(mode="json"),
        _source_grid=source.frame,
        _target_grid=target.frame,
        _draw=functools.partial(fit_pictures, source, target, [step.transform for step in steps]),
    )


def _similarity_of_other_face(schedule: Schedule, hints: Hints) -> float:
    """A brain is so symmetric that a wrongly named face still fits well, only less so."""
    plane, mirrored = FACES[str(hints.face)]
    other = next(face for face in FACES if FACES[face] == (plane, not mirrored))
    best = schedule.run(find_starts(schedule, replace(hints, face=other)))[0]
    return match_of(schedule, best.steps[-1].transform).similarity()


def schedule_for(
    source: Greyscale, target: Greyscale, settings: Settings, hints: Hints
) -> Schedule:
    """The preset's schedule, for images whose sizes can match."""
    least, most = settings.size_range
    placed = hints.centre is not None or hints.initial or hints.landmarks
    if not (min(least, 0.02) if placed else least) < source.width / target.width < most:
        small = (
            ""
            if placed or source.width > target.width
            else " If it truly is so small, give `centre`."
        )
        raise InputError(
            f"The tissue is {source.width:.3g} mm across in {source.name}, but {target.width:.3g} "
            "mm "
            f"in {target.name}. Check their pixel sizes, and the units of those.{small}"
        )
    return Schedule(source, target, settings, hints.landmarks)


def open_mask(mask: Mask | None) -> Image | Array | None:
    """A picture has no pixel size of its own: as a mask, it spans its image."""
    if not isinstance(mask, str | os.PathLike):
        return mask
    if _has_own_space(mask):
        return open_image(mask, kind="labels")
    return np.asarray(open_image(mask, 1.0, kind="labels")._pyramid[0].read_all().any(axis=0))


def check_mask_file(mask: Location, image: Image) -> None:
    """Refuse, from its header, a mask that cannot belong to `image`."""
    if not _has_own_space(mask):
        image.grid._spanned_by(open_image(mask, 1.0).grid.shape, str(mask))
    elif open_image(mask).ndim != image.ndim:
        raise InputError(f"{mask}: is not {image.ndim}D, so it cannot mask {image.name}.")


def _has_own_space(mask: Location) -> bool:
    return str(mask).lower().rstrip("/").endswith((*VOLUME_SUFFIXES, ".zarr"))
