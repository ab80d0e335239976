"""A prior that keeps a section near the plane in which it should have been cut."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from histozarr.grids._grid import Array
from histozarr.registration._costs import Cost, Reading, Term
from histozarr.registration._pair import Pair


@dataclass(frozen=True, eq=False)
class PlanePrior(Cost):
    """`weight · ((depth off the plane / depth)² + (tilt / angle)²)`, at the source's `centre`.

    The plane is `normal · x = offset`. `depth` is in mm and `angle` in degrees. The tilt is
    measured at `radius` from the centre.
    """

    normal: Array
    offset: float
    centre: Array
    radius: float
    depth: float
    angle: float
    weight: float

    def bind(self, pair: Pair, start: Callable[[], Array]) -> Term:
        points = self.centre + self.radius * np.vstack([np.eye(2), -np.eye(2)])
        by_depth = 2 * self.weight / self.depth**2
        by_tilt = self.weight / (self.radius * np.radians(self.angle)) ** 2
        # Blocks cannot tie points together, so each takes the stiffer of the two.
        A = max(by_depth / 4, by_tilt) * np.outer(self.normal, self.normal).astype(np.float32)

        def read(mapped: Array) -> Reading:
            misses = mapped @ self.normal - self.offset
            forces = by_depth / 4 * misses.mean() + by_tilt * (misses - misses.mean())
            b = np.outer(forces, self.normal).astype(np.float32)
            return Reading(float(forces @ misses / 2), lambda: (np.tile(A, (4, 1, 1)), b))

        return Term(points, read)
