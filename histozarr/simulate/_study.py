"""A whole simulated study, written as the files that a laboratory would have."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from histozarr.simulate._anatomy import Anatomy
from histozarr.simulate._geometry import CutSurface
from histozarr.simulate._imaging import write_jpeg, write_svs
from histozarr.simulate._sampled_slabs import Picture, Slab
from histozarr.simulate._scans import nifti, other_maps, structural, write_nifti


@dataclass(frozen=True)
class Protocol:
    """How one subject is dissected."""

    seed: int
    diagnosis: str
    age: int
    slabs: tuple[float, ...] = (-32.0, 8.0)  # world y of each cut
    blocks: int = 2  # from each slab
    stains: tuple[str, ...] = ("PLP", "Nissl", "Iba1")
    depths: tuple[float, ...] = (
        0.0,
        1.0,
        0.3,
        0.6,
    )  # of the sections below each block's face, in turn
    whole_section: bool = False
    strength: float | None = None  # of staining. With it come fibres, cells and a map of depth.


@dataclass(frozen=True)
class Truth:
    """A sample's sections, without their pixels, and how deep they were cut."""

    depth: float
    sections: dict[str, Picture]
    block: Picture | None = None
    slab: Picture | None = None


def write_subject(
    folder: Path, name: str, protocol: Protocol
) -> tuple[dict[str, Any], dict[str, Truth]]:
    """Write a subject's files in `folder/name`. Returns its entry, and each sample's truth."""
    rng = np.random.default_rng([protocol.seed, 1])
    anatomy = Anatomy(protocol.seed, demyelination=0.0 if protocol.diagnosis == "control" else 0.6)

    def photo(picture: Picture, stem: str) -> str:
        write_jpeg(folder / name / "photos" / f"{stem}.jpg", picture.pixels)
        return f"{name}/photos/{stem}.jpg"

    def slides(sections: dict[str, Picture], sample: str) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for stain, section in sections.items():
            entries[stain] = path = f"{name}/slides/{sample}_{stain}.svs"
            write_svs(folder / path, section.pixels, section.pixel_size)
            if section.cells:
                entries[stain] = {"path": path, "cells": path.replace(".svs", ".tsv")}
                _write_detections(folder / entries[stain]["cells"], section)
        return entries

    entry: dict[str, Any] = {
        "metadata": {"diagnosis": protocol.diagnosis, "age": protocol.age},
        "reference": "TRUFI",
        "mri": {},
        "slabs": {},
        "samples": {},
    }
    for scan, volume in {"TRUFI": structural(anatomy, rng), **other_maps(anatomy, rng)}.items():
        write_nifti(folder / name / "mri" / f"{scan}.nii.gz", volume)
        kind = {"V1": "vector", "atlas": "labels"}.get(scan)
        entry["mri"][scan] = (
            {"path": f"{name}/mri/{scan}.nii.gz", "kind": kind}
            if kind
            else f"{name}/mri/{scan}.nii.gz"
        )
    if protocol.strength:
        affine = nibabel.affines.from_matvec(np.eye(3), anatomy.origin)
        write_nifti(
            folder / name / "mri/depth.nii.gz", nifti(anatomy.depths().astype("f4"), affine)
        )
        (folder / name / "mri/atlas.csv").write_text("label,name\n1,grey matter\n2,white matter\n")
        entry["mri"]["depth"] = {"path": f"{name}/mri/depth.nii.gz", "in_stack": False}
        entry["mri"]["atlas"]["names"] = f"{name}/mri/atlas.csv"
    truths: dict[str, Truth] = {}
    for number, y in enumerate(protocol.slabs, start=1):
        slab, slab_name = (
            Slab(
                anatomy,
                CutSurface.draw(rng, y, shear=rng.uniform(-1, 1), opening=rng.uniform(0, 1.5)),
                rng,
            ),
            f"slab-{number}",
        )
        blocks = slab.choose_blocks(protocol.blocks)
        stages = [slab.photo(blocks[:removed]) for removed in range(len(blocks) + 1)]
        photos = [photo(stage, f"{slab_name}_{n}") for n, stage in enumerate(stages)]
        entry["slabs"][slab_name] = {
            "photos": rng.permutation(photos).tolist(),
            "pixel_size": stages[0].pixel_size,
            "plane": "coronal",
        }
        for letter, block in zip("ABCDEFGHIJKL", blocks, strict=False):
            sample, depth = f"{number}{letter}", protocol.depths[len(truths) % len(protocol.depths)]
            face = slab.block_photo(block)
            sections = {
                stain: slab.section(block, stain, depth + 0.01 * n, strength=protocol.strength)
                for n, stain in enumerate(protocol.stains)
            }
            picture = {"path": photo(face, f"block-{sample}"), "pixel_size": face.pixel_size}
            entry["samples"][sample] = {
                "slab": slab_name,
                "block_photo": picture,
                "guide": protocol.stains[0],
                "stains": slides(sections, sample),
            }
            light = {stain: _light(section) for stain, section in sections.items()}
            truths[sample] = Truth(depth, light, _light(face), _light(stages[0]))
    if protocol.whole_section:
        sections = {
            protocol.stains[0]: Slab(anatomy, CutSurface.draw(rng, -10), rng).section(
                None, protocol.stains[0], enlargement=3, strength=protocol.strength
            )
        }
        entry["samples"]["whole"] = {"plane": "coronal", "stains": slides(sections, "whole")}
        truths["whole"] = Truth(0.0, {s: _light(p) for s, p in sections.items()})
    return entry, truths


def _light(picture: Picture) -> Picture:
    return replace(picture, pixels=np.empty(0), cells={})


def _write_detections(path: Path, section: Picture) -> None:
    """As QuPath exports them."""
    lines = ["Object type\tClassification\tCentroid X µm\tCentroid Y µm"]
    for name, pixels in section.cells.items():
        microns = 1000 * section.pixel_size * (pixels + 0.5)
        lines += [f"Cell\t{name}\t{x:.1f}\t{y:.1f}" for x, y in microns.tolist()]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
