"""The contract between costs and solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from histozarr._errors import InputError
from histozarr.grids._grid import Array, Grid
from histozarr.registration._normal_equations import feature_blocks, feature_distances
from histozarr.registration._pair import Pair


class Reading(NamedTuple):
    """A cost's value, and a way to get its Gauss-Newton blocks there.

    `blocks()` returns `A`, `(N, d, d)`, and `b`, `(N, d)`: moving each mapped point by `δ`, in
    target mm, changes the cost by about `Σ bᵀδ + ½ δᵀAδ`.
    """

    value: float
    blocks: Callable[[], tuple[Array, Array]]


@dataclass(frozen=True)
class Term:
    """A cost bound to its data: `read` takes where the points of `domain` now land."""

    domain: Grid | Array
    read: Callable[[Array], Reading]


class Cost(ABC):
    """How unlike a source and a target are. Lower is better."""

    @abstractmethod
    def bind(self, pair: Pair, start: Callable[[], Array]) -> Term:
        """Prepare for one level. `start()` gives where the pair's points land at its outset."""


class FeatureCost(Cost):
    """The mean distance between features of the source and of the resampled target.

    Subclasses write `features`. Derivatives come from the feature images themselves: their own
    gradient within the grid and, on a surface, a difference across half a pixel to either side.
    """

    #: Distances below about this count as squares, and above it as lengths, so outliers weigh less.
    softening = 0.003

    @abstractmethod
    def features(self, image: Array) -> Array:
        """`(channels, [z,] y, x)` features of a `([z,] y, x)` image."""

    def _describer(self, image: Array, counted: Array) -> Callable[[Array], Array]:
        """`features`, adapted to images like this one."""
        return self.features

    def bind(self, pair: Pair, start: Callable[[], Array]) -> Term:
        grid = pair.domain
        if not isinstance(grid, Grid):
            raise InputError(f"{type(self).__name__} compares neighbourhoods, so it needs a grid.")

        def flat(features: Array) -> Array:
            return np.ascontiguousarray(features, np.float32).reshape(-1, grid.size)

        def warped(points: Array) -> Array:
            return pair.target(points).reshape(grid.shape)

        source = pair.source.reshape(grid.shape)
        fixed = flat(self._describer(source, pair.counted)(source))
        describe = self._describer(warped(start()), pair.counted)

        shares = pair.weights.astype(float)

        def features_at(points: Array) -> Array:
            return flat(describe(warped(points)))

        def read(mapped: Array) -> Reading:
            moving = features_at(mapped)
            distances = feature_distances(fixed, moving, np.float32(self.softening**2))

            def blocks() -> tuple[Array, Array]:
                weights = pair.weights / (distances * len(fixed))
                return feature_blocks(grid, mapped, fixed, moving, weights, features_at)

            return Reading(float(np.dot(distances, shares)), blocks)

        return Term(grid, read)
