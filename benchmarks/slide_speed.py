"""Converting and warping a slide on one core, against the least that either could cost."""

import tempfile
import time
from pathlib import Path

import cv2
import dask
import dask.array as da
import imagecodecs
import ngff_zarr
import numpy as np
import tifffile
import tiffslide
from scipy import ndimage
from zarr.codecs import ZstdCodec

import histozarr as hz
from benchmarks.harness import report, use_one_core
from benchmarks.whole_slides import write_slide
from histozarr.transforms import Chain, DisplacementField, Rotation

WIDTH, HEIGHT = 20_000, 15_000


def fastest(function, repeats=2):
    """The least processor time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def decode_and_compress(path):
    with tifffile.TiffFile(path) as file:
        for tile, _, _ in file.pages[0].segments(maxworkers=1):
            imagecodecs.zstd_encode(tile, level=1)


def with_ngff_zarr(path, store):
    """The same pyramid and codec, from tiffslide's array, by its quickest way of halving."""
    with tiffslide.TiffSlide(path) as slide, dask.config.set(scheduler="synchronous"):
        values = da.from_zarr(slide.zarr_group["0"]).rechunk((1920, 1920, 3)).transpose(2, 0, 1)
        image = ngff_zarr.to_ngff_image(values, dims=list("cyx"))
        levels = ngff_zarr.to_multiscales(
            image,
            256,
            method=ngff_zarr.Methods.ITKWASM_BIN_SHRINK,
            chunks=(3, 1920, 1920),
            cache=False,
        )
        ngff_zarr.to_ngff_zarr(store, levels, version="0.5", compressors=ZstdCodec(level=1))


def converting(folder):
    slide = folder / "slide.svs"
    write_slide(slide, WIDTH, HEIGHT, filled=True)
    ours = fastest(lambda: hz.convert(slide, folder / "ours.zarr"))
    report("convert", 3e-6 * WIDTH * HEIGHT / ours, "MB/s")
    floor = fastest(lambda: decode_and_compress(slide))
    report(
        "convert, against only decoding and compressing its tiles",
        100 * floor / ours,
        "%",
        at_least=70,
    )
    theirs = fastest(lambda: with_ngff_zarr(slide, folder / "theirs.zarr"), 1)
    report("convert, against tiffslide with ngff-zarr", theirs / ours, "×", at_least=2)


def warping():
    rng = np.random.default_rng(0)
    planes = rng.integers(0, 255, (3, 4096, 4096), "u1")
    image = hz.Image.from_array(planes, 0.0005, channels=["red", "green", "blue"])
    nodes = image.grid.with_spacing(0.1)  # a fit's field: waves of 3 mm, with strains of up to 4%
    waves = 0.02 * np.sin(nodes.points()[:, ::-1].T * 2 * np.pi / 3)
    field = DisplacementField(waves.reshape(2, *nodes.shape), nodes)
    transform = Chain([field, Rotation(20, np.mean(image.grid.bounds(), axis=0))])
    warped = hz.resample(image, transform, like=image, fill=255).levels[0]
    ours = fastest(lambda: warped.compute(scheduler="synchronous"), 3)
    # The others are handed their maps, and cv2 its pixels in the order that suits it.
    x, y = (transform.coordinates(image).values / 0.0005).astype(np.float32)
    packed = np.dstack(list(planes))
    scipy = fastest(
        lambda: [ndimage.map_coordinates(plane, [y, x], order=1) for plane in planes], 1
    )
    remap = fastest(lambda: cv2.remap(packed, x, y, cv2.INTER_LINEAR), 3)
    report("Warping", 4096**2 / ours / 1e6, "Mpx/s")
    report("Warping, against scipy.ndimage.map_coordinates", scipy / ours, "×", at_least=10)
    report("Warping, against cv2.remap", remap / ours, "×", at_least=0.5)


if __name__ == "__main__":
    use_one_core()
    cv2.setNumThreads(1)
    warping()
    with tempfile.TemporaryDirectory() as scratch:
        converting(Path(scratch))
