"""A study of the TIRL paper's shape, and two of its samples with slides of full size.

`python -m benchmarks.paper_study [large] [whole]`. Each needs about 60 GB in TMPDIR. One brain is
simulated, and listed as every subject. A slide's finest level is made of ready tiles, chosen by
colour, above the simulated picture, which is what the fits see. The smaller slides are kept at a
higher quality, so that their files are large enough to be treated as full-sized ones are.
"""

import copy
import functools
import shutil
import sys
import tempfile
import time
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import tifffile
import yaml

import histozarr as hz
from benchmarks.harness import cli, footprint, measured, report
from histozarr.simulate._imaging import STAINS, aperio_description
from histozarr.simulate._study import Protocol, write_subject
from histozarr.study._spec.disk import disk_use
from histozarr.study._spec.study_file import read_study
from histozarr.study._steps.convert import _LARGE_FILE

SUBJECTS, SAMPLES, TILE = 14, 87, 240
FULL, FITTING = 24, 4  # times finer than simulated: 52,800 pixels a side, and 8,800


@functools.cache
def tile_of(colour, variant, quality):
    """Speckled, unless it is as pale as glass."""
    rng, strength = np.random.default_rng(variant), 60 * (min(colour) < 232)
    specks = cv2.GaussianBlur(rng.normal(0, strength, (TILE, TILE)), (0, 0), 0.7)[..., None]
    return imagecodecs.jpeg8_encode((colour + specks).clip(0, 255).astype("u1"), level=quality)


def enlarge(source, destination, factor):
    picture, pixel = tifffile.imread(source), hz.open_image(source).pixel_size[0]
    shape = (factor * picture.shape[0], factor * picture.shape[1], 3)
    counts = [-(-side // TILE) for side in shape[1::-1]]
    colours = cv2.resize(picture, counts, interpolation=cv2.INTER_AREA).reshape(-1, 3) // 8 * 8
    tiles = (
        tile_of(tuple(colour), n % 3 * (min(colour) < 232), 80 if factor == FULL else 100)
        for n, colour in enumerate(colours.tolist())
    )
    layout = {
        "compression": "jpeg",
        "description": aperio_description(shape, pixel / factor),
        "metadata": None,
    }
    with tifffile.TiffWriter(destination, bigtiff=True) as file:
        ready = {"shape": shape, "dtype": "u1", "photometric": "ycbcr", "subsampling": (2, 2)}
        file.write(tiles, tile=(TILE, TILE), **ready, **layout)
        file.write(picture[::16, ::16], **layout)
        file.write(picture, tile=(TILE, TILE), **layout)
    assert destination.stat().st_size > _LARGE_FILE


def subject_with(folder, entry, count, factor):
    """The subject, with so many of its samples, on enlarged slides."""
    entry = copy.deepcopy(entry)
    entry["samples"] = dict(list(entry["samples"].items())[:count])
    used = {sample["slab"] for sample in entry["samples"].values()}
    entry["slabs"] = {name: slab for name, slab in entry["slabs"].items() if name in used}
    for stains in (sample["stains"] for sample in entry["samples"].values()):
        for stain, path in stains.items():
            stains[stain] = path.replace(".svs", f"-{factor}.svs")
            if not (folder / stains[stain]).exists():
                enlarge(folder / path, folder / stains[stain], factor)
    return entry


def run(label, folder, subjects):
    study, out = folder / "study.yaml", folder / "out"
    study.write_text(yaml.safe_dump({"subjects": subjects}, sort_keys=False))
    print(disk_use(read_study(study)))
    start = time.time()
    with measured() as usage:
        print(cli("run", study, "--out", out, "--workers", 2))
    verdicts = max(path.stat().st_mtime for path in out.glob("*/transforms/*/zarr.json")) - start
    slides = [footprint(path)[0] for path in out.glob("*/images/slides/*/*.zarr")]
    size, entries = footprint(out)
    report(f"{label}: time", usage.seconds, "s")
    report(f"{label}: until every fit has its verdict", verdicts, "s")
    report(f"{label}: memory of the largest process", usage.largest, "GB")
    report(f"{label}: on disk", size / 1e9, "GB")
    report(f"{label}: of that, its {len(slides)} slides", sum(slides) / 1e9, "GB")
    report(f"{label}: files and folders", entries)
    stacks = hz.open_catalog(out)
    report(f"{label}: stacks called good, of {len(stacks)}", len(stacks.search(verdict="good")))
    shutil.rmtree(out)
    return usage.seconds, verdicts, size, slides


def main(folder, parts):
    protocol = Protocol(1, "MND", 64, slabs=(-32.0, 8.0), blocks=4, stains=STAINS)
    entry, _ = write_subject(folder, "brain", protocol)
    if "large" in parts:
        subjects = {"a": subject_with(folder, entry, 2, FULL)}
        seconds, verdicts, _, slides = run("Two samples at full size", folder, subjects)
        report("Every verdict is in after", 100 * verdicts / seconds, "%", at_most=20)
        slide_seconds, slide_bytes = (seconds - verdicts) / len(slides), np.mean(slides)
    if "whole" in parts:
        counts = np.diff(np.arange(SUBJECTS + 1) * SAMPLES // SUBJECTS)
        subjects = {
            f"sub-{n}": subject_with(folder, entry, c, FITTING) for n, c in enumerate(counts)
        }
        _, verdicts, size, slides = run("The whole study", folder, subjects)
    if len(parts) == 2:
        report("At full size it would take", (verdicts + len(slides) * slide_seconds) / 3600, "h")
        report("And fill", (size - sum(slides) + len(slides) * slide_bytes) / 1e12, "TB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1:] or ["large", "whole"])
