"""The work of the jobs that treat several sections together."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from histozarr.formats._notes import read_notes
from histozarr.formats._transform_files import open_transform
from histozarr.methods._fit import open_fit
from histozarr.methods._hemispheres import one_hemisphere
from histozarr.methods._judging import continued
from histozarr.methods._places import Cut, Place
from histozarr.methods._serial import Level, make_consistent
from histozarr.methods._series import fit_in_series
from histozarr.methods._series_placement import place_series
from histozarr.methods._starts import Hints
from histozarr.methods._synthesis import synthesise_in_volume
from histozarr.registration._settings import SerialSettings, Settings
from histozarr.registration._synthesis import Synthetic
from histozarr.study._advice import Advice
from histozarr.study._jobs import Context, digest_of
from histozarr.study._saving import no_better_than, save_fit, save_notes
from histozarr.study._sources import Operand, readable
from histozarr.transforms._base import Chain


@dataclass(frozen=True)
class Placed:
    """A sample's guide stain with the key of its fit, and its other stains with theirs."""

    stain: str
    section: Operand
    fit: str
    others: Mapping[str, tuple[Operand, str]]

    @property
    def keys(self) -> list[str]:
        """The fits."""
        return [self.fit, *(fit for _, fit in self.others.values())]


def place(
    sections: Mapping[str, tuple[Operand, int]],
    spacing: float,
    mri: Operand,
    settings: Settings,
    hints: Hints,
    context: Context,
) -> None:
    """Store the plane of each section that can be read."""
    images, photos = (
        {name: image for name, (image, _) in sections.items()},
        "source" in settings.photos,
    )
    greys = readable(images, context, lambda image: image.grey(context, photos))
    cuts = {name: Cut(grey, sections[name][1]) for name, grey in greys.items()}
    target = one_hemisphere(mri.grey(context), hints.hemisphere)
    places = place_series(list(cuts.values()), spacing, target, settings, hints) if cuts else None
    notes = dict(zip(cuts, map(asdict, places), strict=True)) if places else {}
    save_notes(context, notes, parts={name: digest_of(note) for name, note in notes.items()})


def fit_section(
    section: Operand,
    mri: Operand,
    hemisphere: str | None,
    placement: str,
    settings: Settings,
    advice: Advice,
    context: Context,
) -> None:
    """Fit a section from its place in its series."""
    note = read_notes(context.location(placement), context.job.part)
    source = section.grey(context, "source" in settings.photos)
    target = one_hemisphere(mri.grey(context), hemisphere)
    hints = advice.hints(source, target)
    save_fit(
        fit_in_series(Cut(source, 0), target, note and Place(**note), settings, hints), context
    )


def agree_with_neighbours(
    samples: Mapping[str, Placed],
    numbers: Mapping[str, int],
    mri: Operand,
    settings: SerialSettings,
    context: Context,
) -> None:
    """Store each fitted sample's corrected map. Failed fits neither correct nor are corrected."""

    def sound(key: str) -> bool:
        return context.succeeded(key) and context.upstream[key].verdict != "failed"

    levels = {
        name: Level(
            numbers[name],
            each.stain,
            each.section.grey(context),
            open_transform(context.location(each.fit)),
            {
                stain: (image.grey(context), open_transform(context.location(fit)))
                for stain, (image, fit) in each.others.items()
                if sound(fit)
            },
        )
        for name, each in samples.items()
        if sound(each.fit)
    }
    corrected = make_consistent(list(levels.values()), mri.grey(context), settings)
    _save_maps(context, {name: {"transform": t} for name, t in zip(levels, corrected, strict=True)})


def synthesise(
    sections: Mapping[str, tuple[Operand, str]], mri: Operand, settings: Settings, context: Context
) -> None:
    """Store each fitted sample's refined map and synthetic image, from one forest."""
    fitted = {
        name: (section.grey(context), open_transform(context.location(fit)))
        for name, (section, fit) in sections.items()
        if context.succeeded(fit) and context.upstream[fit].verdict != "failed"
    }
    refined = (
        synthesise_in_volume(list(fitted.values()), mri.grey(context), settings) if fitted else []
    )
    notes = {
        name: {"transform": transform, "synthetic": synthetic and vars(synthetic)}
        for name, (transform, synthetic) in zip(fitted, refined, strict=True)
    }
    _save_maps(context, notes)


def _save_maps(context: Context, notes: Mapping[str, Mapping[str, Any]]) -> None:
    """A sample whose map comes out the same is not made again."""
    parts = {
        name: digest_of(Chain([note["transform"]])[0].parameters.round(9).tolist())
        for name, note in notes.items()
    }
    save_notes(context, notes, parts=parts)


def continue_fit(
    stage: str, section: Operand, mri: Operand, before: str, notes: str, context: Context
) -> None:
    """A sample's fit, with the step that a joint job found for it."""
    fit = replace(open_fit(context.location(before)), verdict="good", reasons=[])
    if note := read_notes(context.location(notes), context.job.part):
        fit = continued(fit, stage, note["transform"], section.grey(context), mri.grey(context))
        fit = replace(fit, _synthetic=note.get("synthetic") and Synthetic(**note["synthetic"]))
    save_fit(no_better_than(fit, context, [before]), context)
