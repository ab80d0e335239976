"""Sparse series: ten simulated specimens in random poses."""

import time

import numpy as np

import histozarr as hz
from benchmarks.harness import as_image, report, use_one_core
from histozarr.simulate._anatomy import Anatomy
from histozarr.simulate._specimens import HIPPOCAMPUS, NEOCORTEX, Specimen


def make_case(anatomy, axes, seed):
    rng = np.random.default_rng(seed)
    specimen = Specimen.draw(anatomy, axes, rng)
    scan, sections = specimen.mri(rng), specimen.series(rng)[:: rng.choice([-1, 1])]
    return hz.Image.from_array(np.asarray(scan.dataobj).T, affine=scan.affine), sections


def fit_case(mri, sections, config=None):
    """The fits, and each section's mean distance from the truth."""
    images = [as_image(section.pixels, section.pixel_size) for section in sections]
    fits = hz.register_series(images, mri, "4.4 mm", config=config)
    return fits, [
        np.linalg.norm(fit.transform(section.points) - section.in_world, axis=1).mean()
        for fit, section in zip(fits, sections, strict=True)
    ]


def specimens():
    anatomy = Anatomy(31)
    for name, axes in (("Hippocampus", HIPPOCAMPUS), ("Neocortex", NEOCORTEX)):
        errors, seconds, verdicts = [], [], []
        for seed in range(100, 105):
            case, start = make_case(anatomy, axes, seed), time.process_time()
            fits, by_section = fit_case(*case)
            seconds.append(time.process_time() - start)
            errors.append(np.mean(by_section))
            verdicts += [fit.verdict for fit in fits]
        report(f"{name}: mean error of five specimens", np.mean(errors), "mm", at_most=0.4)
        report(f"{name}: the worst specimen's", max(errors), "mm")
        report(f"{name}: sections called good, of {len(verdicts)}", verdicts.count("good"))
        report(f"{name}: the longest time, on one core", max(seconds), "s", at_most=60)


if __name__ == "__main__":
    use_one_core()
    specimens()
