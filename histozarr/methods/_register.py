"""Register one image to another with a preset."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr._threads import single_threaded
from histozarr.formats._opening import open_image
from histozarr.formats._stores import Location
from histozarr.images._image import Image
from histozarr.methods._fit import Fit
from histozarr.methods._hemispheres import fit_hemispheres, one_hemisphere
from histozarr.methods._inputs import Mask, prepared
from histozarr.methods._judging import blank_fit, judged_fit
from histozarr.methods._planes import FACES
from histozarr.methods._presets import Config, load_settings
from histozarr.methods._refinement import refine, without_cut_edges
from histozarr.methods._starts import Hints, find_starts, is_blank
from histozarr.methods._synthesis import fit_to_synthetic, learn_together
from histozarr.methods._volumes import fit_volumes
from histozarr.registration._evidence import match_of
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._landmarks import Landmarks
from histozarr.registration._schedule import Schedule
from histozarr.registration._settings import Settings
from histozarr.transforms._base import Transform


def register(
    source: Image | Location,
    target: Image | Location,
    preset: str,
    *,
    plane: str | None = None,
    face: str | None = None,
    centre: ArrayLike | None = None,
    hemisphere: str | None = None,
    rotation: float | None = None,
    source_mask: Mask | None = None,
    target_mask: Mask | None = None,
    source_ignore: Mask | None = None,
    target_ignore: Mask | None = None,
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
        hemisphere: `left` or `right`, for a source that shows one side of a whole brain.
        rotation: roughly how many degrees clockwise turn the source upright, after any mirroring;
            without it, every turn is searched.
        source_mask, target_mask: non-zero on the tissue to use, in place of the mask that is
            found. An image, a path, or an array that spans the whole image at any size.
        source_ignore, target_ignore: likewise, non-zero on what should not count, such as a fold
            or an air bubble.
        landmarks: matching source and target points, in mm. Three or more replace the search.
        initial: a transform to start from, in place of the search.
        hemispheres: a label volume with 1 on one hemisphere and 2 on the other, in place of the
            division that is found.
        config: a YAML file or a mapping that overrides the preset's settings.
    """
    settings = load_settings(preset, config)
    sides = None if hemispheres is None else open_image(hemispheres, kind="labels")
    hints = Hints(
        plane, face, centre, _landmarks(landmarks), initial, sides, (), hemisphere, rotation
    )
    masks = (source_mask, target_mask), (source_ignore, target_ignore)
    greys = _prepared_pair((source, target), preset, settings, *masks)
    hints.check(*settings.dimensions)
    if settings.refinement and initial is None:
        raise InputError(
            f"{preset} refines a transform that you already have. Give it as `initial`."
        )
    return fit_pair(*greys, preset, settings, hints)


def register_together(
    pairs: Sequence[tuple[Image | Location, Image | Location]],
    *,
    landmarks: Sequence[tuple[ArrayLike, ArrayLike] | None] | None = None,
    config: Config | None = None,
) -> list[Fit]:
    """Fit sections to their 2D MRI slices by `synthesis`, with one forest for them all.

    Args:
        pairs: each a section and its slice, all of one stain and one MRI contrast.
        landmarks: for each pair, its section's and its slice's points in mm, or None.
        config: overrides the `synthesis` preset.
    """
    settings = load_settings("synthesis", config)
    if any(len(pair) != 2 for pair in pairs) or (landmarks and len(landmarks) != len(pairs)):
        raise InputError("Give (section, slice) pairs, and landmarks or None for each of them.")
    hints = [Hints(landmarks=_landmarks(marks)) for marks in landmarks or [None] * len(pairs)]
    for each in hints:
        each.check(2, 2)
    greys = [_prepared_pair(pair, "synthesis", settings) for pair in pairs]
    return synthesise_pairs(greys, "synthesis", settings, hints)


def _landmarks(points: tuple[ArrayLike, ArrayLike] | None) -> Landmarks | None:
    if points is not None and len(points) != 2:
        raise InputError("landmarks: must be a pair, (source_points, target_points).")
    return None if points is None else Landmarks(*points)


def _prepared_pair(
    pair: tuple[Image | Location, Image | Location],
    preset: str,
    settings: Settings,
    masks: tuple[Mask | None, Mask | None] = (None, None),
    ignored: tuple[Mask | None, Mask | None] = (None, None),
) -> tuple[Greyscale, Greyscale]:
    source, target = [open_image(image) for image in pair]
    if (source.ndim, target.ndim) != settings.dimensions:
        raise InputError(
            f"{preset} takes a {settings.dimensions[0]}D source and a {settings.dimensions[1]}D "
            f"target, but {source.name} is {source.ndim}D and {target.name} is {target.ndim}D. "
            "Check their order."
        )
    return (
        prepared(source, source.ndim, "source" in settings.photos, masks[0], ignored[0]),
        prepared(target, target.ndim, "target" in settings.photos, masks[1], ignored[1]),
    )


@single_threaded()
def fit_pair(
    source: Greyscale, target: Greyscale, preset: str, settings: Settings, hints: Hints
) -> Fit:
    """`register`, on checked input."""
    if is_blank(source) or is_blank(target):
        return blank_fit(source, target, preset, settings, hints)
    target = one_hemisphere(target, hints.hemisphere)
    if settings.learning:
        return synthesise_pairs([(source, target)], preset, settings, [hints])[0]
    if settings.refinement and hints.initial:
        source = without_cut_edges(source, target, hints.initial)
    schedule, evidence = schedule_for(source, target, settings, hints), {}
    if settings.refinement and hints.initial:
        steps = refine(schedule, hints.initial, settings.refinement)
    elif source.ndim == 3:
        steps = fit_volumes(schedule, hints)
    else:
        best = schedule.run(find_starts(schedule, hints))[0]
        steps = best.steps
        if settings.hemispheres.enabled and (source.ndim, target.ndim) == (2, 3):
            steps = steps + fit_hemispheres(schedule, best, hints.hemispheres)
    if hints.face and target.ndim == 3 and not (hints.initial or hints.landmarks):
        evidence["other_face"] = _similarity_of_other_face(copy.copy(schedule), hints)
    return judged_fit(schedule, steps, preset, evidence)


@single_threaded()
def synthesise_pairs(
    pairs: Sequence[tuple[Greyscale, Greyscale]],
    preset: str,
    settings: Settings,
    hints: Sequence[Hints],
) -> list[Fit]:
    """Fit each pair plainly, learn one forest from them all, and fit each again."""
    started = {}
    for number, pair in enumerate(pairs):
        if not any(map(is_blank, pair)):
            schedule = schedule_for(*pair, settings, hints[number])
            started[number] = schedule, schedule.run(find_starts(schedule, hints[number]))[0]
    fits, learnt = {}, learn_together(list(started.values())) if started else []
    for (number, (schedule, start)), synthetic in zip(started.items(), learnt, strict=True):
        fits[number] = judged_fit(schedule, fit_to_synthetic(schedule, start, synthetic), preset)
    return [
        fits.get(number) or blank_fit(*pair, preset, settings, hints[number])
        for number, pair in enumerate(pairs)
    ]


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
