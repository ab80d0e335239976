"""A series of 60 BigBrain sections, end to end, by this code and by an earlier commit's.

`python -m benchmarks.against_release [COMMIT]`, in a git checkout. Each runs once on a short
series first, so that neither is timed while it compiles.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml

import histozarr as hz
from benchmarks.harness import data_folder, footprint, measured, report
from benchmarks.whole_series import landed, samples_of

RELEASE = "20e2591"  # 0.2.0
NUMBERS = range(130, 250, 2)
ROOT = Path(hz.__file__).parents[1]


def paths_of(numbers):
    return {f"n{n}": data_folder("bigbrain") / "sections" / f"slice_{n:03}.png" for n in numbers}


def run(code, folder, numbers):
    samples = samples_of(paths_of(numbers), 0.4)
    subject = {
        "mri": {"T1": str(data_folder("bigbrain") / "mri.nii.gz")},
        "samples": samples,
        "series": {"all": {"plane": "coronal", "spacing": 0.8, "samples": list(samples)}},
    }
    folder.mkdir()
    (folder / "study.yaml").write_text(yaml.safe_dump({"subjects": {"a": subject}}))
    command = [sys.executable, "-m", "histozarr", "run", "study.yaml", "--out", "out"]
    with measured() as usage:
        done = subprocess.run(
            [*command, "--workers", "2"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(code), "PYTHONDONTWRITEBYTECODE": ""},
            capture_output=True,
        )
    assert done.returncode in (0, 1), done.stderr
    return usage.seconds


def measure(name, code, scratch):
    run(code, scratch / f"{name} warm", NUMBERS[:8])
    seconds = run(code, scratch / name, NUMBERS)
    size, entries = footprint(scratch / name / "out")
    distances = [
        np.median(np.abs(landed(scratch / name, *each, 0.4)[1][:, 1] - (0.4 * (n - 1) + 1)))
        for n, each in zip(NUMBERS, paths_of(NUMBERS).items(), strict=True)
    ]
    report(f"{name}: time", seconds, "s")
    report(f"{name}: on disk", size / 1e6, "MB")
    report(f"{name}: files and folders", entries)
    report(f"{name}: sections within 1 mm of their plane", np.less(distances, 1).sum())
    return np.array([seconds, size, entries])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        scratch, commit = Path(temporary), (sys.argv[1:] or [RELEASE])[0]
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        (scratch / "code").mkdir()
        subprocess.run(["tar", "-x", "-C", scratch / "code"], input=archive, check=True)
        ratios = measure(commit, scratch / "code", scratch) / measure("now", ROOT, scratch)
    report("Faster by", ratios[0], "×", at_least=2)
    report("Smaller by", ratios[1], "×", at_least=4)
    report("Fewer files and folders by", ratios[2], "×", at_least=2)
