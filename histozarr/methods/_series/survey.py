"""Each section's rough fits near its series' course, and how they agree with its neighbour's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from histozarr._threads import single_threaded
from histozarr.methods._pairwise.starts import find_starts, is_blank
from histozarr.methods._series.anchors import COARSE
from histozarr.methods._series.places import Course, Cut, Place, Sighting, between_levels
from histozarr.registration._evidence import Match
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._models import Placement
from histozarr.registration._schedule import Candidate, Schedule
from histozarr.registration._settings import Settings, Size, StepSettings
from histozarr.transforms._linear import Affine

_REACH = 0.06  # of the tissue's width, to either side of the expected depth
_STARTS = 4  # for each face
_CLOSE_SECOND = 0.03  # in cost: a rival this near the best is kept for the neighbours to judge
_POOR = 0.75  # of the typical similarity: such a section may belong elsewhere in the series
_TYPICAL = 0.82  # likewise: such a one needs no further starts, if nothing comes near it
_CONVINCING = 0.5  # in similarity
_CLEARLY = 0.1  # in similarity
_NEIGHBOUR_FIT = StepSettings(
    model="affine", levels=[Size(0.02, relative=True)], iterations=5, tolerance=0.003
)


@dataclass(frozen=True)
class Surveyed:
    """What was seen of one section.

    Attributes:
        sightings: of both faces. A blank section has none.
        agreement: for each of them, its similarity to each of the section before, if both have any.
    """

    name: str
    slot: float
    width: float
    face: str | None
    sightings: list[Sighting]
    agreement: list[list[float]]


@single_threaded()
def survey(
    cuts: Sequence[Cut], course: Course, target: Greyscale, settings: Settings
) -> list[Surveyed]:
    """Of a stretch of a series, in order."""
    surveyed: list[Surveyed] = []
    for number, cut in enumerate(cuts):
        section, agreement = cut.section, []
        sightings = [] if is_blank(section) else _sightings(cut, course, target, settings)
        if sightings and surveyed and (theirs := surveyed[-1].sightings):
            agreement = _agreement(section, sightings, cuts[number - 1].section, theirs, settings)
        surveyed.append(
            Surveyed(section.name, cut.slot, section.width, cut.hints.face, sightings, agreement)
        )
    return surveyed


def _sightings(cut: Cut, course: Course, target: Greyscale, settings: Settings) -> list[Sighting]:
    depth, *others = course.expected(cut.slot)
    place = Place(normal=course.normal, offset=depth, spacing=course.step, scale=course.scale)
    reach = max(_REACH * cut.section.width, 0.75 * course.step)
    reach += max(abs(other - depth) for other in others)
    settings = settings._searching(level=Size(0.03, relative=True))
    schedule = Schedule(cut.section, target, settings, cut.hints.landmarks)
    prior = replace(place.prior(cut.section, settings), angle=settings.series.angle)
    near = replace(schedule, priors=[replace(prior, depth=reach)])
    if cut.hints.landmarks or cut.hints.rotation is not None:
        centre = target.centre + prior.normal * (depth - target.centre @ prior.normal)
        starts = find_starts(near, replace(cut.hints, centre=centre))
        return _polished(near, _fitted(near, starts))
    facings = [cut.facing] if cut.facing else [1, -1]
    each_face = [place.starts(near, facing, _STARTS, reach) for facing in facings]
    if not settings.template and (sightings := _plainly(near, each_face, course)):
        return sightings
    candidates = []
    for starts in each_face:
        flat = [place.moved_onto(start.pose.matrix) for start in starts[:2]]
        candidates += _fitted(near, starts + flat)
    sightings = _polished(near, candidates)
    best = max((sighting.similarity for sighting in sightings), default=0)
    if best < _POOR * course.similarity:
        extent = float(np.abs(target.points @ prior.normal - depth).max())
        anywhere = replace(schedule, priors=[replace(prior, depth=10 * extent)])
        starts = place.starts(anywhere, cut.facing, 3 * _STARTS, extent)
        enough = max(best + _CLEARLY, course.similarity - _CLEARLY)
        far = _polished(anywhere, _fitted(anywhere, starts))
        sightings += [sighting for sighting in far if sighting.similarity > enough]
    return sightings


def _plainly(
    schedule: Schedule, each_face: Sequence[Sequence[Placement]], course: Course
) -> list[Sighting]:
    """From each face's first start, if one stands out, as it mostly does in its own MRI."""
    firsts = [starts[0] for starts in each_face if starts]
    rough = [schedule.run([start], schedule.settings.linear_steps)[0] for start in firsts]
    seen = [(Sighting.of(schedule, each.transform), each.placement) for each in rough]
    seen.sort(key=lambda pair: -pair[0].similarity)
    if not seen or any(seen[0][0].similarity < s.similarity + _CLEARLY for s, _ in seen[1:]):
        return []
    found = _polished(schedule, _fitted(schedule, [seen[0][1]], is_posed=True))
    is_plain = found[0].similarity > max(_TYPICAL * course.similarity, _CONVINCING)
    return found + [sighting for sighting, _ in seen[1:]] if is_plain else []


def _fitted(
    schedule: Schedule, starts: Sequence[Placement], is_posed: bool = False
) -> list[Candidate]:
    """The best of these starts after the coarse steps, and a close second from elsewhere."""
    if not starts:
        return []
    steps = between_levels(schedule.settings.active_steps, schedule.width, np.inf, COARSE)
    kept = {
        name: step.model_copy(update={"keep": [3 if step.is_linear else 2] * len(step.levels)})
        for name, step in steps.items()
        if not (is_posed and step.is_linear)
    }
    candidates = schedule.run(starts, {})
    probes = schedule.source.probes(50)
    for name, step in kept.items():
        best, *rest = schedule.resume(candidates, {name: step})
        apart = 0.02 * schedule.width if step.is_linear else 0.08 * schedule.width
        candidates = [best] + [
            other
            for other in rest
            if other.cost < best.cost + _CLOSE_SECOND
            and np.linalg.norm(other.transform(probes) - best.transform(probes), axis=1).mean()
            > apart
        ]
    return candidates


def _polished(schedule: Schedule, candidates: list[Candidate]) -> list[Sighting]:
    """The depth of the best is measured on one finer level. Their similarities stay comparable."""
    sightings = [Sighting.of(schedule, candidate.transform) for candidate in candidates]
    finer = between_levels(schedule.settings.active_steps, schedule.width, COARSE, COARSE / 2)
    if sightings and not schedule.settings.template:
        best = int(np.argmax([sighting.similarity for sighting in sightings]))
        (polished,) = schedule.resume([candidates[best]], dict(list(finer.items())[:1]))
        similarity = sightings[best].similarity
        sightings[best] = replace(Sighting.of(schedule, polished.transform), similarity=similarity)
    return sightings


def _agreement(
    section: Greyscale,
    ours: Sequence[Sighting],
    neighbour: Greyscale,
    theirs: Sequence[Sighting],
    settings: Settings,
) -> list[list[float]]:
    """The two sections' similarity, laid on each other as each pair of sightings lays them."""
    schedule = Schedule(section, neighbour, settings.model_copy(update={"blur": 0, "finest": 1}))
    pixel, probes = schedule.pixel(_NEIGHBOUR_FIT.levels[0]), section.probes(20)
    known: list[tuple[Affine, float]] = []

    def similarity(first: Sighting, second: Sighting) -> float:
        start = Affine(np.linalg.solve(second.pose, first.pose)[np.ix_([0, 1, 3], [0, 1, 3])])
        for other, value in known:  # turning both over changes nothing between them
            if np.linalg.norm(other(probes) - start(probes), axis=1).mean() < 0.08 * section.width:
                return value
        fitted = schedule.run([Placement(start)], {"affine": _NEIGHBOUR_FIT})[0].transform
        known.append((start, Match(schedule.pair(pixel, [fitted]), fitted).similarity()))
        return known[-1][1]

    return [[similarity(first, second) for second in theirs] for first in ours]
