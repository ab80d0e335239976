"""The true maps of a dissection, in closed form: sums of waves, curved cuts and tears."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from histozarr.grids._grid import Array


@dataclass(frozen=True)
class Waves:
    """A smooth random function of the plane."""

    frequencies: Array
    phases: Array
    amplitudes: Array

    @classmethod
    def draw(
        cls, rng: np.random.Generator, rms: float, wavelength: float, components: int = 2
    ) -> "Waves":
        """Six waves, from `wavelength` to twice that, with this root mean square a component."""
        angles, lengths = rng.uniform(0, 2 * np.pi, 6), wavelength * rng.uniform(1, 2, 6)
        frequencies = 2 * np.pi / lengths * np.stack([np.cos(angles), np.sin(angles)])
        amplitudes = rng.standard_normal((6, components))
        amplitudes *= rms / np.sqrt((amplitudes**2).sum(axis=0) / 2)
        return cls(frequencies, rng.uniform(0, 2 * np.pi, 6), amplitudes)

    def __call__(self, points: Array) -> Array:
        return (
            np.sin((points @ self.frequencies + self.phases).astype(np.float32)) @ self.amplitudes
        )


def turn(degrees: float) -> Array:
    """A 2D rotation matrix."""
    return Rotation.from_euler("z", degrees, degrees=True).as_matrix()[:2, :2]


@dataclass(frozen=True)
class CutSurface:
    """A slab's face: from its own mm (rightwards and down, seen from behind) to the world."""

    centre: Array
    frame: Array
    curvature: Array
    sag: Waves
    shear: float
    opening: float

    @classmethod
    def draw(
        cls, rng: np.random.Generator, y: float, shear: float = 0.0, opening: float = 0.0
    ) -> "CutSurface":
        """A roughly coronal freehand cut. The hemispheres may have slid, or parted, by some mm."""
        tilt = Rotation.from_euler("xz", rng.uniform(-6, 6, 2), degrees=True).as_matrix()
        frame = tilt @ np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
        curvature = rng.uniform(-2.5, 2.5, 3) / 60**2
        return cls(
            np.array([0, y, 12.0]), frame, curvature, Waves.draw(rng, 0.6, 110, 3), shear, opening
        )

    def __call__(self, points: Array, depth: float = 0.0) -> Array:
        u, v = points[..., 0], points[..., 1]
        height = (
            self.curvature[0] * u * u
            + self.curvature[1] * u * v
            + self.curvature[2] * v * v
            + depth
        )
        world = (np.stack([u, v, height], axis=-1) + self.sag(points)) @ self.frame.T + self.centre
        x = world[..., 0].copy()
        world[..., 1] += self.shear / 2 * np.tanh(x)
        world[..., 0] -= self.opening / 2 * np.tanh(x / max(self.opening / 2, 1))
        return world


@dataclass(frozen=True)
class Tear:
    """A crack that runs in from an edge, widening outwards."""

    tip: Array
    direction: Array
    gape: float  # mm of gap for each mm from the tip

    def closed(self, points: Array) -> tuple[Array, Array]:
        """Where points lay before the tear, and which of them are in its gap."""
        normal = np.array([-self.direction[1], self.direction[0]])
        along, across = (points - self.tip) @ self.direction, (points - self.tip) @ normal
        half = self.gape * along.clip(0) / 2
        pull = np.sign(across) * half * np.exp(-np.abs(across) / 8)
        return points - pull[..., None] * normal, np.abs(across) < np.abs(pull)


@dataclass(frozen=True)
class View:
    """A picture of part of a face: from the picture's mm to the face's."""

    size: tuple[float, float]
    centre: Array
    linear: Array
    warp: Waves
    tear: Tear | None = None

    def __call__(self, points: Array) -> Array:
        return self.with_gap(points)[0]

    def with_gap(self, points: Array) -> tuple[Array, Array]:
        """The face's points, and which of the picture's points show only a tear."""
        local, gap = points - np.array(self.size) / 2, np.zeros(points.shape[:-1], bool)
        if self.tear:
            local, gap = self.tear.closed(local)
        return (local + self.warp(local)) @ self.linear.T + self.centre, gap

    def pixels(self, pixel: float) -> Array:
        """The picture's pixel centres, `(rows, columns, 2)`."""
        columns, rows = (np.arange(round(side / pixel)) * pixel for side in self.size)
        return np.stack(np.meshgrid(columns, rows), axis=-1)


@dataclass(frozen=True)
class Block:
    """A rectangle with blunt corners, cut from a face."""

    centre: Array
    sides: tuple[float, float]
    degrees: float

    def holds(self, points: Array, margin: float = 0.0) -> Array:
        """Which points of the face are in it, or within `margin` of that."""
        local = np.abs((points - self.centre) @ turn(self.degrees)) - (np.array(self.sides) / 2 - 2)
        return np.hypot(*np.moveaxis(local.clip(0), -1, 0)) < 2 + margin
