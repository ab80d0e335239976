import os

import numpy as np
import pytest

import histozarr as hz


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
