import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import histozarr as hz
from histozarr._threads import single_threaded


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="it needs two cores")
def test_threads_change_no_digit_of_a_fit(scan, monkeypatch):
    values = np.asarray(scan.dataobj)[::3, ::3, ::3].T
    mri = hz.Image.from_array(values, affine=scan.affine * [3, 3, 3, 1])
    section = hz.Image.from_array(np.pad(values[::-1, 70], 6), 1.5)
    config, landed = {"search": {"scales": [1], "keep": 6}}, []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        fit = hz.register(section, mri, "section-to-mri", plane="coronal", config=config)
        landed.append(fit.transform(section.grid.points()))
    assert np.array_equal(*landed)


def test_blas_is_limited_whichever_thread_starts_or_ends_last():
    def counts():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    usual, (early, late, next_) = counts(), (single_threaded() for _ in range(3))
    with ThreadPoolExecutor(1) as other:
        other.submit(early.__enter__).result()
        with late:
            other.submit(early.__exit__, None, None, None).result()
            assert min(counts()) == 1
        assert counts() == usual
        with next_:
            assert min(counts()) == 1
