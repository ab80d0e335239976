"""One step of a chain as the viewer shows it: a source, and the way from it to each layer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from histozarr.grids._grid import Array
from histozarr.images._image import Image
from histozarr.methods._fit import Fit
from histozarr.methods._planes import FRAMES
from histozarr.transforms._base import Chain, Transform, homogeneous
from histozarr.transforms._linear import Affine


@dataclass(frozen=True)
class Layer:
    """An image, and the way to it: from the target if it lies `beyond` that, else from the source.

    `key` is its store's, and `names` are those of its labels.
    """

    image: Image
    way: Callable[[], Transform] | None = None
    beyond: bool = False
    key: str = ""
    names: Callable[[], Mapping[int, str]] = dict


@dataclass(frozen=True)
class Scene:
    """The first two `layers` are the source and the target. A volume has no `fit`.

    A 3D source is shown in one `plane`, at a `depth` along its normal.
    """

    key: str
    layers: Mapping[str, Layer]
    fit: Fit | None
    plane: str = "coronal"
    depth: float = 0.0
    _ways: dict[str, Transform] = field(default_factory=dict, compare=False)

    @property
    def source(self) -> Layer:
        """What was moved."""
        return next(iter(self.layers.values()))

    @property
    def target(self) -> Layer:
        """What it was fitted to."""
        return list(self.layers.values())[1]

    @property
    def to_source(self) -> Transform:
        """From the screen's mm."""
        return (
            Affine.identity(2) if self.source.image.ndim == 2 else plane_at(self.plane, self.depth)
        )

    @property
    def to_target(self) -> Transform:
        """Likewise."""
        return self.to_source.then(self.fit.transform) if self.fit else self.to_source

    def way_to(self, name: str) -> Transform:
        """Likewise, to any layer."""
        layer = self.layers[name]
        if layer.way and name not in self._ways:
            self._ways[name] = layer.way()
        first = self.to_target if layer.beyond else self.to_source
        return Chain([first, *([self._ways[name]] if layer.way else [])]).merged()

    def tissue(self) -> Array:
        """Points of the source that span what was fitted, or else all of it."""
        errors = self.fit and self.fit._errors
        if errors and errors.tissue.any():
            return errors.grid.points()[errors.tissue.ravel() > 0]
        grid = self.source.image.grid
        return grid.rescaled(np.array(grid.shape[::-1]) / 25).points()

    def extent(self) -> Array:
        """Those points, on the screen."""
        points = self.tissue()
        return points if points.shape[1] == 2 else points @ FRAMES[self.plane][:, :2]

    def cut(self, plane: str) -> Scene:
        """Through the middle, in another plane."""
        if self.source.image.ndim == 2:
            return self
        return replace(self, plane=plane, depth=float(self.tissue().mean(0) @ FRAMES[plane][:, 2]))


def plane_at(plane: str, depth: float) -> Affine:
    """From a view's mm into the world."""
    return Affine(homogeneous(FRAMES[plane][:, :2], depth * FRAMES[plane][:, 2]))
