"""The wide search: every turn, both faces and every position, at a coarse pixel size.

For each pose of the source, one FFT scores all of its shifts within each slice of the target.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from histozarr._threads import side_by_side
from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import covers, interpolate
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._pair import Region, sample_source
from histozarr.registration._slices import Slices, channels_of, shared_slices, slicing
from histozarr.transforms._base import homogeneous
from histozarr.transforms._linear import Affine, Rotation

_TILT_STEP = 10.0  # degrees; a rigid fit recovers half of this
_POSES_TO_TILT = 10
_FRAMES_TO_TILT = 4
_SIDE_STEP = 24  # pixels: templates of about one size can share slices


@dataclass(frozen=True)
class SearchSpace:
    """Which placements to try.

    Attributes:
        frames: for a volume, 3×3 matrices whose columns are the x, y and normal of a plane.
        turns: in-plane angles, in degrees.
        mirrors: False for the source as it is, True for its other face.
        scales: target mm for each source mm.
        tilt: how many degrees the plane may lie from a frame.
        centre, radius: where the source's centroid may land, if not anywhere.
        depths: the least and greatest distance along a frame's normal, likewise.
        sites: points within `radius` of which the centroid must land, if any are given.
        taken: which points of the target other tissue already covers.
        is_cut: whether a knife made the source's outline, so that only its inside counts.
    """

    frames: Sequence[Array]
    turns: Sequence[float]
    mirrors: Sequence[bool]
    scales: Sequence[float]
    tilt: float
    centre: Array | None = None
    radius: float = np.inf
    depths: tuple[float, float] | None = None
    sites: Array | None = None
    taken: Callable[[Array], Array] | None = None
    is_cut: bool = False


class _Hit(NamedTuple):
    score: float
    pose: int
    frame: Array
    landing: Array


def search(
    source: Greyscale,
    target: Greyscale,
    space: SearchSpace,
    pixel: float,
    region: Region,
    count: int,
) -> list[Affine]:
    """The `count` best distinct placements, each as an affine of the target's dimension."""
    poses = _poses(space)
    templates = _templates(source, poses, pixel, region, space.is_cut)

    def hits_in(frame: Array, tried: Sequence[int]) -> list[_Hit]:
        stack = _Stack(target, frame, space, pixel, templates.shape[-1], source.width)
        return stack.hits(templates, tried)

    frames = space.frames if target.ndim == 3 else [np.eye(2)]
    found = [_shared_between_faces(hits_in(frame, range(len(poses))), poses) for frame in frames]
    hits = list(itertools.chain(*found))
    ranked = sorted(filter(None, found), key=lambda level: -max(hit.score for hit in level))
    for level in ranked[:_FRAMES_TO_TILT] if target.ndim == 3 else []:
        # Which way up a section lies shows even in a plane that is some degrees off.
        likely_poses = list(dict.fromkeys(hit.pose for hit in level))[:_POSES_TO_TILT]
        tilted = [level[0].frame @ tilt for tilt in _tilts(space.tilt)]
        hits += itertools.chain(*side_by_side(partial(hits_in, tried=likely_poses), tilted))
    probes = source.probes(12) - source.centre
    chosen: list[Affine] = []
    landed = np.empty((0, len(probes), target.ndim))
    for hit in _shared_between_faces(hits, poses):
        points = probes @ (hit.frame[:, :2] @ poses[hit.pose]).T + hit.landing
        if not (np.linalg.norm(landed - points, axis=2).mean(axis=1) < 2 * pixel).any():
            landed = np.concatenate([landed, points[None]])
            chosen.append(_placement(hit, poses[hit.pose], source.centre))
        if len(chosen) == count:
            break
    return chosen


def depth_profiles(
    sources: Sequence[Greyscale],
    target: Greyscale,
    spaces: Sequence[SearchSpace],
    pixel: float,
    region: Region,
) -> tuple[Array, Array]:
    """Depths along the normal of the spaces' one frame, and each source's best score at each."""
    templates = [
        _templates(source, _poses(space), pixel, region, space.is_cut)
        for source, space in zip(sources, spaces, strict=True)
    ]
    side, width = max(t.shape[-1] for t in templates), min(source.width for source in sources)
    stack = _Stack(target, spaces[0].frames[0], spaces[0], pixel, side, width / 2)
    scores = [
        np.max([stack.scores(pose).max(axis=(1, 2)) for pose in t], axis=0) for t in templates
    ]
    return stack.depths, np.array(scores)


def facing_every_way() -> list[Array]:
    """Frames whose normals point at a cube's faces, edges and corners."""
    directions = [d for d in itertools.product((1, 0, -1), repeat=3) if d > (0, 0, 0)]
    return [frame_facing(np.array(direction, float)) for direction in directions]


def facing_evenly(count: int) -> list[Array]:
    """Frames whose normals are spread over half a sphere, on a Fibonacci spiral."""
    heights = (np.arange(count) + 0.5) / count
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
    return [frame_facing(n) for n in np.column_stack([around.real, around.imag, heights])]


def frame_facing(direction: Array) -> Array:
    """A right-handed frame whose third column points this way."""
    normal = direction / np.linalg.norm(direction)
    across = np.cross(normal, np.eye(3)[np.argmin(np.abs(normal))])
    across /= np.linalg.norm(across)
    return np.column_stack([across, np.cross(normal, across), normal])


def _poses(space: SearchSpace) -> list[Array]:
    return [
        scale * Rotation(turn).matrix[:2, :2] @ np.diag([-1 if mirror else 1, 1])
        for mirror, scale, turn in itertools.product(space.mirrors, space.scales, space.turns)
    ]


def _shared_between_faces(hits: list[_Hit], poses: list[Array]) -> list[_Hit]:
    """Best first, but from each face in turn: a brain is too symmetric to judge that coarsely."""
    ranked = sorted(hits, key=lambda hit: -hit.score)
    mirrored = [np.linalg.det(pose) < 0 for pose in poses]
    faces = [[hit for hit in ranked if mirrored[hit.pose] == face] for face in (False, True)]
    return [hit for pair in itertools.zip_longest(*faces) for hit in pair if hit]


def _placement(hit: _Hit, pose: Array, centre: Array) -> Affine:
    linear = hit.frame[:, :2] @ pose
    offset = hit.landing - linear @ centre
    if len(linear) == 3:
        linear = np.column_stack([linear, hit.frame[:, 2] * np.sign(np.linalg.det(pose))])
    return Affine(homogeneous(linear, offset))


def _tilts(largest: float) -> list[Array]:
    rings = int(np.ceil(largest / _TILT_STEP))
    return [
        Rotation(largest * ring / rings * np.array([np.cos(angle), np.sin(angle), 0])).matrix[
            :3, :3
        ]
        for ring in range(1, rings + 1)
        for angle in np.linspace(0, 2 * np.pi, 6 * ring, endpoint=False)
    ]


def _templates(
    source: Greyscale, poses: list[Array], pixel: float, region: Region, is_cut: bool
) -> Array:
    """The source in each pose, `(poses, c, side, side)`, with its centroid in the middle."""
    grid, _, weights = sample_source(source, pixel, region)
    largest = max(np.linalg.norm(pose, 2) for pose in poses)
    reach = int(np.linalg.norm(source.points - source.centre, axis=1).max() * largest / pixel) + 4
    offsets = Grid.regular((2 * reach + 1,) * 2, pixel, -reach * pixel).points()
    points = np.concatenate([offsets @ np.linalg.inv(pose).T for pose in poses]) + source.centre
    shape = (len(poses), 2 * reach + 1, 2 * reach + 1)
    values = source.sampler(pixel, masked=False)(points).reshape(shape)
    weights = interpolate(weights.reshape(1, *grid.shape), grid, points).reshape(shape)
    tissue = source.on_tissue(points).reshape(shape)
    if is_cut:
        weights = (~source.is_ignored(points) & covers(grid, points)).reshape(shape) * 1.0
    channels = channels_of(values, tissue, weights, is_cut).swapaxes(0, 1)
    weights /= weights.sum(axis=(1, 2), keepdims=True) + 1e-30
    return np.asarray(channels * weights[:, None], np.float32)


class _Stack:
    """The slices of one frame in which a source may land."""

    def __init__(
        self,
        target: Greyscale,
        frame: Array,
        space: SearchSpace,
        pixel: float,
        side: int,
        width: float,
    ) -> None:
        side = -(-side // _SIDE_STEP) * _SIDE_STEP
        local = target.points @ frame
        # The source lies mostly on the tissue, so a narrow margin keeps it from wrapping round.
        margin = np.array([side * pixel / 8] * 2 + [0.0])[: target.ndim]
        low, high = local.min(axis=0) - margin, local.max(axis=0) + margin
        sites = space.sites if space.centre is None else space.centre[None]
        if sites is not None:
            near = space.radius + 4 * margin
            low = np.maximum(low, (sites @ frame).min(axis=0) - near)
            high = np.maximum(low, np.minimum(high, (sites @ frame).max(axis=0) + near))
        if space.depths is not None:
            low[2], high[2] = space.depths
        grid = slicing(frame, low, high, pixel, side)
        if sites is None and space.depths is None and space.taken is None:
            self._slices = shared_slices(target, grid, space.is_cut)
        else:
            self._slices = Slices.through(target, grid, space.is_cut, space.taken)
        self._frame, self._numbers = frame, self._slices.roomy(width)
        self._spectra = self._slices.spectra[:, self._numbers]
        self._too_far = None
        if sites is not None:
            points = grid.points().reshape(-1, *grid.shape[-2:], grid.ndim)[self._numbers]
            reach = space.radius + pixel
            self._too_far = KDTree(sites).query(points, distance_upper_bound=reach)[0] > reach

    @property
    def depths(self) -> Array:
        """How far along the normal each slice lies."""
        return self._slices.points(np.outer(self._numbers, [1, 0, 0])) @ self._frame[:, 2]

    def scores(self, template: Array) -> Array:
        """The correlation for every landing within every slice."""
        return self._slices.scores(self._spectra, template)

    def hits(self, templates: Array, poses: Sequence[int]) -> list[_Hit]:
        """The best few places for each of these poses."""
        return list(itertools.chain(*side_by_side(partial(self._hits_of, templates), poses)))

    def _hits_of(self, templates: Array, pose: int) -> list[_Hit]:
        hits, scores = [], self.scores(templates[pose])
        if self._too_far is not None:
            scores[self._too_far] = -np.inf
        for _ in range(3):
            depth, row, column = np.unravel_index(np.argmax(scores), scores.shape)
            if (score := float(scores[depth, row, column])) > -np.inf:
                landing = self._slices.points(np.array([[self._numbers[depth], row, column]]))
                hits.append(_Hit(score, pose, self._frame, landing[0]))
            reaches = (depth, 1), (row, 3), (column, 3)
            scores[tuple(slice(max(i - r, 0), i + r + 1) for i, r in reaches)] = -np.inf
        return hits
