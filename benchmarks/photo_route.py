"""The photo route on 28 simulated sections of two brains, with default settings.

Half are cut from the block's face, and the rest 0.5 or 1 mm below it. An error is the median
distance from the truth over a section's tissue.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import histozarr as hz
from benchmarks.harness import report
from histozarr._cluster import connected
from histozarr.simulate._study import Protocol
from histozarr.study._demo import simulate_study, true_errors

DEPTHS = (0.0, 1.0, 0.0, 0.5)
SUBJECTS = {
    "a": Protocol(
        21, "MND", 60, slabs=(-60, -35, -10, 15), blocks=4, stains=("PLP",), depths=DEPTHS
    ),
    "b": Protocol(
        22, "control", 70, slabs=(-45, -20, 5, 30), blocks=3, stains=("PLP",), depths=DEPTHS
    ),
}


def main(out):
    with connected(None, None) as client:
        study, truths = simulate_study(out / "inputs", SUBJECTS, client)
        hz.run(study, out, client=client)
    errors = true_errors(out, truths)
    depths = np.array([truth.depth for truth in truths.values()])

    def medians(step):
        return np.array([np.median(sample.get(step, np.inf)) for sample in errors.values()])

    final, before = medians("section to MRI"), medians("before refinement")
    report(
        "Section to block, from the block's face: median",
        np.median(medians("section to block")[depths == 0]),
        "mm",
        at_most=0.1,
    )
    report("Block to slab: median", np.median(medians("block to slab")), "mm", at_most=0.05)
    report("Section to MRI: median", np.median(final), "mm", at_most=0.25)
    report("Section to MRI: sections under 0.5 mm", 100 * np.mean(final < 0.5), "%", at_least=95)
    points = np.concatenate([sample["section to MRI"] for sample in errors.values()])
    report("Section to MRI: all their points under 0.5 mm", 100 * np.mean(points < 0.5), "%")
    for depth in (0.0, 1.0):
        report(
            f"Cut {depth:g} mm deep: before refinement", np.median(before[depths == depth]), "mm"
        )
        report(f"Cut {depth:g} mm deep: after", np.median(final[depths == depth]), "mm")
    report(
        "Cut 1 mm deep: after, as a share of before",
        np.median((final / before)[depths == 1]),
        at_most=0.5,
    )
    report("Stacks called good, of 28", len(hz.open_catalog(out).search(verdict="good")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
