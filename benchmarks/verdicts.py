"""How often a wrong fit is called good, and a right one is not.

The presets' limits were set on the first half of these fits. The second is only reported. Give a
folder to keep each fit's evidence in, as JSON lines.
"""

import json
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness import data_folder, report
from benchmarks.verdict_cases import trials


def run_half(half, folder=None):
    rows = []
    for preset, kind, run in trials(data_folder("allen").parent, half):
        for fit, error, width in run():
            rows.append(
                {
                    "preset": preset,
                    "kind": kind,
                    "error": float(error),
                    "right": bool(error <= min(1, 0.03 * width)),
                    "verdict": fit.verdict if fit else "refused",
                    "evidence": fit.evidence if fit else {},
                    "reasons": fit.reasons if fit else [],
                }
            )
        if folder:
            Path(folder, f"half-{half}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return rows


def summarise(name, rows, held):
    right, wrong = ([row for row in rows if row["right"] == side] for side in (True, False))
    passed = [row for row in wrong if row["verdict"] == "good"]
    report(f"{name}: right fits", len(right))
    share = 100 * sum(row["verdict"] == "good" for row in right) / len(right)
    report(f"{name}: right fits called good", share, "%", at_least=90 if held else None)
    report(f"{name}: wrong fits", len(wrong), at_least=100 if held else None)
    report(f"{name}: wrong fits called good", len(passed), at_most=1 if held else None)
    print("  passed:", *(f"{row['preset']} ({row['kind']})" for row in passed))
    print("  doubted:", dict(Counter(row["preset"] for row in right if row["verdict"] != "good")))


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else None
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        first, second = pool.map(run_half, (0, 1), (folder, folder))
    summarise("First half", first, held=False)
    summarise("Second half", second, held=True)
