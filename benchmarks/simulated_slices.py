"""Table 1 of Huszar et al. 2023: slices cut from a real MRI along known surfaces, put back.

The slices are made with SciPy alone. Each is turned by a random angle and every other one is
mirrored; the fit is told only that they are coronal.
"""

import sys

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import histozarr as hz
from benchmarks.harness import data_folder, report

PIXEL = 0.5
SIDE = 180  # mm


def cut(volume, depth, tilt, bend, rng, pixel=PIXEL, order=1):
    """A slice as an Image, and the true world position of each of its pixels."""
    values = np.asarray(volume.dataobj, dtype=np.float32)
    tissue = nibabel.affines.apply_affine(volume.affine, np.argwhere(values[::2, ::2, ::2] > 0) * 2)
    v, u = np.mgrid[: SIDE / pixel, : SIDE / pixel] * pixel - SIDE / 2
    angle = rng.uniform(0, 2 * np.pi)
    u, v = u * np.cos(angle) - v * np.sin(angle), u * np.sin(angle) + v * np.cos(angle)
    u *= rng.choice([-1, 1])
    # A bowl or a saddle that spans ±bend over the brain.
    shape = rng.choice([-1, 1]) * (u / 65) ** 2 + rng.choice([-1, 1]) * (v / 65) ** 2
    inside = shape[np.hypot(u, v) < 65]
    height = bend * (2 * (shape - inside.min()) / np.ptp(inside) - 1)
    frame = Rotation.from_euler("xz", [tilt, tilt], degrees=True).as_matrix()
    world = np.stack([u, height + depth, -v], axis=-1) @ frame.T + tissue.mean(axis=0)
    voxels = nibabel.affines.apply_affine(np.linalg.inv(volume.affine), world)
    picture = ndimage.map_coordinates(values, np.moveaxis(voxels, -1, 0), order=order)
    return hz.Image.from_array(picture, pixel), world.reshape(-1, 3)


def errors_by_step(fit, picture, truth):
    """The median distance from the truth over the tissue, after each step."""
    tissue = np.flatnonzero(picture.levels[0].values > 10)[::5]
    points = picture.grid.points()[tissue]
    return {
        step.name: np.median(np.linalg.norm(step.transform(points) - truth[tissue], axis=1))
        for step in fit.steps
    }


def main(config=None):
    folder = data_folder("t1-t2")
    target = hz.open_image(folder / "T1.nii.gz")
    for contrast, tilt, bend, limit, order in [
        ("T1", 0, 0, 0.005, 1),
        ("T1", 10, 0, 0.005, 1),
        ("T1", 0, 4.5, 0.02, 1),
        ("T1", 10, 4.5, 0.02, 1),
        ("T1", 10, 0, 0.005, 3),
        ("T1", 10, 4.5, 0.02, 3),
        ("T2", 10, 0, 0.3, 1),
        ("T2", 10, 4.5, 0.3, 1),
    ]:
        volume, rng, rows, good = (
            nibabel.load(folder / f"{contrast}.nii.gz"),
            np.random.default_rng(tilt),
            [],
            0,
        )
        for depth in np.linspace(-54, 54, 10):
            picture, truth = cut(volume, depth, tilt, bend, rng, order=order)
            fit = hz.register(picture, target, "slab-to-mri", plane="coronal", config=config)
            rows.append(errors_by_step(fit, picture, truth))
            good += fit.verdict == "good"
        name = (
            f"{contrast}, {'oblique' if tilt else 'straight'}, {'quadratic' if bend else 'planar'}"
        )
        name += ", cut by spline" * (order == 3)
        finals = [list(row.values())[-1] for row in rows]
        report(f"{name}", np.mean(finals), "mm", at_most=limit)
        steps = ", ".join(f"{step} {np.mean([row[step] for row in rows]):.4f}" for step in rows[0])
        print(f"    {steps}; worst slice {max(finals):.4f}; {good} good")


if __name__ == "__main__":
    main(*sys.argv[1:])
