"""Slabs, blocks and sections of a simulated brain, each with its true map."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import cv2
import numpy as np

from histozarr.grids._grid import Array
from histozarr.simulate._anatomy import Anatomy
from histozarr.simulate._geometry import Block, CutSurface, Tear, View, Waves, turn
from histozarr.simulate._imaging import (
    BOARD,
    add_ruler_and_label,
    fresh_colours,
    photograph,
    scan,
    stain_shares,
)
from histozarr.simulate._textures import stained

_FACE = (170.0, 160.0)  # mm
_FACE_PIXEL = 0.125
_SECTION_MAP_PIXEL = 0.08


@dataclass(frozen=True)
class Picture:
    """An RGB picture with its truth: points on its tissue, and where those lie."""

    pixels: Array
    pixel_size: float
    view: View
    points: Array
    on_face: Array
    in_world: Array
    cells: Mapping[str, Array] = field(default_factory=dict)  # by class, in pixels


class Slab:
    """One cut face of a brain, from which blocks and sections are taken."""

    def __init__(self, anatomy: Anatomy, cut: CutSurface, rng: np.random.Generator) -> None:
        self.anatomy, self.cut, self._rng = anatomy, cut, rng

    @cached_property
    def _face(self) -> Array:
        flat = View(_FACE, np.zeros(2), np.eye(2), Waves.draw(self._rng, 0, 1))
        return fresh_colours(self.anatomy.at(self.cut(flat(flat.pixels(_FACE_PIXEL)))))

    def choose_blocks(self, count: int, sides: tuple[float, float] = (25, 33)) -> list[Block]:
        """Blocks that lie apart and hold both grey and white matter."""
        probes = np.stack(np.meshgrid(*[np.arange(-80, 80, 1.5)] * 2), axis=-1)
        tissue = self.anatomy.at(self.cut(probes))
        best: list[Block] = []
        for _ in range(60):
            blocks: list[Block] = []
            taken = np.zeros(probes.shape[:2], bool)
            lean = self._rng.uniform(0, 180)
            for _ in range(60 * count):
                block = Block(
                    self._rng.uniform(-60, 60, 2), sides, lean + self._rng.uniform(-20, 20)
                )
                inside = block.holds(probes)
                mixed = (
                    tissue.brain[inside].mean() > 0.7 and 0.15 < tissue.white[inside].mean() < 0.75
                )
                if mixed and not (taken & inside).any():
                    blocks.append(block)
                    taken |= block.holds(probes, margin=2.5)
                if len(blocks) == count:
                    return blocks
            best = max(best, blocks, key=len)
        raise ValueError(f"Only {len(best)} of {count} blocks fit on this slab.")

    def photo(self, removed: list[Block], pixel: float = 0.1, anterior: bool = False) -> Picture:
        """The slab on its board, laid down afresh, with these blocks cut out."""
        rng = self._rng
        linear = turn(rng.uniform(-12, 12)) @ np.diag([-1 if anterior else 1, 1])
        view = View((186.0, 172.0), rng.uniform(-4, 4, 2), linear, Waves.draw(rng, 0.2, 90))
        on_face = view(view.pixels(pixel))
        index = ((on_face + np.array(_FACE) / 2) / _FACE_PIXEL).astype(np.float32)
        face = self._face.copy()
        for block in removed:
            low, high = ((block.centre + np.array(_FACE) / 2 + r) / _FACE_PIXEL for r in (-25, 25))
            columns, rows = (
                np.arange(max(int(a), 0), min(int(b), n))
                for a, b, n in zip(low, high, face.shape[1::-1], strict=True)
            )
            hole = block.holds(
                np.stack(np.meshgrid(columns, rows), axis=-1) * _FACE_PIXEL - np.array(_FACE) / 2,
                0.2,
            )
            face[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1][hole] = BOARD
        colours = cv2.remap(face, index, None, cv2.INTER_LINEAR, borderValue=BOARD.tolist())
        present = colours[..., 0] > 100
        add_ruler_and_label(colours, pixel, "slab")
        return self._picture(photograph(colours, rng), pixel, view, present, pixel)

    def block_photo(
        self, block: Block, pixel: float = 0.06, depth: float = 0.0, mirrored: bool = False
    ) -> Picture:
        """A block on the board, at any angle. Its other face is `mirrored`, at some `depth`."""
        rng = self._rng
        linear = (
            turn(rng.uniform(0, 360))
            @ np.diag([-1 if mirrored else 1, 1])
            * rng.uniform(0.97, 1.03)
        )
        view = View(
            (56.0, 66.0), block.centre + rng.uniform(-1, 1, 2), linear, Waves.draw(rng, 0.12, 30)
        )
        on_face = view(view.pixels(pixel))
        inside = block.holds(on_face)
        colours = np.tile(BOARD, (*inside.shape, 1))
        colours[inside] = fresh_colours(self.anatomy.at(self.cut(on_face[inside], depth)))
        present = colours[..., 0] > 100
        add_ruler_and_label(colours, pixel, "block")
        return self._picture(photograph(colours, rng), pixel, view, present, pixel, depth)

    def section(
        self,
        block: Block | None,
        stain: str,
        depth: float = 0.0,
        enlargement: int = 4,
        strength: float | None = None,
    ) -> Picture:
        """A shrunken, warped and torn section, any way up, of a block or of the whole face.

        With the `strength` of its staining, it shows fibres and cells, and not just specks.
        """
        rng = self._rng
        swelling = np.diag(1 / rng.uniform(0.82, 0.92, 2))
        linear = (
            turn(rng.uniform(0, 360))
            @ swelling
            @ turn(rng.uniform(0, 360))
            @ np.diag([rng.choice([-1, 1]), 1])
        )
        size, centre, reach = (
            ((44.0, 44.0), block.centre, 7) if block else ((160.0, 160.0), np.zeros(2), 45)
        )
        outwards = turn(rng.uniform(0, 360))[0]
        tear = Tear(reach * outwards, outwards, rng.uniform(0.05, 0.12))
        view = View(size, centre, linear, Waves.draw(rng, 0.3 if block else 0.7, size[0] / 2), tear)
        pixel = _SECTION_MAP_PIXEL * (1 if block else 2)
        # The maps' pixels each cover several of the scan's, whose first centre is the origin.
        on_face, gap = view.with_gap(view.pixels(pixel) + (pixel - pixel / enlargement) / 2)
        world = self.cut(on_face, depth)
        tissue = self.anatomy.at(world)
        present = tissue.brain * ~gap * (block.holds(on_face) if block else 1)
        cells: dict[str, Array] = {}
        if strength is None:
            pixels = scan(present, stain_shares(tissue, stain), enlargement, rng)
        else:
            fibres = _within_section(self.anatomy.fibres(world), world)
            pixels, _, cells = stained(present, tissue, fibres, stain, enlargement, rng, strength)
        picture = self._picture(pixels, pixel / enlargement, view, present > 0.9, pixel, depth)
        whole = ~view.with_gap(picture.points)[1]
        return replace(
            picture,
            points=picture.points[whole],
            on_face=picture.on_face[whole],
            in_world=picture.in_world[whole],
            cells=cells,
        )

    def _picture(
        self,
        pixels: Array,
        pixel_size: float,
        view: View,
        present: Array,
        step: float,
        depth: float = 0.0,
    ) -> Picture:
        points = self._rng.permutation(np.argwhere(present[::4, ::4]))[:2000, ::-1] * 4 * step
        return Picture(
            pixels, pixel_size, view, points, view(points), self.cut(view(points), depth)
        )


def _within_section(directions: Array, world: Array) -> Array:
    """World directions as the slide shows them, given where each of its pixels lies."""
    y, x = np.gradient(world, axis=(0, 1))
    (xx, xy, yy), along = ((a * b).sum(-1) for a, b in ((x, x), (x, y), (y, y))), directions
    first, second = (x * along).sum(-1), (y * along).sum(-1)
    flat = np.stack([yy * first - xy * second, xx * second - xy * first], axis=-1)
    return flat / (np.linalg.norm(flat, axis=-1, keepdims=True) + 1e-30)
