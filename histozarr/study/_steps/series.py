"""Parallel sections or slabs: some alone, their course, all roughly, their planes, each finely."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from histozarr.methods._pairwise.hemispheres import one_hemisphere
from histozarr.methods._pairwise.pairs import fit_pair
from histozarr.methods._planes import FACES
from histozarr.methods._series import sections
from histozarr.methods._series.anchors import choose_anchors, sight_alone
from histozarr.methods._series.placement import place_series
from histozarr.methods._series.places import Course, Cut, Place, Sighting, spread
from histozarr.methods._series.survey import Surveyed, survey
from histozarr.registration._greyscale import Greyscale
from histozarr.study._jobs.context import Context, Facts
from histozarr.study._jobs.job import OPTIONAL, About, Job, Ref
from histozarr.study._spec.schema import Mends, Positioned
from histozarr.study._steps.operands import Advice, Converted, IntactPhoto, Preset, readable
from histozarr.study._steps.planner import Planner
from histozarr.study._steps.saving import save_fit, save_notes, save_parts
from histozarr.transforms._linear import Affine

_STRETCH = 16  # sections that one job surveys, at most


@dataclass(frozen=True)
class Listed:
    """A section or slab, and its number in its series."""

    image: Converted | IntactPhoto
    slot: int
    advice: Advice

    @property
    def result(self) -> Ref:
        """Of its image."""
        return self.image.result


@dataclass(frozen=True, kw_only=True)
class _InSeries(Job):
    mri: Converted
    hemisphere: str | None
    preset: Preset

    def target(self, context: Context) -> Greyscale:
        return one_hemisphere(self.mri.grey(context), self.hemisphere)

    def cut(self, context: Context, listed: Listed) -> Cut:
        section = listed.image.grey(context, "source" in self.preset.settings.photos)
        return Cut(section, listed.slot, hints=listed.advice.hints(section, self.target(context)))

    def cuts(self, context: Context, listed: Mapping[str, Listed]) -> dict[str, Cut]:
        return readable(listed, context, lambda each: self.cut(context, each))


@dataclass(frozen=True, kw_only=True)
class SightAnchor(_InSeries):
    """Stores where one section fits by itself."""

    section: Listed
    alone: Preset
    advice: Advice
    length: float

    def run(self, context: Context) -> None:
        cut, settings = self.cut(context, self.section), self.preset.settings
        sightings = sight_alone(
            cut,
            self.target(context),
            settings,
            self.alone.settings,
            self.advice.hints(),
            self.length,
        )
        save_notes(context, [asdict(sighting) for sighting in sightings])


@dataclass(frozen=True, kw_only=True)
class FindCourse(_InSeries):
    """Stores roughly where the series runs, from its anchors and a `few` of its sections."""

    anchors: Mapping[int, Ref] = field(metadata=OPTIONAL)
    few: Mapping[str, Listed] = field(metadata=OPTIONAL)
    spacing: float
    alone: Preset
    advice: Advice

    def run(self, context: Context) -> None:
        course = sections.find_course(
            cuts=list(self.cuts(context, self.few).values()),
            anchors={
                slot: [Sighting(**each) for each in context.notes(anchor)]
                for slot, anchor in self.anchors.items()
                if context.succeeded(anchor)
            },
            spacing=self.spacing,
            target=self.target(context),
            settings=self.preset.settings,
            alone=self.alone.settings,
            hints=self.advice.hints(),
        )
        save_notes(context, course and asdict(course))


@dataclass(frozen=True, kw_only=True)
class Survey(_InSeries):
    """Stores the rough fits of a stretch. Its first section is the last of the stretch before."""

    course: Ref
    stretch: Mapping[str, Listed] = field(metadata=OPTIONAL)

    def run(self, context: Context) -> None:
        course = context.notes(self.course)
        if course is None:
            return save_notes(context, [])
        cuts, mri = self.cuts(context, self.stretch), self.target(context)
        found = survey(list(cuts.values()), Course(**course), mri, self.preset.settings)
        save_notes(context, [[name, asdict(each)] for name, each in zip(cuts, found, strict=True)])


@dataclass(frozen=True, kw_only=True)
class PlaceSeries(_InSeries):
    """Stores each section's plane."""

    course: Ref
    surveys: Sequence[Ref]
    spacing: float

    def run(self, context: Context) -> None:
        surveyed: dict[str, Surveyed] = {}
        for name, each in (pair for stretch in self.surveys for pair in context.notes(stretch)):
            sightings = [Sighting(**sighting) for sighting in each["sightings"]]
            surveyed.setdefault(name, Surveyed(**each | {"sightings": sightings}))
        if not surveyed:
            return save_parts(context, {})
        course, mri = Course(**context.notes(self.course)), self.target(context)
        placed = place_series(
            list(surveyed.values()), course, self.spacing, mri, self.preset.settings
        )
        places = zip(surveyed, placed.places, strict=True)
        remarks = [f"{self.about.subject} {self.about.volume}: {placed.spacing}"] * bool(
            placed.spacing
        )
        remarks += placed.notes
        parts = {name: asdict(place) for name, place in places if place}
        save_parts(context, parts, facts=Facts(remarks=remarks))


@dataclass(frozen=True, kw_only=True)
class FitInSeries(_InSeries):
    """Fits a section or slab from its place, unless the user has corrected that."""

    role = "fit"
    is_correctable = True

    section: Listed
    place: Ref

    def run(self, context: Context) -> None:
        place = Place(**note) if (note := context.notes(self.place)) else None
        cut, target = self.cut(context, self.section), self.target(context)
        name, settings = self.preset.name, self.preset.settings
        if self.correction:
            centre = Affine(place.pose)([*cut.section.centre, 0]) if place and place.pose else None
            hints = self.corrected(replace(cut.hints, centre=centre))
            fit = fit_pair(cut.section, target, name, settings, hints)
        else:
            fit = sections.fit_in_series(cut, target, place, name, settings)
        fit = replace(fit, notes=list(context.facts(self.place).remarks))
        save_fit(fit, context, Facts(position=place.position if place else None))


def plan_series(
    plan: Planner,
    name: str,
    images: Mapping[str, Converted | IntactPhoto],
    abouts: Mapping[str, About],
) -> dict[str, Ref]:
    """The fit of each sample or slab of a series. `images` and `abouts` are by their names."""
    series = plan.subject.series[name]
    preset = plan.mri_preset("slab-to-mri" if series.slabs else sections.PRESET, series.config)
    alone = plan.mri_preset(sections.ALONE[preset.name], series.config)
    entries = {member: _entries(plan, member) for member in series.numbers}
    said = [each[-1] for each in entries.values() if isinstance(each[-1], Positioned)]
    planes = [series.plane, *(entry.plane for entry in said)]
    faces = [series.face, *(entry.face for entry in said)]
    plane = next(filter(None, [*planes, *(FACES[face][0] for face in faces if face)]), None)
    side = series.hemisphere or next((e.hemisphere for e in said if e.hemisphere), None)
    side = side or plan.subject.hemisphere
    listed = {}
    for member, slot in series.numbers.items():
        advice = plan.advice(
            *entries[member], into_mri=True, sides=preset.settings.hemispheres.enabled
        )
        advice = replace(advice, plane=plane, face=advice.face or series.face)
        listed[member] = Listed(images[member], slot, advice)
    names, advice = list(listed), Advice(plane=plane, centre=series.centre)

    def about(store: str, step: str) -> About:
        return plan.about(["searches/series", name, store], step, volume=name)

    shared: dict[str, Any] = {"mri": plan.mri, "hemisphere": side, "preset": preset}
    anchors = {}
    for member in (names[n] for n in choose_anchors(len(names), preset.settings)):
        anchor = SightAnchor(
            about=about(f"{member} alone", f"fit {member} alone"),
            **shared,
            section=listed[member],
            alone=alone,
            advice=advice,
            length=series.spacing * (listed[names[-1]].slot - listed[names[0]].slot),
        )
        anchors[listed[member].slot] = plan.add(anchor)
    course = FindCourse(
        about=about("course", "find the series' course"),
        **shared,
        anchors=anchors,
        few={names[n]: listed[names[n]] for n in spread(len(names), sections.FEW)},
        spacing=series.spacing,
        alone=alone,
        advice=advice,
    )
    found, surveys = plan.add(course), []
    length = min(max(len(names) // 2, 4), _STRETCH)
    for first in range(0, max(len(names) - 1, 1), length):
        stretch = Survey(
            about=about(f"survey {first + 1}", f"survey from {names[first]}"),
            **shared,
            course=found,
            stretch={member: listed[member] for member in names[first : first + length + 1]},
        )
        surveys.append(plan.add(stretch))
    placement = PlaceSeries(
        about=about("planes", "place the series"),
        **shared,
        course=found,
        surveys=surveys,
        spacing=series.spacing,
    )
    places, fits = plan.add(placement), {}
    for member, entry in zip(names, said, strict=True):
        fit = FitInSeries(
            about=abouts[member],
            mri=plan.mri,
            hemisphere=side,
            preset=plan.mri_preset(preset.name, series.config, entry.config),
            section=listed[member],
            place=places.only(member),
            accepted=any(each.accept for each in entries[member]),
        )
        fits[member] = plan.add(fit)
    return fits


def _entries(plan: Planner, member: str) -> Sequence[Mends]:
    if sample := plan.subject.samples.get(member):
        return sample.stains[sample.guide_name], sample
    return [plan.subject.slabs[member]]
