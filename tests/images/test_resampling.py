import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import histozarr as hz
from histozarr.grids._lazy import Pixels
from histozarr.transforms import Chain, RadialField, Rotation, Scale, Translation


def bent(ndim, rng):
    return Chain(
        [
            RadialField(rng.uniform(0, 30, (6, 2)), rng.normal(size=(6, ndim)), 8),
            Rotation([20] * (2 * ndim - 3), [15] * ndim),
            Translation([3] * ndim),
        ]
    )


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("how", "order"), [("nearest", 0), ("linear", 1), ("spline", 3)])
def test_equals_scipy_over_uneven_chunks(ndim, how, order, rng, monkeypatch):
    monkeypatch.setattr(Pixels, "chunks", (23, 37))
    values, transform, grid = (
        rng.normal(size=(45,) * ndim),
        bent(ndim, rng),
        hz.Grid.regular((61, 83), 0.5),
    )
    image = hz.Image.from_array(da.from_array(values, 17), 0.8)
    resampled = hz.resample(image, transform, grid, interpolation=how, fill=-9).levels[0]
    index = transform(grid.points()).T[::-1] / 0.8
    expected = ndimage.map_coordinates(values, index, order=order, mode="nearest")
    expected[((index < -0.5) | (index > 44.5)).any(axis=0)] = -9
    assert resampled.data.numblocks == (3, 3)
    assert np.allclose(resampled.values.ravel(), expected, atol=1e-6)


class Endless:
    """Three terabytes whose value is the column, and a note of what was read."""

    shape, dtype, ndim = (800_000, 1_000_000), np.dtype("f4"), 2

    def __init__(self):
        self.read = 0

    def __getitem__(self, key):
        rows, columns = key[-2:]
        self.read += (rows.stop - rows.start) * (columns.stop - columns.start)
        return np.tile(
            np.arange(columns.start, columns.stop, dtype="f4"), (rows.stop - rows.start, 1)
        )


def test_a_window_of_terabytes_reads_only_itself():
    source = Endless()
    moved = hz.resample(
        hz.Image.from_array(source, 0.001),
        Translation([500, 300]),
        hz.Grid.regular((40_000, 50_000), 0.001),
    )
    assert source.read == 0
    assert moved.levels[0][20_000, 7].values == 500_007
    assert source.read <= 1026**2


def test_a_coarse_grid_reads_an_averaged_level(rng):
    image = hz.Image.from_array(rng.normal(size=(1024, 1024)), 0.01)
    same = hz.resample(image, Scale([2, 2]), hz.Grid.regular((200, 200), 0.02, 0.0075)).levels[0]
    assert np.allclose(same, image.levels[2][:200, :200], atol=1e-5)


def test_levels_are_block_means_at_shifted_centres(rng):
    image = hz.Image.from_array(rng.normal(size=(600, 900)), (0.5, 0.4))
    expected = image.levels[0].coarsen(x=2, y=2).mean()
    assert np.allclose(image.levels[1], expected)
    assert np.allclose(image.levels[1].x, expected.x) and np.allclose(image.levels[1].y, expected.y)


def test_thick_slices_are_halved_last():
    image = hz.Image.from_array(np.zeros((20, 200, 200)), (0.25, 0.25, 1))
    assert [grid.spacing.tolist() for grid in image.grids[1:4]] == [
        [0.5, 0.5, 1],
        [1, 1, 1],
        [2, 2, 2],
    ]


def test_labels_are_never_averaged(rng):
    labels = hz.Image.from_array(
        rng.choice([0, 10, 200], (600, 600)).astype("u1"), 0.05, kind="labels"
    )
    for level in (*labels.levels, *hz.resample(labels, bent(2, rng), labels).levels):
        assert set(np.unique(level)) <= {0, 10, 200}
    with pytest.raises(hz.InputError, match="labels"):
        hz.resample(labels, None, labels, interpolation="linear")


def test_the_lattice_of_a_large_warp_is_within_a_twentieth_of_a_pixel(rng):
    ramp = hz.Image.from_array(np.tile(np.arange(4000.0), (4000, 1)), 0.01)
    transform, grid = bent(2, rng), hz.Grid.regular((900, 900), 0.01, 10)
    assert (
        np.abs(
            hz.resample(ramp, transform, grid).levels[0].values.ravel()
            - transform(grid.points())[:, 0] / 0.01
        ).max()
        < 0.05
    )


def test_splatting_gives_means_and_conserves_area():
    section = hz.Image.from_array(np.tile(np.arange(200.0), (100, 1)), 0.1)
    transform = Chain(
        [Translation([0.05, 0.05]), hz.transforms.Embedding(), Translation([2.5, 2.5, 5])]
    )
    values, coverage = (
        image.levels[0].values
        for image in hz.splat(section, transform, hz.Grid.regular((10, 20, 30), 1))
    )
    assert np.allclose(coverage[5, 3:13, 3:23], 1) and np.isclose(coverage.sum(), 200)
    assert np.allclose(values[5, 6, 3:23], 4.5 + 10 * np.arange(20))
    tilted = hz.splat(
        section,
        transform.then(Rotation([20, 10, 0], [12, 8, 5])),
        hz.Grid.regular((40, 60, 60), 0.5, -4),
    )[1]
    assert np.isclose(tilted.levels[0].sum() * 0.25, 200, rtol=0.01)


def test_splatted_labels_take_the_commonest():
    labels = hz.Image.from_array(np.tile(np.uint8([7, 7, 7, 7, 1]), (5, 1)), 0.2, kind="labels")
    voxels = hz.splat(
        labels,
        Translation([-0.4, -0.4]).then(hz.transforms.Embedding()),
        hz.Grid.regular((1, 1, 2), 1),
    )[0]
    assert voxels.levels[0].values.ravel().tolist() == [7, 0]


@pytest.mark.parametrize(
    ("how", "tolerance"), [("nearest", 1.5), ("linear", 1e-9), ("spline", 1e-6)]
)
def test_scattered_points_give_an_image(how, tolerance, rng):
    points, grid = rng.uniform(0, 10, (900, 2)), hz.Grid.regular((6, 7), 1, 2)
    spots = hz.ScatteredImage(points - 1, points @ [1, 2]).moved(Translation([1, 1]))
    assert np.allclose(
        spots.to_image(grid, how).levels[0].values.ravel(), grid.points() @ [1, 2], atol=tolerance
    )


@pytest.mark.parametrize(("channels", "dtype"), [(3, "u1"), (2, "u2")])
def test_a_large_slide_warps_as_scipy_does_whatever_the_window(channels, dtype, rng):
    smooth = ndimage.gaussian_filter(rng.random((channels, 700, 800)), (0, 1.5, 1.5))
    values = np.interp(smooth, (smooth.min(), smooth.max()), (0, 255)).astype(dtype)
    image = hz.Image.from_array(values, 0.01, channels=list("abc")[:channels])
    bend = hz.transforms.SplineField.covering([0, 0], [8, 7], 2)
    bend = bend.with_parameters(rng.normal(0, 0.05, bend.parameters.size))
    transform = bend.then(hz.transforms.Rotation(25, [4, 3]))
    warped = hz.resample(image, transform, like=image, fill=7).levels[0]
    x, y = transform.coordinates(image).values / 0.01
    expected = [ndimage.map_coordinates(v, [y, x], float, order=1, mode="nearest") for v in values]
    beyond = np.maximum(np.abs(x - 399.5) - 400, np.abs(y - 349.5) - 350)
    assert np.abs(warped.values - expected)[:, beyond < -0.1].max() < 2
    assert (warped.values[:, beyond > 0.1] == 7).all()
    for window in (
        np.s_[:, 133:470, 251:333],
        np.s_[:, 300:301, 299:400],
        np.s_[:, 250:400, 401:402],
    ):
        assert np.abs(warped[window].values - np.array(expected)[window]).max() < 2
