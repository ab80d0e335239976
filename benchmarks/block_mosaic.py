"""The blocks of a simulated hemisphere, shrunken and misplaced, together and each alone."""

import time

import numpy as np

import histozarr as hz
from benchmarks.harness import report, use_one_core
from histozarr.simulate._anatomy import Anatomy
from histozarr.simulate._hemisphere import Hemisphere, stacked_block

ALONE = {
    "mosaic": {"coverage": 0, "shrinkage": 0},
    "steps": {
        "structures": {"enabled": False},
        "slabs": {"enabled": False},
        "blocks": {"shared": None},
    },
}


def as_volume(scan):
    return hz.Image.from_array(np.asarray(scan.dataobj).T, affine=scan.affine)


def make_case(seed, scale=1.0):
    rng, brain = np.random.default_rng(seed), Hemisphere(Anatomy(seed), scale)
    blocks = {str(n): stacked_block(brain, cuboid, rng) for n, cuboid in enumerate(brain.cut(rng))}
    return brain.mri(rng), blocks


def fit_case(scan, blocks, config=None):
    """The fits, and each block's mean distance from the truth after each step."""
    fits = hz.register_blocks(
        {name: as_volume(block.volume) for name, block in blocks.items()},
        as_volume(scan),
        slab_numbers={name: block.cuboid.slab for name, block in blocks.items()},
        structures={name: block.cuboid.structure for name, block in blocks.items()},
        config=config,
    )
    errors = [
        [
            np.linalg.norm(s.transform(b.points) - b.in_world, axis=1).mean()
            for s in fits[name].steps
        ]
        for name, b in blocks.items()
    ]
    return fits, np.array(errors)


def main():
    for seed in (41, 42):
        case, start = make_case(seed), time.process_time()
        fits, errors = fit_case(*case)
        seconds, alone = time.process_time() - start, fit_case(*case, ALONE)[1][:, -1]
        report("Blocks", len(fits), at_least=30)
        report("At the start: median error", np.median(errors[:, 0]), "mm")
        report("Together: median error", np.median(errors[:, -1]), "mm", at_most=0.4)
        report("Together: worst", errors[:, -1].max(), "mm", at_most=1)
        report("Each alone: median error", np.median(alone), "mm")
        report("Each alone: worst", alone.max(), "mm")
        report("Called good", sum(fit.verdict == "good" for fit in fits.values()))
        report("Time, on one core", seconds, "s")


if __name__ == "__main__":
    use_one_core()
    main()
