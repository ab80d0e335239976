"""Joint registration and synthesis by variational EM (Iglesias et al. 2018).

A forest predicts the target's grey value, and its variance, from the source's appearance. Each
tree is trained on its own draw from the posterior of the displacements that are still to be found.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import interpolate
from histozarr.registration._intensity_costs import IntensityCost, Score
from histozarr.registration._landmarks import Landmarks
from histozarr.registration._pair import Pair
from histozarr.registration._posterior import Posterior
from histozarr.registration._settings import SynthesisSettings
from histozarr.transforms._base import Transform

_BAG = 0.66  # of the pairs, and at most of a pair's pixels, that one tree sees
_PRIOR_SHAPE = 2  # of the inverse-gamma prior on the variance


@dataclass(frozen=True)
class Synthetic:
    """What the target should show at each pixel of `grid`, in its own grey values.

    `uncertainty` is the posterior's root mean square spread of the displacement, in mm. Where
    `known` is 0, the maps only continue their nearest values.
    """

    grid: Grid
    mean: Array
    variance: Array
    uncertainty: Array
    known: Array


@dataclass(frozen=True)
class Example:
    """A pair to learn from, and the transform that the displacements are added to."""

    pair: Pair
    transform: Transform
    landmarks: Landmarks | None
    landmark_error: float


class SyntheticDifference(IntensityCost):
    """The mean squared difference from a synthetic image, over its variance.

    Large differences count less than their squares, so that cracks and fluid do not pull.
    """

    def __init__(self, synthetic: Synthetic) -> None:
        self._synthetic = synthetic

    def scorer(self, pair: Pair, warped: Array) -> Score:
        assert isinstance(pair.domain, Grid)
        known = self._synthetic
        blur = 0.45 * np.sqrt(max((pair.pixel / known.grid.spacing[0]) ** 2 - 1, 0))
        maps = ndimage.gaussian_filter([known.mean, known.variance], (0, blur, blur))
        mean, variance = interpolate(maps, known.grid, pair.domain.points())

        def score(warped: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
            difference = warped - mean
            softened = np.sqrt(1 + difference * difference / variance)

            def derivatives() -> tuple[Array, Array]:
                stiffness = pair.weights / (variance * softened)
                return stiffness * difference, stiffness

            return float(pair.weights.astype(float) @ softened) - 1, derivatives

        return score


def learn_synthesis(examples: Sequence[Example], settings: SynthesisSettings) -> list[Synthetic]:
    """The synthetic image of each example, from one forest."""
    rng = np.random.default_rng(0)
    pupils = [_Pupil(example, settings) for example in examples]
    predictions: list[tuple[Array, Array] | None] = [None] * len(pupils)
    for _ in range(settings.iterations):
        drawn = [
            pupil.posterior.update(prediction, settings.trees, rng)
            for pupil, prediction in zip(pupils, predictions, strict=True)
        ]
        forest = [
            _grow_tree(pupils, [values[:, tree] for values in drawn], settings, rng)
            for tree in range(settings.trees)
        ]
        predictions = [_predict(forest, pupil.features, settings.noise) for pupil in pupils]
    synthetic = []
    for pupil, prediction in zip(pupils, predictions, strict=True):
        assert prediction is not None
        pupil.posterior.update(prediction, 0, rng)
        synthetic.append(pupil.synthetic(*prediction))
    return synthetic


class _Pupil:
    """One example, as the forest and the posterior take it: counted pixels, on an 8-bit scale."""

    def __init__(self, example: Example, settings: SynthesisSettings) -> None:
        pair, grid = example.pair, example.pair.domain
        assert isinstance(grid, Grid)
        self._grid, self._counted = grid, pair.counted
        reach = settings.radius * pair.pixel
        fine = Grid.regular(
            [2 * n - 1 + 4 * settings.radius for n in grid.shape],
            pair.pixel / 2,
            grid.origin - reach,
        )
        self._offset, self._gain = _eight_bit_scale(
            pair.target(example.transform._map_grid(grid))[pair.counted]
        )
        target = (pair.target(example.transform._map_grid(fine)) - self._offset) * self._gain
        self.posterior = Posterior(target.reshape(fine.shape), grid.shape, pair.counted, settings)
        if marks := example.landmarks:
            found = grid.to_index(example.transform.inverse()(marks.target))
            at = grid.to_index(marks.source)
            self.posterior.pin(at, found - at, example.landmark_error / pair.pixel)
        offset, gain = _eight_bit_scale(pair.source[pair.counted])
        source = ((pair.source - offset) * gain).reshape(grid.shape)
        self.features = _features(source, pair.counted, settings.scales)

    def synthetic(self, mean: Array, variance: Array) -> Synthetic:
        uncounted = np.ones(self._grid.size, bool)
        uncounted[self._counted] = False
        nearest = ndimage.distance_transform_edt(
            uncounted.reshape(self._grid.shape), return_distances=False, return_indices=True
        )
        known = (~uncounted).reshape(self._grid.shape).view(np.uint8)
        maps = np.zeros((3, self._grid.size), np.float32)
        maps[:, self._counted] = (
            mean / self._gain + self._offset,
            variance / self._gain**2,
            self.posterior.spread * self._grid.spacing[0],
        )
        mean, variance, uncertainty = maps.reshape(3, *self._grid.shape)[:, *nearest]
        return Synthetic(self._grid, mean, variance, uncertainty, known)


def _eight_bit_scale(values: Array) -> tuple[np.float32, np.float32]:
    low, high = np.percentile(values, [0.5, 99.5])
    return np.float32(low), np.float32(255 / ((high - low) or 1))


def _features(image: Array, counted: Array, scales: Sequence[float]) -> Array:
    """Gaussian derivatives up to the third order at each scale, and the place: `(N, features)`."""
    rows, columns = np.unravel_index(counted, image.shape)
    features = [
        image.ravel()[counted],
        *((v - v.mean()) / (v.std() + 1e-9) for v in (rows, columns)),
    ]
    for scale in (0.6, *scales):
        for down in range(4):
            smooth = ndimage.gaussian_filter1d(image, scale, axis=0, order=down)
            features += [
                ndimage.gaussian_filter1d(smooth, scale, axis=1, order=across).ravel()[counted]
                for across in range(4 - down)
            ]
    return np.ascontiguousarray(np.transpose(features), np.float32)


def _grow_tree(
    pupils: Sequence[_Pupil],
    targets: Sequence[Array],
    settings: SynthesisSettings,
    rng: np.random.Generator,
) -> Callable[..., Array]:
    from sklearn.tree import DecisionTreeRegressor

    bag = rng.permutation(len(pupils))[: int(np.ceil(_BAG * len(pupils)))]
    each = settings.samples / np.sqrt(len(bag))
    picks = {
        n: rng.choice(len(targets[n]), int(min(each, _BAG * len(targets[n]))) + 1, replace=False)
        for n in bag
    }
    tree = DecisionTreeRegressor(
        min_samples_leaf=settings.leaf_size,
        max_features="sqrt",
        random_state=int(rng.integers(2**31)),
    )
    return tree.fit(
        np.concatenate([pupils[n].features[picked] for n, picked in picks.items()]),
        np.concatenate([targets[n][picked] for n, picked in picks.items()]),
    ).predict


def _predict(
    forest: Sequence[Callable[..., Array]], features: Array, noise: float
) -> tuple[Array, Array]:
    """The trees' mean, and their variance under an inverse-gamma prior that expects `noise`."""
    guesses = np.array([tree(features, check_input=False) for tree in forest], np.float32)
    mean = guesses.mean(axis=0)
    scatter = ((guesses - mean) ** 2).sum(axis=0)
    return mean, (2 * _PRIOR_SHAPE * noise**2 + scatter) / (2 * _PRIOR_SHAPE + len(forest))
