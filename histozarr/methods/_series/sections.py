"""Each section of a series, fitted from the plane that the whole series gave it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr._threads import single_threaded
from histozarr._units import Length, parse_length
from histozarr.formats._stores import Location
from histozarr.images._image import Image
from histozarr.methods._fit import Fit
from histozarr.methods._inputs import Mask, prepared
from histozarr.methods._pairwise.hemispheres import fit_hemispheres, one_hemisphere
from histozarr.methods._pairwise.judging import blank_fit, judged_fit
from histozarr.methods._pairwise.pairs import schedule_for
from histozarr.methods._pairwise.pieces import fit_pieces
from histozarr.methods._pairwise.refinement import without_cut_edges
from histozarr.methods._pairwise.starts import Hints, is_blank
from histozarr.methods._planes import FACES
from histozarr.methods._presets import Config, load_settings
from histozarr.methods._series.alternation import alternate
from histozarr.methods._series.anchors import choose_anchors, consensus, sight_alone
from histozarr.methods._series.placement import Layout, place_series
from histozarr.methods._series.places import Course, Cut, Place, Sighting, spread
from histozarr.methods._series.survey import survey
from histozarr.registration._evidence import match_of
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._models import Placement
from histozarr.registration._schedule import Schedule
from histozarr.registration._settings import Settings
from histozarr.transforms._linear import Affine, Translation

PRESET = "series-to-mri"
ALONE = {PRESET: "section-to-mri", "slab-to-mri": "slab-to-mri"}  # the presets of their anchors
FEW = 12  # sections that finding the course may look at
_STACKED = 8  # sections on which rival stacks are compared


def register_series(
    sections: Sequence[Image | Location | None],
    mri: Image | Location,
    spacing: Length,
    *,
    plane: str | None = None,
    face: str | Sequence[str | None] | None = None,
    hemisphere: str | None = None,
    template: bool = False,
    centre: ArrayLike | None = None,
    section_ignore: Sequence[Mask | None] | None = None,
    mri_ignore: Mask | None = None,
    config: Config | None = None,
) -> list[Fit | None]:
    """Fit parallel sections, each any way up, into an MRI in any pose.

    Args:
        sections: in order from either end, with None for each that is missing.
        mri: the specimen's, or the whole brain's.
        spacing: the nominal distance between neighbours.
        plane: searched first, if given.
        face: the side that all are seen from, such as `anterior`, or that or None for each.
            Without it they face one way, unless the MRI or their neighbours show otherwise.
        hemisphere: `left` or `right`, for sections of one side of a whole brain.
        template: whether the MRI is an average or another brain.
        centre: roughly where the middle of the series lies, in world mm.
        section_ignore, mri_ignore: non-zero on what should not count; one or None for each section.
        config: overrides the `series-to-mri` preset.

    Returns:
        A fit for each section, and None for each missing one. Their `notes` give the spacing.

    Raises:
        InputError: if there is no section, or the lists differ in length.
    """
    settings = load_settings(PRESET, config, template=template)
    faces = [face] * len(sections) if face is None or isinstance(face, str) else face
    plane = plane or next((FACES[each][0] for each in faces if each in FACES), None)
    hints = Hints(plane=plane, centre=centre, hemisphere=hemisphere)
    said = [Hints(plane=plane, face=each) for each in faces]
    for each in (hints, *said):
        each.check(2, 3)
    ignored = [None] * len(sections) if section_ignore is None else section_ignore
    if {len(ignored), len(faces)} != {len(sections)} or all(each is None for each in sections):
        raise InputError(
            "Give at least one section; in `section_ignore` and in a list of `face`s, give an "
            "entry or None for each."
        )
    target = one_hemisphere(prepared(mri, 3, ignore=mri_ignore), hemisphere)
    cuts = [
        Cut(prepared(section, 2, "source" in settings.photos, ignore=ignore), slot, hints=own)
        for slot, (section, ignore, own) in enumerate(zip(sections, ignored, said, strict=True))
        if section is not None
    ]
    alone = load_settings(ALONE[PRESET], template=settings.template)
    placed = place_cuts(cuts, parse_length(spacing), target, settings, alone, hints)
    notes = [note for note in (placed.spacing, *placed.notes) if note]
    fits = {
        cut.slot: replace(fit_in_series(cut, target, place, PRESET, settings), notes=notes)
        for cut, place in zip(cuts, placed.places, strict=True)
    }
    return [fits.get(slot) for slot in range(len(sections))]


def place_cuts(
    cuts: Sequence[Cut],
    spacing: float,
    target: Greyscale,
    settings: Settings,
    alone: Settings,
    hints: Hints,
) -> Layout:
    """Every stage of placing a series, in this process. A study runs them as separate jobs."""
    length = spacing * (cuts[-1].slot - cuts[0].slot)
    anchors = [cuts[n] for n in choose_anchors(len(cuts), settings)]
    sightings = {
        cut.slot: sight_alone(cut, target, settings, alone, hints, length) for cut in anchors
    }
    few = [cuts[n] for n in spread(len(cuts), FEW)]
    course = find_course(few, sightings, spacing, target, settings, alone, hints)
    if course is None:
        return Layout([None] * len(cuts), "", [])
    return place_series(survey(cuts, course, target, settings), course, spacing, target, settings)


def find_course(
    cuts: Sequence[Cut],
    anchors: Mapping[float, Sequence[Sighting]],
    spacing: float,
    target: Greyscale,
    settings: Settings,
    alone: Settings,
    hints: Hints,
) -> Course | None:
    """The anchors' consensus, or else the best stack of some `cuts`. None without tissue."""
    cuts = [cut for cut in cuts if not is_blank(cut.section)]
    if is_blank(target) or not cuts:
        return None
    width = float(np.median([cut.section.width for cut in cuts]))
    cuts = [c for c in cuts if c.section.width**2 > settings.series.nearly_empty * width**2] or cuts
    schedule_for(cuts[len(cuts) // 2].section, target, settings, hints)  # checks the sizes
    if course := consensus(anchors, spacing, width, alone):
        return course
    stacked = [cuts[n] for n in spread(len(cuts), _STACKED)]
    return alternate(stacked, list(anchors.values()), spacing, target, settings, hints)


@single_threaded()
def fit_in_series(
    cut: Cut, target: Greyscale, place: Place | None, preset: str, settings: Settings
) -> Fit:
    """The preset's steps under the plane's prior, leaving out where tissue has been lost."""
    section = cut.section
    if place is None or is_blank(section):
        return blank_fit(section, target, preset, settings, Hints())
    fit = _from_place(cut, target, place, preset, settings)
    if fit.verdict == "good" or not place.turned_over or place.nearly_empty:
        return fit
    other = _from_place(cut, target, replace(place, pose=place.turned_over), preset, settings)
    is_better = other.evidence["similarity"] > fit.evidence["similarity"]
    return other if is_better and other.verdict == "good" else fit


def _from_place(cut: Cut, target: Greyscale, place: Place, preset: str, settings: Settings) -> Fit:
    section = cut.section
    prior = place.prior(section, settings)
    schedule = Schedule(section, target, settings, cut.hints.landmarks, priors=[prior])
    pose = np.array(place.pose)
    # The pose has been through the linear steps, which a tear or a loose piece would only mislead.
    starts = [Placement(Affine(pose)), place.moved_onto(pose)]
    if prior.depth > target.grid.spacing.max():
        shifts = [Translation([0, 0, way * prior.depth]).matrix for way in (-1, 1)]
        starts += [Placement(Affine(s.pose.matrix @ shift)) for s in starts for shift in shifts]
    candidates = schedule.run(starts, {})
    later = {name: step for name, step in settings.active_steps.items() if not step.is_linear}
    if place.nearly_empty or not later:
        later = dict(list(later.items())[:1]) or settings.linear_steps
    for name, step in later.items():
        candidates = schedule.resume(candidates, {name: step})
        if len(candidates) == 1 and "source" not in settings.photos:
            whole = without_cut_edges(section, target, candidates[0].transform)
            schedule = replace(schedule, source=whole)
    steps = candidates[0].steps
    if settings.hemispheres.enabled:
        steps = steps + fit_hemispheres(schedule, candidates[0], cut.hints.hemispheres)
    if not place.nearly_empty and (
        pieces := fit_pieces(replace(schedule, source=section), candidates[0], None)
    ):
        schedule, steps = pieces.schedule, [*steps, pieces.step]
    transform = steps[-1].transform
    departure = float(transform(section.probes(200)).mean(axis=0) @ prior.normal - prior.offset)
    evidence = {"departure": departure * float(np.sign(pose[:3, 2] @ prior.normal))}
    if place.other_face is not None:
        evidence["other_face"] = match_of(schedule, transform).similarity() + place.other_face
    doubts = list(place.doubts)
    if abs(departure) > max(3 * prior.depth, target.grid.spacing.max()):
        doubts.append(
            f"It lies {abs(departure):.2g} mm from its place in the series. "
            "Check the order, and declare what is `missing`."
        )
    return judged_fit(schedule, steps, preset, more=evidence, doubts=doubts)
