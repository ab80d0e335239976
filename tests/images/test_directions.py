"""One fibre field, stored in every way, seen on a tilted, bent and mirrored section."""

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import histozarr as hz
from histozarr.transforms import Affine, DisplacementField

TILT = Rotation.from_euler("xyz", [70, 15, 25], degrees=True).as_matrix()
AXES = {
    "RAS": np.eye(3),
    "LAS": np.diag([-1.0, 1, 1]),
    "LPS": np.diag([-1.0, -1, 1]),
    "oblique": Rotation.from_euler("zyx", [100, 20, -35], degrees=True).as_matrix(),
}
SECTION = hz.Grid.regular((21, 25), 1.0, (-12, -10))
RADIUS = 30


def fibres(world):
    vectors = np.stack(
        [np.cos(world[..., 1] / 15), np.sin(world[..., 1] / 15), 0.5 + world[..., 0] / 40], -1
    )
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def surface(points):
    """Rolled round a cylinder, which bends without stretching."""
    angle = points[:, 0] / RADIUS
    return (
        np.column_stack([-RADIUS * np.sin(angle), points[:, 1], RADIUS * (1 - np.cos(angle))])
        @ TILT.T
    )


def expected():
    angle = SECTION.points()[:, 0] / RADIUS
    x = np.column_stack([-np.cos(angle), 0 * angle, np.sin(angle)]) @ TILT.T
    y = np.tile(TILT[:, 1], (len(x), 1))
    return np.einsum("ani,ni->na", [x, y, np.cross(x, y)], fibres(surface(SECTION.points())))


def fitted_surface():
    nodes = hz.Grid.regular((221, 261), 0.1, (-13, -11))
    vectors = surface(nodes.points()) - np.pad(nodes.points(), [(0, 0), (0, 1)])
    return DisplacementField(vectors.T.reshape(3, *nodes.shape), nodes)


def write(path, axes, convention, kind, rng):
    affine = nibabel.affines.from_matvec(1.5 * axes, axes @ np.full(3, -21.0))
    vectors = fibres(
        nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((29, 29, 29)), 0, -1))
    )
    if convention in ("fsl", "ants"):
        vectors = (
            vectors @ axes * [-1 if convention == "fsl" and np.linalg.det(axes) > 0 else 1, 1, 1]
        )
    values = vectors * rng.choice([-1, 1], (29, 29, 29, 1))
    if kind == "tensor":
        order = {
            "fsl": "00 01 02 11 12 22",
            "ants": "00 01 11 02 12 22",
            "mrtrix": "00 11 22 01 02 12",
        }[convention]
        values = np.stack(
            [
                1.4 * vectors[..., int(i)] * vectors[..., int(j)] + 0.3 * (i == j)
                for i, j in order.split()
            ],
            -1,
        )
    nibabel.save(nibabel.Nifti1Image(values.astype("f4"), affine), path)
    return hz.open_image(path, kind=kind, convention=convention)


def degrees_between(first, second):
    return np.degrees(np.arcsin(np.linalg.norm(np.cross(first, second), axis=1).clip(0, 1)))


def flat(image):
    return image.levels[0].values.reshape(len(image.channels), -1).T


@pytest.mark.parametrize("convention", ["fsl", "ants", "mrtrix"])
@pytest.mark.parametrize("layout", AXES)
def test_vectors_and_tensors_match_the_analytic_answer(layout, convention, tmp_path, rng):
    vectors, tensors = (
        flat(
            hz.resample(
                write(tmp_path / f"{kind}.nii", AXES[layout], convention, kind, rng),
                fitted_surface(),
                SECTION,
            )
        )
        for kind in ("vector", "tensor")
    )
    assert np.allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-3), (
        "random signs must not cancel"
    )
    assert degrees_between(vectors, expected()).max() < 0.5
    strengths, axes = np.linalg.eigh(tensors[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
    assert degrees_between(axes[:, :, 2], vectors).max() < 0.1
    assert np.allclose(strengths, [0.3, 0.3, 1.7], atol=0.01)


def test_fine_pixels_give_the_same_directions(tmp_path, rng):
    image = write(tmp_path / "v.nii", AXES["oblique"], "fsl", "vector", rng)
    fine = hz.resample(
        image, fitted_surface(), hz.Grid.regular((701, 841), 1 / 35, (-12, -10))
    ).levels[0]
    assert degrees_between(fine.values[:, ::35, ::35].reshape(3, -1).T, expected()).max() < 0.5


def test_a_fibre_follows_a_shear(tmp_path):
    image = hz.Image.from_array(
        np.float32([0, 1, 0]).reshape(3, 1, 1, 1) * np.ones((5, 5, 5)), 1.0, kind="vector"
    )
    shear = Affine([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert np.allclose(
        flat(hz.resample(image, shear, hz.Grid.regular((1, 1, 1), 1))), [[-(0.5**0.5), 0.5**0.5, 0]]
    )


def test_fsls_own_maps_survive_a_change_of_grid(data, tmp_path):
    v1 = hz.open_image(data / "dti" / "dti_V1.nii.gz", kind="vector")
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = v1.grid.shape[2] - 1
    hz.save_image(
        hz.resample(v1, None, hz.Grid(v1.grid.shape, v1.grid.affine @ flip)),
        tmp_path / "flipped.nii",
    )
    # FSL's frame does not depend on the order of storage, so neither do the numbers.
    assert np.allclose(
        nibabel.load(tmp_path / "flipped.nii").get_fdata()[::-1],
        nibabel.load(data / "dti" / "dti_V1.nii.gz").get_fdata(),
        atol=1e-3,
    )
