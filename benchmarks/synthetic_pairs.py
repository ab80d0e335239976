"""The synthetic experiment of Iglesias et al. 2018 (3.1.1), on one person's T1 and T2.

A coronal T1 slice plays the section. Its T2 slice, deformed with SciPy alone, plays the MRI.
"""

import time
from dataclasses import dataclass

import nibabel
import numpy as np
from scipy import ndimage
from skimage.feature import corner_harris

import histozarr as hz
from benchmarks.harness import data_folder, report, use_one_core

SIDE = 256
NOISES = (10, 20, 30)
SPACINGS = (3, 6, 9, 12, 15, 18, 21)
PAIRS = 8
LANDMARK_ERROR = 0.5


@dataclass
class Case:
    section: np.ndarray
    mri: np.ndarray
    truth: np.ndarray  # where each section pixel lies in the MRI, (2, y, x), x first

    def error(self, transform):
        tissue = self.section > 8
        found = transform(np.argwhere(tissue)[:, ::-1])
        return np.linalg.norm(found - self.truth[:, tissue].T, axis=1).mean()

    def landmarks(self, count, rng):
        """Harris corners, each of which damps the response round it."""
        response, (y, x), picked = corner_harris(self.section / 255), np.mgrid[:SIDE, :SIDE], []
        response *= self.section > 8
        for _ in range(count):
            row, column = np.unravel_index(np.argmax(response), response.shape)
            response *= 1 - np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * (SIDE / 10) ** 2))
            picked.append((column, row))
        columns, rows = np.transpose(picked)
        return picked, self.truth[:, rows, columns].T + rng.normal(0, LANDMARK_ERROR, (count, 2))


def flow(velocity):
    """Scaling and squaring of a `(2, y, x)` field, y first."""
    grid, field = np.mgrid[:SIDE, :SIDE], velocity / 2**7
    for _ in range(7):
        field = field + [ndimage.map_coordinates(f, grid + field, order=1) for f in field]
    return field


def make_case(volumes, noise, rng):
    filled = np.flatnonzero((volumes[0] > 0).sum(axis=(0, 2)) > 5000)
    index = rng.choice(filled)
    slices = [volume[:, index, ::-1].T for volume in volumes]
    margins = [((SIDE - n) // 2, (SIDE - n + 1) // 2) for n in slices[0].shape]
    t1, t2 = (np.pad(each, margins) for each in slices)
    grid = np.mgrid[:SIDE, :SIDE]
    window = 1 - np.exp(-0.01 * np.minimum(grid, SIDE - 1 - grid).min(axis=0) ** 2)
    velocity = ndimage.gaussian_filter(rng.normal(0, noise, grid.shape), (0, 5, 5)) * window
    angle, shift = np.radians(rng.normal(0, 2)), rng.normal(0, 1, (2, 1, 1))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    linear = np.exp(rng.normal(0, 0.1)) * turn
    truth = np.tensordot(linear, grid + flow(velocity) - SIDE / 2, 1) + SIDE / 2 + shift
    back = np.tensordot(np.linalg.inv(linear), grid - SIDE / 2 - shift, 1) + SIDE / 2
    back += [ndimage.map_coordinates(f, back, order=1) for f in flow(-velocity)]
    deformed = ndimage.map_coordinates(t2, back, order=1)
    section, mri = (np.rint(255 * each / each.max()).astype("u1") for each in (t1, deformed))
    return Case(section, mri, truth[::-1])


def make_cases(folder, noise, count=PAIRS, seed=0):
    volumes = [
        nibabel.as_closest_canonical(nibabel.load(folder / name)).get_fdata().clip(0)
        for name in ("T1.nii.gz", "T2.nii.gz")
    ]
    rng = np.random.default_rng([seed, noise])
    return [make_case(volumes, noise, rng) for _ in range(count)]


def mean_error(cases, preset, config=None, landmarks=0):
    rng, errors = np.random.default_rng(1), []
    for case in cases:
        images = [hz.Image.from_array(each, 1.0) for each in (case.section, case.mri)]
        marks = case.landmarks(landmarks, rng) if landmarks else None
        errors.append(
            case.error(hz.register(*images, preset, config=config, landmarks=marks).transform)
        )
    return np.mean(errors)


def mutual_information(spacing, weight):
    """The plain preset with that cost in its deformable steps, ending on this knot spacing."""
    step = {"costs": {"mutual-information": weight}, "iterations": 30, "tolerance": 1e-5}
    return {"steps": {"coarse": step, "fine": {**step, "knot_spacing": spacing}}}


def main(folder):
    for noise in NOISES:
        cases = make_cases(folder, noise)
        best, spacing = min(
            (mean_error(cases, "section-to-slice", mutual_information(spacing, weight)), spacing)
            for spacing in SPACINGS
            for weight in (0.3, 1, 3)
        )
        report(f"Noise {noise}: mutual information at its best, {spacing} mm", best, "mm")
        report(f"Noise {noise}: section-to-slice", mean_error(cases, "section-to-slice"), "mm")
        start = time.process_time()
        error = mean_error(cases, "synthesis")
        seconds = (time.process_time() - start) / len(cases)
        report(f"Noise {noise}: synthesis", error, "mm")
        report(
            f"Noise {noise}: below mutual information by",
            100 * (1 - error / best),
            "%",
            at_least=25,
        )
        for count in (10, 30):
            with_marks = mean_error(cases, "synthesis", landmarks=count)
            report(
                f"Noise {noise}: with {count} landmarks", with_marks, "mm", at_most=round(error, 4)
            )
        report(f"Noise {noise}: time a pair, on one core", seconds, "s", at_most=10)


if __name__ == "__main__":
    use_one_core()
    main(data_folder("t1-t2"))
