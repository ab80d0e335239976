import numpy as np
import pytest
from scipy import integrate

import histozarr as hz
from histozarr.transforms import SplineField, VelocityField


def drawn(kind, ndim, rng, size=1.5, components=None):
    field = kind.covering([0] * ndim, [20] * ndim, 5, components)
    return field.with_parameters(rng.normal(0, size, field.parameters.size))


@pytest.mark.parametrize(("ndim", "components"), [(2, 2), (2, 3), (3, 3)])
def test_a_spline_follows_its_formula_on_points_and_on_grids(ndim, components, rng):
    field, grid = (
        drawn(SplineField, ndim, rng, components=components),
        hz.Grid.regular([7] * ndim, 3.1),
    )
    t = np.abs(grid.points()[:, None] - field.grid.points()) / 5
    bumps = (((2 - t).clip(0) ** 3 - 4 * (1 - t).clip(0) ** 3) / 6).prod(axis=-1)
    expected = bumps @ field.coefficients.reshape(components, -1).T
    expected[:, :ndim] += grid.points()
    assert np.allclose(field(grid.points()), expected)
    assert np.allclose(field.coordinates(grid).values.reshape(components, -1).T, expected)


def test_a_velocity_is_the_flow_of_its_spline_and_does_not_fold(rng):
    field, points = drawn(VelocityField, 2, rng, size=6), rng.uniform(5, 15, (300, 2))
    spline = SplineField(field.coefficients, field.grid)
    flow = integrate.solve_ivp(
        lambda _, y: spline(y.reshape(-1, 2)).ravel() - y, (0, 1), points.ravel(), rtol=1e-6
    )
    assert np.median(np.abs(field(points).ravel() - flow.y[:, -1])) < 0.2
    assert (
        np.linalg.det(spline.jacobian(points)).min()
        < 0
        < np.linalg.det(field.jacobian(points)).min()
    )


@pytest.mark.parametrize("kind", [SplineField, VelocityField])
def test_they_are_saved_exactly_and_inverted_within_a_micron(kind, rng, tmp_path):
    field, points = drawn(kind, 2, rng, size=1), rng.uniform(0, 20, (100, 2))
    hz.save_transform(field, tmp_path / "t.zarr")
    opened = hz.open_transform(tmp_path / "t.zarr")
    assert np.array_equal(opened(points), field(points))
    assert np.abs(opened.inverse()(field(points)) - points).max() < 1e-3


def test_misuse_is_an_input_error():
    with pytest.raises(hz.InputError, match="at least 4"):
        SplineField(np.zeros((2, 3, 3)), hz.Grid.regular((3, 3), 1))
    with pytest.raises(hz.InputError, match="one component for each axis"):
        VelocityField.covering([0, 0], [9, 9], 3, components=3)
