"""The photos of a block's face, taken as it is sectioned, as one volume."""

from collections.abc import Mapping

import numpy as np

from histozarr._errors import InputError
from histozarr._units import Length, parse_length
from histozarr.grids._grid import Grid
from histozarr.images._image import Image
from histozarr.images._resampling import resample
from histozarr.tissue._calibration import Rectangle, Surroundings

_FINEST = (0.1, 0.2)  # mm within and between slices; a mosaic needs no finer


def stack_frames(
    frames: Mapping[int, Image],
    thickness: Length,
    cassette: tuple[Image, Rectangle] | None = None,
) -> tuple[Image, list[str]]:
    """The volume, whose z is 0 at the first frame, and what is doubtful about it.

    Args:
        frames: by the number of the section that each shows.
        thickness: of one section.
        cassette: a photo and the rectangle in it to calibrate by and crop to. Without it, the
            middle frame's own pixel size and field of view are kept.
    """
    numbers, step = np.array(sorted(frames)), parse_length(thickness)
    if len(numbers) < 3:
        raise InputError(f"A blockface volume needs at least 3 photos, not {len(numbers)}.")
    usual = int(np.median(np.diff(numbers)))
    stride = usual * max(int(_FINEST[1] / (usual * step)), 1)
    wanted = np.arange(numbers[0], numbers[-1] + 1, stride)
    reference, rectangle = cassette or (frames[numbers[len(numbers) // 2]], None)
    surroundings = Surroundings(reference, rectangle.corners if rectangle else None)
    native = rectangle.seen_in(reference, None, None) if rectangle else reference
    pixel = max(_FINEST[0], *native.pixel_size)
    slices, unmatched = {}, []
    for number in np.unique(numbers[np.abs(numbers - wanted[:, None]).argmin(axis=1)]):
        photo = frames[number]
        try:
            to_photo = surroundings.to_photo(photo)
        except InputError:
            to_photo = None
            unmatched.append(photo.name)
        seen = (
            rectangle.seen_in(photo, to_photo, pixel)
            if rectangle
            else resample(photo, to_photo, reference.grid.with_spacing(pixel), fill=photo._blank)
        )
        slices[number] = seen._pyramid[0].read_all()
    kept = np.array(list(slices))
    values = np.stack([slices[kept[np.abs(kept - number).argmin()]] for number in wanted], axis=1)
    grid = Grid.regular(values.shape[1:], [pixel, pixel, stride * step], [*seen.grid.origin, 0])
    volume = Image.from_array(
        values if seen.channels else values[0], affine=grid.affine, channels=seen.channels
    )
    return volume, _doubts(numbers, stride, step, unmatched)


def _doubts(numbers: np.ndarray, stride: int, step: float, unmatched: list[str]) -> list[str]:
    doubts = []
    if unmatched:
        doubts.append(
            f"{len(unmatched)} photos, from {unmatched[0]} on, show too little fixed pattern to be "
            "stabilised, and are stacked as they are. Check that the camera stood still."
        )
    widest = int(np.argmax(np.diff(numbers)))
    if numbers[widest + 1] - numbers[widest] > max(2 * stride, 1 / step):
        doubts.append(
            f"There are no photos between {numbers[widest]} and {numbers[widest + 1]}; "
            "their neighbours stand in for them."
        )
    return doubts
