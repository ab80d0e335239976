"""Each section of a series, fitted from the plane that the whole series gave it."""

from collections.abc import Sequence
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
from histozarr.methods._judging import blank_fit, judged_fit
from histozarr.methods._places import Cut, Place
from histozarr.methods._presets import Config, load_settings
from histozarr.methods._refinement import without_cut_edges
from histozarr.methods._series_placement import place_series
from histozarr.methods._starts import Hints, find_starts, is_blank
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._models import Placement
from histozarr.registration._schedule import Schedule
from histozarr.registration._settings import Settings
from histozarr.transforms._linear import Affine, Translation

PRESET = "series-to-mri"


def register_series(
    sections: Sequence[Image | Location | None],
    mri: Image | Location,
    spacing: Length,
    *,
    plane: str | None = None,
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
        centre: roughly where the middle of the series lies, in world mm.
        section_ignore, mri_ignore: non-zero on what should not count; one or None for each section.
        config: overrides the `series-to-mri` preset.

    Returns:
        A fit for each section, and None for each missing one.
    """
    settings, hints = load_settings(PRESET, config), Hints(plane, centre=centre)
    hints.check(2, 3)
    ignored = [None] * len(sections) if section_ignore is None else section_ignore
    if len(ignored) != len(sections) or all(section is None for section in sections):
        raise InputError("Give at least one section, and an ignore mask or None for each.")
    target, cuts = prepared(mri, 3, ignore=mri_ignore), []
    for slot, (section, ignore) in enumerate(zip(sections, ignored, strict=True)):
        if section is not None:
            cuts.append(Cut(prepared(section, 2, "source" in settings.photos, ignore=ignore), slot))
    places = place_series(cuts, parse_length(spacing), target, settings, hints)
    fits = {
        cut.slot: fit_in_series(cut, target, places[number] if places else None, settings)
        for number, cut in enumerate(cuts)
    }
    return [fits.get(slot) for slot in range(len(sections))]


@single_threaded()
def fit_in_series(
    cut: Cut, target: Greyscale, place: Place | None, settings: Settings, hints: Hints | None = None
) -> Fit:
    """The preset's steps under the plane's prior, leaving out where tissue has been lost."""
    section = cut.section
    if place is None or is_blank(section):
        return blank_fit(section, target, PRESET, settings, Hints())
    hints = hints or Hints()
    schedule = Schedule(section, target, settings, hints.landmarks)
    prior = place.prior(section, settings)
    schedule.priors = [prior]
    starts = place.starts(schedule, cut.facing, 6)
    if place.pose is not None:
        shifts = [Translation([0, 0, depth * prior.depth]).matrix for depth in (0, -1, 1)]
        starts += [Placement(Affine(np.array(place.pose) @ shift)) for shift in shifts]
    if hints.landmarks or hints.rotation is not None:
        near = prior.normal * (prior.offset - target.centre @ prior.normal) + target.centre
        near = near if place.pose is None else Affine(place.pose)([*section.centre, 0])
        starts = find_starts(schedule, replace(hints, centre=near))
    candidates = schedule.run(starts, settings.linear_steps)
    later = list(settings.active_steps.items())[len(settings.linear_steps) :]
    for name, step in [] if place.nearly_empty else later:
        candidates = schedule.resume(candidates, {name: step})
        if len(candidates) == 1:
            whole = without_cut_edges(section, target, candidates[0].steps[-1].transform)
            schedule = schedule.with_source(whole)
    steps = candidates[0].steps
    departure = float(steps[-1].transform(section.centre) @ prior.normal - prior.offset)
    fit = judged_fit(schedule, steps, PRESET, {"departure": departure})
    doubts = list(place.doubts)
    if abs(departure) > max(3 * prior.depth, target.grid.spacing.max()):
        doubts.append(
            f"It lies {abs(departure):.1f} mm from its place in the series. "
            "Check the order and the `spacing`, and declare what is `missing`."
        )
    if place.nearly_empty and fit.verdict != "good":
        doubts.append("It is nearly empty, so it was fitted rigidly.")
    return fit._doubted(doubts)
