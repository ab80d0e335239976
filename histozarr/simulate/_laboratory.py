"""A simulated hemisphere as the raw files of a mosaic: slab photos, blockface photos and slides."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import nibabel
import numpy as np

from histozarr.grids._grid import Array
from histozarr.simulate._anatomy import Anatomy, Composition
from histozarr.simulate._geometry import View, Waves, turn
from histozarr.simulate._hemisphere import Cuboid, Hemisphere
from histozarr.simulate._imaging import (
    BOARD,
    fresh_colours,
    photograph,
    scan,
    stain_shares,
    write_jpeg,
    write_svs,
)
from histozarr.simulate._sampled_slabs import Picture
from histozarr.simulate._scans import write_nifti

FRAME, CASSETTE = (120.0, 90.0), (52.0, 58.0)  # inner mm
SECTION = 0.025  # mm
_WAX = np.array([222, 224, 220], np.float32)
_FRAMES_APART, _SECTIONS_APART = 20, 40


@dataclass(frozen=True)
class Dissection:
    """How a hemisphere is cut. `scale` shrinks it, and `stained` blocks get slides."""

    seed: int
    scale: float = 0.6
    stained: int = 4
    structures: tuple[str, ...] = ("cerebrum", "cerebellum", "brainstem")
    slabs: tuple[int, int] = (1, 99)


@dataclass(frozen=True)
class MosaicTruth:
    """Points of each block's stacked volume with their world positions, and each guide section."""

    blocks: dict[str, tuple[Array, Array]]
    sections: dict[str, Picture]


def through_camera(
    scene: Array, pixel: float, rng: np.random.Generator, skew: float, base: Array | None = None
) -> tuple[Array, Array]:
    """A photo of a flat scene, and the matrix from the scene's mm to its pixels."""
    rows, columns = scene.shape[:2]
    corners = np.array([[0, 0], [columns, 0], [columns, rows], [0, rows]], np.float32)
    moved = corners + (skew * columns * rng.uniform(-1, 1, (4, 2))).astype(np.float32)
    matrix = cv2.getPerspectiveTransform(corners, moved)
    matrix = matrix if base is None else matrix @ base @ np.diag([pixel, pixel, 1])
    seen = cv2.warpPerspective(scene, matrix, (columns, rows), borderMode=cv2.BORDER_REPLICATE)
    return photograph(seen, rng), matrix @ np.diag([1 / pixel, 1 / pixel, 1])


def framed(inside: Array, pixel: float, ground: Array, margin: float = 14) -> Array:
    """A scene with a 5 mm frame round `inside`, which starts `margin` mm from its corner."""
    wide, bar = round(margin / pixel), round(5 / pixel)
    scene = np.empty((inside.shape[0] + 2 * wide, inside.shape[1] + 2 * wide, 3), np.float32)
    scene[...] = ground
    scene[wide - bar : bar - wide, wide - bar : bar - wide] = (70, 130, 190)
    scene[wide:-wide, wide:-wide] = inside
    return scene


def _plane(size: tuple[float, float], pixel: float) -> Array:
    """Pixel centres in mm from the middle of a rectangle."""
    axes = (np.arange(round(side / pixel)) * pixel + (pixel - side) / 2 for side in size)
    return np.stack(np.meshgrid(*axes), axis=-1)


def _at_depth(points: Array, depth: float) -> Array:
    return np.concatenate([points, np.full((*points.shape[:-1], 1), depth)], axis=-1)


def slab_photo(
    brain: Hemisphere, blocks: list[Cuboid], side: str, rng: np.random.Generator
) -> Array:
    """A slab in its frame: its `front`, its `back`, or its front with the blocks pulled apart."""
    pixel, middle = (
        0.2,
        (np.min([b.low for b in blocks], 0) + np.max([b.high for b in blocks], 0)) / 2,
    )
    flat = _plane(FRAME, pixel) * [-1 if side == "back" else 1, 1] @ turn(rng.uniform(70, 110))
    colours = np.tile(BOARD, (*flat.shape[:2], 1))
    for block in blocks:
        own = flat + middle[:2]
        if side == "blocked":
            apart = 3 * np.sign(np.round(block.centre - middle))[:2]
            own = (own - block.centre[:2] - apart) @ turn(rng.uniform(-3, 3)) + block.centre[:2]
        inside = ((own > block.low[:2]) & (own <= block.high[:2])).all(axis=-1)
        points = _at_depth(own[inside], block.high[2] - 0.2 if side == "back" else 0.2)
        world = nibabel.affines.apply_affine(block.frame, points)
        colours[inside] = fresh_colours(brain.at(world, block.structure))
    return through_camera(framed(colours, pixel, BOARD), pixel, rng, 0.03)[0]


class Microtome:
    """One block in its cassette, shrunken and at any angle, under a camera that trembles."""

    def __init__(self, brain: Hemisphere, block: Cuboid, rng: np.random.Generator) -> None:
        self._brain, self._block, self._rng = brain, block, rng
        self.swelling = 1 / (0.9 + rng.normal(0, 0.015))
        self._linear = self.swelling * turn(rng.choice([0, 180]) + rng.uniform(-8, 8))
        self.count = int(block.high[2] / self.swelling / SECTION)

    def in_slab(self, points: Array) -> Array:
        """From the stacked volume, whose mm start at the cassette's corner in the first frame."""
        flat = (points[..., :2] - np.array(CASSETTE) / 2) @ self._linear.T + self._block.centre[:2]
        return np.concatenate([flat, self.swelling * points[..., 2:]], axis=-1)

    def photos(self) -> dict[int, Array]:
        """Every twentieth section's blockface, by its number from 1."""
        pixel, rng, photos, camera = 0.2, self._rng, {}, None
        flat = _plane(CASSETTE, pixel) + np.array(CASSETTE) / 2
        scene = framed(np.zeros((*flat.shape[:2], 3)), pixel, BOARD)
        pattern = cv2.resize(
            rng.uniform(0, 255, (30, 28, 3)), scene.shape[1::-1], interpolation=cv2.INTER_NEAREST
        )
        scene = np.where((scene == BOARD).all(axis=-1, keepdims=True), pattern, scene).astype("f4")
        wide = (len(scene) - len(flat)) // 2
        for number in range(1, self.count, _FRAMES_APART):
            tissue = self._brain.in_block(
                self._block, self.in_slab(_at_depth(flat, (number - 1) * SECTION))
            )
            fixed = 0.8 * fresh_colours(tissue._replace(brain=np.ones_like(tissue.brain)))
            scene[wide:-wide, wide:-wide] = _WAX + tissue.brain[..., None] * (fixed - _WAX)
            photos[number], matrix = through_camera(
                scene, pixel, rng, 0.02 if camera is None else 0.006, camera
            )
            camera = matrix if camera is None else camera
        return photos

    def truth(self) -> tuple[Array, Array]:
        """Points of the stacked volume's tissue, and their world positions."""
        points = self._rng.uniform(0, [*CASSETTE, self.count * SECTION], (20000, 3))
        points = points[self._brain.in_block(self._block, self.in_slab(points)).brain > 0.5][:1000]
        return points, nibabel.affines.apply_affine(self._block.frame, self.in_slab(points))


def block_section(
    brain: Hemisphere, block: Cuboid, depth: float, stain: str, rng: np.random.Generator
) -> Picture:
    """A warped section, any way up and unevenly strong, `depth` mm behind the slab's front."""
    pixel, side = 0.15, 1.05 * float(np.linalg.norm((block.high - block.low)[:2]))
    linear = turn(rng.uniform(0, 360)) @ np.diag([rng.choice([-1, 1]), 1]) / rng.uniform(0.84, 0.9)
    view = View((side, side), block.centre[:2], linear, Waves.draw(rng, 0.4, 20))
    pixels = view.pixels(pixel) + pixel / 3
    tissue: Composition = brain.in_block(block, _at_depth(view(pixels), depth))
    strength = rng.uniform(0.8, 1.2)
    shares = [strength * np.asarray(share) for share in stain_shares(tissue, stain)]
    points = rng.permutation(pixels[tissue.brain > 0.9])[:1000]
    world = nibabel.affines.apply_affine(block.frame, _at_depth(view(points), depth))
    return Picture(
        scan(tissue.brain, (shares[0], shares[1]), 3, rng),
        pixel / 3,
        view,
        points,
        view(points),
        world,
    )


def write_hemisphere(
    folder: Path, name: str, plan: Dissection
) -> tuple[dict[str, Any], MosaicTruth]:
    """Write a subject's files in `folder/name`. Returns its entry, and its truth."""
    rng, brain = np.random.default_rng([plan.seed, 2]), Hemisphere(Anatomy(plan.seed), plan.scale)
    write_nifti(folder / name / "T2.nii.gz", brain.mri(rng, voxel=0.5))
    entry: dict[str, Any] = {"mri": {"T2": f"{name}/T2.nii.gz"}, "dissection": {}, "blocks": {}}
    truth, slabs = MosaicTruth({}, {}), dict[tuple[str, int], list[Cuboid]]()
    for block in brain.cut(rng, cassette=(48, 50)):
        if block.structure in plan.structures and plan.slabs[0] <= block.slab <= plan.slabs[1]:
            slabs.setdefault((block.structure, block.slab), []).append(block)
    middle = np.median([number for structure, number in slabs if structure == plan.structures[0]])
    by_middle = sorted(
        slabs, key=lambda slab: (slab[0] != plan.structures[0], abs(slab[1] - middle))
    )
    stained = [id(block) for slab in by_middle for block in slabs[slab]][: plan.stained]
    for (structure, number), blocks in slabs.items():
        sides = ["front", "back", "blocked"][: 2 + (len(blocks) > 1)]
        files = {side: f"{name}/slabs/{structure}-{number}-{side}.jpg" for side in sides}
        for side, file in files.items():
            write_jpeg(folder / file, slab_photo(brain, blocks, side, rng))
        listed = {"thickness": "10 mm", "calibration": {"size": list(FRAME)}, "slabs": {}}
        entry["dissection"].setdefault(structure, listed)["slabs"][number] = files
        for letter, block in zip("ABCDEFGH", rng.permutation(blocks), strict=False):  # type: ignore[arg-type]
            label, microtome = f"{structure}-{number}{letter}", Microtome(brain, block, rng)
            for section, photo in microtome.photos().items():
                write_jpeg(folder / name / "blockface" / label / f"{section}.jpg", photo)
            truth.blocks[label] = microtome.truth()
            entry["blocks"][label] = {
                "photos": f"{name}/blockface/{label}/*.jpg",
                "calibration": {"size": list(CASSETTE)},
                "section_thickness": "25 um",
                "structure": structure,
                "slab_number": number,
            }
            if id(block) in stained:
                entry["blocks"][label]["sections"] = {
                    s: f"{name}/slides/{label}_{s}_*.svs" for s in ("PLP", "Nissl")
                }
                for place, section in enumerate(range(21, microtome.count - 10, _SECTIONS_APART)):
                    for offset, stain in enumerate(["PLP", "Nissl"][: 1 + (place % 3 == 1)]):
                        depth = (section + offset - 1) * SECTION * microtome.swelling
                        slide = block_section(brain, block, depth, stain, rng)
                        file = f"{name}/slides/{label}_{stain}_{section + offset}.svs"
                        write_svs(folder / file, slide.pixels, slide.pixel_size)
                        truth.sections.setdefault(
                            f"{label}-{section}", replace(slide, pixels=np.empty(0))
                        )
    return entry, truth
