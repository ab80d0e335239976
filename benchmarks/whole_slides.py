"""Converting and warping a 60,000 × 45,000 slide, against one with a tenth of its area.

Each runs in a process of its own; the memory is the peak of all its processes together.
"""

import sys
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

import histozarr as hz
from benchmarks.harness import in_fresh_process, measured, report
from histozarr.simulate._imaging import aperio_description, scan
from histozarr.transforms import Chain, DisplacementField, Rotation

TILE, PIXEL = 240, 0.0005


def write_slide(path, width, height, filled=False):
    """An ellipse of speckled tissue, half the slide's area, on plain glass; or all tissue."""
    rng = np.random.default_rng(0)
    shares = [
        tuple(np.full((TILE // 2,) * 2, s) for s in rng.uniform(0.05, 0.4, 2)) for _ in range(61)
    ]
    tissue = [
        imagecodecs.jpeg8_encode(scan(np.ones_like(s[0]), s, 2, rng), level=50) for s in shares
    ]
    glass = imagecodecs.jpeg8_encode(np.full((TILE, TILE, 3), 243, np.uint8), level=50)
    y, x = np.mgrid[0:height:TILE, 0:width:TILE]
    inside = np.hypot(x / width - 0.5, y / height - 0.5).ravel() < (1 if filled else 0.4)
    tiles = (tissue[n % len(tissue)] if on_tissue else glass for n, on_tissue in enumerate(inside))
    description = aperio_description((height, width), PIXEL)
    layout = {
        "shape": (height, width, 3),
        "dtype": np.uint8,
        "tile": (TILE, TILE),
        "photometric": "ycbcr",
        "subsampling": (2, 2),
    }
    tifffile.imwrite(
        path,
        tiles,
        compression="jpeg",
        description=description,
        metadata=None,
        bigtiff=True,
        **layout,
    )


def convert(slide, store, compact=False):
    with measured() as usage:
        hz.convert(slide, store, compact=compact)
    return usage


def warp(store, destination):
    image = hz.open_image(store)
    nodes = image.grid.with_spacing(1.0)
    field = DisplacementField(np.random.default_rng(0).normal(0, 0.02, (2, *nodes.shape)), nodes)
    transform = Chain([field, Rotation(20, np.mean(image.grid.bounds(), axis=0))])
    with measured() as usage:
        hz.convert(hz.resample(image, transform, like=image, fill=255), destination)
    return usage


def size_of(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def main(folder, width=60_000):
    usages = {}
    for name, scale in (("small", 0.1**0.5), ("large", 1)):
        slide = folder / f"{name}.svs"
        write_slide(slide, round(width * scale), round(0.75 * width * scale))
        usages["Converting", name] = in_fresh_process(convert, slide, folder / "store.zarr")
        usages["Warping", name] = in_fresh_process(
            warp, folder / "store.zarr", folder / "warped.zarr"
        )
    for work in ("Converting", "Warping"):
        small, large = usages[work, "small"], usages[work, "large"]
        report(f"{work}: time", large.seconds, "s")
        report(f"{work}: peak memory", large.gigabytes, "GB", at_most=2)
        report(
            f"{work}: the same, against a tenth of the area",
            large.gigabytes / small.gigabytes,
            "×",
            at_most=1.3,
        )
        report(
            f"{work}: time, against a tenth of the area",
            large.seconds / small.seconds,
            "×",
            at_most=10,
        )
    in_fresh_process(convert, slide, folder / "compact.zarr", True)
    for store in ("store", "compact"):
        report(
            f"Size of the {store} .zarr, against the slide's one level",
            size_of(folder / f"{store}.zarr") / slide.stat().st_size,
            "×",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *map(int, sys.argv[1:]))
