"""Every tenth BigBrain section into its MRI with `histozarr run`: no positions, no masks."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml

import histozarr as hz
from benchmarks.harness import data_folder, report

NUMBERS = range(40, 331, 10)


def write_study(folder, data, numbers):
    samples = {
        f"section-{n}": {
            "plane": "coronal",
            "stains": {
                "Merker": {
                    "path": str(data / "sections" / f"slice_{n:03d}.png"),
                    "pixel_size": "0.4 mm",
                }
            },
        }
        for n in numbers
    }
    subject = {"mri": {"T1": str(data / "mri.nii.gz")}, "samples": samples}
    (folder / "study.yaml").write_text(yaml.safe_dump({"subjects": {"bigbrain": subject}}))
    return folder / "study.yaml"


def distance_from_plane(stack, number):
    """The median over the tissue of the distance from the section's known plane."""
    section = hz.Image.from_array(stack["Merker"].values, 0.4)
    tissue = hz.tissue_mask(section).levels[0].values > 0
    return np.median(np.abs(stack["mri_y"].values[tissue] - (0.4 * (number - 1) + 1.0)))


def main(folder):
    study = write_study(folder, data_folder("bigbrain"), NUMBERS)
    subprocess.run(
        [sys.executable, "-m", "histozarr", "run", study, "--out", folder / "out"], check=False
    )
    stacks = [hz.open_catalog(folder / "out")[f"bigbrain/section-{n}"] for n in NUMBERS]
    distances = np.array([distance_from_plane(s, n) for s, n in zip(stacks, NUMBERS, strict=True)])
    good = np.array([stack.attrs["verdict"] == "good" for stack in stacks])
    report("Sections within 1 mm of their plane, of 30", (distances <= 1).sum(), at_least=29)
    report("Others that are called good", (good & (distances > 1)).sum(), at_most=0)
    report("Called good", good.sum())
    report("Median distance", np.median(distances), "mm")
    report("Largest distance", distances.max(), "mm")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
