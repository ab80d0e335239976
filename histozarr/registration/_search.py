"""The wide search: every turn, both faces and every position, at a coarse pixel size.

For each pose of the source, one FFT scores all of its shifts within each slice of the target.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import interpolate
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._mind import describe, squared_gradient
from histozarr.registration._pair import Region, sample_source
from histozarr.transforms._base import homogeneous
from histozarr.transforms._linear import Affine, Rotation

_TILT_STEP = 10.0  # degrees; a rigid fit recovers half of this
_POSES_TO_TILT = 10
_SILHOUETTE_WEIGHT = 0.35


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
    """

    frames: Sequence[Array]
    turns: Sequence[float]
    mirrors: Sequence[bool]
    scales: Sequence[float]
    tilt: float
    centre: Array | None
    radius: float
    depths: tuple[float, float] | None = None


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
    templates = _templates(source, poses, pixel, region)
    hits: list[_Hit] = []
    for frame in space.frames if target.ndim == 3 else [np.eye(2)]:
        stack = _Slices(target, frame, space, pixel, templates.shape[-1], source.width)
        level = stack.hits(templates, range(len(poses)))
        hits += level
        # Which way up a section lies shows even in a plane that is some degrees off.
        likely = _shared_between_faces(level, poses)
        likely_poses = list(dict.fromkeys(hit.pose for hit in likely))[:_POSES_TO_TILT]
        for tilt in _tilts(space.tilt) if target.ndim == 3 else []:
            stack = _Slices(target, frame @ tilt, space, pixel, templates.shape[-1], source.width)
            hits += stack.hits(templates, likely_poses)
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
        _templates(source, _poses(space), pixel, region)
        for source, space in zip(sources, spaces, strict=True)
    ]
    side, width = max(t.shape[-1] for t in templates), min(source.width for source in sources)
    stack = _Slices(target, spaces[0].frames[0], spaces[0], pixel, side, width / 2)
    scores = [
        np.max([stack.scores(pose).max(axis=(1, 2)) for pose in t], axis=0) for t in templates
    ]
    return stack.depths, np.array(scores)


def facing_every_way() -> list[Array]:
    """Frames whose normals point at a cube's faces, edges and corners."""
    directions = [d for d in itertools.product((1, 0, -1), repeat=3) if d > (0, 0, 0)]
    return [frame_facing(np.array(direction, float)) for direction in directions]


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


def _edges(images: Array, counted: Array) -> list[Array]:
    """MIND reduced to the direction of the local edge, as two channels that are 0 where flat."""
    floor = 0.05 * squared_gradient(images, np.flatnonzero(counted))
    m = describe(images, floor, ndim=2)
    return [(m[0] + m[1] - m[2] - m[3]) / 2, (m[4] + m[5] - m[6] - m[7]) / 2]


def _templates(source: Greyscale, poses: list[Array], pixel: float, region: Region) -> Array:
    """The source in each pose, `(poses, 3, side, side)`, with its centroid in the middle."""
    grid, _, weights = sample_source(source, pixel, region)
    largest = max(np.linalg.norm(pose, 2) for pose in poses)
    reach = int(np.linalg.norm(source.points - source.centre, axis=1).max() * largest / pixel) + 4
    offsets = Grid.regular((2 * reach + 1,) * 2, pixel, -reach * pixel).points()
    points = np.concatenate([offsets @ np.linalg.inv(pose).T for pose in poses]) + source.centre
    shape = (len(poses), 2 * reach + 1, 2 * reach + 1)
    values = source.sampler(pixel, masked=False)(points).reshape(shape)
    weights = interpolate(weights.reshape(1, *grid.shape), grid, points).reshape(shape)
    silhouette = _SILHOUETTE_WEIGHT * (2 * source.on_tissue(points).reshape(shape) - 1)
    channels = np.stack([*_edges(values, weights), silhouette], axis=1, dtype=np.float32)
    return channels * (weights / (weights.sum(axis=(1, 2), keepdims=True) + 1e-30))[:, None]


class _Slices:
    """Parallel slices of the target, a pixel apart, as spectra."""

    def __init__(
        self,
        target: Greyscale,
        frame: Array,
        space: SearchSpace,
        pixel: float,
        side: int,
        width: float,
    ) -> None:
        self._frame, self._reach = frame, side // 2
        local = target.points @ frame
        low, high = local.min(axis=0), local.max(axis=0)
        # The source lies mostly on the tissue, so a narrow margin keeps it from wrapping round.
        margin = np.array([self._reach * pixel / 3] * 2 + [0.0])[: target.ndim]
        low, high = low - margin, high + margin
        if space.centre is not None:
            near = space.radius + 3 * margin
            low = np.maximum(low, space.centre @ frame - near)
            high = np.maximum(low, np.minimum(high, space.centre @ frame + near))
        if space.depths is not None:
            low[2], high[2] = space.depths
        counts = np.ceil((high - low) / pixel).astype(int) + 1
        counts[:2] = [fft.next_fast_len(max(n, side), real=True) for n in counts[:2]]
        corner = (low + high - (counts - 1) * pixel) / 2
        grid = Grid(counts[::-1], homogeneous(frame * pixel, frame @ corner))
        self._shape = grid.shape[-2:]
        points = grid.points().reshape(-1, *self._shape, target.ndim)
        tissue = target.on_tissue(points.reshape(-1, target.ndim)).reshape(points.shape[:-1])
        areas = tissue.sum(axis=(1, 2)) * pixel**2
        roomy = areas >= min(0.3 * width**2, 0.8 * areas.max())
        self._points, tissue = points[roomy], tissue[roomy]
        flat = self._points.reshape(-1, target.ndim)
        values = target.sampler(pixel, flat[:: max(len(flat) // 997, 1)])(flat).reshape(
            tissue.shape
        )
        channels = [*_edges(values, tissue), _SILHOUETTE_WEIGHT * (2 * tissue - 1)]
        self._spectra = fft.rfft2(np.stack(channels, dtype=np.float32))
        self._too_far = None
        if space.centre is not None:
            far = np.linalg.norm(self._points - space.centre, axis=-1) > space.radius + pixel
            self._too_far = np.roll(far, (-self._reach, -self._reach), axis=(1, 2))

    @property
    def depths(self) -> Array:
        """How far along the normal each slice lies."""
        return self._points[:, 0, 0] @ self._frame[:, 2]

    def scores(self, template: Array) -> Array:
        """The correlation for every shift within every slice."""
        spectrum = fft.rfft2(template, self._shape).conj()
        product = self._spectra[0] * spectrum[0]
        for channel in (1, 2):
            product += self._spectra[channel] * spectrum[channel]
        return fft.irfft2(product, self._shape, overwrite_x=True)

    def hits(self, templates: Array, poses: Sequence[int]) -> list[_Hit]:
        """The best few places for each of these poses."""
        hits = []
        for pose in poses:
            scores = self.scores(templates[pose])
            if self._too_far is not None:
                scores[self._too_far] = -np.inf
            for _ in range(3):
                depth, row, column = np.unravel_index(np.argmax(scores), scores.shape)
                if scores[depth, row, column] > -np.inf:
                    at = (
                        (row + self._reach) % self._shape[0],
                        (column + self._reach) % self._shape[1],
                    )
                    landing = self._points[depth][at]
                    hits.append(_Hit(float(scores[depth, row, column]), pose, self._frame, landing))
                scores[
                    tuple(
                        slice(max(i - r, 0), i + r + 1)
                        for i, r in ((depth, 1), (row, 3), (column, 3))
                    )
                ] = -np.inf
        return hits
