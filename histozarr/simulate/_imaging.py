"""What cameras and scanners make of tissue."""

from pathlib import Path

import cv2
import numpy as np
import PIL.Image
import tifffile

from histozarr.grids._grid import Array
from histozarr.simulate._anatomy import Composition

BOARD = np.array([28, 32, 40], np.float32)
STAINS = ("PLP", "Nissl", "Iba1", "SMI-312", "CD68")

# Optical densities in red, green and blue (Ruifrok and Johnston 2001).
HAEMATOXYLIN, DAB = (
    np.array([0.65, 0.70, 0.29], np.float32),
    np.array([0.27, 0.57, 0.78], np.float32),
)


def fresh_colours(tissue: Composition) -> Array:
    """Fixed tissue on a dark board, `(rows, columns, 3)`."""
    grey, white, blood = np.array([[168, 128, 100], [232, 212, 178], [110, 62, 48]], np.float32)
    colours = grey + (0.55 * tissue.white + 0.5 * (tissue.myelin - 0.8 * (1 - tissue.white)))[
        ..., None
    ] * (white - grey)
    colours += 0.7 * tissue.vessel[..., None] * (blood - colours)
    return (BOARD + tissue.brain[..., None] * (colours - BOARD)).astype(np.float32)


def photograph(colours: Array, rng: np.random.Generator) -> Array:
    """Uneven light, a white balance, a lens's blur and a sensor's noise, as 8 bits."""
    rows, columns = colours.shape[:2]
    light = cv2.resize(
        rng.uniform(0.85, 1.05, (3, 3)).astype(np.float32),
        (columns, rows),
        interpolation=cv2.INTER_CUBIC,
    )
    lit = (
        cv2.GaussianBlur(colours, (0, 0), 0.7)
        * light[..., None]
        * rng.uniform(0.95, 1.05, 3).astype(np.float32)
    )
    lit += 3 * rng.standard_normal((rows, columns, 1), np.float32)
    return lit.clip(0, 255).astype(np.uint8)


def add_ruler_and_label(colours: Array, pixel: float, text: str) -> None:
    """Draw a ruler along the bottom edge and a paper label in the top left corner."""

    def at(x: float, y: float) -> tuple[int, int]:
        return round(x / pixel), round(y / pixel)

    width, height = colours.shape[1] * pixel, colours.shape[0] * pixel
    cv2.rectangle(colours, at(4, height - 8), at(width - 4, height - 1), (225, 225, 215), -1)
    for mm in range(5, int(width) - 4):
        cv2.line(
            colours, at(mm, height - 8), at(mm, height - (4 if mm % 5 == 0 else 6)), (20, 20, 20), 1
        )
    cv2.rectangle(colours, at(1, 1), at(23, 9), (240, 240, 240), -1)
    ink = np.zeros(colours.shape[:2], np.uint8)
    cv2.putText(
        ink, text, at(2, 7), cv2.FONT_HERSHEY_SIMPLEX, 0.13 / pixel, 255, round(0.3 / pixel)
    )
    colours[ink > 127] = 20


def stain_shares(tissue: Composition, stain: str) -> tuple[Array, Array]:
    """The shares of the area that take up haematoxylin and DAB."""
    white, grey, solid = tissue.white, 1 - tissue.white, 1 - 0.9 * tissue.vessel
    nuclei, marked = {
        "PLP": (0.10, (0.15 * grey + 0.8 * white) * tissue.myelin),
        "Nissl": (0.42 * grey + 0.14 * white, 0.0),
        "Iba1": (0.085 * grey + 0.07 * white, 0.02 + 0.08 * white * (1 - tissue.myelin)),
        "SMI-312": (0.10, 0.25 * grey + 0.5 * white),
        "CD68": (0.07 * grey + 0.055 * white, 0.004 + 0.03 * white * (1 - tissue.myelin)),
    }[stain]
    return nuclei * solid, marked * solid


def scan(
    present: Array, shares: tuple[Array, Array], enlargement: int, rng: np.random.Generator
) -> Array:
    """A slide, `enlargement` times finer than its maps, on which the stains lie as specks."""

    def enlarged(values: Array) -> Array:
        eight_bits = np.rint(255 * values).clip(0, 255).astype(np.uint8)
        return cv2.resize(
            eight_bits, None, fx=enlargement, fy=enlargement, interpolation=cv2.INTER_LINEAR
        )

    tissue = enlarged(present) > 127
    code = tissue.astype(np.uint8)
    for bit, share in zip((2, 4), shares, strict=True):
        code += (
            tissue & (rng.integers(0, 255, tissue.shape, np.uint8) < enlarged(share))
        ) * np.uint8(bit)
    codes = np.arange(8)[:, None]
    density = (
        (codes & 1) * 0.05 * HAEMATOXYLIN
        + (codes >> 1 & 1) * 0.55 * HAEMATOXYLIN
        + (codes >> 2) * 0.8 * DAB
    )
    return cv2.GaussianBlur((243 * 10.0**-density).astype(np.uint8)[code], (3, 3), 0.5)


def write_jpeg(path: Path, picture: Array) -> None:
    """Write a photo as a camera does: without a true pixel size."""
    path.parent.mkdir(parents=True, exist_ok=True)
    PIL.Image.fromarray(picture).save(path, quality=90, dpi=(72, 72))


def aperio_description(shape: tuple[int, ...], pixel: float) -> str:
    """The text by which readers know an SVS file and its pixel size."""
    size = f"{shape[1]}x{shape[0]}"
    layout = f"{size} [0,0 {size}] (256x256) JPEG/RGB Q=80"
    return f"Aperio Image Library v12.0.0\n{layout}|AppMag = 1|MPP = {1000 * pixel:g}"


def write_svs(path: Path, picture: Array, pixel: float) -> None:
    """Write an Aperio slide: JPEG tiles, a thumbnail, and a level a quarter the size."""
    path.parent.mkdir(parents=True, exist_ok=True)
    description = aperio_description(picture.shape, pixel)
    jpeg = {
        "compression": "jpeg",
        "compressionargs": {"level": 80},
        "metadata": None,
        "photometric": "rgb",
    }
    rows, columns = picture.shape[0] // 4, picture.shape[1] // 4
    quarter = cv2.resize(
        picture[: 4 * rows, : 4 * columns], (columns, rows), interpolation=cv2.INTER_AREA
    )
    with tifffile.TiffWriter(path) as file:
        file.write(picture, tile=(256, 256), description=description, **jpeg)
        file.write(quarter[::4, ::4], description=description, **jpeg)
        file.write(quarter, tile=(256, 256), description=description, **jpeg)
