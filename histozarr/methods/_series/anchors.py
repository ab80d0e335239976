"""A few well-spread sections, fitted alone, and the course on which most of them agree."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from histozarr._errors import InputError
from histozarr._threads import single_threaded
from histozarr.grids._grid import Array
from histozarr.methods._pairwise.hemispheres import mirror_plane
from histozarr.methods._pairwise.pairs import schedule_for, usual_face
from histozarr.methods._pairwise.starts import Hints, find_starts, is_blank
from histozarr.methods._series.places import Course, Cut, Sighting, between_levels, spread
from histozarr.registration._evidence import lead_in
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._settings import Settings, Size

ELSEWHERE = (
    "The series fits almost as well elsewhere. Look at the overlay; "
    "the series' `plane` or `centre` settles it."
)
COARSE = 0.012  # of the tissue's width: finer levels polish a placement, but do not choose it

_MAX_ANGLE = 22  # degrees between the planes of sections that agree
_STRETCHES = np.geomspace(0.5, 2, 15)  # of the stated spacing
_GAP_COST = 0.6  # in sections that agree


class _Anchor(NamedTuple):
    slot: float
    sighting: Sighting


def choose_anchors(count: int, settings: Settings) -> Sequence[int]:
    """Which of so many sections are fitted alone."""
    return spread(count, settings.series.anchors)


@single_threaded()
def sight_alone(
    cut: Cut, target: Greyscale, settings: Settings, alone: Settings, hints: Hints, length: float
) -> list[Sighting]:
    """Where a section fits by itself, best first. `hints` are its series', which is so long.

    It is searched for as a lone section is, and with the series' `settings` in every direction.
    The second of these searches is spared if the first convinces.
    """
    if is_blank(cut.section) or is_blank(target):
        return []
    hints = replace(cut.hints, plane=hints.named_plane, face=None, centre=hints.centre)
    searches = [(alone, False), (settings, True)]
    if hints.plane and alone.template:  # another brain never convinces, so the plane is believed
        searches.pop()
    elif not hints.plane and settings.search != alone.search:  # which is the quicker one
        searches.reverse()
    sightings: list[Sighting] = []
    for preset, every_way in searches:
        radius = preset.search.radius.millimetres(cut.section.width) + length / 2
        preset = preset._searching(radius=Size(radius, relative=False))
        try:
            schedule = schedule_for(cut.section, target, preset, hints)
        except InputError:  # too small to be placed alone
            continue
        if mirror_plane(target, preset.template):
            schedule = usual_face(schedule)
        steps = between_levels(preset.active_steps, schedule.width, np.inf, COARSE)
        candidates = schedule.run(find_starts(schedule, hints, every_way), steps)
        found = [Sighting.of(schedule, candidate.transform) for candidate in candidates]
        sightings += found
        rivalry, limits = candidates[0].rivalry, preset.verdict
        if found[0].similarity > limits.min_similarity and (
            rivalry is None or lead_in(schedule, rivalry) > limits.min_lead
        ):
            break
    return sorted(sightings, key=lambda sighting: -sighting.similarity)


def consensus(
    anchors: Mapping[float, Sequence[Sighting]], spacing: float, width: float, alone: Settings
) -> Course | None:
    """The course through the sightings of most anchors, by their slots, if there is one."""
    least = 0.8 * alone.verdict.min_similarity  # they have not been polished
    links = [_Anchor(slot, s) for slot in sorted(anchors) for s in anchors[slot]]
    worth, chain, normal, step = _best_chain(
        [link for link in links if link.sighting.similarity > least], spacing, width
    )
    sighted = len({link.slot for link in links})
    if not chain or len(chain) < max(sighted / 2, min(sighted, 2)):
        return None
    found = dict(chain)
    elsewhere = [
        link
        for link in links
        if link.slot in found
        and np.linalg.norm(np.subtract(link.sighting.centre, found[link.slot].centre))
        > max(0.25 * width, spacing)
    ]
    rivalled = _best_chain(elsewhere, spacing, width)[0] > worth * (1 - alone.verdict.min_lead)
    normal = median_normal(list(found.values()), normal)
    return Course(
        normal=normal.tolist(),
        slots=list(found),
        depths=[float(normal @ sighting.centre) for sighting in found.values()],
        step=step,
        scale=float(np.median([sighting.scale for sighting in found.values()])),
        similarity=float(np.median([sighting.similarity for sighting in found.values()])),
        doubts=[ELSEWHERE] if rivalled else [],
    )


def median_normal(sightings: Sequence[Sighting], roughly: Array) -> Array:
    """Of their planes, whichever face each shows."""
    normal = np.median([s.normal * s.facing(roughly) for s in sightings], axis=0)
    return normal / np.linalg.norm(normal)


def _best_chain(
    links: Sequence[_Anchor], spacing: float, width: float
) -> tuple[float, list[_Anchor], Array, float]:
    """The sightings in parallel planes and in order that are worth most; their normal and step."""
    best: tuple[float, list[_Anchor], Array, float] = (0.0, [], np.zeros(3), spacing)
    for seed in links:
        parallel = [
            link
            for link in links
            if abs(link.sighting.normal @ seed.sighting.normal) > np.cos(np.radians(_MAX_ANGLE))
        ]
        normal = median_normal([link.sighting for link in parallel], seed.sighting.normal)
        for way in (normal, -normal):
            for stretch in _STRETCHES:
                worth, chain = _chain_along(parallel, way, spacing * stretch, width)
                worth *= 1 - 0.2 * np.log(stretch) ** 2
                if worth > best[0]:
                    best = worth, chain, way, spacing * stretch
    return best


def _chain_along(
    links: Sequence[_Anchor], normal: Array, step: float, width: float
) -> tuple[float, list[_Anchor]]:
    """By dynamic programming. Two sections may lie further apart than expected, at a price."""
    slots = np.array([link.slot for link in links])
    centres = np.array([link.sighting.centre for link in links])
    worths = np.array([link.sighting.similarity for link in links]) ** 2
    moves, expected = centres[:, None] - centres, step * (slots[:, None] - slots)
    excess = (moves @ normal - expected) / (0.015 * width + 0.4 * step + 0.15 * np.abs(expected))
    costs = np.where(excess > 0, np.minimum(0.3 * excess**2, _GAP_COST), 0.3 * excess**2)
    aside = np.linalg.norm(np.cross(moves, normal), axis=2) > 0.3 * width + 0.7 * expected
    costs = np.where((expected > 0) & ~aside, costs * np.median(worths), np.inf)
    totals, before = worths.copy(), np.full(len(links), -1)
    for n in range(len(links)):
        earlier = int(np.argmax(totals - costs[n]))
        if (gain := totals[earlier] - costs[n, earlier]) > 0:
            totals[n] += gain
            before[n] = earlier
    chain = [int(np.argmax(totals))]
    while before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    return float(totals.max()), [links[n] for n in reversed(chain)]
