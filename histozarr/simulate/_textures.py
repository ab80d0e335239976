"""Slides that look like stains: myelinated fibres, nuclei and microglia, with their truth."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import special

from histozarr.grids._grid import Array
from histozarr.simulate._anatomy import Composition
from histozarr.simulate._imaging import DAB, HAEMATOXYLIN, stain_shares

_DIRECTIONS = 16
_FIBRE_SPACING = 4  # pixels
_CRESYL = np.array([0.55, 0.76, 0.34], np.float32)


class Stained(NamedTuple):
    """An RGB slide, the pixels that hold DAB, and its cells' `x, y` pixels by class."""

    pixels: Array
    marked: Array
    cells: dict[str, Array]


def streaks(angles: Array, rng: np.random.Generator) -> Array:
    """Noise of unit spread, drawn out along `angles`, in radians clockwise from the x axis."""
    noise, out = rng.standard_normal(angles.shape, np.float32), np.empty(angles.shape, np.float32)
    nearest = np.rint(angles * _DIRECTIONS / np.pi).astype(int) % _DIRECTIONS
    y, x = np.mgrid[-9:10, -9:10]
    for number in np.unique(nearest):
        turned = (x + 1j * y) * np.exp(-1j * np.pi * number / _DIRECTIONS)
        # Fibres are evenly packed, so that tissue looks smooth from afar.
        kernel = np.exp(-((turned.real / 4) ** 2 + (turned.imag / 2) ** 2) / 2)
        kernel *= np.cos(2 * np.pi * turned.imag / _FIBRE_SPACING)
        drawn = cv2.filter2D(noise, -1, (kernel / np.linalg.norm(kernel)).astype(np.float32))
        np.copyto(out, drawn, where=nearest == number)
    return out


def stained(
    present: Array,
    tissue: Composition,
    fibres: Array,
    stain: str,
    enlargement: int,
    rng: np.random.Generator,
    strength: float = 1.0,
) -> Stained:
    """A slide `enlargement` times finer than its maps. `fibres` are directions within it."""

    def enlarged(values: Array) -> Array:
        values = np.broadcast_to(np.float32(values), present.shape).copy()
        return cv2.resize(values, None, fx=enlargement, fy=enlargement)

    def scattered(rates: Array, radius: float) -> tuple[Array, Array]:
        """At most one in each square of a lattice, since cells keep their distance."""
        side = max(int(1 / np.sqrt(np.max(rates))), 1)
        lattice = np.mgrid[: on.shape[0] - side : side, : on.shape[1] - side : side].reshape(2, -1)
        at = tuple(lattice + rng.integers(side, size=lattice.shape))
        centres = np.zeros(on.shape, bool)
        centres[at] = on[at] & (rng.random(len(at[0])) < side**2 * enlarged(rates)[at])
        bodies = cv2.GaussianBlur(centres.astype(np.float32), (0, 0), radius)
        return np.argwhere(centres)[:, ::-1], np.minimum(1.5 * 2 * np.pi * radius**2 * bodies, 1)

    on, (nuclei, share) = enlarged(present) > 0.5, stain_shares(tissue, stain)
    cells, marked = {}, np.zeros(on.shape, np.float32)
    if stain in ("PLP", "SMI-312"):
        doubled = (fibres[..., 0] + 1j * fibres[..., 1]) ** 2
        angles = np.arctan2(enlarged(doubled.imag), enlarged(doubled.real)) / 2
        level = enlarged(special.ndtri(np.clip(share, 1e-4, 0.97)))
        marked = (0.5 + 1.5 * (streaks(angles, rng) + level)).clip(0, 1)
    elif stain in ("Iba1", "CD68"):
        kinds = (
            ("Ramified", 0.003 * (1 - tissue.vessel), 0.7),
            ("Amoeboid", 0.05 * share - 0.0008, 1.0),
        )
        for name, rates, radius in kinds:
            cells[name], bodies = scattered(rates, radius)
            marked = np.maximum(marked, bodies)
    dye, counter = (_CRESYL, 0.5) if stain == "Nissl" else (HAEMATOXYLIN, 0.3)
    neuropil = enlarged((0.12 - 0.07 * tissue.white) * (1 - 0.8 * tissue.vessel))
    blue = counter * (0.6 * scattered(0.2 * nuclei, 0.6)[1] + enlarged(nuclei)) + neuropil
    density = strength * (blue[on][:, None] * dye + 0.7 * marked[on][:, None] * DAB)
    pixels = np.full((*on.shape, 3), 243, np.uint8)
    pixels[on] = np.rint(243 * np.exp(np.float32(-np.log(10)) * density))
    return Stained(pixels, on & (marked > 0.5), cells)
