"""The plane between the hemispheres."""

import numpy as np
import scipy

from histozarr.grids._grid import Array, Grid
from histozarr.grids._interpolation import interpolate


def find_midplane(values: Array, grid: Grid, tissue_points: Array) -> tuple[Array, float] | None:
    """The unit normal and offset of the plane about which a volume is most nearly symmetric.

    None if it has no such plane near the sagittal one, as a single hemisphere has not.
    """
    centre = tissue_points.mean(axis=0)
    reach = np.ptp(tissue_points[:, 0]) / 2
    # Some points fall beside the tissue, so that its outline counts too.
    points = tissue_points + np.random.default_rng(0).normal(0, 0.1 * reach, tissue_points.shape)
    here = interpolate(values[None], grid, points)[0]

    def plane(pose: Array) -> tuple[Array, float]:
        normal = np.array([1, pose[0], pose[1]]) / np.hypot(1, np.hypot(*pose[:2]))
        return normal, float(normal @ centre + pose[2] * reach)

    def asymmetry(pose: Array) -> float:
        normal, offset = plane(pose)
        there = interpolate(
            values[None], grid, points - 2 * np.outer(points @ normal - offset, normal)
        )[0]
        return float(np.mean((here - there) ** 2) / (2 * here.var() + 1e-30))

    slopes = (-0.3, -0.15, 0, 0.15, 0.3)
    start = min((np.array([a, b, 0.0]) for a in slopes for b in slopes), key=asymmetry)
    simplex = start + np.vstack([np.zeros(3), 0.06 * np.eye(3)])
    best = scipy.optimize.minimize(
        asymmetry,
        start,
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 2e-3, "fatol": 1e-3},
    )
    return plane(best.x) if best.fun < 0.4 else None
