"""Volume to volume: where to start, and which steps to keep."""

import itertools
from dataclasses import replace

import numpy as np

from histozarr.grids._grid import Grid
from histozarr.images._image import Image
from histozarr.methods._pairwise.refinement import gains_only
from histozarr.methods._pairwise.starts import Hints, centred, find_starts
from histozarr.registration._evidence import match_of
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._models import Placement
from histozarr.registration._schedule import Candidate, Schedule
from histozarr.registration._search import SearchSpace, facing_every_way, search
from histozarr.tissue._lumps import hull_of
from histozarr.transforms._base import homogeneous
from histozarr.transforms._linear import Affine

_SURE = 0.85  # in agreement
_SMALL = 0.6  # of the target's width


def fit_volumes(schedule: Schedule, hints: Hints) -> Candidate:
    """Start from the headers or the centroids; if neither convinces, search every pose.

    A small specimen that is still not found is searched for once more, as a cut block.
    A step is kept only if it gains, so two scans of one still brain stay rigid.
    """
    settings = schedule.settings
    if hints.initial or hints.landmarks:
        starts = find_starts(schedule, hints)
    else:
        starts = [Placement(Affine.identity(3)), centred(schedule.source, schedule.target, hints)]
    first = dict(itertools.islice(settings.active_steps.items(), 1))
    best = schedule.run(starts, first)[0]
    searched = settings.search.enabled and not (hints.initial or hints.landmarks)
    is_small = schedule.source.width < _SMALL * schedule.target.width
    for is_cut in [False, True][: searched * (1 + is_small)]:
        if match_of(schedule, best.transform).agreement(0.16 * schedule.width) <= _SURE:
            best = schedule.run([best.placement, *_search_poses(schedule, hints, is_cut)], first)[0]
    later = schedule.run([best.placement], dict(list(settings.active_steps.items())[1:]))[0]
    kept = gains_only(schedule, [best.steps[-1], *later.steps[1:]])
    return replace(best, steps=[best.steps[0], *kept])


def _search_poses(schedule: Schedule, hints: Hints, is_cut: bool) -> list[Placement]:
    """Search for the source's widest slice, as for a section, in planes that face every way."""
    source, settings = schedule.source, schedule.settings.search
    axes = np.linalg.svd(source.points - source.centre, full_matrices=False)[2].T
    axes[:, 2] = np.cross(axes[:, 0], axes[:, 1])
    to_source = Affine(homogeneous(axes, source.centre))
    pixel = max(settings.level.millimetres(source.width), schedule.target.width / 60)
    local = to_source.inverse()(source.points)[:, :2]
    grid = Grid.covering(local.min(axis=0) - 4 * pixel, local.max(axis=0) + 4 * pixel, pixel / 2)
    points = to_source(np.pad(grid.points(), [(0, 0), (0, 1)]))
    picture = Image.from_array(
        source.sampler(pixel / 2)(points).reshape(grid.shape), affine=grid.affine
    )
    section = Greyscale(picture, source.on_tissue(points).reshape(grid.shape))
    centre = None if hints.centre is None else np.asarray(hints.centre, dtype=float)
    turns = np.arange(0, 360, settings.rotation_step).tolist()
    space = SearchSpace(
        facing_every_way(),
        turns,
        [False, True],
        settings.scales,
        settings.tilt,
        centre,
        settings.radius.millimetres(source.width),
        is_cut=is_cut,
    )
    if is_cut:  # its outline may be a knife's, so only what lies within counts
        section = section.ignoring(~hull_of(section.tissue.mask, inset=2))
    poses = search(section, schedule.target, space, pixel, "outline", settings.keep)
    return [Placement(Affine(pose.matrix @ np.linalg.inv(to_source.matrix))) for pose in poses]
