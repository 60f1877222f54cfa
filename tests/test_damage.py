"""Damaged caches are made again, and sound files are never called damaged."""

import errno
import hashlib

import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_array_equal

import jeeg
from jeeg.data import loading
from jeeg.data.preprocessing import steps
from jeeg.main import main
from jeeg.training import checkpoints, kernel_build


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JEEG_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def edf(tmp_path):
    return made.save_raw(made.make_raw(), tmp_path / "a.edf")


def cut_in_half(content):
    return content[: len(content) // 2]


def zero_second_half(content):
    return cut_in_half(content).ljust(len(content), b"\0")


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.mark.parametrize("keys", [{"window": (0, 1)}, {"windows": (1, 1)}])
@pytest.mark.parametrize(
    ("suffix", "damage"), [("npy", zero_second_half), ("json", lambda text: text.replace(b"T1", b"T3"))]
)
def test_cached_trials_that_still_parse_are_made_again(edf, cache, monkeypatch, keys, suffix, damage):
    expected = jeeg.load(edf, **keys).fingerprint()
    (file,) = cache.glob(f"trials/*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert jeeg.load(edf, **keys).fingerprint() == expected
    monkeypatch.delattr(loading, "prepare")  # the entry is a hit again
    assert jeeg.load(edf, **keys).fingerprint() == expected


@pytest.mark.parametrize("damage", [cut_in_half, zero_second_half])
def test_a_damaged_kernel_library_is_built_again_and_never_loaded(cache, monkeypatch, damage):
    library = b"machine code" * 100

    def build(folder):
        (folder / "kernels.so").write_bytes(library)
        return folder / "kernels.so"

    monkeypatch.setattr(kernel_build, "_build_library", build)
    monkeypatch.setattr(kernel_build.ctypes, "CDLL", lambda path: kernel_build.Path(path).read_bytes())
    kernel_build._load_library()
    (file,) = cache.glob("kernels/*.so")
    file.write_bytes(damage(library))
    assert kernel_build._load_library() == library
    monkeypatch.delattr(kernel_build, "_build_library")
    assert kernel_build._load_library() == library


def test_a_checkpoint_ignores_what_file_managers_add_and_nothing_else(tmp_path):
    path = tmp_path / "weights"
    checkpoints.save_tree(path, {"w": np.arange(3.0)})
    names = sorted(file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file())
    content = b"".join(name.encode() + (path / name).read_bytes() for name in names if name != "sha256")
    assert (path / "sha256").read_text() == hashlib.sha256(content).hexdigest()  # as every release wrote it

    for folder in [path, *(inner for inner in path.rglob("*") if inner.is_dir())]:
        for name in ("desktop.ini", "Thumbs.db", ".DS_Store", "._METADATA"):
            (folder / name).write_bytes(b"\0\5")
    assert_array_equal(checkpoints.load_tree(path)["w"], [0, 1, 2])
    (path / "other").write_text("")
    with pytest.raises(jeeg.JeegError, match="damaged"):
        checkpoints.load_tree(path)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError("Unable to allocate 9 GiB"), r"not enough memory to read .*a\.edf .*9 GiB.*Close other"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "not enough memory"),
        (OSError(errno.EMFILE, "Too many open files"), "system could not read .*Too many open files"),
        (PermissionError(errno.EACCES, "Permission denied"), "Permission denied"),
        (ModuleNotFoundError("No module named 'edfio'"), "package that is missing .*edfio"),
    ],
)
def test_a_sound_file_that_cannot_be_read_is_not_called_damaged(edf, monkeypatch, error, message):
    monkeypatch.setattr(mne.io, "read_raw", raising(error))
    with pytest.raises((jeeg.JeegError, PermissionError), match=message) as caught:
        jeeg.load(edf, window=(0, 1))
    assert "damaged" not in str(caught.value)


def test_running_out_of_memory_later_gets_the_same_advice(edf, monkeypatch, capsys):
    monkeypatch.setattr(steps, "apply_signal_steps", raising(MemoryError()))
    with pytest.raises(jeeg.JeegError, match="not enough memory to load a"):
        jeeg.load(edf, window=(0, 1))
    monkeypatch.setattr("jeeg.cli.list.execute", raising(MemoryError()))
    assert main(["list"]) == 2
    assert "not enough memory to finish 'jeeg list'. Close" in capsys.readouterr().err


def test_a_run_that_may_not_be_read_is_not_to_be_deleted(tmp_path):
    error = checkpoints.damaged_file_error(tmp_path, PermissionError(errno.EACCES, "Permission denied"))
    assert "Check its permissions" in str(error)
    assert "Delete" not in str(error)
