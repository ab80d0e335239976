"""One person's T2, moved in known ways with SciPy, back onto their T1."""

import nibabel
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

import histozarr as hz
from benchmarks.harness import data_folder, measured, report


def turned(volume, rng, degrees, shift):
    """The volume with a moved header, and the true map of its points."""
    axis, direction = (v / np.linalg.norm(v) for v in rng.standard_normal((2, 3)))
    centre = apply_affine(volume.affine, np.array(volume.shape) / 2)
    rotation = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
    move = nibabel.affines.from_matvec(rotation, centre - rotation @ centre + shift * direction)
    image = hz.Image.from_array(np.asarray(volume.dataobj).T, affine=move @ volume.affine)
    return image, lambda points: apply_affine(np.linalg.inv(move), points)


def warped(volume, rng, peak):
    """The volume pulled through waves 80 to 120 mm long, which move it by up to `peak` mm."""
    frequencies = rng.standard_normal((3, 6))
    frequencies *= 2 * np.pi / rng.uniform(80, 120, 6) / np.linalg.norm(frequencies, axis=0)
    phases, amplitudes = rng.uniform(0, 2 * np.pi, 6), rng.standard_normal((6, 3))
    values = volume.get_fdata(dtype=np.float32)
    world = apply_affine(volume.affine, np.moveaxis(np.indices(values.shape), 0, -1))
    amplitudes *= (
        peak
        / np.linalg.norm(
            np.sin(world[values > 0] @ frequencies + phases) @ amplitudes, axis=1
        ).max()
    )

    def truth(points):
        return points + np.sin(points @ frequencies + phases) @ amplitudes

    voxels = np.moveaxis(apply_affine(np.linalg.inv(volume.affine), truth(world)), -1, 0)
    return hz.Image.from_array(
        ndimage.map_coordinates(values, voxels, order=1).T, affine=volume.affine
    ), truth


def specimen(volume, rng):
    """A 50 mm piece of the volume, in any pose."""
    piece = volume.slicer[20:70, 50:100, 50:100]
    return turned(
        nibabel.Nifti1Image(
            np.pad(piece.get_fdata(), 5),
            piece.affine @ nibabel.affines.from_matvec(np.eye(3), [-5] * 3),
        ),
        rng,
        120,
        60,
    )


def error(fit, image, truth):
    points = image.grid.points()[image.levels[0].values.ravel() > 20][::37]
    return np.mean(hz.measures.landmark_error(fit.transform, points, truth(points)))


def main():
    folder, rng = data_folder("t1-t2"), np.random.default_rng(0)
    t1, t2 = hz.open_image(folder / "T1.nii.gz"), nibabel.load(folder / "T2.nii.gz")
    for label, make, limit in (
        ("Rigid offset of 15° and 10 mm", lambda: turned(t2, rng, 15, 10), 0.35),
        ("Smooth warp of up to 4 mm", lambda: warped(t2, rng, 4), 0.5),
        ("A 50 mm specimen, turned by 120°", lambda: specimen(t2, rng), None),
    ):
        errors = []
        for _ in range(3):
            image, truth = make()
            with measured() as usage:
                fit = hz.register(image, t1, "mri-to-mri")
            errors.append(error(fit, image, truth))
        report(f"{label}: the worst of 3 mean errors", max(errors), "mm", at_most=limit)
        print(
            f"    the last: {fit.verdict}, {', '.join(step.name for step in fit.steps)}, "
            f"{usage.seconds:.0f} s"
        )


if __name__ == "__main__":
    main()
