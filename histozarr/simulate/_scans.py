"""MRI of a simulated brain."""

from pathlib import Path

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from histozarr.grids._grid import Array
from histozarr.simulate._anatomy import FINE, Anatomy, Composition


def signal_of(tissue: Composition) -> Array:
    """The structural scan's contrast."""
    return tissue.brain * (185 - 95 * tissue.white * tissue.myelin) * (1 - 0.45 * tissue.vessel)


def structural(anatomy: Anatomy, rng: np.random.Generator) -> nibabel.Nifti1Image:
    """A 0.5 mm scan with bright grey matter, as fixed tissue has, with a bias field and noise."""
    values = np.empty([2 * n - 1 for n in anatomy.shape], np.uint8)
    bias = np.linspace(0.9, 1.1, values.shape[1], dtype=np.float32)[:, None]
    for first in range(0, anatomy.shape[0] - 1, 8):
        tissue = anatomy.fine_planes(first, 8)
        signal = signal_of(tissue) * bias
        noisy = np.abs(signal + 4 * rng.standard_normal(signal.shape, np.float32))
        values[2 * first : 2 * first + len(signal)] = noisy.clip(0, 255)
    affine = np.diag([FINE, FINE, FINE, 1.0])
    affine[:3, 3] = anatomy.origin
    return nifti(values, affine)


def other_maps(anatomy: Anatomy, rng: np.random.Generator) -> dict[str, nibabel.Nifti1Image]:
    """T2, FA, V1 (in FSL's convention) and an atlas, on a coarser, oblique, left-handed grid."""
    shape, voxel = np.array([104, 128, 110]), 1.6
    axes = Rotation.from_euler("xz", [8, -5], degrees=True).as_matrix() * [-1, 1, 1]
    affine = np.eye(4)
    affine[:3, :3] = axes * voxel
    affine[:3, 3] = anatomy.origin + np.array(anatomy.shape) / 2 - affine[:3, :3] @ (shape - 1) / 2
    points = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape.tolist()), 0, -1))
    tissue = anatomy.at(points)
    myelin, brain = tissue.white * tissue.myelin, tissue.brain > 0.5
    signs = rng.choice([-1, 1], (*shape, 1))  # an eigenvector's sign is arbitrary
    maps = {
        "T2": brain * (62 - 30 * myelin + rng.normal(0, 1, shape)),
        "FA": brain * (0.1 + 0.45 * myelin + rng.normal(0, 0.015, shape)),
        "V1": brain[..., None] * signs * (anatomy.fibres(points) @ axes),
    }
    scans = {name: nifti(values.astype(np.float32), affine) for name, values in maps.items()}
    return {**scans, "atlas": nifti((brain * (1 + (tissue.white > 0.5))).astype(np.uint8), affine)}


def write_nifti(path: Path, volume: nibabel.Nifti1Image) -> None:
    """Write a volume, making its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(volume, path)


def nifti(values: Array, affine: Array) -> nibabel.Nifti1Image:
    """A volume indexed x, y, z, in mm."""
    volume = nibabel.Nifti1Image(values, affine)
    volume.header.set_xyzt_units("mm")
    return volume
