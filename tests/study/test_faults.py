"""Whatever goes wrong, a rerun gives an undisturbed run's stacks, and no partial store opens."""

import contextlib
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import psutil
import pytest
import zarr
from distributed import Client

import histozarr as hz

ON_A_THREAD = """
import sys, distributed, histozarr
options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
histozarr.run(*sys.argv[1:], client=distributed.Client(processes=False, n_workers=1, **options))
"""


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


def stores(out):
    """The stores that open, with those still hidden in staging."""
    found = []
    for folder, inner, files in os.walk(out):
        if folder.endswith((".zarr", ".partial")):
            inner.clear()
            with contextlib.suppress(OSError, ValueError):
                if "histozarr" in json.loads(Path(folder, "zarr.json").read_text())["attributes"]:
                    found.append(Path(folder))
            assert "zarr.json" in files or folder.endswith(".partial")
    return found


def assert_whole(out, reference):
    """Each store that opens has every file that the undisturbed run's has."""

    def files(store):
        return {
            f.relative_to(store): f.stat().st_size
            for f in store.rglob("*")
            if f.is_file() and f.parent != store
        }

    for store in stores(out):
        name = store.name[1:].rsplit(".", 2)[0] if store.suffix == ".partial" else store.name
        assert files(store) == files(reference / store.with_name(name).relative_to(out))


@contextlib.contextmanager
def started(*arguments, **options):
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)],
        start_new_session=True,
        stderr=subprocess.DEVNULL,
        **options,
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.slow
def test_sigkill_at_ten_random_moments(finished, threads, tmp_path, rng):
    out = tmp_path / "out"
    (tmp_path / "run_on_a_thread.py").write_text(ON_A_THREAD)  # one process starts twice as fast
    for _ in range(10):
        # Each attempt has something to write, and is killed a random time after it starts to.
        for store in rng.choice(stores(out), min(len(stores(out)), 3), replace=False):
            shutil.rmtree(store)
        known = set(out.rglob("*.zarr.*.partial"))
        with started("run_on_a_thread", finished.file, out, cwd=tmp_path) as run:
            wait_for(lambda run=run, known=known: run.poll() is not None or _staging(out) - known)
            time.sleep(rng.exponential(0.5))
        assert_whole(out, finished.out)
    assert hz.run(finished.file, out, client=threads, progress=False).ok
    finished.assert_same_stacks(out)
    assert not _staging(out)


def _staging(out):
    return {
        Path(folder, name)
        for folder, inner, _ in os.walk(out)
        for name in inner
        if name.endswith(".partial")
    }


@pytest.fixture
def cluster(tmp_path):
    """A real `dask scheduler` and two `dask worker` processes, on loopback."""
    file, local = (
        tmp_path / "scheduler.json",
        ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"],
    )
    worker = ["dask", "worker", "--scheduler-file", file, "--nthreads", 1, "--no-nanny", *local]
    with (
        started("dask", "scheduler", "--port", 0, "--scheduler-file", file, *local),
        started(*worker, cwd=tmp_path) as first,
        started(*worker, cwd=tmp_path),
    ):
        wait_for(file.exists)
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, first


@pytest.mark.slow
def test_a_worker_dies_in_a_real_cluster(finished, cluster, tmp_path):
    (client, doomed), out = cluster, tmp_path / "out"
    killer = threading.Thread(
        target=lambda: wait_for(lambda: len(stores(out)) >= 4) and psutil.Process(doomed.pid).kill()
    )
    killer.start()
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            "histozarr",
            "run",
            finished.file,
            "--out",
            out,
            "--scheduler",
            client.scheduler.address,
        ],
        timeout=300,
    )
    killer.join()
    assert run.returncode == 0 and doomed.poll() is not None
    finished.assert_same_stacks(out)
    assert list(client.run(lambda: __import__("cv2").getNumThreads()).values()) == [1]


def test_no_scheduler_is_an_input_error(finished, tmp_path, monkeypatch):
    import socket

    monkeypatch.setattr("histozarr._cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(hz.InputError, match="No dask scheduler"):
            hz.run(finished.file, tmp_path, client=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


@pytest.mark.parametrize("room", [200_000, 700_000])
def test_the_disk_fills(room, finished, threads, tmp_path, monkeypatch):
    put, left = zarr.storage._local._put, [room]

    def put_while_there_is_room(path, value, **options):
        left[0] -= len(value)
        if left[0] < 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(value.to_bytes()[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        return put(path, value, **options)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage._local, "_put", put_while_there_is_room)
        results = hz.run(finished.file, tmp_path, client=threads, progress=False)
    assert not results.ok and all(
        "disk is full" in r.reasons[0] for r in results if r.state == "failed"
    )
    assert_whole(tmp_path, finished.out)
    assert hz.run(finished.file, tmp_path, client=threads, progress=False).ok
    finished.assert_same_stacks(tmp_path)


@pytest.fixture
def bucket(monkeypatch):
    """An S3 bucket on moto's server, which every client is pointed at."""
    import fsspec
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {
        "ENDPOINT_URL": endpoint,
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
    name = uuid.uuid4().hex
    fsspec.filesystem("s3").mkdir(name)
    yield f"s3://{name}"
    server.stop()


@pytest.mark.slow
def test_a_study_runs_into_s3(finished, threads, bucket):
    assert hz.run(finished.file, f"{bucket}/out", client=threads, progress=False).ok
    finished.assert_same_stacks(f"{bucket}/out")
    assert not any(
        result.ran
        for result in hz.run(finished.file, f"{bucket}/out", client=threads, progress=False)
    )
    assert hz.open_stack(f"{bucket}/out/007/stacks/back.zarr", pixel_size=3).T1.max() > 100
    for angle in (10, 20):  # the second replaces the first
        hz.save_transform(hz.transforms.Rotation(angle), f"{bucket}/t.zarr")
    assert hz.open_transform(f"{bucket}/t.zarr").parameters == [20]
