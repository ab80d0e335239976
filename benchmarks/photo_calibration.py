"""Photos brought back by their surroundings, and pixel sizes from a frame."""

import cv2
import numpy as np
import PIL.Image

import histozarr as hz
from benchmarks.harness import as_image, data_folder, report
from histozarr.simulate._imaging import BOARD
from histozarr.simulate._laboratory import FRAME, framed, through_camera
from histozarr.tissue._calibration import Surroundings


def pixel_size_error(rng):
    """Two dots lie 80 mm apart in a frame. Returns the error of that distance, as a share."""
    inside = np.tile(BOARD, (round(FRAME[1] / 0.1), round(FRAME[0] / 0.1), 1))
    for column in (200, 1000):
        cv2.circle(inside, (column, 450), 15, (230, 210, 180), -1)
    photo = through_camera(framed(inside, 0.1, BOARD), 0.1, rng, skew=0.04)[0]
    flat = hz.calibrate(as_image(photo, 1.0), FRAME)
    bright = flat.levels[0].values[0] > 150
    columns = np.nonzero(bright)[1]
    left = columns < bright.shape[1] / 2
    return abs((columns[~left].mean() - columns[left].mean()) * flat.pixel_size[0] / 80 - 1)


def errors_after_warps(picture, rng, count):
    """For each warped copy, whose slabs are painted out, the largest error over it, in pixels."""
    board, (rows, columns) = as_image(picture, 1.0), picture.shape[:2]
    surroundings, corners = (
        Surroundings(board),
        np.float32([[0, 0], [1, 0], [1, 1], [0, 1]]) * [columns, rows],
    )
    tissue = cv2.resize(hz.tissue_mask(board, surround="board").levels[0].values, (columns, rows))
    emptied = np.where(tissue[..., None] > 0, np.uint8(60), picture)
    probes = rng.uniform(0, [columns, rows], (500, 2))
    for _ in range(count):
        moved = corners + rng.uniform(-0.05, 0.05, (4, 2)) * columns
        matrix = cv2.getPerspectiveTransform(np.float32(corners), np.float32(moved))
        copy = cv2.warpPerspective(emptied, matrix, (columns, rows))
        found = surroundings.to_photo(as_image(copy, 1.0))(probes)
        yield np.linalg.norm(
            found - cv2.perspectiveTransform(probes[None], matrix)[0], axis=1
        ).max()


def main():
    rng = np.random.default_rng(0)
    worst = max(pixel_size_error(rng) for _ in range(20))
    report("Pixel size from a simulated frame: worst of 20", 100 * worst, "%", at_most=0.5)
    path = data_folder("slab-photos") / "board.jpg"
    report("Slabs found on the board", len(hz.find_slabs(hz.open_image(path, 0.076))), at_least=14)
    errors = list(errors_after_warps(np.asarray(PIL.Image.open(path).convert("RGB")), rng, 10))
    report("Warped copies of it: worst point of 10", max(errors), "px", at_most=1)


if __name__ == "__main__":
    main()
