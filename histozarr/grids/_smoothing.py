"""Gaussian smoothing. OpenCV's is several times as fast as SciPy's, whose kernel this keeps."""

import cv2
import numpy as np
from numpy.typing import ArrayLike

from histozarr.grids._grid import Array


def smoothed(values: Array, sigmas: ArrayLike, truncate: float = 2.5) -> Array:
    """A `([z,] y, x)` array as float32, with its edge values continued. `sigmas` are in pixels."""
    *depth, rows, columns = (
        cv2.getGaussianKernel(2 * int(truncate * sigma + 0.5) + 1, max(sigma, 1e-6), cv2.CV_32F)
        for sigma in np.broadcast_to(sigmas, values.ndim).tolist()
    )

    def filtered(plane: Array, along_x: Array, along_y: Array) -> Array:
        return cv2.sepFilter2D(plane, -1, along_x, along_y, borderType=cv2.BORDER_REPLICATE)

    out = np.array(values, np.float32, order="C", ndmin=3)
    for plane in out:
        plane[:] = filtered(plane, columns, rows)
    if depth and len(depth[0]) > 1:
        for row in range(out.shape[1]):
            out[:, row] = filtered(out[:, row], np.ones(1, np.float32), depth[0])
    return out.reshape(values.shape)
