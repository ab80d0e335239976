"""What the benchmarks share: the public data, peak memory, and figures beside their targets."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import psutil

import histozarr as hz


def data_folder(name):
    """A folder of public data under HISTOZARR_TEST_DATA; without it, the benchmark is skipped."""
    folder = Path(os.environ.get("HISTOZARR_TEST_DATA", "")) / name
    if "HISTOZARR_TEST_DATA" not in os.environ or not folder.is_dir():
        print(f"Skipped: set HISTOZARR_TEST_DATA to a folder that holds {name}/.")
        sys.exit(0)
    return folder


def report(label, value, unit="", at_most=None, at_least=None):
    """Print one figure, and whether it meets its target."""
    verdict = ""
    if at_most is not None:
        verdict = f"target ≤ {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    if at_least is not None:
        verdict = f"target ≥ {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    print(f"{label:<62}{value:>10.4g} {unit:<4} {verdict}", flush=True)


@dataclass
class Usage:
    seconds: float = 0.0
    gigabytes: float = 0.0
    largest: float = 0.0  # the gigabytes of one process


@contextlib.contextmanager
def measured():
    """The wall time of a block, and the peak memory of this process with all its children."""
    usage, done, process = Usage(), threading.Event(), psutil.Process()

    def watch():
        while True:
            with contextlib.suppress(psutil.Error):
                resident = [p.memory_info().rss for p in [process, *process.children(True)]]
                usage.gigabytes = max(usage.gigabytes, sum(resident) / 1e9)
                usage.largest = max(usage.largest, max(resident) / 1e9)
            if done.wait(0.1):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        yield usage
    finally:
        usage.seconds = time.perf_counter() - start
        done.set()
        watcher.join()


def use_one_core():
    """Confine this process to a single core, where the system allows that."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def in_fresh_process(function, *arguments):
    """Call a function where nothing else has used memory or warmed a cache."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cli(*arguments):
    """Run a command of histozarr's, and return what it printed."""
    command = [sys.executable, "-m", "histozarr", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode in (0, 1), done.stderr
    return done.stdout


def as_image(picture, pixel_size):
    """An RGB picture, `(y, x, 3)`, as an Image."""
    return hz.Image.from_array(
        picture.transpose(2, 0, 1), pixel_size, channels=["red", "green", "blue"]
    )


def footprint(folder):
    """The bytes that a folder takes on disk, as a quota counts them, and its files and folders."""
    sizes = [512 * path.lstat().st_blocks for path in Path(folder).rglob("*")]
    return sum(sizes), len(sizes)
