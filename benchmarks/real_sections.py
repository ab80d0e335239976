"""BigBrain's sections in pieces, as small blocks, and in an MRI that lay askew.

The truth is each whole section's own fit, so the figures are what the damage costs.
"""

import time

import cv2
import nibabel
import numpy as np
import PIL.Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

import histozarr as hz
from benchmarks.harness import data_folder, report

PIXEL, GLASS, TISSUE = 0.4, 250, 215
SECTIONS = (104, 144, 184, 224, 264, 294)


def moved(grey, degrees, shift, side=420):
    """A picture on a larger slide, and the 2 × 3 matrix that took its pixels there."""
    matrix = cv2.getRotationMatrix2D((grey.shape[1] / 2, grey.shape[0] / 2), degrees, 1)
    matrix[:, 2] += shift
    return cv2.warpAffine(grey, matrix, (side, side), borderValue=GLASS), matrix


def in_two(grey, degrees, shift):
    """The slide, points on it, and where they were before the right half drifted."""
    right, slides, points = np.arange(grey.shape[1]) > grey.shape[1] / 2, [], []
    tissue = ndimage.binary_opening(grey < TISSUE, iterations=2)
    for half, move in ((~right, (0, (30, 70))), (right, (degrees, np.add(shift, (30, 70))))):
        slide, matrix = moved(np.where(half, grey, GLASS).astype("u1"), *move)
        own = np.argwhere(tissue & half)[::40, ::-1]
        slides.append(slide)
        points.append(np.hstack([own @ matrix[:, :2].T + matrix[:, 2], own]))
    return hz.Image.from_array(np.minimum(*slides), PIXEL), *np.hsplit(PIXEL * np.vstack(points), 2)


def block_of(grey, corner, degrees):
    """Likewise a cut of 35 × 25 mm from a corner at pixel `(x, y)`, turned."""
    cut = grey[corner[1] : corner[1] + 63, corner[0] : corner[0] + 88]
    block, matrix = moved(cut, degrees, (25, 35), side=140)
    own = np.argwhere(cut < TISSUE)[::20, ::-1]
    points = own @ matrix[:, :2].T + matrix[:, 2]
    return hz.Image.from_array(block, PIXEL), PIXEL * points, PIXEL * (own + corner)


def any_block(grey, rng):
    while True:
        x, y = rng.integers(np.subtract(grey.shape[::-1], (88, 63)))
        if 0.7 < np.mean(grey[y : y + 63, x : x + 88] < TISSUE) < 0.97:
            return block_of(grey, (x, y), rng.uniform(0, 360))


def main():
    data, rng, results = data_folder("bigbrain"), np.random.default_rng(0), {}
    mri = hz.open_image(data / "mri.nii.gz")
    pose = nibabel.affines.from_matvec(Rotation.from_euler("xz", [30, 40], True).as_matrix())
    askew = hz.Image.from_array(mri.levels[0].values, affine=pose @ mri.grid.affine)

    def score(kind, image, points, truth, target=mri, plane="coronal"):
        start = time.process_time()
        fit = hz.register(image, target, "section-to-mri", plane=plane)
        seconds = time.process_time() - start
        error = np.percentile(hz.measures.landmark_error(fit, points, truth), 90)
        results.setdefault(kind, []).append((error, fit.verdict == "good", seconds))

    for number in SECTIONS:
        grey = np.asarray(PIL.Image.open(data / f"sections/slice_{number:03}.png"))
        whole = hz.Image.from_array(grey, PIXEL)
        truth = hz.register(whole, mri, "section-to-mri", plane="coronal").transform
        drift = rng.uniform(-20, 20), (rng.uniform(30, 45), rng.uniform(-20, 20))
        slide, points, before = in_two(grey, *drift)
        score("In two pieces", slide, points, truth(before))
        for _ in range(2):
            block, points, within = any_block(grey, rng)
            score("Small blocks", block, points, truth(within))
        turned = nibabel.affines.apply_affine(pose, truth(before))
        score("Askew", whole, before, turned, askew, None)
    for kind, rows in results.items():
        errors, good, seconds = np.transpose(rows)
        report(f"{kind}: nine tenths within 2 mm, of {len(rows)}", np.sum(errors < 2))
        report("  Nine tenths of the median one lie within", np.median(errors), "mm")
        report("  Others that are called good", good[errors >= 2].sum(), at_most=0)
        report("  Median processor time", np.median(seconds), "s")


if __name__ == "__main__":
    main()
