"""The modality independent neighbourhood descriptor (Heinrich et al. 2012)."""

import functools
from collections.abc import Callable

import numpy as np

from histozarr._kernels import kernel
from histozarr.grids._grid import Array
from histozarr.registration._costs import FeatureCost


class Mind(FeatureCost):
    """Compares how each pixel resembles its neighbours, which survives any change of contrast.

    A feature is `exp(−(Dᵣ − min D) / (mean D + floor))`, where `Dᵣ` is the squared difference
    between a small patch and the one next to it in direction `r`: 8 directions in 2D, 6 in 3D.

    Args:
        floor: as a share of the tissue's mean squared gradient. It keeps noise in flat regions
            from looking like structure.
    """

    def __init__(self, floor: float = 0.05) -> None:
        self.floor = floor

    def features(self, image: Array) -> Array:
        return self._describer(image, np.arange(image.size))(image)

    def _describer(self, image: Array, counted: Array) -> Callable[[Array], Array]:
        floor = self.floor * squared_gradient(image, counted)
        return functools.partial(describe, floor=floor, ndim=image.ndim)


def squared_gradient(image: Array, counted: Array) -> float:
    """The mean squared difference between neighbours, among the `counted` flat indices.

    Not the median: most tissue is flat, so that would measure the noise, not the anatomy.
    """
    flat, counted = image.ravel(), counted[:: max(len(counted) // 20000, 1)]
    if not len(counted):
        return 0.0
    squares = sum((flat[counted] - flat[counted - step]) ** 2 for step in (1, image.shape[-1])) / 2
    return float(np.mean(squares))


def describe(image: Array, floor: float, ndim: int) -> Array:
    """Descriptors `(channels, *image.shape)` over the last `ndim` axes.

    The array is treated as one long row, so the two pixels at each border are not meaningful.
    """
    row = image.shape[-1]
    if ndim == 2:
        strides, offsets, scales = [1, row], [1, row, row + 1, row - 1], [1, 1, 0.5, 0.5]
    else:
        strides = offsets = [1, row, row * image.shape[-2]]
        scales = [1, 1, 1]
    out = np.empty((2 * len(offsets), image.size), np.float32)
    flat = np.ascontiguousarray(image, np.float32).ravel()
    _describe(
        flat,
        np.array(strides),
        np.array(offsets),
        np.array(scales, np.float32),
        np.float32(floor + 1e-30),
        out,
    )
    return out.reshape(-1, *image.shape)


@kernel
def _describe(
    image: Array, strides: Array, offsets: Array, scales: Array, floor: float, out: Array
) -> None:
    # Every loop runs from 0 over whole slices, which is what lets the compiler vectorise it.
    count = len(image)
    for k in range(len(offsets)):
        offset, ahead, behind = min(offsets[k], count), out[2 * k], out[2 * k + 1]
        shifted = image[offset:]
        for n in range(count - offset):
            ahead[n] = (shifted[n] - image[n]) ** 2 * scales[k]
        ahead[count - offset :] = 0
        for stride in strides:
            before, middle, after, smooth = ahead, ahead[stride:], ahead[2 * stride :], behind
            for n in range(len(after)):
                smooth[n] = (before[n] + after[n]) * np.float32(0.25) + middle[n] * np.float32(0.5)
            for n in range(len(after)):
                middle[n] = smooth[n]
        # The distance to the neighbour behind is that neighbour's distance ahead.
        behind[:offset] = 0
        shifted = behind[offset:]
        for n in range(count - offset):
            shifted[n] = ahead[n]
    least, scale = out[0].copy(), np.zeros(count, np.float32)
    for c in range(len(out)):
        distances = out[c]
        for n in range(count):
            least[n] = distances[n] if distances[n] < least[n] else least[n]
            scale[n] += distances[n]
    for n in range(count):
        scale[n] = np.float32(1 / 32) / (scale[n] / np.float32(len(out)) + floor)
    for c in range(len(out)):
        distances = out[c]
        for n in range(count):
            power = np.float32(1) - (distances[n] - least[n]) * scale[n]
            power *= power  # (1 − t/32)³² stands in for exp(−t)
            power *= power
            power *= power
            power *= power
            distances[n] = power * power
