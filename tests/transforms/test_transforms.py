import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation as SciPyRotation

import histozarr as hz
from histozarr.transforms import (
    Affine,
    Chain,
    DisplacementField,
    Embedding,
    RadialField,
    Rotation,
    Scale,
    SpaceGraph,
    Translation,
)

KINDS = ["rotation", "scale", "translation", "affine", "dense", "radial"]


def random_link(kind, ndim, rng, components=None):
    nodes = hz.Grid.regular((7,) * ndim, 10, -30)
    if kind == "dense":
        return DisplacementField(rng.uniform(-1.2, 1.2, (components or ndim, *nodes.shape)), nodes)
    if kind == "radial":
        return RadialField(
            rng.uniform(-30, 30, (9, ndim)), rng.uniform(-1.5, 1.5, (9, components or ndim)), 12
        )
    matrix = np.eye(ndim + 1)
    matrix[:-1] += rng.uniform(-0.2, 0.2, (ndim, ndim + 1))
    return {
        "rotation": Rotation(rng.uniform(-180, 180, 1 if ndim == 2 else 3), rng.normal(size=ndim)),
        "scale": Scale(
            rng.uniform(0.7, 1.4, ndim) * rng.choice([-1, 1], ndim), rng.normal(size=ndim)
        ),
        "translation": Translation(rng.uniform(-9, 9, ndim)),
        "affine": Affine(matrix),
    }[kind]


@st.composite
def chains(draw):
    """A chain within 2D, within 3D, or from one to the other, and points for it."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    flat, solid = (draw(st.lists(st.sampled_from(KINDS), max_size=3)) for _ in range(2))
    lift = draw(st.sampled_from(["none", "embedding", "radial", "dense"]))
    links = [random_link(kind, 2, rng) for kind in flat]
    if lift != "none" or (flat and solid):
        links.append(Embedding() if lift in ("none", "embedding") else random_link(lift, 2, rng, 3))
    chain = Chain([*links, *(random_link(kind, 3, rng) for kind in solid)] or [Affine.identity(2)])
    return chain, rng.uniform(-40, 40, (60, chain.source_ndim))


@given(chains())
def test_there_and_back_is_within_a_micron(case):
    chain, points = case
    assert hz.measures.inverse_error(chain, points).max() < 1e-3
    assert np.allclose(chain.inverse().inverse()(points), chain(points))


@given(chains())
def test_merging_and_splitting_keep_the_map(case):
    chain, points = case
    assert np.allclose(chain.merged()(points), chain(points))
    if len(chain) > 1:
        first, rest = chain.split(1)
        assert np.array_equal(first.then(rest)(points), chain(points))


@given(chains())
def test_jacobians_match_differences(case):
    chain, points = case
    steps = 1e-5 * np.eye(chain.source_ndim)
    expected = np.stack([(chain(points + s) - chain(points - s)) / 2e-5 for s in steps], axis=-1)
    assert (
        np.percentile(np.abs(chain.jacobian(points) - expected), 98) < 1e-5
    )  # but for a field's kinks


@given(case=chains())
def test_a_saved_transform_is_exact(tmp_path_factory, case):
    chain, points = case
    store = tmp_path_factory.mktemp("transform") / "t.zarr"
    hz.save_transform(
        chain.then(chain.inverse()), store, like=hz.Grid.regular((3,) * chain.source_ndim, 1)
    )
    assert np.array_equal(hz.open_transform(store)(points), chain.inverse()(chain(points)))


def test_rotation_is_scipys(rng):
    vector, points = rng.uniform(-90, 90, 3), rng.normal(size=(5, 3))
    assert np.allclose(
        Rotation(vector)(points), SciPyRotation.from_rotvec(vector, degrees=True).apply(points)
    )


def test_fields_follow_their_formulas(rng):
    points, dense = rng.uniform(-45, 45, (200, 2)), random_link("dense", 2, rng)
    index = ((points + 30) / 10).T[::-1]
    moves = [ndimage.map_coordinates(v, index, order=1, mode="nearest") for v in dense.vectors]
    assert np.allclose(dense(points), points + np.transpose(moves))
    for centres in (dense.grid.points(), points[:20]):  # on a lattice, and scattered
        radial = RadialField(centres, rng.normal(size=centres.shape), 9)
        bumps = np.exp(-((points[:, None] - centres) ** 2).sum(-1) / (2 * 81))
        assert np.allclose(radial(points), points + bumps @ radial.weights)


def test_a_surfaces_inverse_is_its_nearest_point(rng):
    surface = Chain(
        [
            random_link("affine", 2, rng),
            random_link("radial", 2, rng, 3),
            random_link("affine", 3, rng),
        ]
    )
    points = rng.uniform(-20, 20, (50, 2))
    normals = np.cross(*surface.jacobian(points).transpose(2, 0, 1))
    assert np.allclose(surface.inverse()(surface(points) + 3 * normals), points, atol=1e-4)


def test_coordinates_are_lazy_on_any_grid(rng):
    surface = Chain([random_link("radial", 2, rng, 3), random_link("rotation", 3, rng)])
    coordinates = surface.coordinates(hz.Grid.regular((45_000, 60_000), 0.0005))
    assert coordinates.shape == (3, 45_000, 60_000)
    assert np.allclose(coordinates[:, 30_000, 50_000], surface([25.0, 15.0]))


def test_transforms_cannot_be_changed():
    offset = np.ones(2)
    shift = Translation(offset)
    offset[0] = 9
    assert shift([0, 0]).tolist() == [1, 1]
    with pytest.raises(ValueError, match="read-only"):
        shift.matrix[0, 0] = 2


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Embedding()([[1, 2, 3]]),
        lambda: Chain([Embedding(), Embedding()]),
        lambda: Scale([1, 0]).inverse(),
        lambda: Affine(np.ones((3, 3))),
        lambda: DisplacementField(np.zeros((4, 5, 2)), hz.Grid.regular((4, 5), 1)),
    ],
)
def test_misuse_is_an_input_error(misuse):
    with pytest.raises(hz.InputError):
        misuse()


def test_spaces_avoid_going_down_to_a_slice():
    spaces = SpaceGraph()
    spaces.add("section", "a", Embedding())
    spaces.add("section", "c", Embedding())
    spaces.add("a", "b", Translation([0, 0, 1]))
    spaces.add("b", "c", Translation([0, 0, -1]))
    spaces.add("lost", "found", Translation([1, 1]))
    assert spaces.path("a", "c") == ["a", "b", "c"]
    assert spaces.transform("b", "section")([[1, 2, 7]]).tolist() == [[1, 2]]
    with pytest.raises(hz.InputError, match="No chain"):
        spaces.transform("a", "lost")
    with pytest.raises(hz.InputError, match="nearest names: section"):
        spaces.transform("secton", "a")
