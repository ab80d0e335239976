"""Closely spaced sections, fitted one by one and then made to agree with their neighbours."""

import tempfile
from pathlib import Path

import numpy as np
import yaml
from skimage.metrics import normalized_mutual_information

import histozarr as hz
from benchmarks.harness import as_image, data_folder, report
from histozarr.methods._inputs import prepared
from histozarr.methods._presets import load_settings
from histozarr.methods._series.neighbours import Level, make_consistent
from histozarr.registration._greyscale import Greyscale
from histozarr.simulate._anatomy import Anatomy
from histozarr.simulate._specimens import NEOCORTEX, Specimen

SPACING, COUNT = 0.4, 40


def simulated_stack(anatomy, seed, count=COUNT, ruined=None):
    """Gyri run through a specimen at all angles, so its structures are curved along the stack."""
    rng = np.random.default_rng(seed)
    specimen = Specimen.draw(anatomy, NEOCORTEX, rng)
    scan = specimen.mri(rng, voxel=0.7)
    sections = [
        specimen.section(SPACING * (n - count / 2), 0, 1.5, False, rng) for n in range(count)
    ]
    if ruined is not None:  # half of it has slid by 4 mm
        half = sections[ruined].pixels[: len(sections[ruined].pixels) // 2]
        half[...] = np.roll(half, 80, axis=1)
    return hz.Image.from_array(np.asarray(scan.dataobj).T, affine=scan.affine), sections, specimen


def alone_and_together(mri, sections, config=None):
    images = [as_image(section.pixels, section.pixel_size) for section in sections]
    alone = [fit.transform for fit in hz.register_series(images, mri, SPACING)]
    levels = [Level(n, "Nissl", Greyscale(image), alone[n]) for n, image in enumerate(images)]
    serial = load_settings("series-to-mri", config)
    return alone, make_consistent(levels, prepared(mri, 3), serial)


def error_fields(transforms, sections, specimen):
    """Each section's error vectors, averaged in 3 mm cells: (sections, cells, 3)."""
    fields = np.full((len(sections), 20 * 20, 3), np.nan)
    for field, transform, section in zip(fields, transforms, sections, strict=True):
        cells = (section.on_face // 3 + 10).astype(int) @ [20, 1]
        errors = (transform(section.points) - section.in_world) @ specimen.in_scanner
        for cell in np.unique(cells):
            field[cell] = errors[cells == cell].mean(axis=0)
    return fields


def summary(transforms, sections, specimen):
    """The median error, the roughness along the stack, and the drift of any ten sections."""
    errors = [
        np.linalg.norm(t(s.points) - s.in_world, axis=1)
        for t, s in zip(transforms, sections, strict=True)
    ]
    fields = error_fields(transforms, sections, specimen)
    roughness = np.nanmedian(np.linalg.norm(np.diff(fields, axis=0), axis=-1))
    shifts = np.nanmean(fields[..., :2], axis=1)
    if len(sections) == COUNT:  # the ruined section has no truth to drift from
        shifts = np.delete(shifts, COUNT // 2, axis=0)
    drift = max(
        np.linalg.norm(shifts[n : n + 10].mean(axis=0)) for n in range(max(len(shifts) - 9, 1))
    )
    return np.median(np.concatenate(errors)), roughness, drift, np.array([e.mean() for e in errors])


def simulated():
    mri, sections, specimen = simulated_stack(Anatomy(51), 51, ruined=COUNT // 2)
    alone, together = (
        summary(each, sections, specimen) for each in alone_and_together(mri, sections)
    )
    for n, label in enumerate(["median error", "change of error between neighbours", "drift"]):
        report(f"Alone: {label}", alone[n], "mm")
        report(
            f"Together: {label}", together[n], "mm", at_most=0.1 if n == 2 else round(alone[n], 4)
        )
    beside = [COUNT // 2 - 1, COUNT // 2 + 1]
    report("Beside the ruined section: alone", alone[3][beside].mean(), "mm")
    report("Beside the ruined section: together", together[3][beside].mean(), "mm")


def agreement(sections, transforms, mri):
    """On a coronal lattice: the mutual information of neighbours, and each one's with the MRI."""
    plane, laid, seen = hz.Grid.regular((300, 340), 0.4), [], []
    x, z = (plane.points() + mri.grid.bounds()[0][::2]).T
    for number, section, transform in zip(range(150, 161), sections, transforms, strict=True):
        own = transform.inverse()(np.column_stack([x, np.full(len(x), 0.4 * number + 0.6), z]))
        laid.append(np.where(hz.tissue_mask(section).at(own, fill=0) > 0, section.at(own), np.nan))
        seen.append(mri.at(transform(own)))

    def information(first, second):
        both = np.isfinite(first + second)
        return normalized_mutual_information(first[both], second[both], bins=32)

    return np.mean(list(map(information, laid, laid[1:]))), np.mean(
        list(map(information, laid, seen))
    )


def bigbrain(data, folder):
    paths = {f"s{n}": data / "sections" / f"slice_{n}.png" for n in range(150, 161)}
    subject = {
        "mri": {"T1": str(data / "mri.nii.gz")},
        "samples": {
            n: {"stains": {"Merker": {"path": str(p), "pixel_size": 0.4}}} for n, p in paths.items()
        },
        "series": {"dense": {"plane": "coronal", "spacing": 0.4, "samples": "s*"}},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump({"subjects": {"bigbrain": subject}}))
    hz.run(folder / "study.yaml", folder / "out", progress=False)
    sections, mri = (
        [hz.open_image(path, 0.4) for path in paths.values()],
        hz.open_image(data / "mri.nii.gz"),
    )
    alone, together = (
        agreement(
            sections,
            [
                hz.open_transform(folder / f"out/bigbrain/transforms/{n}_{store}.zarr")
                for n in paths
            ],
            mri,
        )
        for store in ("alone", "to_mri")
    )
    for n, label in enumerate(["neighbours", "section and MRI"]):
        report(f"BigBrain, alone: NMI − 1 of {label}", alone[n] - 1)
        report(
            f"BigBrain, together: NMI − 1 of {label}",
            together[n] - 1,
            at_least=round(alone[n] - 1, 4),
        )


if __name__ == "__main__":
    simulated()
    with tempfile.TemporaryDirectory() as scratch:
        bigbrain(data_folder("bigbrain"), Path(scratch))
