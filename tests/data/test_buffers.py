import mmap

import numpy as np
import pytest
from data import made

from jeeg import load
from jeeg.data import buffers

SETTINGS = [
    {},
    {"band": (4, 20), "notch": 10},
    {"resample": 40, "window": (0.2, 2), "baseline": (0, 0.5), "trim": 60},
    {"channels": "C4,C3", "reference": "Cz", "events": "b", "band": (4, 20)},
    {"reference": "average", "smooth": 3, "pool": 2, "whiten": "channels", "balance": True},
]


@pytest.mark.parametrize("keys", SETTINGS)
@pytest.mark.parametrize("layout", ["float32", "float64", "fortran", "fif"])
def test_releasing_memory_changes_no_sample(tmp_path, monkeypatch, layout, keys):
    for seed in range(2):
        X = made.noise(40, 3, 300, seed=seed) * 1e-6
        X[3, 1, 5], X[7, 0, :99] = np.nan, np.nan
        if layout == "fif":
            events = [(second, "ab"[second % 2]) for second in range(1, 110, 3)]
            made.save_raw(
                made.make_raw(made.noise(3, 12_000, seed=seed), events), tmp_path / f"S{seed}_raw.fif"
            )
        else:
            made.write_npz(
                tmp_path / f"S{seed}.npz",
                40,
                X=np.asfortranarray(X) if layout == "fortran" else X.astype(layout),
            )
    keys = {"window": (0, 3) if layout == "fif" else None, "cache": False} | keys
    plain = load(tmp_path, **keys)
    monkeypatch.setattr(buffers, "MIN_RELEASABLE_BYTES", 1000)
    monkeypatch.setattr(buffers, "BLOCK_VALUES", 2000)
    released = load(tmp_path, **keys)
    load([released, released], band=(4, 10))  # must not release its input
    assert np.array_equal(released.X, plain.X)


@pytest.mark.skipif(not hasattr(mmap, "MADV_DONTNEED"), reason="the system cannot give memory back")
def test_only_arrays_of_the_current_block_are_released():
    with buffers.releasing():
        earlier = buffers.empty((4, 2**20))
        earlier[:] = 1
    with buffers.releasing():
        current = buffers.map_rows(lambda x: x + 1, earlier, always_in_blocks=True)
        buffers.release(current, 2)
    assert earlier.all()
    assert (current[2:] == 2).all()
