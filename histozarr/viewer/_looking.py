"""The pictures of a scene: its layers over each other, and where it lies in its target."""

from __future__ import annotations

import html
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cachetools
import numpy as np
from bokeh import events, layouts, models
from bokeh.document import Document
from scipy import ndimage
from skimage.measure import find_contours

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid
from histozarr.methods._planes import FRAMES
from histozarr.report._colours import sides_of
from histozarr.viewer._panes import Pane
from histozarr.viewer._rendering import ERROR_MAP, MODES, combined, layer_picture, picture_of
from histozarr.viewer._scenes import Scene, plane_at

_TRACE = "#ff5a00"
_POINTING = 0.08  # seconds between two readings under the pointer


def text_box(name: str, **options: Any) -> models.Div:
    """For HTML in which every name has been escaped."""
    return models.Div(name=name, disable_math=True, **options)


class Looking:
    """`main` shows the source's space. `planes` show the target's: three for a volume, else one."""

    def __init__(self, document: Document, say: Callable[[str], None]) -> None:
        self.scene: Scene | None = None
        self._say, self._pointed = say, 0.0
        self._pictures: cachetools.LRUCache[Any, Array] = cachetools.LRUCache(6)
        self.main = Pane(document, "main", (680, 600), self._draw_main)
        sizes = [(420, 376), (208, 188), (208, 188)]
        self.planes = [
            Pane(document, f"target-{n}", size, partial(self._draw_plane, n))
            for n, size in enumerate(sizes)
        ]
        self._names, self._crossing = list(FRAMES), np.zeros(3)
        self.under = models.Select(name="under", title="Show", width=135)
        self.over = models.Select(name="over", title="with", width=135)
        self._mode = models.RadioButtonGroup(name="mode", labels=list(MODES), active=3, align="end")
        bare = {"show_value": False, "align": "end"}
        self._share = models.Slider(start=0, end=1, step=0.02, value=0.5, width=100, **bare)
        self._plane = models.Select(options=list(FRAMES), value="coronal", width=100)
        self._cut = models.Slider(start=0, end=1, step=0.1, value=0, width=540, **bare)
        self._depth = models.Slider(
            name="depth", start=0, end=1, step=0.1, value=0, width=410, **bare
        )
        self._reading = text_box("reading", width=680, height=20)
        self._heading = text_box("heading", width=420, height=48, styles={"padding-top": "28px"})
        for widget in (self.under, self.over, self._share):
            widget.on_change("value", lambda attr, old, new: self.main.refresh())
        self._mode.on_change("active", lambda attr, old, new: self.main.refresh())
        self._plane.on_change("value", lambda attr, old, new: self._turn_to(new))
        self._cut.on_change("value", lambda attr, old, new: self._cut_at(new))
        self._depth.on_change("value", lambda attr, old, new: self._go_to_depth(new))
        self.main.figure.on_event(events.MouseMove, self._read_under)
        self.on_crossing: Callable[[], None] = lambda: None
        self._cutting = layouts.row(self._plane, self._cut)
        self._small = layouts.row([pane.figure for pane in self.planes[1:]])
        choices = layouts.row(self.under, self.over, self._mode, self._share)
        self.layout = layouts.row(
            layouts.column(choices, self.main.figure, self._cutting, self._reading),
            layouts.column(self._heading, self.planes[0].figure, self._depth, self._small),
        )

    def show(self, scene: Scene | None, anew: bool = True) -> None:
        """Another scene; or, not `anew`, the same one with another fit."""
        self.scene, self.layout.visible = scene, scene is not None
        self._pictures.clear()
        if scene is None:
            return
        in_volume, landed = scene.target.image.ndim == 3, scene.to_target(scene.extent())
        self._cutting.visible = scene.source.image.ndim == 3
        self._small.visible = self._depth.visible = in_volume
        jacobian = scene.to_target.jacobian(scene.extent()[::50]).mean(axis=0)
        self.main.name_sides(sides_of(jacobian) if in_volume else [])
        if anew:
            self._choose_layers(scene)
            nearest = (scene.fit and scene.fit.plane) or scene.plane
            self._names = sorted(FRAMES, key=lambda name: name != nearest)
            self.main.frame(scene.extent())
            self._frame_target(scene)
        self.cross_at(landed.mean(axis=0))
        self.main.refresh()

    def _choose_layers(self, scene: Scene) -> None:
        names = list(scene.layers)
        errors = [ERROR_MAP] if scene.fit and scene.fit._errors else []
        kept = self.over.value if self.over.value in (ERROR_MAP, "nothing") else names[1]
        self.under.update(options=names, value=names[0])
        options = [*names, *errors, "nothing"]
        self.over.update(options=options, value=kept if kept in options else names[1])
        if scene.source.image.ndim == 3:
            depths = scene.tissue() @ FRAMES[scene.plane][:, 2]
            self._plane.value = scene.plane
            self._cut.update(start=depths.min() - 1, end=depths.max() + 1, value=scene.depth)

    def _frame_target(self, scene: Scene) -> None:
        corners = np.array(scene.target.image.grid.bounds())
        in_volume = corners.shape[1] == 3
        for name, pane in zip(self._names, self.planes, strict=True):
            pane.frame(corners @ FRAMES[name][:, :2] if in_volume else corners, margin=0)
            pane.name_sides(sides_of(FRAMES[name][:, :2]) if in_volume else [])
        if in_volume:
            low, high = np.sort(corners @ FRAMES[self._names[0]][:, 2])
            self._depth.update(start=low, end=high, step=scene.target.image.grid.spacing.min())

    def in_target(self, number: int, point: Array) -> Array:
        """Where a point of one of the `planes` lies."""
        if len(self._crossing) == 2:
            return point
        return plane_at(self._names[number], self._depth_of(number))(point)

    def on_plane(self, number: int, points: Array) -> tuple[Array, Array]:
        """Points of the target on one of the `planes`, and how far from it they are."""
        if len(self._crossing) == 2:
            return points, np.zeros(len(points))
        local = points @ FRAMES[self._names[number]]
        return local[:, :2], local[:, 2] - self._depth_of(number)

    def _depth_of(self, number: int) -> float:
        return float(self._crossing @ FRAMES[self._names[number]][:, 2])

    def cross_at(self, point: Array) -> None:
        """Let the planes meet at a point of the target."""
        assert self.scene is not None
        self._crossing, where = point, ""
        if len(point) == 3:
            self._depth.value = self._depth_of(0)
            where = f": {self._names[0]}, through {_listed(point)} mm"
        self._heading.text = html.escape(f"In {list(self.scene.layers)[1]}{where}")
        for number, pane in enumerate(self.planes[: 3 if len(point) == 3 else 1]):
            lines = self._trace(self.scene, number)
            xs, ys = ([line[:, axis].tolist() for line in lines] for axis in (0, 1))
            pane.lines.data = {"xs": xs, "ys": ys, "colour": [_TRACE] * len(lines)}
            pane.refresh()
        self.on_crossing()

    def _go_to_depth(self, depth: float) -> None:
        if self.scene and len(self._crossing) == 3 and abs(depth - self._depth_of(0)) > 1e-6:
            normal = FRAMES[self._names[0]][:, 2]
            self.cross_at(self._crossing + (depth - self._depth_of(0)) * normal)

    def _turn_to(self, plane: str) -> None:
        if self.scene and plane != self.scene.plane:
            self.show(self.scene.cut(plane))

    def _cut_at(self, depth: float) -> None:
        if self.scene and abs(depth - self.scene.depth) > 1e-6:
            self.show(replace(self.scene, depth=depth), anew=False)

    def _trace(self, scene: Scene, number: int) -> list[Array]:
        """The section's outline on the first plane, and the line in which it cuts the others."""
        errors = scene.fit and scene.fit._errors
        if not errors or errors.grid.ndim == 3 or not errors.tissue.any():
            return []
        grid, tissue = errors.grid, ndimage.binary_erosion(errors.tissue)
        if number == 0:
            lines = [line - 1 for line in find_contours(np.pad(tissue, 1), 0.5)]
        else:
            heights = self.on_plane(number, scene.to_target._map_grid(grid))[1]
            lines = find_contours(heights.reshape(grid.shape), 0, mask=tissue)
        landed = (scene.to_target(grid.to_world(line[:, ::-1])) for line in lines)
        return [self.on_plane(number, line)[0] for line in landed]

    def _layer(self, scene: Scene, name: str, grid: Grid) -> Array:
        if (name, grid) not in self._pictures:
            self._pictures[name, grid] = layer_picture(scene, name, grid)
        return self._pictures[name, grid]

    def _draw_main(self, grid: Grid) -> Array:
        scene, over = self.scene, self.over.value
        try:
            if scene and over == "nothing":
                return self._layer(scene, self.under.value, grid)
            if scene:
                below, above = (self._layer(scene, name, grid) for name in (self.under.value, over))
                layer, mode = scene.layers.get(over), MODES[self._mode.active]
                voxel = layer.image.grid.spacing.min() / grid.spacing[0] if layer else 1
                return combined(below, above, mode if layer else "Blend", self._share.value, voxel)
        except InputError as error:
            self._say(str(error))
        return np.zeros((*grid.shape, 3), np.uint8)

    def _draw_plane(self, number: int, grid: Grid) -> Array:
        image = self.scene.target.image if self.scene else None
        if image is None or (number and image.ndim == 2):
            return np.zeros((1, 1, 3), np.uint8)
        way = plane_at(self._names[number], self._depth_of(number)) if image.ndim == 3 else None
        return picture_of(image, way, grid)

    def _read_under(self, event: Any) -> None:
        scene = self.scene
        if scene is None or event.x is None or time.monotonic() < self._pointed + _POINTING:
            return
        point = np.array([[event.x, event.y]])
        parts = [f"{list(scene.layers)[1]} at {_listed(scene.to_target(point)[0])} mm"]
        if scene.fit and scene.fit._errors:
            parts.append(f"within {scene.fit.error(scene.to_source(point))[0]:.2g} mm")
        for name, layer in scene.layers.items():
            if layer.image.kind == "labels":
                label = int(layer.image.at(scene.way_to(name)(point), fill=0).ravel()[0])
                parts.append(f"{name}: {layer.names().get(label, label or 'none')}")
        self._reading.text, self._pointed = html.escape(" · ".join(parts)), time.monotonic()


def _listed(point: Array) -> str:
    return ", ".join(f"{value:.1f}" for value in point)
