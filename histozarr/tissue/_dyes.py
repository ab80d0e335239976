"""A brightfield slide's dyes (Ruifrok and Johnston 2001), as usual or as this slide has them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import cv2
import numpy as np
from numpy.typing import ArrayLike

from histozarr._errors import InputError
from histozarr.grids._grid import Array
from histozarr.images._image import RGB, Image, pixels_of
from histozarr.tissue._masks import background_of, find_tissue, read_overview
from histozarr.tissue._unscanned import find_unscanned

Dyes: TypeAlias = Sequence[str] | Mapping[str, ArrayLike]
Threshold: TypeAlias = float | Literal["auto"]

# Optical densities in red, green and blue.
_DYES = {
    "haematoxylin": (0.650, 0.704, 0.286),
    "eosin": (0.072, 0.990, 0.105),
    "dab": (0.268, 0.570, 0.776),
}
DEFAULT_DYES = ("haematoxylin", "DAB")
DEFAULT_THRESHOLD = 0.15

_PATCHES, _PATCH_SIDE = 48, 96
_FAINTEST = 0.07  # the lowest automatic threshold: below it lie noise and the other dye's traces
_VARIATION = 20  # degrees by which a batch's colour may differ from the usual one


class Unmixing:
    """From a slide's values to each dye's optical density.

    With a `sample` of its pixels, two named dyes take the colours that they have there.
    """

    def __init__(self, slide: Image, dyes: Dyes, sample: Array | None = None) -> None:
        if slide.channels != RGB or slide.dtype != np.uint8:
            raise InputError(
                f"{slide.name}: is not an 8-bit RGB slide, so its dyes cannot be separated. "
                "Measure its `intensity`."
            )
        self.names, overview = list(dyes), read_overview(slide)[0]
        glass = background_of(overview, find_unscanned(overview))
        white = glass if glass.min() > 210 else np.full(3, 255.0)  # tissue may fill the whole image
        densities = np.log10(white[:, None] / np.arange(256).clip(1))
        self.colours = _colours_of(dyes)
        if sample is not None and len(self.names) == 2 and not isinstance(dyes, Mapping):
            seen = np.take_along_axis(densities, sample.astype(int), axis=1).T
            self.colours = _own_colours(seen, self.colours)
        self._tables = (np.linalg.pinv(self.colours).T[:, :, None] * densities).astype(np.float32)

    def index(self, dye: str) -> int:
        """Of a dye, however it is spelt."""
        spelt = [_plain(name) for name in self.names]
        if _plain(dye) not in spelt:
            raise InputError(
                f"dye: {dye!r} is not one of {', '.join(self.names)}. Add it to `dyes`."
            )
        return spelt.index(_plain(dye))

    def density(self, values: Array, index: int) -> Array:
        """Of one dye, in `(3, y, x)` values."""
        density = cv2.LUT(np.ascontiguousarray(values[0]), self._tables[index, 0])
        for colour in (1, 2):
            density += cv2.LUT(np.ascontiguousarray(values[colour]), self._tables[index, colour])
        return density


def _plain(name: str) -> str:
    return name.lower().replace("hema", "haema")


def _colours_of(dyes: Dyes) -> Array:
    colours: list[Any] = [
        dyes[name] if isinstance(dyes, Mapping) else _DYES.get(_plain(name)) for name in dyes
    ]
    whole = all(np.shape(colour) == (3,) for colour in colours)
    if not whole or np.linalg.matrix_rank(np.array(colours)) < len(colours):
        raise InputError(
            "dyes: give one to three of haematoxylin, eosin and DAB, or a distinct RGB density "
            "for each name."
        )
    return np.array(colours, float) / np.linalg.norm(colours, axis=1, keepdims=True)


def sample_of(slide: Image, tissue: Image | None = None) -> Array:
    """`(channels, N)` of the scanner's pixels, from patches that are spread over the tissue."""
    tissue, pixels = tissue or find_tissue(slide).as_image(""), pixels_of(slide)
    points = tissue.grid.points()[pixels_of(tissue).read_all().ravel() == 1]
    points = points if len(points) else tissue.grid.points()
    parts = []
    for centre in slide.grid.to_index(np.random.default_rng(0).choice(points, _PATCHES)):
        last = np.maximum(np.subtract(slide.grid.shape, _PATCH_SIDE), 0)
        corner = (centre[::-1] - _PATCH_SIDE / 2).clip(0, last).astype(int)
        ends = np.minimum(corner + _PATCH_SIDE, slide.grid.shape)
        window = tuple(map(slice, corner.tolist(), ends.tolist()))
        on = tissue.at(slide.grid.window(window).points(), fill=0) == 1
        parts.append(pixels.read(window).reshape(pixels.channels, -1)[:, on | ~on.any()])
    return np.concatenate(parts, axis=1)


def _own_colours(densities: Array, usual: Array) -> Array:
    """The two extreme hues (Macenko et al. 2009). A dye that does not show keeps its usual one."""
    strengths = np.linalg.norm(densities, axis=1)
    clear = (strengths > max(0.1, np.median(strengths))) & (densities.max(axis=1) < 1.6)
    if clear.sum() < 200:
        return usual
    hues = densities[clear] / strengths[clear, None]
    between, colours = hues @ (usual[1] - usual[0]), usual.copy()
    for index, scores in enumerate((-between, between)):
        # The purest pixels are also the noisiest, so a band short of them stands for the dye.
        nearer = scores > 0
        if nearer.sum() >= 100:
            low, high = np.percentile(scores[nearer], [60, 95])
            own = hues[(low <= scores) & (scores <= high)].mean(axis=0)
            own /= np.linalg.norm(own)
            if own @ usual[index] > np.cos(np.radians(_VARIATION)):
                colours[index] = own
    return colours


def automatic_threshold(densities: Array) -> float:
    """Halfway between the stained and the unstained (Ridler and Calvard 1978).

    It scales with the staining's strength. Starting from above, it finds a rare stain too.
    """
    threshold = float(np.percentile(densities, [5, 99.9]).mean())
    for _ in range(50):
        above = densities > max(threshold, _FAINTEST)
        if not 0 < above.sum() < len(densities):
            break
        threshold = float(np.median(densities[above]) + np.median(densities[~above])) / 2
    return max(threshold, _FAINTEST)
