import numpy as np
import pytest

import histozarr as hz
from histozarr import measures
from histozarr.transforms import Embedding, RadialField, Scale, Translation

POINTS = hz.Grid.regular((21, 21), 0.5, -5)


def test_contour_distance_is_to_lines_and_not_to_their_points():
    angles = np.linspace(0, 2 * np.pi, 400)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    assert measures.median_contour_distance(
        5 * circle[::7], [5.3 * circle, circle]
    ) == pytest.approx(0.3, abs=1e-3)
    assert measures.median_contour_distance(circle, 2 * circle, Scale([2, 2])) == pytest.approx(0)


def test_surface_error_ignores_sliding_and_landmark_error_does_not():
    slid, points = Embedding().then(Translation([3, 0, 4])), POINTS.points()
    assert np.allclose(measures.surface_error(slid, POINTS, Embedding()), 4)
    assert np.allclose(measures.landmark_error(slid, points, Embedding()(points)), 5)


def test_dice_of_one_label():
    assert measures.dice([1, 2, 2, 0], [2, 2, 0, 0], label=2) == 0.5
    with pytest.raises(hz.InputError, match="Shapes"):
        measures.dice([1], [1, 1])


def test_jacobian_range_shows_folds_but_not_mirrors():
    assert measures.jacobian_range(Scale([-2, 3]), POINTS) == pytest.approx((6, 6))
    for weights in ([[4, 0]], [[4, 0, 1]]):
        assert measures.jacobian_range(RadialField([[0, 0]], weights, 1), POINTS)[0] < 0


def test_inverse_error_of_a_wrong_inverse():
    assert np.allclose(measures.inverse_error(Translation([1, 0]), POINTS, Translation([-1, 2])), 2)
