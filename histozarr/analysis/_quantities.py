"""What can be measured on a slide, as functions of the scanner's pixels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import cv2
import numpy as np

from histozarr._errors import InputError
from histozarr.grids._grid import Array
from histozarr.images._cell_means import CellMeans
from histozarr.images._image import RGB, Image, pixels_of
from histozarr.tissue._dyes import Dyes, Threshold, Unmixing, sample_of
from histozarr.tissue._masks import background_of, read_overview
from histozarr.tissue._stains import check_threshold, is_stained

NAMES = ("stained_fraction", "optical_density", "intensity", "cell_density", "orientation")
Function: TypeAlias = Callable[[Array], Any]

_SMOOTHING = 1.0  # pixels, before the gradient: it removes JPEG's blocks and the pixels' own axes
_MARGIN = 6


@dataclass(frozen=True)
class Quantity:
    """One of `NAMES` or a user's function, and the choices that go with it."""

    what: str | Function
    dye: str
    threshold: Threshold
    dyes: Dyes
    channel: str | int | None

    def __post_init__(self) -> None:
        check_threshold(self.threshold)
        if not callable(self.what) and self.what not in NAMES:
            raise InputError(
                f"quantity: {self.what!r} is neither one of {', '.join(NAMES)}, nor a function."
            )

    @property
    def name(self) -> str:
        """Of its column."""
        name = getattr(self.what, "__name__", "") if callable(self.what) else self.what
        return name if name.isidentifier() else "value"

    def means(
        self, slide: Image, side: int, tissue: Image | None = None, channel: str | None = None
    ) -> tuple[CellMeans, dict[str, float]]:
        """Its mean in cells of `side` pixels, and what was estimated from the slide for that.

        `channel` is the study's, which the quantity's own overrules.
        """
        chosen = self.channel if self.channel is not None else channel
        if chosen is not None and (self.channel is not None or slide.channels != RGB):
            slide = slide.channel(chosen)
        pixels, found = pixels_of(slide), {}
        function: Callable[[Array], Array]
        if callable(self.what):
            function = partial(_users, self.what, slide.channels is None, side)
        elif self.what == "stained_fraction":
            function = is_stained(slide, self.dye, self.threshold, self.dyes, tissue)
            found = dict(function.keywords) if self.threshold == "auto" else {}
        elif self.what == "optical_density":
            function = self._density(slide, tissue)
        elif slide.channels not in (None, RGB) and pixels.channels > 1:
            raise InputError(f"{slide.name}: give `channel`, one of {', '.join(slide.channels)}.")
        elif self.what == "intensity":
            function = _grey
        else:
            aspect = float(slide.grid.spacing[0] / slide.grid.spacing[1])
            return CellMeans(pixels, partial(_structure, aspect), side, 3, _MARGIN), {}
        return CellMeans(pixels, function, side), found

    def _density(self, slide: Image, tissue: Image | None) -> Callable[[Array], Array]:
        if slide.channels is None:
            overview = read_overview(slide)[0]
            if (glass := float(background_of(overview)[0])) < overview.mean():
                raise InputError(f"{slide.name}: is light on dark. Measure its `intensity`.")
            return partial(_grey_density, glass)
        sample = sample_of(slide, tissue) if self.threshold == "auto" else None
        unmixing = Unmixing(slide, [self.dyes] if isinstance(self.dyes, str) else self.dyes, sample)
        return partial(unmixing.density, index=unmixing.index(self.dye))


def _grey(values: Array) -> Array:
    return values.mean(axis=0, dtype=np.float32)


def _grey_density(glass: float, values: Array) -> Array:
    return np.log10(glass / np.maximum(_grey(values), glass / 255))


def _structure(aspect: float, values: Array) -> Array:
    """The structure tensor, turned to lie along the fibres: xx, xy and yy."""
    grey = cv2.GaussianBlur(_grey(values), (0, 0), _SMOOTHING)
    across, down = cv2.Scharr(grey, -1, 1, 0), aspect * cv2.Scharr(grey, -1, 0, 1)
    return np.stack([down * down, -across * down, across * across])


def _users(function: Function, is_grey: bool, side: int, values: Array) -> Array:
    """A function that gives one number for a window is called for each cell."""
    values = values[0] if is_grey else values
    result, shape = np.asarray(function(values)), values.shape[-2:]
    if result.size == 1:
        cells = [
            [function(values[..., y : y + side, x : x + side]) for x in range(0, shape[1], side)]
            for y in range(0, shape[0], side)
        ]
        each = np.array(cells, float).reshape(len(cells), -1)
        return each.repeat(side, axis=0).repeat(side, axis=1)[: shape[0], : shape[1]]
    if result.shape not in (shape, (1, *shape)):
        raise InputError(
            f"quantity: given pixels of shape {values.shape}, the function must return one number "
            f"or an array of shape {shape}, and not {result.shape}."
        )
    return result
