import numpy as np
import pytest
from scipy import ndimage

import histozarr as hz
from histozarr.registration import (
    Bending,
    CorrelationRatio,
    Diffusion,
    Free,
    Landmarks,
    LocalCorrelation,
    Mind,
    MutualInformation,
    SquaredDifference,
    optimise,
)
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._objective import Objective
from histozarr.registration._pair import Pair, sample_source
from histozarr.transforms import (
    Chain,
    DisplacementField,
    Embedding,
    RadialField,
    Rotation,
    Scale,
    Translation,
)

COSTS = [Mind(), SquaredDifference(), LocalCorrelation(), CorrelationRatio(), MutualInformation()]
CENTRE = (32, 32)


def name(cost):
    return type(cost).__name__


def texture(ndim):
    values = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(64,) * ndim), 4)
    return values / values.std()


def cut(values, transform, side=48):
    """A source whose truth is `transform`, made with SciPy."""
    grid = hz.Grid.regular((side,) * transform.source_ndim, 1, 8)
    picture = ndimage.map_coordinates(values, transform(grid.points()).T[::-1], mode="nearest")
    return hz.Image.from_array(picture.reshape(grid.shape), affine=grid.affine)


def error(transform, truth):
    points = hz.Grid.regular((9, 9), 4, 16).points()
    return hz.measures.landmark_error(transform, points, truth(points)).mean()


@pytest.mark.parametrize("cost", COSTS, ids=name)
@pytest.mark.parametrize("dimensions", [(2, 2), (2, 3), (3, 3)], ids=str)
def test_derivatives_agree_with_finite_differences(cost, dimensions):
    """MIND's come from the descriptor images, which is right in direction and roughly in size."""
    source_ndim, ndim = dimensions
    values = texture(ndim)
    truth = Chain(
        [Embedding(), Translation([0, 0, 30])] if source_ndim < ndim else [Translation([0] * ndim)]
    )
    source, target = Greyscale(cut(values, truth, 40)), Greyscale(hz.Image.from_array(values, 1))
    pair = Pair(*sample_source(source, 1.0, "everything"), target.sampler(1.0), 1.0)
    mapped = truth.then(
        Rotation([1.0] * (2 * ndim - 3), [28] * ndim), Translation([0.5, -0.4, 0.6][:ndim])
    )(pair.domain.points())
    term = cost.bind(pair, lambda: mapped)
    A, b = term.read(mapped).blocks()
    moves = [
        np.eye(ndim)[axis] * shape[:, None]
        for axis in range(ndim)
        for shape in (np.ones(len(mapped)), np.sin(mapped[:, 0] / 6))
    ]
    analytic = np.array([(b * move).sum() for move in moves])
    numeric = np.array(
        [
            (term.read(mapped + 0.05 * move).value - term.read(mapped - 0.05 * move).value) / 0.1
            for move in moves
        ]
    )
    assert np.linalg.norm(analytic - numeric) < (
        0.35 if isinstance(cost, Mind) else 0.08
    ) * np.linalg.norm(numeric)
    assert np.linalg.eigvalsh(A.sum(axis=0)).min() > 0


def test_the_landmark_cost_is_exactly_quadratic(rng):
    source, target, move = rng.normal(size=(3, 7, 2))
    term = Landmarks(source, target, tolerance=2).bind(None, None)
    value, blocks = term.read(source)
    A, b = blocks()
    assert term.read(source + move).value == pytest.approx(
        value + (b * move).sum() + np.einsum("ni,nij,nj", move, A, move) / 2, rel=1e-5
    )


@pytest.mark.parametrize("solver", ["gauss-newton", "bobyqa"])
@pytest.mark.parametrize("cost", COSTS, ids=name)
def test_every_cost_recovers_a_rigid_map_with_either_solver(cost, solver):
    values, truth = texture(2), Rotation(4, CENTRE).then(Translation([1.5, -1]))
    source = cut(values if isinstance(cost, SquaredDifference) else 5 - 3 * values, truth)
    start = Rotation(0, CENTRE).then(Translation([0, 0]))
    fit = optimise(
        source,
        hz.Image.from_array(values, 1),
        start,
        free=[0, 1],
        cost=cost,
        levels=[2, 1],
        region="everything",
        solver=solver,
    )
    assert error(fit.transform, truth) < 0.08


@pytest.mark.parametrize("solver", ["gauss-newton", "bobyqa"])
def test_only_free_parameters_move_and_only_within_bounds(solver):
    values = texture(2)
    start = Chain([Scale(1.0, CENTRE), Rotation(1, CENTRE), Translation([0, 0.25])])
    free = {0: Free(bounds=(0.999, 1.001)), -1: Free(within=[0.5, 0])}
    source, target = (
        cut(values, Scale(1.05, CENTRE).then(Translation([2, 2]))),
        hz.Image.from_array(values, 1),
    )
    scale, turn, shift = optimise(
        source,
        target,
        start,
        free=free,
        cost=SquaredDifference(),
        levels=[2, 1],
        region="everything",
        solver=solver,
    ).transform
    assert turn is start[1] and 0.999 <= scale.parameters[0] <= 1.001
    assert np.allclose(shift.parameters, [0.5, 0.25])


@pytest.mark.parametrize(
    "field",
    [
        DisplacementField.zeros(hz.Grid.regular((17, 17), 4)),
        RadialField.zeros(hz.Grid.regular((6, 6), 12)),
    ],
    ids=name,
)
@pytest.mark.parametrize("regulariser", [Diffusion(0.01), Bending(0.3)], ids=name)
def test_a_field_in_the_middle_of_a_chain_recovers_a_warp(field, regulariser):
    values, before, after = (
        texture(2),
        Rotation(10, CENTRE),
        RadialField([CENTRE], [[1, 1]], 20).then(Rotation(-10, CENTRE)),
    )
    truth = before.then(RadialField([[26, 30], [40, 36]], [[2, -1], [-1, 2]], 9), after)
    start, free = before.then(field, after), {1: Free(regularisers=[regulariser])}
    fit = optimise(
        cut(values, truth),
        hz.Image.from_array(values, 1),
        start,
        free=free,
        cost=SquaredDifference(),
        levels=[2, 1],
        region="everything",
    )
    assert error(fit.transform, truth) < 0.2 * error(start, truth)


@pytest.mark.parametrize("regulariser", [Diffusion(1), Bending(1)], ids=name)
def test_both_fields_measure_the_same_energy(regulariser):
    """For a bump, ∫|∇u|² = π a² and ∫|∇²u|² = 2π a²/σ²."""
    bump, nodes = RadialField([CENTRE], [[2, 0]], 5), hz.Grid.regular((64, 64), 1)
    image = Greyscale(hz.Image.from_array(texture(2), 1))
    pair = Pair(*sample_source(image, 1.0, "everything"), image.sampler(1.0), 1.0)
    expected = 4 * np.pi * (2 / 25 if isinstance(regulariser, Bending) else 1) / pair.extent
    for field in (bump, DisplacementField.sample(bump, nodes)):
        assert Objective(
            pair, [], Chain([field]), {0: Free(regularisers=[regulariser])}
        ).initial.value == pytest.approx(expected, rel=0.02)


def test_a_dense_field_does_not_fold_however_it_is_pulled():
    image, nodes = hz.Image.from_array(texture(2), 1), hz.Grid.regular((17, 17), 4)
    crossing = Landmarks([[26, 32], [38, 32]], [[38, 32], [26, 32]])
    fit = optimise(
        image,
        image,
        DisplacementField.zeros(nodes),
        free={0: Free(regularisers=[Diffusion(0.01)])},
        cost=crossing,
        levels=[1],
    )
    assert fit.transform([26, 32])[0] > 27
    assert hz.measures.jacobian_range(fit.transform, hz.Grid.regular((128, 128), 0.5, 0.1))[0] > 0


def test_scattered_points_register(rng):
    values, points, truth = texture(3), rng.uniform(12, 52, (800, 3)), Translation([1, -1.5, 0.7])
    spots = hz.ScatteredImage(points, ndimage.map_coordinates(values, truth(points).T[::-1]))
    arguments = spots, hz.Image.from_array(values, 1), Translation([0, 0, 0])
    assert np.allclose(
        optimise(*arguments, free=[0], cost=CorrelationRatio(), levels=[1]).transform[0].parameters,
        truth.parameters,
        atol=0.05,
    )
    with pytest.raises(hz.InputError, match="needs a grid"):
        optimise(*arguments, free=[0], cost=Mind())


def test_mind_is_blind_to_contrast():
    values = texture(2).astype("f4")
    assert np.allclose(Mind().features(values), Mind().features(7 - 30 * values), atol=1e-3)
