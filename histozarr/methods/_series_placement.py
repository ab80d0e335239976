"""Place a series of parallel sections in a volume of any pose (Goubran et al. 2013)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from histozarr._threads import single_threaded
from histozarr.grids._grid import Array
from histozarr.methods._lattice import Lattice, best_lattices, with_gaps
from histozarr.methods._places import Cut, Place, search_space
from histozarr.methods._register import schedule_for
from histozarr.methods._starts import Hints, is_blank, search_pixel
from histozarr.registration._evidence import match_of
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._joint import RIGID, Member, fit_jointly, moving_as_one
from histozarr.registration._models import Placement, pose_of_plane
from histozarr.registration._schedule import Schedule
from histozarr.registration._search import (
    depth_profiles,
    facing_every_way,
    frame_facing,
    search,
)
from histozarr.registration._settings import Settings, StepSettings
from histozarr.transforms._linear import Affine, nearest_affine

_ANCHORS = 3  # sections that are searched for alone, to propose planes
_JURY = 8  # sections on which rival planes are compared
_RIVALS = 4
_MOST_PLACED = 40  # of a longer series, only so many fix the planes


@single_threaded()
def place_series(
    cuts: Sequence[Cut], spacing: float, target: Greyscale, settings: Settings, hints: Hints
) -> list[Place] | None:
    """Each section's plane, or None if the series or the volume shows no tissue."""
    areas = np.array([0 if is_blank(cut.section) else cut.section.width**2 for cut in cuts])
    if is_blank(target) or not areas.any():
        return None
    full = np.flatnonzero(areas > settings.series.nearly_empty * np.median(areas[areas > 0]))
    schedule_for(cuts[full[len(full) // 2]].section, target, settings, hints)  # checks the sizes
    placed = _spread(full, _MOST_PLACED)
    series = _Series([cuts[n] for n in placed], spacing, target, settings)
    ranked = series.rival_stacks(hints.frames, hints) if hints.plane else []
    if not ranked or ranked[0].similarity < settings.verdict.min_similarity:
        ranked += series.rival_stacks(facing_every_way(), hints)
        ranked.sort(key=lambda stack: -stack.similarity)
    stack = series.completed(ranked[0], allow_gaps=len(placed) == len(full))

    slots = np.array([cut.slot for cut in cuts], float)
    gaps = stack.lattice.slots - slots[placed]
    skipped = gaps[(np.searchsorted(placed, np.arange(len(cuts)), "right") - 1).clip(0)]
    lattice = replace(stack.lattice, slots=slots + skipped)
    poses = dict(zip(placed.tolist(), stack.poses, strict=True))
    doubts = _doubts_about(ranked, settings)
    return [
        Place(
            lattice.normal.tolist(),
            float(lattice.offsets[n]),
            lattice.step,
            stack.scale,
            n not in full,
            poses[n].tolist() if n in poses else None,
            doubts + _gap_before(cuts, n, skipped),
        )
        for n in range(len(cuts))
    ]


@dataclass(frozen=True)
class _Stack:
    """Some of the sections, fitted. The lattice's step is positive."""

    lattice: Lattice
    poses: list[Array]
    scale: float
    similarity: float
    landed: Array


class _Series:
    def __init__(
        self, cuts: Sequence[Cut], spacing: float, target: Greyscale, settings: Settings
    ) -> None:
        self._cuts, self._spacing, self._target, self._settings = cuts, spacing, target, settings
        self._schedules = [Schedule(cut.section, target, settings) for cut in cuts]
        self._jury = _spread(np.arange(len(cuts)), _JURY)

    def rival_stacks(self, frames: Sequence[Array], hints: Hints) -> list[_Stack]:
        """The likeliest ways in which the series may lie, each fitted, best first."""
        scored = [
            (score, lattice, scale)
            for normal, scale in self._proposed_planes(frames, hints)
            for score, lattice in self._lattices(self._jury, normal, scale, allow_gaps=True)
        ]
        scored.sort(key=lambda each: -each[0])
        stacks = [self._fitted(self._jury, *each[1:]) for each in scored[:_RIVALS]]
        return sorted(stacks, key=lambda stack: -stack.similarity)

    def completed(self, stack: _Stack, allow_gaps: bool) -> _Stack:
        """All the sections, along the normal that the jury found."""
        everyone = np.arange(len(self._cuts))
        visible = allow_gaps and self._spacing > 1.5 * self._pixel(everyone)
        forwards = self._lattices(everyone, stack.lattice.normal, stack.scale, visible)[0][1]
        stack = self._fitted(everyone, forwards, stack.scale)
        # The search is too coarse to see a narrow gap, but the fits may have shown one.
        departure = self._settings.series.depth.millimetres(self._spacing)
        departure = max(departure / 2, float(self._target.grid.spacing.max()) / 2)
        spaced = with_gaps(
            stack.lattice, stack.landed @ stack.lattice.normal, self._spacing, departure
        )
        return self._fitted(everyone, spaced, stack.scale) if allow_gaps and spaced else stack

    def _pixel(self, chosen: Array) -> float:
        return float(np.median([search_pixel(self._schedules[n]) for n in chosen]))

    def _proposed_planes(self, frames: Sequence[Array], hints: Hints) -> list[tuple[Array, float]]:
        """The normals and scales at which single large sections fit best."""
        settings, proposed = self._settings, []
        widths = np.array([cut.section.width for cut in self._cuts])
        tilt = min(settings.search.tilt, 10) if len(frames) > 3 else settings.search.tilt
        space = replace(search_space(settings, frames, settings.search.scales, 0), tilt=tilt)
        if hints.centre is not None:
            radius = (
                settings.search.radius.millimetres(widths.max()) + self._spacing * len(widths) / 2
            )
            space = replace(space, centre=np.asarray(hints.centre, float), radius=radius)
        for n in _spread(np.flatnonzero(widths >= np.median(widths)), _ANCHORS):
            schedule = self._schedules[n]
            pixel, keep = search_pixel(schedule), settings.search.keep
            poses = search(schedule.source, self._target, space, pixel, settings.region, keep)
            starts = [Placement(pose) for pose in poses]
            candidates = schedule.run(starts, settings.linear_steps) if starts else []
            proposed += [(rank, c.placement.pose.matrix) for rank, c in enumerate(candidates)]
        distinct: list[tuple[Array, float]] = []
        for _, pose in sorted(proposed, key=lambda ranked: ranked[0]):
            if all(abs(pose[:3, 2] @ normal) < np.cos(np.radians(5)) for normal, _ in distinct):
                distinct.append((pose[:3, 2], _scale_of(pose)))
        return distinct[:10] or [(frames[0][:, 2], 1.0)]

    def _lattices(
        self, chosen: Array, normal: Array, scale: float, allow_gaps: bool
    ) -> list[tuple[float, Lattice]]:
        """The best lattice along the normal, then the best against it."""
        settings, cuts = self._settings, [self._cuts[n] for n in chosen]
        slots, error = np.array([cut.slot for cut in cuts], float), settings.series.spacing_error
        spacings = self._spacing * (1 + np.linspace(-error, error, 21) * (np.ptp(slots) > 3))
        departure, found = settings.series.depth.millimetres(self._spacing), []
        for way in (1, -1):
            if way == 1 or any(cut.facing for cut in cuts):  # a known face depends on the way
                spaces = [
                    search_space(settings, [frame_facing(normal)], [scale], way * c.facing)
                    for c in cuts
                ]
                sections, pixel = [cut.section for cut in cuts], self._pixel(chosen)
                profiles = depth_profiles(sections, self._target, spaces, pixel, settings.region)
                both = best_lattices(normal, *profiles, slots, spacings, departure, allow_gaps)
            score, lattice = both[way < 0]
            found.append(
                (
                    score,
                    Lattice(way * normal, way * lattice.start, way * lattice.step, lattice.slots),
                )
            )
        return found

    def _fitted(self, chosen: Array, lattice: Lattice, scale: float) -> _Stack:
        """Alternate each section's fit within its plane with the whole stack's; then free them."""
        settings, schedules = self._settings, [self._schedules[n] for n in chosen]
        rigid = _within_plane(settings.linear_steps)
        stiff = dict(list(settings.active_steps.items())[len(rigid) :][:1]) or settings.linear_steps

        def place(offset: float) -> Place:
            return Place(lattice.normal.tolist(), offset, lattice.step, scale, False, None, [])

        starts = [
            place(offset).starts(schedule, self._cuts[n].facing, 4)
            for n, schedule, offset in zip(chosen, schedules, lattice.offsets, strict=True)
        ]
        starts = [
            [candidate.placement for candidate in schedule.run(own, rigid)[:2]]
            for schedule, own in zip(schedules, starts, strict=True)
        ]
        flat = _within_plane(stiff)
        for _ in range(settings.series.rounds):
            fitted = [
                s.run(own, flat)[0].placement for s, own in zip(schedules, starts, strict=True)
            ]
            starts = [[placement] for placement in self._moved_as_one(schedules, fitted)]
        poses = [_plane_of(s.source, own[0]) for s, own in zip(schedules, starts, strict=True)]
        lattice = _lattice_through(schedules, poses, lattice, self._spacing, settings)
        similarities, landed = [], []
        for n, (schedule, offset) in enumerate(zip(schedules, lattice.offsets, strict=True)):
            schedule.priors = [place(offset).prior(schedule.source, settings)]
            free = schedule.run(starts[n], stiff)[0].placement
            schedule.priors, poses[n] = [], _plane_of(schedule.source, free)
            similarities.append(match_of(schedule, free.chain(2)).similarity())
            landed.append(free.chain(2)(schedule.source.centre))
        return _Stack(
            _lattice_through(schedules, poses, lattice, self._spacing, settings),
            poses,
            float(np.median([_scale_of(pose) for pose in poses])),
            float(np.mean(similarities)),
            np.array(landed),
        )

    def _moved_as_one(
        self, schedules: Sequence[Schedule], fitted: list[Placement]
    ) -> list[Placement]:
        step, members = list(self._settings.linear_steps.values())[-1], []
        for schedule, placement in zip(schedules, fitted, strict=True):
            chain = placement.chain(2)
            pair = schedule.pair(schedule.pixel(step.levels[-1]), [chain])
            pair = schedule.without_ignored(pair, chain)
            members.append(Member.of(pair, schedule.costs(step), chain[0], placement.pose.matrix))
        poses = [placement.pose.matrix for placement in fitted]
        poses = fit_jointly(members, poses, moving_as_one([0] * len(poses), RIGID), tolerance=1e-3)
        return [replace(old, pose=Affine(new)) for old, new in zip(fitted, poses, strict=True)]


def _within_plane(steps: Mapping[str, StepSettings]) -> dict[str, StepSettings]:
    return {name: step.model_copy(update={"through_plane": False}) for name, step in steps.items()}


def _plane_of(section: Greyscale, placement: Placement) -> Array:
    """The pose without a field that comes nearest."""
    points = section.probes(200)
    return pose_of_plane(nearest_affine(points, placement.chain(2)(points)).matrix).matrix


def _spread(numbers: Array, count: int) -> Array:
    """Up to `count` of these, evenly."""
    return numbers[np.unique(np.linspace(0, len(numbers) - 1, count).round().astype(int))]


def _scale_of(pose: Array) -> float:
    return float(np.linalg.norm(np.cross(pose[:3, 0], pose[:3, 1])) ** 0.5)


def _lattice_through(
    schedules: Sequence[Schedule],
    poses: Sequence[Array],
    lattice: Lattice,
    spacing: float,
    settings: Settings,
) -> Lattice:
    """The lattice nearest to the sections' own planes. Medians keep a wrong one from pulling it."""
    normals = np.array([pose[:3, 2] for pose in poses])
    normal = np.median(normals * np.sign(normals @ lattice.normal)[:, None], axis=0)
    normal /= np.linalg.norm(normal)
    depths = np.array(
        [
            pose[:3] @ [*s.source.centre, 0, 1] @ normal
            for s, pose in zip(schedules, poses, strict=True)
        ]
    )
    step = stats.theilslopes(depths, lattice.slots)[0] if np.ptp(lattice.slots) > 3 else spacing
    step = spacing * np.clip(
        step / spacing, *(1 + settings.series.spacing_error * np.array([-1, 1]))
    )
    return Lattice(
        normal, float(np.median(depths - step * lattice.slots)), float(step), lattice.slots
    )


def _doubts_about(ranked: Sequence[_Stack], settings: Settings) -> list[str]:
    best = ranked[0]
    for rival in ranked[1:]:
        apart = np.median(np.linalg.norm(rival.landed - best.landed, axis=1))
        elsewhere = apart > max(best.lattice.step, 0.1 * np.ptp(best.landed, axis=0).max(), 3)
        if elsewhere and rival.similarity > best.similarity * (1 - settings.verdict.min_lead / 2):
            return [
                "The series fits almost as well elsewhere. Look at the overlay; "
                "the series' `plane` or `centre` settles it."
            ]
    return []


def _gap_before(cuts: Sequence[Cut], number: int, skipped: Array) -> list[str]:
    count = int(skipped[number] - skipped[max(number - 1, 0)])
    if not count:
        return []
    return [
        f"{count} section{'s seem' if count > 1 else ' seems'} to be missing between "
        f"{cuts[number - 1].section.name} and {cuts[number].section.name}. "
        "If so, write `missing` in that place in the series."
    ]
