"""Costs that are functions of the two images' grey values."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import cv2
import numpy as np
from scipy import ndimage

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid
from histozarr.registration._costs import Cost, Reading, Term
from histozarr.registration._pair import Pair

# From the target's values at the pair's points: the cost, and a way to get its first derivative
# by each of those values with a non-negative stand-in for the second.
Score: TypeAlias = Callable[[Array], tuple[float, Callable[[], tuple[Array, Array]]]]


class IntensityCost(Cost):
    """A cost of the resampled target's grey values. Subclasses write `scorer`.

    The chain rule does the rest, with the target's gradient taken across one pixel.
    """

    @abstractmethod
    def scorer(self, pair: Pair, warped: Array) -> Score:
        """The cost as a function of the target's values, which are `warped` at the outset."""

    def bind(self, pair: Pair, start: Callable[[], Array]) -> Term:
        score = self.scorer(pair, pair.target(start()))

        def read(mapped: Array) -> Reading:
            value, derivatives = score(pair.target(mapped))

            def blocks() -> tuple[Array, Array]:
                slope, curvature = (d.astype(np.float32, copy=False).ravel() for d in derivatives())
                shifts = np.eye(mapped.shape[1]) * pair.pixel / 2
                gradient = np.stack(
                    [pair.target(mapped + s) - pair.target(mapped - s) for s in shifts]
                )
                gradient /= pair.pixel
                A = (curvature * gradient)[:, None] * gradient
                return np.ascontiguousarray(np.moveaxis(A, -1, 0)), np.ascontiguousarray(
                    (slope * gradient).T
                )

            return Reading(value, blocks)

        return Term(pair.domain, read)


def _variance(values: Array, weights: Array) -> float:
    return float(weights @ (values - weights @ values) ** 2) + 1e-20


class SquaredDifference(IntensityCost):
    """The mean squared difference, as a share of the source's variance. For one contrast."""

    def scorer(self, pair: Pair, warped: Array) -> Score:
        weights = pair.weights / _variance(pair.source, pair.weights)

        def score(warped: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
            difference = warped - pair.source
            return float(weights.astype(float) @ difference**2), lambda: (
                2 * weights * difference,
                2 * weights,
            )

        return score


class LocalCorrelation(IntensityCost):
    """One minus the mean squared correlation within a moving window, whatever its sign.

    Args:
        radius: the window's, in pixels of the level.
        floor: added to each window's variances, as a share of their mean over the tissue.
    """

    def __init__(self, radius: int = 4, floor: float = 0.05) -> None:
        self.radius, self.floor = radius, floor

    def scorer(self, pair: Pair, warped: Array) -> Score:
        if not isinstance(pair.domain, Grid):
            raise InputError("LocalCorrelation compares neighbourhoods, so it needs a grid.")
        shape, side = pair.domain.shape, 2 * self.radius + 1
        weights = pair.weights.reshape(shape)
        inside = (weights > 0).astype(np.float32)

        def summed(values: Array) -> Array:
            if len(shape) == 2:
                return cv2.blur(values, (side, side), borderType=cv2.BORDER_CONSTANT)
            return ndimage.uniform_filter(values, side, mode="constant")

        per_count = inside / np.maximum(summed(inside), 1e-6)

        def standardiser(values: Array) -> tuple[np.float32, np.float32]:
            return np.float32(pair.weights @ values), np.float32(
                _variance(values, pair.weights) ** -0.5
            )

        def moments(
            values: Array, offset: np.float32, gain: np.float32
        ) -> tuple[Array, Array, Array]:
            values = (values.reshape(shape) - offset) * gain * inside
            mean = summed(values) * per_count
            return values, mean, (summed(values * values) * per_count - mean * mean).clip(0)

        fixed, fixed_mean, fixed_variance = moments(pair.source, *standardiser(pair.source))
        fixed_variance += self.floor * np.vdot(weights, fixed_variance) + 1e-6
        offset, gain = standardiser(warped)
        floor = self.floor * np.vdot(weights, moments(warped, offset, gain)[2]) + np.float32(1e-6)

        def score(warped: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
            moving, mean, variance = moments(warped, offset, gain)
            variance += floor
            covariance = summed(moving * fixed) * per_count - mean * fixed_mean
            ratio = covariance / (variance * fixed_variance)

            def derivatives() -> tuple[Array, Array]:
                pull = 2 * weights * per_count * ratio
                push = pull * covariance / variance
                curvature = summed(push)
                slope = (
                    curvature * moving
                    - summed(pull) * fixed
                    + summed(pull * fixed_mean - push * mean)
                )
                return slope * inside * gain, curvature.clip(0) * inside * gain**2

            return 1 - float((weights * ratio * covariance).sum(dtype=float)), derivatives

        return score


def _bins(values: Array, counted: Array, count: int) -> Array:
    """Each value's bin, of `count` that span all but the outliers."""
    low, high = np.percentile(values[counted], [0.2, 99.8])
    return ((values - low) / (high - low or 1) * count).clip(0, count - 1).astype(np.intp)


class CorrelationRatio(IntensityCost):
    """The share of the target's variance that the source's grey value leaves unexplained."""

    def __init__(self, bins: int = 32) -> None:
        self.bins = bins

    def scorer(self, pair: Pair, warped: Array) -> Score:
        bins, weights = _bins(pair.source, pair.counted, self.bins), pair.weights.astype(float)
        totals = np.bincount(bins, weights) + 1e-300

        def score(warped: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
            unexplained = warped - (np.bincount(bins, weights * warped) / totals)[bins]
            variance = _variance(warped, weights)
            value = (float(weights @ unexplained**2) + 1e-20) / variance
            stiffness = 2 * weights / variance
            return value, lambda: (
                stiffness * (unexplained - value * (warped - weights @ warped)),
                stiffness,
            )

        return score


class MutualInformation(IntensityCost):
    """Two minus the normalised mutual information, `(H(source) + H(target)) / H(both)`.

    The target's values are spread over their bins by a cubic B-spline, so that the cost is smooth.
    """

    def __init__(self, bins: int = 32) -> None:
        self.bins = bins

    def scorer(self, pair: Pair, warped: Array) -> Score:
        counted, columns = pair.counted, self.bins + 3
        weights = pair.weights[counted].astype(float)
        rows = _bins(pair.source, counted, self.bins)[counted] * columns
        low, high = np.percentile(warped[counted], [0.1, 99.9])
        spread = (high - low) or 1
        low, per_value = low - 0.05 * spread, self.bins / (1.1 * spread)

        def score(warped: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
            exact = (warped[counted] - low) * per_value
            position = exact.clip(0, self.bins - 1e-4)
            t = position % 1
            cells = rows + position.astype(np.intp) + np.arange(4)[:, None]
            u = 1 - t
            shares = (
                np.stack([u * u * u, 4 - 3 * t * t * (2 - t), 4 - 3 * u * u * (2 - u), t * t * t])
                / 6
            )
            joint: Array = np.bincount(
                cells.ravel(), (shares * weights).ravel(), self.bins * columns
            )
            joint = joint.reshape(self.bins, columns) + 1e-12
            of_source, of_target, of_both = (
                -(p * np.log(p)).sum() for p in (joint.sum(1), joint.sum(0), joint)
            )
            information = (of_source + of_target) / of_both

            def derivatives() -> tuple[Array, Array]:
                by_cell = (np.log(joint.sum(0)) - information * np.log(joint)).ravel() / of_both
                slopes = np.stack([-u * u, t * (3 * t - 4), u * (4 - 3 * u), t * t]) / 2
                each = (by_cell[cells] * slopes).sum(axis=0) * per_value * (exact == position)
                slope, curvature = np.zeros((2, len(warped)))
                slope[counted] = weights * each
                # As for a likelihood, the mean squared slope stands in for the curvature.
                curvature[counted] = weights * (weights @ each**2) * of_both
                return slope, curvature

            return 2 - float(information), derivatives

        return score
