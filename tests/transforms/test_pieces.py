import numpy as np
import pytest

import histozarr as hz
from histozarr.transforms import Embedding, Piecewise, Rotation, Translation

GRID = hz.Grid.regular((40, 80), 0.5)


@pytest.fixture
def labels():
    labels = np.zeros(GRID.shape, "u1")
    labels[8:32, 6:30], labels[8:32, 46:70] = 1, 2
    return labels


@pytest.mark.parametrize("onwards", [[], [Embedding(), Rotation([10, 20, 30])]], ids=["2D", "3D"])
def test_pieces_save_and_invert(onwards, labels, tmp_path):
    closed = Piecewise([Translation([0, 0]), Rotation(5, [29, 10])], labels, GRID).then(*onwards)
    hz.save_transform(closed, tmp_path / "t.zarr")
    opened, points = hz.open_transform(tmp_path / "t.zarr"), GRID.points()[labels.ravel() > 0]
    assert np.array_equal(opened(points), closed(points))
    assert np.allclose(opened.inverse()(closed(points)), points, atol=1e-3)


def test_each_piece_shows_once_and_nothing_is_smeared(labels):
    closed = Piecewise([Translation([0, 0]), Translation([-8, 0])], labels, GRID)
    slide = hz.Image.from_array(labels, 0.5, kind="labels")
    expected = np.zeros_like(labels)
    expected[8:32, 6:30], expected[8:32, 30:54] = 1, 2
    assert np.array_equal(hz.resample(slide, closed.inverse(), GRID).levels[0], expected)


def test_labels_must_number_the_parts(labels):
    with pytest.raises(hz.InputError, match="number 1 to 1"):
        Piecewise([Translation([0, 0])], labels, GRID)
